"""What the nodes hold, as placement sees it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Usage:
    """The bytes on each node: in all, of each data set, and of each locator."""

    used: dict[str, int] = field(default_factory=dict)
    by_data_set: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    by_locator: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    changed: list[str] = field(default_factory=list)
    """A node's name for each time that something was added to it."""

    def add(self, nodes: Iterable[str], size: int, locator: str | None, data_set: str) -> None:
        sums = [self.used, self.by_data_set[data_set]]
        if locator is not None:
            sums.append(self.by_locator[locator])
        for node in nodes:
            self.changed.append(node)
            for by_node in sums:
                by_node[node] = by_node.get(node, 0) + size
