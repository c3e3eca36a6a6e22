"""Drops the ORDER BY of a subquery whose order nothing uses, as only the caller could keep it.

    SELECT avg(x) FROM (SELECT DISTINCT ON (page) x FROM t ORDER BY page, ts)
    SELECT avg(x) FROM (SELECT x FROM t QUALIFY row_number() OVER (PARTITION BY page ...) = 1)

It is safe if the subquery has no LIMIT, and the query around it sorts its rows again, or
aggregates them in ways that do not depend on their order.
"""

from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.rules.planning import Planning
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.from_parts import leaves, with_part
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding
from cohabit.query.sql.trees.syntax import Node

_OF_ANY_ORDER = {
    *("count", "count_star", "count_if", "countif", "approx_count_distinct", "sum", "avg", "mean"),
    *("min", "max", "bool_and", "bool_or", "median", "quantile", "quantile_cont", "quantile_disc"),
    *("stddev", "stddev_pop", "stddev_samp", "variance", "var_pop", "var_samp", "corr"),
}


def unused_order(planning: Planning, select: Node) -> Node | str:
    if not planning.can_exchange or select["type"] != "SELECT_NODE" or _uses_order(select):
        return "it may use the order of its rows"
    statement = planning.statement
    for table, path in leaves(select["from_table"]):
        name = fold(table.get("table_name", ""))
        inner = table.get("subquery")
        if inner and (found := _unordered(planning, inner["node"])):
            return with_part(select, path, table | {"subquery": inner | {"node": found}})
        is_own = name in statement.ctes and planning.uses_of(name) == 1
        if is_own and (found := _unordered(planning, statement.body(name))):
            statement.define(name, found)
            return select
    return "it reads no sorted subquery"


def _uses_order(select: Node) -> bool:
    parts = list(syntax.own(outputs.after_filter(select)))
    joins = syntax.own(select["from_table"])
    if any(join.get("ref_type") == "POSITIONAL" for join in joins):
        return True
    if outputs.is_aggregated(select):
        calls = [call for call in filter(is_aggregate, parts) if not call["order_bys"]["orders"]]
        return any(fold(call["function_name"]) not in _OF_ANY_ORDER for call in calls)
    has_window = any(node.get("class") == "WINDOW" for node in parts)
    return (
        has_window
        or bool(syntax.modifier(select, "DISTINCT"))
        or not syntax.modifier(select, "ORDER")
    )


def _unordered(planning: Planning, query: Node) -> Node | None:
    """Return a sorted query's rows in any order, or None if that is unsure or no gain."""
    order, distinct = syntax.modifier(query, "ORDER"), syntax.modifier(query, "DISTINCT")
    if order is None or syntax.modifier(query, "LIMIT") or not planning.is_spread(query):
        return None
    # An aggregate in ORDER BY alone makes one row of all.
    if "select_list" in query and outputs.is_aggregated(query) != outputs.is_aggregated(
        query | {"modifiers": []}
    ):
        return None
    if not (distinct and distinct["distinct_on_targets"]):
        return query | {"modifiers": [distinct] if distinct else []}
    partitions = [_resolved(query, each) for each in distinct["distinct_on_targets"]]
    orders = [
        each | {"expression": _resolved(query, each["expression"])} for each in order["orders"]
    ]
    if query["qualify"] or not all([*partitions, *(each["expression"] for each in orders)]):
        return None
    # The number of a row is computed before unnest, and DISTINCT ON is applied after it.
    if any(map(is_expanding, syntax.own(query["select_list"]))):
        return None
    connection = planning.statement.binder.connection
    is_first = syntax.parse(connection, "SELECT row_number() OVER () = 1")[0]["select_list"][0]
    numbers = is_first["left"] | {"partitions": partitions, "orders": orders}
    found: Node = query | {"modifiers": [], "qualify": is_first | {"left": numbers}}
    return found if planning.bind(found) else None


def _resolved(select: Node, term: Node) -> Node | None:
    """Spell a term of ORDER BY or DISTINCT ON with no alias or position, or return None."""
    items, aliases = select["select_list"], outputs.aliases(select)
    if (position := syntax.integer(term)) is not None:
        is_counted = not syntax.of_class(items, "STAR") and 0 < position <= len(items)
        term = items[position - 1] if is_counted else syntax.star()
    elif len(named := aliases.get(syntax.bare_name(term) or "", [])) == 1:
        term = named[0]
    names = set(map(syntax.bare_name, syntax.of_class(term, "COLUMN_REF")))
    is_unsure = syntax.of_class(term, "STAR", "POSITIONAL_REFERENCE") or names & aliases.keys()
    return None if is_unsure or not names else syntax.aliased(term, "")
