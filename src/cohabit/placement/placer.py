"""Places files one after another. Safety outranks colocation, which outranks balance."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random

from cohabit.placement.balanced import rank_by_processing_time
from cohabit.placement.locator import rank_by_locator
from cohabit.placement.rack_aware import rank_at_random
from cohabit.placement.replica_sets import NodeSet, ReplicaSets
from cohabit.placement.rules import Rules
from cohabit.placement.safety import Spread, pick_safely, required_spread
from cohabit.placement.topology import Node

Ranking = Callable[[Sequence[Node]], Iterator[Node]]


@dataclass
class Usage:
    """The bytes on each node: in all, of each data set, and of each locator."""

    used: dict[str, int] = field(default_factory=dict)
    by_data_set: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    by_locator: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, nodes: Iterable[str], size: int, locator: str | None, data_set: str) -> None:
        sums = [self.used, self.by_data_set[data_set]]
        if locator is not None:
            sums.append(self.by_locator[locator])
        for node in nodes:
            for by_node in sums:
                by_node[node] = by_node.get(node, 0) + size


class Placer:
    def __init__(
        self,
        nodes: Sequence[Node],
        rules: Rules,
        random: Random,
        usage: Usage | None = None,
        sets_in_use: Iterable[NodeSet] = (),
    ) -> None:
        """`nodes` are those that may be written to."""
        self.nodes = {node.name: node for node in nodes}
        self.rules = rules
        self.usage = usage or Usage()
        self.required = required_spread(nodes, rules.replicas)
        """What a file's nodes must cover, unless some nodes lack the room."""
        self._random = random
        self._sets = None
        if rules.replica_sets is not None:
            self._sets = ReplicaSets(rules.replica_sets, sets_in_use, self.nodes)

    def place(self, size: int, locator: str | None = None, data_set: str = "") -> NodeSet:
        """The nodes for a new file: fewer than its replicas if fewer have room."""
        held = {} if locator is None else self.usage.by_locator[locator]
        chosen = self.choose(size, data_set, held, {})
        self.usage.add(chosen, size, locator, data_set)
        self.note_set(chosen)
        return chosen

    def choose(
        self, size: int, data_set: str, held: Mapping[str, int], present: Mapping[str, int]
    ) -> NodeSet:
        """`held` draws the choice to nodes. Of `size`, they have the `present` bytes already."""
        eligible = [
            node
            for name, node in self.nodes.items()
            if self._fits(node, size - present.get(name, 0))
        ]
        if not eligible:
            return ()
        is_everyone = len(eligible) == len(self.nodes)
        required = self.required if is_everyone else required_spread(eligible, self.rules.replicas)
        base = self._sparing_headroom(self._base_policy(size, data_set), eligible, size)
        chosen = _names(pick_safely(rank_by_locator(eligible, held, base), required))
        if self._sets is None:
            return chosen
        return self._within_bound(chosen, eligible, required, held, size, data_set)

    def note_set(self, nodes: NodeSet) -> None:
        if self._sets is not None and nodes:
            self._sets.add(nodes)

    def is_crowded_out(self, locator: str, size: int) -> bool:
        """Whether one of the locator's own nodes is too full for this file."""
        held = self.usage.by_locator[locator]
        own = sorted(self.nodes.keys() & held, key=lambda name: (-held[name], name))
        return any(not self._fits(self.nodes[name], size) for name in own[: self.rules.replicas])

    def keeps_headroom(self, node: Node, size: int) -> bool:
        if node.capacity_bytes is None:
            return True
        limit = node.capacity_bytes * (1 - self.rules.headroom)
        return self.usage.used.get(node.name, 0) + size <= limit

    def _fits(self, node: Node, size: int) -> bool:
        capacity = node.capacity_bytes
        return capacity is None or size == 0 or self.usage.used.get(node.name, 0) + size <= capacity

    def _base_policy(self, size: int, data_set: str) -> Ranking:
        if self.rules.policy == "random":
            return lambda nodes: rank_at_random(nodes, self._random)
        shares, used = self.usage.by_data_set[data_set], self.usage.used
        return lambda nodes: rank_by_processing_time(nodes, shares, used, size, self._random)

    def _sparing_headroom(self, rank: Ranking, eligible: list[Node], size: int) -> Iterator[Node]:
        """A node in its headroom gets a new locator only if no safe set does without it."""
        yield from rank([node for node in eligible if self.keeps_headroom(node, size)])
        yield from rank([node for node in eligible if not self.keeps_headroom(node, size)])

    def _within_bound(
        self,
        unbounded: NodeSet,
        eligible: list[Node],
        required: Spread,
        held: Mapping[str, int],
        size: int,
        data_set: str,
    ) -> NodeSet:
        """A set in use, unless one more may be opened or none is as safe and as colocated."""
        sets, shares = self._sets, Counter(self.usage.by_data_set[data_set])
        assert sets is not None

        def holding(names: NodeSet) -> int:
            return sum(held.get(name, 0) for name in names)

        def cost(names: NodeSet) -> tuple[int, float]:
            nodes = [self.nodes[name] for name in names]
            cramped = sum(not self.keeps_headroom(node, size) for node in nodes)
            if self.rules.policy == "random":
                return cramped, self._random.random()
            return cramped, sum((shares[node.name] + size / 2) / node.speed for node in nodes)

        if not (most := holding(unbounded)):
            ranked = self._sparing_headroom(
                lambda nodes: sets.rank_for_new_set(nodes, self._random), eligible, size
            )
            if sets.may_open(fresh := _names(pick_safely(ranked, required))):
                return fresh
        usable = sets.usable({node.name for node in eligible}, required)
        return min((each for each in usable if holding(each) >= most), key=cost, default=unbounded)


def _names(nodes: Iterable[Node]) -> NodeSet:
    return tuple(sorted(node.name for node in nodes))
