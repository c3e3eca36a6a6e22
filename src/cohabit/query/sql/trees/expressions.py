"""Evaluates a user's SQL fragments, filters and aggregates, with DuckDB on the task's thread."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate, compress, pairwise

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int64s, Mask
from cohabit.common.geometry import shape_columns
from cohabit.common.logical_types import FOR_DUCKDB, converted_field, marked_like, marks_of
from cohabit.errors import UsageError
from cohabit.query.duck import results
from cohabit.query.duck.databases import Connection, first_line, sealed
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.spatial.names import reworded
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.duck.text import check_text, fold
from cohabit.query.measures import Measure, can_measure
from cohabit.query.sql.trees import calls, pruning, syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.functions import at_one_time, is_aggregate, is_expanding, volatile_in
from cohabit.query.sql.trees.nanoseconds import items_with_microseconds
from cohabit.query.sql.trees.normalize import named_like, normalized, with_names
from cohabit.query.sql.trees.subqueries import Subqueries, reads_tables
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import RunFilter

_NUMBER = "cohabit row"
_ROWS = "cohabit rows"
_MOST_REMEMBERED = 256
Given = Mapping[str, pa.Table]
_NAMED = ("--agg", "--by", "--split-on")
"""The options whose expressions become columns, which take their names from the first spelling."""


class UnknownColumnError(UsageError):
    """An SQL fragment names a column that the table lacks."""


@dataclass(frozen=True)
class Filter:
    """A condition that is known to be valid for a schema, and to need one row at a time."""

    option: str
    sql: str
    columns: list[str]
    condition: Node
    of_column: dict[str, str]
    """The SQL of the conjuncts that use one column alone, for some columns of text or integers."""
    is_all_by_column: bool
    schema: pa.Schema
    """The columns that the condition uses, with their logical types."""
    given: Given
    """The rows of its subqueries."""

    @classmethod
    def checked(
        cls, option: str, condition: str, schema: pa.Schema, subqueries: Subqueries | None = None
    ) -> "Filter":
        parsed = _parse(option, condition, schema, subqueries)
        given = subqueries.given if subqueries else {}
        if len(parsed) != 1 or parsed[0]["alias"]:
            raise UsageError(f"{option} takes one condition", "join several with AND")
        sql, columns = _passing(parsed), _columns(parsed, schema)
        _try(option, sql, schema, columns, given)
        conjuncts, by_column = syntax.conjuncts(parsed[0]), defaultdict(list)
        for part in conjuncts:
            own = _columns([part], schema)
            is_plain = not (volatile_in(part) or reads_tables(part))
            if len(own) == 1 and _repeats(schema.field(own[0])) and is_plain:
                by_column[own[0]].append(part)
        is_all = sum(map(len, by_column.values())) == len(conjuncts)
        of_column = {
            name: sql if len(parts) == len(conjuncts) else _passing(parts)
            for name, parts in by_column.items()
        }
        used = _fields(schema, columns)
        return cls(option, sql, columns, parsed[0], of_column, is_all, used, given)

    @classmethod
    def deliberate(
        cls, option: str, condition: str, schema: pa.Schema, subqueries: Subqueries | None = None
    ) -> "Filter":
        """Check a condition, and also refuse what is one only by accident, like `k = 1 OR 2`."""
        checked = cls.checked(option, condition, schema, subqueries)
        for part in _operands(checked.condition):
            if part["type"] == "COMPARE_EQUAL":
                left, right = (syntax.bare_name(part[side]) for side in ("left", "right"))
                if left is not None and left == right:
                    raise UsageError(
                        f"{option}: {_spelled(part)} compares a column with itself",
                        f"text goes in single quotes; {option} true means every row",
                    )
                continue
            (kind,) = _try(option, _text([part]), schema, checked.columns, checked.given)[1]
            if kind != "BOOLEAN":
                raise UsageError(
                    f"{option}: {_spelled(part)} is {kind.lower()}, not a boolean condition",
                    f"compare it with something, as in id = 42; {option} true means every row",
                )
        return checked

    @classmethod
    def any_of(cls, filters: "Sequence[Filter]", schema: pa.Schema) -> "Filter":
        either = " OR ".join(f"({_spelled(each.condition)})" for each in filters)
        return filters[0] if len(filters) == 1 else cls.checked(filters[0].option, either, schema)

    @property
    def volatile(self) -> str | None:
        """The name of a function in the condition that gives another value each time, if any."""
        return volatile_in(self.condition)

    def pins(self, key: Sequence[pa.Field]) -> list[list[pa.Array]]:
        """Return the keys that the condition allows, if it lists them."""
        parts = [(partial(_is_named, field.name), _logical(field)) for field in key]
        keys = pruning.pinned_keys(Binder(), self.condition, parts)
        return [] if keys is None else [keys]

    def times(self, time: pa.Field) -> RunFilter:
        return pruning.times(Binder(), self.condition, partial(_is_named, time.name), time.type)

    def rows(self, table: pa.Table, count: int) -> Int64s:
        """Return the numbers of the rows that pass, in order.

        A dictionary's values are tested in place of its rows, which spares DuckDB most rows.
        """
        masks = []
        for name in self.of_column:
            coded = arrays.possible_values(arrays.contiguous(arrays.by_row(table[name])))
            if coded and (verdicts := self.verdicts(name, [coded[0]])):
                masks.append(verdicts[0].take(coded[1]))
        numbers = np.flatnonzero(np.logical_and.reduce(masks)) if masks else np.arange(count)
        if self.is_all_by_column and len(masks) == len(self.of_column):
            return numbers
        if masks:
            table = arrays.at_rows(table.select(self.columns), numbers)
        with DeferredErrors().raised("the filter" if self.option == "--where" else self.option):
            return _numbers(self.sql, _numbered(table, self.schema, numbers), self.given)

    def undecided(self, table: pa.Table, count: int) -> int:
        """Count the rows for which the condition is null."""
        sql = _passing([syntax.is_null(self.condition)])
        with DeferredErrors().raised(self.option):
            return len(_numbers(sql, _numbered(table, self.schema, np.arange(count)), self.given))

    def verdicts(self, column: str, lists: Sequence[pa.Array]) -> list[Mask] | None:
        """Test each list's values, and then a null, against the conjuncts on `column`.

        Return None if that raises an error, as the value at fault may be in no row that matters.
        """
        sql, values = self.of_column[column], pa.concat_arrays(lists)
        try:
            if len(values) > _MOST_REMEMBERED or values.nbytes > 64 * _MOST_REMEMBERED:
                passes = _verdicts(sql, column, values)
            else:
                listed = [*values.to_pylist(), None]
                passing = _passing_values(sql, column, values.type, frozenset(listed))
                passes = np.array([value in passing for value in listed])
        except (duckdb.Error, pa.ArrowException, OSError):
            return None
        bounds = pairwise(accumulate(map(len, lists), initial=0))
        return [np.append(passes[start:stop], passes[-1]) for start, stop in bounds]

    def apply(self, table: pa.Table) -> pa.Table:
        return arrays.by_rows(table).take(arrays.arrow(self.rows(table, table.num_rows)))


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
        parsed = _parse("--agg", "\n, ".join(given), schema)
        columns = _columns(parsed, schema)
        sql = f'{_text(parsed)} GROUP BY "{_NUMBER}" ORDER BY "{_NUMBER}"'
        found = _try("--agg", sql, schema, columns)
        # DuckDB sums integers in 128 bits, which every reader would show as decimals.
        fields = [
            pa.field(name, pa.int64()) if kind == "HUGEINT" else field.with_name(name)
            for name, field, kind in zip(names.distinct(found[0].names), *found, strict=True)
        ]
        measures = [measure for node in parsed if (measure := _measure(node, schema))]
        common = measures if len(measures) == len(parsed) else None
        return cls(sql, _fields(schema, columns), pa.schema(fields), common)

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
            return (_numbered(events, self.inputs, numbers) for events, numbers in pieces())

        empty, faults = (
            _numbered(arrays.empty_table(schema), self.inputs, np.arange(0)),
            DeferredErrors(),
        )
        with faults.raised("--agg"):
            found = _run(connection, self.sql, ArrowStream(empty.schema, tables, faults))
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
        parsed = _parse(option, text, schema)
        sql, columns = _text(parsed), _columns(parsed, schema)
        found = _try(option, sql, schema, columns)[0]
        if not columns or volatile_in(parsed) or any(map(is_aggregate, syntax.walk(parsed))):
            raise UsageError(f"{option}: {text} is not computed from the columns of one event")
        return cls(sql, _fields(schema, columns), found, option)

    def of(self, table: pa.Table) -> pa.Table:
        rows = _numbered(table, self.inputs, np.arange(table.num_rows))
        with DeferredErrors().raised(self.option), sealed() as connection:
            return _run(connection, self.sql, ArrowStream.of(rows))


def references(option: str, text: str, schema: pa.Schema) -> list[list[str]]:
    """Return the names in some expressions that may be columns, each as its dotted parts."""
    nodes = syntax.of_class(_parse(option, text, schema), "COLUMN_REF")
    return [node["column_names"] for node in nodes]


def _measure(node: Node, schema: pa.Schema) -> Measure | None:
    if node["class"] != "FUNCTION" or len(node["qualified_name"]["path"]) != 1:
        return None
    if node["distinct"] or node["filter"] or node["order_bys"]["orders"] or node["export_state"]:
        return None
    kind, given = fold(node["function_name"]), syntax.arguments(node)
    if kind == "count_star":
        return Measure("count", None)
    fields = [field for field in schema if len(given) == 1 and _is_named(field.name, given[0])]
    is_common = len(fields) == 1 and can_measure(kind, fields[0].type)
    return Measure(kind, fields[0].name) if is_common else None


def _operands(condition: Node) -> list[Node]:
    if condition["class"] == "CONJUNCTION" or condition["type"] == "OPERATOR_NOT":
        return [part for child in condition["children"] for part in _operands(child)]
    return [condition]


def _is_named(name: str, node: Node) -> bool:
    return syntax.bare_name(node) == fold(name)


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


def _parse(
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


def _text(items: Sequence[Node], **clauses: Node) -> str:
    with sealed() as connection:
        return syntax.unparse(connection, syntax.select(items, syntax.table(_ROWS), **clauses))


def _repeats(field: pa.Field) -> bool:
    return not marks_of(field) and (is_bytes(field.type) or pa.types.is_signed_integer(field.type))


def _logical(field: pa.Field) -> pa.DataType:
    return converted_field(field, FOR_DUCKDB).type


def _fields(schema: pa.Schema, columns: Sequence[str]) -> pa.Schema:
    return pa.schema(map(schema.field, columns))


def _passing(conjuncts: list[Node]) -> str:
    condition = syntax.all_of(conjuncts)
    assert condition is not None
    return _text([syntax.column(_NUMBER)], where_clause=condition)


def _spelled(part: Node) -> str:
    with sealed() as connection:
        return syntax.spelled(connection, part)


def _verdicts(sql: str, column: str, values: pa.Array) -> Mask:
    table = pa.table([pa.concat_arrays([values, pa.nulls(1, values.type)])], [column])
    passes = np.zeros(len(table), np.bool_)
    passes[_numbers(sql, _numbered(table, table.schema, np.arange(len(table))))] = True
    return passes


@lru_cache(256)
def _passing_values(
    sql: str, column: str, kind: pa.DataType, values: frozenset[object]
) -> set[object]:
    """Return the values that pass a condition on one column.

    This is cached by set, as a table's runs mostly have the same few values in different orders.
    """
    present = list(values - {None})
    return set(compress([*present, None], _verdicts(sql, column, pa.array(present, kind))))


def _with_tables(given: Given | None) -> Connection:
    connection = sealed()
    for name, rows in (given or {}).items():
        connection.register(name, ArrowStream.of(rows))
    return connection


def _numbers(sql: str, numbered: pa.Table, given: Given | None = None) -> Int64s:
    with _with_tables(given) as connection:
        found = arrays.integers(_run(connection, sql, ArrowStream.of(numbered))[0])
    # A subquery is a join, which need not keep the order.
    return np.sort(found) if given else found


def _columns(parsed: list[Node], schema: pa.Schema) -> list[str]:
    used = syntax.mentioned(parsed)
    return [name for name in schema.names if used is None or fold(name) in used]


def _try(
    option: str, sql: str, schema: pa.Schema, columns: list[str], given: Given | None = None
) -> tuple[pa.Schema, list[str]]:
    """Run SQL on no rows, so that a mistake shows early. Return its schema and DuckDB's types."""
    empty = _numbered(arrays.empty_table(schema), _fields(schema, columns), np.arange(0))
    try:
        with _with_tables(given) as connection:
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
        raise UsageError(f"{option}: {message}") from error


def _run(connection: Connection, sql: str, rows: ArrowStream) -> pa.Table:
    return results.plain(Sql(sql, {}).on(connection.register(_ROWS, rows))).to_arrow_table()


def _numbered(table: pa.Table, columns: pa.Schema, numbers: Int64s) -> pa.Table:
    values = [*(arrays.decoded(table[name]) for name in columns.names), arrays.arrow(numbers)]
    rows = pa.Table.from_arrays(values, names=[*columns.names, _NUMBER])
    marked = marked_like(rows, columns.append(rows.schema.field(_NUMBER)))
    for name in shape_columns(columns):
        marked = marked.set_column(columns.get_field_index(name), columns.field(name), marked[name])
    return marked
