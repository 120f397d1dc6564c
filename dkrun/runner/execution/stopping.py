"""Stopping cleanly on Ctrl-C, SIGTERM or a wall-time limit."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from dkrun.config.duration import seconds
from dkrun.errors import InputError


class Stop:
    """Whether the run should stop. The wall time counts from this object's creation."""

    def __init__(self, max_wall_time: float | str | None) -> None:
        if isinstance(max_wall_time, str):
            max_wall_time = seconds(max_wall_time)
        if max_wall_time is not None and not max_wall_time > 0:
            raise InputError(f"--max-wall-time must be above zero, not {max_wall_time}")
        self._deadline = time.monotonic() + (max_wall_time or math.inf)
        self._received: int | None = None

    def requested(self) -> bool:
        return self._received is not None or time.monotonic() >= self._deadline

    @property
    def signal(self) -> int:
        """The signal that came, or SIGALRM for the time limit."""
        return int(self._received or signal.SIGALRM)

    @property
    def reason(self) -> str:
        return signal.Signals(self._received).name if self._received else "the wall-time limit"

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Note signals instead of dying of them. Only the main thread can."""
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    previous = signal.signal(number, self._note)
                    stack.callback(signal.signal, number, previous or signal.SIG_DFL)
            yield

    def _note(self, number: int, _frame: object) -> None:
        self._received = self._received or number
