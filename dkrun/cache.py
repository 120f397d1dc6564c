"""Where to keep files that only save time: compiled kernels and font lists."""

import atexit
import functools
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


def cache_directory(name: str) -> Path:
    """Return a writable directory, even where the install and the home are read-only."""
    for root in _roots():
        directory = root / name
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
        except OSError:
            continue
        return directory
    raise OSError("no writable directory for the cache; set DKRUN_CACHE_DIR to one")


@functools.cache
def warn_once(text: str) -> None:
    logging.getLogger("dkrun").warning("%s", text)


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("DKRUN_CACHE_DIR"):
        yield Path(chosen)
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if base.is_absolute():
        yield base / "dkrun"
    if private := _private_temporary():
        yield private
    yield _throwaway()


def _private_temporary() -> Path | None:
    """A lasting directory in the temporary folder, unless others could plant code in it."""
    if not hasattr(os, "getuid"):
        return None
    path = Path(tempfile.gettempdir()) / f"dkrun-cache-{os.getuid()}"
    try:
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.lstat()
    except OSError:
        return None
    return path if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


@functools.cache
def _throwaway() -> Path:
    path = Path(tempfile.mkdtemp(prefix="dkrun-cache-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path
