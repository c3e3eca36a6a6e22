"""Leaves a query to the caller, and has tasks do those of its parts that are local.

    SELECT median(n) FROM (SELECT count(*) AS n FROM t GROUP BY k)
    SELECT median(n) FROM (FROM "gathered counts")

It is the last rule, and is always safe: a part moves only if it means something by itself.
"""

from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import Place
from cohabit.query.sql.rules.cuts import Cut
from cohabit.query.sql.rules.planning import Move, Planning
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.from_parts import leaves
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node


def gather_inputs(planning: Planning, query: Node) -> Node:
    move = Move(Place.CALLER, reason=planning.analysis(query).relation.refusal or "")
    planning.in_caller.append(found := _Gatherer(planning, move).inside(query))
    return found


class _Gatherer:
    """Gathers the inputs of one query."""

    def __init__(self, planning: Planning, move: Move) -> None:
        self._planning, self._statement, self._move = planning, planning.statement, move

    def inside(self, query: Node) -> Node:
        if query["type"] == "SELECT_NODE" and self._planning.machines.is_distributed:
            for table, path in leaves(query["from_table"]):
                is_due = self._is_spread(table) and not table["sample"]
                # A subquery is for the caller too, or the rows would come back to this rule.
                nested = {
                    id(n)
                    for n in syntax.own(list(query.values()))
                    if syntax.of_class(n, "SUBQUERY")
                }
                cut = Cut.of(self._planning, query, path, nested) if is_due else None
                found = cut.moved(self._move) if cut else query
                query = query if isinstance(found, str) else found
        return {
            n: p if n == "cte_map" else syntax.rewritten(p, self._changed) for n, p in query.items()
        }

    def _changed(self, node: Node) -> Node | None:
        if syntax.is_query(node):
            return self._query(node, self._move)
        if node.get("subquery_type") == "ANY" and self._planning.machines.is_distributed:
            inner = self._query(node["subquery"]["node"], self._move._replace(is_set=True))
            child = syntax.rewritten(node["child"], self._changed)
            return node | {"child": child, "subquery": node["subquery"] | {"node": inner}}
        if node.get("type") != "BASE_TABLE":
            return None
        planning, name = self._planning, fold(node["table_name"])
        if name in self._statement.ctes and self._is_worth_moving(syntax.all_rows(name)):
            planning.plan_cte(name)
        elif not (self._is_spread(node) and planning.machines.is_distributed):
            return node
        if name not in planning.gathered:
            rows = syntax.all_rows(name)
            is_local = planning.bind(rows) and planning.analysis(rows).relation.is_local
            planning.gathered[name] = planning.moved(rows, self._move) if is_local else "not local"
        if isinstance(found := planning.gathered[name], str):
            return node
        kept = {part: node[part] for part in ("sample", "column_name_alias")}
        return syntax.subquery(found, node["alias"] or node["table_name"]) | kept

    def _query(self, query: Node, move: Move) -> Node:
        if not self._planning.bind(query):
            return self.inside(query)
        if not self._is_worth_moving(query):
            return query
        query = self._planning.planned(query)
        if not self._planning.analysis(query).relation.is_local:
            return query
        found = self._planning.moved(query, move)
        return self.inside(query) if isinstance(found, str) else found

    def _is_spread(self, table: Node) -> bool:
        """Return whether a table, which is no CTE, is partitioned."""
        name = fold(table.get("table_name", ""))
        return bool(name) and name not in self._statement.ctes and self._planning.is_spread(table)

    def _is_worth_moving(self, query: Node) -> bool:
        """Return whether a subquery is worth running in tasks.

        Near the files, DuckDB does a plain scan faster than it takes in the rows of one.
        """
        if not self._planning.is_spread(query):
            return False
        return self._planning.machines.is_distributed or any(
            node.get("type") in ("JOIN", "DISTINCT_MODIFIER", "LIMIT_MODIFIER")
            or node.get("class") in ("WINDOW", "SUBQUERY")
            or node.get("group_sets")
            or is_aggregate(node)
            for node in syntax.walk(self._statement.standalone(query))
        )
