"""Delta and Iceberg tables. Their folders also hold deleted rows, so their libraries read them."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

import pyarrow as pa

from cohabit.common.feedback import notice
from cohabit.errors import CohabitError, InputError, UsageError, missing_extra

_METADATA = re.compile(r"v?(\d+)(?:-[\w-]+)?(?:\.gz)?\.metadata\.json(?:\.gz)?")

Listing = Callable[[str], Iterable[str]]
"""Gives the names in a folder, and none if it is absent. Any other failure is an error."""


class LakeVersion(NamedTuple):
    """A table as of one commit."""

    table_id: str
    version: str
    bytes: int
    rows: int
    batches: Callable[[], pa.RecordBatchReader]


class LakeTable(NamedTuple):
    """A table's format and place, as plain values so that another machine can open it."""

    kind: str
    location: str
    """The folder of a Delta table, or a metadata file of an Iceberg table."""

    def open(self, name: str) -> LakeVersion:
        if self.kind == "Hudi":
            raise UsageError(
                f"{name} is a Hudi table, which Cohabit cannot read", "export it as Parquet"
            )
        if not find_spec("deltalake" if self.kind == "Delta" else "pyiceberg"):
            raise missing_extra(f"reading the {self.kind} table {name}", self.kind.lower())
        with self.reading(name):
            return _delta(self.location) if self.kind == "Delta" else _iceberg(self.location)

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (CohabitError, MemoryError):
            raise
        except Exception as error:  # Each library has errors of its own.
            cause = str(error).strip().partition("\n")[0].replace(self.location, name)
            raise InputError(f"cannot read the {self.kind} table {name}: {cause}") from error


def _table_at(path: str, listing: Listing) -> LakeTable | None:
    if any(listing(f"{path}/_delta_log")):
        return LakeTable("Delta", path)
    if any(listing(f"{path}/.hoodie")):
        return LakeTable("Hudi", path)
    matches = filter(None, map(_METADATA.fullmatch, listing(f"{path}/metadata")))
    if not (versions := sorted((int(match[1]), match[0]) for match in matches)):
        return None
    numbers = [number for number, _ in versions]
    # Two first versions are two tables, one of which was dropped.
    if twice := [n for n in (numbers[0], numbers[-1]) if numbers.count(n) > 1]:
        raise UsageError(
            f"an Iceberg table has two metadata files of version {twice[0]}",
            "name the one that its catalog points to, in place of the folder",
        )
    return LakeTable("Iceberg", f"{path}/metadata/{versions[-1][1]}")


class TableFinder:
    """Finds the tables among the paths of one file system, asking about each folder once."""

    def __init__(self, listing: Listing, *, is_blind: bool) -> None:
        self._listing, self._is_blind = listing, is_blind
        self._found: dict[str, LakeTable | None] = {}
        self._has_doubted = False

    def at(self, folder: str) -> LakeTable | None:
        if folder not in self._found:
            self._found[folder] = None if self._is_blind else _table_at(folder, self._listing)
        return self._found[folder]

    def checked(self, path: str, name: str, *, is_folder: bool) -> LakeTable | None:
        """Return the table that a path stands for, and refuse a path that is a part of one."""
        if _METADATA.fullmatch(path.rpartition("/")[2]) and not self._is_blind:
            return LakeTable("Iceberg", path)
        if is_folder:
            return self.at(path)
        folder = path if path.endswith((".parquet", ".orc", ".avro")) else ""
        while folder := folder.rpartition("/")[0]:
            if table := self._around(folder, name):
                raise UsageError(
                    f"{name} belongs to a table of {table.kind}, and may hold deleted rows",
                    "name the table's folder; --format parquet reads the files as they are",
                )
        return None

    def _around(self, folder: str, name: str) -> LakeTable | None:
        """Look for a table in a folder above a file, which the user may have no right to list."""
        try:
            return self.at(folder)
        except PermissionError:
            with suppress(PermissionError):
                if not {"_delta_log", ".hoodie"}.isdisjoint(self._listing(folder)):
                    raise InputError(
                        f"{name} belongs to a table whose log may not be listed",
                        "--format parquet reads the files as they are, with any deleted rows",
                    ) from None
        if not self._has_doubted:
            notice(
                f"a folder above {name} may not be listed, so the file is taken to be no part of"
                " a Delta or Iceberg table; --format spares this check"
            )
        self._found[folder], self._has_doubted = None, True
        return None


def _delta(location: str) -> LakeVersion:
    from deltalake import DeltaTable

    table = DeltaTable(location)
    files = pa.table(table.get_add_actions())
    size, rows = (sum(filter(None, files[n].to_pylist())) for n in ("size_bytes", "num_records"))

    def batches() -> pa.RecordBatchReader:
        return pa.RecordBatchReader.from_stream(table.scan())

    return LakeVersion(str(table.metadata().id), str(table.version()), size, rows, batches)


def _iceberg(location: str) -> LakeVersion:
    from pyiceberg.table import StaticTable

    table = StaticTable.from_metadata(location)
    snapshot = table.current_snapshot()
    totals: Any = snapshot.summary if snapshot and snapshot.summary else {}
    size, rows = (int(totals.get(name) or 0) for name in ("total-files-size", "total-records"))
    version = str(snapshot.snapshot_id if snapshot else None)
    return LakeVersion(
        str(table.metadata.table_uuid), version, size, rows, table.scan().to_arrow_batch_reader
    )
