"""How Cohabit encodes and decodes Parquet, for stored files and results alike."""

import base64
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.geometry import Box, geoparquet_metadata, shape_columns
from cohabit.common.names import listing
from cohabit.common.units import KIB, MIB
from cohabit.errors import UsageError

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

_ROW_GROUP_ROWS = 512 * KIB
ROW_GROUP_BYTES = 32 * MIB
# A column that outgrows its dictionary goes on in plain encoding; a small limit finds out early.
_DICTIONARY_BYTES = 512 * KIB
_PAGE_ROWS = 32 * KIB
_SAMPLED_SHAPES = 4096

DEFAULT_COMPRESSION = "snappy"
COMPRESSIONS = ("snappy", "zstd", "lz4", "gzip", "none")


def check_compression(compression: str | None) -> None:
    if compression is not None and compression not in COMPRESSIONS:
        raise UsageError(f"--compression cannot be {compression!r}", f"use {listing(COMPRESSIONS)}")


def rows_a_group(table: pa.Table) -> int:
    groups = 1 + max(table.num_rows // _ROW_GROUP_ROWS, table.nbytes // ROW_GROUP_BYTES)
    return max(1, -(-table.num_rows // groups))


def encode(
    table: pa.Table,
    schema: pa.Schema,
    *,
    key: Sequence[str] = (),
    sorted_by: Sequence[str] = (),
    compression: str = DEFAULT_COMPRESSION,
    bounds: Box | None = None,
    group_rows: int | None = None,
    is_key_raw: bool = False,
) -> pa.Buffer:
    """Encode a file that reads back as `schema`, though `table` may hold dictionaries.

    A file with shapes is GeoParquet, and `bounds` is the box around them. With `group_rows`, a
    dictionary in the first column of `sorted_by` is written as it is, a chunk to each row group.
    With `is_key_raw`, that column is not compressed.
    """
    import pyarrow.parquet as pq

    encodings, geo = {}, geoparquet_metadata(schema, bounds)
    shapes = shape_columns(schema)
    if geo:
        schema = pa.schema(zip(schema.names, schema.types, strict=True), geo)
        table = pa.Table.from_arrays(table.columns, names=table.column_names)
    kept = sorted_by[:1] if group_rows else ()
    columns = [
        column if name in kept else _with_small_dictionary(column)
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    table = pa.Table.from_arrays(columns, table.column_names)
    for field in table.schema:
        if types.is_timestamp(field.type):
            # BYTE_STREAM_SPLIT decodes a little faster, but Spark's vectorized reader lacks it.
            encodings[field.name] = "DELTA_BINARY_PACKED"
        elif field.name in key and types.is_integer(field.type):
            encodings[field.name] = "PLAIN"
        elif bounds is not None and _is_integral(field.type):
            # A layer's columns are decoded by Arrow, which is several times as fast with these.
            encodings[field.name] = "DELTA_BINARY_PACKED"
    ordering = [pq.SortingColumn(_leaf_index(schema, name), nulls_first=True) for name in sorted_by]
    raw = list(sorted_by[:1]) if is_key_raw else []
    if bounds is not None and compression == DEFAULT_COMPRESSION:
        raw += [name for name in shapes if not _is_halved(table[name])]
    codecs: str | dict[str, str] = compression
    if raw:
        codecs = dict.fromkeys(_leaf_paths(table.schema), compression) | dict.fromkeys(raw, "none")
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        table.schema,
        # Part of the stored format, so not left to Arrow, whose defaults differ between releases.
        version="2.6",
        data_page_version="1.0",
        compression=codecs,
        use_dictionary=[n for n in table.column_names if n not in encodings and n not in shapes],
        column_encoding=encodings,
        # For repetitive text they would triple the cost of writing, and exclude nothing.
        write_statistics=[
            field.name
            for field in table.schema
            if field.name in key or not (types.is_dictionary(field.type) or field.name in shapes)
        ],
        dictionary_pagesize_limit=_DICTIONARY_BYTES,
        write_batch_size=_PAGE_ROWS // 2,
        max_rows_per_page=_PAGE_ROWS,
        sorting_columns=ordering or None,
        store_schema=False,
        store_decimal_as_integer=True,
    ) as writer:
        if table.num_rows:
            writer.write_table(table, row_group_size=group_rows or rows_a_group(table))
        writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(schema.serialize()), **geo})
    return sink.getvalue()


def _is_halved(shapes: pa.ChunkedArray) -> bool:
    """Tell whether Snappy halves the shapes, which is worth reading them more slowly."""
    sample = arrays.contiguous(arrays.decoded(shapes[:_SAMPLED_SHAPES]))
    if not len(sample):
        return False
    offsets, data = arrays.offsets_and_bytes(sample)
    plain = data[offsets[0] : offsets[-1]][:_DICTIONARY_BYTES]
    return bool(2 * pa.compress(pa.py_buffer(plain), DEFAULT_COMPRESSION).size < len(plain))


def _is_integral(kind: pa.DataType) -> bool:
    return bool(types.is_signed_integer(kind) or (types.is_decimal(kind) and kind.precision <= 18))


def _with_small_dictionary(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Drop a dictionary's unused values, which may be of deleted rows, or decode a large one."""
    if not types.is_dictionary(column.type):
        return column
    chunks = []
    for chunk in column.chunks:
        indices = chunk.indices
        indices = indices if indices.type == pa.int32() else indices.cast(pa.int32())
        is_used = np.zeros(len(chunk.dictionary), np.bool_)
        is_used[arrays.integers(indices.drop_null() if indices.null_count else indices)] = True
        if not is_used.all():
            places = arrays.arrow(np.cumsum(is_used) - 1).cast(chunk.indices.type, safe=False)
            values = chunk.dictionary.filter(arrays.arrow(is_used))
            chunk = pa.DictionaryArray.from_arrays(places.take(indices), values)
        chunks.append(chunk)
    column = pa.chunked_array(chunks, column.type)
    is_small = all(chunk.dictionary.nbytes <= _DICTIONARY_BYTES for chunk in chunks)
    return column if is_small else arrays.decoded(column)


def repetitive_columns(file: "ParquetFile") -> list[str]:
    """List the text and binary columns that are much faster to read as dictionaries."""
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


def _leaf_paths(schema: pa.Schema) -> list[str]:
    import pyarrow.parquet as pq

    if not any(map(types.is_nested, schema.types)):
        return list(schema.names)
    sink = pa.BufferOutputStream()
    pq.write_metadata(schema, sink)
    leaves = pq.read_metadata(pa.BufferReader(sink.getvalue())).schema
    return [leaves.column(index).path for index in range(len(leaves))]


def _leaf_index(schema: pa.Schema, name: str) -> int:
    return sum(_leaves(schema.field(i).type) for i in range(schema.get_field_index(name)))


def _leaves(data_type: pa.DataType) -> int:
    return sum(_leaves(data_type.field(i).type) for i in range(data_type.num_fields)) or 1
