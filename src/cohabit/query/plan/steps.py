"""The steps of a plan. Each knows how its rows are partitioned and ordered, and about their size.

A plan is a tree, in which two steps may share an exchange. Steps are immutable and compare by
identity. They stay in the calling process; tasks get only their functions and their SQL.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.read.run_filter import ALL, RunFilter
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.charts.interface import Chart
    from cohabit.query.duck.queries import Prototype, Sql
    from cohabit.query.plan.pipeline import Pipeline

IGNORED_ROWS = "in no "
"""The prefix, before an operator's purpose, of the counter of events with a null key or time."""
SHUFFLED_BYTES = "shuffled bytes"
CUT_BY_EMPTY_TEXT = "sessions cut by the empty text of "
"""With a column's name, the counter of the batches in which `--split-on` has done that."""
SEVERAL_VALUES = "keys with several values"
"""The counter of keys that a funnel counts under one value, though they started under more."""
NO_KEY = ("no key",)
"""The key kinds of rows that are partitioned by none of their columns, such as a layer's."""

Compute = Callable[[TaskContext, Sequence[Scan]], Iterator[Any]]
OfRows = Callable[[TaskContext, Iterator[pa.Table], Sequence[Scan]], Iterator[Any]]
ByBucket = dict[int, list[Scan]]


class Partitioning(NamedTuple):
    """A division of rows by the hash of a key. Steps that agree put a key in the same bucket."""

    key_kinds: tuple[str, ...]
    buckets: int


class Place(Enum):
    """Where rows are that are not partitioned."""

    EVERYWHERE = "on every node"
    ONE_TASK = "in one task"
    CALLER = "in the caller"


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanStep:
    """One step of a plan, which makes its rows from those of its inputs."""

    inputs: tuple["PlanStep", ...] = ()
    partitioning: Partitioning | Place
    key: tuple[str, ...] = ()
    """The columns that the rows are partitioned by, as far as the step has them."""
    order: tuple[str, ...] = ()
    """The columns that each run of a bucket is sorted by."""
    schema: pa.Schema | None = None
    """The columns, or None if only DuckDB or a user's function knows their types."""

    @property
    def size(self) -> float:
        """An estimate of the bytes that the rows take in memory."""
        return sum(each.size for each in self.inputs)

    def walk(self) -> Iterator["PlanStep"]:
        """Yield each step below this one once, after its inputs, and then this one."""
        yield from self._below
        yield self

    @cached_property
    def _below(self) -> "Collection[PlanStep]":
        return dict.fromkeys(step for each in self.inputs for step in each.walk())

    def scans(self) -> list["TableScan"]:
        return [step for step in self.walk() if isinstance(step, TableScan)]

    def own_scans(self) -> Iterator["TableScan"]:
        """Yield the scans of this step's stage, and of the stored tables that are moved for it."""
        if isinstance(self, TableScan):
            yield self
        for each in self.inputs:
            if not isinstance(each, Exchange) or isinstance(each.inputs[0], TableScan):
                yield from each.own_scans()

    def own_exchanges(self) -> Iterator["Exchange"]:
        """Yield the exchanges that this step's stage reads."""
        for each in self.inputs:
            yield from [each] if isinstance(each, Exchange) else each.own_exchanges()


