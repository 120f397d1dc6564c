"""Where tasks run: the interface, and this process."""

from collections.abc import Callable
from typing import Protocol

from dkrun.runner.execution.task import Outcome, Task, release_engines, run_task

Finished = tuple[Task, Outcome | BaseException]

#: A task that has lost this many workers is taken to be their killer.
MAX_LOSSES = 3


class Executor(Protocol):
    def capacity(self, demand: int) -> int:
        """How many tasks should be under way, where `demand` workers could be kept busy."""

    def submit(self, task: Task) -> None: ...

    def receive(self, timeout: float) -> Finished | None:
        """A task with its outcome or its error, or None if none ends in time."""

    def close(self) -> None:
        """Abandon what is under way."""


class Inline:
    """Runs each task when its outcome is asked for."""

    def __init__(self, threads: int, stopping: Callable[[], bool]) -> None:
        self._threads = threads
        self._stopping = stopping
        self._tasks: list[Task] = []

    def capacity(self, demand: int) -> int:
        return 1

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def receive(self, timeout: float) -> Finished | None:
        if not self._tasks:
            return None
        task = self._tasks.pop(0)
        try:
            return task, run_task(task, self._threads, self._stopping)
        except Exception as error:
            return task, error

    def close(self) -> None:
        release_engines()
