"""Iceberg tables, through pyiceberg."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyiceberg.catalog import load_catalog
from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError
from pyiceberg.expressions import AlwaysTrue
from pyiceberg.io.pyarrow import ArrowScan, schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, ManifestEntry, ManifestEntryStatus
from pyiceberg.schema import Schema, index_name_by_id
from pyiceberg.table import DataScan, FileScanTask, StaticTable, Table
from pyiceberg.table.snapshots import Operation, Snapshot, ancestors_of
from pyiceberg.utils.config import Config

from cohabit.common import names
from cohabit.errors import UsageError
from cohabit.ingest.lakes.history import (
    EMPTY,
    Columns,
    Commit,
    DataFile,
    LakeRows,
    NotAppendedError,
)
from cohabit.ingest.lakes.s3 import own_server


class IcebergLake:
    """An Iceberg table. Its versions are the ids of its snapshots."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._snapshots = {str(each.snapshot_id): each for each in table.snapshots()}
        current = table.current_snapshot()
        self.version = str(current.snapshot_id) if current else EMPTY
        self.table_id, self.folder = str(table.metadata.table_uuid), table.location()

    @classmethod
    def from_metadata(cls, location: str) -> "IcebergLake":
        properties: dict[str, str | None] = {}
        if server := own_server(location):
            # Without a region, pyiceberg would ask Amazon for that of the bucket.
            properties = {
                "s3.endpoint": server.endpoint,
                "s3.region": server.region,
                "s3.access-key-id": server.key,
                "s3.secret-access-key": server.secret,
                "s3.session-token": server.token,
                "s3.anonymous": None if server.key else "true",
            }
        given = {name: value for name, value in properties.items() if value}
        return cls(StaticTable.from_metadata(location, given))

    @classmethod
    def from_catalog(cls, catalog: str, identifier: str) -> "IcebergLake":
        # pyiceberg's own copy of its configuration dates from when it was imported.
        config = Config()
        properties: Any = config.get_catalog_config(catalog)
        if properties is None:
            known = config.get_known_catalogs()
            raise UsageError(
                f"pyiceberg is not configured for a catalog {names.show(catalog)}",
                names.suggest(catalog, known, "catalog")
                if known
                else "describe it in ~/.pyiceberg.yaml, which on Ray each node needs",
            )
        try:
            return cls(load_catalog(catalog, **properties).load_table(identifier))
        except (NoSuchTableError, NoSuchNamespaceError):
            raise UsageError(
                f"the Iceberg catalog {names.show(catalog)} has no table {identifier}"
            ) from None

    def versions(self) -> Iterable[str]:
        # A snapshot that has expired can still be continued from, if its child names it.
        parents = (str(each.parent_snapshot_id) for each in self._snapshots.values())
        return dict.fromkeys([self.version, *reversed(self._snapshots), *parents, EMPTY])

    def ancestry(self, version: str) -> Iterable[str]:
        yield version
        for snapshot in ancestors_of(self._snapshots.get(version), self._table.metadata):
            yield str(snapshot.parent_snapshot_id)

    def lost_version(self) -> str:
        return "its history since then has expired, as it no longer has the loaded snapshot"

    def seal(self, version: str) -> bytes | None:
        return None

    def commits(self, start: str, end: str) -> Iterator[Commit]:
        since: list[Snapshot] = []
        version = end
        for snapshot in ancestors_of(self._snapshots.get(end), self._table.metadata):
            if version == start:
                break
            since.append(snapshot)
            version = str(snapshot.parent_snapshot_id)
        if version != start:
            raise NotAppendedError(self._why_unrelated(start, since))
        return map(self._commit, reversed(since))

    def columns(self, version: str | None) -> Columns:
        if version in (None, EMPTY):
            return _columns(self._table.schema())
        # A new schema makes no snapshot, so a load may have met any since the snapshot's own.
        snapshot, schemas = self._snapshots.get(str(version)), self._table.schemas()
        first = (snapshot.schema_id or 0) if snapshot and snapshot.schema_id in schemas else 0
        return {each for id_ in schemas if id_ >= first for each in _columns(schemas[id_])}

    def has(self, file: DataFile) -> bool:
        return self._table.io.new_input(file.path).exists()

    def whole(self, version: str) -> LakeRows:
        snapshot = self._snapshots.get(version)
        totals: Any = snapshot.summary if snapshot and snapshot.summary else {}
        size, rows = (int(totals.get(name) or 0) for name in ("total-files-size", "total-records"))
        if version == EMPTY:
            return LakeRows(0, 0, lambda: self.read([]))
        # With no catalog, the scan cannot be planned by a server that has a later snapshot.
        earlier = None if version == self.version else int(version)
        scan = DataScan(self._table.metadata, self._table.io, snapshot_id=earlier)
        return LakeRows(size, rows, scan.to_arrow_batch_reader)

    def read(self, files: Sequence[DataFile]) -> pa.RecordBatchReader:
        table = self._table
        scan = ArrowScan(table.metadata, table.io, table.schema(), AlwaysTrue())
        batches = scan.to_record_batches([FileScanTask(file.entry) for file in files])
        schema = schema_to_pyarrow(table.schema())
        return pa.RecordBatchReader.from_batches(schema, batches).cast(schema)

    def _why_unrelated(self, start: str, lineage: list[Snapshot]) -> str:
        loaded = self._snapshots.get(start)
        if loaded is None or (lineage and lineage[-1].timestamp_ms > loaded.timestamp_ms):
            return "its history since then has expired, or has been rolled back"
        return f"it has been rolled back to before the loaded snapshot {start}"

    def _commit(self, snapshot: Snapshot) -> Commit:
        # pyiceberg's incremental scan passes over all but appends, even an overwrite that only
        # fills a new partition.
        own, io = snapshot.snapshot_id, self._table.io
        added: list[ManifestEntry] = []
        removed: list[ManifestEntry] = []
        for manifest in snapshot.manifests(io):
            if manifest.added_snapshot_id == own:
                for entry in manifest.fetch_manifest_entry(io, discard_deleted=False):
                    if entry.status == ManifestEntryStatus.DELETED:
                        removed.append(entry)
                    elif entry.status == ManifestEntryStatus.ADDED and entry.snapshot_id == own:
                        added.append(entry)
        files = [_data_file(e) for e in added if e.data_file.content == DataFileContent.DATA]
        summary: Any = snapshot.summary or {}
        operation = snapshot.summary.operation if snapshot.summary else None
        if operation == Operation.REPLACE:
            return Commit([], dict.fromkeys(e.data_file.file_path for e in removed), files)
        has_removed = removed or int(summary.get("deleted-data-files") or 0)
        if operation != Operation.APPEND and (has_removed or len(files) < len(added)):
            shown = f" ({operation.value})" if operation else ""
            raise NotAppendedError(f"its snapshot {own}{shown} has deleted or replaced rows")
        return Commit(files, (), [])


def _columns(schema: Schema) -> Columns:
    # A dot in a column's own name divides nothing.
    own = {field.field_id for field in schema.fields}
    found = index_name_by_id(schema).items()
    return {(id_, (name,) if id_ in own else tuple(name.split("."))) for id_, name in found}


def _data_file(entry: ManifestEntry) -> DataFile:
    file = entry.data_file
    partition = file.spec_id, repr(file.partition)
    return DataFile(file.file_path, partition, file.file_size_in_bytes, file.record_count, file)
