"""A manifest lists one version of a store. docs/backup.md has its format.

A manifest may come from anywhere, so nothing in it is used as a path before it is checked.
"""

import base64
import gzip
import io
import json
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from itertools import chain
from typing import Any, NamedTuple

import xxhash

from cohabit.catalog import attributes, changes, versions
from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import PUT_FILES, Run, StoredFile
from cohabit.common.geometry import Box
from cohabit.common.logical_types import described
from cohabit.errors import StoreError
from cohabit.files.namespace import checked_name
from cohabit.storage.interface import FILES
from cohabit.tables.read.snapshot import schema_of
from cohabit.tables.write.target import directory_of

FORMAT = 1
MANIFESTS = "manifests"
OBJECT = re.compile(
    r"(?:tables/[a-z0-9_-]+(?:\.copies)?|files/[0-9a-f]{2})/part-(?P<digest>[0-9a-f]{32})"
    r"(?:_\d+\.parquet)?"
)
COPIED_ROWS = {
    "commits": "true",
    "groups": "true",
    "tables": "true",
    "versions": "true",
    "definitions": "id IN (SELECT max(id) FROM versions GROUP BY folded_name)",
    "contents": "true",
    "plans": "true",
    "settings": "name GLOB 'sql *' OR name GLOB 'object *'",
}
"""The rows of the catalog that say nothing of nodes, in an order that keeps its foreign keys."""

_NAME = re.compile(rf"{MANIFESTS}/(\d{{8}})-(\d{{8}}T\d{{6}}Z)-([0-9a-f]{{16}})\.jsonl\.gz")
_TIME = "%Y%m%dT%H%M%SZ"
_ROWS_A_LINE = 256
_RUN_FIELDS = [each.name for each in fields(Run) if each.name != "file"]


class ManifestName(NamedTuple):
    """What a listing tells of a manifest."""

    number: int
    time: datetime
    digest: str
    """The digest of all lines but the first."""
    size: int = 0

    @property
    def path(self) -> str:
        return f"{MANIFESTS}/{self.number:08d}-{self.time:{_TIME}}-{self.digest}.jsonl.gz"

    @classmethod
    def of(cls, path: str, size: int) -> "ManifestName | None":
        if match := _NAME.fullmatch(path):
            with suppress(ValueError):
                time = datetime.strptime(match[2], _TIME).replace(tzinfo=UTC)
                return cls(int(match[1]), time, match[3], size)
        return None


class Header(NamedTuple):
    """A manifest's first line."""

    format: int
    catalog_format: int
    store: str
    version: int
    token: str | None
    """The token of the version's commit, which tells a diverged copy of the store."""
    keep_seconds: float


@dataclass(frozen=True)
class Entry:
    """One file of the store, and where the backup has its bytes."""

    path: str
    file: StoredFile
    table: str | None = None
    run: Run | None = None
    planned: tuple[str, int, str] | None = None
    """The file's plan, its group in that plan, and its attributes."""


def digest_of(file: StoredFile) -> str:
    """Return the digest of a file's contents, by which a backup names it."""
    return xxhash.xxh3_128_hexdigest(file.size.to_bytes(8, "little") + file.checksums)


def entries_at(db: Transaction, commit: int) -> Iterator[Entry]:
    """Yield the files of a catalog whose last commit is `commit`."""
    for name in catalog.table_names(db):
        record = catalog.get_table(db, name)
        for first in range(0, record.group.buckets, _ROWS_A_LINE):
            buckets = range(first, first + _ROWS_A_LINE)
            for run in catalog.runs(db, record, commit, buckets, with_copies=True):
                directory = directory_of(name) + (".copies" if run.is_copy else "")
                path = f"{directory}/part-{digest_of(run.file)}_{run.bucket:05d}.parquet"
                yield Entry(path, run.file, name, run)
    for file in file_catalog.files_below(db, ""):
        if file.data_set == PUT_FILES:
            path = f"{FILES}/{digest_of(file)[:2]}/part-{digest_of(file)}"
            yield Entry(path, file, planned=attributes.with_plan(db, file))


def packed_body(db: Transaction, commit: int, missing: Collection[str]) -> tuple[bytes, str]:
    """Return all lines but the first as one member of a gzip file, and their digest.

    A partial backup lists its `missing` files like the others, so no release takes it for whole.
    """
    hasher, sink = xxhash.xxh3_64(), io.BytesIO()
    note = [{"missing": sorted(missing)}] if missing else []
    with gzip.GzipFile("", "wb", 1, sink, mtime=0) as packed:
        for line in map(_encoded, chain(note, _lines(db, commit))):
            hasher.update(line)
            packed.write(line)
    return sink.getvalue(), hasher.hexdigest()


def packed_header(header: Header) -> bytes:
    return gzip.compress(_encoded(header._asdict()), mtime=0)


