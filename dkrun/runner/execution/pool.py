"""A local pool of worker processes.

They run a module of their own and never import the user's script, which therefore needs no
`__main__` guard.
"""

import contextlib
import fcntl
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from typing import IO, Any, cast

from dkrun.errors import RunError
from dkrun.runner.execution.executor import MAX_LOSSES, Finished, Inline
from dkrun.runner.execution.task import Task

#: A run that was not told how many workers to use starts them only after this long.
PATIENCE_SECONDS = 1.0

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Pool:
    """Each worker is fed by a thread, which replaces it if it dies.

    With a `stand_in`, that runs the tasks until a worker is ready, and a short run starts none.
    """

    def __init__(self, workers: int, stand_in: Inline | None = None) -> None:
        self._stand_in = stand_in
        self._tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._finished: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._processes: set[_Process] = set()
        self._guard = threading.Lock()
        self._ready = threading.Event()
        self._wanted = threading.Event()
        self._closed = False
        self._busy_seconds = 0.0
        self._feeders = [threading.Thread(target=self._feed, daemon=True) for _ in range(workers)]
        if stand_in is None:
            self._wanted.set()
        for feeder in self._feeders:
            feeder.start()

    def capacity(self, demand: int) -> int:
        return 1 if self._stand_in else len(self._feeders) + 1 + len(self._feeders) // 4

    def submit(self, task: Task) -> None:
        if self._stand_in:
            self._stand_in.submit(task)
        else:
            self._tasks.put(task)

    def receive(self, timeout: float) -> Finished | None:
        if self._stand_in:
            return self._receive_inline(self._stand_in)
        try:
            return self._finished.get(timeout=timeout)
        except queue.Empty:
            return None

    def close(self) -> None:
        with self._guard:
            self._closed = True
            for process in self._processes:
                process.kill()
        self._wanted.set()
        for _ in self._feeders:
            self._tasks.put(None)
        for feeder in self._feeders:
            feeder.join()
        if self._stand_in:
            self._stand_in.close()

    def _receive_inline(self, stand_in: Inline) -> Finished | None:
        began = time.monotonic()
        finished = stand_in.receive(0)
        self._busy_seconds += time.monotonic() - began
        if self._busy_seconds > PATIENCE_SECONDS:
            self._wanted.set()
        if self._ready.is_set():
            stand_in.close()
            self._stand_in = None
        return finished

    def _feed(self) -> None:
        self._wanted.wait()
        task, losses = None, 0
        while not self._closed:
            process = None
            try:
                process = self._launch()
                process.read()
                self._ready.set()
                while task := task or self._tasks.get():
                    process.write(task)
                    self._finished.put((task, process.read()))
                    task, losses = None, 0
            except Exception as error:
                losses += 1
                if losses >= MAX_LOSSES and (task := task or self._tasks.get()):
                    self._finished.put((task, _lost(process, error)))
                    return
            finally:
                if process:
                    process.dispose()

    def _launch(self) -> "_Process":
        with self._guard:
            if self._closed:
                raise EOFError("the pool is closed")
            process = _Process()
            self._processes.add(process)
            return process


class _Process(subprocess.Popen[bytes]):
    """A worker, in a session of its own so that the terminal's Ctrl-C passes it by."""

    def __init__(self) -> None:
        path = os.pathsep.join(entry or "." for entry in map(str, sys.path))
        super().__init__(
            [sys.executable, "-P", "-m", "dkrun.runner.execution.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **dict.fromkeys(_THREAD_LIMITS, "1"), "PYTHONPATH": path},
            start_new_session=True,
        )
        self._requests, self._replies = cast(IO[bytes], self.stdin), cast(IO[bytes], self.stdout)
        for pipe in (self._requests, self._replies):
            with contextlib.suppress(AttributeError, OSError):  # Only Linux can widen a pipe.
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)

    def write(self, task: Task) -> None:
        pickle.dump(task, self._requests, pickle.HIGHEST_PROTOCOL)
        self._requests.flush()

    def read(self) -> Any:
        return pickle.load(self._replies)

    def dispose(self) -> None:
        self.kill()
        self.wait()
        self._replies.close()
        with contextlib.suppress(OSError):
            self._requests.close()


def _lost(process: _Process | None, error: Exception) -> RunError:
    if process is None:
        return RunError(f"cannot start a worker ({error}); use --workers 1")
    return RunError(
        f"a worker died {MAX_LOSSES} times in a row, perhaps for lack of memory; "
        "use fewer --workers"
    )
