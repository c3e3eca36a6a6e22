"""Proves that a query can be computed bucket by bucket, or says why it cannot.

On the way it finds which buckets and times can matter to each mention of a table. What it does not
understand, it refuses.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import or_
from typing import Any

import pyarrow as pa

from cohabit.common.geometry import GEOMETRY
from cohabit.common.key_kinds import KEY_TYPES
from cohabit.common.logical_types import UUID
from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import NO_KEY, Partitioning
from cohabit.query.sql.analyze import joins, outputs
from cohabit.query.sql.analyze.outputs import refused
from cohabit.query.sql.analyze.scope import (
    Column,
    ComputedKey,
    CopartitionedSet,
    KeyPart,
    Relation,
    Scope,
    TableUse,
    has_whole_key,
)
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.trees import pruning, syntax
from cohabit.query.sql.trees.functions import is_aggregate, volatile_in
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import RunFilter, of_keys

_UNKNOWN = Relation([], is_open=True)
_PINNED_AS = KEY_TYPES | {UUID: pa.uuid()}
"""The types of the keys that constants can pin. Other logical types may have several spellings."""
_MOST_USES = 1000
"""The most table mentions to follow. CTEs that each use the last twice would take forever."""


class TooLargeError(Exception):
    """The query mentions its tables too many times to be analysed."""


class Locality:
    """The analysis of one query: whether it is local, and which runs it can need."""

    def __init__(self, statement: Statement, query: Node) -> None:
        self._statement = statement
        self._recursing: set[str] = set()
        self._mentions = 0
        self._scopes: dict[int, Scope] = {}
        self._relations: dict[int, Relation] = {}
        self._loose: set[int] = set()
        self.uses: list[TableUse] = []
        self.copartitions: list[CopartitionedSet] = []
        self.relation = self._query(query, None)

    def scope_of(self, select: Node) -> Scope | None:
        return self._scopes.get(id(select))

    def relation_of(self, table: Node) -> Relation:
        """Return what is known of a table or a join in a FROM clause."""
        return self._relations[id(table)]

    def is_together(self, table: Node) -> bool:
        """Return whether a table or a join needs no more than one bucket at a time."""
        relation = self.relation_of(table)
        return not relation.refusal and len({each.root for each in relation.copartitions}) < 2

    def is_loose(self, subquery: Node) -> bool:
        """Return whether the subquery of an expression needs more than its outer row's bucket."""
        return id(subquery) in self._loose

    def selection(self, source: TableSource) -> RunFilter:
        selections = [use.selection for use in self.uses if use.source is source]
        return reduce(or_, selections) if selections else RunFilter(frozenset())

    def _query(self, query: Node, outer: Scope | None) -> Relation:
        if query["type"] == "SELECT_NODE":
            relation = self._select(query, outer)
        elif query["type"] == "SET_OPERATION_NODE":
            relation = self._set_operation(query, outer)
        else:
            self._visit([query["left"], query["right"]])
            return replace(_UNKNOWN, refusal="a recursive CTE may lead from one bucket to another")
        for kind, words in ("LIMIT", "LIMIT counts"), ("ORDER", "ORDER BY sorts"):
            if relation.copartitions and syntax.modifier(query, kind):
                return refused(relation, f"{words} the rows of all buckets")
        if relation.copartitions or relation.refusal:
            return relation
        return replace(relation, columns=[column.unknown() for column in relation.columns])

    def _select(self, query: Node, outer: Scope | None) -> Relation:
        source = self._from(query["from_table"], outer)
        scope = self._scopes[id(query)] = Scope(source, outer, frozenset(outputs.aliases(query)))
        conditions = syntax.conjuncts(query["where_clause"])
        copartitions = joins.merged(source.copartitions, list(joins.links(conditions, scope)))
        # The rows are sampled before they are filtered.
        if not query["sample"]:
            self._prune(query["where_clause"], scope, source.columns)
        later = [*query["group_expressions"], *outputs.after_filter(query)]
        refusals = [
            source.refusal,
            self._conditions(conditions, scope),
            self._expressions(later, scope),
            "a sample is drawn from all rows" if query["sample"] else None,
        ]
        refusal = next(filter(None, refusals), None)
        if refusal is None and copartitions and self._is_anchored(copartitions, conditions, scope):
            copartitions = []
        if refusal is None and len(copartitions) > 1:
            refusal = joins.apart(copartitions)
        scope = replace(scope, relation=replace(source, copartitions=copartitions))
        if refusal is not None:
            return refused(outputs.selected(query, scope), refusal)
        return (
            outputs.local_select(query, scope, copartitions[0])
            if copartitions
            else outputs.selected(query, scope)
        )

    def _is_anchored(
        self, copartitions: list[CopartitionedSet], conditions: list[Node], scope: Scope
    ) -> bool:
        """Return whether a subquery is tied to the outer row's key, and needs only its bucket."""
        found = []
        for condition in (each for each in conditions if each["type"] in joins.EQUALITIES):
            sides = condition["left"], condition["right"]
            for inner, around in sides, sides[::-1]:
                column = scope.enclosing(around)
                link = scope.key_part(inner), column.key_part if column else None
                if condition["type"] == "COMPARE_EQUAL" or all(p and p.is_strong for p in link):
                    found.append(link)
        anchors = dict(joins.tied(found))
        if not all(copartition in anchors for copartition in copartitions):
            return False
        for copartition in copartitions:
            anchors[copartition].serve(copartition)
        return True

    def _conditions(self, conditions: list[Node], scope: Scope) -> str | None:
        """Analyse the conjuncts of WHERE, and return why they are not local, or None.

        Here null is as good as false, so `key IN (...)` need not know of nulls in other buckets.
        """
        refusals = []
        for condition in conditions:
            is_in = condition["class"] == "SUBQUERY" and condition["subquery_type"] == "ANY"
            key_part = (
                is_in
                and condition["comparison_type"] == "COMPARE_EQUAL"
                and scope.key_part(condition["child"])
            )
            if not key_part:
                refusals.append(self._expressions(condition, scope))
                continue
            inner = self._query(condition["subquery"]["node"], scope)
            theirs = inner.columns[0].key_part if inner.is_local and inner.columns else None
            if theirs and any(joins.tied([(key_part, theirs)])):
                key_part.copartition.root.serve(theirs.copartition.root)
            else:
                refusals.append(self._as_subquery(condition["subquery"]["node"], inner))
        return next(filter(None, refusals), None)

    def _expressions(self, tree: Any, scope: Scope) -> str | None:
        refusals = []
        for node in syntax.own(tree):
            if syntax.is_query(node):
                refusals.append(self._as_subquery(node, self._query(node, scope)))
            elif scope.outer is not None and is_aggregate(node):
                used = syntax.of_class(node, "COLUMN_REF")
                if used and not any(map(scope.own, used)):
                    refusals.append("an aggregate may belong to the query around it")
        if volatile := volatile_in(tree):
            refusals.append(f"{volatile}() may differ from one task to the next")
        return next(filter(None, refusals), None)

    def _as_subquery(self, query: Node, relation: Relation) -> str | None:
        if relation.copartitions or relation.refusal:
            self._loose.add(id(query))
        if relation.copartitions:
            return (
                "a subquery is not tied to the key of the row around it, and so needs all buckets"
            )
        return relation.refusal and f"in a subquery, {relation.refusal}"

    def _prune(self, condition: Node | None, scope: Scope, columns: Sequence[Column]) -> None:
        """Narrow the runs that are read to the times, places and keys that a condition allows.

        The comparisons that count fail for null, so this is safe with an outer join too.
        """
        if condition is not None:
            with self._statement.binder.pruning():
                self._narrow(condition, scope, columns)

    def _narrow(self, condition: Node, scope: Scope, columns: Sequence[Column]) -> None:
        binder = self._statement.binder
        for column in columns:
            use, field = column.stored or (None, None)
            if use and field and not use.source.operator and field.name == use.source.time:
                is_time = partial(_is_column, scope, [column])
                use.selection &= pruning.times(binder, condition, is_time, field.type)
            if use and field and not use.source.operator and field.name == GEOMETRY:
                is_shape, space = (
                    partial(_is_column, scope, [column]),
                    use.source.table.record.group.space,
                )
                use.selection &= pruning.places(binder, condition, is_shape, space)
        key_parts = [(column, column.key_part) for column in columns if column.key_part]
        for copartition in {key_part.copartition.root for _, key_part in key_parts}:
            key = []
            for part, kind in enumerate(copartition.partitioning.key_kinds):
                own = [
                    c
                    for c, key_part in key_parts
                    if key_part.copartition.root is copartition and key_part.part == part
                ]
                key.append((partial(_is_column, scope, own), _PINNED_AS.get(kind, pa.null())))
            if (keys := pruning.pinned_keys(binder, condition, key)) is not None:
                copartition.restrict(of_keys(keys, copartition.partitioning.buckets))

    def _from(self, node: Node, outer: Scope | None) -> Relation:
        kind, given = node["type"], node.get("column_name_alias", [])
        if kind == "JOIN":
            left = self._from(node["left"], outer)
            right = self._from(node["right"], Scope(left, outer))
            relation = joins.join(node, left, right, outer, partial(self._join_condition, node))
        elif kind == "BASE_TABLE":
            relation = self._table(fold(node["table_name"]))
        elif kind == "SUBQUERY":
            relation = self._query(node["subquery"]["node"], outer)
        elif kind in ("TABLE_FUNCTION", "EXPRESSION_LIST", "EMPTY"):
            refusal = self._expressions(node, Scope(Relation([]), outer))
            relation = Relation([], refusal=refusal, is_open=kind != "EMPTY")
        else:
            self._visit(list(syntax.children(node)))
            relation = replace(_UNKNOWN, refusal=f"{kind} is not taken apart")
        if node["sample"]:
            relation = refused(relation, "a sample is drawn from all rows")
        if kind != "JOIN":
            relation = relation.named(node["alias"] or node.get("table_name", ""), given)
        elif node["alias"]:
            relation = refused(_UNKNOWN, "a join has a name")
        if exchange := self._statement.exchanges.get(node.get("table_name", "")):
            relation = _with_keys(relation, exchange.keys)
        self._relations[id(node)] = relation
        return relation

    def _join_condition(self, node: Node, scope: Scope, filtered: Sequence[Column]) -> str | None:
        self._prune(node["condition"], scope, filtered)
        return self._expressions([node["condition"], node.get("ranking_expression")], scope)

    def _table(self, name: str) -> Relation:
        self._mentions += 1
        if self._mentions > _MOST_USES:
            raise TooLargeError
        if name in self._recursing:
            return _UNKNOWN
        if name in self._statement.ctes:
            cte = self._statement.ctes[name]["value"]
            self._recursing.add(name)
            relation = self._query(cte["query_node"], None).named(name, cte["aliases"])
            self._recursing.remove(name)
            return relation
        if exchange := self._statement.exchanges.get(name):
            columns = [Column(fold(each)) for each in exchange.columns]
            if exchange.partitioning is None:
                return Relation(columns, refusal=exchange.reason or None)
            own = CopartitionedSet(exchange.partitioning, [], name=name, key=exchange.step.key)
            return Relation(columns, [own])
        source, copartitions = self._statement.sources[name], []
        self.uses.append(use := TableUse(source))
        if source.is_in_caller:
            refusal = f"the rows of {source.name} are about all keys together"
            return Relation([Column(fold(f.name)) for f in source.schema], refusal=refusal)
        if source.partitioning:
            own = CopartitionedSet(source.partitioning, [use], name=source.name, key=source.key)
            self.copartitions.append(own)
            copartitions = [own]
        key_parts = {
            name: KeyPart(copartition, part)
            for copartition in copartitions
            for part, name in enumerate(source.key)
        }
        return Relation(
            [Column(fold(f.name), key_parts.get(f.name), (use, f)) for f in source.schema],
            copartitions,
        )

    def _set_operation(self, query: Node, outer: Scope | None) -> Relation:
        parts = [self._query(child, outer) for child in query["children"]]
        first, name = parts[0], query["setop_type"].replace("_", " ")
        refusal = self._expressions(query["modifiers"], Scope(_UNKNOWN, outer))
        refusal = next((part.refusal for part in parts if part.refusal), refusal)
        copartitions = [copartition for part in parts for copartition in part.copartitions]
        if name == "UNION BY NAME":
            first = _UNKNOWN
        if refusal or not copartitions:
            return replace(refused(first, ""), refusal=refusal)
        if len(copartitions) < len(parts):
            return refused(first, f"every task would give the unbucketed side of {name}")
        is_plain = name.startswith("UNION") and query["setop_all"]
        leading, uses = copartitions[0], [use for each in copartitions for use in each.uses]
        if unlike := [each for each in copartitions if each.partitioning != leading.partitioning]:
            if not is_plain:
                return refused(first, joins.apart([leading, unlike[0]]))
            # Task j gives bucket j of each side, so no column is a key of the result.
            anyhow = Partitioning(NO_KEY, max(each.partitioning.buckets for each in copartitions))
            own = CopartitionedSet(anyhow, uses, name=leading.name, key=())
            return Relation([Column(c.name) for c in first.columns], [own], None, first.is_open)
        selection = reduce(or_, [copartition.selection for copartition in copartitions])
        copartition = CopartitionedSet(
            leading.partitioning, uses, selection, name=leading.name, key=leading.key
        )
        self.copartitions.append(copartition)
        columns = []
        for index, column in enumerate(first.columns):
            key_parts = [
                p.columns[index].key_part if index < len(p.columns) else None for p in parts
            ]
            known = [
                key_part
                for key_part in key_parts
                if key_part and column.key_part and key_part.part == column.key_part.part
            ]
            key_part = None
            if len(known) == len(key_parts):
                key_part = KeyPart(
                    copartition, known[0].part, all(each.is_strong for each in known)
                )
            columns.append(Column(column.name, key_part))
        if not is_plain and not has_whole_key(copartition, [column.key_part for column in columns]):
            return refused(first, f"the sides of {name} do not have their keys in the same columns")
        return Relation(columns, [copartition], None, first.is_open)

    def _visit(self, tree: Any) -> None:
        """Record the uses of tables in a part of the query that is not otherwise analysed."""
        for node in syntax.own(tree):
            if syntax.is_query(node):
                self._query(node, None)
            elif node.get("type") == "BASE_TABLE":
                self._table(fold(node["table_name"]))


def _with_keys(relation: Relation, keys: Sequence[Node]) -> Relation:
    """Mark the columns and expressions that an exchange's rows have been shuffled by."""
    parts = [
        (key, KeyPart(own, at)) for own in relation.copartitions for at, key in enumerate(keys)
    ]
    named = {syntax.bare_name(key): part for key, part in parts}
    columns = [
        replace(each, key_part=(each.name and named.get(each.name)) or None)
        for each in relation.columns
    ]
    scope = Scope(relation := replace(relation, columns=columns))
    computed = [
        ComputedKey(scope.identity(key), part, columns)
        for key, part in parts
        if syntax.bare_name(key) is None
    ]
    return replace(relation, computed=computed)


def _is_column(scope: Scope, columns: Sequence[Column], node: Node) -> bool:
    return scope.own(node) in columns
