"""A table as it stood at one moment."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog.records import Run, TableRecord
from cohabit.common import names
from cohabit.files.cluster import Cluster


@dataclass(frozen=True)
class Snapshot:
    record: TableRecord
    runs: Sequence[Run]

    @cached_property
    def schema(self) -> pa.Schema:
        return schema_of(self.record)

    @cached_property
    def runs_by_bucket(self) -> dict[int, list[Run]]:
        return by_bucket(self.runs)

    @property
    def owner(self) -> str:
        return f"table {names.show(self.record.name)}"


def snapshots(cluster: Cluster, tables: Sequence[str]) -> list[Snapshot]:
    """All from one transaction, so that no load shows in one of them and not in another."""
    with cluster.catalog.read() as db:
        records = [catalog.get_table(db, name) for name in tables]
        return [Snapshot(record, catalog.runs(db, record.name)) for record in records]


def schema_of(record: TableRecord) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(record.arrow_schema))


def by_bucket(runs: Iterable[Run]) -> dict[int, list[Run]]:
    grouped = defaultdict(list)
    for run in runs:
        grouped[run.bucket].append(run)
    return dict(grouped)
