"""The file that -o names: refusing a name that cannot serve, and replacing a file whole."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterable
from pathlib import Path

from dkrun.config.loading import at_home
from dkrun.errors import InputError, RunError

Location = str | os.PathLike[str]


#: Beside those of letters alone, these endings say what a file is. That of D=0.07 does not.
_ENDINGS = (".h5", ".hdf5", ".he5")


def stem_of(path: Path) -> str:
    return path.stem if path.suffix.lower() in _ENDINGS or path.suffix[1:].isalpha() else path.name


def keep_permissions(old: Path, new: Path) -> None:
    """Give a file's next version its mode and group, as far as that is allowed."""
    with contextlib.suppress(OSError):
        status = old.stat()
        new.chmod(stat.S_IMODE(status.st_mode))
        os.chown(new, -1, status.st_gid)


def sync_directory(directory: Path) -> None:
    with contextlib.suppress(OSError):  # Not every file system can.
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def file_named(output: Location) -> Path:
    """The path, unless it names a folder, as `results/` does even before that exists."""
    if os.fspath(output).endswith(os.sep) or os.path.isdir(at_home(output)):  # noqa: PTH112
        raise InputError(f"{output} is a folder, not a file; add the file's name to -o")
    return at_home(output)


def prepare(output: Location, results: Iterable[Path] = ()) -> Path:
    """A path that can be written, with its folder made, and that is none of the results."""
    target = file_named(output)
    try:
        if target.exists() and any(file.exists() and target.samefile(file) for file in results):
            raise InputError(f"{target} is one of the results; choose another name with -o")
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}; choose another -o") from error
    if not (_is_stream(target) or os.access(target.parent, os.W_OK)):
        raise InputError(f"cannot write in {target.parent}; choose another folder with -o")
    return target


def replace(target: Path, content: bytes) -> None:
    """Write a file so that an earlier one stays whole until the new one is. A link stays a link."""
    real = Path(os.path.realpath(target))
    draft = real.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if _is_stream(target):
            target.write_bytes(content)
            return
        try:
            draft.write_bytes(content)
            keep_permissions(real, draft)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"cannot write {target}: {error.strerror}; make room or choose another -o"
        ) from error


def _is_stream(target: Path) -> bool:
    return target.is_fifo() or target.is_char_device()
