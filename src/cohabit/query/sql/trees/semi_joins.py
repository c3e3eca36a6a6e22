"""Keeps SEMI and ANTI joins clear of a fault in DuckDB 2.0.

Its join by ranges loses rows there, if it has three or more comparisons of the two sides and a
condition of another kind. So all but two comparisons are made conditions of another kind:

    ON a.x < b.x AND a.y < b.y AND a.z < b.z AND f(a, b)  ->  ... AND coalesce(a.z < b.z, false) ...
"""

from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_MOST_COMPARISONS = 2


def with_safe_semi_joins(query: Node) -> Node:
    def change(node: Node) -> Node | None:
        if node.get("join_type") not in ("SEMI", "ANTI") or node["ref_type"] != "REGULAR":
            return None
        found = {name: syntax.rewritten(part, change) for name, part in node.items()}
        conditions, count = [], 0
        for each in syntax.conjuncts(found["condition"]):
            count += (own := _comparisons(each))
            is_extra = own and count > _MOST_COMPARISONS
            conditions.append(syntax.coalesce(each, syntax.constant(False)) if is_extra else each)
        return found | {"condition": syntax.all_of(conditions)} if conditions else found

    rewritten: Node = syntax.rewritten(query, change)
    return rewritten


def _comparisons(condition: Node) -> int:
    """Count the inequalities that DuckDB may derive from a condition, as it pushes NOT inwards."""
    if condition["type"] == "COMPARE_EQUAL" or len(syntax.of_class(condition, "COLUMN_REF")) < 2:
        return 0
    if condition["type"] == "OPERATOR_NOT":
        return max(1, sum(map(_comparisons, syntax.of_class(condition, "COMPARISON", "BETWEEN"))))
    return {"COMPARISON": 1, "BETWEEN": 2}.get(condition["class"], 0)
