"""How Cohabit encodes and decodes Parquet, for stored files and results alike."""

import base64
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from cohabit.common.column_types import is_bytes
from cohabit.common.geometry import Box, geoparquet_metadata, shape_columns
from cohabit.common.units import KIB, MIB

_ROW_GROUP_ROWS = 256 * KIB
ROW_GROUP_BYTES = 32 * MIB
# A column that outgrows its dictionary goes on in plain encoding; a small limit finds out early.
_DICTIONARY_BYTES = 512 * KIB
_PAGE_ROWS = 64 * KIB


def encode(
    table: pa.Table,
    schema: pa.Schema,
    *,
    key: Sequence[str] = (),
    sorted_by: Sequence[str] = (),
    compression: str = "lz4",
    bounds: Box | None = None,
) -> pa.Buffer:
    """A Parquet file that reads back as `schema`, though `table` may hold dictionaries.

    With shapes it is GeoParquet, and `bounds` is the box around them.
    """
    encodings, geo = {}, geoparquet_metadata(schema, bounds)
    shapes = shape_columns(schema)
    if geo:
        schema = pa.schema(zip(schema.names, schema.types, strict=True), geo)
        table = pa.Table.from_arrays(table.columns, names=table.column_names)
    table = pa.Table.from_arrays(
        list(map(_without_unused_values, table.columns)), table.column_names
    )
    for field in table.schema:
        if types.is_timestamp(field.type):
            # BYTE_STREAM_SPLIT decodes a little faster, but Spark's vectorized reader lacks it.
            encodings[field.name] = "DELTA_BINARY_PACKED"
        elif field.name in key and types.is_integer(field.type):
            encodings[field.name] = "PLAIN"
    ordering = [pq.SortingColumn(_leaf_index(schema, name), nulls_first=True) for name in sorted_by]
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        compression=compression,
        use_dictionary=[n for n in table.column_names if n not in encodings and n not in shapes],
        column_encoding=encodings,
        # For repetitive text they would triple the cost of writing, and exclude nothing.
        write_statistics=[
            field.name
            for field in table.schema
            if field.name in key or not (types.is_dictionary(field.type) or field.name in shapes)
        ],
        dictionary_pagesize_limit=_DICTIONARY_BYTES,
        write_batch_size=_PAGE_ROWS // 4,
        max_rows_per_page=_PAGE_ROWS,
        sorting_columns=ordering or None,
        store_schema=False,
        store_decimal_as_integer=True,
    ) as writer:
        groups = 1 + max(table.num_rows // _ROW_GROUP_ROWS, table.nbytes // ROW_GROUP_BYTES)
        if table.num_rows:
            writer.write_table(table, row_group_size=-(-table.num_rows // groups))
        writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(schema.serialize()), **geo})
    return sink.getvalue()


def _without_unused_values(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Parquet stores all of a dictionary, and with it the values of rows that were deleted."""
    if not types.is_dictionary(column.type):
        return column
    chunks = []
    for chunk in column.chunks:
        used = pc.unique(chunk.indices).drop_null()
        if len(used) < len(chunk.dictionary):
            indices = pc.index_in(chunk.indices, used).cast(chunk.indices.type)
            chunk = pa.DictionaryArray.from_arrays(indices, chunk.dictionary.take(used))
        chunks.append(chunk)
    return pa.chunked_array(chunks, column.type)


def repetitive_columns(file: pq.ParquetFile) -> list[str]:
    """Text and binary columns that are much faster to read as dictionaries."""
    if file.num_row_groups == 0:
        return []
    flat = {field.name for field in file.schema_arrow if is_bytes(field.type)}
    group = file.metadata.row_group(0)
    chunks = (group.column(index) for index in range(group.num_columns)) if flat else ()
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.path_in_schema in flat
        and chunk.has_dictionary_page
        # A plain value takes four bytes for its length alone.
        and chunk.total_uncompressed_size < 4 * chunk.num_values
    ]


def _leaf_index(schema: pa.Schema, name: str) -> int:
    return sum(_leaves(schema.field(i).type) for i in range(schema.get_field_index(name)))


def _leaves(data_type: pa.DataType) -> int:
    return sum(_leaves(data_type.field(i).type) for i in range(data_type.num_fields)) or 1
