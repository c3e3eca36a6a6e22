"""A query that is ready to run, and the figures of its last complete run."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from itertools import islice

from cohabit.common import names
from cohabit.common.feedback import Progress, notice, without_repeats
from cohabit.common.units import counted
from cohabit.errors import LostRowsError, StoreError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster, open_cluster
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import BYTES_ACROSS_REGIONS, TaskMetrics
from cohabit.query.copies import copies_read
from cohabit.query.execute.executor import Executor, Finish, Output
from cohabit.query.execute.figures import Meter
from cohabit.query.needs import note_query
from cohabit.query.plan.layout import Plan, ResultLayout
from cohabit.query.plan.parts import Parts
from cohabit.query.plan.steps import CUT_BY_EMPTY_TEXT, IGNORED_ROWS, SEVERAL_VALUES, SHUFFLED_BYTES
from cohabit.tables.read.snapshot import StoreSnapshot

ROWS = "rows"
_MOST_STARTS = 3

Keep = Callable[[Executor], None]
"""Takes over an executor that has given all of its outputs, and closes it later."""


@dataclass(frozen=True)
class Stats:
    """The figures of one complete run of a query."""

    rows: int
    tasks: int
    local_tasks: int
    """Tasks that read only from their own node, and sent no rows to be shuffled."""
    bytes_local: int
    bytes_remote: int
    bytes_shuffled: int
    ignored_rows: int
    """Events that are in no session, as their key or time is null."""
    seconds: float
    bytes_across_regions: int = 0
    """The part of `bytes_remote` that tasks read from another region."""

    @property
    def local_share(self) -> float:
        return self.local_tasks / self.tasks if self.tasks else 1.0


class Execution:
    """A plan, with the store that it runs on. Each `stream` runs it again, on the same snapshot."""

    meter = Meter()
    """Says which steps' figures a run is to count."""
    is_noted = True
    """Whether a run leaves a note for `advise`. A refresh does not, as it reads no copy."""

    def __init__(
        self, cluster: Cluster, plan: Plan, progress: Progress, budget: MemoryBudget | None = None
    ) -> None:
        self.cluster = cluster
        self.plan = plan
        self.progress = progress
        self.budget = budget
        self.metrics = TaskMetrics()
        """What the tasks of the last complete run have counted."""
        self.stats: Stats | None = None
        self.leases = {table.view.lease for table in plan.layout.inputs}

    @property
    def layout(self) -> ResultLayout:
        return self.plan.layout

    @contextmanager
    def leased(self) -> Iterator[None]:
        """Hold the query's leases, and end them if the block fails."""
        with ExitStack() as stack:
            for lease in filter(None, self.leases):
                stack.enter_context(lease.in_use())
            yield

    def stream(
        self, finish: Finish[Output], keep: Keep | None = None
    ) -> Generator[Output, None, None]:
        with self.leased():
            yield from self._stream(finish, keep)

    def for_preview(self, rows: int) -> "Execution":
        """Return an execution that gives at least the first `rows` rows, with the least work."""
        return self

    def without_copies(self) -> "Execution":
        """Return an execution that reads just the tables that the query names."""
        if self.plan.as_written is None:
            return self
        plan = replace(self.plan, root=self.plan.as_written, as_written=None)
        return Execution(self.cluster, plan, self.progress, self.budget)

    @contextmanager
    def parts(self) -> Iterator[Parts | None]:
        """Yield what plans parts of the result, or None if the query cannot be taken apart."""
        yield None

    def executor(self, plan: Plan, metrics: TaskMetrics) -> "closing[Executor]":
        runner = Runner(self.cluster, metrics, self.progress, self.budget)
        return closing(
            Executor(plan, runner, self.meter if plan.root in self.meter.labels else Meter())
        )

    def outputs(
        self, plan: Plan, finish: Finish[Output], metrics: TaskMetrics, keep: Keep | None = None
    ) -> Generator[Output, None, None]:
        with ExitStack() as stack:
            executor = stack.enter_context(self.executor(plan, metrics))
            yield from executor.outputs(plan.root, finish)
            if keep is not None:
                stack.pop_all()
                keep(executor)

    def _stream(self, finish: Finish[Output], keep: Keep | None) -> Generator[Output, None, None]:
        started = time.perf_counter()
        for start in range(1, _MOST_STARTS + 1):
            outputs = self.outputs(self.plan, finish, metrics := TaskMetrics(), keep)
            try:
                with self.cluster.catalog.during_call():
                    # Nodes may have come and gone since the result was made.
                    self.cluster = open_cluster(self.cluster.store)
                    first = list(islice(outputs, 1))
                break
            except LostRowsError as error:
                # Rows that the caller has sent, or was to read, are not made again by themselves.
                if start == _MOST_STARTS:
                    raise
                notice(f"starting over, as {error.message}")
            except StoreError as error:
                if (plain := self.without_copies()) is self:
                    raise
                notice(f"starting over without the copy under a second key, as {error.message}")
                yield from plain.stream(finish, keep)
                self.metrics, self.stats = plain.metrics, plain.stats
                return
        with closing(outputs):
            if first:
                yield first.pop()
            yield from outputs
        for where, ignored in _ignored_rows(metrics).items():
            notice(f"{where}, for a null key or time: {counted(ignored, 'row')}")
        if several := metrics.counts[SEVERAL_VALUES]:
            notice(
                f"{counted(several, 'key')} started under several values of --by, and each counts"
                " under that of its best try; --attribute first or each compares the values fairly"
            )
        for name in (name for name in metrics.counts if name.startswith(CUT_BY_EMPTY_TEXT)):
            column = name.removeprefix(CUT_BY_EMPTY_TEXT)
            spelled = column if column.isidentifier() else '\\"' + column + '\\"'
            notice(
                f"empty text in {names.show(column)} has begun sessions, which a null would not;"
                f""" --split-on "nullif({spelled}, '')" takes it for null"""
            )
        if self.is_noted:
            note_query(self.cluster.directory, self.plan.root, metrics, metrics.counts[ROWS])
        self.metrics = metrics
        self.stats = stats_of(metrics, metrics.counts[ROWS], time.perf_counter() - started)


def planned(plan_of: Callable[[StoreSnapshot], Plan], tables: StoreSnapshot) -> Plan:
    """Plan a command. Where its result would be stored does not depend on the copies it reads."""
    with without_repeats():
        plan = plan_of(tables)
        if not copies_read(plan.root):
            return plan
        plain = plan_of(tables.without_copies())
    return replace(plain, root=plan.root, as_written=plain.root)


def stats_of(metrics: TaskMetrics, rows: int, seconds: float) -> Stats:
    return Stats(
        rows=rows,
        tasks=metrics.tasks,
        local_tasks=metrics.local_tasks,
        bytes_local=metrics.bytes_local,
        bytes_remote=metrics.bytes_remote,
        bytes_shuffled=metrics.counts[SHUFFLED_BYTES],
        ignored_rows=sum(_ignored_rows(metrics).values()),
        seconds=seconds,
        bytes_across_regions=metrics.counts[BYTES_ACROSS_REGIONS],
    )


def _ignored_rows(metrics: TaskMetrics) -> dict[str, int]:
    return {name: n for name, n in metrics.counts.items() if name.startswith(IGNORED_ROWS) and n}