class Manifest:
    """A manifest whose digest has been checked. It stays packed, and is read a line at a time."""

    def __init__(self, name: ManifestName, packed: bytes) -> None:
        self.name = name
        # In memory, as the store's disk may be full.
        self._packed = packed
        hasher, lines = xxhash.xxh3_64(), self._raw_lines()
        with self.trusting():
            first = json.loads(next(lines, b""))
            if first["format"] > FORMAT:
                raise StoreError("the backup was made by a newer Cohabit", "upgrade Cohabit")
            self.header = Header(**first)
            for line in lines:
                hasher.update(line)
            if hasher.hexdigest() != name.digest:
                raise ValueError("its digest is wrong")

    def entries(self) -> Iterator[Entry]:
        with self.trusting():
            yield from (_entry(line) for line in self._lines_with(b'{"path"'))

    def missing(self) -> set[str]:
        """Return the paths of the files that could not be read when the backup was made."""
        with self.trusting():
            return {str(p) for line in self._lines_with(b'{"missing"') for p in line["missing"]}

    def catalog_rows(self) -> Iterator[tuple[str, list[list[Any]]]]:
        for line in self._lines_with(b'{"catalog"'):
            if line["catalog"] not in COPIED_ROWS:
                raise ValueError(f"it has rows of {line['catalog']!r}")
            yield line["catalog"], [list(map(changes.from_json, row)) for row in line["values"]]

    @contextmanager
    def trusting(self) -> Iterator[None]:
        """Report the errors that wrong contents cause as damage to this manifest."""
        try:
            yield
        except (
            ValueError,
            LookupError,
            TypeError,
            EOFError,
            gzip.BadGzipFile,
            zlib.error,
        ) as error:
            reason = getattr(error, "message", error)
            raise DamagedManifestError(self.name, f"is damaged: {reason}") from error

    def _lines_with(self, start: bytes) -> Iterator[dict[str, Any]]:
        return (json.loads(line) for line in self._raw_lines() if line.startswith(start))

    def _raw_lines(self) -> Iterator[bytes]:
        yield from gzip.GzipFile(fileobj=io.BytesIO(self._packed), mode="rb")


class DamagedManifestError(StoreError):
    """A manifest is gone, or is not what a backup has written."""

    def __init__(self, name: ManifestName, fault: str) -> None:
        super().__init__(
            f"the backup's {name.path} {fault}", "--as-of takes an earlier one, if there is one"
        )
        self.args = name, fault


def _lines(db: Transaction, commit: int) -> Iterable[dict[str, Any]]:
    # A catalog of format 1 gets its versions when they are first asked for.
    versions.table_names(db)
    for name in catalog.table_names(db):
        record = catalog.get_table(db, name)
        yield {
            "table": name,
            "columns": {field.name: described(field) for field in schema_of(record)},
            "key": record.key,
            "time": record.time,
            "buckets": record.group.buckets,
            "rows": catalog.row_count(db, record.id, commit),
        }
    yield from map(_line, entries_at(db, commit))
    for table, condition in COPIED_ROWS.items():
        cursor = db.execute(f"SELECT * FROM {table} WHERE {condition} ORDER BY id")
        while rows := cursor.fetchmany(_ROWS_A_LINE):
            yield {"catalog": table, "values": rows}


def _line(entry: Entry) -> dict[str, Any]:
    file, run = entry.file, entry.run
    line = {"path": entry.path, "bytes": file.size, "locator": file.locator}
    if run is None:
        line |= {"name": file.name, "planned": entry.planned}
    else:
        line |= {"table": entry.table, **{name: getattr(run, name) for name in _RUN_FIELDS}}
    return line | {"checksums": base64.b64encode(file.checksums).decode()}


def _entry(line: dict[str, Any]) -> Entry:
    path, locator, table = line["path"], line["locator"], line.get("table")
    name = path if table is not None else checked_name(line["name"])
    checksums = base64.b64decode(line["checksums"])
    file = StoredFile(
        name, path, locator and str(locator), PUT_FILES, int(line["bytes"]), checksums, ()
    )
    if not (match := OBJECT.fullmatch(path)) or match["digest"] != digest_of(file):
        raise ValueError(f"{path!r} is not the path of such a file")
    if table is None:
        return Entry(path, file, planned=line["planned"] and tuple(line["planned"]))
    given = {name: line[name] for name in _RUN_FIELDS}
    given |= {
        "bucket": int(given["bucket"]),
        "bounds": given["bounds"] and Box(*given["bounds"]),
        "to_sort_by": tuple(given["to_sort_by"]),
        "loads": tuple(given["loads"]),
    }
    return Entry(path, file, str(table), Run(file, **given))


def _encoded(line: dict[str, Any]) -> bytes:
    return f"{json.dumps(line, separators=(',', ':'), default=changes.to_json)}\n".encode()
