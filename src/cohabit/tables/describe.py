"""What `status` says, as plain values that are also its JSON."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TypedDict

from cohabit.catalog import backups, changes, stored_sql, usage
from cohabit.catalog import files as file_catalog
from cohabit.catalog import tables as catalog
from cohabit.catalog.records import Group, Run, Space, TableRecord
from cohabit.common.geometry import crs_name
from cohabit.common.logical_types import described
from cohabit.common.units import format_age
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.upkeep.gain import RebalanceGain, rebalance_gain
from cohabit.files.upkeep.self_replicating import located
from cohabit.tables.balance import HotBucket, buckets_due, hot_buckets
from cohabit.tables.derived import query_text, staleness
from cohabit.tables.read.snapshot import bounds_of, schema_of
from cohabit.tables.rewrite import own_rows

_Holders = Mapping[tuple[str, int], set[str]]


class NodeInfo(TypedDict):
    """One node, as `status` shows it."""

    name: str
    up: bool
    draining: bool
    location: str
    path: str
    speed: float
    learnt_speed: float | None
    """The speed used in place of `speed`, once tasks have shown that the set speeds are wrong."""
    bytes: int
    capacity: int | None


class SpaceInfo(TypedDict):
    """How a layer is divided, as `status` shows it."""

    layout: str
    partitioning: str
    crs: str | None
    bounds: list[float] | None
    copied_bytes: int
    """The part of the layer's `bytes` that copies of shapes in further cells take."""


class TableInfo(TypedDict):
    """One table, as `status` shows it."""

    name: str
    group: str
    key: list[str]
    time: str | None
    unique: list[str]
    columns: dict[str, str]
    rows: int
    buckets: int
    batches: int
    files: int
    bytes: int
    colocated: float
    """The share of its buckets for which one node that is up has the files of the whole group."""
    everywhere: bool
    hot_buckets: list[HotBucket]
    rebucket_to: int | None
    """The number of buckets that its group should have, if a `rebucket` is due."""
    region: str | None
    space: SpaceInfo | None
    derived_from: list[str] | None
    """The tables that its query reads, if the table remembers the query that made it."""
    query: str | None
    """That query, as SQL or as the call of a method of the `Store`."""
    stale: bool
    stale_reason: str | None


class BackupInfo(TypedDict):
    """The last backup, as `status` shows it."""

    destination: str
    time: str
    age_seconds: float
    version: int


class Status(TypedDict):
    """What `status` returns."""

    store: str
    format: int
    engine: str
    storage: str | None
    replicas: int
    policy: str
    headroom: float
    replica_sets: int | None
    nodes: list[NodeInfo]
    tables: list[TableInfo]
    views: dict[str, str]
    macros: dict[str, str]
    """The statement that would create each macro, by name. `views` has the same for views."""
    backup: BackupInfo | None
    unprotected: bool
    """Whether the store has files, but neither a second replica of them nor a backup."""
    rebalance: RebalanceGain | None
    """What a rebalance would gain, or None unless it would pay."""
    put_files: int
    put_bytes: int
    replaced_bytes: int
    """The same as `history_bytes`."""
    history_bytes: int
    """The size of all replicas of the files that only `undo` and `--as-of` need."""


