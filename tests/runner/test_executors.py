"""The bits do not depend on where or in what order tasks run."""

import contextlib
import json
import random
import signal
import socket
import subprocess
import sys
import threading
import types

import psutil
import pytest

from dkrun.errors import InputError, RunError, Stopped
from dkrun.runner import api
from dkrun.runner.execution import cluster, pool
from dkrun.runner.execution.schedule import Schedule
from dkrun.runner.execution.task import run_task
from dkrun.storage import checkpoint
from tests.runner.helpers import (
    CRYSTAL,
    ENDLESS,
    FRONT,
    LOOP,
    SMALL_LOOP,
    changed,
    command_line,
    contents,
    differences,
    has_frames,
    launched,
    run,
    wait_for,
    write_config,
)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(SMALL_LOOP, tmp_path_factory.mktemp("reference") / "reference.h5")


class Shuffled:
    """An executor whose tasks end in a random order."""

    def __init__(self):
        self.tasks, self.random = [], random.Random(1)
        self.submit = self.tasks.append

    def capacity(self, demand):
        return 6

    def receive(self, timeout):
        task = self.tasks.pop(self.random.randrange(len(self.tasks)))
        return task, run_task(task)

    def close(self):
        pass


def after_outcomes(monkeypatch, count, action):
    """Do something once, when this many outcomes have come in."""
    real, seen = Schedule.accept, []

    def accept(*arguments):
        real(*arguments)
        seen.append(None)
        if len(seen) == count:
            action()

    monkeypatch.setattr(Schedule, "accept", accept)


def pool_workers():
    children = psutil.Process().children()
    return [child for child in children if "dkrun.runner.execution.worker" in child.cmdline()]


@pytest.mark.parametrize("cache_bytes", [0, 1 << 24])
def test_neither_slices_nor_their_order_matter(out, other, request, monkeypatch, cache_bytes):
    expected = run(FRONT, other)
    request.getfixturevalue("short_slices")
    monkeypatch.setattr(api, "_executor", lambda *_: Shuffled())
    monkeypatch.setattr(checkpoint, "CACHE_BYTES", cache_bytes)
    assert differences(run(FRONT, out), expected) == []


def test_two_workers_give_the_same_bits_though_one_is_killed(
    out, reference, short_slices, monkeypatch
):
    killed = []
    after_outcomes(monkeypatch, 20, lambda: killed.append(pool_workers()[0].kill()))
    assert differences(run(SMALL_LOOP, out, workers=2), reference) == []
    assert killed
    assert not pool_workers()


def test_a_short_run_starts_no_workers(out, monkeypatch):
    started = []
    monkeypatch.setattr(pool, "PATIENCE_SECONDS", 1e9)
    monkeypatch.setattr(pool, "_Process", lambda: started.append(None))
    assert run(FRONT, out, workers=None)["@status"] == "'complete'"
    assert not started


def test_workers_that_keep_dying_stop_the_run_with_a_checkpoint(out, reference, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", "false")
        with pytest.raises(RunError, match=r"worker died.*--resume"):
            run(SMALL_LOOP, out, workers=2)
    assert run(SMALL_LOOP, out, resume=True) == reference


def test_a_new_process_gives_the_same_bits_from_a_script_without_a_guard(out, reference, tmp_path):
    config, script = write_config(SMALL_LOOP, tmp_path / "c.yaml"), tmp_path / "script.py"
    script.write_text("import sys, dkrun\nprint('once')\nr = dkrun.sweep(*sys.argv[1:], workers=2)")
    done = subprocess.run([sys.executable, script, config, out], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "once\n"), done.stderr
    assert contents(out) == reference


@contextlib.contextmanager
def dask_cluster(folder):
    """A scheduler and two workers on loopback. They work in a folder of their own."""
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    contact = folder / "scheduler.json"
    with contextlib.ExitStack() as stack:

        def dask(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *common]
            return stack.enter_context(launched(command, cwd=folder, stderr=subprocess.DEVNULL))

        scheduler = dask("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_for(lambda: contact.exists() and contact.read_text().strip().endswith("}"), scheduler)
        address = json.loads(contact.read_text())["address"]
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(folder)]
        yield address, scheduler, [dask("worker", address, *options) for _ in range(2)]


