"""Lets DuckDB compare boxes first, in a spatial join that is not planned as one.

    ON ST_Intersects(a, b)  ->  ON ST_XMin(a) <= ST_XMax(b) AND ... AND ST_Intersects(a, b)

DuckDB then sorts both sides and joins by ranges, rather than trying all pairs. It is safe, as the
added conditions hold wherever the predicate does.
"""

from cohabit.query.duck.spatial.names import DISTANCES, RANGE_JOIN
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.functions import volatile_in
from cohabit.query.sql.trees.semi_joins import with_safe_semi_joins
from cohabit.query.sql.trees.syntax import Node

_SHORTEST_DEGREE = 110_000
"""A lower bound on the length of a degree of latitude, in metres."""


def with_ranges(query: Node) -> Node:
    def change(node: Node) -> Node | None:
        part = {"JOIN": "condition", "SELECT_NODE": "where_clause"}.get(node.get("type", ""))
        if part is None:
            return None
        is_join = part == "condition" or node["from_table"]["type"] == "JOIN"
        found = {name: syntax.rewritten(value, change) for name, value in node.items()}
        conditions = syntax.conjuncts(found[part])
        added = [each for c in conditions for each in _ranges(c, is_join)]
        return found | {part: syntax.all_of([*added, *conditions])} if added else found

    return with_safe_semi_joins(syntax.rewritten(query, change))


def _ranges(condition: Node, is_join: bool) -> list[Node]:
    near = calls.nearness(condition)
    if near is None or volatile_in(condition) or syntax.of_class(condition, "SUBQUERY"):
        return []
    a, b = near.first, near.second
    tables = [
        {tuple(ref["column_names"][:-1]) for ref in syntax.of_class(each, "COLUMN_REF")}
        for each in (a, b)
    ]
    # Without a join, two tables are those of a subquery and of the query around it.
    is_one_table = tables[0] == tables[1] and (tables[0] != {()} or not is_join)
    if not all(tables) or is_one_table or (near.distance and not calls.is_constant(near.distance)):
        return []
    is_round = near.measure != DISTANCES[0]
    found = [syntax.call(RANGE_JOIN, a, b)]
    for axis in "y" if is_round else "xy":
        for low, high in (a, b), (b, a):
            start = syntax.call(f"st_{axis}min", low)
            if near.distance is not None:
                step = syntax.constant(_SHORTEST_DEGREE if is_round else 1)
                start = syntax.call("cohabit_st_less", start, near.distance, step)
            found.append(syntax.at_most(start, syntax.call(f"st_{axis}max", high)))
    return found
