"""Reads input that has types already: Parquet, Arrow IPC, and frames in memory."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cohabit.common import names
from cohabit.common.arrays import check_codes, decoded_bytes, is_utf8
from cohabit.common.column_types import leaf_columns, map_children
from cohabit.common.logical_types import TIMETZ, marked_like, with_marks
from cohabit.common.parquet import repetitive_columns
from cohabit.common.units import MIB
from cohabit.errors import InputError, UsageError
from cohabit.ingest import limits
from cohabit.ingest.chunk import Chunk, Job, RowOrigin
from cohabit.ingest.geo.metadata import GeometryMetadata, declared_in
from cohabit.ingest.lakes.history import LakeRows
from cohabit.ingest.lakes.tables import LakeTable
from cohabit.ingest.sources import InputFile

_CHUNK_BYTES = 16 * MIB
_CHUNK_ROWS = 512 * 1024


def parquet_jobs(source: InputFile, size: int, known: pa.Schema) -> Iterator[Job]:
    with opened(source) as stream:
        unit = _unit_of_old_times(stream)
        file = pq.ParquetFile(stream, coerce_int96_timestamp_unit=unit)
        metadata, dictionaries = file.metadata, repetitive_columns(file)
        check_schema(file.schema_arrow, source.name)
        zoned = _with_instants(file, known)
        marked = _with_zoned_times(file)
        yield partial(chunks_of, [no_rows(zoned or file.schema_arrow)], 1, 0, marked)
    bytes_a_row = size / max(1, metadata.num_rows)

    def read(index: int, first_row: int) -> Iterator[Chunk]:
        group = metadata.row_group(index)
        # Encoded sizes understate repeated values, so assume eight bytes a value at least.
        row_bytes = max(group.total_byte_size // max(1, group.num_rows), 8 * group.num_columns)
        with opened(source) as stream:
            file = pq.ParquetFile(
                stream,
                metadata=metadata,
                read_dictionary=dictionaries,
                coerce_int96_timestamp_unit=unit,
                pre_buffer=False,
                buffer_size=MIB,
                page_checksum_verification=True,
            )
            batches = file.iter_batches(1 + _CHUNK_BYTES // row_bytes, [index], use_threads=False)
            batches = map(partial(_validated, source.name), batches)
            if zoned:
                batches = (batch.cast(zoned) for batch in batches)
            yield from chunks_of(batches, first_row, bytes_a_row, marked)

    first_row = 1
    for index in range(metadata.num_row_groups):
        yield partial(read, index, first_row)
        first_row += metadata.row_group(index).num_rows


def _with_instants(file: pq.ParquetFile, known: pa.Schema) -> pa.Schema | None:
    """Return the schema with INT96 as UTC, as in Spark, unless the table's column has no zone."""
    old = [each.path for each in file.schema if each.physical_type == "INT96"]

    def zoned(kind: pa.DataType) -> pa.DataType:
        is_time = pa.types.is_timestamp(kind)
        return pa.timestamp(kind.unit, kind.tz or "UTC") if is_time else map_children(kind, zoned)

    def is_instant(name: str) -> bool:
        stored = names.find(name, known.names)
        if stored and zoned(known.field(stored).type) != known.field(stored).type:
            return False
        return any(path == name or path.startswith(f"{name}.") for path in old)

    fields = (f.with_type(zoned(f.type)) if is_instant(f.name) else f for f in file.schema_arrow)
    return pa.schema(fields) if old else None


def _with_zoned_times(file: pq.ParquetFile) -> pa.Schema:
    """Return a file's schema, with a mark on the times of day that are in UTC."""
    schema = file.schema_arrow
    # Arrow's writer says of all its times that they are in UTC.
    if b"ARROW:schema" in (file.metadata.metadata or {}):
        return schema
    for leaf in file.schema:
        about = leaf.logical_type
        is_zoned = about.type == "TIME" and json.loads(about.to_json())["isAdjustedToUTC"]
        if is_zoned and (index := schema.get_field_index(leaf.path)) >= 0:
            schema = schema.set(index, with_marks(schema.field(index), {"": TIMETZ}))
    return schema


def _unit_of_old_times(stream: pa.NativeFile) -> str:
    """Choose the unit for INT96 times: nanoseconds, unless a date such as 9999-12-31 overflows."""
    file = pq.ParquetFile(stream, coerce_int96_timestamp_unit="ms")
    columns = [each.path for each in file.schema if each.physical_type == "INT96"]
    for batch in file.iter_batches(columns=columns) if columns else ():
        leaves = (leaf for column in batch.columns for _, leaf in leaf_columns("", column))
        for times in (leaf for leaf in leaves if pa.types.is_timestamp(leaf.type)):
            if (pc.max(pc.abs(times.cast(pa.int64()))).as_py() or 0) >= 2**63 // 10**6:
                return "us"
    return "ns"


def arrow_jobs(source: InputFile, size: int) -> Iterator[Job]:
    def read() -> Iterator[Chunk]:
        with opened(source) as stream:
            reader = _ipc_reader(stream)
            is_file = isinstance(reader, pa.ipc.RecordBatchFileReader)
            check_schema(reader.schema, source.name)
            yield from chunks_of([no_rows(reader.schema)], 1, 0)
            batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
            first_row, position = 1, 0
            for batch in batches:
                # The reader trusts the offsets in the file, and the kernels trust the reader.
                batch.validate(full=True)
                done = min(size, position + batch.nbytes)
                yield from chunks_of([batch], first_row, (done - position) / max(1, batch.num_rows))
                first_row, position = first_row + batch.num_rows, done

    yield read


