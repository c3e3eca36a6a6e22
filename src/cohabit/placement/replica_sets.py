"""A bound on the number of distinct replica sets (copysets).

Data is lost when all nodes of one set fail together. With fewer sets, fewer combinations of
failures lose anything, though each of those loses more.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from random import Random

from cohabit.placement.balanced import rank_by_processing_time
from cohabit.placement.safety import Spread, spread
from cohabit.placement.topology import Node

NodeSet = tuple[str, ...]
"""The names of some nodes, sorted."""


class ReplicaSets:
    def __init__(self, most: int, in_use: Iterable[NodeSet], nodes: Mapping[str, Node]) -> None:
        self._most = most
        self._nodes = nodes
        self._spreads: dict[NodeSet, Spread] = {}
        self._memberships: Counter[str] = Counter()
        for names in in_use:
            self.add(names)

    def add(self, names: NodeSet) -> None:
        if names not in self._spreads:
            self._spreads[names] = spread([self._nodes[n] for n in names if n in self._nodes])
            self._memberships.update(names)

    def may_open(self, names: NodeSet) -> bool:
        return len(self._spreads) < self._most and names not in self._spreads

    def rank_for_new_set(self, eligible: Sequence[Node], random: Random) -> Iterator[Node]:
        """A set outlasts the file that opens it, so nodes are ranked by their number of sets."""
        return rank_by_processing_time(eligible, self._memberships, {}, 1, random)

    def usable(self, eligible: set[str], required: Spread) -> list[NodeSet]:
        return [
            names
            for names, covered in self._spreads.items()
            if len(names) == required.nodes
            and eligible.issuperset(names)
            and covered.meets(required)
        ]
