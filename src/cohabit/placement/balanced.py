"""The `balanced` base policy: LDBAS's choice (Xu et al., Algorithm 2)."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from random import Random

from cohabit.placement.topology import Node


def rank_by_processing_time(
    eligible: Sequence[Node],
    data_set_bytes: Mapping[str, int],
    used_bytes: Mapping[str, int],
    size: int,
    random: Random,
) -> Iterator[Node]:
    """Nodes by the time that each would need for its share of the data set, least first.

    The paper compares times before the file is added. Comparing them after keeps a slow, empty
    node from taking a file that a fast one would finish sooner. Ties go to the node that has
    least of all data sets, so that many small ones spread as well as one large one.
    """
    times = [
        (
            (data_set_bytes.get(node.name, 0) + size) / node.speed,
            used_bytes.get(node.name, 0) / node.speed,
            random.random(),
            node,
        )
        for node in eligible
    ]
    heapq.heapify(times)
    while times:
        yield heapq.heappop(times)[-1]
