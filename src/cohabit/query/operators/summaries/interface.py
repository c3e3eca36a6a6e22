"""What the kinds of summary have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.measures import Measure
from cohabit.query.operators.segments import batches_of
from cohabit.tables.read.scan import Scan

if TYPE_CHECKING:
    from cohabit.query.duck.queries import Sql

SUMMARY, PARTNER = "summary of a table", "partner with numbered keys"
KEYS = Measure("keys", None)
"""The count of the distinct keys that are not null."""

Batch = tuple[str, list[pa.Array]]
"""`SUMMARY` or `PARTNER`, and some rows of that table."""


class UnsuitedError(Exception):
    """The rows cannot be summarized, so the plain query has to do."""


class Window(NamedTuple):
    """The first and last time that count, in the column's unit."""

    first: int = -(2**63)
    last: int = 2**63 - 1


@dataclass(frozen=True)
class Summary(ABC):
    """What to compute for the groups of a table's rows. A group may get several rows."""

    measures: Sequence[Measure]
    time: str | None
    """The table's time column."""
    window: Window | None

    @abstractmethod
    def groups(self, stored: pa.Schema) -> list[pa.Field]:
        """Return the summary's columns that come before the measures."""

    @abstractmethod
    def batches(self, context: TaskContext, buckets: Sequence[Sequence[Scan]]) -> Iterator[Batch]:
        """Yield the summary's rows. Each bucket has the table's scan, and then any partner's."""

    @property
    @abstractmethod
    def grouped_by(self) -> Sequence[str]:
        """The stored columns that the summary's groups come from."""

    @property
    def columns(self) -> list[str]:
        """The stored columns that the summary reads."""
        used = (*self.grouped_by, *(measure.column for measure in self.measures))
        return list(dict.fromkeys(filter(None, (*used, self.time if self.window else None))))

    def schema(self, stored: pa.Schema) -> pa.Schema:
        fields = self.groups(stored)
        for measure in self.measures:
            is_value = measure.kind in ("sum", "min", "max")
            kind = stored.field(measure.column).type if is_value else pa.int64()
            is_whole = measure.kind == "sum" and types.is_integer(kind)
            fields.append(pa.field(measure.name, pa.int64() if is_whole else kind))
        return pa.schema(fields)

    def in_window(self, runs: Sequence[pa.Table]) -> list[pa.RecordBatch]:
        parts = batches_of(runs)
        return list(parts if self.window is None else filter(len, map(self._in_window, parts)))

    def _in_window(self, part: pa.RecordBatch) -> pa.RecordBatch:
        assert self.window is not None
        column, (first, last) = part[self.time], self.window
        times = arrays.integers(column)
        if not column.null_count and first <= times.min() and times.max() <= last:
            return part
        is_kept = (times >= first) & (times <= last)
        rows = np.flatnonzero(is_kept & arrays.valid(column) if column.null_count else is_kept)
        columns = [_kept(column, rows) for column in part.columns]
        return pa.RecordBatch.from_arrays(columns, names=part.column_names)


def _kept(column: pa.Array, rows: Int64s) -> pa.Array:
    """Take rows of a column, and keep its run-end encoding if it has one."""
    if not types.is_run_end_encoded(column.type):
        return column.take(arrays.arrow(rows))
    keys, ends = arrays.run_ends(column)
    ends = np.searchsorted(rows, ends).astype(np.int32)
    has_rows = np.diff(ends, prepend=0) > 0
    return arrays.run_end_encoded(keys.filter(arrays.arrow(has_rows)), ends[has_rows])


class Partner(NamedTuple):
    """A table that is joined with a summary, and gets the same numbers for its keys."""

    name: str
    columns: list[str]
    """The columns that are read, with the key first."""


@dataclass(frozen=True)
class SummaryQuery:
    """The same query over a summary of one table, for a task that has room for it."""

    sql: "Sql"
    source_name: str
    summary: Summary
    partner: Partner | None
    schemas: dict[str, pa.Schema]
    """The schemas of the tables that the task makes for the query, by name."""
    tables: frozenset[str]
    """The other tables that the query reads."""
