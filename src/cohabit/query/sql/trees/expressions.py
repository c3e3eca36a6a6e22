"""Checks and computes the expressions that become columns, as of `--agg` and `--by`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.errors import UsageError
from cohabit.query.duck.databases import Connection, sealed
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.duck.text import fold
from cohabit.query.measures import Measure, can_measure
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.fragments import (
    NUMBER,
    fields_of,
    is_named,
    numbered,
    parse,
    run,
    select_sql,
    try_on_no_rows,
    used_columns,
)
from cohabit.query.sql.trees.functions import is_aggregate, volatile_in
from cohabit.query.sql.trees.syntax import Node


@dataclass(frozen=True)
class Aggregates:
    """The expressions of `--agg`, known to be valid, with the columns that they give."""

    sql: str
    inputs: pa.Schema
    schema: pa.Schema
    measures: list[Measure] | None
    """The aggregates as measures, if all of them are simple enough to need no DuckDB."""

    @classmethod
    def checked(cls, given: Sequence[str], schema: pa.Schema) -> "Aggregates":
        parsed = parse("--agg", "\n, ".join(given), schema)
        columns = used_columns(parsed, schema)
        sql = f'{select_sql(parsed)} GROUP BY "{NUMBER}" ORDER BY "{NUMBER}"'
        found = try_on_no_rows("--agg", sql, schema, columns)
        # DuckDB sums integers in 128 bits, which every reader would show as decimals.
        fields = [
            pa.field(name, pa.int64()) if kind == "HUGEINT" else field.with_name(name)
            for name, field, kind in zip(names.distinct(found[0].names), *found, strict=True)
        ]
        measures = [measure for node in parsed if (measure := _measure(node, schema))]
        common = measures if len(measures) == len(parsed) else None
        return cls(sql, fields_of(schema, columns), pa.schema(fields), common)

    @property
    def columns(self) -> list[str]:
        return list(self.inputs.names)

    def of_sessions(self, events: pa.Table, session_of_event: Int64s) -> list[pa.ChunkedArray]:
        """Aggregate each session's events in time order, so `first(page)` is where it began."""
        with sealed() as connection:
            return self.of_pieces(connection, events.schema, lambda: [(events, session_of_event)])

    def of_pieces(
        self,
        connection: Connection,
        schema: pa.Schema,
        pieces: Callable[[], Iterable[tuple[pa.Table, Int64s]]],
    ) -> list[pa.ChunkedArray]:
        def tables() -> Iterable[pa.Table]:
            return (numbered(events, self.inputs, numbers) for events, numbers in pieces())

        empty, faults = (
            numbered(arrays.empty_table(schema), self.inputs, np.arange(0)),
            DeferredErrors(),
        )
        with faults.raised("--agg"):
            found = run(connection, self.sql, ArrowStream(empty.schema, tables, faults))
        try:
            return [c.cast(field.type) for c, field in zip(found.columns, self.schema, strict=True)]
        except pa.ArrowInvalid as error:
            raise UsageError(
                "--agg: a sum does not fit a 64-bit integer",
                "cast it, as in sum(x)::decimal(38, 0)",
            ) from error


@dataclass(frozen=True)
class Projection:
    """Expressions, as of `--by`, that are known to be valid and to give one value for each row."""

    sql: str
    inputs: pa.Schema
    schema: pa.Schema
    option: str

    @classmethod
    def checked(cls, text: str, schema: pa.Schema, option: str = "--by") -> "Projection":
        parsed = parse(option, text, schema)
        sql, columns = select_sql(parsed), used_columns(parsed, schema)
        found = try_on_no_rows(option, sql, schema, columns)[0]
        if not columns or volatile_in(parsed) or any(map(is_aggregate, syntax.walk(parsed))):
            raise UsageError(f"{option}: {text} is not computed from the columns of one event")
        return cls(sql, fields_of(schema, columns), found, option)

    def of(self, table: pa.Table) -> pa.Table:
        rows = numbered(table, self.inputs, np.arange(table.num_rows))
        with DeferredErrors().raised(self.option), sealed() as connection:
            return run(connection, self.sql, ArrowStream.of(rows))


def references(option: str, text: str, schema: pa.Schema) -> list[list[str]]:
    """Return the names in some expressions that may be columns, each as its dotted parts."""
    nodes = syntax.of_class(parse(option, text, schema), "COLUMN_REF")
    return [node["column_names"] for node in nodes]


def _measure(node: Node, schema: pa.Schema) -> Measure | None:
    if node["class"] != "FUNCTION" or len(node["qualified_name"]["path"]) != 1:
        return None
    if node["distinct"] or node["filter"] or node["order_bys"]["orders"] or node["export_state"]:
        return None
    kind, given = fold(node["function_name"]), syntax.arguments(node)
    if kind == "count_star":
        return Measure("count", None)
    fields = [field for field in schema if len(given) == 1 and is_named(field.name, given[0])]
    is_common = len(fields) == 1 and can_measure(kind, fields[0].type)
    return Measure(kind, fields[0].name) if is_common else None
