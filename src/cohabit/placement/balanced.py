"""The `balanced` base policy: LDBAS's choice (Xu et al., Algorithm 2)."""

import heapq
from collections.abc import Iterator, Mapping, Sequence

from cohabit.placement.topology import Node


def rank_by_processing_time(
    nodes: Sequence[Node],
    data_set_bytes: Mapping[str, int],
    used_bytes: Mapping[str, int],
    size: int,
) -> Iterator[Node]:
    """Rank nodes by the time that each would need for its share of the data set, least first.

    The paper compares times before the file is added. Comparing them after keeps a slow, empty node
    from taking a file that a fast one would finish sooner. Ties go to the node that has least of
    all data sets, so that many small ones spread as well as one large one.
    """
    share, used = data_set_bytes.get, used_bytes.get
    times = [
        ((share(node.name, 0) + size) / node.speed, used(node.name, 0) / node.speed, index)
        for index, node in enumerate(nodes)
    ]
    heapq.heapify(times)
    while times:
        yield nodes[heapq.heappop(times)[-1]]
