"""CoS-HDFS's rule for giving a block its locator (Fahmy et al., section 4.3).

A locator's files stay on one set of nodes here. So each block that seeds an entry of the locator
table opens a locator of its own, and the later ones join whichever has the least loaded nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import ceil

from cohabit.common.geometry import Box
from cohabit.placement.placer import Placer

OVERLAP = 0.8
BEST_FEW = 2
"""The paper's m, for which it gives no value."""
SEED_SHARE = 0.05


@dataclass
class LocatorEntry:
    """A row of the paper's locator table: a rectangle, and the locators of its blocks."""

    name: str
    rectangle: Box
    blocks: int = 0
    locators: list[str] = field(default_factory=list)


def assign(
    blocks: Sequence[tuple[Box | None, int]],
    table: Sequence[LocatorEntry],
    placer: Placer,
    data_set: str,
) -> list[tuple[int, str]]:
    """An entry and a locator for each box and size. `placer` foresees where they will land."""
    seeds = ceil(SEED_SHARE * len(blocks) / len(table))
    chosen = []
    for box, size in blocks:

        def has_room(entry: LocatorEntry, size: int = size) -> bool:
            return not entry.locators or bool(_with_room(entry, size, placer))

        number = choose_entry(box, table, has_room)
        entry = table[number]
        if entry.blocks < seeds or not (roomy := _with_room(entry, size, placer)):
            # The store's own policy chooses new nodes, for a seed as for an entry that is full.
            locator = entry.name + (f".{len(entry.locators)}" if entry.locators else "")
            entry.locators.append(locator)
        else:
            locator = min(roomy, key=lambda each: _load(each, placer))
        entry.blocks += 1
        placer.place(size, locator, data_set)
        chosen.append((number, locator))
    return chosen


def choose_entry(
    box: Box | None, table: Sequence[LocatorEntry], has_room: Callable[[LocatorEntry], bool]
) -> int:
    """A block of shapes that are all null or empty has no box, and fits everywhere."""
    shares = [covered_share(box, entry.rectangle) if box else 1.0 for entry in table]
    by_share = sorted(range(len(table)), key=lambda number: -shares[number])
    overlapping = [number for number in by_share if shares[number] > 0] or by_share
    best = [number for number in overlapping if shares[number] > OVERLAP] or overlapping[:BEST_FEW]
    ranked = sorted(best, key=lambda number: table[number].blocks)
    ranked += [number for number in overlapping if number not in best]
    return next((number for number in ranked[:2] if has_room(table[number])), ranked[0])


def covered_share(box: Box, by: Box) -> float:
    """Of its area; or of its length, if it has no area."""
    share = 1.0
    for low, high, start, stop in (box[::2] + by[::2], box[1::2] + by[1::2]):
        common = min(high, stop) - max(low, start)
        share *= max(common, 0) / (high - low) if high > low else common >= 0
    return share


def _with_room(entry: LocatorEntry, size: int, placer: Placer) -> list[str]:
    return [locator for locator in entry.locators if not placer.is_crowded_out(locator, size)]


def _load(locator: str, placer: Placer) -> float:
    nodes = [
        placer.nodes[name] for name in placer.usage.by_locator[locator] if name in placer.nodes
    ]
    return sum(placer.usage.used[node.name] / node.speed for node in nodes) / max(1, len(nodes))
