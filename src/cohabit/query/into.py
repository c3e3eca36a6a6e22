"""Stores a query's result as a table. Its rows stay on the nodes that produce them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import TableRecord
from cohabit.catalog.versions import Version
from cohabit.common import arrays, crs, names
from cohabit.common.column_types import conform, stored_type, with_distinct_names
from cohabit.common.extras import need_geo
from cohabit.common.feedback import without_repeats
from cohabit.common.geometry import GEOMETRY, crs_by_column, shape_columns, shape_field
from cohabit.common.key_kinds import kind_of
from cohabit.common.logical_types import marked_like
from cohabit.common.names import Names
from cohabit.common.units import TICKS_A_SECOND
from cohabit.errors import UsageError
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.retries import retrying
from cohabit.ingest.input import typed_tables
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.query.execution import Execution
from cohabit.query.plan.layout import ResultLayout
from cohabit.query.recipe import Recipe
from cohabit.query.result_blocks import RESULT, store_blocks
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.publish import Publisher
from cohabit.tables.read.snapshot import GivenTable, Snapshot
from cohabit.tables.shuffle.blocks import SLOT
from cohabit.tables.shuffle.exchange import FewerBuckets, WaitingBlocks, exchanging
from cohabit.tables.upsert import Displaced
from cohabit.tables.write.request import LoadRequest
from cohabit.tables.write.run_writer import Recent
from cohabit.tables.write.staging import HashedRows
from cohabit.tables.write.writes import GroupWrite

_Typed = Callable[[Any], Iterator[pa.Table]]
"""Gives a frame's rows as the table is to take them."""


class NewTable(NamedTuple):
    """What `--into` asks for, or a refresh."""

    name: str
    replace: bool
    key: Names | None
    time: str | None
    compression: str | None
    recipe: Recipe | None = None
    refreshes: int | None = None
    """The table's version that a refresh began with."""
    displace: Callable[[GroupWrite], Displaced] | None = None
    """Writes the rows that a refresh keeps."""
    buckets: int | None = None
    """The table's bucket count, for a result that is beside none of its inputs."""


def store(
    execution: Execution, table: NewTable, frame_of: Callable[[Any], Any] | None = None
) -> None:
    """Store a result. For outputs that are no tables, `frame_of` gives their rows or None."""
    layout = execution.layout
    with execution.cluster.catalog.during_call():
        if table.key is None and not layout.key and layout.schema and shape_columns(layout.schema):
            _store_layer(execution, table)
            return
        schema = layout.schema and with_distinct_names(layout.schema)
        _store_result(execution, frame_of or partial(_conformed, schema), table)


def _conformed(schema: pa.Schema, table: pa.Table) -> pa.Table:
    rows = conform(table.rename_columns(schema.names), schema, keep_dictionaries=True)
    return marked_like(rows, schema)


def _request(execution: Execution, table: NewTable, **fields: Any) -> LoadRequest:
    key = None if table.key is None else list(fields["key"])
    layout = execution.layout
    derivation = table.recipe and table.recipe.derivation(table.name, layout, key, table.time)
    if table.refreshes is not None and derivation is None:
        raise UsageError("its query would now read the table itself")
    made_from, follows = _own_versions(layout.inputs, table.name)
    return LoadRequest(
        table.name,
        replace=table.replace,
        compression=table.compression,
        must_be_new=True,
        derivation=derivation,
        refreshes=table.refreshes,
        made_from=made_from,
        follows=follows,
        **fields,
    )


def _own_versions(inputs: Sequence[Snapshot], name: str) -> tuple[Version | None, int | None]:
    """Find the newest version of a table that a query reads, directly or through derived tables.

    The second value is that version's number, if the query reads the table as it is at present.
    """
    found, present = list[Version](), None
    for source in inputs:
        with source.view.read() as db:
            if names.fold(source.record.name) != names.fold(name):
                found += _versions_behind(db, source.record, name, set())
            elif not isinstance(source, GivenTable) and (
                version := versions.latest(db, name, source.view.commit)
            ):
                found.append(version)
                present = present if source.view.version else version.number
    return max(found, key=lambda version: version.number, default=None), present


