"""Paths summed up into the sessions at each position, and those that flow from one to the next."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

_POSITIONS = 8
_VALUES = 6


class Path(NamedTuple):
    """One row of a result, with its values as text."""

    values: list[str]
    sessions: int
    share: float


class Special(Enum):
    """Nodes that are not values, and so are never confused with a value of the same name."""

    OTHER = "other"
    END = "session ends"
    START = "path starts"


Node = str | Special


@dataclass(frozen=True)
class Flows:
    """The nodes and links of a flow diagram.

    Columns go from left to right, each in order from the top. `links[n]` leave `columns[n]`.
    """

    columns: list[dict[Node, int]]
    links: list[Counter[tuple[Node, Node]]]
    positions_left_out: int


def flows(paths: Sequence[Path], ends_aligned: bool) -> Flows:
    """Count the sessions at each position of the paths, and those that flow to the next.

    No end is drawn after the longest paths, as the query may have cut them short.
    """
    longest = max(len(path.values) for path in paths)
    count = min(longest, _POSITIONS)
    # Paths that are lined up at their end are walked backwards, and the outcome is mirrored.
    way, stop = (-1, Special.START) if ends_aligned else (1, Special.END)
    walks: list[list[Node]] = [[*path.values[::way], stop] for path in paths]
    sessions = [path.sessions for path in paths]
    columns = [_folded(walks, sessions, at) for at in range(count)]
    links: list[Counter[tuple[Node, Node]]] = [Counter() for _ in range(count - 1)]
    for walk, weight in zip(walks, sessions, strict=True):
        for between, (near, far) in zip(links, pairwise(walk), strict=False):
            between[(far, near) if ends_aligned else (near, far)] += weight
    return Flows(columns[::way], links[::way], longest - count)


def _folded(walks: list[list[Node]], sessions: list[int], at: int) -> dict[Node, int]:
    """Count the sessions by value at one position, with rare values as "other", in `walks` too."""
    sizes: Counter[Node] = Counter()
    for walk, weight in zip(walks, sessions, strict=True):
        if at < len(walk):
            sizes[walk[at]] += weight
    values = [node for node, _ in sizes.most_common() if isinstance(node, str)]
    # A single value takes no more room than "other" would.
    small = set(values[_VALUES:] if len(values) > _VALUES + 1 else [])
    for walk in walks:
        if at < len(walk) and walk[at] in small:
            walk[at] = Special.OTHER
    sizes[Special.OTHER] = sum(sizes.pop(value) for value in small)
    order: list[Node] = [*values, *Special]
    return {node: sizes[node] for node in order if sizes[node]}
