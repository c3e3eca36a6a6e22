"""Delta tables, through deltalake."""

import json
import tempfile
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import xxhash
from deltalake import DeltaTable, QueryBuilder
from deltalake.exceptions import DeltaError
from deltalake.fs import DeltaStorageHandler

from cohabit.common.remote import is_url
from cohabit.ingest.lakes.history import Columns, Commit, DataFile, LakeRows, NotAppendedError
from cohabit.ingest.lakes.s3 import own_server

_MAPPING = "delta.columnMapping."
_EXPIRED = "its history since then has expired"


class DeltaLake:
    """A Delta table. Its versions are the numbers of its commits."""

    def __init__(self, folder: str) -> None:
        self.folder, self._options = folder, _storage_options(folder)
        self._table = DeltaTable(folder, storage_options=self._options)
        self._files = DeltaStorageHandler(self._table.table_uri, self._options)
        self.table_id, self.version = str(self._table.metadata().id), str(self._table.version())

    def versions(self) -> Iterable[str]:
        return self.ancestry(self.version)

    def ancestry(self, version: str) -> Iterable[str]:
        return map(str, range(int(version), -1, -1))

    def lost_version(self) -> str:
        return f"its log has been set back, and now ends at version {self.version}"

    def seal(self, version: str) -> bytes | None:
        entry = self._log_entry(int(version))
        return None if entry is None else xxhash.xxh3_128_digest(entry)

    def commits(self, start: str, end: str) -> Iterator[Commit]:
        live = self._sizes(start)
        for number in range(int(start) + 1, int(end) + 1):
            commit = _commit(number, self._actions(number))
            if any(live.get(file.path, file.bytes) != file.bytes for file in commit.appended):
                raise NotAppendedError(f"its version {number} has overwritten a file")
            # Adding a file that is there adds no rows, as when a writer has repeated its commit.
            yield commit._replace(appended=[f for f in commit.appended if f.path not in live])
            for path in commit.compacted:
                live.pop(path, None)
            live |= {file.path: file.bytes for file in (*commit.appended, *commit.rewritten)}

    def columns(self, version: str | None) -> Columns:
        # Only a table with column mapping can rename a column.
        if self._table.metadata().configuration.get(f"{_MAPPING}mode", "none") == "none":
            return set()
        table = self._table
        later = range(int(version or self.version) + 1, int(self.version) + 1)
        if version and any("metaData" in each for n in later for each in self._actions(n)):
            try:
                table = self._as_of(version)
            except DeltaError:
                raise NotAppendedError(_EXPIRED) from None
        return set(_columns(json.loads(table.schema().to_json()), (), ()))

    def has(self, file: DataFile) -> bool:
        # A file outside the folder, as a shallow clone has, is not the table's to vacuum.
        return is_url(file.path) or self._exists(file.path)

    def whole(self, version: str) -> LakeRows:
        table = self._as_of(version)
        files = pa.table(table.get_add_actions())
        size, rows = (
            sum(filter(None, files[name].to_pylist())) for name in ("size_bytes", "num_records")
        )
        return LakeRows(size, rows, lambda: pa.RecordBatchReader.from_stream(table.scan()))

    def read(self, files: Sequence[DataFile]) -> pa.RecordBatchReader:
        # deltalake scans only whole tables, so it is given a shallow clone of just these files.
        actions = [*self._definition(), *({"add": self._absolute(file.entry)} for file in files)]
        with tempfile.TemporaryDirectory() as folder:
            (entry := Path(folder, _log_path(0))).parent.mkdir()
            entry.write_text("\n".join(map(json.dumps, actions)))
            # Registering the table itself lets the clone reach its object store.
            query = QueryBuilder().register("origin", self._table)
            query.register("clone", DeltaTable(folder))
            return pa.RecordBatchReader.from_stream(query.execute("SELECT * FROM clone"))

    def _definition(self) -> list[dict[str, Any]]:
        protocol, metadata = self._table.protocol(), self._table.metadata()
        versions = {
            "minReaderVersion": protocol.min_reader_version,
            "minWriterVersion": protocol.min_writer_version,
        }
        features = {
            name: listed or []
            for name, listed, is_needed in (
                ("readerFeatures", protocol.reader_features, protocol.min_reader_version >= 3),
                ("writerFeatures", protocol.writer_features, protocol.min_writer_version >= 7),
            )
            if is_needed
        }
        described = {
            "id": self.table_id,
            "format": {"provider": "parquet", "options": {}},
            "schemaString": self._table.schema().to_json(),
            "partitionColumns": metadata.partition_columns,
            "configuration": {
                name: value
                for name, value in metadata.configuration.items()
                if name.startswith(_MAPPING)
            },
        }
        return [{"protocol": versions | features}, {"metaData": described}]

    def _absolute(self, add: dict[str, Any]) -> dict[str, Any]:
        root = "" if is_url(add["path"]) else f"{self._table.table_uri.rstrip('/')}/"
        return add | {"path": root + add["path"]}

    def _as_of(self, version: str) -> DeltaTable:
        if version == self.version:
            return self._table
        return DeltaTable(self.folder, int(version), self._options)

    def _sizes(self, version: str) -> dict[str, int]:
        """Return a version's files by path, or none if the log before it has expired."""
        try:
            files = pa.table(self._as_of(version).get_add_actions())
        except DeltaError:
            return {}
        paths = map(unquote, files["path"].to_pylist())
        return dict(zip(paths, files["size_bytes"].to_pylist(), strict=True))

    def _actions(self, number: int) -> list[dict[str, Any]]:
        if (entry := self._log_entry(number)) is None:
            raise NotAppendedError(f"{_EXPIRED}, as its log lacks version {number}")
        return [json.loads(line) for line in entry.splitlines() if line.strip()]

    def _log_entry(self, number: int) -> bytes | None:
        try:
            with self._files.open_input_file(_log_path(number)) as file:
                return bytes(file.read())
        except FileNotFoundError:
            return None

    def _exists(self, path: str) -> bool:
        try:
            self._files.open_input_file(path).close()
        except FileNotFoundError:
            return False
        return True


