"""Gives a step its tables partitioned and sorted by its key, moving only those that are not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

import pyarrow as pa

from cohabit.catalog.records import TableRecord
from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.common.key_kinds import KEY_TYPES, kind_of, to_key, without_nan
from cohabit.common.logical_types import UUID, mark_of, marks_of, with_marks
from cohabit.common.units import MIB
from cohabit.errors import UsageError
from cohabit.query.plan.layout import ResultLayout, local_inputs
from cohabit.query.plan.steps import (
    NO_KEY,
    Broadcast,
    BucketStep,
    Partitioning,
    Place,
    PlanStep,
    Shuffle,
    Sort,
    TableScan,
)
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.read.run_filter import ALL, RunFilter, of_keys
from cohabit.tables.read.snapshot import Snapshot

MOST_BROADCAST_BYTES = 128 * MIB
"""The most rows that every task should hold, if a shuffle would do as well."""
_FEWEST_COPIES = 4
_MOST_MERGED = 4
"""The most buckets of a table to read as one, as a task merges all their runs."""


@dataclass(frozen=True)
class Requirement:
    """What a step needs of one table."""

    table: Snapshot
    schema: pa.Schema
    key: tuple[str, ...]
    """The columns that the rows have to be partitioned and sorted by."""
    selection: RunFilter = ALL
    is_broadcast: bool = False
    """Whether every task needs all of the rows instead."""

    @property
    def scan(self) -> TableScan:
        return TableScan.of(self.table, self.schema, self.selection)

    @property
    def is_as_stored(self) -> bool:
        return self.key == self.table.record.key

    @property
    def key_kinds(self) -> tuple[str, ...]:
        schema = self.table.schema if self.is_as_stored else self.schema
        return tuple(str(kind_of(schema.field(name).type)) for name in self.key)


def aligned(
    sides: Sequence[Requirement], nodes: int = 1, *, may_coarsen: bool = True
) -> tuple[tuple[PlanStep, ...], Partitioning]:
    """Return a step that meets each requirement, and the partitioning that they have in common."""
    fixed, parted = anchor(sides), [side for side in sides if not side.is_broadcast]
    if fixed is None:
        buckets = choose_buckets(sum(side.table.memory_bytes for side in sides), nodes)
    else:
        buckets = fixed.record.group.buckets
    is_keyed = may_coarsen and all(side.is_as_stored for side in parted)
    common = common_buckets([side.table for side in parted]) if is_keyed else None
    wanted = Partitioning(parted[0].key_kinds or NO_KEY, common or buckets)

    def meeting(side: Requirement) -> PlanStep:
        if side.is_broadcast and side.table.is_everywhere:
            return replace(side.scan, partitioning=Place.EVERYWHERE)
        if side.is_broadcast:
            return Broadcast(inputs=(side.scan,), schema=side.schema)
        if common or (side.is_as_stored and side.table.record.group.buckets == buckets):
            return replace(side.scan, partitioning=wanted)
        return _shuffled(side, wanted, fixed)

    return tuple(map(meeting, sides)), wanted


def common_buckets(tables: Sequence[Snapshot]) -> int | None:
    """Return the least bucket count of tables that can all be read in that many, or else None.

    A key of bucket j of 16 is in bucket j % 8 of 8. That helps if one node has all of those.
    """
    counts = {table.record.group.buckets for table in tables}
    least = min(counts)
    if not least < max(counts) <= _MOST_MERGED * least or any(count % least for count in counts):
        return None
    nodes: dict[int, set[str]] = {}
    for run in (run for table in tables for run in table.runs()):
        nodes.setdefault(run.bucket % least, {*run.file.nodes}).intersection_update(run.file.nodes)
    return least if all(nodes.values()) else None


def broadcast_cost(size: float, nodes: int) -> float:
    """Return the cost of a broadcast in shuffled bytes. Each task also indexes all of its rows."""
    return size * max(nodes, _FEWEST_COPIES)


def anchor(sides: Sequence[Requirement]) -> Snapshot | None:
    """Return the largest table that is bucketed by the step's key, and so is not shuffled."""
    keyed = [side.table for side in sides if side.is_as_stored and not side.is_broadcast]
    if len(sides) > 1 and not all(side.table.is_everywhere for side in sides):
        keyed = [table for table in keyed if not table.is_everywhere]
    if len({table.record.group for table in keyed}) == 1:
        return keyed[0]
    return max(keyed, key=lambda table: table.memory_bytes, default=None)


