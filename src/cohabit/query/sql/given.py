"""Tables that come with a query: a frame or a file, which is read whole and sent to the tasks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from cohabit.common import names
from cohabit.errors import InputError, UsageError
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.tables.load.in_memory import read_in_memory
from cohabit.tables.read.snapshot import StoreSnapshot


def read_given(given: Mapping[str, Any], store: Path) -> dict[str, pa.Table]:
    if not isinstance(given, Mapping):
        raise UsageError("tables is a dict of names, each with a frame or a file")
    found = {}
    for name, source in given.items():
        if not names.is_plain(name):
            raise UsageError(f"{names.show(name)} cannot name a table")
        expected = TableConstraints((), keeps_shapes=True)
        found[name] = read_in_memory(source, expected, ReadOptions(), store)
        if not found[name].num_columns:
            raise InputError(f"the table {names.show(name)} has no columns")
    return found


def add_given(tables: StoreSnapshot, given: Mapping[str, pa.Table]) -> None:
    for name, rows in given.items():
        if taken := names.find(name, [*tables.names, *tables.views]):
            raise UsageError(
                f"there is a table or view {names.show(taken)} already", "give yours another name"
            )
        tables.add(name, rows)
