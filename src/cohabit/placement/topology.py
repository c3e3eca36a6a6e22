"""Nodes, where they stand, and how far apart they are."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Node:
    """A place that holds files and runs tasks."""

    name: str
    location: str
    """Where the node stands: `/rack/host` or `/region/rack/host`."""
    speed: float = 1.0
    capacity_bytes: int | None = None

    @property
    def host(self) -> str:
        return self.location

    @cached_property
    def rack(self) -> str:
        return self.location.rpartition("/")[0]

    @cached_property
    def region(self) -> str:
        return self.rack.rpartition("/")[0]


def is_location(text: str) -> bool:
    root, *parts = text.split("/")
    return root == "" and len(parts) in (2, 3) and all(parts)


def distance(first: Node, second: Node) -> int:
    """Return 0, 2, 4 or 6 within a node, host, rack or region (LDBAS's Table 1), and else 8."""
    if first.name == second.name:
        return 0
    if first.host == second.host:
        return 2
    if first.rack == second.rack:
        return 4
    return 6 if first.region == second.region else 8
