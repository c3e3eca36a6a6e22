"""Writes a layer's rows: along its group's cells, with copies; or as blocks of its own."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Cuts, Group, Run, Space
from cohabit.common import arrays, wkb
from cohabit.common.geometry import GEOMETRY, Box
from cohabit.common.units import MIB
from cohabit.engine.threads import map_in_order
from cohabit.files.commit.write import placer_for
from cohabit.files.runtime.cluster import scratch_directory
from cohabit.spatial import block_rule, partitionings
from cohabit.spatial.cells import cell_of, centres, locator_rectangles, rectangles, touched
from cohabit.spatial.sample import Sample
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.shuffle.blocks import SLOT
from cohabit.tables.shuffle.partitioner import Partitioner
from cohabit.tables.write.request import MOST_CELLS
from cohabit.tables.write.run_writer import RunLayout, write_runs
from cohabit.tables.write.writes import GroupWrite

BLOCK_BYTES = 8 * MIB


def new_space(sample: Sample, settings: Space, cells: int | None, nodes: int) -> tuple[Space, int]:
    """With cells drawn for the sample, and their number. Blocks have about a locator a node."""
    has_blocks = settings.layout == "blocks"
    cells = cells or min(nodes if has_blocks else choose_buckets(sample.bytes, nodes), MOST_CELLS)
    cuts = partitionings.draw(sample, cells, settings.partitioning)
    overlaps = has_blocks and settings.partitioning == "rtree"
    extents = partitionings.extents(sample, cuts, cells) if overlaps else ()
    block_bytes = (settings.block_bytes or BLOCK_BYTES) if has_blocks else None
    return replace(settings, cuts=cuts, extents=extents, block_bytes=block_bytes), cells


class LayerWriter:
    """Writes rows of one layer as runs of its group's cells, or as blocks."""

    def __init__(
        self,
        writes: GroupWrite,
        name: str,
        layout: RunLayout,
        colocate: bool,
        on_progress: Callable[[float], None],
    ) -> None:
        self._writes, self._group = writes, writes.group
        self._name, self._layout, self._colocate = name, layout, colocate
        self._on_progress = on_progress

    def write(
        self, tables: Iterable[pa.Table], sample: Sample, present: Sequence[Run]
    ) -> list[Run]:
        """`sample` is of these rows, and `present` are the runs that the group has already."""
        space, cells = self._group.space, self._group.buckets
        assert space is not None
        if space.block_bytes is not None:
            return self._in_blocks(space, tables, sample, present)
        with closing(self._partitioner(2 * cells)) as rows:
            for table in map_in_order(partial(_with_copies, space.cuts), tables):
                rows.add(table, None)
            rows.finish()
            own = {2 * cell: (cell, self._group.locator(cell)) for cell in range(cells)}
            copies = {slot + 1: place for slot, place in own.items()}
            return self._runs(rows, own, copies=False) + self._runs(rows, copies, copies=True)

    def _in_blocks(
        self, space: Space, tables: Iterable[pa.Table], sample: Sample, present: Sequence[Run]
    ) -> list[Run]:
        count = min(max(1, ceil(sample.bytes / (space.block_bytes or 1))), MOST_CELLS)
        cuts = partitionings.draw(sample, count, space.partitioning)
        found: dict[int, tuple[Box | None, int]] = {}
        with closing(self._partitioner(count)) as rows:
            for table in (table for table in tables if table.num_rows):
                boxes = wkb.boxes(table[GEOMETRY])
                slots, row_bytes = cell_of(cuts, centres(boxes)), table.nbytes / table.num_rows
                order = np.argsort(slots)
                numbers, starts = np.unique(slots[order], return_index=True)
                for block, own in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
                    before, size = found.get(block, (None, 0))
                    box = wkb.bounds(boxes[:, own])
                    found[block] = (
                        box.around(before) if box else before,
                        size + int(len(own) * row_bytes),
                    )
                rows.add(table.append_column(SLOT, arrays.arrow(slots.astype(np.int32))), None)
            rows.finish()
            blocks = sorted(found)
            places = self._assigned(space, [found[block] for block in blocks], present)
            return self._runs(rows, dict(zip(blocks, places, strict=True)), copies=False)

    def _assigned(
        self, space: Space, blocks: list[tuple[Box | None, int]], present: Sequence[Run]
    ) -> list[tuple[int, str]]:
        cluster, group = self._writes.cluster, self._group
        table = _locator_table(group, space, present)
        states, locators = cluster.probe(), [name for entry in table for name in entry.locators]
        with cluster.catalog.read() as db:
            placer = placer_for(db, states, [group.data_set], locators)
        return block_rule.assign(blocks, table, placer, group.data_set)

    def _partitioner(self, slots: int) -> Partitioner:
        return Partitioner(
            [SLOT], lambda _: slots, scratch_directory(self._writes.cluster.directory)
        )

    def _runs(
        self, rows: Partitioner, places: dict[int, tuple[int, str]], *, copies: bool
    ) -> list[Run]:
        runs = write_runs(
            self._writes.to(self._name, copies=copies),
            self._group.data_set,
            rows,
            self._layout,
            lambda slot: places[slot][1] if self._colocate else None,
            self._on_progress,
            slots={slot: bucket for slot, (bucket, _) in places.items()},
        )
        return [replace(run, is_copy=copies) for run in runs]


def _with_copies(cuts: Cuts, table: pa.Table) -> pa.Table:
    """A shape belongs to the cell with its box's lower left corner. Odd slots have the copies."""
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


def _locator_table(
    group: Group, space: Space, present: Sequence[Run]
) -> list[block_rule.LocatorEntry]:
    table = [
        block_rule.LocatorEntry(group.locator(number), rectangle)
        for number, rectangle in enumerate(locator_rectangles(space))
    ]
    for run in present:
        entry, locator = table[run.bucket], run.file.locator
        entry.blocks += 1
        if locator is not None and locator not in entry.locators:
            entry.locators.append(locator)
    return table
