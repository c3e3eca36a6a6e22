"""What `ls` and `locate` say, as plain values that are also their JSON."""

import json
from typing import Any, TypedDict

from cohabit.catalog import attributes, tables
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.errors import StoreError, UsageError
from cohabit.files.commit.continuity import StaleCatalogError, announce
from cohabit.files.commit.journal import finish_for_dead_writer
from cohabit.files.namespace import Only, narrowed, select, with_locator
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster
from cohabit.files.upkeep.self_replicating import located


class FileInfo(TypedDict):
    """One line of `ls`. The fields about rows are None for a file that was put."""

    name: str
    table: str | None
    locator: str | None
    bytes: int
    nodes: list[str]
    bucket: int | None
    batch: int | None
    rows: int | None
    copies: bool
    """Whether the file has a layer's copies of shapes that other files have too."""
    group: int | None
    attributes: dict[str, Any] | None
    """The attributes of a file that was put by a plan. Like `group`, None for other files."""


class ReplicaInfo(TypedDict):
    """One line of `locate`."""

    name: str
    node: str
    location: str
    up: bool
    path: str


def open_to_list(store: StoreState) -> Cluster:
    """Open a store to list it, even while Ray is down and the catalog cannot be verified."""
    cluster = open_cluster(store)
    try:
        announce(cluster)
        finish_for_dead_writer(cluster)
    except StaleCatalogError:
        raise
    except StoreError as error:
        notice(f"cannot tell whether the catalog is up to date: {error.message}")
    return cluster


def list_files(
    cluster: Cluster, name: str | None, locator: str | None, only: Only | None
) -> list[FileInfo]:
    """List the files that match. `name` is a table, or else a file or a directory."""
    with cluster.catalog.read() as db:
        files = located(cluster, narrowed(db, _selected(db, name, locator), only))
        infos = [_info(db, file) for file in files]
    return sorted(infos, key=lambda info: (info["table"] or "", info["bucket"], info["batch"]))


def locate(cluster: Cluster, name: str | None, locator: str | None) -> list[ReplicaInfo]:
    if name is None and locator is None:
        raise UsageError("name a file, a directory or a table, or give --locator")
    states, nodes = cluster.probe(), {node.name: node for node in cluster.config.nodes}
    with cluster.catalog.read() as db:
        files = located(cluster, _selected(db, name, locator))
    return [
        ReplicaInfo(
            name=file.name,
            node=node,
            location=nodes[node].location,
            up=node in states,
            path=cluster.storage.url(node, file.path),
        )
        for file in files
        for node in file.nodes
    ]


def _selected(db: Transaction, name: str | None, locator: str | None) -> list[StoredFile]:
    if name is not None:
        return [file for file in _named(db, name) if locator in (None, file.locator)]
    return list(catalog.files_below(db, "")) if locator is None else with_locator(db, locator)


def _named(db: Transaction, name: str) -> list[StoredFile]:
    if table := names.is_plain(name) and tables.find_table(db, name):
        return [
            run.file for run in tables.runs(db, table, catalog.commit_count(db), with_copies=True)
        ]
    try:
        return select(db, name)
    except UsageError as error:
        hint = names.near_miss(str(name), tables.table_names(db)) or error.hint
        raise UsageError(f"the store has no table or file {names.show(name)}", hint) from None


def _info(db: Transaction, file: StoredFile) -> FileInfo:
    table, bucket, batch, rows, copies = tables.run_of(db, file.id) or (None, None, None, None, 0)
    group, cells = (table is None and attributes.of_file(db, file)) or (None, "null")
    return FileInfo(
        name=file.name,
        table=table,
        locator=file.locator,
        bytes=file.size,
        nodes=list(file.nodes),
        bucket=bucket,
        batch=batch,
        rows=rows,
        copies=bool(copies),
        group=group,
        attributes=json.loads(cells),
    )
