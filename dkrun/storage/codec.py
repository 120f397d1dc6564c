"""Named arrays as bytes: a checksum, a JSON header and the raw data. Nothing is pickled."""

import json
import math
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Record = dict[str, NDArray[Any]]

_WORD = struct.Struct("<I")


def encode(record: Record) -> bytes:
    arrays = sorted((name, np.asarray(array)) for name, array in record.items())
    header = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays]).encode()
    parts = [_WORD.pack(len(header)), header, *(array.tobytes() for _, array in arrays)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_WORD.pack(checksum), *parts])


def decode(data: bytes) -> Record:
    """Return writable arrays, or raise ValueError if the bytes have changed."""
    if len(data) < 8 or data[:4] != _WORD.pack(zlib.crc32(memoryview(data)[4:])):
        raise ValueError("a record does not match its checksum")
    offset = 8 + _WORD.unpack_from(data, 4)[0]
    record = {}
    for name, dtype, shape in json.loads(data[8:offset]):
        array = np.frombuffer(data, dtype, math.prod(shape), offset)
        record[name] = array.reshape(shape).copy()
        offset += array.nbytes
    return record


def record_bytes(record: Record) -> int:
    return sum(array.nbytes for array in record.values())


def from_json(value: object) -> Record:
    """A record that holds plain data."""
    return {"json": np.frombuffer(json.dumps(value, sort_keys=True).encode(), np.uint8)}


def to_json(record: Record) -> Any:
    return json.loads(record["json"].tobytes())


def nest(prefix: str, record: Record) -> Record:
    """Rename a record's arrays so that it can be part of another."""
    return {f"{prefix}/{name}": np.asarray(array) for name, array in record.items()}


def unnest(prefix: str, record: Record) -> Record:
    """The part of a record that `nest` put under this prefix."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in record.items() if name.startswith(start)}
