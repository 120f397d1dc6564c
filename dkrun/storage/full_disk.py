"""A file that hides a full disk from HDF5, which may crash if one of its writes fails."""

import io
from pathlib import Path
from typing import Any


class FailLaterFile(io.FileIO):
    """From the first failure on, writes go to memory, and `check` raises that failure."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return size

    def readinto(self, buffer: Any, /) -> int:
        target, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(target) or 0
        target[found:] = bytes(len(target) - found)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(target), offset + len(data))
            if low < high:
                target[low - start : high - start] = data[low - offset : high - offset]
        return len(target)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0

    def check(self) -> None:
        if self._error:
            raise self._error
