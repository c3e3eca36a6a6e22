"""What a task of `join` does with its bucket."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.common.units import KIB
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.join.columns import ColumnOrigin
from cohabit.query.operators.join.kernel import NO_ROW, pairs
from cohabit.query.plan.alignment import as_key
from cohabit.tables.read.scan import Scan, joined, read_pieces
from cohabit.tables.read.slices import HotKey, Slice, key_slices, slice_bytes
from cohabit.tables.write.redistribution import keyed
from cohabit.tables.write.run_writer import RunLayout

if TYPE_CHECKING:
    from cohabit.query.sql.trees.filters import Filter

_PIECE_ROWS = 256 * KIB


@dataclass(frozen=True)
class JoinSide:
    """One table of a join, with the filter that is applied to it first."""

    owner: str
    layout: RunLayout
    """The side's schema, with the columns that it is joined on as the key."""
    condition: "Filter | None"

    def filtered(self, table: pa.Table) -> pa.Table:
        return self.condition.apply(table) if self.condition else table


@dataclass(frozen=True)
class JoinTask:
    """Joins one bucket of two tables. It is sent to the nodes, and keeps no state."""

    how: str
    sources: dict[str, ColumnOrigin]
    available: pa.Schema
    chosen: list[str]
    where: "Filter | None"
    sides: Sequence[JoinSide]
    broadcast: int | None
    """The side that every task has all of. The other is then not sorted by the join's key."""

    def has_output(self, has_rows: Sequence[bool]) -> bool:
        left, right = has_rows
        outer = {"left": left, "anti": left, "right": right, "full": left or right}
        return outer.get(self.how, left and right)

    def run(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        join = partial(self._join, slice_bytes(context) // 3)
        if self.broadcast is not None:
            whole = list(self._converted(context, scans, self.broadcast))
            for piece in self._converted(context, scans, 1 - self.broadcast):
                yield from join([[piece], whole] if self.broadcast else [whole, [piece]])
            return
        for part in key_slices(context, scans):
            if isinstance(part, HotKey):
                yield from self._of_hot_key(part, join)
            else:
                both = zip(self.sides, part, strict=True)
                yield from join([list(map(side.filtered, runs)) for side, runs in both])

    def _converted(
        self, context: TaskContext, scans: Sequence[Scan], index: int
    ) -> Iterator[pa.Table]:
        side = self.sides[index]
        for piece in read_pieces(context.reader, scans[index], slice_bytes(context) // 2):
            yield side.filtered(keyed(piece, side.layout, partial(as_key, side.owner)))

    def _of_hot_key(
        self, hot: HotKey, join: Callable[[Slice], Iterator[pa.Table]]
    ) -> Iterator[pa.Table]:
        """Join one hot key in pieces. Either all rows of the two sides match, or none do."""

        def pieces(index: int) -> Iterator[pa.Table]:
            return filter(len, map(self.sides[index].filtered, hot.pieces(index)))

        firsts = [next(pieces(index), None) for index in (0, 1)]
        if any(
            first is None or any(first[name].null_count for name in side.layout.key)
            for side, first in zip(self.sides, firsts, strict=True)
        ):
            for left in pieces(0) if self.has_output([True, False]) else ():
                yield from join([[left], []])
            for right in pieces(1) if self.has_output([False, True]) else ():
                yield from join([[], [right]])
        elif self.how != "anti":
            for left in pieces(0):
                for right in [firsts[1]] if self.how == "semi" else pieces(1):
                    yield from join([[left], [right]])

    def _join(self, piece_bytes: int, runs: Slice) -> Iterator[pa.Table]:
        layouts = [side.layout for side in self.sides]
        left, right = (joined(r, layout.schema) for r, layout in zip(runs, layouts, strict=True))
        left_keys, right_keys = (
            [run.select(layout.key).rename_columns(layouts[0].key) for run in of_side]
            for of_side, layout in zip(runs, layouts, strict=True)
        )
        row_bytes = sum(arrays.decoded_bytes(t) // max(1, t.num_rows) for t in (left, right))
        most_rows = min(_PIECE_ROWS, 1 + piece_bytes // (1 + row_bytes))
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
        """Gather the `wanted` columns for some pairs. A side has a row for all pairs or none."""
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
