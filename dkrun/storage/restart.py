"""Checkpoint records inside a result file, from which a finished run can go on."""

from collections.abc import Iterator, Mapping

import numpy as np

from dkrun.errors import InputError
from dkrun.observables.base import Piece
from dkrun.storage.checkpoint import Store
from dkrun.storage.codec import decode, encode, from_json, to_json
from dkrun.storage.result import Series
from dkrun.storage.writer import Writer

_DATASET = "restart/records"
_LENGTH_BYTES = 8


def write_restart(writer: Writer, path: str, store: Store, sizes: Mapping[str, int]) -> None:
    """Copy records under a series: an index's length, the index of their sizes, then each."""
    index = encode(from_json(list(sizes.items())))
    head = len(index).to_bytes(_LENGTH_BYTES, "little") + index

    def pieces() -> Iterator[Piece]:
        start, batch = 0, bytearray(head)
        for position, key in enumerate(sizes, start=1):
            batch += store.get_bytes(key)
            if len(batch) > 1 << 20 or position == len(sizes):
                yield Piece("records", ("byte",), np.frombuffer(batch, np.uint8), start)
                start, batch = start + len(batch), bytearray()

    writer.group(f"{path}/restart", {}, {"byte": len(head) + sum(sizes.values())}, pieces())


def read_restart(series: Series, store: Store) -> bool:
    """Copy a series' records back into the store; False if it has none."""
    if _DATASET not in series:
        return False
    position = 0

    def take(size: int) -> bytes:
        nonlocal position
        position += size
        return series.frame(_DATASET, slice(position - size, position)).tobytes()

    try:
        for key, size in to_json(decode(take(int.from_bytes(take(_LENGTH_BYTES), "little")))):
            store.put(key, decode(take(size)))
    except ValueError as error:
        raise InputError(
            f"the restart data of {series.framework} is damaged ({error}); "
            "copy the result file again, or start afresh with --force"
        ) from error
    return True
