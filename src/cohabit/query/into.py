"""Stores a query's result as a table. Its rows stay on the nodes that produce them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import stored_type, with_distinct_names
from cohabit.common.geometry import shape_columns
from cohabit.common.key_kinds import kind_of
from cohabit.common.names import Names
from cohabit.errors import UsageError
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.tasks import TaskContext, retrying
from cohabit.ingest.input import typed_tables
from cohabit.ingest.options import Expected, ReadOptions
from cohabit.query.execution import ROWS, Execution, Shape
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.layout.schema_evolution import Drift
from cohabit.tables.publish import Publisher
from cohabit.tables.shuffle.exchange import Stash, Stashed, exchanging
from cohabit.tables.write.request import Request
from cohabit.tables.write.staging import HashedRows

_RESULT = "the result"


def store_result(
    execution: Execution,
    frame_of: Callable[[Any], Any],
    table: str,
    replacing: bool,
    key: Names | None,
    time: str | None,
) -> None:
    """`frame_of` gives the rows of one of the query's outputs, or None."""
    shape = execution.shape
    if shape.schema is not None:
        shape = replace(shape, schema=with_distinct_names(shape.schema))
    shape = shape if key is None else _keyed_by(shape, key)
    if not shape.key:
        raise UsageError("a table needs a key", "name one of the result's columns with --key")
    if shape.schema is not None and (missing := set(shape.key) - set(shape.schema.names)):
        raise UsageError(
            f"a table needs its key, but the result has no column {names.listing(sorted(missing))}",
            "add it to the columns, or name another with --key",
        )
    if time is not None and shape.schema is not None:
        time = names.resolve(time, shape.schema.names, "column", _RESULT)
        if not pa.types.is_timestamp(shape.schema.field(time).type):
            raise UsageError(f"{names.show(time)} of the result is not a timestamp")
    if shape.beside is not None and not shape.beside.has_present_group:
        shape = replace(shape, beside=None)
    beside = None if shape.beside is None or shape.beside.is_everywhere else shape.beside.record
    size = 0 if beside else sum(each.memory_bytes for each in shape.inputs)
    request = Request(
        table,
        shape.key,
        "",
        beside.name if beside else None,
        replacing,
        beside.group.buckets
        if beside
        else choose_buckets(size, len(execution.cluster.config.nodes)),
        must_be_new=True,
        key_kinds=dict(zip(map(names.fold, shape.key), shape.key_kinds, strict=True)),
    )
    retrying(
        partial(_attempt, execution, replace(shape, time=time or shape.time), frame_of, request)
    )


def store_layer(
    execution: Execution,
    batches: Iterator[pa.RecordBatch],
    table: str,
    replacing: bool,
    time: str | None,
) -> None:
    """The rows pass through the calling process, which finds the cells of their shapes."""
    from cohabit.spatial.load import LayerBuffer
    from cohabit.tables.load.pipeline import load

    shape = execution.shape
    schema = with_distinct_names(shape.schema)
    layers = (each for each in shape.inputs if each.record.group.space and each.has_present_group)
    beside = next((each.record for each in layers), None)
    kept = beside and beside.time and names.find(beside.time, schema.names)
    time = time or (kept if kept and pa.types.is_timestamp(schema.field(kept).type) else "")
    request = Request(
        table,
        None,
        time,
        beside.name if beside else None,
        replacing,
        spatial=True,
        compact=False,
        must_be_new=True,
    )
    options = ReadOptions(crs=None if next(iter(shape_columns(schema).values())) else "none")
    renamed = (batch.rename_columns(schema.names) for batch in batches)
    rows = pa.RecordBatchReader.from_batches(schema, renamed)
    load(execution.cluster.directory, request, rows, options, execution.progress, LayerBuffer)


def _keyed_by(shape: Shape, key: Names) -> Shape:
    if shape.schema is None:
        raise UsageError("the result of map_buckets keeps the key of its first table")
    columns = tuple(names.resolve_columns(key, shape.schema.names, _RESULT))
    kinds = [kind_of(stored_type(shape.schema.field(name).type)) for name in columns]
    if None in kinds:
        raise UsageError(
            f"{names.show(columns[kinds.index(None)])} of the result cannot be a key",
            "a key is an integer, text, binary or a date",
        )
    if columns == shape.key:
        return shape
    return replace(shape, key=columns, key_kinds=tuple(map(str, kinds)), beside=None)


def _attempt(
    execution: Execution, shape: Shape, frame_of: Callable[[Any], Any], request: Request
) -> None:
    cluster, drift = open_cluster(execution.cluster.directory), Drift(())
    expected = Expected(shape.key, None, shape.key_kinds)
    begin = partial(
        Publisher, cluster.directory, options=ReadOptions(), progress=execution.progress
    )
    begin(request)
    if shape.schema is not None:
        for empty in typed_tables(arrays.empty_table(shape.schema), expected):
            drift.add_rows(empty, _RESULT)
    assert request.buckets is not None
    with exchanging(cluster, shape.key, request.buckets, crosses_nodes=not shape.beside) as rows:
        with closing(
            execution.stream(partial(_stashed, rows.stash, frame_of, expected))
        ) as outputs:
            for output in outputs:
                if isinstance(output, Stashed):
                    rows.blocks.append(output)
                else:
                    drift.add(output.schema, output.extents, _RESULT)
        time = drift.fields.get(names.fold(shape.time or ""))
        is_timed = time is not None and pa.types.is_timestamp(time.type)
        publisher = begin(replace(request, time=shape.time if is_timed else ""))
        publisher.publish(HashedRows(rows, execution.budget), drift)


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
