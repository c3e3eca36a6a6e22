"""CoS-HDFS's rule for giving a block its locator (Fahmy et al., section 4.3).

A locator's files stay on one set of nodes here, so each block that seeds an entry of the locator
table opens a locator of its own. The paper gives each later block to the entry's least loaded
nodes, which scatters neighbours as soon as an entry has several seeds. Here a seed's locator takes
the patch of blocks around it, and load decides only where place does not.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cohabit.common.compiled import Float64s
from cohabit.common.geometry import Box
from cohabit.placement.placer import Placer

OVERLAP = 0.8
BEST_FEW = 2
"""The paper's m, for which it gives no value."""
BLOCKS_A_SEED = 20
"""The paper's 5%."""


@dataclass
class LocatorEntry:
    """A row of the paper's locator table: a rectangle, and the locators of its blocks."""

    name: str
    rectangle: Box
    blocks: int = 0
    locators: dict[str, list[Box]] = field(default_factory=dict)
    """Each with the boxes of its blocks from earlier batches."""

    def new_locator(self) -> str:
        number = len(self.locators)
        # A locator whose blocks have all been deleted leaves a gap in the numbers.
        while (locator := f"{self.name}.{number}" if number else self.name) in self.locators:
            number += 1
        self.locators[locator] = []
        return locator


class _NewBlock(NamedTuple):
    """A block of the batch that is being placed."""

    number: int
    box: Box | None
    size: int


class _Quota(NamedTuple):
    """The limits on how many blocks of one batch a locator takes."""

    patch: float
    """For a new one. It is the same in every entry, so that the nodes fill evenly."""
    most: float
    """For one of an earlier batch: all that a node would hold if the batch were spread evenly."""


def assign(
    blocks: Sequence[tuple[Box | None, int]],
    table: Sequence[LocatorEntry],
    placer: Placer,
    data_set: str,
) -> list[tuple[int, str]]:
    """Choose an entry and a locator for each box and size. `placer` foresees where they land."""
    by_entry = defaultdict(list)
    for number, (box, size) in enumerate(blocks):
        entry = choose_entry(box, table, lambda _: True)
        table[entry].blocks += 1
        by_entry[entry].append(_NewBlock(number, box, size))
    share = max(BLOCKS_A_SEED, len(blocks) / len(table))
    quota = _Quota(
        patch=share / (share // BLOCKS_A_SEED),
        most=max(BLOCKS_A_SEED, placer.rules.replicas * len(blocks) / max(1, len(placer.nodes))),
    )
    chosen = {}
    for entry, own in by_entry.items():
        for block, locator in _by_place(own, table[entry], quota, placer):
            place = entry, locator
            if placer.is_crowded_out(locator, block.size):
                table[entry].blocks -= 1
                place = _where_there_is_room(block, table, placer)
                table[place[0]].blocks += 1
            placer.place(block.size, place[1], data_set)
            chosen[block.number] = place
    return [chosen[number] for number in range(len(blocks))]


def choose_entry(
    box: Box | None, table: Sequence[LocatorEntry], has_room: Callable[[LocatorEntry], bool]
) -> int:
    """Choose an entry that covers much of a box, preferring one with few blocks and with room."""
    # A block of shapes that are all null or empty has no box, and fits everywhere.
    shares = [covered_share(box, entry.rectangle) if box else 1.0 for entry in table]
    by_share = sorted(range(len(table)), key=lambda number: -shares[number])
    overlapping = [number for number in by_share if shares[number] > 0] or by_share
    best = [number for number in overlapping if shares[number] > OVERLAP] or overlapping[:BEST_FEW]
    ranked = sorted(best, key=lambda number: table[number].blocks)
    ranked += [number for number in overlapping if number not in best]
    return next((number for number in ranked[:2] if has_room(table[number])), ranked[0])


def covered_share(box: Box, by: Box) -> float:
    """Return the share of a box's area that `by` covers, or of its length if it has no area."""
    share = 1.0
    for low, high, start, stop in (box[::2] + by[::2], box[1::2] + by[1::2]):
        common = min(high, stop) - max(low, start)
        share *= max(common, 0) / (high - low) if high > low else common >= 0
    return share


def _by_place(
    blocks: Sequence[_NewBlock], entry: LocatorEntry, quota: _Quota, placer: Placer
) -> Iterator[tuple[_NewBlock, str]]:
    """Give each block the locator that has most of the earlier blocks that it overlaps.

    Those that overlap none, or whose locator has taken its most, are cut into patches.
    """
    earlier = {locator: np.array(boxes).T for locator, boxes in entry.locators.items() if boxes}
    taken: Counter[str] = Counter()
    left_over = []
    for block in blocks:
        met = {locator: _overlapped(block.box, boxes) for locator, boxes in earlier.items()}
        highest = max(met.values(), default=0)
        best = [each for each in met if met[each] == highest > 0 and taken[each] < quota.most]
        if best:
            locator = _least_loaded(best, placer)
            taken[locator] += 1
            yield block, locator
        else:
            left_over.append(block)
    seeds = round(len(left_over) / quota.patch)
    if entry.locators and not seeds:
        for block in left_over:
            yield block, _least_loaded(list(entry.locators), placer)
        return
    for patch in _patches(left_over, max(1, seeds)):
        # The store's own policy chooses the nodes of a new locator.
        locator = entry.new_locator()
        yield from ((block, locator) for block in patch)


def _patches(blocks: Sequence[_NewBlock], count: int) -> list[Sequence[_NewBlock]]:
    """Cut blocks into `count` equal sets of neighbours, by halving across the longer side."""
    if count == 1:
        return [blocks]
    boxes = np.array([block.box or Box(0, 0, 0, 0) for block in blocks])
    centres = boxes[:, :2] / 2 + boxes[:, 2:] / 2
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    ordered, half = [blocks[index] for index in order], count // 2
    cut = len(blocks) * half // count
    return _patches(ordered[:cut], half) + _patches(ordered[cut:], count - half)


def _overlapped(box: Box | None, others: Float64s) -> int:
    if box is None:
        return 0
    xmin, ymin, xmax, ymax = others
    apart = (xmin > box.xmax) | (xmax < box.xmin) | (ymin > box.ymax) | (ymax < box.ymin)
    return int(np.count_nonzero(~apart))


def _where_there_is_room(
    block: _NewBlock, table: Sequence[LocatorEntry], placer: Placer
) -> tuple[int, str]:
    """Find a locator with room for a block in its best or second best entry, or make a new one."""

    def with_room(entry: LocatorEntry) -> list[str]:
        return [each for each in entry.locators if not placer.is_crowded_out(each, block.size)]

    number = choose_entry(block.box, table, lambda each: not each.locators or bool(with_room(each)))
    roomy = with_room(table[number])
    return number, _least_loaded(roomy, placer) if roomy else table[number].new_locator()


def _least_loaded(locators: Sequence[str], placer: Placer) -> str:
    return min(locators, key=lambda locator: _load(locator, placer))


def _load(locator: str, placer: Placer) -> float:
    nodes = [
        placer.nodes[name] for name in placer.usage.by_locator[locator] if name in placer.nodes
    ]
    return sum(placer.usage.used[node.name] / node.speed for node in nodes) / max(1, len(nodes))
