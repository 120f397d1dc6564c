"""Standard error is for onlookers. If it is closed, or its reader goes away, the run goes on."""

import contextlib
import os
import sys
from typing import Any, TextIO, cast


class _Forgiving:
    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._try("write", text)
        return len(text)

    def flush(self) -> None:
        self._try("flush")

    def isatty(self) -> bool:
        return bool(self._try("isatty"))

    def _try(self, method: str, *arguments: str) -> Any:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            return getattr(self._stream, method)(*arguments)
        return None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def errors() -> TextIO:
    """Standard error, as a stream that drops what cannot be written."""
    return cast(
        TextIO, sys.stderr if isinstance(sys.stderr, _Forgiving) else _Forgiving(sys.stderr)
    )


def fill_closed_streams() -> None:
    """Or else the next file to be opened would take their place, and get their text."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)  # It gets the lowest number.
