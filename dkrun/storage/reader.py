"""The file object through which HDF5 reads a result."""

import errno
import io
import os
from pathlib import Path
from typing import Any


class Reader(io.RawIOBase):
    """A file without a lock and with its own position, as forked processes share the system's."""

    def __init__(self, path: Path) -> None:
        self._file, self._position = path.open("rb", buffering=0), 0
        #: Whether a network file system has lost the file, as it does when that is replaced.
        self.stale = False

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        try:
            while done < len(view) and (
                got := os.preadv(self._file.fileno(), [view[done:]], self._position + done)
            ):
                done += got
        except OSError as error:
            self.stale |= error.errno == errno.ESTALE
            raise
        self._position += done
        return done

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = os.fstat(self._file.fileno()).st_size if whence == os.SEEK_END else 0
        self._position = offset + (self._position if whence == os.SEEK_CUR else end)
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
