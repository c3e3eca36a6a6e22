"""DuckDB's results as Arrow rows, with their logical types marked as a table's are."""

import re
from collections.abc import Iterator
from contextlib import closing
from typing import Any, TypeAlias

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.logical_types import JSON, TIMETZ, UUID, Mark, with_marks
from cohabit.common.units import MIB
from cohabit.query.duck.databases import Connection, run

Rows: TypeAlias = duckdb.DuckDBPyRelation

_ZONED = "TIME WITH TIME ZONE"
_MARKS = {"UUID": UUID, "JSON": JSON, _ZONED: TIMETZ}
_NOT_CAST = re.compile(r"\b(UNION|BIGNUM|VARIANT|GEOMETRY)\b")
"""Arrow cannot cast the large forms of these to the usual ones."""
_MOST_BYTES = 256 * MIB
"""Arrow's usual text holds 2 GiB, and writing it as CSV or JSON makes it longer."""


def plain(rows: Rows) -> Rows:
    """With times with zones as text, as Arrow's times would lose their offsets."""
    kinds = list(rows.types)
    if not any(TIMETZ in dict(_marks("", kind)).values() for kind in kinds):
        return rows
    columns = (
        f"#{place}::{str(kind).replace(_ZONED, 'VARCHAR')}" if _ZONED in str(kind) else f"#{place}"
        for place, kind in enumerate(kinds, 1)
    )
    return rows.project(", ".join(columns))


def schema_of(rows: Rows) -> pa.Schema:
    """That of its `plain` form."""
    fields = plain(rows).limit(0).to_arrow_table().schema
    return pa.schema(
        with_marks(field.with_name(name), dict(_marks("", kind)))
        for field, name, kind in zip(fields, rows.columns, rows.types, strict=True)
    )


def pieces(connection: Connection, rows: Rows, batch_rows: int) -> Iterator[pa.Table]:
    """They may have large types, but each fits the usual ones. The database is a task's own."""
    is_large = not _NOT_CAST.search(str(rows.types))
    run(connection, f"SET GLOBAL arrow_large_buffer_size = {is_large}")
    with closing(rows.to_arrow_reader(batch_rows)) as batches:
        for batch in filter(len, batches):
            is_small = batch.get_total_buffer_size() <= _MOST_BYTES
            yield from (pa.Table.from_batches([b]) for b in ([batch] if is_small else _cut(batch)))
    run(connection, "RESET GLOBAL arrow_large_buffer_size")


def _cut(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    if batch.num_rows == 1 or batch.nbytes <= _MOST_BYTES:
        # A slice would keep the offsets that it had in the whole.
        yield batch.take(arrays.arrow(np.arange(batch.num_rows)))
    else:
        yield from _cut(batch[: batch.num_rows // 2])
        yield from _cut(batch[batch.num_rows // 2 :])


def _marks(path: str, kind: Any) -> Iterator[tuple[str, Mark]]:
    if kind.id in ("list", "array"):
        yield from _marks(f"{path}\0", kind.children[0][1])
    elif kind.id in ("struct", "map"):
        inside = f"{path}\0" if kind.id == "struct" else f"{path}\0\0"
        for name, child in kind.children:
            yield from _marks(inside + name, child)
    elif str(kind) in _MARKS:
        yield path, _MARKS[str(kind)]
