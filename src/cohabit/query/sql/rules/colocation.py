"""Chooses the cheapest exchanges that bring the rows with equal keys of some sides together."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

from cohabit.common.units import MIB
from cohabit.query.duck.queries import Sql
from cohabit.query.plan import alignment
from cohabit.query.sql.rules.cuts import Cut
from cohabit.query.sql.rules.planning import BROADCAST, Move, Planning, key_kind
from cohabit.query.sql.trees.syntax import Node

_LAST_RESORT_BYTES = 1024 * MIB
"""The most rows to broadcast where no shuffle would do. More go to the caller."""
_INTEGERS = {
    f"{sign}{size}" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")
}
_CASTABLE = [
    {*_INTEGERS, "hugeint", "decimal", "double"},
    {"date", "timestamp", "timestamp_s", "timestamp_ms", "timestamp with time zone"},
]
"""The families of types whose values are compared in the type that `coalesce` gives them."""

Moves = list[Move | None]
"""What happens to each side. None is that it stays."""


class Side:
    """Some rows, and their expressions that are to equal the other sides', place by place."""

    def __init__(self, cut: Cut, keys: Sequence[Node]) -> None:
        self.cut, self.keys = cut, keys

    @cached_property
    def types(self) -> list[Any]:
        return (self.cut.types(self.keys) if self.keys else None) or []

    @cached_property
    def kinds(self) -> list[str]:
        return list(map(key_kind, self.types))

    @cached_property
    def own_key(self) -> list[int] | None:
        """The places of the expressions that the rows are partitioned by already, if any."""
        if (partitioning := self.cut.partitioning) is None:
            return None
        parts = list(enumerate(map(self.cut.scope.key_part, self.keys)))[::-1]
        places = {part.part: place for place, part in parts if part and part.is_strong}
        wanted = range(len(partitioning.key_kinds))
        return [places[part] for part in wanted] if places.keys() >= set(wanted) else None


def cheapest(
    planning: Planning, sides: Sequence[Side], may_broadcast: Collection[int] = ()
) -> Moves | None:
    """Return the moves that send the fewest bytes, or None if there are none that would do.

    Of two sides, those in `may_broadcast` may go whole to every bucket of the other.
    """

    def cost(moves: Moves) -> tuple[bool, float]:
        pairs = [(side.cut.size, move) for side, move in zip(sides, moves, strict=True) if move]
        whole = sum(size for size, move in pairs if move is BROADCAST)
        shuffled = sum(size for size, move in pairs if move is not BROADCAST)
        copies = alignment.broadcast_cost(whole, planning.machines.nodes)
        return whole > alignment.MOST_BROADCAST_BYTES, shuffled + copies

    options = list(_shuffles(planning, sides))
    for index in may_broadcast:
        if _can_be_broadcast(sides[index], sides[1 - index]):
            options.append([BROADCAST if at == index else None for at in (0, 1)])
    possible = [
        moves
        for moves in options
        if all(side.cut.can_move for side, move in zip(sides, moves, strict=True) if move)
    ]
    best = min(possible, key=cost, default=None)
    return best if best and any(best) else None


def only_broadcast(sides: Sequence[Side]) -> Moves | None:
    """Return the moves that leave the first side alone, if the second can be broadcast."""
    return [None, BROADCAST] if _can_be_broadcast(sides[1], sides[0]) else None


def _can_be_broadcast(side: Side, other: Side) -> bool:
    return other.cut.partitioning is not None and side.cut.size <= _LAST_RESORT_BYTES


def _common_kind(planning: Planning, types: Sequence[Any]) -> tuple[str, str | None] | None:
    """Return how to hash values of these types alike, and any type that they are cast to first."""
    if len(kinds := set(map(key_kind, types))) == 1:
        return kinds.pop(), None
    if not any(all(each.id in family for each in types) for family in _CASTABLE):
        return None
    nulls = Sql(f"SELECT coalesce({', '.join(f'NULL::{each}' for each in types)})", {})
    common = str(planning.statement.binder.bind_text(nulls).types[0])
    # Values of other types might reach the common one with other rounding.
    return f"hash of {common} for {sorted(kinds)}", common


def _shuffles(planning: Planning, sides: Sequence[Side]) -> Iterator[Moves]:
    """Yield the shuffles into each side's own buckets, and then that of all sides into new ones."""
    alike: dict[int, tuple[str, str | None]] = {}
    for place, types in enumerate(zip(*(side.types for side in sides), strict=False)):
        is_new = all(side.keys[place] not in [side.keys[at] for at in alike] for side in sides)
        if is_new and (common := _common_kind(planning, types)):
            alike[place] = common
    size = sum(side.cut.size for side in sides)
    new = planning.new_partitioning([kind for kind, _ in alike.values()], size)
    for fixed in sides:
        places, wanted = fixed.own_key, fixed.cut.partitioning
        if places is None or wanted is None:
            continue
        moves: Moves = [
            None
            if (side.own_key, side.cut.partitioning) == (places, wanted)
            else Move(wanted, [side.keys[at] for at in places])
            for side in sides
        ]
        moving = [side for side, move in zip(sides, moves, strict=True) if move]
        fits = all(
            side.kinds and tuple(side.kinds[at] for at in places) == wanted.key_kinds
            for side in moving
        )
        # The few buckets of a small table would leave most nodes idle.
        is_ample = 2 * fixed.cut.size >= size or 2 * wanted.buckets >= new.buckets
        if fits and is_ample:
            yield moves
    if alike:
        casts = [cast for _, cast in alike.values()]
        yield [Move(new, [side.keys[at] for at in alike], casts=casts) for side in sides]