def lake_jobs(source: InputFile, table: LakeTable, new: LakeRows) -> Iterator[Job]:
    with table.reading(source.name):
        reader = new.batches()
        check_schema(reader.schema, source.name)
        batches = chain([no_rows(reader.schema)], map(partial(_validated, source.name), reader))
        yield from frame_jobs(batches, new.bytes / max(1, new.rows))


def frame_batches(frame: Any) -> tuple[Iterable[pa.RecordBatch], int | None]:
    """Return a frame's batches, led by an empty one with its schema, and its row count if known."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    try:
        if (geo := sys.modules.get("geopandas")) and isinstance(frame, geo.GeoDataFrame):
            frame = _from_geopandas(frame)
        elif pandas is not None and isinstance(frame, pandas.DataFrame):
            frame = _from_pandas(frame)
        elif polars is not None and isinstance(frame, polars.LazyFrame):
            frame = frame.collect_batches()
        elif isinstance(frame, dict):
            frame = pa.table(frame)
    except (pa.ArrowException, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"cannot convert the frame to Arrow: {error}") from error
    if not hasattr(frame, "__arrow_c_stream__"):
        raise UsageError(
            f"cannot take rows from a {type(frame).__name__}",
            "give file names, or an Arrow, pandas or Polars frame",
        )
    rows = frame.num_rows if isinstance(frame, pa.Table) else getattr(frame, "height", None)
    reader = frame.to_reader() if isinstance(frame, pa.Table) else frame
    if not isinstance(reader, pa.RecordBatchReader):
        reader = pa.RecordBatchReader.from_stream(frame)
    check_schema(reader.schema, "the frame")
    return chain([no_rows(reader.schema)], map(partial(_validated, "the frame"), reader)), rows


def _validated(source: str, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Refuse the codes and the text that Parquet's reader lets by, and kernels would trust."""
    try:
        check_codes(pa.Table.from_batches([batch]))
    except (pa.ArrowInvalid, pa.ArrowIndexError) as error:
        raise InputError(f"cannot read {source}: {error}") from error
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if not is_utf8(column):
            raise InputError(f"{source}: column {names.show(name)} has text that is not UTF-8")
    return batch


def frame_jobs(batches: Iterable[pa.RecordBatch], bytes_a_row: float = 1) -> Iterator[Job]:
    # A stream may call back into its producer, which expects the caller's thread.
    return (partial(iter, [chunk]) for chunk in chunks_of(batches, 1, bytes_a_row))


def no_rows(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, f.type) for f in schema], schema=schema)


def _from_pandas(frame: Any) -> pa.Table:
    has_named_index = any(name is not None and name not in frame for name in frame.index.names)
    return pa.Table.from_pandas(frame.reset_index(drop=not has_named_index), preserve_index=False)


def _from_geopandas(frame: Any) -> pa.Table:
    """Convert a GeoDataFrame to Arrow, with the metadata that its GeoParquet file would have."""
    shapes = {
        str(name): {"encoding": "WKB", "crs": column.crs and column.crs.to_json_dict()}
        for name, column in frame.items()
        if column.dtype.name == "geometry"
    }
    geo = {"primary_column": str(frame.active_geometry_name), "columns": shapes}
    return _from_pandas(frame.to_wkb()).replace_schema_metadata({"geo": json.dumps(geo)})


def declared_shapes(source: InputFile, kind: str) -> GeometryMetadata | None:
    with opened(source) as stream:
        if kind == "parquet":
            file = pq.ParquetFile(stream)
            return declared_in(source.name, file.schema_arrow, file)
        return declared_in(source.name, _ipc_reader(stream).schema)


def _ipc_reader(stream: pa.NativeFile) -> Any:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(0)
    return pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)


def opened(source: InputFile) -> pa.NativeFile:
    return pa.OSFile(str(source.path)) if source.path else pa.PythonFile(source.open(), "r")


def chunks_of(
    batches: Iterable[pa.RecordBatch],
    first_row: int,
    bytes_a_row: float,
    marked: pa.Schema | None = None,
) -> Iterator[Chunk]:
    for batch in batches:
        table = pa.Table.from_arrays(batch.columns, names=names.distinct(batch.schema.names))
        table = marked_like(table, marked or batch.schema)
        step = min(
            _CHUNK_ROWS, 1 + 2 * _CHUNK_BYTES * batch.num_rows // max(1, decoded_bytes(batch))
        )
        for start in range(0, max(1, batch.num_rows), step):
            part = table.slice(start, step)
            origins = partial(_origins, part, first_row + start)
            yield Chunk(part, origins, part.num_rows * bytes_a_row, unit="row")
        first_row += batch.num_rows


def _origins(table: pa.Table, first_row: int, rows: Sequence[int]) -> list[RowOrigin]:
    def shown(value: pa.Scalar) -> Any:
        try:
            return value.as_py()
        except (ValueError, OverflowError):
            return getattr(value, "value", None)

    def text(row: int) -> str:
        values = {name: shown(table[name][row]) for name in table.column_names}
        return json.dumps(values, default=str, ensure_ascii=False)

    return [RowOrigin(first_row + row, text(row)) for row in rows]


def check_schema(schema: pa.Schema, source: str) -> None:
    def check(column: str, data_type: pa.DataType, depth: int) -> None:
        if depth > limits.NESTING:
            raise limits.too_deep(source)
        is_empty_struct = pa.types.is_struct(data_type) and data_type.num_fields == 0
        if is_empty_struct or pa.types.is_union(data_type):
            raise InputError(
                f"{source}: Parquet cannot hold the {data_type} of {names.show(column)}"
            )
        for index in range(data_type.num_fields):
            check(column, data_type.field(index).type, depth + 1)

    limits.check_columns(len(schema), source)
    for field in schema:
        check(field.name, field.type, 1)
