"""From a config file's bytes to clean text, however an editor saved it."""

import codecs
import re
from pathlib import Path

from dkrun.errors import InputError

MAX_BYTES = 1_000_000
#: Stands for a byte or control character that is harmless in a comment and refused elsewhere.
UNREADABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_CONFIGS = {
    b"\x89HDF\r\n\x1a\n": "an HDF5 result, not a config; `dkrun plot` and `dkrun export` read "
    "results, and a run continues with `dkrun simulate CONFIG -o RESULT --resume`",
    b"\x93NUMPY": "a NumPy array, not a config; name it under initial.path in a config",
    b"{\\rtf": "rich text; save it as plain text",
}


def read_text(path: Path) -> str:
    """The text of a config file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; `dkrun init` writes an example config") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}") from None
    for signature, what in _NOT_CONFIGS.items():
        if data.startswith(signature):
            raise InputError(f"{path}: this is {what}")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: a config may have at most {MAX_BYTES} bytes; is this one?")
    text = decode(data)
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file; a config is YAML text")
    return text


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # UTF-16 without a mark: every other byte of ASCII text is zero.
    for zeros, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return data.decode(encoding, errors="replace")
    return data.decode("utf-8", errors="surrogateescape")


def tidy(text: str) -> str:
    """Undo what word processors, PDFs and other systems' line ends do to text."""
    text = re.sub("\r+\n|\r", "\n", text).removesuffix("\x1a")
    text = re.sub("[\ufeff\u200b\u200e\u200f\u2060\u00ad]", "", text)
    # \udca0 is the non-breaking space of the legacy code pages.
    text = re.sub("[\f\u00a0\u2000-\u200a\u202f\u205f\u3000\udca0]", " ", text)
    unprintable = "[\0-\x08\x0b\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]"
    return re.sub(unprintable, UNREADABLE, text)
