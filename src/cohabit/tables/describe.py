"""What `ls` and `status` say, as plain values that are also their JSON."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TypedDict

from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import FORMAT_VERSION
from cohabit.common.column_types import describe
from cohabit.files.cluster import Cluster
from cohabit.tables.snapshot import Snapshot


class FileInfo(TypedDict):
    name: str
    table: str | None
    locator: str | None
    bytes: int
    nodes: list[str]
    bucket: int | None
    batch: int | None
    rows: int | None


class NodeInfo(TypedDict):
    name: str
    up: bool
    location: str
    path: str
    speed: float
    bytes: int
    capacity: int | None


class TableInfo(TypedDict):
    name: str
    group: str
    key: list[str]
    time: str | None
    columns: dict[str, str]
    rows: int
    buckets: int
    batches: int
    files: int
    bytes: int
    colocated: float
    """The share of its buckets for which one node that is up has the files of the whole group."""


class Status(TypedDict):
    store: str
    format: int
    engine: str
    replicas: int
    nodes: list[NodeInfo]
    tables: list[TableInfo]
    replaced_bytes: int


def list_files(cluster: Cluster, table: str | None) -> list[FileInfo]:
    with cluster.catalog.read() as db:
        tables = catalog.table_names(db) if table is None else [catalog.get_table(db, table).name]
        return [
            FileInfo(
                name=run.file.name,
                table=name,
                locator=run.file.locator,
                bytes=run.file.size,
                nodes=list(run.file.nodes),
                bucket=run.bucket,
                batch=run.batch,
                rows=run.rows,
            )
            for name in tables
            for run in catalog.runs(db, name)
        ]


def status(cluster: Cluster) -> Status:
    with cluster.catalog.read() as db:
        tables = [
            Snapshot(catalog.get_table(db, n), catalog.runs(db, n)) for n in catalog.table_names(db)
        ]
        used, replaced = file_catalog.used_bytes(db), file_catalog.retired_bytes(db)
    nodes = [
        NodeInfo(
            name=node.name,
            up=cluster.storage.is_up(node.name),
            location=node.location,
            path=str(cluster.directory / cluster.config.paths[node.name]),
            speed=node.speed,
            bytes=used[node.name],
            capacity=node.capacity_bytes,
        )
        for node in cluster.config.nodes
    ]
    homes = _homes(tables, [node["name"] for node in nodes if node["up"]])
    return Status(
        store=str(cluster.directory),
        format=FORMAT_VERSION,
        engine=cluster.config.engine,
        replicas=cluster.config.replicas,
        nodes=nodes,
        tables=[_table_info(table, homes) for table in tables],
        replaced_bytes=replaced,
    )


def _homes(tables: list[Snapshot], live: Iterable[str]) -> dict[tuple[str, int], set[str]]:
    """For each group and bucket, the live nodes that have all of its files."""
    homes: dict[tuple[str, int], set[str]] = defaultdict(lambda: set(live))
    for table in tables:
        for run in table.runs:
            homes[table.record.group.name, run.bucket].intersection_update(run.file.nodes)
    return homes


def _table_info(table: Snapshot, homes: dict[tuple[str, int], set[str]]) -> TableInfo:
    record = table.record
    together = [bool(homes[record.group.name, bucket]) for bucket in table.runs_by_bucket]
    return TableInfo(
        name=record.name,
        group=record.group.name,
        key=list(record.key),
        time=record.time,
        columns={field.name: describe(field.type) for field in table.schema},
        rows=sum(run.rows for run in table.runs),
        buckets=record.group.buckets,
        batches=len({run.batch for run in table.runs}),
        files=len(table.runs),
        bytes=sum(run.file.size for run in table.runs),
        colocated=sum(together) / len(together) if together else 1.0,
    )
