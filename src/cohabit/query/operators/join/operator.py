"""Joins two tables bucket by bucket, on equal keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.common import names
from cohabit.common.logical_types import with_marks
from cohabit.common.names import Names
from cohabit.common.units import MIB
from cohabit.errors import UsageError
from cohabit.query.copies import by_copy
from cohabit.query.operators.join.columns import (
    ColumnOrigin,
    checked_filter,
    chosen_columns,
    column_sources,
)
from cohabit.query.operators.join.kernel import KINDS
from cohabit.query.operators.join.task import JoinSide, JoinTask
from cohabit.query.plan.alignment import (
    Requirement,
    aligned,
    check_keys_match,
    keyed_side,
    layout_of,
    selection_of,
)
from cohabit.query.plan.layout import Plan
from cohabit.query.plan.steps import KeyJoin
from cohabit.tables.read.run_filter import ALL, RunFilter
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot
from cohabit.tables.write.run_writer import RunLayout

if TYPE_CHECKING:
    from cohabit.query.sql.trees.filters import Filter

# The side that may be broadcast is one whose unmatched rows do not appear.
_BROADCAST = {"inner": (1, 0), "left": (1,), "semi": (1,), "anti": (1,), "right": (0,), "full": ()}
_MOST_HELD_BYTES = 8 * MIB
"""The largest table to broadcast. A task holds it, and merges it with each piece of the other."""


@dataclass(frozen=True)
class JoinOptions:
    """The arguments of `Store.join`, other than the tables."""

    how: str
    on: Names | None
    columns: Names | None
    where: str | None = None
    left_where: str | None = None
    right_where: str | None = None
    suffix: str = "_right"


def plan_join(
    left: Snapshot,
    right: Snapshot,
    options: JoinOptions,
    nodes: int,
    store: StoreSnapshot | None = None,
) -> Plan:
    """Plan a join. With the `store`, a side that would be shuffled may be read from a copy."""
    how = names.resolve(options.how, KINDS, "join kind", "Cohabit")
    left_key, right_key = _keys(left, right, options.on)
    whole = [
        keyed_side(t, list(t.schema), key) for t, key in ((left, left_key), (right, right_key))
    ]
    check_keys_match(whole)
    sources = column_sources(
        left, right, dict(zip(left_key, right_key, strict=True)), how, options.suffix
    )
    available = pa.schema(_field(whole, how, s).with_name(name) for name, s in sources.items())
    chosen = chosen_columns(options.columns, sources, left, right, right_key)
    where = checked_filter("--where", options.where, available)
    before = [
        checked_filter("--left-where", options.left_where, whole[0].schema),
        checked_filter("--right-where", options.right_where, whole[1].schema),
    ]
    used = {name: sources[name] for name in [*chosen, *(where.columns if where else [])]}
    pinned = _pinned(how, whole, sources, available, where, before)
    sides, tasks_sides = [], []
    for index, (side, condition) in enumerate(zip(whole, before, strict=True)):
        table, record = side.table, side.table.record
        read = {source[index] for source in used.values()} | set(side.key)
        read |= set(condition.columns if condition else [])
        schema = pa.schema(field for field in side.schema if field.name in read)
        selection = selection_of(table.record, pinned[index] if side.key == record.key else [])
        if record.time is not None:
            selection &= _period(side, index, sources, where, condition)
        tasks_sides.append(JoinSide(table.owner, RunLayout(schema, side.key, None), condition))
        needed = Requirement(table, schema, side.key, selection)
        sides.append(by_copy(needed, store) if store else needed)
    everywhere = next(
        (index for index in _BROADCAST[how] if sides[index].table.is_everywhere), None
    )
    broadcast = _small_side(how, sides) if everywhere is None else everywhere
    job = JoinTask(
        how=how,
        sources=used,
        available=available,
        chosen=chosen,
        where=where,
        sides=tasks_sides,
        broadcast=broadcast,
    )

    def joining(needs: list[Requirement], broadcast: int | None) -> KeyJoin:
        stays, (inputs, partitioning) = 1 if broadcast == 0 else 0, aligned(needs, nodes)
        named = {source[stays]: name for name, source in reversed(sources.items())}
        time = named.get(needs[stays].table.record.time or "")
        return KeyJoin(
            name=f"{how} join on {', '.join(left_key)}",
            activity="joining",
            inputs=inputs,
            compute=job.run,
            partitioning=partitioning,
            schema=pa.schema(map(available.field, chosen)),
            key=tuple(named[name] for name in needs[stays].key),
            time=time if time in chosen else None,
            has_output=job.has_output,
            is_by_key=broadcast is None,
            row_by_row=tuple(1 - other for other in _BROADCAST[how]),
        )

    if broadcast is None:
        return Plan(step := joining(sides, None), layout_of(step, sides))
    needs = [_as_stored(side, index == broadcast) for index, side in enumerate(sides)]
    step = joining(needs, broadcast)
    # How the result is stored must not depend on the tables' sizes.
    by_key = everywhere is None
    return Plan(step, layout_of(joining(sides, None), sides) if by_key else layout_of(step, needs))


def _as_stored(side: Requirement, is_broadcast: bool) -> Requirement:
    table = side.table
    schema = pa.schema(map(table.schema.field, side.schema.names))
    return Requirement(table, schema, table.record.key, side.selection, is_broadcast)


def _small_side(how: str, sides: Sequence[Requirement]) -> int | None:
    """Return a side that each task can read for less than it costs to shuffle the other, if any."""
    for index in _BROADCAST[how]:
        other = sides[1 - index]
        if other.is_as_stored or other.table.is_everywhere:
            continue
        # A scan's size is only the table's share by columns, which one long text would belie.
        size, tasks = sides[index].table.memory_bytes, other.table.record.group.buckets
        if size <= _MOST_HELD_BYTES and size * max(tasks, 4) < other.scan.size:
            return index
    return None


def _field(sides: Sequence[Requirement], how: str, origin: ColumnOrigin) -> pa.Field:
    """Return a result column's field. A UUID key is text if the right may add other values."""
    field = sides[origin.taken[0]].schema.field(origin.taken[1])
    if origin.left is None or origin.right is None or how not in ("right", "full"):
        return field
    return field if sides[1].table.holds_uuids(origin.right) else with_marks(field, {})


