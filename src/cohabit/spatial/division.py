"""Gives each row of a layer its slot: a cell, a cell's copies, or a block."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Cuts
from cohabit.common import arrays, wkb
from cohabit.common.geometry import GEOMETRY, Box
from cohabit.spatial.cells import cell_of, centres, rectangles, touched
from cohabit.spatial.sample import BoxSample
from cohabit.tables.shuffle.blocks import SLOT, BucketedRows

BlockExtents = dict[int, tuple[Box | None, int]]
"""For each block that has rows, the box around its shapes and its bytes."""


@dataclass(frozen=True)
class Division:
    """A way to divide rows into cells with their copies, or into blocks. Tasks can be sent it."""

    cuts: Cuts
    slots: int
    has_copies: bool

    def of(self, table: pa.Table) -> tuple[pa.Table, BlockExtents]:
        """Add the column `SLOT` to a table that is not empty, and measure its blocks, if any."""
        if self.has_copies:
            return _with_copies(self.cuts, table), {}
        return _in_blocks(self.cuts, table)


class LayerRows(Protocol):
    """Rows that are to be divided by place, in the calling process or on the nodes."""

    @property
    def has_rows(self) -> bool: ...

    def sample(self) -> BoxSample: ...

    def divided(
        self, division: Division
    ) -> AbstractContextManager[tuple[BucketedRows, BlockExtents]]: ...


def add_extents(whole: BlockExtents, part: BlockExtents) -> None:
    for block, (box, size) in part.items():
        before, size_before = whole.get(block, (None, 0))
        whole[block] = box.around(before) if box else before, size_before + size


def _with_copies(cuts: Cuts, table: pa.Table) -> pa.Table:
    """Give each row the slot of its cell, and add a copy for each other cell that it touches.

    A shape belongs to the cell with its box's lower left corner. Odd slots have the copies.
    """
    boxes, cells = wkb.boxes(table[GEOMETRY]), rectangles(cuts)
    slots, copied, copy_slots = np.zeros(table.num_rows, np.int32), [], []
    for cell, rows in touched(cuts, boxes, np.arange(table.num_rows)):
        is_own = (boxes[0, rows] >= cells[cell].xmin) & (boxes[1, rows] >= cells[cell].ymin)
        slots[rows[is_own]] = 2 * cell
        copied.append(rows[~is_own])
        copy_slots.append(np.full(len(copied[-1]), 2 * cell + 1, np.int32))
    if any(map(len, copied)):
        table = pa.concat_tables([table, *(table.take(arrays.arrow(rows)) for rows in copied)])
    return table.append_column(SLOT, arrays.arrow(np.concatenate([slots, *copy_slots])))


def _in_blocks(cuts: Cuts, table: pa.Table) -> tuple[pa.Table, BlockExtents]:
    """Give each row the slot of the block with its box's centre, and measure the blocks."""
    boxes = wkb.boxes(table[GEOMETRY])
    slots, row_bytes = cell_of(cuts, centres(boxes)), table.nbytes / table.num_rows
    order = np.argsort(slots)
    numbers, starts = np.unique(slots[order], return_index=True)
    extents = {
        block: (wkb.bounds(boxes[:, own]), int(len(own) * row_bytes))
        for block, own in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True)
    }
    return table.append_column(SLOT, arrays.arrow(slots.astype(np.int32))), extents
