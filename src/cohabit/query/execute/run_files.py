"""Lets DuckDB's Parquet reader scan stored files, through the reader that verifies them."""

import os
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import duckdb
import fsspec
import pyarrow as pa
import xxhash

from cohabit.catalog.records import StoredFile
from cohabit.common.geometry import shape_columns
from cohabit.common.units import MIB
from cohabit.errors import StoreError
from cohabit.files.runtime.reader import BLOCK_BYTES, Reader
from cohabit.query.duck.databases import Connection, first_line, literal, run
from cohabit.query.duck.streams import DeferredErrors
from cohabit.tables.read.damage import DamagedRunError
from cohabit.tables.read.scan import Scan, read_pieces

_PREFIX = "cohabit-run-"
_EPOCH = datetime.fromtimestamp(0, UTC)
_MOST_TAILS = 128
_MAY_BE_DAMAGE = re.compile(
    r"(?![\w ]+ Error: )|(Invalid|Data Corruption|IO|INTERNAL|Not implemented|Binder) Error"
    rf"|Invalid Input Error.*({_PREFIX}|(?i:parquet|compress|wkb|geometry|binary|exception))"
)
_offered: dict[str, "_Offer"] = {}


@contextmanager
def offered(
    connection: Connection, reader: Reader, files: Sequence[StoredFile], faults: DeferredErrors
) -> Iterator[list[str]]:
    """The paths under which DuckDB finds the files meanwhile."""
    protocol = _protocol(connection)
    paths = [f"{protocol}://{_digest(file)}" for file in files]
    offers = {
        path: _Offer(reader, file, faults, index < _MOST_TAILS)
        for index, (path, file) in enumerate(zip(paths, files, strict=True))
        # An earlier view of the same table outlasts this one.
        if path not in _offered
    }
    _offered.update(offers)
    try:
        yield paths
    finally:
        for path in offers:
            del _offered[path]


def damage_behind(
    connection: Connection,
    reader: Reader,
    scan: Scan,
    paths: Sequence[str],
    columns: str,
    error: Exception,
) -> StoreError | None:
    """Find the damaged run behind an error of DuckDB's, which seldom says which file it means."""
    if not _MAY_BE_DAMAGE.match(str(error)):
        return None
    is_ours_to_tell = shape_columns(scan.schema) or "UTF8" in str(error)
    try:
        for _ in read_pieces(reader, scan, 8 * MIB) if is_ours_to_tell else ():
            pass
    except StoreError as damage:
        return damage
    for own, path in zip(scan.runs, paths, strict=True):
        rows = f"SELECT {columns} FROM read_parquet({literal(path)}, hive_partitioning := false)"
        try:
            with connection.cursor() as other:
                run(other, f"SELECT max(hash(COLUMNS(*))) FROM ({rows})")
        except duckdb.Error as again:
            if _MAY_BE_DAMAGE.match(str(again)):
                return DamagedRunError(own.file.name, first_line(again).replace(path, "it"))
    return None


def _protocol(connection: Connection) -> str:
    """One for each database, as tasks that run at once may offer the same file."""
    protocol = next((n for n in connection.list_filesystems() if n.startswith(_PREFIX)), None)
    if protocol is None:
        files = _Files()
        files.protocol = protocol = _PREFIX + secrets.token_hex(8)
        connection.register_filesystem(files)
    return str(protocol)


def _digest(file: StoredFile) -> str:
    """DuckDB keeps footers by their paths, so a path stands for one content in any store."""
    return xxhash.xxh3_128_hexdigest(os.fsencode(file.path) + file.checksums)


class _Offer:
    """DuckDB reads a footer several times, and in small pieces, so a file's end is kept."""

    def __init__(
        self, reader: Reader, file: StoredFile, faults: DeferredErrors, keeps_tail: bool
    ) -> None:
        self.file = file
        self._reader = reader
        self._faults = faults
        self._tail_start = max(0, file.size - BLOCK_BYTES // 4) // BLOCK_BYTES * BLOCK_BYTES
        self._keeps_tail = keeps_tail
        self._tail: pa.Buffer | None = None

    def read(self, start: int, stop: int) -> memoryview:
        with self._faults.kept():
            if start < self._tail_start or not self._keeps_tail:
                return memoryview(self._reader.read(self.file, start, stop))
            if self._tail is None:
                self._tail = self._reader.read(self.file, self._tail_start, self.file.size)
            return memoryview(self._tail)[start - self._tail_start : stop - self._tail_start]


class _Handle:
    """A stored file that DuckDB has opened."""

    closed = False

    def __init__(self, offer: _Offer) -> None:
        self._offer = offer
        self._position = 0

    def seek(self, position: int) -> int:
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> memoryview:
        start, self._position = self._position, min(self._position + size, self._offer.file.size)
        return self._offer.read(start, self._position)

    def close(self) -> None:
        self.closed = True


class _Files(fsspec.AbstractFileSystem):  # type: ignore[misc]
    """The file system through which DuckDB reads just the files that it was offered."""

    cachable = False

    def glob(self, path: str, **_: Any) -> list[str]:
        return [path]

    def info(self, path: str, **_: Any) -> dict[str, object]:
        return {"name": path, "type": "file", "size": _offered[path].file.size}

    def modified(self, path: str) -> datetime:
        return _EPOCH

    def open(self, path: str, *_: Any, **__: Any) -> _Handle:
        return _Handle(_offered[path])
