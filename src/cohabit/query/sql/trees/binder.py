"""Asks DuckDB what a query or a constant would give, without reading any row."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa

from cohabit.common import arrays
from cohabit.query.duck.databases import sealed
from cohabit.query.duck.queries import Literal, Prototype, Sql
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.calls import is_constant
from cohabit.query.sql.trees.functions import volatile_in
from cohabit.query.sql.trees.syntax import Node

_BESIDE = "cohabit constant"


@dataclass(frozen=True)
class Bound:
    """A query that DuckDB accepts, with the names and types of its columns."""

    sql: Sql
    names: list[str]
    types: list[Any]

    def has_types_of(self, other: "Bound") -> bool:
        return list(map(str, self.types)) == list(map(str, other.types))


def parameters_in(tree: Any) -> set[str]:
    """Return the folded names of the parameters in a tree."""
    return {fold(node["identifier"]) for node in syntax.of_class(tree, "PARAMETER")}


class Binder:
    """A DuckDB that has empty tables in place of the store's."""

    def __init__(
        self, parameters: Mapping[str, object] | None = None, timezone: str | None = None
    ) -> None:
        self.connection = sealed()
        self.timezone = timezone
        self.looked_at: set[str] = set()
        """The folded names of the parameters whose values a plan may have built in."""
        self.pruned_by: set[str] = set()
        """The same for those that have been evaluated to choose runs."""
        self._evaluating = self.looked_at
        self._parameters = dict(parameters or {})
        self._values: dict[str, pa.Array | None] = {}
        self._constants: dict[str, tuple[Any, ...] | None] = {}
        self._bound: dict[str, Bound | None] = {}

    @contextmanager
    def pruning(self) -> Iterator[None]:
        """Note that what the block evaluates decides only which runs are read."""
        self._evaluating = self.pruned_by
        try:
            yield
        finally:
            self._evaluating = self.looked_at

    def declare(self, name: str, schema: pa.Schema) -> None:
        self._bound.clear()
        self.connection.register(name, ArrowStream.of(arrays.empty_table(schema)))

    def declare_like(self, name: str, prototype: Prototype) -> None:
        """Add an empty table under a new name, which changes the meaning of no query so far."""
        Prototype(prototype.sql, prototype.names).create(self.connection, name)

    def prototype(
        self, bound: Bound, names: Sequence[str], tables: Mapping[str, "pa.Schema | Prototype"]
    ) -> Prototype:
        """Describe the first columns of a query of `tables`, under new names."""
        kinds = bound.types[: len(names)]
        nulls = Sql(f"SELECT {', '.join(f'NULL::{kind}' for kind in kinds)}", {})
        with suppress(duckdb.Error):
            if self.bind_text(nulls).types == kinds:
                return Prototype(nulls, names)
        return Prototype(bound.sql, names, tables)

    def parameter(self, value: object) -> Node:
        """Add a parameter that holds `value`, to keep a large constant out of the query's text."""
        name = str(len(self._parameters) + 1)
        name = name if all(map(str.isdigit, self._parameters)) else f"cohabit_{name}"
        self._parameters[name] = value
        return syntax.parameter(name)

    def sql(self, query: Node) -> Sql:
        used = parameters_in(query)
        if query.get("from_table", {}).get("type") == "EMPTY":
            # That is how a constant is evaluated.
            self._evaluating.update(used)
        given = {name: v for name, v in self._parameters.items() if fold(name) in used}
        return Sql(syntax.unparse(self.connection, query), given, self.timezone)

    def bind(self, query: Node) -> Bound | None:
        """Bind a query, or return None if it is not valid by itself, such as a correlated one."""
        key = json.dumps(query, sort_keys=True)
        if key not in self._bound:
            try:
                self._bound[key] = self.bind_text(self.sql(query))
            except duckdb.Error:
                self._bound[key] = None
        return self._bound[key]

    def bind_text(self, sql: Sql) -> Bound:
        relation = sql.on(self.connection)
        return Bound(sql, relation.columns, relation.types)

    def values(self, constants: Sequence[Node], beside: pa.DataType) -> pa.Array | None:
        """Evaluate constants in the type in which they would be compared with a `beside` column.

        Return None if they can vary.
        """
        self._evaluating.update(parameters_in(list(constants)))
        if (plain := self._plain_values(constants, beside)) is not None:
            return plain
        varying = "COLUMN_REF", "SUBQUERY", "COLLATE", "STAR", "POSITIONAL_REFERENCE", "WINDOW"
        if syntax.of_class(list(constants), *varying) or volatile_in(list(constants)):
            return None
        key = json.dumps([constants, str(beside)])
        if key not in self._values:
            self._values[key] = self._evaluated(constants, beside)
        return self._values[key]

    def constants(self, nodes: Sequence[Node]) -> tuple[Any, ...] | None:
        """Evaluate expressions to Python values, or return None if they can vary or they fail."""
        if not all(map(is_constant, nodes)):
            return None
        self._evaluating.update(parameters_in(list(nodes)))
        key = json.dumps(nodes)
        if key not in self._constants:
            try:
                self._constants[key] = (
                    self.sql(syntax.select(nodes)).on(self.connection).fetchall()[0]
                )
            except (duckdb.Error, IndexError):
                self._constants[key] = None
        return self._constants[key]

    def _plain_values(self, constants: Sequence[Node], beside: pa.DataType) -> pa.Array | None:
        """Evaluate bare strings and integers that need no cast, for which DuckDB takes a while."""
        values = list(map(self._bare_value, constants))
        if beside == pa.int64() and all(type(v) is int and abs(v) < 2**63 for v in values):
            return pa.array(values, beside)
        if beside in (pa.string(), pa.null()) and all(type(v) is str for v in values):
            with suppress(UnicodeError):
                return pa.array(values, pa.string())
        return None

    def _bare_value(self, node: Node) -> object:
        if node["class"] == "PARAMETER":
            value = self._parameters.get(node["identifier"])
            return value.value if isinstance(value, Literal) else value
        given = node.get("literal", {})
        is_number = given.get("kind") == "INTEGER" and re.fullmatch("-?[0-9]{1,18}", given["text"])
        if is_number:
            return int(given["text"])
        return given["text"] if given.get("kind") == "STRING" else None

    def _evaluated(self, constants: Sequence[Node], beside: pa.DataType) -> pa.Array | None:
        self.connection.register(_BESIDE, ArrowStream.of(pa.table([pa.nulls(1, beside)], ["null"])))
        listed = syntax.call("list_value", syntax.column("null"), *constants)
        try:
            found = self.sql(syntax.select([listed], syntax.table(_BESIDE))).on(self.connection)
            table = found.to_arrow_table()
        except duckdb.Error:
            return None
        # Arrow gets these as text, though they are not compared as that.
        kind = str(found.types[0]).removesuffix("[]")
        if kind == "JSON" or (kind == "UUID") != (beside == pa.uuid()):
            return None
        return table[0][0].values.drop_null() if table.num_rows == 1 else None
