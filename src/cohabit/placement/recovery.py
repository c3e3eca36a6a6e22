"""LDBAS's recovery (Xu et al., Algorithm 3), with a locator in the place of a block."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cohabit.placement.placer import Placer
from cohabit.placement.replica_sets import NodeSet
from cohabit.placement.rules import EVERYWHERE
from cohabit.placement.safety import spread
from cohabit.placement.topology import Node, distance

_STREAM_BYTES = 256 << 20
_STREAM_FILES = 256


@dataclass(frozen=True)
class Placed:
    """A file, and what is known of its replicas."""

    key: str
    size: int
    locator: str | None
    data_set: str
    nodes: NodeSet
    """The nodes that the file is meant to be on."""
    sources: NodeSet
    """The nodes that the file can be read from."""
    good: NodeSet
    """The nodes with a replica that is whole."""


class Move(NamedTuple):
    """A file, and all the nodes that it is to be on afterwards."""

    file: Placed
    targets: NodeSet


class Stream(NamedTuple):
    """Files that one node copies from another, one at a time."""

    source: str
    target: str
    files: list[Placed]


def by_locator(files: Iterable[Placed]) -> list[list[Placed]]:
    """Group files by their locator. A file that has none is a group of its own."""
    units: dict[tuple[str | None, str], list[Placed]] = defaultdict(list)
    for file in files:
        units[file.locator, file.key if file.locator is None else ""].append(file)
    return list(units.values())


def plan_recovery(files: Iterable[Placed], placer: Placer) -> list[Move]:
    """Bring each locator whole onto one safe set: the nodes with most of it, and new ones.

    The most endangered choose first, so that scarce room goes to them.
    """
    units = [unit for unit in by_locator(files) if not _is_settled(unit, placer)]
    units.sort(key=lambda unit: (min(len(f.good) for f in unit), -sum(f.size for f in unit)))
    moves = []
    for unit in units:
        together = _choose(unit, placer)
        is_everywhere = unit[0].data_set == EVERYWHERE
        is_safe = _is_safe(together, placer)
        for file in unit:
            # Where no safe set has room for all of a locator, each file's safety comes first.
            targets = together if is_safe else _choose([file], placer)
            if targets != file.nodes or targets != file.good:
                moves.append(Move(file, targets))
                # Old replicas are deleted last, so their room is not counted on.
                added = set(targets) - set(file.nodes)
                placer.usage.add(added, file.size, None, file.data_set)
                placer.note_set(() if is_everywhere else targets)
    return moves


def schedule(
    moves: Iterable[Move], nodes: Mapping[str, Node], limit: int
) -> Iterator[list[Stream]]:
    """Yield rounds of copies, most endangered files first, with at most `limit` from a source."""
    by_danger: dict[int, list[Move]] = defaultdict(list)
    for move in moves:
        by_danger[len(move.file.good)].append(move)
    work: Counter[str] = Counter()
    for danger in sorted(by_danger):
        queues = _streams_by_source(by_danger[danger], nodes, work)
        while queues := [queue for queue in queues if queue]:
            yield [queue.popleft() for queue in queues for _ in range(min(limit, len(queue)))]


def _streams_by_source(
    moves: Sequence[Move], nodes: Mapping[str, Node], work: Counter[str]
) -> list[deque[Stream]]:
    queues: dict[str, deque[Stream]] = defaultdict(deque)
    growing: dict[tuple[str, str], tuple[Stream, int]] = {}
    for file, targets in moves:
        for target in (name for name in targets if name not in file.good):
            # The source with the least work, as in the paper, but within the region if it can be.
            *_, source = min(
                (
                    nodes[n].region != nodes[target].region,
                    work[n],
                    distance(nodes[n], nodes[target]),
                    n,
                )
                for n in file.good or file.sources
            )
            work[source] += file.size + 1
            stream, size = growing.get((source, target), (None, 0))
            if stream is None or size >= _STREAM_BYTES or len(stream.files) >= _STREAM_FILES:
                stream, size = Stream(source, target, []), 0
                queues[source].append(stream)
            stream.files.append(file)
            growing[source, target] = stream, size + file.size
    return list(queues.values())


def _is_settled(unit: Sequence[Placed], placer: Placer) -> bool:
    together = unit[0].nodes
    wanted = len(placer.nodes) if unit[0].data_set == EVERYWHERE else placer.required.nodes
    return (
        all(file.nodes == file.good == together for file in unit)
        and len(together) == wanted
        and all(name in placer.nodes for name in together)
        and _is_safe(together, placer)
        and placer.keeps_region(together, unit[0].data_set)
    )


def _is_safe(names: NodeSet, placer: Placer) -> bool:
    return spread([placer.nodes[name] for name in names]).meets(placer.required)


def _choose(unit: Sequence[Placed], placer: Placer) -> NodeSet:
    """Choose the nodes for files that belong together, preferring those that hold them."""
    # A node whose replica is bad is still a holder: the replica is written again in place.
    present: Counter[str] = Counter()
    held: Counter[str] = Counter()
    for file in unit:
        for name in file.nodes:
            present[name] += file.size
            held[name] += file.size + 1 + (name in file.good)
    return placer.choose(sum(file.size for file in unit), unit[0].data_set, held, present)
