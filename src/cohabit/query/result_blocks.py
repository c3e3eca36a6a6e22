"""A result's rows while they wait on the nodes to be stored. A dead node costs only its own.

A task may give other rows when it runs again, so the rows of two of its runs are never mixed. Its
blocks reach the driver together, and are replaced together.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, groupby
from operator import itemgetter
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.feedback import notice
from cohabit.common.units import MIB
from cohabit.errors import LostRowsError
from cohabit.files.runtime.cluster import scratch_directory
from cohabit.files.runtime.runner import Runner, as_task
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.query.execute.executor import Executor
from cohabit.query.execution import ROWS, Execution
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.shuffle.exchange import Origin, ShuffleBlock, ShuffleWriter, WaitingBlocks
from cohabit.tables.shuffle.relay import Relay

RESULT = "the result"
_MOST_WRITES = 4
_HELD_BYTES = 8 * MIB

TablesOf = Callable[[Any], Iterable[pa.Table]]
"""Gives the rows of one of a task's outputs, as the table is to take them."""
Write = Callable[[WaitingBlocks, SchemaEvolution], None]


class _DriversCopy:
    """The rows that a cluster's driver has computed, kept so that it can send them again."""

    def __init__(self, directory: Path) -> None:
        self._file = SpooledTemporaryFile(_HELD_BYTES, dir=str(directory))  # noqa: SIM115
        self._sizes: list[int] = []
        self.is_whole = True

    def add(self, table: pa.Table) -> pa.Table:
        """Keep a table, and return it as it will be read back, which makes the same blocks."""
        if not self.is_whole:
            return table
        data = arrays.to_ipc(table, None)
        try:
            self._sizes.append(self._file.write(data))
            self._file.flush()
        except OSError:  # With no room for the copy, a death costs the whole query.
            self.is_whole = False
            self.close()
        return arrays.from_ipc(data)

    def tables(self) -> Iterator[pa.Table]:
        self._file.seek(0)
        return (arrays.from_ipc(pa.py_buffer(self._file.read(size))) for size in self._sizes)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


@dataclass
class _Share:
    """The blocks that one task has made, or that the caller has made itself."""

    blocks: list[ShuffleBlock]
    evolution: SchemaEvolution
    source: tuple[Runner, Task["_Share"]] | _DriversCopy | None = None
    """What can give the share again."""


def store_blocks(
    execution: Execution,
    writer: ShuffleWriter,
    tables_of: TablesOf,
    known: SchemaEvolution,
    write: Write,
    *,
    is_aligned: bool = False,
) -> None:
    """Run a query into blocks, and call `write` with them and with the `known` columns widened.

    `is_aligned` says that the rows stay in the buckets that they are read from.
    """

    def new_relay() -> Relay:
        return Relay(execution.cluster, WaitingBlocks(writer), is_aligned=is_aligned)

    with ExitStack() as stack:
        blocks = _ResultBlocks(execution, new_relay, stack)
        blocks.fill(tables_of)
        blocks.store(known, write)


class _ResultBlocks:
    """The shares of one result. `stack` keeps what their tasks have read until they are stored."""

    def __init__(
        self, execution: Execution, new_relay: Callable[[], Relay], stack: ExitStack
    ) -> None:
        self._execution, self._new_relay, self._stack = execution, new_relay, stack
        self._writer = new_relay().first.shuffle_writer
        self._can_lose_a_node = len(execution.cluster.config.nodes) > 1
        self._shares: list[_Share] = []
        self._traced = 0
        """How many of the shares are from plans that have ended."""

    def fill(self, tables_of: TablesOf) -> None:
        directory = scratch_directory(self._execution.cluster.directory)
        finish = partial(_share, self._writer, tables_of, directory)
        keep = self._keep if self._can_lose_a_node else None
        with closing(self._execution.stream(finish, keep)) as shares:
            for share in shares:
                self._shares.append(share)
                if isinstance(share.source, _DriversCopy):
                    self._stack.callback(share.source.close)

    def store(self, known: SchemaEvolution, write: Write) -> None:
        """Write the shares. If a lost one comes out differently, write them all again."""
        execution, failed = self._execution, set[str]()
        runner = Runner(execution.cluster, TaskMetrics(), execution.progress, execution.budget)
        for writes in count(1):
            if self._can_lose_a_node:
                self._replace_lost(failed)
            relay, evolution = self._new_relay(), known.allowing(())
            relay.first.add([Origin(each.blocks, each) for each in self._shares], self._again)
            for share in self._shares:
                evolution.add(share.evolution.schema, share.evolution.extents, RESULT)
            if execution.stats is not None:
                execution.stats = replace(execution.stats, rows=relay.first.rows)
            try:
                write(relay.finish(runner), evolution)
                return
            except LostRowsError as error:
                failed = {error.node}
                if writes == _MOST_WRITES or not all(each.source for each in self._shares):
                    raise
                notice(f"writing the result again, as the rows on {error.node} have been replaced")

    def _keep(self, executor: Executor) -> None:
        """Note which task each of a plan's shares is from."""
        self._stack.callback(executor.close)
        own, self._traced = self._shares[self._traced :], len(self._shares)
        if executor.last_stage is not None:
            runner, tasks = executor.last_stage
            quiet = runner.quiet()
            for share, task in zip(own, tasks, strict=True):
                share.source = quiet, task

    def _replace_lost(self, failed: set[str]) -> None:
        """Make the shares again that are on dead nodes. Before the writing, any rows will do."""
        holders = {block.node for share in self._shares for block in share.blocks}
        if down := holders - (self._execution.cluster.probe().keys() - failed):
            notice(f"making the rows again that were waiting on {', '.join(sorted(down))}")
            self._remake([s for s in self._shares if any(b.is_on(down) for b in s.blocks)])

    def _again(self, shares: list[_Share]) -> list[list[ShuffleBlock]]:
        """Make shares again in the midst of the writing, and return the new blocks of each."""
        self._remake(shares)
        return [each.blocks if each.source else [] for each in shares]

    def _remake(self, shares: Sequence[_Share]) -> None:
        execution, repeats = self._execution, []
        for share in shares:
            if isinstance(share.source, _DriversCopy):
                memory_bytes = execution.budget.bytes if execution.budget else None
                with as_task(execution.cluster, [], TaskMetrics(), memory_bytes) as context:
                    share.blocks = list(self._writer(share.source.tables(), context))
            elif share.source is not None:
                repeats.append((*share.source, share))
        for runner, of_plan in groupby(repeats, itemgetter(0)):
            _, tasks, own = zip(*of_plan, strict=True)
            for share, new in zip(own, list(runner.run("querying", tasks)), strict=True):
                share.blocks, share.evolution = new.blocks, new.evolution


def _share(
    writer: ShuffleWriter,
    tables_of: TablesOf,
    directory: Path,
    outputs: Iterable[Any],
    context: TaskContext,
) -> Iterator[_Share]:
    evolution = SchemaEvolution(())
    copy = None if context.is_on_node else _DriversCopy(directory)

    def tables() -> Iterator[pa.Table]:
        for table in (table for output in outputs for table in tables_of(output)):
            evolution.add_rows(table, RESULT)
            context.counts[ROWS] += table.num_rows
            yield table if copy is None else copy.add(table)

    with ExitStack() as on_failure:
        if copy is not None:
            on_failure.callback(copy.close)
        blocks = list(writer(tables(), context))
        on_failure.pop_all()
    yield _Share(blocks, evolution, copy if copy and copy.is_whole else None)