def _log_path(number: int) -> str:
    return f"_delta_log/{number:020}.json"


def _commit(number: int, actions: list[dict[str, Any]]) -> Commit:
    adds, removes, infos = (
        [each[kind] for each in actions if each.get(kind)]
        for kind in ("add", "remove", "commitInfo")
    )
    operation = infos[0].get("operation") if infos else None
    appended = [add for add in adds if add["dataChange"]]
    if operation == "RESTORE" and (adds or removes):
        raise NotAppendedError(f"its version {number} has restored an earlier one")
    if any(r["dataChange"] for r in removes) or any(a.get("deletionVector") for a in appended):
        shown = f" ({operation})" if operation else ""
        raise NotAppendedError(f"its version {number}{shown} has deleted or replaced rows")
    return Commit(
        [_data_file(add) for add in appended],
        dict.fromkeys(unquote(remove["path"]) for remove in removes),
        [_data_file(add) for add in adds if not add["dataChange"]],
    )


def _data_file(add: dict[str, Any]) -> DataFile:
    stats = {} if add.get("deletionVector") else json.loads(add.get("stats") or "{}")
    partition = frozenset(add["partitionValues"].items())
    return DataFile(unquote(add["path"]), partition, add["size"], stats.get("numRecords"), add)


def _columns(
    kind: Any, stored: tuple[str, ...], path: tuple[str, ...]
) -> Iterator[tuple[Hashable, tuple[str, ...]]]:
    """Yield the path of each field within a type, after its path in the data files."""
    if not isinstance(kind, dict):
        return
    for field in kind.get("fields", ()):
        physical = field["metadata"].get(f"{_MAPPING}physicalName", field["name"])
        yield (own := ((*stored, physical), (*path, field["name"])))
        yield from _columns(field["type"], *own)
    for part in ("elementType", "keyType", "valueType"):
        yield from _columns(kind.get(part), (*stored, part), path)


def _storage_options(folder: str) -> dict[str, str] | None:
    if (server := own_server(folder)) is None:
        return None
    options = {
        "aws_endpoint_url": server.endpoint,
        "aws_region": server.region,
        "aws_access_key_id": server.key,
        "aws_secret_access_key": server.secret,
        "aws_session_token": server.token,
        "aws_allow_http": "true" if server.endpoint.startswith("http://") else None,
        "aws_skip_signature": None if server.key else "true",
    }
    return {name: value for name, value in options.items() if value}
