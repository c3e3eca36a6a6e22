"""Lets DuckDB itself measure between two columns, in the rows where both have points.

    ST_Distance(a, b)             ->  coalesce(sqrt(dx * dx + dy * dy), ST_Distance(a, b))
    ST_Length(ST_MakeLine(a, b))  ->  coalesce(sqrt(dx * dx + dy * dy), ST_Length(...))

That spares the calls of Python, which run one at a time. Other arguments are left alone, as the
formula would compute them several times.
"""

from cohabit.query.duck.spatial.names import BETWEEN_POINTS
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.syntax import Node


def with_point_formulas(query: Node) -> Node:
    def change(node: Node) -> Node | None:
        name, given = calls.called(node)
        if name == "st_length" and len(given) == 1:
            name, given = calls.called(given[0])
            is_gap = name == "st_makeline"
        else:
            is_gap = name == "st_distance"
        if not is_gap or [each["class"] for each in given] != ["COLUMN_REF"] * 2:
            return None
        formula = syntax.call(BETWEEN_POINTS, *given, syntax.aliased(node, ""))
        return syntax.aliased(formula, node["alias"])

    rewritten: Node = syntax.rewritten(query, change)
    return rewritten
