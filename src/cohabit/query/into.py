"""Stores a query's result as a table. Its rows stay on the nodes that produce them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from cohabit.common import names
from cohabit.common.key_kinds import kind_of
from cohabit.errors import UsageError
from cohabit.files.cluster import open_cluster
from cohabit.files.retrying import retrying
from cohabit.files.tasks import TaskContext
from cohabit.ingest.input import typed_tables
from cohabit.ingest.options import Expected, ReadOptions
from cohabit.query.align import anchor, bucket_count
from cohabit.query.execution import ROWS, Execution
from cohabit.tables.drift import Drift
from cohabit.tables.exchange import Stash, Stashed, exchanging
from cohabit.tables.publish import Publisher
from cohabit.tables.target import Request

_RESULT = "the result"


def store_result(
    execution: Execution, frame_of: Callable[[Any], Any], table: str, replacing: bool
) -> None:
    """`frame_of` gives the rows of one of the plan's outputs, or None."""
    plan, beside = execution.plan, anchor(execution.plan.sides)
    if plan.schema is not None and (missing := set(plan.key) - set(plan.schema.names)):
        raise UsageError(
            f"a table needs its key, but the result has no column {names.listing(sorted(missing))}",
            "add it to the columns",
        )
    side = plan.sides[0]
    kinds = tuple(str(kind_of(side.schema.field(name).type)) for name in side.key)
    request = Request(
        table,
        plan.key,
        "",
        beside.record.name if beside else None,
        replacing,
        bucket_count(execution.cluster, plan.sides),
        must_be_new=True,
        key_kinds=dict(zip(map(names.fold, plan.key), kinds, strict=True)),
    )
    retrying(partial(_attempt, execution, frame_of, request, Expected(plan.key, None, kinds)))


def _attempt(
    execution: Execution, frame_of: Callable[[Any], Any], request: Request, expected: Expected
) -> None:
    plan, cluster, drift = execution.plan, open_cluster(execution.cluster.directory), Drift(())
    begin = partial(
        Publisher, cluster.directory, options=ReadOptions(), progress=execution.progress
    )
    begin(request)
    if plan.schema is not None:
        for empty in typed_tables(plan.schema.empty_table(), expected):
            drift.add_rows(empty, _RESULT)
    assert request.buckets is not None
    with exchanging(cluster, plan.key, request.buckets, crosses_nodes=False) as rows:
        with closing(
            execution.stream(partial(_stashed, rows.stash, frame_of, expected))
        ) as outputs:
            for output in outputs:
                if isinstance(output, Stashed):
                    rows.blocks.append(output)
                else:
                    drift.add(output.schema, output.extents, _RESULT)
        time = drift.fields.get(names.fold(plan.time or ""))
        is_timed = time is not None and pa.types.is_timestamp(time.type)
        begin(replace(request, time=plan.time if is_timed else "")).publish(rows, drift)


def _stashed(
    stash: Stash,
    frame_of: Callable[[Any], Any],
    expected: Expected,
    outputs: Iterable[Any],
    context: TaskContext,
) -> Iterator[Stashed | Drift]:
    drift = Drift(())

    def tables() -> Iterator[pa.Table]:
        for frame in (frame for frame in map(frame_of, outputs) if frame is not None):
            for table in typed_tables(frame, expected):
                drift.add_rows(table, _RESULT)
                context.counts[ROWS] += table.num_rows
                yield table

    yield from stash(tables(), context)
    yield drift
