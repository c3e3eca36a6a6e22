"""Chooses the cheapest exchanges that bring the rows with equal keys of some sides together."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from cohabit.query.plan import alignment
from cohabit.query.sql.rules.cuts import Cut
from cohabit.query.sql.rules.planning import BROADCAST, Move, Planning, key_kind
from cohabit.query.sql.trees.syntax import Node

Moves = list[Move | None]
"""What happens to each side. None is that it stays."""


class Side:
    """Some rows, and their expressions that are to equal the other sides', place by place."""

    def __init__(self, cut: Cut, keys: Sequence[Node]) -> None:
        self.cut, self.keys = cut, keys

    @cached_property
    def kinds(self) -> list[str]:
        return list(map(key_kind, (self.keys and self.cut.types(self.keys)) or ()))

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
        if sides[1 - index].cut.partitioning is not None:
            options.append([BROADCAST if at == index else None for at in (0, 1)])
    possible = [
        moves
        for moves in options
        if all(side.cut.can_move for side, move in zip(sides, moves, strict=True) if move)
    ]
    best = min(possible, key=cost, default=None)
    return best if best and any(best) else None


def _shuffles(planning: Planning, sides: Sequence[Side]) -> Iterator[Moves]:
    """Yield the shuffles into each side's own buckets, and then that of all sides into new ones."""
    alike: list[int] = []
    for place, kinds in enumerate(zip(*(side.kinds for side in sides), strict=False)):
        is_new = all(side.keys[place] not in [side.keys[at] for at in alike] for side in sides)
        alike += [place] if is_new and len(set(kinds)) == 1 else []
    size = sum(side.cut.size for side in sides)
    new = planning.new_partitioning([sides[0].kinds[at] for at in alike], size)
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
        yield [Move(new, [side.keys[at] for at in alike]) for side in sides]
