"""A bound on the number of distinct replica sets (copysets).

Data is lost when all nodes of one set fail together. With fewer sets, fewer combinations of
failures lose anything, though each of those loses more.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from random import Random

from cohabit.placement.balanced import rank_by_processing_time
from cohabit.placement.safety import Spread, spread
from cohabit.placement.topology import Node

NodeSet = tuple[str, ...]
"""The names of some nodes, sorted."""


class ReplicaSets:
    """The distinct sets of nodes that are in use. Their number stays within a bound."""

    def __init__(self, most: int, in_use: Iterable[NodeSet], nodes: Mapping[str, Node]) -> None:
        self._most = most
        self._nodes = nodes
        self._spreads: dict[NodeSet, Spread] = {}
        self._by_node: dict[str, list[NodeSet]] = defaultdict(list)
        for names in in_use:
            self.add(names)

    def __contains__(self, names: NodeSet) -> bool:
        return names in self._spreads

    @property
    def has_room(self) -> bool:
        return len(self._spreads) < self._most

    def add(self, names: NodeSet) -> None:
        if names not in self._spreads:
            self._spreads[names] = spread([self._nodes[n] for n in names if n in self._nodes])
            for name in names:
                self._by_node[name].append(names)

    def rank_for_new_set(self, random: Random) -> Iterator[Node]:
        """Rank the nodes by their number of sets, as a set outlasts the file that opens it."""
        memberships = {name: len(sets) for name, sets in self._by_node.items()}
        shuffled = random.sample(list(self._nodes.values()), len(self._nodes))
        return rank_by_processing_time(shuffled, memberships, {}, 1)

    def with_node(self, name: str, required: Spread) -> list[NodeSet]:
        """Return a node's sets that are safe, and whose nodes all take files."""
        return [
            names
            for names in self._by_node[name]
            if len(names) == required.nodes and self._spreads[names].meets(required)
        ]
