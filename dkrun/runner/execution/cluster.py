"""The same tasks on Dask distributed.

Whatever waits for the scheduler does so in a thread that can be left behind, so that a run still
stops on a signal when the scheduler no longer answers.
"""

import contextlib
import logging
import pickle
import queue
import threading
import uuid
import warnings
from typing import Any

from dkrun.errors import InputError, RunError
from dkrun.runner.execution.executor import MAX_LOSSES, Finished
from dkrun.runner.execution.task import Outcome, Task, run_task

CONNECT_SECONDS, CLOSE_SECONDS = 10, 2
#: The cluster's size is looked up this often.
CENSUS_SECONDS = 2.0
#: Dask's adaptive scaling asks for a thread for every ten tasks that wait, of unknown length.
_MARKERS_PER_THREAD = 10

log = logging.getLogger("dkrun")
_DASK_LOGGERS = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]


class Cluster:
    """A client of a running scheduler, which reruns the tasks of a worker that dies."""

    def __init__(self, scheduler: object) -> None:
        self._client = _connected(scheduler)
        self._owns_client = self._client is not scheduler
        for logger in _DASK_LOGGERS:
            logger.addFilter(_without_traceback)
        self._finished: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        #: Each future's task, and how often that has lost its workers.
        self._futures: dict[Any, tuple[Task, int]] = {}
        self._markers: list[Any] = []
        self._threads, self._demand = 1, 0
        self._closed = threading.Event()
        for work in self._collect, self._keep_census:
            threading.Thread(target=work, daemon=True).start()

    def capacity(self, demand: int) -> int:
        self._demand = demand
        return 2 * self._threads + 1

    def submit(self, task: Task, losses: int = 0) -> None:
        # As bytes, Dask neither searches the task for futures nor hashes it.
        payload = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self._client.submit(advance, payload, pure=False)
        except Exception as error:
            self._finished.put((task, _failure(error)))
            return
        self._futures[future] = task, losses
        future.add_done_callback(self._done.put)

    def receive(self, timeout: float) -> Finished | None:
        try:
            return self._finished.get(timeout=timeout)
        except queue.Empty:
            return None

    def close(self) -> None:
        self._closed.set()
        self._done.put(None)
        closing = threading.Thread(target=self._let_go, daemon=True)
        closing.start()
        closing.join(CLOSE_SECONDS)
        for logger in _DASK_LOGGERS:
            logger.removeFilter(_without_traceback)

    def _let_go(self) -> None:
        with contextlib.suppress(Exception):
            for future in [*self._futures, *self._markers]:
                future.release()
            if self._owns_client:
                self._client.close()

    def _collect(self) -> None:
        from distributed import KilledWorker

        while (future := self._done.get()) is not None:
            task, losses = self._futures.pop(future)
            try:
                self._finished.put((task, future.result()))
            except BaseException as error:  # A cancelled future does not raise an Exception.
                # Dask gives up on a task after a few workers, which may all have died at once.
                if isinstance(error, KilledWorker) and losses < MAX_LOSSES:
                    self.submit(task, losses + 1)
                else:
                    self._finished.put((task, _failure(error)))

    def _keep_census(self) -> None:
        while not self._closed.is_set():
            with contextlib.suppress(Exception):  # A lost scheduler shows in the tasks' outcomes.
                threads = sum(self._client.nthreads().values())
                if self._threads and not threads:
                    log.warning("the Dask scheduler has no workers; waiting for some")
                self._threads = threads
                self._show_demand(_MARKERS_PER_THREAD * min(self._demand, 4 * threads + 4))
            self._closed.wait(CENSUS_SECONDS)

    def _show_demand(self, count: int) -> None:
        """Only a few short tasks are ever under way. These markers, which no worker can run,
        tell an adaptive cluster how much more there is."""
        del self._markers[count:]
        keys = [f"dkrun_demand-{uuid.uuid4().hex}" for _ in range(count - len(self._markers))]
        if keys and not self._closed.is_set():
            self._markers += self._client.map(len, keys, key=keys, resources={"dkrun_demand": 1})


def _connected(scheduler: object) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask; install it with: pip install 'dkrun[cluster]'"
        ) from error
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("the Dask client is closed or asynchronous; give a running, plain one")
        return scheduler
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        if str(scheduler).startswith("tls://"):
            remedy = "give Dask the certificates under distributed.comm.tls in its configuration"
        else:
            remedy = "start one with `dask scheduler` and give the address that it prints"
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}); {remedy}"
        ) from error


def advance(payload: bytes) -> Outcome:
    """What a Dask worker runs."""
    return run_task(pickle.loads(payload))


def _without_traceback(record: logging.LogRecord) -> bool:
    """Dask logs a lost scheduler with tracebacks; the run reports it in a line."""
    return not record.exc_info


def _failure(error: BaseException) -> RunError:
    if isinstance(error, RunError):
        return error
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return RunError(
        f"the Dask cluster failed a task ({cause}). Check that the "
        "scheduler is up, and that its workers have dkrun and enough memory"
    )