def test_dask_gives_the_same_bits_though_a_worker_is_killed(
    reference, tmp_path_factory, tmp_path, monkeypatch
):
    from distributed import Client

    monkeypatch.chdir(tmp_path)
    with dask_cluster(tmp_path_factory.mktemp("dask")) as (address, _, workers):
        with Client(address, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == 2, *workers)
        after_outcomes(monkeypatch, 2, workers[0].kill)
        found = run(SMALL_LOOP, "out.h5", workers=None, scheduler=address)
        assert workers[0].wait() == -9
    assert differences(found, reference) == []


@pytest.mark.validate
def test_a_lost_scheduler_stops_the_run_with_a_checkpoint(
    out, reference, tmp_path_factory, monkeypatch, caplog
):
    with dask_cluster(tmp_path_factory.mktemp("dask")) as (address, scheduler, _):
        after_outcomes(monkeypatch, 2, scheduler.kill)
        with pytest.raises(RunError, match=r"Dask.*--resume"):
            run(SMALL_LOOP, out, workers=None, scheduler=address)
    assert "Traceback" not in caplog.text
    assert differences(run(SMALL_LOOP, out, resume=True), reference) == []


@pytest.mark.validate
def test_a_signal_stops_a_run_whose_scheduler_no_longer_answers(out, tmp_path):
    config = write_config(ENDLESS, tmp_path / "c.yaml")
    with (
        dask_cluster(tmp_path) as (address, scheduler, _),
        launched(command_line("sweep", config, "-o", out, "--scheduler", address)) as process,
    ):
        wait_for(lambda: has_frames(out), process)
        scheduler.send_signal(signal.SIGSTOP)
        threading.Event().wait(cluster.CENSUS_SECONDS + 1)
        process.terminate()
        assert process.wait(120) == 143
        assert "Traceback" not in process.stderr.read()


@contextlib.contextmanager
def local_client(folder, **options):
    from distributed import Client, LocalCluster

    options |= {
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": folder,
    }
    with (
        LocalCluster(processes=False, threads_per_worker=1, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_single_run_takes_a_client_and_outlives_the_death_of_all_workers(
    out, other, tmp_path, monkeypatch
):
    from distributed import KilledWorker

    real, deaths = (
        cluster.run_task,
        [KilledWorker("task", types.SimpleNamespace(address="a worker"), 3)] * 2,
    )

    def dying(task):
        if deaths:
            raise deaths.pop()
        return real(task)

    monkeypatch.setattr(cluster, "run_task", dying)
    with local_client(tmp_path, n_workers=1) as client:
        assert differences(run(FRONT, out, workers=None, scheduler=client), run(FRONT, other)) == []
        assert (client.status, deaths) == ("running", [])


def test_an_adaptive_cluster_sees_how_much_work_there_is(out, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CENSUS_SECONDS", 0.05)
    with local_client(tmp_path, n_workers=1) as client:
        scheduler, targets, real = client.cluster.scheduler, [], Schedule.accept

        def accept(*arguments):
            real(*arguments)
            targets.append(
                client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target())
            )
            if targets[-1] >= 8 or len(targets) > 100:
                signal.raise_signal(signal.SIGTERM)

        monkeypatch.setattr(Schedule, "accept", accept)
        with pytest.raises(Stopped):
            run(
                changed(CRYSTAL, realizations=50, time__end=1e6),
                out,
                workers=None,
                scheduler=client,
            )
        assert max(targets) >= 8
        wait_for(lambda: not scheduler.unrunnable)


def test_a_tls_address_without_certificates_is_refused_with_the_remedy(out):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="certificates"):
            run(LOOP, out, workers=None, scheduler=f"tls://127.0.0.1:{ours.getsockname()[1]}")


def test_an_absent_scheduler_is_reported_before_anything_is_written(out, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            run(LOOP, out, workers=None, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert not list(out.parent.iterdir())
