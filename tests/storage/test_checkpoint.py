import contextlib
import sqlite3

import numpy as np
import pytest

from dkrun.errors import InputError
from dkrun.storage import checkpoint
from dkrun.storage.checkpoint import Store
from dkrun.storage.codec import decode, encode

RECORD = {
    "scalar": np.array(2**62),
    "empty": np.zeros((0, 3)),
    "strided": np.arange(24, dtype=np.float32).reshape(4, 6).T,
}


def opened(tmp_path):
    return contextlib.closing(Store(tmp_path / "a ?#% é.checkpoint"))


def test_records_keep_their_types_shapes_and_values():
    decoded = decode(encode(RECORD))
    assert decoded.keys() == RECORD.keys()
    for name, array in RECORD.items():
        np.testing.assert_array_equal(decoded[name], array, strict=True)


def test_any_changed_byte_is_noticed():
    data = encode(RECORD)
    for position in range(len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 1
        with pytest.raises(ValueError, match="checksum"):
            decode(bytes(damaged))


def test_only_what_is_committed_lasts(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "CACHE_BYTES", 0)
    monkeypatch.setattr(checkpoint, "PART_BYTES", 50)
    with opened(tmp_path) as store:
        store.put("a/kept", RECORD)
        store.put("b/other", RECORD)
        store.commit()
        store.delete("a/kept")
        store.put("a/lost", RECORD)
    with opened(tmp_path) as store:
        assert store.sizes("a/") == {"a/kept": len(encode(RECORD))}
        assert encode(store["a/kept"]) == encode(RECORD)


def test_a_damaged_checkpoint_is_reported_with_a_remedy(tmp_path):
    with opened(tmp_path) as store:
        store.put("key", RECORD)
        store.commit()
    (database,) = store.directory.iterdir()
    database.write_bytes(database.read_bytes().replace(b"strided", b"strIded"))
    with opened(tmp_path) as store, pytest.raises(InputError, match=r"damaged.*Delete it"):
        store.get("key")
    database.write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="damaged"):
        opened(tmp_path)


def test_a_newer_checkpoint_is_refused(tmp_path):
    with opened(tmp_path) as store:
        store.commit()
    with contextlib.closing(sqlite3.connect(next(store.directory.iterdir()))) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="upgrade"):
        opened(tmp_path)
