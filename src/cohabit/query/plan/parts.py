"""What a query says of how its result follows its tables' changes, for a refresh to plan with."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.query.plan.steps import PlanStep, TableScan
from cohabit.tables.read.run_filter import RunFilter
from cohabit.tables.read.snapshot import Snapshot

Span = tuple[int, int]
"""A first and a last second since 1970."""


class Edge(NamedTuple):
    """A period's value at one time of one table."""

    value: int | str
    """The value as `comparable` gives it."""
    table: str
    ticks: int


class Period(Protocol):
    """A result's column that grows with the time, and whose values are computed independently."""

    @property
    def column(self) -> int:
        """The column's position."""

    def edges(self, table: str, spans: Sequence[Span]) -> list[tuple[Edge, Edge] | None]:
        """Bound the column's values for a table's rows in each span. None means any value."""


class InRanges(NamedTuple):
    """The rows whose period is in one of some ranges, which include their edges."""

    period: Period
    ranges: Sequence[tuple[Edge, Edge]]
    with_nulls: bool


class Dependence(NamedTuple):
    """How a result depends on the rows of some tables, while all other tables stay as they are."""

    tables: frozenset[str]
    """The tables that were asked about, and those that a union puts beside them."""
    is_row_by_row: bool
    """Whether each of their rows gives its rows of the result by itself."""
    adds_up: bool = False
    """Whether the results for two sets of their rows can be combined into that for both."""
    periods: Sequence[Period] = ()


class Parts(Protocol):
    """Analyses a query, and plans parts of its result."""

    def dependence(self, tables: Collection[str]) -> Dependence | None:
        """Return how the result depends on some tables, or None if nothing can be proved."""

    def planned(
        self, only: InRanges | pa.Array | None, added_to: Snapshot | None
    ) -> PlanStep | None:
        """Plan the rows in some ranges, or with some values in the key's first column.

        If the result is `added_to` a table, it is that table's rows that are narrowed. Return None
        if there is no such plan.
        """


def comparable(values: pa.Array) -> list[int | str]:
    """Return text as it is, and times, dates and integers as integers. None may be null."""
    found: list[int | str] = (
        arrays.integers(values) if pa.types.is_temporal(values.type) else values
    ).tolist()
    return found


def over_runs(root: PlanStep, runs: Mapping[str, Sequence[Run]]) -> PlanStep:
    """Copy a plan, so that it reads just these runs of the tables that are named."""
    copies: dict[PlanStep, PlanStep] = {}
    for step in root.walk():
        if isinstance(step, TableScan) and (name := step.table.record.name) in runs:
            only = RunFilter(file_ids=frozenset(run.file.id for run in runs[name]))
            copies[step] = replace(step, selection=step.selection & only)
        else:
            copies[step] = replace(step, inputs=tuple(copies[each] for each in step.inputs))
    return copies[root]
