"""What a store asks of placement."""

from dataclasses import dataclass

POLICIES = ("balanced", "random")

EVERYWHERE = " everywhere"
"""The data set whose files have a replica on every node. No group's name starts with a space."""


@dataclass(frozen=True)
class Rules:
    """A store's settings for placement."""

    replicas: int
    policy: str = "balanced"
    headroom: float = 0.1
    """The share of a node's capacity that is kept for the locators that it has to grow into."""
    replica_sets: int | None = None
    """The most distinct sets of nodes that files should be on."""
