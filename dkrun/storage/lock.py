"""One run at a time per output: flock where it works, else a process id and a heartbeat."""

import contextlib
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from dkrun.errors import InputError

HEARTBEAT_SECONDS = 5.0
#: Without flock, an owner that has been silent for this long counts as dead.
STALE_SECONDS = 120.0


@contextlib.contextmanager
def run_lock(output: Path) -> Iterator[None]:
    """Hold the output's lock, or raise InputError if a living run has it."""
    path = output.with_name(f"{output.name}.lock")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        while (descriptor := _acquire(path, output)) is None:
            pass
    except OSError as error:
        raise InputError(
            f"cannot write in {output.parent}: {error.strerror}; choose another output with -o"
        ) from error
    released = threading.Event()
    heart = threading.Thread(target=_beat, args=(descriptor, released), daemon=True)
    heart.start()
    try:
        yield
    finally:
        released.set()
        heart.join()
        if _is_at(descriptor, path):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path, output: Path) -> int | None:
    """One attempt: the locked file's descriptor, or None if the file changed meanwhile."""
    created = not os.path.lexists(path)
    try:
        descriptor = os.open(path, os.O_RDWR | (os.O_CREAT | os.O_EXCL if created else 0), 0o666)
    except (FileExistsError, FileNotFoundError):
        if path.is_symlink() or not path.parent.is_dir():
            raise
        return None
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, descriptor)
        owner = os.read(descriptor, 300).decode(errors="replace").strip()
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _in_use(output, owner) from None
        except OSError:
            if not created:
                if _is_alive(owner, os.fstat(descriptor).st_mtime):
                    raise _in_use(output, owner) from None
                if _is_at(descriptor, path):
                    path.unlink(missing_ok=True)
                return None
        if not _is_at(descriptor, path):
            return None
        with contextlib.suppress(OSError):  # A full disk is reported by the first real write.
            os.ftruncate(descriptor, 0)
            os.pwrite(descriptor, f"{os.getpid()}@{socket.gethostname()}\n".encode(), 0)
        stack.pop_all()
    return descriptor


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _is_alive(owner: str, heartbeat: float) -> bool:
    process, _, host = owner.partition("@")
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)
        except (ProcessLookupError, OverflowError):
            return False
        except PermissionError:
            pass  # Another user's process has this id; the heartbeat decides.
    return time.time() - heartbeat < STALE_SECONDS


def _beat(descriptor: int, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with contextlib.suppress(OSError):
            os.utime(descriptor)


def _in_use(output: Path, owner: str) -> InputError:
    return InputError(
        f"{output} is in use by another run (process {owner or 'unknown'}); "
        "wait for it or stop it, or choose another output with -o"
    )
