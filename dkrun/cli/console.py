"""How a command's warnings and failures reach the terminal and the exit status."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import NoReturn, TextIO, cast

from dkrun import terminal
from dkrun.errors import DkrunError


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Print warnings, and turn expected failures into a message and an exit status."""
    terminal.fill_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Flushing each line makes a closed pipe or a full disk fail here, not at exit.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    stderr, sys.stderr = sys.stderr, terminal.errors()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logging.getLogger("dkrun").addHandler(handler)
    try:
        yield
    except DkrunError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("out of memory; use a smaller grid, fewer particles or fewer --workers", 1)
    except OSError as error:
        _fail(": ".join(map(str, filter(None, (error.filename, error.strerror or error)))), 1)
    finally:
        logging.getLogger("dkrun").removeHandler(handler)
        sys.stderr = stderr
        _drop_unwritten(stderr)


def _fail(message: str, status: int) -> NoReturn:
    print(f"{'stopped' if status > 128 else 'error'}: {message}", file=sys.stderr)
    _drop_unwritten(sys.stdout)
    sys.exit(status)


def _drop_unwritten(stream: TextIO | None) -> None:
    """Python would try it again at exit, and change the status."""
    try:
        if stream:
            stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), cast(TextIO, stream).fileno())
