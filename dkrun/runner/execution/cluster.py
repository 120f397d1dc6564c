"""The same tasks on Dask distributed."""

import functools
import logging
import pickle
import queue
import time
import warnings
from typing import Any

from dkrun.errors import InputError, RunError
from dkrun.runner.execution.executor import Finished
from dkrun.runner.execution.task import Outcome, Task, run_task

CONNECT_SECONDS = 10
#: The cluster's size is looked up this often.
CENSUS_SECONDS = 2.0

log = logging.getLogger("dkrun")
_DASK_LOGGERS = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]


class Cluster:
    """A client of a running scheduler, which reruns the tasks of a worker that dies."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "--scheduler needs Dask; install it with: pip install 'dkrun[cluster]'"
            ) from error
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address} ({error}); start one with "
                "`dask scheduler` and give the address that it prints"
            ) from error
        for logger in _DASK_LOGGERS:
            logger.addFilter(_without_traceback)
        self._finished: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._futures: set[Any] = set()
        self._threads = 1
        self._next_census = 0.0

    def capacity(self) -> int:
        if time.monotonic() >= self._next_census:
            self._next_census = time.monotonic() + CENSUS_SECONDS
            try:
                threads = sum(self._client.nthreads().values())
            except Exception:  # A lost scheduler shows in the tasks' outcomes.
                threads = self._threads
            if self._threads and not threads:
                log.warning("the Dask scheduler has no workers; waiting for some")
            self._threads = threads
        return 2 * self._threads + 1

    def submit(self, task: Task) -> None:
        # As bytes, Dask neither searches the task for futures nor hashes it.
        payload = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self._client.submit(advance, payload, pure=False)
        except Exception as error:
            self._finished.put((task, _failure(error)))
            return
        self._futures.add(future)
        future.add_done_callback(functools.partial(self._collect, task))

    def receive(self, timeout: float) -> Finished | None:
        try:
            return self._finished.get(timeout=timeout)
        except queue.Empty:
            return None

    def close(self) -> None:
        self._client.close()
        for logger in _DASK_LOGGERS:
            logger.removeFilter(_without_traceback)

    def _collect(self, task: Task, future: Any) -> None:
        try:
            self._finished.put((task, future.result()))
        except BaseException as error:  # A cancelled future does not raise an Exception.
            self._finished.put((task, _failure(error)))
        self._futures.discard(future)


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
