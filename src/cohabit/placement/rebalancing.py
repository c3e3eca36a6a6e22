"""Evens out the nodes' processing times (bytes / speed), moving as few bytes as it can.

Each step hands one whole locator from a node that has too much to the one that has least. Where
replica sets are bounded, it hands over all locators of a set, so that their number stays the same.
"""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

from cohabit.placement.placer import Placer
from cohabit.placement.recovery import Move, Placed, by_locator
from cohabit.placement.replica_sets import NodeSet
from cohabit.placement.rules import EVERYWHERE
from cohabit.placement.safety import spread
from cohabit.placement.topology import Node

TOLERANCE = 0.03
"""The relative difference in processing time up to which two nodes count as even."""

# A move that takes more of the gap between two nodes does little but swap their places. Whole
# replica sets are so large that such moves would add up.
_WORTH_MOVING, _WORTH_MOVING_A_SET = 0.67, 0.5

_size = attrgetter("size")


@dataclass(eq=False)
class _Unit:
    """Files that move together: those of a locator, or one that has none."""

    files: list[Placed]
    size: int
    data_set: str
    nodes: NodeSet


def plan_rebalance(
    files: Iterable[Placed], placer: Placer, only_to: str | None = None
) -> list[Move]:
    """Return the moves that even out the nodes' processing times.

    Only locators that are whole on one set of nodes move. The others are for recovery.
    """
    files = list(files)
    groups = [
        unit
        for unit in by_locator(files)
        if all(file.nodes == file.good == unit[0].nodes for file in unit)
        and placer.nodes.keys() >= set(unit[0].nodes)
        and unit[0].data_set != EVERYWHERE
    ]
    is_bounded = placer.rules.replica_sets is not None
    if is_bounded:
        by_set: dict[NodeSet, list[Placed]] = defaultdict(list)
        for unit in groups:
            by_set[unit[0].nodes] += unit
        groups = list(by_set.values())
    units = [
        _Unit(g, sum(map(_size, g)), "" if is_bounded else g[0].data_set, g[0].nodes)
        for g in groups
    ]
    balance = _Balance(files, units, placer)
    while balance.step(only_to):
        pass
    return [Move(f, unit.nodes) for unit in units for f in unit.files if f.nodes != unit.nodes]


class _Balance:
    """The nodes' loads, as the moves that are chosen so far would leave them."""

    def __init__(self, files: list[Placed], units: list[_Unit], placer: Placer) -> None:
        self._placer = placer
        self._worth = _WORTH_MOVING_A_SET if placer.rules.replica_sets else _WORTH_MOVING
        self._bytes: dict[str, int] = defaultdict(int)
        self._shares: dict[tuple[str, str], int] = defaultdict(int)
        self._units: dict[str, dict[str, list[_Unit]]] = defaultdict(lambda: defaultdict(list))
        for file in files:
            for name in file.nodes:
                self._bytes[name] += file.size
        for unit in sorted((unit for unit in units if unit.size), key=_size):
            for name in unit.nodes:
                self._units[name][unit.data_set].append(unit)
                self._shares[name, unit.data_set] += unit.size
        nodes = placer.nodes.values()
        self._mean_time = sum(self._bytes[n.name] for n in nodes) / sum(n.speed for n in nodes)

    def step(self, only_to: str | None) -> bool:
        """Make one move, if there is one that lowers the greater of two times."""
        nodes = sorted(self._placer.nodes.values(), key=self._time)
        cramped = {node.name for node in nodes if not self._placer.keeps_headroom(node, 0)}
        sources = sorted(nodes, key=lambda node: (node.name not in cramped, -self._time(node)))
        for target in (n for n in nodes if n.name not in cramped and only_to in (None, n.name)):
            for source in sources:
                if source.name in cramped:
                    below = float("inf")
                elif self._time(source) > self._time(target) * (1 + TOLERANCE):
                    below = (self._time(source) - self._time(target)) * target.speed
                else:
                    break
                for unit in self._candidates(source, target):
                    if unit.size <= below * self._worth and self._may_move(unit, source, target):
                        self._move(unit, source, target)
                        return True
        return False

    def _time(self, node: Node) -> float:
        return self._bytes[node.name] / node.speed

    def _candidates(self, source: Node, target: Node) -> Iterator[_Unit]:
        """Yield the source's units: by how uneven their data set is, then by how well they fit."""

        def unevenness(data_set: str) -> float:
            return (
                self._shares[target.name, data_set] / target.speed
                - self._shares[source.name, data_set] / source.speed
            )

        wanted = min(
            (self._time(source) - self._mean_time) * source.speed,
            (self._mean_time - self._time(target)) * target.speed,
        )
        data_sets = [
            self._units[source.name][d] for d in sorted(self._units[source.name], key=unevenness)
        ]
        for units in data_sets:
            cut = bisect_right(units, wanted, key=_size)
            for index in chain(reversed(range(cut)), range(cut, len(units))):
                yield units[index]

    def _may_move(self, unit: _Unit, source: Node, target: Node) -> bool:
        if target.name in unit.nodes or not self._placer.keeps_headroom(target, unit.size):
            return False
        others = [self._placer.nodes[name] for name in unit.nodes if name != source.name]
        after = [node.name for node in (*others, target)]
        if not all(self._placer.keeps_region(after, d) for d in {f.data_set for f in unit.files}):
            return False
        before, required = spread([*others, source]), self._placer.required
        return spread([*others, target]).meets(before.at_most(required))

    def _move(self, unit: _Unit, source: Node, target: Node) -> None:
        units = self._units[source.name][unit.data_set]
        index = bisect_right(units, unit.size, key=_size) - 1
        while units[index] is not unit:
            index -= 1
        del units[index]
        insort(self._units[target.name][unit.data_set], unit, key=_size)
        unit.nodes = tuple(sorted({*unit.nodes, target.name} - {source.name}))
        for node, change in ((source, -unit.size), (target, unit.size)):
            self._bytes[node.name] += change
            self._shares[node.name, unit.data_set] += change
            self._placer.usage.add([node.name], change, None, unit.data_set)