def status(cluster: Cluster) -> Status:
    states, config = cluster.probe(), cluster.config
    with cluster.catalog.read() as db:
        commit, stored_format = file_catalog.commit_count(db), changes.format_of(db)
        records = [catalog.get_table(db, name) for name in catalog.table_names(db)]
        tables = [
            (record, catalog.runs(db, record, commit, with_copies=True)) for record in records
        ]
        stale = {record.name: staleness(db, record) for record in records}
        stored, backup = stored_sql.everything(db).values(), backups.last(db)
        used, replaced = usage.used_bytes(db), usage.retired_bytes(db)
        put_files, put_bytes = usage.put_files(db)
    tables = [(record, _located(cluster, runs)) for record, runs in tables]
    nodes = [
        NodeInfo(
            name=node.name,
            up=node.name in states,
            draining=node.name in config.draining,
            location=node.location,
            path=cluster.storage.address(node.name),
            speed=node.speed,
            learnt_speed=states[node.name].learnt_speed if node.name in states else None,
            bytes=used.get(node.name, 0),
            capacity=node.capacity_bytes,
        )
        for node in config.nodes
    ]
    holders = _holders(tables, states)
    runs_of: dict[Group, list[Run]] = defaultdict(list)
    for record, runs in tables:
        runs_of[record.group] += runs
    due = {group: buckets_due(group, runs, len(nodes)) for group, runs in runs_of.items()}
    return Status(
        store=str(cluster.directory),
        format=stored_format,
        engine=config.engine,
        storage=config.storage,
        replicas=config.rules.replicas,
        policy=config.rules.policy,
        headroom=config.rules.headroom,
        replica_sets=config.rules.replica_sets,
        nodes=nodes,
        tables=[
            _table_info(record, runs, holders, due[record.group], stale[record.name])
            for record, runs in tables
        ],
        views={each.name: each.text for each in stored if each.kind == "view"},
        macros={each.name: each.text for each in stored if each.kind == "macro"},
        backup=backup and _backup_info(backup),
        unprotected=config.rules.replicas == 1 and not backup and any(used.values()),
        rebalance=rebalance_gain(cluster, states),
        put_files=put_files,
        put_bytes=put_bytes,
        replaced_bytes=replaced,
        history_bytes=replaced,
    )


def backup_summary(found: Status) -> str | None:
    """Return a sentence on the last backup, or on the lack of one, for `status` and the report."""
    if backup := found["backup"]:
        return (
            f"the last backup is {format_age(backup['age_seconds'])} old:"
            f" version {backup['version']}, in {backup['destination']}"
        )
    if found["unprotected"]:
        return (
            "the store has neither a second replica nor a backup; `cohabit backup DEST` makes one"
        )
    return None


def _backup_info(backup: backups.LastBackup) -> BackupInfo:
    age = max(0, (datetime.now(UTC) - datetime.fromisoformat(backup.time)).total_seconds())
    return BackupInfo(
        destination=backup.destination, time=backup.time, age_seconds=age, version=backup.version
    )


def _located(cluster: Cluster, runs: list[Run]) -> list[Run]:
    files = located(cluster, [run.file for run in runs])
    return [
        run if file is run.file else replace(run, file=file)
        for run, file in zip(runs, files, strict=True)
    ]


def _holders(tables: Sequence[tuple[TableRecord, list[Run]]], live: Iterable[str]) -> _Holders:
    """Return, for each group and bucket, the live nodes that have all of its files."""
    holders: dict[tuple[str, int], set[str]] = defaultdict(lambda: set(live))
    for record, runs in tables:
        for run in runs:
            holders[record.group.name, run.bucket].intersection_update(run.file.nodes)
    return holders


def _table_info(
    record: TableRecord, runs: list[Run], holders: _Holders, due: int | None, stale: str | None
) -> TableInfo:
    together = [bool(holders[record.group.name, bucket]) for bucket in {run.bucket for run in runs}]
    return TableInfo(
        name=record.name,
        group=record.group.name,
        key=list(record.key),
        time=record.time,
        unique=list(record.unique),
        columns={field.name: described(field) for field in schema_of(record)},
        rows=own_rows(runs),
        buckets=record.group.buckets,
        batches=record.batches,
        files=len(runs),
        bytes=sum(run.file.size for run in runs),
        colocated=sum(together) / len(together) if together else 1.0,
        everywhere=record.group.everywhere,
        hot_buckets=hot_buckets(runs, record.group.buckets),
        rebucket_to=due,
        region=record.group.region,
        space=_space_info(record.group.space, runs) if record.group.space else None,
        derived_from=list(record.derivation.inputs) if record.derivation else None,
        query=query_text(record.derivation) if record.derivation else None,
        stale=stale is not None,
        stale_reason=stale,
    )


def _space_info(space: Space, runs: list[Run]) -> SpaceInfo:
    crs, bounds = json.loads(space.crs or "{}"), bounds_of(runs)
    return SpaceInfo(
        layout=space.layout,
        partitioning=space.partitioning,
        crs=crs_name(crs),
        bounds=list(bounds) if bounds else None,
        copied_bytes=sum(run.file.size for run in runs if run.is_copy),
    )
