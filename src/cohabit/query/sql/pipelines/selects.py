"""Plans a SELECT as row sets of a pipeline, clause by clause in the order of their evaluation."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import starmap

from cohabit.query.duck.text import fold
from cohabit.query.plan.pipeline import Chained, Rows, Stored, StoredColumn, Unioned
from cohabit.query.plan.steps import Partitioning, PlanStep
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.pipelines.clauses import LaterClauses, Selected
from cohabit.query.sql.pipelines.columns import Columns, UnsupportedError, reference
from cohabit.query.sql.pipelines.joins import Join, placeholders, uses_right
from cohabit.query.sql.pipelines.names import Named, Names, Table
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Bound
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
        if self._is_whole(query) or query["type"] == "RECURSIVE_CTE_NODE":
            raise UnsupportedError
        if query["type"] == "SET_OPERATION_NODE":
            return Selected(self._union(query), [])
        if query["sample"] or len(query["group_sets"]) > 1:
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
        distinct = syntax.modifier(query, "DISTINCT")
        picks_rows = distinct and distinct["distinct_on_targets"]
        if syntax.modifier(query, "LIMIT") or (syntax.modifier(query, "ORDER") and not picks_rows):
            raise UnsupportedError
        rows, items = self.select(query).table
        # A constant would be folded, and might then choose another overload of a function.
        items = [
            item if self.columns.inputs(item.value) else self._as_column(item, rows)
            for item in items
        ]
        if len({item.name for item in items}) < len(items):
            # DuckDB numbers a name that is there twice.
            given = self._bound(
                syntax.select(
                    [syntax.star()], syntax.subquery(query, "") | {"column_name_alias": list(given)}
                )
            ).names
        return _renamed(Table(rows, items), given)

    def _union(self, query: Node) -> Table:
        if query["setop_type"] != "UNION" or not query["setop_all"] or query["modifiers"]:
            raise UnsupportedError
        parts, bound = list(map(self._subquery, query["children"])), self._bound(query)
        rows, columns = Unioned(tuple(part.rows for part in parts)), []
        for at, (name, kind) in enumerate(zip(bound.names, map(str, bound.types), strict=True)):
            own = self.columns.alike([(p.columns[at].value, p.rows) for p in parts], kind)
            chained = self.columns.add(Chained, rows, own[0].field, tuple(own))
            columns.append(Named(fold(name), self.columns.typed(reference(chained), kind)))
        return Table(rows, columns)

    def _bound(self, query: Node) -> Bound:
        if (bound := self._statement.binder.bind(self._statement.standalone(query))) is None:
            raise UnsupportedError
        return bound

    def _is_whole(self, tree: Node) -> bool:
        """Return whether a part of the query reads only tables that every task has whole."""
        return not self._bucketed & self._statement.reached(tree)

    def _scalar(self, subquery: Node) -> Node:
        if not self._is_whole(subquery):
            raise UnsupportedError
        query = self._statement.standalone(syntax.select([syntax.aliased(subquery, "value")]))
        return self.columns.fetched(query, is_scalar=True)[1]["value"]

    def _as_column(self, item: Named, rows: Rows) -> Named:
        column = self.columns.column(item.value, rows)
        return item._replace(value=self.columns.like(column, item.value))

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
        using = list(map(fold, node["using_columns"]))
        conditions = self._using(using, left, right, is_asof)
        right = right._replace(columns=_hidden(right.columns, using))
        names = Names([*left.columns, *placeholders(right)], self._scalar)
        conditions += [names.resolved(node["condition"])] if node["condition"] else []
        # Only in an inner join does a condition of WHERE mean the same as one of ON.
        visible = names if kind == "INNER" and not is_asof else Names(left.columns, self._scalar)
        for condition in list(pending):
            with suppress(UnsupportedError):
                resolved = visible.resolved(condition)
                if uses_right(resolved):
                    conditions.append(resolved)
                else:
                    left = left._replace(rows=self.columns.filtered(left.rows, [resolved]))
                pending.remove(condition)
        return Join(self.columns, left, right).table(kind, conditions, is_asof=is_asof)

    def _using(self, using: Sequence[str], left: Table, right: Table, is_asof: bool) -> list[Node]:
        """Return the conditions of a USING clause, whose columns must have the same types."""
        conditions = []
        for name in using:
            ours, theirs, placeholder = (
                Names(own, self._scalar).resolved(syntax.column(name))
                for own in (left.columns, right.columns, placeholders(right))
            )
            if self.columns.type_of(ours) != self.columns.type_of(theirs):
                raise UnsupportedError
            is_time = is_asof and name == using[-1]
            conditions.append((syntax.at_most if is_time else syntax.equal)(placeholder, ours))
        return conditions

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
        if query["type"] != "SELECT_NODE" or outputs.is_aggregated(query):
            raise UnsupportedError
        used = syntax.mentioned(query["where_clause"])
        has_more = (
            query["qualify"] or query["sample"] or not all(map(_keeps_a_row, query["modifiers"]))
        )
        if has_more or syntax.of_class(query["select_list"], "FUNCTION"):
            raise UnsupportedError
        if (aliases := outputs.aliases(query).keys()) and (used is None or used & aliases):
            raise UnsupportedError
        right = self._from(query["from_table"], [])
        names = Names(placeholders(right), self._scalar, outer=outer)
        return right, list(map(names.resolved, syntax.conjuncts(query["where_clause"])))


def _keeps_a_row(modifier: Node) -> bool:
    """Return whether a modifier leaves a query some row, if it has any."""
    if modifier["type"] != "LIMIT_MODIFIER":
        return True
    is_plain = modifier["limit_type"] == "ROW_COUNT" and not modifier["offset"]
    return is_plain and (syntax.integer(modifier["limit"]) or 0) > 0


def _renamed(table: Table, given: Sequence[str]) -> Table:
    """Give the first columns new names, which must all be different."""
    own = [c._replace(name=fold(name)) for c, name in zip(table.columns, given, strict=False)]
    own += table.columns[len(own) :]
    if len({column.name for column in own}) < len(own):
        raise UnsupportedError
    return table._replace(columns=own)


def _hidden(columns: Sequence[Named], using: Sequence[str]) -> list[Named]:
    return [c._replace(needs_table=True) if c.name in using else c for c in columns]
