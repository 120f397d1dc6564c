"""Signals, kills, full disks and rival runs lose no work."""

import contextlib
import io
import itertools
import multiprocessing
import random
import signal
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import psutil
import pytest

from dkrun import open_result
from dkrun.errors import InputError, RunError, Stopped
from dkrun.plotting.api import plot
from dkrun.runner import api
from dkrun.runner.execution import coordinator
from dkrun.runner.execution.executor import Inline
from dkrun.storage.checkpoint import Store
from dkrun.storage.export import export_table
from scripts import make_fixtures
from tests.runner import crash as crashing
from tests.runner.helpers import (
    CRYSTAL,
    ENDLESS,
    FRONT,
    assert_whole_frames,
    changed,
    command_line,
    contents,
    differences,
    has_frames,
    launched,
    room_for,
    run,
    wait_for,
    write_config,
)

BUSY = changed(
    FRONT,
    output__checkpoint_interval=0.01,
    sweep={"parameters": {"N": [400, 500]}, "branches": ["up"]},
)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    path = tmp_path_factory.mktemp("reference") / "reference.h5"
    run(BUSY, path)
    return path


def crash(config, output, where, when, workers=1):
    """Whether the run was killed, rather than finishing first."""
    script = Path(__file__).with_name("crash.py")
    path = write_config(config, output.with_name("config.yaml"))
    arguments = [sys.executable, script, path, output, where, str(when), str(workers)]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode in (0, -signal.SIGKILL), done.stderr
    if output.exists():
        assert_whole_frames(output)
    return done.returncode != 0


def test_a_run_that_is_killed_again_and_again_ends_with_the_right_bits(out, reference):
    assert crash(BUSY, out, "commit", 3)
    assert crash(BUSY, out, "write", 2)
    assert crash(BUSY, out, "cleanup", 1)
    assert differences(run(BUSY, out, resume=True), contents(reference)) == []


@pytest.mark.validate
def test_two_hundred_kills_at_random_moments(tmp_path):
    """Across every stepper, species, reactions, and realizations that stop early."""
    np.save(tmp_path / make_fixtures.START, 1.5 + np.sin(np.arange(120.0)).reshape(12, 10))
    cases = [make_fixtures.COMMON | case for case in make_fixtures.CASES.values()]
    stops = {"time": {"end": 0.06, "stop_when": "mass > 1.03"}, "realizations": 6}
    cases += [case | stops for case in cases[-3:]]
    chance, kills, known = random.Random(0), 0, {}
    for trial in range(800):
        number = trial % len(cases)
        source = tmp_path / "case.yaml"
        source.write_text(repr(cases[number]))
        config = changed(source, output__checkpoint_interval=0.002)
        if number not in known:
            known[number] = run(config, tmp_path / f"expected{number}.h5")
        where, when = chance.choice(
            [
                ("clock", chance.uniform(0.001, 0.1)),
                ("commit", chance.randint(1, 6)),
                ("write", chance.randint(1, 14)),
                ("rename", chance.randint(1, 3)),
            ]
        )
        output = tmp_path / f"{trial}.h5"
        # A fork has the kernels loaded, and so is far quicker than a new process.
        arguments = config, output, where, when, 1 + (trial % 40 == 0)
        child = multiprocessing.get_context("fork").Process(target=crashing.main, args=arguments)
        child.start()
        child.join()
        assert child.exitcode in (0, -signal.SIGKILL)
        kills += child.exitcode != 0
        assert differences(run(config, output, resume=True), known[number]) == [], (
            number,
            where,
            when,
        )
        if kills == 200:
            return
    pytest.fail(f"only {kills} runs were killed")


def test_a_forked_process_that_dies_while_it_draws_a_bar_blocks_no_later_run(out, tmp_path):
    script = """
import os, signal, sys
import dkrun
from dkrun.runner.execution.coordinator import ProgressBar
lock = ProgressBar.get_lock()
if not os.fork():
    with lock:
        os.kill(os.getpid(), signal.SIGKILL)
os.wait()
dkrun.simulate(*sys.argv[1:], workers=1, quiet=True)
"""
    config = write_config(FRONT, tmp_path / "c.yaml")
    subprocess.run([sys.executable, "-c", script, config, out], check=True, timeout=300)
    with open_result(out) as result:
        assert result.status == "complete"


def test_a_kill_loses_less_than_one_checkpoint_interval(out, monkeypatch):
    """On a made-up clock where each task takes its whole slice, commits are close enough."""
    clock, commits = types.SimpleNamespace(now=0.0), []
    real_commit = Store.commit

    class Slow(Inline):
        def receive(self, timeout):
            task, outcome = super().receive(timeout)
            clock.now += task.seconds
            return task, outcome

    monkeypatch.setattr(coordinator, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(api, "_executor", lambda *_: Slow(1, lambda: True))
    monkeypatch.setattr(Store, "commit", lambda s: (commits.append(clock.now), real_commit(s)))
    monkeypatch.setattr(api, "publish", lambda *_: None)
    run(changed(CRYSTAL, output__checkpoint_interval=1.5), out)
    assert clock.now > 15
    assert len(commits) > 10
    assert max(later - earlier for earlier, later in itertools.pairwise(commits)) < 1.5


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_stops_a_run_that_others_may_read_but_not_write(out, tmp_path, number, workers):
    config = write_config(ENDLESS, tmp_path / "c.yaml")
    with launched(command_line("sweep", config, "-o", out, "--workers", workers)) as process:
        wait_for(lambda: has_frames(out), process)
        with pytest.raises(InputError, match=f"in use by another run \\(process {process.pid}@"):
            run(ENDLESS, out, force=True)
        with open_result(out) as result:
            assert result.status == "running"
            export_table(result, table := io.StringIO())
            assert "running" in table.getvalue()
            process.send_signal(number)
            errors = process.communicate()[1]
    assert process.returncode == 128 + number
    assert "--resume" in errors
    assert "Traceback" not in errors
    with open_result(out) as result:
        assert result.status == "interrupted"


def test_a_killed_run_takes_its_workers_along_and_leaves_no_lock_in_the_way(out, tmp_path):
    def alive(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() != psutil.STATUS_ZOMBIE

    config = write_config(ENDLESS, tmp_path / "c.yaml")
    with launched(command_line("sweep", config, "-o", out, "--workers", 2)) as process:
        wait_for(lambda: has_frames(out), process)
        workers = psutil.Process(process.pid).children()
    assert len(workers) == 2
    wait_for(lambda: not any(map(alive, workers)))
    assert plot([out], tmp_path / "killed.png", "density").stat().st_size > 0
    with pytest.raises(Stopped, match="wall-time limit") as stopped:
        run(ENDLESS, out, resume=True, max_wall_time=0.1)
    assert stopped.value.exit_status == 128 + signal.SIGALRM


@pytest.mark.parametrize("share", [0.005, 0.2, 0.6, 0.99])
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(out, reference, share):
    with room_for(int(reference.stat().st_size * share)), pytest.raises(RunError) as failure:
        run(BUSY, out)
    assert failure.match(r"cannot write.*disk is full.*--resume")
    if out.exists():
        assert_whole_frames(out)
    assert differences(run(BUSY, out, resume=True), contents(reference)) == []
