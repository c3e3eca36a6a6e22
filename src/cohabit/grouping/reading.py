"""Reads a table of the files' attributes, and checks their ids and sizes."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import is_number, is_text
from cohabit.common.compiled import Float64s
from cohabit.common.logical_types import without_marks
from cohabit.errors import InputError
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.tables.load.in_memory import read_in_memory

OWNER = "the table of files"


def read_table(given: Any, id_column: str | None, options: ReadOptions, store: Path) -> pa.Table:
    expected = TableConstraints((id_column,) if id_column else ())
    table = read_in_memory(given, expected, options, store)
    if not table.num_rows:
        raise InputError(f"{OWNER} has no rows")
    return table.cast(without_marks(table.schema))


def check_ids(ids: pa.ChunkedArray, column: str) -> None:
    blank = pc.equal(pc.utf8_trim_whitespace(ids), "") if is_text(ids.type) else ids.is_null()
    if (row := pc.index(pc.fill_null(blank, True), True).as_py()) >= 0:
        raise InputError(f"row {row + 1:,} of {OWNER} has no {names.show(column)}")
    if len(pc.unique(ids)) < len(ids):
        codes = arrays.integers(pc.dictionary_encode(arrays.contiguous(ids)).indices)
        first, second = np.flatnonzero(codes == np.flatnonzero(np.bincount(codes) > 1)[0])[:2]
        raise InputError(
            f"rows {first + 1:,} and {second + 1:,} of {OWNER} have the same"
            f" {names.show(column)}, {names.show(ids[first].as_py())}",
            "a file has one row",
        )


def sizes_of(table: pa.Table, column: str | None) -> Float64s:
    """Return the files' sizes from a column, or 1 for each file if no column is named."""
    if column is None:
        return np.ones(table.num_rows)
    name = names.resolve(column, table.column_names, "column", OWNER)
    if not is_number(table[name].type):
        raise InputError(f"the sizes in {names.show(name)} are not all numbers of bytes")
    sizes: Float64s = table[name].cast(pa.float64(), safe=False).to_numpy()
    if len(bad := np.flatnonzero(~(np.isfinite(sizes) & (sizes >= 0)))):
        value = table[name][bad[0]].as_py()
        found = "no size" if value is None else f"the size {value}"
        raise InputError(f"row {bad[0] + 1:,} of {OWNER} has {found} in {names.show(name)}")
    return sizes
