"""The safety rules. Policies only rank nodes; every replica set is picked here.

A file's replicas stand on distinct nodes, on distinct hosts, and in at least two racks and two
regions (LDBAS's constraints 4 to 7, with regions added), each as far as the eligible nodes allow.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cohabit.placement.topology import Node


class Spread(NamedTuple):
    """How many failure domains of each kind a set of nodes covers."""

    hosts: int
    racks: int
    regions: int


def spread(nodes: Sequence[Node]) -> Spread:
    return Spread(
        len({node.host for node in nodes}),
        len({node.rack for node in nodes}),
        len({node.region for node in nodes}),
    )


def required_spread(eligible: Sequence[Node], replicas: int) -> Spread:
    hosts, racks, regions = spread(eligible)
    return Spread(min(hosts, replicas), min(racks, replicas, 2), min(regions, replicas, 2))


def pick_safely(ranked: Iterable[Node], eligible: Sequence[Node], replicas: int) -> list[Node]:
    """The earliest nodes of `ranked` that form a safe set. `ranked` covers all of `eligible`."""
    replicas = min(replicas, len(eligible))
    required = required_spread(eligible, replicas)
    chosen: list[Node] = []
    for node in ranked:
        if node in chosen:
            continue
        # A new region is also a new rack and host, so one pick can shrink every shortfall.
        covered = spread([*chosen, node])
        shortfall = max(need - have for need, have in zip(required, covered, strict=True))
        if shortfall < replicas - len(chosen):
            chosen.append(node)
            if len(chosen) == replicas:
                break
    return chosen
