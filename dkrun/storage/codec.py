"""Named arrays as bytes: a checksum, a JSON header and the raw data. Nothing is pickled."""

import json
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkrun.numerics.buffers import Record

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


def nest_all(parts: Mapping[str, Record]) -> Record:
    """Several records as one, with each array's name after that of its part."""
    return {
        f"{part}/{name}": np.asarray(array)
        for part, record in parts.items()
        for name, array in record.items()
    }


def unnest_all(record: Record) -> dict[str, Record]:
    """The parts that `nest_all` put together."""
    parts: dict[str, Record] = {}
    for path, array in record.items():
        part, nested, name = path.partition("/")
        if nested:
            parts.setdefault(part, {})[name] = array
    return parts
