"""A table as it stood at one moment."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog.records import Run, TableRecord
from cohabit.common import names
from cohabit.files.cluster import Cluster
from cohabit.files.view import View, viewing
from cohabit.tables.selection import Selection


@dataclass(frozen=True)
class Snapshot:
    """Its files are looked up when a query runs, so it pays only for the buckets that it reads."""

    record: TableRecord
    view: View

    @cached_property
    def schema(self) -> pa.Schema:
        return schema_of(self.record)

    @cached_property
    def memory_bytes(self) -> int:
        with self.view.read() as db:
            return catalog.memory_bytes(db, self.record, self.view.commit)

    @property
    def is_everywhere(self) -> bool:
        return self.record.group.everywhere

    @property
    def owner(self) -> str:
        return f"table {names.show(self.record.name)}"

    def runs(self, buckets: Collection[int] | None = None) -> list[Run]:
        with self.view.read() as db:
            return catalog.runs(db, self.record, self.view.commit, buckets)

    def selected(self, selection: Selection) -> list[Run]:
        return [run for run in self.runs(selection.buckets) if selection.has(run)]


class Tables:
    """All the tables of a store, at one commit."""

    def __init__(self, cluster: Cluster) -> None:
        with viewing(cluster) as (db, self.view):
            self.names = catalog.table_names(db)
            self._records = {names.fold(n): catalog.get_table(db, n) for n in self.names}

    def find(self, name: str) -> Snapshot | None:
        record = self._records.get(names.fold(name))
        return None if record is None else Snapshot(record, self.view)

    def get(self, name: str) -> Snapshot:
        return self.find(name) or self.get(names.resolve(name, self.names, "table", "the store"))


def snapshots(cluster: Cluster, tables: Sequence[str]) -> list[Snapshot]:
    """All at one commit, so that no load shows in one of them and not in another."""
    with viewing(cluster) as (db, view):
        return [Snapshot(catalog.get_table(db, name), view) for name in tables]


def schema_of(record: TableRecord) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(record.arrow_schema))


def by_bucket(runs: Iterable[Run]) -> dict[int, list[Run]]:
    grouped = defaultdict(list)
    for run in runs:
        grouped[run.bucket].append(run)
    return dict(grouped)
