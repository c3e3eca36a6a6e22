"""The statement that declares a table to Spark, as bucketed."""

import pyarrow as pa
from pyarrow import types

from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.errors import UsageError
from cohabit.files.commit import journal
from cohabit.files.commit.journal import show_live_files
from cohabit.files.runtime.cluster import Cluster
from cohabit.tables.read.snapshot import snapshots
from cohabit.tables.write.run_writer import schema_digest
from cohabit.tables.write.target import directory_of

_PLAIN = {
    "bool": "BOOLEAN",
    "int8": "TINYINT",
    "int16": "SMALLINT",
    "int32": "INT",
    "int64": "BIGINT",
    "uint8": "SMALLINT",
    "uint16": "INT",
    "uint32": "BIGINT",
    "uint64": "DECIMAL(20,0)",
    "float": "FLOAT",
    "double": "DOUBLE",
    "string": "STRING",
    "binary": "BINARY",
    "date32[day]": "DATE",
}


def spark_ddl(cluster: Cluster, name: str) -> str:
    if not cluster.has_one_directory:
        raise UsageError(
            "Spark reads a table from one directory, and this store has several nodes",
            "use a store on HDFS, or one with a single node",
        )
    (table,) = snapshots(cluster, [name])
    record = table.record
    if record.adopted_from is not None:
        raise UsageError(f"{table.owner} is Spark's own, at {record.adopted_from}")
    journal.ship(cluster)
    show_live_files(cluster)
    columns = {field.name: _type(field.type) for field in table.schema}
    if left_out := [name for name, kind in columns.items() if kind is None]:
        notice(f"left out, as Spark cannot read their types: {names.listing(left_out)}")
    if any(run.schema_digest != schema_digest(table.schema) for run in table.runs()):
        notice(
            "earlier files have other columns or types; if Spark refuses one, `cohabit rebucket`"
        )
    directory = directory_of(record.name)
    node = cluster.config.nodes[0].name
    place = cluster.storage.url(node, directory)
    place = f"file:{place}" if place.startswith("/") else place
    lines = [f"CREATE TABLE {_quoted(record.name)} ("]
    lines += [",\n".join(f"  {_quoted(n)} {kind}" for n, kind in columns.items() if kind), ")"]
    lines.append("USING parquet")
    if record.key and not record.group.everywhere:
        time = [record.time] if record.time and columns.get(record.time) else []
        key, order = (", ".join(map(_quoted, each)) for each in (record.key, [*record.key, *time]))
        lines.append(
            f"CLUSTERED BY ({key}) SORTED BY ({order}) INTO {record.group.buckets} BUCKETS"
        )
    escaped = place.replace("\\", "\\\\").replace("'", "\\'")
    return "\n".join([*lines, f"LOCATION '{escaped}'"])


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _type(kind: pa.DataType) -> str | None:
    if types.is_timestamp(kind):
        return None if kind.unit == "ns" else "TIMESTAMP" if kind.tz else "TIMESTAMP_NTZ"
    if types.is_decimal128(kind):
        return f"DECIMAL({kind.precision},{kind.scale})"
    if not types.is_nested(kind):
        return "BINARY" if types.is_fixed_size_binary(kind) else _PLAIN.get(str(kind))
    fields = list(
        kind.field(0).type
        if types.is_map(kind)
        else kind
        if types.is_struct(kind)
        else [kind.field(0)]
    )
    inner = [each for field in fields if (each := _type(field.type))]
    if len(inner) < len(fields):
        return None
    if types.is_struct(kind):
        named = (
            f"{_quoted(field.name)}: {each}" for field, each in zip(fields, inner, strict=True)
        )
        return f"STRUCT<{', '.join(named)}>"
    return f"{'MAP' if types.is_map(kind) else 'ARRAY'}<{', '.join(inner)}>"
