"""Evaluates a user's SQL fragments, filters and aggregates, with DuckDB on the task's thread."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import sqlglot
from sqlglot import exp

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.errors import UsageError
from cohabit.query.pruning import pinned_keys

_NUMBER = "cohabit row"
_connecting = threading.Lock()


@dataclass(frozen=True)
class Filter:
    sql: str
    columns: list[str]
    condition: str

    @classmethod
    def checked(cls, option: str, condition: str, schema: pa.Schema) -> "Filter":
        parsed = _parse(option, condition)
        if len(parsed) != 1:
            raise UsageError(f"{option} takes one condition", "join several with AND")
        checked = cls(
            f'SELECT "{_NUMBER}" FROM events WHERE ({condition}\n)',
            _columns(parsed, schema),
            condition,
        )
        _try(option, checked.sql, schema, checked.columns)
        return checked

    def pins(self, key: Sequence[pa.Field]) -> list[pa.Table]:
        """The keys that the condition allows, if it lists them."""
        keys = pinned_keys(_parse("", self.condition)[0], key)
        return [] if keys is None else [keys]

    def rows(self, table: pa.Table, count: int) -> Int64s:
        """The numbers of the rows that pass, in order."""
        numbered = _numbered(table, self.columns, np.arange(count))
        return arrays.integers(_run("the filter", self.sql, numbered)[0])

    def apply(self, table: pa.Table) -> pa.Table:
        return table.take(arrays.arrow(self.rows(table, table.num_rows)))


@dataclass(frozen=True)
class Aggregates:
    sql: str
    columns: list[str]
    schema: pa.Schema

    @classmethod
    def checked(cls, given: Sequence[str], schema: pa.Schema) -> "Aggregates":
        text = "\n, ".join(given)
        columns = _columns(_parse("--agg", text), schema)
        sql = f'SELECT {text}\nFROM events GROUP BY "{_NUMBER}" ORDER BY "{_NUMBER}"'
        found = _try("--agg", sql, schema, columns)
        # DuckDB sums integers in 128 bits, which every reader would show as decimals.
        fields = [
            (name, pa.int64() if kind == "HUGEINT" else field.type)
            for name, field, kind in zip(names.distinct(found[0].names), *found, strict=True)
        ]
        return cls(sql, columns, pa.schema(fields))

    def of_sessions(self, events: pa.Table, session_of_event: Int64s) -> list[pa.ChunkedArray]:
        """The events are in time order, and stay so: `first(page)` is where a session began."""
        found = _run("--agg", self.sql, _numbered(events, self.columns, session_of_event))
        try:
            return [c.cast(field.type) for c, field in zip(found.columns, self.schema, strict=True)]
        except pa.ArrowInvalid as error:
            raise UsageError(
                "--agg: a sum does not fit a 64-bit integer",
                "cast it, as in sum(x)::decimal(38, 0)",
            ) from error


def _parse(option: str, text: str) -> list[exp.Expression]:
    try:
        statements = sqlglot.parse(f"SELECT {text}", read="duckdb")
    except sqlglot.errors.SqlglotError as error:
        cause = getattr(error, "errors", None)
        detail = (
            cause[0]["description"].partition(" for <class")[0]
            if cause
            else "a quote is not closed"
        )
        raise UsageError(f"{option} is not valid SQL: {detail}") from error
    select = statements[0]
    clauses = [name for name, value in select.args.items() if value] if select else []
    if len(statements) != 1 or not isinstance(select, exp.Select) or clauses != ["expressions"]:
        raise UsageError(f"{option} takes expressions, not a whole query")
    # These would see one part of one bucket, and so give a result that depends on the bucketing.
    if select.find(exp.Window, exp.Table) or (option == "--agg" and select.find(exp.Explode)):
        raise UsageError(f"{option} cannot use window functions, unnest or other tables")
    return list(select.expressions)


def _columns(parsed: Sequence[exp.Expression], schema: pa.Schema) -> list[str]:
    nodes = [node for each in parsed for node in each.walk()]
    stars = [n for n in nodes if isinstance(n, exp.Star) and not isinstance(n.parent, exp.Count)]
    if stars or any(isinstance(node, exp.Columns) for node in nodes):
        return list(schema.names)
    used = {names.fold(node.name) for node in nodes if isinstance(node, exp.Identifier)}
    return [name for name in schema.names if names.fold(name) in used]


def _try(
    option: str, sql: str, schema: pa.Schema, columns: list[str]
) -> tuple[pa.Schema, list[str]]:
    """Run on no rows, so that a mistake shows before any work does."""
    empty = _numbered(arrays.empty_table(schema), columns, np.arange(0))
    try:
        with _cursor() as cursor:
            relation = cursor.register("events", _Stream(empty)).sql(sql)
            return relation.to_arrow_table().schema, [str(kind) for kind in relation.types]
    except duckdb.Error as error:
        message = _first_line(error)
        if "Referenced column" in message:
            missing = message.split('"')[1]
            hint = names.suggest(missing, schema.names, "column")
            raise UsageError(f"{option}: there is no column {names.show(missing)}", hint) from error
        if "GROUP BY" in message and option == "--agg":
            message = f"{message.partition(' must')[0]} is outside an aggregate such as sum(...)"
        raise UsageError(f"{option}: {message}") from error


def _run(what: str, sql: str, table: pa.Table) -> pa.Table:
    try:
        with _cursor() as cursor:
            return cursor.register("events", _Stream(table)).sql(sql).to_arrow_table()
    except duckdb.Error as error:
        raise UsageError(f"{what}: {_first_line(error)}") from error


def _numbered(table: pa.Table, columns: list[str], numbers: Int64s) -> pa.Table:
    values = [arrays.decoded(table[name]) for name in columns]
    return pa.Table.from_arrays([*values, arrays.arrow(numbers)], names=[*columns, _NUMBER])


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].partition("Error: ")[2] or str(error)


def _cursor() -> duckdb.DuckDBPyConnection:
    with _connecting:
        return _database().cursor()


@cache
def _database() -> duckdb.DuckDBPyConnection:
    # With one thread, each query runs on its caller's, and keeps the order of its rows.
    database = duckdb.connect(
        config={
            "threads": 1,
            "autoinstall_known_extensions": False,
            "enable_external_access": False,
            "python_enable_replacements": False,
        }
    )
    return database.execute("SET GLOBAL TimeZone = 'UTC'")


class _Stream:
    """Hides that this is a pyarrow table, which DuckDB would scan through pyarrow's own threads."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._table.__arrow_c_stream__(requested_schema)

    def __arrow_c_schema__(self) -> Any:
        return self._table.schema.__arrow_c_schema__()
