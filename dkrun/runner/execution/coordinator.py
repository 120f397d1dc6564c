"""The main loop: feed the executor, fold what comes back, commit and publish now and then."""

import sys
import threading
import time
from collections.abc import Callable

from tqdm import tqdm

from dkrun.runner.execution.executor import Executor
from dkrun.runner.execution.schedule import Schedule
from dkrun.runner.execution.stopping import Stop
from dkrun.terminal import errors

#: After a stop, the tasks under way have this long to come in.
GRACE_SECONDS = 2.0
POLL_SECONDS = 0.05
#: The result file is rewritten at most this many times its own cost apart...
PUBLISH_THRIFT = 50
#: ...and otherwise after a second at first, slowing to this interval.
PUBLISH_SECONDS = 10.0


class Coordinator:
    """Runs a schedule. The store is only ever committed between whole outcomes."""

    def __init__(
        self,
        schedule: Schedule,
        executor: Executor,
        commit: Callable[[], None],
        publish: Callable[[], None],
        interval: float,
    ) -> None:
        self._schedule = schedule
        self._executor = executor
        self._commit = commit
        self._publish = publish
        self._interval = interval
        self._under_way = 0
        self._began = time.monotonic()
        self._next_commit = self._began + interval / 2
        self._next_publish = self._began + min(1.0, interval)
        self._uncommitted = self._unpublished = False
        #: What a task raised, other than a realization's own failure.
        self.error: BaseException | None = None

    def run(self, stop: Stop, quiet: bool) -> None:
        """Return when all is finished, a stop is requested, or there is an `error`."""
        with _progress_bar(self._schedule, quiet) as bar:
            self._feed()
            while not (self._schedule.finished or stop.requested() or self.error):
                self._receive()
                self._feed()
                bar.update(min(self._schedule.done, self._schedule.total) - bar.n)
                if not self._schedule.finished:
                    self._save_if_due()
            deadline = time.monotonic() + GRACE_SECONDS
            while self._under_way and not self._schedule.finished and time.monotonic() < deadline:
                self._receive()

    def _feed(self) -> None:
        capacity = self._executor.capacity(self._under_way + self._schedule.ready)
        while self._under_way < capacity and (task := self._schedule.next_task(capacity)):
            self._executor.submit(task)
            self._under_way += 1

    def _receive(self) -> None:
        if finished := self._executor.receive(POLL_SECONDS):
            self._under_way -= 1
            task, outcome = finished
            if isinstance(outcome, BaseException):
                self.error = self.error or outcome
            else:
                self._schedule.accept(task, outcome)
                self._uncommitted = self._unpublished = True

    def _save_if_due(self) -> None:
        # A slice lasts at most a quarter of the interval, so a kill loses less than a whole one.
        began = time.monotonic()
        publishing = self._unpublished and began >= self._next_publish
        if self._uncommitted and (publishing or began >= self._next_commit):
            self._commit()
            self._uncommitted, self._next_commit = False, time.monotonic() + self._interval / 2
        if publishing:
            self._publish()
            now = time.monotonic()
            pause = min(now - self._began, PUBLISH_SECONDS, self._interval)
            self._unpublished = False
            self._next_publish = now + max(pause, PUBLISH_THRIFT * (now - began))


class ProgressBar(tqdm):  # type: ignore[type-arg]
    """Its lock is this process's own. tqdm's usual lock is shared with forked processes, so one
    that is killed while it holds that lock would block the runs of all others for ever."""

    monitor_interval = 0  # With miniters=0, tqdm's monitoring thread has nothing to do.


ProgressBar.set_lock(threading.RLock())


def _progress_bar(schedule: Schedule, quiet: bool) -> ProgressBar:
    terminal = errors().isatty() or "ipykernel" in sys.modules
    return ProgressBar(
        total=schedule.total,
        initial=min(schedule.done, schedule.total),
        disable=quiet,
        file=errors(),
        bar_format="{percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left",
        mininterval=0.2 if terminal else 10,
        miniters=0,
        smoothing=0.05,
        dynamic_ncols=terminal,
    )
