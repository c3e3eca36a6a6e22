"""A plan as a whole, and what is known of its result before it runs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.query.plan.steps import Exchange, Partitioning, PlanStep
from cohabit.tables.read.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.charts.interface import Chart


@dataclass(frozen=True)
class ResultLayout:
    """A result's columns, the tables that it comes from, and how it would be stored."""

    schema: pa.Schema | None
    """The result's schema, or None if only running the query can tell."""
    inputs: Sequence[Snapshot]
    key: tuple[str, ...] = ()
    """The columns by which the result would be stored."""
    key_kinds: tuple[str, ...] = ()
    beside: Snapshot | None = None
    """The table that the result would be colocated with."""
    time: str | None = None
    local_inputs: frozenset[str] = frozenset()
    """The tables whose bucket j has a bearing on the result's bucket j alone."""
    open_rows: tuple[str, int] | None = None
    """The column with a row's last time, and for how long after that later events can change it."""
    chart: "Chart | None" = None
    stored_sql: Mapping[str, str] = field(default_factory=dict)
    """The text of each view and macro that the query uses, by its key."""
    sql_types: Sequence[str] = ()
    """The types of an SQL query's columns, as DuckDB names them."""
    settled: Mapping[str, object] = field(default_factory=dict)
    """Options of the query, spelled so that they mean the same when more tables have come."""


@dataclass(frozen=True)
class Plan:
    """The steps of a query, and the layout of its result."""

    root: PlanStep
    layout: ResultLayout
    buckets: Collection[int] | None = None
    """The only buckets to run, if a refresh has narrowed the query."""
    commit: int | None = None
    """The commit that is read, if that is not the one of the tables."""
    as_written: PlanStep | None = None
    """The root of a command's plan that reads no copy, if `root` does."""


def local_inputs(step: PlanStep) -> frozenset[str]:
    """Return the tables that a step reads bucket by bucket, or none if rows change buckets."""
    scans = [scan for scan in step.scans() if not scan.table.is_everywhere]
    is_as_stored = all(
        isinstance(scan.partitioning, Partitioning)
        and scan.partitioning.buckets == scan.table.record.group.buckets
        for scan in scans
    )
    if not is_as_stored or any(isinstance(each, Exchange) for each in step.walk()):
        return frozenset()
    return frozenset(scan.table.record.name for scan in scans)