@dataclass(frozen=True, eq=False, kw_only=True)
class TableScan(PlanStep):
    """Reads some columns of some runs of a table."""

    table: Snapshot
    schema: pa.Schema
    selection: RunFilter = ALL

    @classmethod
    def of(cls, table: Snapshot, schema: pa.Schema, selection: RunFilter = ALL) -> Self:
        """Build a scan that has the table's own partitioning and order."""
        record = table.record
        return cls(
            table=table,
            schema=schema,
            selection=selection,
            partitioning=Partitioning(record.group.key_kinds or NO_KEY, record.group.buckets),
            key=record.key,
            order=record.sorted_by,
        )

    @cached_property
    def size(self) -> float:
        if self.selection == ALL and self.table.record.group.space is None:
            return self.table.memory_bytes * self._share
        return self.over(self.runs()).memory_bytes

    @cached_property
    def _share(self) -> float:
        return len(self.schema) / len(self.table.schema)

    def runs(self) -> list[Run]:
        return self.table.selected(self.selection)

    def over(self, runs: Sequence[Run]) -> Scan:
        """Return what a task needs to read these runs."""
        keys = self.selection.keys
        return Scan(runs, self.schema, self.key, self._share, keys, sorted_by=self.order)

    def by_bucket(self) -> ByBucket:
        """Return the scan of each bucket that has runs. It may take in several of the table's."""
        count = self.partitioning.buckets if isinstance(self.partitioning, Partitioning) else 1
        runs: dict[int, list[Run]] = {}
        for run in self.runs():
            runs.setdefault(run.bucket % count, []).append(run)
        return {bucket: [self.over(own)] for bucket, own in runs.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class BucketStep(PlanStep):
    """Runs a function over the runs that its inputs have in each bucket."""

    name: str
    activity: str
    """What the progress bar says."""
    compute: Compute
    time: str | None = None
    """The time column by which the rows would be stored."""
    has_output: Callable[[Sequence[bool]], bool] = any
    """Whether a bucket is worth a task, given which inputs have rows in it."""
    merges_runs: bool = True
    """Whether a task reads all the runs of its bucket at once, rather than one after another."""
    is_by_key: bool = False
    """Whether `compute` looks at one key at a time, so that a bucket can be divided among tasks."""
    buckets: Collection[int] | None = None
    """The only buckets whose rows are wanted. None is all of them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KeyOperator(BucketStep):
    """Goes through each key's events in time order, for sessions, a funnel, retention or paths."""

    is_by_key: bool = True
    resumed: Mapping[int, Compute] = field(default_factory=dict)
    """The functions that a refresh runs in place of `compute`, by bucket."""
    sorts_by: tuple[str, ...] = ()
    """The columns by which each task has to sort its events first, if any."""
    of_rows: OfRows | None = None
    """What runs in place of `compute` if the first input is a fragment or a shuffle.

    It takes that input's rows for some whole keys, and the scans of the other inputs.
    """


@dataclass(frozen=True, eq=False, kw_only=True)
class KeyJoin(BucketStep):
    """Joins two inputs on equal keys. Both are sorted by those, or else one is broadcast."""

    row_by_row: tuple[int, ...] = ()
    """The inputs of which each row gives its rows of the result by itself."""


class Pairings(Protocol):
    """Divides a spatial join into tasks."""

    @property
    def notes(self) -> Sequence[str]:
        """What `--explain` says of each join."""

    def scans(self) -> ByBucket:
        """Return each task's scan, from the catalog alone."""

    def prepared(self, runner: Runner) -> AbstractContextManager[ByBucket]:
        """Run what the tasks need to know first, and yield each task's scan."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeJoin(BucketStep):
    """Joins tables by their shapes. Its tasks come from pairs of runs, not from buckets."""

    pairings: Pairings


class Workspace(NamedTuple):
    """What the adding up of totals may use."""

    memory_bytes: int
    directory: Path
    """A directory for what does not fit in memory. It has yet to be made."""


@dataclass(frozen=True)
class Totals:
    """How an operator's partial rows become a result that is about all keys together."""

    add_up: Callable[[Iterator[pa.Table], Workspace], Iterator[pa.Table]]
    merge: Callable[[list[pa.Table]], pa.Table]
    """Makes one table of partial rows from several, on their node."""
    key: str
    """The column by which the result would be stored."""
    chart: "Chart"


@dataclass(frozen=True, eq=False, kw_only=True)
class AddUp(PlanStep):
    """Adds up the gathered rows of an operator."""

    totals: Totals
    partitioning: Place = Place.CALLER


class KeyUses(NamedTuple):
    """The folded names that a query uses in the ways that a key would serve."""

    grouped: frozenset[str] = frozenset()
    """Those in groups, in partitions of windows, and in DISTINCT."""
    joined: frozenset[str] = frozenset()
    pinned: frozenset[str] = frozenset()
    """Those that a filter gives one or a few values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Fragment(PlanStep):
    """Runs a query in DuckDB, over inputs that it knows as tables."""

    sql: "Sql"
    tables: tuple[str, ...]
    """The name that the query has for each input."""
    pipeline: "Pipeline | None" = None
    """The same query with as much as can be in kernels, for a slice of whole keys."""
    estimate: float | None = None
    reason: str = ""
    """Why the query runs in the caller, if it does."""
    looks_up: tuple[str, ...] = ()
    """The columns of its one scan, if the query gives just those for the keys that it selects."""
    copies_tables: bool = False
    """Whether what it scans goes into tables of DuckDB's own first."""
    key_uses: KeyUses = KeyUses()  # noqa: RUF009 - it is a tuple

    @property
    def size(self) -> float:
        return super().size if self.estimate is None else self.estimate

    @property
    def is_by_key(self) -> bool:
        """Whether all inputs are sorted by one kind of key, so that a bucket can be divided."""
        inputs = [each for each in self.inputs if isinstance(each.partitioning, Partitioning)]
        is_sorted = all(each.key and not isinstance(each, Exchange) for each in inputs)
        is_whole = any(isinstance(each, KeyOperator) and not each.is_by_key for each in inputs)
        return is_sorted and not is_whole and len({each.partitioning for each in inputs}) == 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Exchange(PlanStep):
    """Moves the rows of its one input. Exchanges cut a plan into stages."""

    prototype: "Prototype | None" = None
    """The types of the columns, if the rows go into a DuckDB."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Gather(Exchange):
    """Streams rows to the calling process."""

    partitioning: Place = Place.CALLER
    merge: "tuple[str, Sql] | None" = None
    """A table's name, and a query that reduces some gathered rows in it and keeps the result."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Broadcast(Exchange):
    """Gives all rows to every task."""

    partitioning: Place = Place.EVERYWHERE
    is_in_process: bool = False
    """Whether the tasks share the caller's memory, so that the rows need no files."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shuffle(Exchange):
    """Sends each row to the bucket of its key.

    A fragment gives the key's values in further columns at its end, which are not sent.
    """

    partitioning: Partitioning


@dataclass(frozen=True, eq=False, kw_only=True)
class Sort(PlanStep):
    """Writes the rows of a shuffled table as sorted runs, for a step that needs their order."""

    schema: pa.Schema
    beside: Snapshot | None
    """The table on whose nodes the runs are put."""


def in_buckets(step: BucketStep, buckets: Collection[int]) -> BucketStep:
    """Narrow a step, and the scans that feed it bucket for bucket, to some buckets."""

    def narrowed(each: PlanStep) -> PlanStep:
        if not isinstance(each, TableScan) or each.partitioning != step.partitioning:
            return each
        return replace(each, selection=each.selection & stored_buckets(each, buckets))

    return replace(step, buckets=buckets, inputs=tuple(map(narrowed, step.inputs)))


def stored_buckets(scan: TableScan, buckets: Collection[int]) -> RunFilter:
    """Select the buckets of a table that lie in these buckets of its scan."""
    assert isinstance(scan.partitioning, Partitioning)
    step, stop = scan.partitioning.buckets, scan.table.record.group.buckets
    return RunFilter(frozenset(own for bucket in buckets for own in range(bucket, stop, step)))
