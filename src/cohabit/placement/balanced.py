"""The base policy: LDBAS's choice (Xu et al., Algorithm 2)."""

from collections.abc import Iterator, Mapping, Sequence
from random import Random

from cohabit.placement.topology import Node


def rank_by_processing_time(
    eligible: Sequence[Node], data_set_bytes: Mapping[str, int], size: int, random: Random
) -> Iterator[Node]:
    """Nodes by the time that each would need for its share of the data set, least first.

    The paper compares times before the file is added. Comparing them after keeps a slow, empty
    node from taking a file that a fast one would finish sooner.
    """

    def seconds(node: Node) -> tuple[float, float]:
        return (data_set_bytes.get(node.name, 0) + size) / node.speed, random.random()

    yield from sorted(eligible, key=seconds)
