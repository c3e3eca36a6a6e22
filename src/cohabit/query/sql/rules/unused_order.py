"""Drops the ORDER BY of a subquery whose order nothing uses, as only the caller could keep it.

    SELECT avg(x) FROM (SELECT DISTINCT ON (page) x FROM t ORDER BY page, ts)
    SELECT avg(x) FROM (SELECT arg_min_null(x, sort key of ts) AS x FROM t GROUP BY page)

It is safe if the subquery has no LIMIT, and the query around it sorts its rows again, or
aggregates them in ways that do not depend on their order.
"""

import re

from cohabit.query.duck.queries import by_position
from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.rules.planning import Planning
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.from_parts import leaves, with_part
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding, volatile_in
from cohabit.query.sql.trees.syntax import Node

_OF_ANY_ORDER = {
    *("count", "count_star", "count_if", "countif", "approx_count_distinct", "sum", "avg", "mean"),
    *("min", "max", "bool_and", "bool_or", "median", "quantile", "quantile_cont", "quantile_disc"),
    *("stddev", "stddev_pop", "stddev_samp", "variance", "var_pop", "var_samp", "corr"),
}
_SORTED_AS_KEYS = re.compile(
    r"u?(tiny|small|big|huge)int|u?integer|decimal|float|double"
    r"|boolean|varchar|blob|uuid|date|timestamp.*"
)
"""The types whose sort keys are in the order of ORDER BY. That of a time with a zone is not."""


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
    return _as_groups(planning, query, distinct["distinct_on_targets"], order["orders"])


def _as_groups(
    planning: Planning, select: Node, targets: list[Node], orders: list[Node]
) -> Node | None:
    """Spell DISTINCT ON as the aggregation that DuckDB makes of it, which tasks can begin."""
    bound, items = planning.bind(select), select.get("select_list", [])
    if not bound or not items or volatile_in(items) or any(map(is_expanding, syntax.own(items))):
        return None
    terms = [_resolved(select, each) for each in (*targets, *(o["expression"] for o in orders))]
    if not all(terms):
        return None
    wider = select | {"modifiers": [], "select_list": [*items, *terms]}
    kinds = (planning.bind(wider) or bound).types[len(bound.names) + len(targets) :]
    if len(kinds) != len(orders) or not all(_SORTED_AS_KEYS.fullmatch(each.id) for each in kinds):
        return None
    columns = list(map(by_position, range(len(bound.names) + len(terms))))
    rows = syntax.subquery(wider, "rows")
    values, added = (
        columns[: len(bound.names)],
        list(map(syntax.column, columns[len(bound.names) :])),
    )
    key = []
    for order, column in zip(orders, added[len(targets) :], strict=True):
        direction = "DESC" if order["type"] == "DESCENDING" else "ASC"
        nulls = "NULLS FIRST" if order["null_order"] == "NULLS FIRST" else "NULLS LAST"
        key += [column, syntax.constant(f"{direction} {nulls}")]
    first = [
        syntax.call("arg_min_null", syntax.column(each), syntax.call("create_sort_key", *key))
        for each in values
    ]
    found = syntax.select(
        list(map(syntax.aliased, first, bound.names)),
        rows | {"column_name_alias": columns},
        group_expressions=added[: len(targets)],
        group_sets=[list(range(len(targets)))],
    )
    again = planning.bind(found)
    return found if again and again.has_types_of(bound) else None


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
