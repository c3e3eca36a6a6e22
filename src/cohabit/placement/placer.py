"""Places the files of one data set, one after another."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from random import Random

from cohabit.placement.balanced import rank_by_processing_time
from cohabit.placement.locator import rank_by_locator
from cohabit.placement.safety import pick_safely
from cohabit.placement.topology import Node


class Placer:
    def __init__(
        self,
        nodes: Sequence[Node],
        used_bytes: Mapping[str, int],
        held_bytes: Mapping[str, Mapping[str, int]],
        random: Random,
    ) -> None:
        """`used_bytes` is by node; `held_bytes` is by the data set's locators, then by node."""
        self._nodes = nodes
        self._random = random
        self._used_bytes = Counter(used_bytes)
        self._held_bytes: dict[str, Counter[str]] = defaultdict(Counter)
        self._data_set_bytes: Counter[str] = Counter()
        for locator, by_node in held_bytes.items():
            self._held_bytes[locator].update(by_node)
            self._data_set_bytes.update(by_node)

    def place(self, size: int, locator: str | None, replicas: int) -> list[str]:
        """The nodes for one file: fewer than `replicas` if fewer have room."""
        eligible = [node for node in self._nodes if self._has_room(node, size)]
        ranked = rank_by_processing_time(eligible, self._data_set_bytes, size, self._random)
        if locator is not None:
            ranked = rank_by_locator(eligible, self._held_bytes[locator], ranked)
        chosen = [node.name for node in pick_safely(ranked, eligible, replicas)]
        for name in chosen:
            self._used_bytes[name] += size
            self._data_set_bytes[name] += size
            if locator is not None:
                self._held_bytes[locator][name] += size
        return chosen

    def _has_room(self, node: Node, size: int) -> bool:
        capacity = node.capacity_bytes
        return capacity is None or self._used_bytes[node.name] + size <= capacity
