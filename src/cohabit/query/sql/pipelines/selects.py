"""Plans a SELECT as row sets of a pipeline, clause by clause in the order of their evaluation."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import starmap

from cohabit.query.duck.text import fold
from cohabit.query.plan.pipeline import Rows, Stored, StoredColumn
from cohabit.query.plan.steps import Partitioning, PlanStep
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.pipelines.clauses import LaterClauses, Selected
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError, reference
from cohabit.query.sql.pipelines.joins import Join, placeholders, uses_right
from cohabit.query.sql.pipelines.names import Named, Names, Table
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


class Selects:
    """Plans the SELECTs of one fragment, over the stored tables that it has by name."""

    def __init__(self, statement: Statement, inputs: Mapping[str, PlanStep]) -> None:
        self.columns = Columns(statement.binder)
        self._statement = statement
        self._tables = {
            fold(name): self._stored(name, step)
            for name, step in inputs.items()
            if isinstance(step.partitioning, Partitioning)
        }
        self._schemas = {fold(name): step.schema for name, step in inputs.items()}
        self._bucketed = set(self._tables)
        self._entered: set[str] = set()

    def select(self, query: Node) -> Selected:
        if query["type"] != "SELECT_NODE" or query["sample"] or len(query["group_sets"]) > 1:
            raise UnsupportedError
        if self._is_whole(query):
            raise UnsupportedError
        pending = syntax.conjuncts(query["where_clause"])
        source = self._from(query["from_table"], pending)
        names = Names(source.columns, self._scalar, is_strict=outputs.is_aggregated(query))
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
        return LaterClauses(self.columns, query, names, items).selected(rows)

    def _item(self, item: Node, names: Names) -> Named:
        name = item["alias"] or (item["class"] == "COLUMN_REF" and item["column_names"][-1])
        name = name or syntax.spelled(self._statement.binder.connection, item)
        return Named(fold(name), names.resolved(item))

    def _stored(self, name: str, scan: PlanStep) -> Table:
        rows = Stored(name)
        own = [
            self.columns.add(StoredColumn, rows, f, f.name, f.name == scan.key[0])
            for f in scan.schema or ()
        ]
        return Table(rows, [Named(fold(column.name), reference(column)) for column in own])

    def _subquery(self, query: Node, given: Sequence[str] = ()) -> Table:
        """Plan a query whose rows another one reads."""
        if self._is_whole(query):
            fetched, values = self.columns.fetched(self._statement.standalone(query))
            return _renamed(Table(fetched, list(starmap(Named, values.items()))), given)
        if any(modifier["type"] != "DISTINCT_MODIFIER" for modifier in query["modifiers"]):
            distinct = syntax.modifier(query, "DISTINCT")
            if syntax.modifier(query, "LIMIT") or not (
                distinct and distinct["distinct_on_targets"]
            ):
                raise UnsupportedError
        rows, items = self.select(query).table
        return _renamed(Table(rows, [self._with_type(item) for item in items]), given)

    def _is_whole(self, tree: Node) -> bool:
        """Return whether a part of the query reads only tables that every task has whole."""
        return not self._bucketed & self._statement.reached(tree)

    def _scalar(self, subquery: Node) -> Node:
        if not self._is_whole(subquery):
            raise UnsupportedError
        query = self._statement.standalone(syntax.select([syntax.aliased(subquery, "value")]))
        return self.columns.fetched(query, is_scalar=True)[1]["value"]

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
        elif self._is_whole(node):
            table = self._subquery(self._used_of(node | {"column_name_alias": []}))
        elif node["type"] == "BASE_TABLE":
            table = self._named(fold(node["table_name"]))
        else:
            raise UnsupportedError
        rows, own = _renamed(table, node["column_name_alias"])
        alias = fold(node["alias"] or node.get("table_name", ""))
        return Table(rows, [Named(column.name, column.value, alias) for column in own])

    def _used_of(self, table: Node) -> Node:
        """Return a query of those columns of a table that the fragment's task has."""
        schema = self._schemas.get(fold(table.get("table_name", "")))
        items = [syntax.star()] if schema is None else list(map(syntax.column, schema.names))
        return syntax.select(items, table)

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
            sides = [
                Names(own, self._scalar).resolved(syntax.column(name))
                for own in (left.columns, theirs)
            ]
            own_type = self.columns.type_of(
                Names(right.columns, self._scalar).resolved(syntax.column(name))
            )
            if self.columns.type_of(sides[0]) != own_type:
                raise UnsupportedError
            is_time = is_asof and name == using[-1]
            conditions.append(syntax.at_most(*sides[::-1]) if is_time else syntax.equal(*sides))
        right, theirs = (
            right._replace(columns=_hidden(right.columns, using)),
            _hidden(theirs, using),
        )
        names = Names([*left.columns, *theirs], self._scalar)
        conditions += [names.resolved(node["condition"])] if node["condition"] else []
        is_inner = kind == "INNER" and not is_asof
        for condition in list(pending):
            with suppress(UnsupportedError):
                resolved = (names if is_inner else Names(left.columns, self._scalar)).resolved(
                    condition
                )
                if uses_right(resolved):
                    conditions.append(resolved)
                else:
                    left = left._replace(rows=self.columns.filtered(left.rows, [resolved]))
                pending.remove(condition)
        return Join(self.columns, left, right).table(kind, conditions, is_asof=is_asof)

    def _where(self, source: Table, conditions: Sequence[Node], names: Names) -> Rows:
        """Apply the conditions of a WHERE clause. Those with subqueries become joins."""
        plain, others = [], []
        for condition in conditions:
            try:
                plain.append(names.resolved(condition))
            except UnsupportedError:
                others.append(condition)
        rows = self.columns.filtered(source.rows, plain)
        for condition in others:
            is_negated = condition["type"] == "OPERATOR_NOT"
            test = condition["children"][0] if is_negated else condition
            if test.get("subquery_type") == "EXISTS":
                right, on = self._exists(
                    test["subquery"]["node"], Names(source.columns, self._scalar)
                )
            elif (
                test.get("comparison_type") == "COMPARE_EQUAL"
                and test["subquery_type"] == "ANY"
                and not is_negated
            ):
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
        names = Names(placeholders(right), self._scalar, outer=outer)
        return right, list(map(names.resolved, syntax.conjuncts(query["where_clause"])))


def _renamed(table: Table, given: Sequence[str]) -> Table:
    """Give the first columns new names. DuckDB would change a name that is there twice."""
    own = [c._replace(name=fold(name)) for c, name in zip(table.columns, given, strict=False)]
    own += table.columns[len(own) :]
    if len({column.name for column in own}) < len(own):
        raise UnsupportedError
    return table._replace(columns=own)


def _hidden(columns: Sequence[Named], using: Sequence[str]) -> list[Named]:
    return [c._replace(needs_table=True) if c.name in using else c for c in columns]
