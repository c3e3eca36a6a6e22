"""Parses the SQL of an option, and runs it with DuckDB on the task's thread."""

import re
from collections.abc import Mapping, Sequence

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.common.geometry import shape_columns
from cohabit.common.logical_types import marked_like
from cohabit.errors import UsageError
from cohabit.query.duck import results
from cohabit.query.duck.databases import Connection, first_line, sealed
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.spatial.names import reworded
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.duck.text import check_text, fold
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.functions import at_one_time, is_expanding
from cohabit.query.sql.trees.nanoseconds import items_with_microseconds
from cohabit.query.sql.trees.normalize import named_like, normalized, with_names
from cohabit.query.sql.trees.subqueries import Subqueries, reads_tables
from cohabit.query.sql.trees.syntax import Node

Given = Mapping[str, pa.Table]
NUMBER = "cohabit row"
_ROWS = "cohabit rows"
_NAMED = ("--agg", "--by", "--split-on")
"""The options whose expressions become columns, which take their names from the first spelling."""


class UnknownColumnError(UsageError):
    """An SQL fragment names a column that the table lacks."""


def check_syntax(option: str, text: str) -> list[Node]:
    """Parse an option's expressions, whatever table they are for."""
    if not isinstance(text, str):
        raise UsageError(f"{option} takes SQL as text, not {names.show(text)}")
    check_text(option, text)
    try:
        with sealed() as connection:
            statements = syntax.parse(connection, f"SELECT {text}")
    except syntax.NotParsedError as error:
        if "Only SELECT" not in str(error):
            raise UsageError(f"{option} is not valid SQL: {error}") from error
        statements = []
    parsed = statements[0].get("select_list", []) if statements else []
    if statements != [syntax.select(parsed)] or not parsed:
        raise UsageError(f"{option} takes expressions, not a whole query")
    return list(parsed)


def parse(
    option: str, text: str, schema: pa.Schema, subqueries: Subqueries | None = None
) -> list[Node]:
    parsed = check_syntax(option, text)
    if subqueries is not None:
        parsed = [subqueries.replaced(each, schema, _ROWS) for each in parsed]

    def is_own(node: Node) -> bool:
        return not (subqueries and syntax.is_query(node) and reads_tables(node))

    # These would see one part of one bucket, and so give a result that depends on the bucketing.
    for node in syntax.walk(parsed, is_own):
        is_outside = node.get("class") == "WINDOW" or node.get("type") == "BASE_TABLE"
        if is_outside or (option in _NAMED and is_expanding(node)):
            raise UsageError(f"{option} cannot use window functions, unnest or other tables")
        if node.get("class") in ("STAR", "POSITIONAL_REFERENCE"):
            raise UsageError(f"{option} cannot use *, COLUMNS or #1", "name each column")
    columns = set(map(fold, schema.names))
    if any("." in name for name in columns):
        with sealed() as connection:
            whole = normalized(
                connection, syntax.select(parsed) if option in _NAMED else parsed, columns
            )
        parsed = whole["select_list"] if option in _NAMED else whole
    if calls.has_calls(parsed):
        with sealed() as connection:
            named = with_names(connection, syntax.select(parsed), calls.has_calls)["select_list"]
        parsed = syntax.rewritten(named if option in _NAMED else parsed, calls.translated)
    parsed = items_with_microseconds(parsed, schema, keeps_names=option in _NAMED)
    frozen = list(at_one_time(parsed, columns))
    if option != "--by" or frozen == parsed:
        return frozen
    # A column that is named after the present time would have a new name at each refresh.
    with sealed() as connection:
        pairs = zip(parsed, frozen, strict=True)
        return [new if new == old else named_like(connection, old, new) for old, new in pairs]


def select_sql(items: Sequence[Node], **clauses: Node) -> str:
    with sealed() as connection:
        return syntax.unparse(connection, syntax.select(items, syntax.table(_ROWS), **clauses))


def is_named(name: str, node: Node) -> bool:
    return syntax.bare_name(node) == fold(name)


def used_columns(parsed: list[Node], schema: pa.Schema) -> list[str]:
    used = syntax.mentioned(parsed)
    return [name for name in schema.names if used is None or fold(name) in used]


def fields_of(schema: pa.Schema, columns: Sequence[str]) -> pa.Schema:
    return pa.schema(map(schema.field, columns))


def try_on_no_rows(
    option: str, sql: str, schema: pa.Schema, columns: list[str], given: Given | None = None
) -> tuple[pa.Schema, list[str]]:
    """Run SQL on no rows, so that a mistake shows early. Return its schema and DuckDB's types."""
    empty = numbered(arrays.empty_table(schema), fields_of(schema, columns), np.arange(0))
    try:
        with with_tables(given) as connection:
            relation = Sql(sql, {}).on(connection.register(_ROWS, ArrowStream.of(empty)))
            return results.schema_of(relation), [str(kind) for kind in relation.types]
    except duckdb.Error as error:
        message = reworded(first_line(error))
        if "Referenced column" in message:
            missing = message.split('"')[1]
            hint = names.suggest(missing, schema.names, "column")
            raise UnknownColumnError(
                f"{option}: there is no column {names.show(missing)}", hint
            ) from error
        if "GROUP BY" in message and option == "--agg":
            message = f"{message.partition(' must')[0]} is outside an aggregate such as sum(...)"
        unlike = re.search(r"of type (\w+) and .* in IN/ANY/ALL", message) if given else None
        cast = unlike and f"cast the list's values, as in id IN (SELECT id::{unlike[1]} FROM list)"
        raise UsageError(f"{option}: {message}", cast) from error


def with_tables(given: Given | None) -> Connection:
    connection = sealed()
    for name, rows in (given or {}).items():
        connection.register(name, ArrowStream.of(rows))
    return connection


def run(connection: Connection, sql: str, rows: ArrowStream) -> pa.Table:
    return results.plain(Sql(sql, {}).on(connection.register(_ROWS, rows))).to_arrow_table()


def numbered(table: pa.Table, columns: pa.Schema, numbers: Int64s) -> pa.Table:
    values = [*(arrays.decoded(table[name]) for name in columns.names), arrays.arrow(numbers)]
    rows = pa.Table.from_arrays(values, names=[*columns.names, NUMBER])
    marked = marked_like(rows, columns.append(rows.schema.field(NUMBER)))
    for name in shape_columns(columns):
        marked = marked.set_column(columns.get_field_index(name), columns.field(name), marked[name])
    return marked
