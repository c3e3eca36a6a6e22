"""The `random` base policy: HDFS's rack-aware rule, which is the papers' baseline."""

from collections.abc import Iterator, Mapping, Sequence
from random import Random

from cohabit.placement.topology import Node


def rank_at_random(
    eligible: Sequence[Node], racks: Mapping[str, list[Node]], random: Random
) -> Iterator[Node]:
    """Yield a random node, then the nodes of one other rack, then all nodes, in random order."""
    if not eligible:
        return
    first = random.choice(eligible)
    yield first
    if len(racks) > 1:
        while (rack := random.choice(eligible).rack) == first.rack:
            pass
        yield from _shuffled(list(racks[rack]), random)
    yield from _shuffled(list(eligible), random)


def by_rack(nodes: Sequence[Node]) -> dict[str, list[Node]]:
    racks: dict[str, list[Node]] = {}
    for node in nodes:
        racks.setdefault(node.rack, []).append(node)
    return racks


def _shuffled(nodes: list[Node], random: Random) -> Iterator[Node]:
    """Shuffle lazily: one draw for each node taken, where `Random.shuffle` would make them all."""
    while nodes:
        index = random.randrange(len(nodes))
        nodes[index], nodes[-1] = nodes[-1], nodes[index]
        yield nodes.pop()
