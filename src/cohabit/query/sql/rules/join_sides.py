"""Makes one join local, by broadcasting a small side or by shuffling the sides that need it.

    FROM events JOIN pages USING (page)    ->  FROM events JOIN "broadcast of pages" USING (page)
    FROM events JOIN orders ON x = y       ->  FROM "events by x" JOIN "orders by y" ON x = y

A side may be broadcast only if its unmatched rows do not count. Inner joins may be done in any
order, so among those the smallest side goes first, to meet the largest that it is joined with.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

from cohabit.query.sql.analyze.joins import EQUALITIES
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.rules.colocation import Side, cheapest
from cohabit.query.sql.rules.cuts import Cut, uses_unnamed_columns, with_stars_spelled
from cohabit.query.sql.rules.planning import Planning
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.from_parts import Path, only_matches, part_at
from cohabit.query.sql.trees.syntax import Node


def join_sides(planning: Planning, select: Node) -> Node | str:
    if not planning.can_exchange or select["type"] != "SELECT_NODE":
        return "it has no join that could move"
    path = _lowest_apart(planning, planning.analysis(select), select["from_table"], ())
    if path is None:
        return "its joins are local"
    if all(_is_inner(part_at(select, path[:at])) for at in range(len(path) + 1)):
        select, path = _reordered(planning, select) or (select, path)
    join, paths = part_at(select, path), [(*path, "left"), (*path, "right")]
    left, right = (Cut.of(planning, select, each) for each in paths)
    if left is None or right is None:
        return "one side of a join depends on the other"
    natural = [n for n in left.names if n in right.names] if join["ref_type"] == "NATURAL" else []
    shared = list(map(syntax.column, join["using_columns"] or natural))
    shared = shared[:-1] if join["ref_type"] == "ASOF" else shared
    conditions = syntax.conjuncts(join["condition"])
    if _is_inner(join):
        conditions += syntax.conjuncts(select["where_clause"])
    pairs = [(each, each) for each in shared] + list(_pairs(conditions, left, right))
    sides = [Side(cut, [pair[at] for pair in pairs]) for at, cut in enumerate((left, right))]
    small = [at for at, each in enumerate(paths) if only_matches(join, each[-1])]
    moves = cheapest(planning, sides, [at for at in small if at or join["ref_type"] != "ASOF"])
    if moves is None:
        return "no exchange makes one of its joins local"
    for each, move in zip(paths, moves, strict=True):
        cut = Cut.of(planning, select, each) if move else None
        found = cut.moved(move) if cut and move else select
        if isinstance(found, str):
            return found
        select = found
    is_local = planning.analysis(select).is_together(part_at(select, path))
    return select if is_local else "no exchange makes one of its joins local"


def equalities(conditions: Sequence[Node]) -> Iterator[tuple[Node, Node]]:
    """Yield the two sides of each equality, both ways round."""
    for each in (each for each in conditions if each["type"] in EQUALITIES):
        yield each["left"], each["right"]
        yield each["right"], each["left"]


def _pairs(conditions: Sequence[Node], left: Cut, right: Cut) -> Iterator[tuple[Node, Node]]:
    return (pair for pair in equalities(conditions) if left.has(pair[0]) and right.has(pair[1]))


def _lowest_apart(planning: Planning, analysis: Locality, node: Node, path: Path) -> Path | None:
    """Find a join that is not local, though both of its sides are or need no tasks."""
    if node["type"] != "JOIN" or not planning.is_spread(node) or analysis.is_together(node):
        return None
    below = (_lowest_apart(planning, analysis, node[s], (*path, s)) for s in ("left", "right"))
    return next((each for each in below if each is not None), path)


def _is_inner(node: Node) -> bool:
    is_inner = node["type"] == "JOIN" and node["join_type"] == "INNER" and not node["alias"]
    return is_inner and node["ref_type"] in ("REGULAR", "CROSS") and not node["using_columns"]


def _flattened(node: Node, conditions: list[Node]) -> list[Node]:
    """Return the tables of some inner joins, and add their conditions to `conditions`."""
    if not _is_inner(node):
        return [node]
    conditions += syntax.conjuncts(node["condition"])
    return _flattened(node["left"], conditions) + _flattened(node["right"], conditions)


def _crossed(tables: Sequence[Node]) -> Node:
    return reduce(lambda left, right: syntax.join(left, right, None), tables)


def _reordered(planning: Planning, given: Node) -> tuple[Node, Path] | None:
    """Put the two sides that are to meet next into a join of their own, and return its path."""
    conditions = syntax.conjuncts(given["where_clause"])
    tables = _flattened(given["from_table"], conditions)
    select = with_stars_spelled(planning, given) if len(tables) > 2 else None
    if select is None or uses_unnamed_columns(select):
        return None
    select = select | {"from_table": _crossed(tables), "where_clause": syntax.all_of(conditions)}
    analysis, last = planning.analysis(select), len(tables) - 1
    if not planning.bind(select) or any(
        _lowest_apart(planning, analysis, t, ()) is not None for t in tables
    ):
        return None
    paths = [("left",) * (last - at) + ("right",) * bool(at) for at in range(len(tables))]
    cuts = {at: cut for at, path in enumerate(paths) if (cut := Cut.of(planning, select, path))}
    links = {
        (a, b) for a in cuts for b in cuts if a != b and any(_pairs(conditions, cuts[a], cuts[b]))
    }
    together: dict[object, set[int]] = {}
    everywhere = set()
    for at in cuts:
        relation = analysis.relation_of(tables[at])
        if relation.copartitions or relation.refusal:
            together.setdefault(
                at if relation.refusal else relation.copartitions[0].root, set()
            ).add(at)
        else:
            everywhere.add(at)
    if len(together) < 2:
        return None

    def meets(ours: set[int], theirs: set[int]) -> bool:
        return any((a, b) in links for a in ours for b in theirs)

    sides = sorted(together.values(), key=lambda side: -sum(cuts[at].size for at in side))
    for side in sides:
        # A small table may filter a side before that moves, but might multiply a smaller side.
        while near := {at for at in everywhere if meets(side, {at})}:
            side |= near
            everywhere -= near
    small = sides.pop()
    spread = [side for side in sides if planning.is_spread([tables[at] for at in side | small])]
    large = next((side for side in spread if meets(side, small)), spread[0])
    pair = [_crossed([tables[at] for at in sorted(side)]) for side in (large, small)]
    others = [table for at, table in enumerate(tables) if at not in large | small]
    return select | {"from_table": _crossed([*pair, *others])}, ("left",) * len(others)