def layout_of(step: BucketStep, sides: Sequence[Requirement]) -> ResultLayout:
    """Describe a result that would be stored by the key of these requirements."""
    first, beside = next(side for side in sides if not side.is_broadcast), anchor(sides)
    return ResultLayout(
        schema=step.schema,
        inputs=[side.table for side in sides],
        key=step.key,
        key_kinds=first.key_kinds,
        beside=beside,
        time=step.time,
        local_inputs=local_inputs(step),
    )


def _shuffled(side: Requirement, wanted: Partitioning, fixed: Snapshot | None) -> Sort:
    scan, record = side.scan, side.table.record
    shuffle = Shuffle(inputs=(scan,), partitioning=wanted, key=side.key, schema=side.schema)
    time = [record.time] if record.time and record.time in side.schema.names else []
    return Sort(
        inputs=(shuffle,),
        partitioning=wanted,
        key=side.key,
        order=(*side.key, *time),
        schema=side.schema,
        beside=fixed,
    )


def keyed_side(
    table: Snapshot, columns: Sequence[pa.Field], key: Sequence[str], selection: RunFilter = ALL
) -> Requirement:
    """Ask for `columns`, with `key` in the types that keys are hashed in."""
    if not key:
        raise UsageError(f"{table.owner} has no key", "load it again with --replace --key COLUMN")
    fields = {field.name: field for field in columns}
    for name in key:
        data_type = table.schema.field(name).type
        if (kind := kind_of(data_type)) is None:
            raise UsageError(
                f"{names.show(name)} of {table.owner} has the type {data_type}",
                "a key is an integer, text, binary or a date",
            )
        marks = marks_of(fields.get(name, table.schema.field(name)))
        fields[name] = with_marks(pa.field(name, KEY_TYPES[kind]), marks)
    return Requirement(table, pa.schema(fields.values()), tuple(key), selection)


def selection_of(table: TableRecord, pinned: Sequence[Sequence[pa.Array]]) -> RunFilter:
    """Select the buckets of the key values that occur in every entry of `pinned`."""
    return reduce(and_, (of_keys(keys, table.group.buckets) for keys in pinned), ALL)


def check_keys_match(sides: Sequence[Requirement]) -> None:
    def kinds(side: Requirement) -> list[str]:
        return [str(kind_of(side.schema.field(name).type)) for name in side.key]

    def described(side: Requirement) -> str:
        return f"{names.listing(side.key)} of {side.table.owner} ({', '.join(kinds(side))})"

    for side in sides[1:]:
        if kinds(side) != kinds(sides[0]):
            hint = "load one table --with the other, which brings its key to the same type"
            if {*kinds(side)} ^ {*kinds(sides[0])} == {"binary", "text"}:
                hint += "; `cohabit rebucket TABLE --key-type uuid` converts UUIDs that are bytes"
            raise UsageError(f"the key {described(side)} cannot match {described(sides[0])}", hint)
    for parts in zip(*([(side.table, name) for name in side.key] for side in sides), strict=True):
        is_uuid = any(mark_of(table.schema.field(name)) == UUID for table, name in parts)
        for table, name in parts if is_uuid else ():
            if not table.holds_uuids(name):
                notice(
                    f"{names.show(name)} of {table.owner} is text, which matches a UUID only in"
                    f" lower case with hyphens; loading it with --type {name}=uuid lifts that"
                )


def as_key(owner: str, name: str, column: pa.ChunkedArray, key_type: pa.DataType) -> pa.Array:
    given = without_nan(column)
    key = to_key(given, str(kind_of(key_type)))
    if key.null_count > given.null_count:
        raise UsageError(
            f"{names.show(name)} of {owner} has numbers that are no 64-bit integers",
            "a key is an integer, text, binary or a date",
        )
    return key
