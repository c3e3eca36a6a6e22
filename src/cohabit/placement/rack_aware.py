"""The `random` base policy: HDFS's rack-aware rule, which is the papers' baseline."""

from collections.abc import Iterator, Sequence
from random import Random

from cohabit.placement.topology import Node


def rank_at_random(eligible: Sequence[Node], random: Random) -> Iterator[Node]:
    """Any node, then the nodes of one other rack, then all others."""
    if not eligible:
        return
    first = random.choice(eligible)
    yield first
    if elsewhere := [node for node in eligible if node.rack != first.rack]:
        rack = random.choice(elsewhere).rack
        yield from _shuffled([node for node in elsewhere if node.rack == rack], random)
    yield from _shuffled(list(eligible), random)


def _shuffled(nodes: list[Node], random: Random) -> Iterator[Node]:
    """One draw for each node that is asked for, where `Random.shuffle` would make them all."""
    while nodes:
        index = random.randrange(len(nodes))
        nodes[index], nodes[-1] = nodes[-1], nodes[index]
        yield nodes.pop()