def _versions_behind(
    db: Transaction, table: TableRecord, name: str, seen: set[str]
) -> Iterator[Version]:
    """Follow each table back as it was when it was read, since it may have been refreshed."""
    for source, read in table.derivation.inputs.items() if table.derivation else ():
        version = versions.latest(db, source, read.number)
        if version is None or version.token != read.token or version.identity in seen:
            continue
        seen.add(version.identity)
        if names.fold(source) == names.fold(name):
            yield version
        elif record := versions.definition(db, version):
            yield from _versions_behind(db, record, name, seen)


def _store_result(execution: Execution, frame_of: Callable[[Any], Any], table: NewTable) -> None:
    layout, key, time = execution.layout, table.key, table.time
    if layout.schema is not None:
        layout = replace(layout, schema=with_distinct_names(layout.schema))
    layout = layout if key is None else _keyed_by(layout, key)
    if not layout.key:
        raise UsageError("a table needs a key", "name one of the result's columns with --key")
    if layout.schema is not None and (missing := set(layout.key) - set(layout.schema.names)):
        raise UsageError(
            f"a table needs its key, but the result has no column {names.listing(sorted(missing))}",
            "add it to the columns, or name another with --key",
        )
    if time is not None and layout.schema is not None:
        time = names.resolve(time, layout.schema.names, "column", RESULT)
        if not pa.types.is_timestamp(layout.schema.field(time).type):
            raise UsageError(f"{names.show(time)} of the result is not a timestamp")
    if layout.beside is not None and not layout.beside.has_present_group:
        layout = replace(layout, beside=None)
    beside = None if layout.beside is None or layout.beside.is_everywhere else layout.beside.record
    size = 0 if beside else sum(each.memory_bytes for each in layout.inputs)
    nodes = len(execution.cluster.config.nodes)
    request = _request(
        execution,
        table,
        key=layout.key,
        colocate_with=beside.name if beside else None,
        buckets=beside.group.buckets if beside else table.buckets or choose_buckets(size, nodes),
        key_kinds=dict(zip(map(names.fold, layout.key), layout.key_kinds, strict=True)),
    )
    layout = replace(layout, time=time or layout.time)
    is_guess = not (beside or table.buckets)
    _run(partial(_attempt, execution, layout, frame_of, request, table.displace, is_guess), table)


def _run(attempt: Callable[[], None], table: NewTable) -> None:
    # A refresh that has lost a race has to look at the tables again.
    if table.refreshes is None:
        retrying(attempt)
    else:
        attempt()


def _store_layer(execution: Execution, table: NewTable) -> None:
    need_geo("a spatial layer")
    assert table.displace is None
    layout = execution.layout
    schema = with_distinct_names(layout.schema)
    own_crs = next(iter(crs_by_column(schema).values()))
    layers = (
        each.record
        for each in layout.inputs
        if (space := each.record.group.space) and each.has_present_group
        if crs.is_same(space.crs, own_crs)
    )
    beside = next(layers, None)
    kept = beside and beside.time and names.find(beside.time, schema.names)
    time = table.time or (kept if kept and pa.types.is_timestamp(schema.field(kept).type) else "")
    partner = beside.name if beside else None
    request = _request(execution, table, time=time, colocate_with=partner, spatial=True)
    options = ReadOptions(crs=None if own_crs else "none")
    with without_repeats():
        _run(partial(_layer_attempt, execution, schema, request, options), table)


def _layer_attempt(
    execution: Execution, schema: pa.Schema, request: LoadRequest, options: ReadOptions
) -> None:
    """Store a result as a layer. Its rows wait in one bucket until the cells are drawn."""
    from cohabit.spatial.load import StagedLayer
    from cohabit.spatial.node_rows import waiting_rows

    cluster, known = open_cluster(execution.cluster.store), SchemaEvolution(())
    publisher = Publisher(cluster.store, request, options, execution.progress)
    # The options that an earlier load of this name has left do not describe a result.
    expected = replace(publisher.target.expected, shape_options={})
    typed = partial(typed_tables, expected=expected, options=options)
    for empty in typed(_with_schema(schema, arrays.empty_table(schema))):
        known.add_rows(empty, RESULT)

    def write(rows: WaitingBlocks, evolution: SchemaEvolution) -> None:
        waiting = waiting_rows(cluster, rows, execution.progress, execution.budget)
        layer_crs = crs_by_column(evolution.schema)[GEOMETRY]
        publisher.publish(StagedLayer(waiting, layer_crs, execution.budget), evolution)

    with exchanging(cluster, (), 1, crosses_nodes=False) as rows:
        tables_of = partial(_tables, partial(_with_schema, schema), typed)
        store_blocks(execution, rows.shuffle_writer, tables_of, known, write)


