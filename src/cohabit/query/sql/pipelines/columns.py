"""Makes the columns of a pipeline from expressions, whose names are those of earlier columns.

An expression stays SQL until a kernel needs its values, so a projection costs nothing by itself.
"""

import json
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import duckdb
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.logical_types import JSON, TIMETZ, mark_of
from cohabit.common.units import NANOSECONDS
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.results import MOST_HOURS, schema_of
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.duck.text import fold
from cohabit.query.pipelines.vectors import is_fixed
from cohabit.query.plan.pipeline import (
    INPUTS,
    NO_COLUMN,
    Clustered,
    Column,
    Compared,
    Computed,
    Fetched,
    FetchedColumn,
    Filtered,
    GroupNumber,
    IsNull,
    Masked,
    Ordered,
    Rounded,
    Rows,
    Term,
)
from cohabit.query.sql.pipelines.patterns import comparison, rounding
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.syntax import Node

Kind = TypeVar("Kind", bound=Column)


class UnsupportedError(Exception):
    """A part of a query has no kernel, so DuckDB has to compute it."""


class Columns:
    """The columns of one pipeline."""

    def __init__(self, binder: Binder) -> None:
        self.binder = binder
        self._by_name: dict[str, Column] = {}
        self._by_parts: dict[object, Column] = {}
        self._by_expression: dict[str, list[Column]] = {}
        self._types: dict[str, str] = {}
        self._arrow_types: dict[Hashable, str] = {}

    def add(self, kind: type[Kind], rows: Rows, like: pa.Field | pa.DataType, *parts: Any) -> Kind:
        """Make a column under a new name, or return an equal one that `rows` has already.

        `parts` are the further fields of its class, in order.
        """
        field = pa.field("", like) if isinstance(like, pa.DataType) else like
        key = kind, rows, field.type, *(p.text if isinstance(p, Sql) else p for p in parts)
        if key not in self._by_parts:
            name = f"#c{len(self._by_name)}"
            made = kind(rows, field.with_name(name).with_nullable(True), *parts)
            self._by_parts[key] = self._by_name[name] = made
        found = self._by_parts[key]
        assert isinstance(found, kind)
        return found

    def inputs(self, tree: Any) -> tuple[Column, ...]:
        """Return the columns that some expressions use. Other names are lambdas' parameters."""
        used = dict.fromkeys(n["column_names"][0] for n in syntax.of_class(tree, "COLUMN_REF"))
        return tuple(self._by_name[name] for name in used if name in self._by_name)

    def type_of(self, expression: Node) -> str:
        """Return the name of the type that DuckDB gives an expression."""
        if expression["class"] == "COLUMN_REF" and (own := self.inputs(expression)):
            return self._type_in_arrow(own[0].field)
        if (key := json.dumps(expression)) not in self._types:
            self._types[key] = str(self._bound([expression]).types[0])
        return self._types[key]

    def typed(self, expression: Node, kind: str) -> Node:
        """Cast an expression to a type, unless it has that one. A literal has none of its own."""
        is_literal = expression["class"] in ("CONSTANT", "PARAMETER")
        is_right = not is_literal and self.type_of(expression) == kind
        return expression if is_right else self.cast(expression, kind)

    def cast(self, expression: Node, kind: str) -> Node:
        try:
            (parsed,) = syntax.parse(self.binder.connection, f"SELECT NULL::{kind}")
        except syntax.NotParsedError:
            raise UnsupportedError from None
        cast: Node = parsed["select_list"][0] | {"child": syntax.aliased(expression, "")}
        return cast

    def like(self, column: Column, expression: Node) -> Node:
        """Refer to a column that has an expression's values, in the type of that expression."""
        if expression["class"] == "COLUMN_REF":
            return reference(column)
        return self.typed(reference(column), self.type_of(expression))

    def column(self, expression: Node, rows: Rows) -> Column:
        """Return a column with an expression's values. A HUGEINT is held in 64 bits."""
        expression = syntax.aliased(expression, "")
        if expression["class"] == "COLUMN_REF":
            return self.inputs(expression)[0]
        earlier = self._by_expression.setdefault(json.dumps(expression), [])
        lineage = list(rows.lineage())
        if found := next((column for column in earlier if column.rows in lineage), None):
            return found
        earlier.append(found := self._new(expression, rows))
        return found

    def alike(self, sides: Sequence[tuple[Node, Rows]], kind: str) -> list[Column]:
        """Return columns of one Arrow type for some expressions, which are cast to `kind`."""
        found = [self.column(self.typed(value, kind), rows) for value, rows in sides]
        # One type of DuckDB's, such as TIMESTAMPTZ, can have several units in Arrow.
        if len({column.field.type for column in found}) > 1:
            found = [self.column(self.cast(value, kind), rows) for value, rows in sides]
        if len({(column.field.type, mark_of(column.field)) for column in found}) > 1:
            raise UnsupportedError
        return found

    def comparable(self, expression: Node, rows: Rows) -> Column:
        """Return a column that kernels can group and order as DuckDB would."""
        column = self.column(expression, rows)
        kind = column.field.type
        if not (is_fixed(kind) or is_bytes(kind)) or mark_of(column.field) in (JSON, TIMETZ):
            raise UnsupportedError
        return column

    def query(self, items: Sequence[Node], **clauses: Any) -> tuple[Sql, list[pa.Field]]:
        """Return a query of `INPUTS`, and fields that hold its columns exactly."""
        relation = self._bound(items, **clauses)
        if (exact := list(map(_for_arrow, items, map(str, relation.types)))) != list(items):
            items, relation = exact, self._bound(exact, **clauses)
        sql = self.binder.sql(syntax.select(items, syntax.table(INPUTS), **clauses))
        return sql, self._fields(relation)

    def fetched(self, query: Node, *, is_scalar: bool = False) -> tuple[Fetched, dict[str, Node]]:
        """Return the rows of a query that means something by itself, and its columns by name."""
        bound = self.binder.bind(query)
        if bound is None or len(set(map(fold, bound.names))) < len(bound.names):
            raise UnsupportedError
        kinds = list(map(str, bound.types))
        items = list(map(_for_arrow, (syntax.column("rows", name) for name in bound.names), kinds))
        rows = Fetched(self.binder.sql(syntax.select(items, syntax.subquery(query, "rows"))))
        fields = self._fields(rows.sql.on(self.binder.connection))
        own = [self.add(FetchedColumn, rows, f, at, is_scalar) for at, f in enumerate(fields)]
        values = map(self.typed, map(reference, own), kinds)
        return rows, dict(zip(map(fold, bound.names), values, strict=True))

    def filtered(self, rows: Rows, conditions: Sequence[Node]) -> Rows:
        """Apply conditions one after another, and those on the same columns together."""
        by_inputs: dict[frozenset[Column], list[Node]] = {}
        for condition in (part for each in conditions for part in syntax.conjuncts(each)):
            by_inputs.setdefault(frozenset(self.inputs(condition)), []).append(condition)
        # A condition on text is cheap, as it is tested on a dictionary.
        for inputs in sorted(by_inputs, key=lambda own: not _is_one_text(list(own))):
            own = by_inputs[inputs]
            own = list(filter(None, [syntax.all_of(own)])) if _is_one_text(list(inputs)) else own
            rows = Filtered(rows, tuple(self.column(self.typed(c, "BOOLEAN"), rows) for c in own))
        return rows

    def groups(self, rows: Rows, by: Sequence[Node]) -> GroupNumber:
        columns = tuple(dict.fromkeys(self.comparable(each, rows) for each in by))
        return self.add(GroupNumber, rows, pa.int32(), columns)

    def term(self, order: Node, rows: Rows) -> Term:
        column = self.comparable(order["expression"], rows)
        return Term(column, order["type"] == "DESCENDING", order["null_order"] == "NULLS FIRST")

    def ordered(self, rows: Rows, groups: GroupNumber, orders: Sequence[Node]) -> Ordered:
        """Cluster rows and order each group by the terms of an ORDER BY, unless they are so."""
        terms = tuple(t for t in (self.term(o, rows) for o in orders) if t.column not in groups.by)
        if isinstance(rows, Ordered) and rows.clustered.groups.by == groups.by:
            return rows if rows.terms == terms else Ordered(rows, rows.clustered, terms)
        return Ordered(clustered := Clustered(rows, groups), clustered, terms)

    def _new(self, expression: Node, rows: Rows) -> Column:
        if found := self._bare(expression):
            return found
        if (choice := syntax.value_if(expression)) and choice[1]["class"] == "COLUMN_REF":
            source, condition = self.column(choice[1], rows), self.typed(choice[0], "BOOLEAN")
            return self.add(Masked, rows, source.field, source, self.column(condition, rows))
        simpler = syntax.rewritten(expression, lambda node: self._coarser(node, rows))
        simpler = syntax.rewritten(simpler, lambda node: self._tested(node, rows))
        if simpler["class"] == "COLUMN_REF":
            return self.column(simpler, rows)
        if len(self.inputs(simpler)) > 1:
            simpler = syntax.rewritten(simpler, lambda node: self._by_dictionary(node, rows))
        sql, (field,) = self.query([simpler])
        return self.add(Computed, rows, field, sql, self.inputs(simpler))

    def _coarser(self, node: Node, rows: Rows) -> Node | None:
        """Give a function that rounds a time down the start of each period, not every time."""
        time, seconds = rounding(node)
        if time is None or time["class"] != "COLUMN_REF" or not self.inputs(time):
            return None
        source = self.column(time, rows)
        kind = source.field.type
        # The periods are those of UTC, and DuckDB may round nanoseconds up.
        if not types.is_timestamp(kind) or kind.unit == "ns" or (kind.tz and self.binder.timezone):
            return None
        period = seconds * 10**9 // NANOSECONDS[kind.unit]
        if not isinstance(source, Rounded):
            source = self.add(Rounded, rows, source.field, source, period)
        changed: Node = syntax.rewritten(node, lambda n: reference(source) if n is time else None)
        return changed

    def _tested(self, node: Node, rows: Rows) -> Node | None:
        """Give a simple condition its own column, which needs no DuckDB."""
        found: Column | None = None
        if node.get("type") == "COMPARE_BETWEEN":
            sides = (node["lower"], node["input"]), (node["input"], node["upper"])
            tests = [self._tested(syntax.at_most(*each), rows) for each in sides]
            together = syntax.all_of(list(filter(None, tests))) if all(tests) else None
            return together and syntax.aliased(together, node["alias"])
        if node.get("type") in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"):
            if source := self._bare(node["children"][0]):
                found = self.add(IsNull, rows, pa.bool_(), source, "NOT" in node["type"])
        elif parts := comparison(node, self._bare, self.binder):
            found = self.add(Compared, rows, pa.bool_(), *parts)
        return syntax.aliased(reference(found), node["alias"]) if found else None

    def _bare(self, node: Node) -> Column | None:
        """Return the column that an expression is, also if it is widened to a HUGEINT."""
        if node["class"] == "CAST" and node["type_expr"].get("type_name") == "HUGEINT":
            own = self._bare(node["child"])
            return own if own and own.field.type == pa.int64() else None
        return next(iter(self.inputs(node)), None) if node["class"] == "COLUMN_REF" else None

    def _by_dictionary(self, node: Node, rows: Rows) -> Node | None:
        """Give a part of an expression its own column, if that can be computed on a dictionary."""
        if node.get("class") in (None, "COLUMN_REF", "TYPE", "LAMBDA"):
            return node if node.get("class") == "LAMBDA" else None
        inputs = self.inputs(node)
        is_rounded = len(inputs) == 1 and isinstance(inputs[0], Rounded)
        # Any other function of text may be guarded by a CASE, as it fails for some rows.
        is_test = _is_one_text(inputs) and self.type_of(node) == "BOOLEAN"
        if not (is_rounded or is_test):
            return None
        return syntax.aliased(self.like(self.column(node, rows), node), node["alias"])

    def _bound(self, items: Sequence[Node], **clauses: Any) -> duckdb.DuckDBPyRelation:
        self._declare(schema_for(self.inputs([list(items), list(clauses.values())])))
        query = syntax.select(items, syntax.table(INPUTS), **clauses)
        return self.binder.sql(query).on(self.binder.connection)

    def _fields(self, relation: duckdb.DuckDBPyRelation) -> list[pa.Field]:
        """Return a relation's Arrow fields, unless DuckDB would read one back as another type."""
        fields = list(schema_of(relation))
        if list(map(self._type_in_arrow, fields)) != list(map(str, relation.types)):
            raise UnsupportedError
        return fields

    def _declare(self, schema: pa.Schema) -> None:
        self.binder.connection.register(INPUTS, ArrowStream.of(arrays.empty_table(schema)))

    def _type_in_arrow(self, field: pa.Field) -> str:
        if (key := (field.type, str(field.metadata))) not in self._arrow_types:
            rows = ArrowStream.of(arrays.empty_table(pa.schema([field])))
            self._arrow_types[key] = str(self.binder.connection.from_arrow(rows).types[0])
        return self._arrow_types[key]


def schema_for(columns: Sequence[Column]) -> pa.Schema:
    return pa.schema([column.field for column in columns] or [NO_COLUMN])


def reference(column: Column) -> Node:
    return syntax.column(column.field.name)


def _for_arrow(item: Node, kind: str) -> Node:
    """Change an expression so that Arrow holds its values exactly, or it fails."""
    if kind != "INTERVAL":
        return syntax.cast(item, "BIGINT") if kind == "HUGEINT" else item
    hours = syntax.call("abs", syntax.call("hour", item))
    failure = syntax.call("error", syntax.constant("an interval is too long for Arrow"))
    return syntax.call("if", syntax.at_most(syntax.constant(MOST_HOURS), hours), failure, item)


def _is_one_text(inputs: Sequence[Column]) -> bool:
    return len(inputs) == 1 and is_bytes(inputs[0].field.type)
