"""Narrows the stars of subqueries and CTEs to the columns in use, so that only those are read.

    SELECT max(x) FROM (SELECT *, rank() OVER (PARTITION BY page ...) AS r FROM t) WHERE r = 1
    SELECT max(x) FROM (SELECT x, page, rank() OVER (PARTITION BY page ...) AS r FROM t) WHERE r = 1

It is safe if no star reaches the result, and if nothing uses a column by its position or as a part
of a whole row. Then a column whose name stands nowhere in the statement has no effect.
"""

from dataclasses import replace
from functools import partial

from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.ctes import definitions_by_name
from cohabit.query.sql.analyze.locality import Locality, TooLargeError
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.cuts import with_stars_spelled
from cohabit.query.sql.rules.planning import Machines, Planning
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


def without_stars(statement: Statement, machines: Machines) -> Statement | None:
    """Return a statement that names each column that it uses, if only its stars hid them."""
    if statement.query is None or syntax.mentioned(statement.query) is not None:
        return None
    if syntax.star() in statement.query.get("select_list", ()):
        return None
    try:
        planning = Planning(statement, Locality(statement, statement.query), machines, [])
        drop_unused_columns(planning)
    except (TooLargeError, RecursionError):
        return None
    query = planning.statement.standalone(planning.query)
    if syntax.mentioned(query) is None or (bound := statement.binder.bind(query)) is None:
        return None
    return replace(statement, query=query, bound=bound, ctes=definitions_by_name(query))


def drop_unused_columns(planning: Planning) -> None:
    statement, query = planning.statement, planning.query
    trees = [query, *statement.ctes.values()]
    starred = [node for node in syntax.walk(trees) if syntax.star() in node.get("select_list", ())]
    if not starred or not _are_used_by_name(query, trees, starred):
        return
    starless = syntax.rewritten(trees, lambda n: syntax.constant(1) if n == syntax.star() else None)
    tables = [node["alias"] for node in syntax.walk(trees) if node.get("type") == "SUBQUERY"]
    if (used := syntax.mentioned(starless, tables)) is None:
        return
    narrowed = partial(_narrowed, planning, used)
    before, bound = dict(statement.ctes), planning.bind(query)
    for name in before:
        statement.define(name, syntax.rewritten(statement.body(name), narrowed))
    again = planning.bind(found := syntax.rewritten(query, narrowed))
    if bound and again and again.has_types_of(bound):
        planning.query = found
    else:
        statement.ctes.update(before)


def _narrowed(planning: Planning, used: set[str], node: Node) -> Node | None:
    if syntax.star() not in node.get("select_list", ()):
        return None
    narrowed = partial(_narrowed, planning, used)
    select = {name: syntax.rewritten(part, narrowed) for name, part in node.items()}
    if (spelled := with_stars_spelled(planning, select)) is None:
        return select
    items = spelled["select_list"]
    kept = [i for i in items if i["class"] != "COLUMN_REF" or fold(i["alias"]) in used]
    return select | {"select_list": kept or items[:1]}


def _are_used_by_name(query: Node, trees: list[Node], starred: list[Node]) -> bool:
    """Return whether nothing depends on the number or the order of the columns of some SELECTs."""
    by_position = [query]
    for node in syntax.walk(trees):
        if node.get("type") in ("SET_OPERATION_NODE", "RECURSIVE_CTE_NODE"):
            by_position += syntax.children(node)
        elif "subquery" in node and node.get("subquery_type") != "EXISTS":
            is_by_name = "class" not in node and not node["column_name_alias"]
            by_position += [] if is_by_name else [node["subquery"]["node"]]
        elif node.get("aliases") and "query_node" in node:
            by_position.append(node["query_node"])
    for select in starred:
        terms = syntax.own([m for m in select["modifiers"] if m["type"] != "LIMIT_MODIFIER"])
        distinct = syntax.modifier(select, "DISTINCT")
        if (
            any(select is each for each in by_position)
            or outputs.is_aggregated(select)
            or (distinct and not distinct["distinct_on_targets"])
            or any(syntax.integer(each) is not None for each in terms)
        ):
            return False
    return True
