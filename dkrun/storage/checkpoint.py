"""The record of a run under way: named arrays in a store that changes only by whole commits."""

import contextlib
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from dkrun.errors import InputError, RunError
from dkrun.numerics.buffers import Record
from dkrun.storage.codec import decode, encode, record_bytes
from dkrun.storage.output_file import sync_directory

CHECKPOINT_VERSION = 2
CACHE_BYTES = 16 << 20
#: Records are cut into parts of this size, far below SQLite's limit for a blob.
PART_BYTES = 64 << 20

_DATABASE = "records.sqlite"
_WITH_PREFIX = "key >= ?1 AND key < ?1 || '~'"


def checkpoint_directory(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def remove_checkpoint(directory: Path) -> None:
    """Remove the database before its journal, so that a kill leaves all of it or nothing."""
    if directory.exists():
        (directory / _DATABASE).unlink(missing_ok=True)
        shutil.rmtree(directory, ignore_errors=True)


def has_checkpoint(directory: Path) -> bool:
    return (directory / _DATABASE).exists()


def write_failure(path: Path, cause: object) -> RunError:
    return RunError(
        f"cannot write {path}: {cause}. If the disk is full or over quota, make room; "
        "then repeat the command with --resume to go on from the last checkpoint"
    )


class Store:
    """SQLite behind a small write-back cache. The run lock keeps other processes out."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._cache: dict[str, tuple[Record, int]] = {}
        self._cached_bytes = 0
        with self._reporting():
            directory.mkdir(exist_ok=True)
            sync_directory(directory.parent)
            # With nolock=1 SQLite would still ask for locks to judge a journal left by a kill.
            address = f"{(directory / _DATABASE).absolute().as_uri()}?vfs=unix-none"
            self._database = sqlite3.connect(address, uri=True, isolation_level=None)
            try:
                self._prepare()
            except BaseException:
                self.close()
                raise

    def _prepare(self) -> None:
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if version > CHECKPOINT_VERSION:
            raise InputError(
                f"{self.directory} has checkpoint version {version}; this release reads up to "
                f"version {CHECKPOINT_VERSION}, so upgrade dkrun"
            )
        self._database.executescript(
            f"""
            PRAGMA page_size = 16384;
            PRAGMA synchronous = EXTRA;
            PRAGMA secure_delete = OFF;
            PRAGMA temp_store = MEMORY;
            BEGIN;
            PRAGMA user_version = {CHECKPOINT_VERSION};
            CREATE TABLE IF NOT EXISTS records (
                key TEXT, part INTEGER, data BLOB, PRIMARY KEY (key, part)
            );
            """
        )

    def get(self, key: str) -> Record | None:
        """The record, if there is one. Whoever changes it must `put` it back."""
        if key in self._cache:
            return self._cache[key][0]
        data = self.get_bytes(key)
        try:
            return decode(data) if data else None
        except ValueError as error:
            raise self._damaged(error) from error

    def __getitem__(self, key: str) -> Record:
        if (record := self.get(key)) is None:
            raise self._damaged(f"{key} is missing")
        return record

    def put(self, key: str, record: Record) -> None:
        self._forget(key)
        size = record_bytes(record) + 200 * len(record)
        self._cache[key] = record, size
        self._cached_bytes += size
        while self._cached_bytes > CACHE_BYTES:
            self._write_out(next(iter(self._cache)))

    def delete(self, key: str) -> None:
        self._forget(key)
        with self._reporting():
            self._database.execute("DELETE FROM records WHERE key = ?", (key,))

    def sizes(self, prefix: str) -> dict[str, int]:
        """The encoded size of every record whose key starts with the prefix, in key order."""
        self.flush(prefix)
        query = f"SELECT key, sum(length(data)) FROM records WHERE {_WITH_PREFIX} GROUP BY key"
        with self._reporting():
            return dict(sorted(self._database.execute(query, (prefix,))))

    def get_bytes(self, key: str) -> bytes:
        """An encoded record that has been flushed."""
        query = "SELECT data FROM records WHERE key = ? ORDER BY part"
        with self._reporting():
            return b"".join(data for (data,) in self._database.execute(query, (key,)))

    def flush(self, prefix: str = "") -> None:
        """Move records out of memory, without committing them."""
        for key in [key for key in self._cache if key.startswith(prefix)]:
            self._write_out(key)

    def commit(self) -> None:
        """Make everything so far survive a kill or a power cut."""
        self.flush()
        with self._reporting():
            self._database.execute("COMMIT")
            self._database.execute("BEGIN")

    def close(self) -> None:
        """Drop what has not been committed."""
        self._database.close()

    def _write_out(self, key: str) -> None:
        data = memoryview(encode(self._cache[key][0]))
        self.delete(key)
        parts = enumerate(range(0, len(data), PART_BYTES))
        with self._reporting():
            self._database.executemany(
                "INSERT INTO records VALUES (?, ?, ?)",
                ((key, part, data[start : start + PART_BYTES]) for part, start in parts),
            )

    def _forget(self, key: str) -> None:
        if key in self._cache:
            self._cached_bytes -= self._cache.pop(key)[1]

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(self.directory, error.strerror) from error
        except sqlite3.OperationalError as error:
            raise write_failure(self.directory, error) from error
        except sqlite3.DatabaseError as error:
            raise self._damaged(error) from error

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"the checkpoint {self.directory} is damaged ({cause}). Delete it and use --resume: "
            "what is complete in the result file is kept, and the rest runs again"
        )
