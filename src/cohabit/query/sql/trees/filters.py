"""Checks a condition, as of `--where`, and finds the rows that pass it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import accumulate, compress, pairwise

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int64s, Mask
from cohabit.common.logical_types import FOR_DUCKDB, converted_field, marks_of
from cohabit.errors import UsageError
from cohabit.query.duck.databases import sealed
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.sql.trees import pruning, syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.fragments import (
    NUMBER,
    Given,
    fields_of,
    is_named,
    numbered,
    parse,
    run,
    select_sql,
    try_on_no_rows,
    used_columns,
    with_tables,
)
from cohabit.query.sql.trees.functions import volatile_in
from cohabit.query.sql.trees.subqueries import Subqueries, reads_tables
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import RunFilter

_MOST_REMEMBERED = 256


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
        parsed = parse(option, condition, schema, subqueries)
        given = subqueries.given if subqueries else {}
        if len(parsed) != 1 or parsed[0]["alias"]:
            raise UsageError(f"{option} takes one condition", "join several with AND")
        sql, columns = _passing(parsed), used_columns(parsed, schema)
        try_on_no_rows(option, sql, schema, columns, given)
        conjuncts, by_column = syntax.conjuncts(parsed[0]), defaultdict(list)
        for part in conjuncts:
            own = used_columns([part], schema)
            is_plain = not (volatile_in(part) or reads_tables(part))
            if len(own) == 1 and _repeats(schema.field(own[0])) and is_plain:
                by_column[own[0]].append(part)
        is_all = sum(map(len, by_column.values())) == len(conjuncts)
        of_column = {
            name: sql if len(parts) == len(conjuncts) else _passing(parts)
            for name, parts in by_column.items()
        }
        used = fields_of(schema, columns)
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
            (kind,) = try_on_no_rows(
                option, select_sql([part]), schema, checked.columns, checked.given
            )[1]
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
        parts = [(partial(is_named, field.name), _logical(field)) for field in key]
        keys = pruning.pinned_keys(Binder(), self.condition, parts)
        return [] if keys is None else [keys]

    def times(self, time: pa.Field) -> RunFilter:
        return pruning.times(Binder(), self.condition, partial(is_named, time.name), time.type)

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
            return _numbers(self.sql, numbered(table, self.schema, numbers), self.given)

    def undecided(self, table: pa.Table, count: int) -> int:
        """Count the rows for which the condition is null."""
        with DeferredErrors().raised(self.option):
            rows = numbered(table, self.schema, np.arange(count))
            return len(_numbers(self._undecided_sql, rows, self.given))

    @cached_property
    def _undecided_sql(self) -> str:
        return _passing([syntax.is_null(self.condition)])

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


def _operands(condition: Node) -> list[Node]:
    if condition["class"] == "CONJUNCTION" or condition["type"] == "OPERATOR_NOT":
        return [part for child in condition["children"] for part in _operands(child)]
    return [condition]


def _repeats(field: pa.Field) -> bool:
    return not marks_of(field) and (is_bytes(field.type) or pa.types.is_signed_integer(field.type))


def _logical(field: pa.Field) -> pa.DataType:
    return converted_field(field, FOR_DUCKDB).type


def _passing(conjuncts: list[Node]) -> str:
    condition = syntax.all_of(conjuncts)
    assert condition is not None
    return select_sql([syntax.column(NUMBER)], where_clause=condition)


def _spelled(part: Node) -> str:
    with sealed() as connection:
        return syntax.spelled(connection, part)


def _verdicts(sql: str, column: str, values: pa.Array) -> Mask:
    table = pa.table([pa.concat_arrays([values, pa.nulls(1, values.type)])], [column])
    passes = np.zeros(len(table), np.bool_)
    passes[_numbers(sql, numbered(table, table.schema, np.arange(len(table))))] = True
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


def _numbers(sql: str, rows: pa.Table, given: Given | None = None) -> Int64s:
    with with_tables(given) as connection:
        found = arrays.integers(run(connection, sql, ArrowStream.of(rows))[0])
    # A subquery is a join, which need not keep the order.
    return np.sort(found) if given else found
