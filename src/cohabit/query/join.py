"""Joins two tables bucket by bucket, on equal keys."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.common.names import Names
from cohabit.common.units import KIB, MIB
from cohabit.errors import UsageError
from cohabit.files.tasks import TaskContext
from cohabit.query.align import check_keys_match, keyed_side
from cohabit.query.join_pairs import KINDS, NO_ROW, pairs
from cohabit.query.plan import Plan, Side
from cohabit.tables.scan import Scan, joined, key_slices
from cohabit.tables.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.expressions import Filter

_PIECE_BYTES = 16 * MIB
_PIECE_ROWS = 256 * KIB


@dataclass(frozen=True)
class JoinOptions:
    how: str
    on: Names | None
    columns: Names | None
    where: str | None
    left_where: str | None
    right_where: str | None
    suffix: str


class _Source(NamedTuple):
    """Where a column of the result comes from. A key comes from whichever side has the row."""

    left: str | None
    right: str | None


def plan_join(left: Snapshot, right: Snapshot, options: JoinOptions) -> Plan:
    how = names.resolve(options.how, KINDS, "join kind", "Cohabit")
    left_key, right_key = _keys(left, right, options.on)
    whole = [
        keyed_side(t, list(t.schema), key) for t, key in ((left, left_key), (right, right_key))
    ]
    check_keys_match(whole)
    sources = _sources(
        left, right, dict(zip(left_key, right_key, strict=True)), how, options.suffix
    )
    available = pa.schema(
        (name, (whole[0].schema.field(s.left) if s.left else whole[1].schema.field(s.right)).type)
        for name, s in sources.items()
    )
    chosen = _chosen(options.columns, sources, left, right, right_key)
    where = _filter("--where", options.where, available)
    before = [
        _filter("--left-where", options.left_where, whole[0].schema),
        _filter("--right-where", options.right_where, whole[1].schema),
    ]
    used = {name: sources[name] for name in [*chosen, *(where.columns if where else [])]}
    pinned = _pinned(how, whole, sources, available, where, before)
    sides = []
    for index, side in enumerate(whole):
        condition = before[index]
        read = {source[index] for source in used.values()} | set(
            condition.columns if condition else []
        )
        fields = [field for field in side.schema if field.name in read]
        sides.append(keyed_side(side.table, fields, side.key, pinned[index]))
    job = _Job(how, used, available, chosen, where, before)
    return Plan(
        "joining",
        sides,
        job.run,
        pa.schema(map(available.field, chosen)),
        left_key,
        left.record.time if left.record.time in chosen else None,
        job.has_output,
    )


@dataclass(frozen=True)
class _Job:
    how: str
    sources: dict[str, _Source]
    available: pa.Schema
    chosen: list[str]
    where: "Filter | None"
    before: Sequence["Filter | None"]

    def has_output(self, has_rows: Sequence[bool]) -> bool:
        left, right = has_rows
        outer = {"left": left, "anti": left, "right": right, "full": left or right}
        return outer.get(self.how, left and right)

    def run(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        for tables in key_slices(context.reader, scans):
            runs = [
                [condition.apply(run) for run in of_side] if condition else of_side
                for of_side, condition in zip(tables, self.before, strict=True)
            ]
            left, right = (joined(r, scan.schema) for r, scan in zip(runs, scans, strict=True))
            left_keys, right_keys = (
                [run.select(scan.key).rename_columns(scans[0].key) for run in of_side]
                for of_side, scan in zip(runs, scans, strict=True)
            )
            row_bytes = sum(arrays.decoded_bytes(t) // max(1, t.num_rows) for t in (left, right))
            most_rows = min(_PIECE_ROWS, 1 + 2 * _PIECE_BYTES // (1 + row_bytes))
            for left_rows, right_rows in pairs(left_keys, right_keys, self.how, most_rows):
                if self.where is not None:
                    tested = self._gather(self.where.columns, left, right, left_rows, right_rows)
                    kept = self.where.rows(tested, len(left_rows))
                    left_rows, right_rows = left_rows.take(kept), right_rows.take(kept)
                if len(left_rows):
                    yield self._gather(self.chosen, left, right, left_rows, right_rows)

    def _gather(
        self,
        wanted: list[str],
        left: pa.Table,
        right: pa.Table,
        left_rows: Int64s,
        right_rows: Int64s,
    ) -> pa.Table:
        """In one piece, a side has a row for every pair or for none."""
        columns = []
        for name in wanted:
            source = self.sources[name]
            if source.left is not None and left_rows[0] != NO_ROW:
                columns.append(left[source.left].take(arrays.arrow(left_rows)))
            elif source.right is not None and right_rows[0] != NO_ROW:
                columns.append(right[source.right].take(arrays.arrow(right_rows)))
            else:
                columns.append(pa.nulls(len(left_rows), self.available.field(name).type))
        return pa.Table.from_arrays(columns, names=wanted)


def _keys(
    left: Snapshot, right: Snapshot, on: Names | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if on is None:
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


def _sources(
    left: Snapshot, right: Snapshot, keys: dict[str, str], how: str, suffix: str
) -> dict[str, _Source]:
    sources = {name: _Source(name, keys.get(name)) for name in left.schema.names}
    if how in ("semi", "anti"):
        return sources
    for own in right.schema.names:
        name = own
        if names.find(own, sources) and not suffix and own not in keys.values():
            raise UsageError(
                f"both tables have a column {names.show(own)}, so --suffix cannot be empty"
            )
        while names.find(name, sources) or (name != own and names.find(name, right.schema.names)):
            name += suffix or "_right"
        sources[name] = _Source(None, own)
    return sources


def _chosen(
    columns: Names | None,
    sources: dict[str, _Source],
    left: Snapshot,
    right: Snapshot,
    right_key: Sequence[str],
) -> list[str]:
    """The right table's own copy of the key is there only for those who ask for it."""
    if columns is None:
        return [name for name, s in sources.items() if s.left or s.right not in right_key]
    qualified = {
        names.fold(
            f"{left.record.name}.{s.left}" if s.left else f"{right.record.name}.{s.right}"
        ): name
        for name, s in reversed(sources.items())
    }
    given = names.split(columns, sources)
    if not given:
        raise UsageError("--columns names no column")
    plain = [names.find(name, sources) or qualified.get(names.fold(name), name) for name in given]
    return names.resolve_columns(plain, list(sources), "the join")


def _pinned(
    how: str,
    sides: Sequence[Side],
    sources: dict[str, _Source],
    available: pa.Schema,
    where: "Filter | None",
    before: Sequence["Filter | None"],
) -> list[list[pa.Table]]:
    """A side's own filter also prunes the other side, unless that one's unmatched rows appear."""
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


def _filter(option: str, condition: str | None, schema: pa.Schema) -> "Filter | None":
    if condition is None:
        return None
    from cohabit.query.expressions import Filter

    return Filter.checked(option, condition, schema)