def _period(
    side: Requirement,
    index: int,
    sources: dict[str, ColumnOrigin],
    where: "Filter | None",
    own: "Filter | None",
) -> RunFilter:
    """Select a side's runs by the times that its own filter and `where` allow.

    A row whose time fails `where` can be left out: the null in its place would fail too.
    """
    time = side.schema.field(side.table.record.time)
    selection = own.times(time) if own else ALL
    for name, source in sources.items():
        if where is not None and source[index] == time.name:
            selection &= where.times(time.with_name(name))
    return selection


def _keys(
    left: Snapshot, right: Snapshot, on: Names | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if on is None:
        if keyless := [table.owner for table in (left, right) if not table.record.key]:
            raise UsageError(f"{keyless[0]} has no key", "name the columns to join on with --on")
        if len(left.record.key) != len(right.record.key):
            raise UsageError(
                f"{left.owner} has the key {names.listing(left.record.key)},"
                f" and {right.owner} has {names.listing(right.record.key)}",
                "name the columns to join on with --on",
            )
        # Two keys with the same names in another order are matched by name.
        by_name = [names.find(name, right.record.key) for name in left.record.key]
        same_group = left.record.group == right.record.group
        is_by_name = None not in by_name and not same_group
        return left.record.key, tuple(map(str, by_name)) if is_by_name else right.record.key
    matched = []
    for entry in names.split(on, left.schema.names):
        ours, _, theirs = (
            (entry, "", "") if names.find(entry, left.schema.names) else entry.partition("=")
        )
        matched.append(
            (
                names.resolve(ours, left.schema.names, "column", left.owner),
                names.resolve(theirs or ours, right.schema.names, "column", right.owner),
            )
        )
    if not matched or any(len(set(side)) < len(matched) for side in zip(*matched, strict=True)):
        raise UsageError("--on must name one or more columns, each once")
    # In a table's own order, its key needs no shuffle.
    for index, key in enumerate((left.record.key, right.record.key)):
        if {pair[index] for pair in matched} == set(key):
            matched = [pair for name in key for pair in matched if pair[index] == name]
            break
    left_key, right_key = zip(*matched, strict=True)
    return left_key, right_key


def _pinned(
    how: str,
    sides: Sequence[Requirement],
    sources: dict[str, ColumnOrigin],
    available: pa.Schema,
    where: "Filter | None",
    before: Sequence["Filter | None"],
) -> list[list[list[pa.Array]]]:
    """Return, for each side, the lists of keys that the filters pin it to.

    A side's own filter also prunes the other side, unless that one's unmatched rows appear.
    """
    left, right = (
        condition.pins([side.schema.field(name) for name in side.key]) if condition else []
        for side, condition in zip(sides, before, strict=True)
    )
    both = []
    if where is not None:
        of_right = {source.right: name for name, source in sources.items()}
        for key in (sides[0].key, [of_right[name] for name in sides[1].key]):
            both += where.pins([available.field(name) for name in key])
    return [
        [*both, *left, *(right if how in ("inner", "right", "semi") else [])],
        [*both, *right, *(left if how not in ("right", "full") else [])],
    ]
