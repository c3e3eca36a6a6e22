"""Writes a layer's rows: along its group's cells, with copies; or as blocks of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil

from cohabit.catalog.records import Group, Run, Space
from cohabit.common.geometry import Box
from cohabit.common.units import MIB
from cohabit.files.commit.write import placer_for
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.spatial import block_rule, partitionings
from cohabit.spatial.cells import locator_rectangles
from cohabit.spatial.division import Division, LayerRows
from cohabit.spatial.sample import BoxSample
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.shuffle.blocks import BucketedRows
from cohabit.tables.write.request import MOST_CELLS
from cohabit.tables.write.run_writer import RunLayout, Sieves, write_runs
from cohabit.tables.write.writes import GroupWrite

BLOCK_BYTES = 8 * MIB


def new_space(
    sample: BoxSample, settings: Space, cells: int | None, nodes: int
) -> tuple[Space, int]:
    """Draw cells for a sample, and return the space with their number."""
    has_blocks = settings.layout == "blocks"
    # Blocks get about one locator for each node.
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
        budget: MemoryBudget | None = None,
        sieves: Sieves | None = None,
    ) -> None:
        self._writes, self._group = writes, writes.group
        self._name, self._layout, self._colocate = name, layout, colocate
        self._on_progress, self._budget, self._sieves = on_progress, budget, sieves

    def write(self, rows: LayerRows, present: Sequence[Run]) -> list[Run]:
        """Write the rows and return their runs. `present` are the runs that the group has."""
        space, cells = self._group.space, self._group.buckets
        assert space is not None
        if space.block_bytes is not None:
            return self._in_blocks(space, rows, present)
        with rows.divided(Division(space.cuts, 2 * cells, has_copies=True)) as (slots, _):
            own = {2 * cell: (cell, self._group.locator(cell)) for cell in range(cells)}
            copies = {slot + 1: place for slot, place in own.items()}
            return self._runs(slots, own, copies=False) + self._runs(slots, copies, copies=True)

    def _in_blocks(self, space: Space, rows: LayerRows, present: Sequence[Run]) -> list[Run]:
        sample = rows.sample()
        count = min(max(1, ceil(sample.bytes / (space.block_bytes or 1))), MOST_CELLS)
        cuts = partitionings.draw(sample, count, space.partitioning)
        with rows.divided(Division(cuts, count, has_copies=False)) as (slots, found):
            blocks = sorted(found)
            places = self._assigned(space, [found[block] for block in blocks], present)
            return self._runs(slots, dict(zip(blocks, places, strict=True)), copies=False)

    def _assigned(
        self, space: Space, blocks: list[tuple[Box | None, int]], present: Sequence[Run]
    ) -> list[tuple[int, str]]:
        cluster, group = self._writes.cluster, self._group
        table = _locator_table(group, space, present)
        states, locators = cluster.probe(), [name for entry in table for name in entry.locators]
        with cluster.catalog.read() as db:
            placer = placer_for(db, states, [group.data_set], locators)
        return block_rule.assign(blocks, table, placer, group.data_set)

    def _runs(
        self, rows: BucketedRows, places: dict[int, tuple[int, str]], *, copies: bool
    ) -> list[Run]:
        runs = write_runs(
            self._writes.to(self._name, copies=copies),
            self._group.data_set,
            rows,
            self._layout,
            lambda slot: places[slot][1] if self._colocate else None,
            self._on_progress,
            self._budget,
            slots={slot: bucket for slot, (bucket, _) in places.items()},
            # A copy that is left out is no further row.
            sieves=self._sieves and (Sieves(self._sieves.of) if copies else self._sieves),
        )
        return [replace(run, is_copy=copies) for run in runs]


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
        if locator is not None:
            boxes = entry.locators.setdefault(locator, [])
            if run.bounds is not None:
                boxes.append(run.bounds)
    return table
