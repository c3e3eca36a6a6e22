"""A query, as one function to run on each bucket."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.read.run_filter import ALL, RunFilter
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.charts.interface import Chart

IGNORED_ROWS = "in no "
"""The prefix, before an operator's unit, of the counter of events with a null key or time."""
SHUFFLED_BYTES = "shuffled bytes"

Compute = Callable[[TaskContext, Sequence[Scan]], Iterator[Any]]


class Workspace(NamedTuple):
    """What the last step of a query may use."""

    memory_bytes: int
    directory: Path
    """A directory for what does not fit in memory. It has yet to be made."""


@dataclass(frozen=True)
class Totals:
    """The last step of a query whose result is about all keys together."""

    add_up: Callable[[Iterator[pa.Table], Workspace], Iterator[pa.Table]]
    """Turns the rows of all tasks into the result, in the calling process."""
    key: str
    """The column by which the result would be stored."""
    chart: "Chart"


@dataclass(frozen=True)
class PlanInput:
    """What a query needs of one table."""

    table: Snapshot
    schema: pa.Schema
    key: tuple[str, ...]
    """The columns that the table has to be bucketed and sorted by."""
    selection: RunFilter = ALL
    """The runs that the query has to read."""
    is_broadcast: bool = False
    """Whether every task reads the whole table, which is stored on every node."""


@dataclass(frozen=True)
class BucketPlan:
    """A query that is one function of each bucket's rows, and so needs no other bucket."""

    name: str
    sides: Sequence[PlanInput]
    compute: Compute
    schema: pa.Schema | None
    """The result's schema, or None if only running the query can tell."""
    key: tuple[str, ...]
    """The result's columns that hold the key, by which it would be stored."""
    time: str | None = None
    has_output: Callable[[Sequence[bool]], bool] = any
    """Whether a bucket is worth a task, given which sides have rows in it."""
    merges_runs: bool = True
    """Whether a task reads all the runs of its bucket at once, rather than one after another."""
    is_by_key: bool = False
    """Whether `compute` looks at one key at a time, so that a bucket can be divided among tasks."""
    totals: Totals | None = None
    settled: Mapping[str, str] = field(default_factory=dict)
    """Options spelled so that they mean the same when more tables have come."""
    open_rows: tuple[str, int] | None = None
