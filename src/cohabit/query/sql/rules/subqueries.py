"""Plans what a SELECT reads, and the subqueries of its expressions, before the SELECT itself.

    WHERE x > (SELECT avg(x) FROM t)        ->  WHERE x > (FROM "broadcast of the average")
    WHERE EXISTS (FROM b WHERE b.y = a.k)   ->  WHERE EXISTS (FROM "b by y" b WHERE b.y = a.k)

A subquery that needs no outer row is computed once. Another is like a join with the outer rows.
"""

from collections.abc import Iterator

from cohabit.query.duck.queries import by_position
from cohabit.query.duck.text import fold
from cohabit.query.sql.rules.colocation import Side, cheapest, only_broadcast
from cohabit.query.sql.rules.cuts import Cut
from cohabit.query.sql.rules.join_sides import equalities
from cohabit.query.sql.rules.planning import BROADCAST, Planning, all_columns
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


def inputs_first(planning: Planning, query: Node) -> Node | str:
    """Plan the subqueries and CTEs in FROM, and the sides of a set operation."""
    if not planning.can_exchange or query["type"] == "RECURSIVE_CTE_NODE":
        return "no rows are to move"
    has_changed, ctes = False, dict(planning.statement.ctes)

    def change(node: Node) -> Node | None:
        nonlocal has_changed
        name = fold(node["table_name"]) if node.get("type") == "BASE_TABLE" else ""
        if name in planning.statement.ctes and planning.plan_cte(name):
            has_changed = True
        if node.get("class") == "SUBQUERY":
            return node
        return planning.planned(node) if syntax.is_query(node) and planning.bind(node) else None

    part = "from_table" if query["type"] == "SELECT_NODE" else "children"
    found = query | {part: syntax.rewritten(query[part], change)}
    # A subquery may have planned a CTE, and have stayed as it was itself.
    has_changed = has_changed or ctes != planning.statement.ctes
    return found if has_changed or found != query else "its inputs are planned"


def subqueries_first(planning: Planning, select: Node) -> Node | str:
    """Broadcast the result of a subquery that needs no outer row."""
    if not _may_move(planning, select) or not planning.is_spread(select["from_table"]):
        return "no task would need a subquery's result"
    joined = syntax.conjuncts(select["where_clause"])
    for node in _loose(planning, select):
        inner = node["subquery"]["node"]
        if not planning.bind(inner) or (_is_semi_join(planning, node) and node in joined):
            continue
        kind = node["subquery_type"]
        if kind == "EXISTS":
            inner = syntax.limited(
                syntax.select([syntax.constant(1)], syntax.subquery(inner, "")), 1
            )
        found = planning.moved(inner, BROADCAST._replace(is_set=kind == "ANY"))
        return found if isinstance(found, str) else _with_subquery(select, node, found)
    return "no subquery can be computed first"


def tie_subqueries(planning: Planning, select: Node) -> Node | str:
    """Bring the rows of `x IN (...)`, or of a correlated subquery, to the outer rows."""
    loose = list(_loose(planning, select)) if _may_move(planning, select) else []
    own = [node for node in syntax.own(list(select.values())) if any(node is n for n in loose)]
    if not own or not planning.analysis(select).is_together(select["from_table"]):
        return "it has no subquery that could be joined"
    node, inner = own[0], own[0]["subquery"]["node"]
    pairs: list[tuple[Node, Node]] = []
    if is_alone := bool(planning.bind(inner)):
        if not _is_semi_join(planning, node):
            return "a subquery needs all of its rows"
        if (planned := planning.planned(inner)) != inner:
            return _with_subquery(select, node, planned)
        inner = as_table(planning, inner)
    elif inner["type"] != "SELECT_NODE":
        return "a correlated subquery is no SELECT"
    elif node["subquery_type"] == "EXISTS" and inner["select_list"] == [syntax.star()]:
        inner = inner | {"select_list": [syntax.constant(1)]}
    outer, cut = _outer(planning, select), Cut.of(planning, inner)
    if outer is None or cut is None:
        return "a subquery's FROM depends on the query around it"
    if is_alone and outer.has(node["child"]):
        pairs = [(node["child"], syntax.column(by_position(0)))]
    for ours, theirs in equalities(syntax.conjuncts(inner["where_clause"])):
        if cut.has(theirs) and not cut.may_name(ours) and outer.has(ours):
            pairs.append((ours, theirs))
    sides = [Side(each, [pair[at] for pair in pairs]) for at, each in enumerate((outer, cut))]
    # A shuffle of the outer rows may part them from another subquery's.
    for moves in filter(None, [cheapest(planning, sides, [1]), only_broadcast(sides)]):
        found = cut.moved(moves[1]._replace(is_set=is_alone)) if moves[1] else inner
        found = found if isinstance(found, str) else _with_subquery(select, node, found)
        if moves[0] and not isinstance(found, str) and (outer := _outer(planning, found)):
            found = outer.moved(moves[0])
        if not isinstance(found, str) and len(list(_loose(planning, found))) < len(loose):
            return found
    return "no exchange brings a subquery's rows to those around it"


def as_table(planning: Planning, query: Node) -> Node:
    """Wrap a query in a SELECT of all its columns, so that it can be cut out as a table."""
    bound = planning.bind(query)
    assert bound is not None
    named = {"column_name_alias": list(map(by_position, range(len(bound.names))))}
    return all_columns("rows", bound.names) | {"from_table": syntax.subquery(query, "rows") | named}


def _may_move(planning: Planning, query: Node) -> bool:
    return planning.can_exchange and query["type"] == "SELECT_NODE"


def _loose(planning: Planning, select: Node) -> Iterator[Node]:
    """Yield the subqueries that keep a SELECT from being local, also within correlated ones."""
    analysis = planning.analysis(select)
    inside = syntax.walk(
        list(select.values()), lambda n: not (syntax.is_query(n) and planning.bind(n))
    )
    subqueries = (node for node in inside if node.get("class") == "SUBQUERY")
    return (node for node in subqueries if analysis.is_loose(node["subquery"]["node"]))


def _is_semi_join(planning: Planning, node: Node) -> bool:
    bound = planning.bind(node["subquery"]["node"])
    is_in = (node["subquery_type"], node["comparison_type"]) == ("ANY", "COMPARE_EQUAL")
    return is_in and bound is not None and len(bound.types) == 1


def _outer(planning: Planning, select: Node) -> Cut | None:
    """Cut out the whole FROM clause, without the conditions whose subqueries are not local yet."""
    loose = set(map(id, _loose(planning, select)))
    conditions = syntax.conjuncts(select["where_clause"])
    stay = {id(each) for each in conditions if not loose.isdisjoint(map(id, syntax.walk(each)))}
    return Cut.of(planning, select, (), stay)


def _with_subquery(select: Node, old: Node, query: Node) -> Node:
    new = old | {"subquery": old["subquery"] | {"node": query}}
    found: Node = syntax.rewritten(select, lambda node: new if node is old else None)
    return found
