"""Plans a SELECT as row sets of a pipeline, clause by clause in the order of their evaluation."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from cohabit.query.duck.text import fold
from cohabit.query.plan.pipeline import Grouped, Rows, Stored, StoredColumn
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.pipelines.aggregates import aggregate
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError, reference
from cohabit.query.sql.pipelines.joins import Join, placeholders, uses_right
from cohabit.query.sql.pipelines.names import Named, Names, Table
from cohabit.query.sql.pipelines.windows import window
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node


class Selected(NamedTuple):
    """A SELECT without its LIMIT."""

    table: Table
    orders: list[Node]
    """The terms of its ORDER BY, which have yet to be applied."""


class Selects:
    """Plans the SELECTs of one fragment, over the stored tables that it has by name."""

    def __init__(self, statement: Statement, schemas: Mapping[str, pa.Schema]) -> None:
        self.columns = Columns(statement.binder)
        self._statement = statement
        self._tables = {fold(name): self._stored(name, schema) for name, schema in schemas.items()}
        self._entered: set[str] = set()

    def select(self, query: Node) -> Selected:
        if query["type"] != "SELECT_NODE" or query["sample"] or len(query["group_sets"]) > 1:
            raise UnsupportedError
        pending = syntax.conjuncts(query["where_clause"])
        source = self._from(query["from_table"], pending)
        names = Names(source.columns, is_strict=outputs.is_aggregated(query))
        items = []
        for item in query["select_list"]:
            items += names.starred(item) if item["class"] == "STAR" else [self._item(item, names)]
            if item["alias"] and fold(item["alias"]) in names.aliases:
                raise UnsupportedError
            if item["alias"]:
                names = replace(names, aliases={**names.aliases, items[-1].name: items[-1].value})
        # The names that a star has replaced are aliases too.
        has_more = any(query[part] for part in ("qualify", "having", "modifiers", "group_sets"))
        if has_more and outputs.aliases(query).keys() - names.aliases.keys():
            raise UnsupportedError
        names = replace(names, is_strict=False)
        rows = self._where(source, pending, names)
        return _AfterWhere(self.columns, query, names, items).selected(rows)

    def _item(self, item: Node, names: Names) -> Named:
        name = item["alias"] or (item["class"] == "COLUMN_REF" and item["column_names"][-1])
        name = name or syntax.spelled(self._statement.binder.connection, item)
        return Named(fold(name), names.resolved(item))

    def _stored(self, name: str, schema: pa.Schema) -> Table:
        rows = Stored(name)
        own = [self.columns.add(StoredColumn, rows, field, field.name) for field in schema]
        return Table(rows, [Named(fold(column.name), reference(column)) for column in own])

    def _subquery(self, query: Node, given: Sequence[str] = ()) -> Table:
        """Plan a SELECT whose rows another one reads."""
        if any(modifier["type"] != "DISTINCT_MODIFIER" for modifier in query["modifiers"]):
            distinct = syntax.modifier(query, "DISTINCT")
            if syntax.modifier(query, "LIMIT") or not (
                distinct and distinct["distinct_on_targets"]
            ):
                raise UnsupportedError
        rows, items = self.select(query).table
        return _renamed(Table(rows, [self._with_type(item) for item in items]), given)

    def _with_type(self, item: Named) -> Named:
        """Give a literal the type that it has as a column."""
        if item.value["class"] not in ("CONSTANT", "PARAMETER"):
            return item
        if item.value.get("literal", {}).get("kind") == "NULL_LITERAL":
            raise UnsupportedError
        return item._replace(value=self.columns.typed(item.value, self.columns.type_of(item.value)))

    def _from(self, node: Node, pending: list[Node]) -> Table:
        """Plan a FROM clause. It takes those conditions out of `pending` that a join applies."""
        if node["sample"] or (node["type"] == "JOIN" and node["alias"]):
            raise UnsupportedError
        if node["type"] == "JOIN":
            return self._join(node, pending)
        if node["type"] == "SUBQUERY":
            table = self._subquery(node["subquery"]["node"])
        elif node["type"] == "BASE_TABLE":
            table = self._named(fold(node["table_name"]))
        else:
            raise UnsupportedError
        rows, own = _renamed(table, node["column_name_alias"])
        alias = fold(node["alias"] or node.get("table_name", ""))
        return Table(rows, [Named(column.name, column.value, alias) for column in own])

    def _named(self, name: str) -> Table:
        if name not in self._tables:
            if name not in self._statement.ctes or name in self._entered:
                raise UnsupportedError
            self._entered.add(name)
            cte = self._statement.ctes[name]["value"]
            self._tables[name] = self._subquery(cte["query_node"], cte["aliases"])
        return self._tables[name]

    def _join(self, node: Node, pending: list[Node]) -> Table:
        kind, is_asof = node["join_type"], node["ref_type"] == "ASOF"
        is_plain = node["ref_type"] in ("REGULAR", "CROSS")
        if kind not in ("INNER", "LEFT", "SEMI", "ANTI") or not (is_plain or is_asof):
            raise UnsupportedError
        left, right = self._from(node["left"], pending), self._from(node["right"], [])
        # A lateral subquery has failed by now, as it does not know the left side's names.
        using, theirs = list(map(fold, node["using_columns"])), placeholders(right)
        conditions = []
        for name in using:
            sides = [Names(own).resolved(syntax.column(name)) for own in (left.columns, theirs)]
            own_type = self.columns.type_of(Names(right.columns).resolved(syntax.column(name)))
            if self.columns.type_of(sides[0]) != own_type:
                raise UnsupportedError
            is_time = is_asof and name == using[-1]
            conditions.append(syntax.at_most(*sides[::-1]) if is_time else syntax.equal(*sides))
        right, theirs = (
            right._replace(columns=_hidden(right.columns, using)),
            _hidden(theirs, using),
        )
        names = Names([*left.columns, *theirs])
        conditions += [names.resolved(node["condition"])] if node["condition"] else []
        is_inner = kind == "INNER" and not is_asof
        for condition in list(pending):
            with suppress(UnsupportedError):
                resolved = (names if is_inner else Names(left.columns)).resolved(condition)
                if uses_right(resolved):
                    conditions.append(resolved)
                else:
                    left = left._replace(rows=self.columns.filtered(left.rows, [resolved]))
                pending.remove(condition)
        return Join(self.columns, left, right).table(kind, conditions, is_asof=is_asof)

    def _where(self, source: Table, conditions: Sequence[Node], names: Names) -> Rows:
        """Apply the conditions of a WHERE clause. Those with subqueries become joins."""
        plain = [names.resolved(c) for c in conditions if not syntax.of_class(c, "SUBQUERY")]
        rows = self.columns.filtered(source.rows, plain)
        for condition in (c for c in conditions if syntax.of_class(c, "SUBQUERY")):
            is_negated = condition["type"] == "OPERATOR_NOT"
            test = condition["children"][0] if is_negated else condition
            if test.get("subquery_type") == "EXISTS":
                right, on = self._exists(test["subquery"]["node"], Names(source.columns))
            elif test.get("comparison_type") == "COMPARE_EQUAL" and not is_negated:
                right = self._subquery(test["subquery"]["node"])
                if len(right.columns) != 1:
                    raise UnsupportedError
                on = [syntax.equal(names.resolved(test["child"]), placeholders(right)[0].value)]
            else:
                raise UnsupportedError
            join = Join(self.columns, source._replace(rows=rows), right)
            rows = join.table("ANTI" if is_negated else "SEMI", on).rows
        return rows

    def _exists(self, query: Node, outer: Names) -> tuple[Table, list[Node]]:
        """Return the table of an EXISTS subquery, and its conditions."""
        if query["type"] != "SELECT_NODE" or outputs.is_aggregated(query) or outputs.aliases(query):
            raise UnsupportedError
        has_more = query["modifiers"] or query["qualify"] or query["sample"]
        if has_more or syntax.of_class(query["select_list"], "FUNCTION"):
            raise UnsupportedError
        right = self._from(query["from_table"], [])
        names = Names(placeholders(right), outer=outer)
        return right, list(map(names.resolved, syntax.conjuncts(query["where_clause"])))


class _AfterWhere:
    """Plans the groups, windows, QUALIFY and DISTINCT of one SELECT."""

    def __init__(self, columns: Columns, query: Node, names: Names, items: list[Named]) -> None:
        self._columns, self._query = columns, query
        self._names, self._items = names, items
        self._strict = replace(names, is_strict=True)

    def selected(self, rows: Rows) -> Selected:
        columns, query = self._columns, self._query
        distinct, order = (syntax.modifier(query, kind) for kind in ("DISTINCT", "ORDER"))
        terms = order["orders"] if order else []
        later = {
            "items": [item.value for item in self._items],
            "having": [self._strict.resolved(c) for c in filter(None, [query["having"]])],
            "qualify": [self._strict.resolved(c) for c in filter(None, [query["qualify"]])],
            "orders": [own for term in terms for own in self._orders(term)],
            "targets": [self._term(t) for t in distinct["distinct_on_targets"]] if distinct else [],
        }
        # GROUP BY ALL with only constants is a plain projection.
        if outputs.is_grouped_by_all(query) and not (
            self._groups() or any(map(is_aggregate, syntax.walk(later)))
        ):
            raise UnsupportedError
        if outputs.is_aggregated(query):
            groups = rows = Grouped(rows, columns.groups(rows, self._groups()))

            def of_groups(node: Node) -> Node | None:
                if not is_aggregate(node):
                    return None
                found = aggregate(columns, groups, syntax.aliased(node, ""))
                return syntax.aliased(found, node["alias"])

            later = syntax.rewritten(later, of_groups)
            rows = columns.filtered(rows, later["having"])
        values: dict[int, Node] = {}
        calls = syntax.of_class(later, "WINDOW")
        # Windows of one order follow each other, so that they share it.
        for call in sorted(calls, key=lambda call: repr((call["partitions"], call["orders"]))):
            value, rows = window(columns, rows, syntax.aliased(call, ""))
            values[id(call)] = syntax.aliased(value, call["alias"])
        later = syntax.rewritten(later, lambda node: values.get(id(node)))
        rows = columns.filtered(rows, later["qualify"])
        if distinct:
            numbers = columns.groups(rows, later["targets"] or later["items"])
            if later["targets"] and later["orders"]:
                rows = columns.ordered(rows, numbers, later["orders"])
            rows = Grouped(rows, numbers)
        items = [Named(i.name, value) for i, value in zip(self._items, later["items"], strict=True)]
        return Selected(Table(rows, items), later["orders"])

    def _groups(self) -> list[Node]:
        if not outputs.is_grouped_by_all(self._query):
            return [
                self._at(g) or self._names.resolved(g) for g in self._query["group_expressions"]
            ]
        groups = []
        for value in (item.value for item in self._items):
            outside = list(syntax.walk(value, lambda node: not is_aggregate(node)))
            has_columns = any(node.get("class") == "COLUMN_REF" for node in outside)
            if has_columns and any(is_aggregate(n) or n.get("class") == "WINDOW" for n in outside):
                raise UnsupportedError
            groups += [value] if has_columns else []
        return groups

    def _orders(self, term: Node) -> list[Node]:
        """Resolve a term of ORDER BY, of which ALL makes several."""
        if syntax.is_all(term["expression"]):
            return [term | {"expression": item.value} for item in self._items]
        return [term | {"expression": self._term(term["expression"])}]

    def _term(self, term: Node) -> Node:
        """Resolve a term of ORDER BY or DISTINCT ON, where a bare name is first of all an alias."""
        alias = self._names.aliases.get(syntax.bare_name(term) or "")
        return alias or self._at(term) or self._strict.resolved(term)

    def _at(self, ordinal: Node) -> Node | None:
        if (position := syntax.integer(ordinal)) is not None:
            return self._items[position - 1].value
        if ordinal["class"] in ("CONSTANT", "PARAMETER"):
            raise UnsupportedError
        return None


def _renamed(table: Table, given: Sequence[str]) -> Table:
    """Give the first columns new names. DuckDB would change a name that is there twice."""
    own = [c._replace(name=fold(name)) for c, name in zip(table.columns, given, strict=False)]
    own += table.columns[len(own) :]
    if len({column.name for column in own}) < len(own):
        raise UnsupportedError
    return table._replace(columns=own)


def _hidden(columns: Sequence[Named], using: Sequence[str]) -> list[Named]:
    return [c._replace(needs_table=True) if c.name in using else c for c in columns]