def _with_schema(schema: pa.Schema, table: pa.Table) -> pa.Table:
    rows = conform(table.rename_columns(schema.names), schema)
    return pa.Table.from_arrays(rows.columns, schema=schema)


def _keyed_by(layout: ResultLayout, key: Names) -> ResultLayout:
    if layout.schema is None:
        raise UsageError("the result of map_buckets keeps the key of its first table")
    columns = tuple(names.resolve_columns(key, layout.schema.names, RESULT))
    if SLOT in columns:
        raise UsageError(f"a key cannot be named {names.show(SLOT)}", "give it another name")
    kinds = [kind_of(stored_type(layout.schema.field(name).type)) for name in columns]
    if None in kinds:
        raise UsageError(
            f"{names.show(columns[kinds.index(None)])} of the result cannot be a key",
            "a key is an integer, text, binary or a date",
        )
    if columns == layout.key:
        return layout
    return replace(layout, key=columns, key_kinds=tuple(map(str, kinds)), beside=None)


def _attempt(
    execution: Execution,
    layout: ResultLayout,
    frame_of: Callable[[Any], Any],
    request: LoadRequest,
    displace: Callable[[GroupWrite], Displaced] | None,
    is_count_guessed: bool,
) -> None:
    cluster, known = open_cluster(execution.cluster.store), SchemaEvolution(())
    typed = partial(typed_tables, expected=TableConstraints(layout.key, None, layout.key_kinds))
    begin = partial(
        Publisher,
        cluster.store,
        options=ReadOptions(),
        progress=execution.progress,
        displace=displace,
    )
    begin(request)
    if layout.schema is not None:
        for empty in typed(arrays.empty_table(layout.schema)):
            known.add_rows(empty, RESULT)
    assert request.buckets is not None

    def write(rows: WaitingBlocks, evolution: SchemaEvolution) -> None:
        for name, own_crs in crs_by_column(layout.schema or pa.schema([])).items():
            if name not in layout.key:
                stored = evolution.fields[names.fold(name)]
                evolution.fields[names.fold(name)] = shape_field(stored.name, own_crs)
        time = evolution.fields.get(names.fold(layout.time or ""))
        is_timed = time is not None and pa.types.is_timestamp(time.type)
        # The count was guessed from the inputs, and the result may be far smaller than they are.
        suitable = choose_buckets(rows.memory_bytes, len(cluster.config.nodes))
        is_too_fine = is_count_guessed and suitable < rows.buckets
        final = FewerBuckets(rows, suitable) if is_too_fine else rows
        sorts_by = layout.time if is_timed else ""
        publisher = begin(replace(request, time=sorts_by, buckets=final.buckets))
        recent = _recent(layout) if request.derivation else None
        publisher.publish(HashedRows(final, execution.budget, recent), evolution)

    is_aligned = layout.beside is not None
    with exchanging(cluster, layout.key, request.buckets, crosses_nodes=not is_aligned) as rows:
        tables_of = partial(_tables, frame_of, typed)
        store_blocks(execution, rows.shuffle_writer, tables_of, known, write, is_aligned=is_aligned)


def _recent(layout: ResultLayout) -> Recent | None:
    """Tell which rows the next batch may change, if it reaches back as far as the last one."""
    if layout.open_rows is None or layout.schema is None or layout.beside is None:
        return None
    column, pause = layout.open_rows
    ticks = TICKS_A_SECOND[layout.schema.field(column).type.unit]
    runs = [run for run in layout.beside.runs() if run.loads and run.first_second is not None]
    newest = max((run.loads[1] for run in runs if run.loads), default=0)
    first = min((r.first_second or 0 for r in runs if r.loads and r.loads[1] == newest), default=0)
    # A refresh knows of changes to the second.
    return Recent(column, max(-(2**63), first * ticks - pause), pause + ticks)


def _tables(frame_of: Callable[[Any], Any], typed: _Typed, output: Any) -> Iterable[pa.Table]:
    frame = frame_of(output)
    return () if frame is None else typed(frame)
