"""Infers hosts and racks from the round-trip times between nodes (LDBAS, section 5).

Noise only ever adds to a round trip. So the nodes are joined by single linkage, which goes by the
fastest pairs, and a level is a place in that order where the times jump.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal, NamedTuple

from cohabit.placement.topology import Node

RoundTrips = Mapping[tuple[str, str], float]
"""Seconds from one node to another and back. One direction of a pair is enough."""

_Groups = frozenset[frozenset[str]]

_LEAST_RATIO = 1.5
_LEAST_STEP_SECONDS = 25e-6
"""The smallest step that is a jump. Round trips within one kernel differ by nearly this much, which
can be a large ratio."""
_CLEAR_RATIO = 2
_STRAY_SHARE = 0.1
"""The share of the pairs within a level's groups that may be slow."""


@dataclass(frozen=True)
class Level:
    """A jump in the times, which divides the nodes into groups."""

    kind: Literal["host", "rack"]
    groups: list[list[str]]
    within_seconds: float
    """The round trip that nine in ten pairs within a group do not exceed."""
    between_seconds: float
    """The shortest round trip between nodes of different groups."""


@dataclass(frozen=True)
class Proposal:
    """Where the nodes seem to stand. It has no locations if the times do not tell."""

    reason: str
    """What the times show, or why they show nothing."""
    locations: dict[str, str] = field(default_factory=dict)
    levels: list[Level] = field(default_factory=list)
    confidence: Literal["high", "low"] | None = None
    agreeing_rounds: int = 0
    """The number of rounds that give the same groups when each is clustered alone."""
    rounds: int = 0


class _Jump(NamedTuple):
    """A level that has no kind yet."""

    groups: _Groups
    within: float
    between: float


def propose_locations(nodes: Sequence[Node], rounds: Sequence[RoundTrips]) -> Proposal:
    """Infer each node's host and rack from several rounds of round-trip times.

    Each node keeps its region, as tables name regions. Times across regions are not used.
    """
    names = [node.name for node in nodes]
    pairs = [(a.name, b.name) for a, b in combinations(nodes, 2) if a.region == b.region]
    if len(pairs) < 2:
        return Proposal("it takes three nodes in a region to compare round trips")
    each_round = [_undirected(times, pairs) for times in rounds]
    overall = {}
    for pair in pairs:
        found = sorted(times[pair] for times in each_round if pair in times)
        if not found:
            return Proposal(f"{pair[0]} and {pair[1]} cannot reach each other")
        overall[pair] = found[len(found) // 4]
    jumps = _jumps(names, overall)
    if not jumps:
        return Proposal(
            f"the round trips, of {min(overall.values()) * 1000:.3f} to"
            f" {max(overall.values()) * 1000:.3f} ms, do not separate into groups"
        )
    groups = [jump.groups for jump in jumps]
    agreeing = sum([jump.groups for jump in _jumps(names, times)] == groups for times in each_round)
    if 2 * agreeing <= len(rounds):
        return Proposal(
            f"the round trips do not separate steadily: only {agreeing} of {len(rounds)} rounds"
            " give the same groups",
            agreeing_rounds=agreeing,
            rounds=len(rounds),
        )
    reason, locations, levels = _interpret(nodes, jumps)
    is_clear = all(jump.between >= _CLEAR_RATIO * jump.within for jump in jumps)
    is_sure = is_clear and agreeing == len(rounds) > 1
    return Proposal(reason, locations, levels, "high" if is_sure else "low", agreeing, len(rounds))


def _undirected(times: RoundTrips, pairs: Sequence[tuple[str, str]]) -> RoundTrips:
    both = {pair: [times[way] for way in (pair, pair[::-1]) if way in times] for pair in pairs}
    return {pair: min(found) for pair, found in both.items() if found}


def _jumps(names: Sequence[str], times: RoundTrips) -> list[_Jump]:
    """Cluster the nodes, and return the lowest and the highest jump in their round trips.

    Spreading replicas over the highest covers any jumps between the two.
    """
    group_of = {name: frozenset([name]) for name in names}
    jumps, last = [], None
    for (first, second), seconds in sorted(times.items(), key=lambda item: item[1]):
        if group_of[first] is group_of[second]:
            continue
        if last is not None and _is_jump(last, seconds):
            # A chain of near nodes is no group: its ends must be near each other too.
            inner = sorted(time for (a, b), time in times.items() if group_of[a] is group_of[b])
            within = max(last, inner[-1 - int(len(inner) * _STRAY_SHARE)])
            if _is_jump(within, seconds):
                jumps.append(_Jump(frozenset(group_of.values()), within, seconds))
        joined, last = group_of[first] | group_of[second], seconds
        group_of.update(dict.fromkeys(joined, joined))
    return jumps if len(jumps) <= 2 else [jumps[0], jumps[-1]]


def _is_jump(lower: float, upper: float) -> bool:
    return upper >= max(lower * _LEAST_RATIO, lower + _LEAST_STEP_SECONDS)


def _interpret(
    nodes: Sequence[Node], jumps: Sequence[_Jump]
) -> tuple[str, dict[str, str], list[Level]]:
    """Read the jumps as hosts and racks, and return a reason, the locations and the levels.

    The present locations stay if they explain every jump, as they may say more than times do.
    """
    present = {node.name: node.location for node in nodes}
    hosts = _grouped(present)
    racks = _grouped({node.name: node.rack for node in nodes})
    found, order = [jump.groups for jump in jumps], {name: at for at, name in enumerate(present)}
    kinds: list[Literal["host", "rack"]] = ["host", "rack"]
    if found == [racks] and racks != hosts:
        kinds = ["rack"]
    levels = [
        Level(kind, _in_order(jump.groups, order), jump.within, jump.between)
        for kind, jump in zip(kinds, jumps, strict=False)
    ]
    if found in ([hosts], [racks], [hosts, racks]):
        return "the round trips agree with the present locations", present, levels
    host_of = _numbered(levels[0].groups)
    if len(levels) == 2:
        reason, rack_of = "the round trips show hosts and racks", _numbered(levels[1].groups)
    else:
        # Replicas are spread over hosts first, so that reading is safe whichever is true.
        reason = "the round trips show one level, which is taken for hosts, but may be racks"
        rack_of = dict.fromkeys(present, 1)
    locations = {n.name: f"{n.region}/rack{rack_of[n.name]}/host{host_of[n.name]}" for n in nodes}
    return reason, locations, levels


def _grouped(places: Mapping[str, str]) -> _Groups:
    members: dict[str, set[str]] = {}
    for name, place in places.items():
        members.setdefault(place, set()).add(name)
    return frozenset(map(frozenset, members.values()))


def _in_order(groups: _Groups, order: Mapping[str, int]) -> list[list[str]]:
    members = (sorted(group, key=order.__getitem__) for group in groups)
    return sorted(members, key=lambda group: order[group[0]])


def _numbered(groups: Sequence[Sequence[str]]) -> dict[str, int]:
    return {name: number for number, group in enumerate(groups, 1) for name in group}
