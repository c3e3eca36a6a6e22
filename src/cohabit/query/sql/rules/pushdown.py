"""Hands the parts of a query that are local to tasks, and leaves the rest to one DuckDB.

A part is moved only if it means something by itself, and what takes its place has the same types.
"""

from typing import Any

import duckdb

from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Bound
from cohabit.query.duck.functions import is_aggregate, volatile_in
from cohabit.query.duck.syntax import Node, fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.scope import Scope
from cohabit.query.sql.analyze.statement import Statement, table_names
from cohabit.query.sql.rules.fragments import Fragment, fragment
from cohabit.query.sql.rules.partial_aggregates import partial_aggregates
from cohabit.query.sql.rules.split import Split, all_columns
from cohabit.query.sql.rules.summaries import kept_tables
from cohabit.query.sql.rules.top_rows import top_rows

# Arrow does not carry these from one DuckDB to another as they are.
_UNSENDABLE = {"null", "variant", "union", "type", "unknown"}


class Pushdown:
    """Turns the local parts of one query into `fragments`."""

    def __init__(self, statement: Statement, whole: Locality, *, is_distributed: bool) -> None:
        # If `is_distributed`, the coordinator does not scan a bucketed table itself.
        self._statement = statement
        self._whole = whole
        self._binder = statement.binder
        self._is_distributed = is_distributed
        self.fragments: list[Fragment] = []

    def split_top(self, query: Node) -> Node | str:
        """Move `query` into a fragment and return the merge that replaces it, or else why not."""
        alone = self._statement.standalone(query)
        bound = self._binder.bind(alone)
        if bound is None:
            return "it depends on the query around it"
        locality, name = Locality(self._statement, alone), self._next_name()
        scope = locality.scope_of(alone)
        splits = [top_rows(alone, bound.names, scope, name, self._binder)]
        if scope is not None and outputs.is_aggregated(alone):
            splits.append(partial_aggregates(alone, bound.names, scope, name))
        if locality.relation.is_local:
            splits = [Split(alone, all_columns(name, bound.names), alone)]
        refusal = ""
        for split in splits:
            found = split if isinstance(split, str) else self._accepted(split, bound)
            if not isinstance(found, str):
                return found | {"cte_map": query["cte_map"]}
            refusal = found
        return refusal

    def pushed(self, query: Node) -> Node:
        if self._is_worth_moving(query) and not isinstance(merge := self.split_top(query), str):
            query = merge
        return self.pushed_inside(query)

    def pushed_inside(self, query: Node) -> Node:
        def change(node: Node) -> Node | None:
            if syntax.is_query(node):
                return self.pushed(node)
            return self._table(node, query) if node.get("type") == "BASE_TABLE" else None

        parts = {n: syntax.rewritten(part, change) for n, part in query.items() if n != "cte_map"}
        ctes: list[Node] = []
        for cte in reversed(syntax.ctes(query)):
            if fold(cte["key"]) in table_names([parts, ctes]):
                ctes.insert(0, syntax.rewritten(cte, change))
        return parts | {"cte_map": {"map": ctes}}

    def _is_worth_moving(self, query: Node) -> bool:
        """Return whether a subquery is worth running in tasks.

        Near the files, DuckDB does a plain scan faster than it takes in the rows of one.
        """
        sources = self._statement.sources_of(query)
        if (
            not any(source.partitioning for source in sources)
            or query["type"] == "RECURSIVE_CTE_NODE"
        ):
            return False
        return self._is_distributed or any(
            node.get("type") in ("JOIN", "DISTINCT_MODIFIER", "LIMIT_MODIFIER")
            or node.get("class") in ("WINDOW", "SUBQUERY")
            or node.get("group_sets")
            or is_aggregate(node)
            for node in syntax.walk(self._statement.standalone(query))
        )

    def _accepted(self, split: Split, bound: Bound) -> Node | str:
        statement = self._statement
        relation = Locality(statement, split.must_be_local).relation
        if not relation.is_local:
            return relation.refusal or "it reads no bucketed table"
        inner = filter(
            syntax.is_query, syntax.own([v for n, v in split.merge.items() if n != "cte_map"])
        )
        if not all(self._binder.bind(statement.standalone(query)) for query in inner):
            return "a subquery depends on its groups"
        part, name = self._binder.bind(split.part), self._next_name()
        if part is None:
            return "its parts mean nothing by themselves"
        if syntax.of_class(split.part, "COLLATE") or not all(map(_is_sendable, part.types)):
            return "a collation, or a column's type, cannot be sent from a task"
        try:
            self._binder.declare_like(name, part)
        except duckdb.Error:
            return "its parts cannot be stored"
        merged = self._binder.bind(statement.standalone(split.merge))
        if merged is None or not merged.has_types_of(bound):
            return "merging its parts would not give the same columns"
        self.fragments.append(fragment(statement, self._whole, name, split.part, part))
        return split.merge

    def _table(self, table: Node, select: Node) -> Node | None:
        """Replace a table with a fragment that filters it, and sends only the columns in use."""
        source = self._statement.sources.get(fold(table["table_name"]))
        if not (source and source.partitioning and self._is_distributed) or source.operator:
            return None
        used = syntax.mentioned(self._statement.standalone(select))
        wanted = [n for n in source.schema.names if used is None or fold(n) in used] or [
            (source.key or source.schema.names)[0]
        ]
        alias = table["alias"] or table["table_name"]
        scan = syntax.select(list(map(syntax.column, wanted)), syntax.table(source.name, alias))
        for condition in self._filter(table, select), None:
            found = self.split_top(scan | {"where_clause": condition})
            if not isinstance(found, str):
                kept = {part: table[part] for part in ("sample", "column_name_alias")}
                return syntax.subquery(found, alias) | kept
        return None

    def _filter(self, table: Node, select: Node) -> Node | None:
        scope = self._whole.scope_of(select)
        if scope is None or select["sample"]:
            return None
        if not any(each is table for each in kept_tables(select["from_table"])):
            return None
        alias = fold(table["alias"] or table["table_name"])
        conditions = syntax.conjuncts(select["where_clause"])
        return syntax.all_of([each for each in conditions if _is_only_of(alias, each, scope)])

    def _next_name(self) -> str:
        return f"part #{len(self.fragments) + 1}"


def _is_only_of(table: str, condition: Node, scope: Scope) -> bool:
    columns = [scope.own(node) for node in syntax.of_class(condition, "COLUMN_REF")]
    others = syntax.of_class(condition, "SUBQUERY", "STAR", "POSITIONAL_REFERENCE", "COLLATE")
    is_own = bool(columns) and all(column and column.table == table for column in columns)
    return is_own and not others and not volatile_in(condition)


def _is_sendable(kind: Any) -> bool:
    inner = kind.children if kind.id in ("list", "array", "struct", "map") else ()
    types = [child for _, child in inner if hasattr(child, "id")]
    return kind.id not in _UNSENDABLE and all(map(_is_sendable, types))
