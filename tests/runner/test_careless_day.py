"""Forks, closed streams, full caches, network file systems, limits and odd paths."""

import errno
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys

import numpy as np
import pytest

import dkrun
from dkrun.errors import InputError
from dkrun.numerics import machine
from dkrun.storage import checkpoint
from tests.runner.helpers import (
    CRYSTAL,
    FRONT,
    changed,
    command_line,
    contents,
    launched,
    run,
    write_config,
)

_SHARED = {}


def _reads_right(index):
    series, frames = _SHARED["open"]
    return all(np.array_equal(series.frame("density", i), frames[i]) for i in range(index, 200, 7))


def test_forked_processes_read_one_open_result_right(out):
    run(
        changed(FRONT, framework="dk", realizations=1, output__snapshots=200, grid__shape=[200]),
        out,
    )
    with dkrun.open_result(out) as result:
        _SHARED["open"] = result["dk"], result["dk"]["density"]
        with multiprocessing.get_context("fork").Pool(4) as pool:
            assert all(pool.map(_reads_right, list(range(7)) * 30, 1))


def test_a_result_that_goes_stale_is_opened_again(out, other, monkeypatch):
    run(FRONT, out)
    run(changed(FRONT, seed=9), other)
    real, failures = os.preadv, []

    def preadv(*arguments):
        if failures:
            raise OSError(failures.pop(), "stale file handle")
        return real(*arguments)

    monkeypatch.setattr(os, "preadv", preadv)
    with dkrun.open_result(out) as result, dkrun.open_result(out) as twin:
        series, expected = result["dk"], twin["dk"]["density"]
        failures += [errno.ESTALE] * 2
        np.testing.assert_array_equal(series["density"], expected)
        assert not failures
        other.replace(out)
        failures += [errno.ESTALE]
        with pytest.raises(InputError, match="replaced by another run"):
            series["ensemble_mean"]


def test_a_journal_left_by_a_kill_is_rolled_back_without_asking_for_locks(tmp_path, monkeypatch):
    """Another process's lock stands in for a file system that cannot answer."""
    monkeypatch.setattr(checkpoint, "CACHE_BYTES", 0)
    store = checkpoint.Store(tmp_path / "live")
    store.put("a", {"x": np.zeros(1 << 20)})
    store.commit()
    store.put("a", {"x": np.ones(1 << 20)})
    killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    store.close()
    assert (killed / "records.sqlite-journal").exists()
    hold = "import fcntl, sys; fcntl.lockf(f := open(sys.argv[1], 'r+'), 2); print(); input()"
    command = [sys.executable, "-uc", hold, killed / "records.sqlite"]
    with launched(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        store = checkpoint.Store(killed)
        assert not store["a"]["x"].any()
        store.close()


@pytest.mark.parametrize("redirection", ["2>&-", "2>&1 | true", ">&- 2>&- <&-"])
def test_a_run_outlives_its_standard_error(out, other, tmp_path, redirection):
    config = write_config(changed(CRYSTAL, framework="dk"), tmp_path / "c.yaml")
    arguments = command_line("simulate", config, "-o", out, "--workers", 2)
    subprocess.run(
        ["sh", "-c", f'"$@" {redirection}', "sh", *arguments], check=redirection[0] == "2"
    )
    assert contents(out) == run(config, other)


_KERNEL = "import numpy; from dkrun.numerics.vectors import largest; print(largest(numpy.ones(2)))"


def _in_cache(folder, before=""):
    command = [sys.executable, "-c", f"{before}\n{_KERNEL}"]
    done = subprocess.run(
        command, env=os.environ | {"DKRUN_CACHE_DIR": str(folder)}, capture_output=True, text=True
    )
    assert done.stdout == "1.0\n", done.stderr
    return done.stderr


def test_a_full_or_damaged_kernel_cache_costs_only_time(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))"
    assert _in_cache(tmp_path, full).count("cannot be kept") == 1
    assert not _in_cache(tmp_path)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert _in_cache(tmp_path).count("being rebuilt") == 1
    assert not _in_cache(tmp_path)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/job",
            {"cpu/job/cpu.cfs_quota_us": "100000", "cpu/job/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, line, files):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert machine.available_cores() == 1


@pytest.mark.parametrize(("megabytes", "status"), [(600, 2), (1100 + 160 * os.cpu_count(), 0)])
def test_a_limit_on_the_address_space_holds_for_each_process(out, tmp_path, megabytes, status):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (megabytes << 20,) * 2)

    arguments = command_line(
        "simulate", write_config(FRONT, tmp_path / "c.yaml"), "-o", out, "--workers", 2
    )
    done = subprocess.run(arguments, preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert ("ulimit -v" in done.stderr) is bool(status)
    assert "memory allows only" not in done.stderr


def test_paths_mean_what_they_say_and_permissions_are_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    config = changed(FRONT, framework="dk")
    dkrun.simulate(config, "~/D=0.07", quiet=True, workers=1).close()
    (tmp_path / "D=0.07").chmod(0o640)
    dkrun.simulate(
        changed(config, time__end=0.009), "~/D=0.07", resume=True, quiet=True, workers=1
    ).close()
    assert (tmp_path / "D=0.07").stat().st_mode & 0o777 == 0o640
    assert dkrun.plot("~/D=0.07", dpi=30) == tmp_path / "D=0.07.png"
    assert dkrun.plot("D=0.07", "~/a.png", dpi=30) == tmp_path / "a.png"
    assert not (tmp_path / "~").exists()
