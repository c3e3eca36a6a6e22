"""The part of a fragment that kernels compute, on a slice of whole keys at a time.

A pipeline is made of row sets and columns. A row set picks rows of its parent, in some order. A
column belongs to one row set, and can be read in any that derives from it. Nothing is computed or
copied until the query's result needs it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import pyarrow as pa

if TYPE_CHECKING:
    from cohabit.query.duck.queries import Sql


@dataclass(frozen=True, eq=False)
class Rows:
    """A set of rows in some order."""

    def lineage(self) -> Iterator["Rows"]:
        """Yield this row set, and then each one that it derives from."""
        yield self
        if isinstance(self, Derived):
            yield from self.parent.lineage()

    def sources(self) -> tuple["Rows", ...]:
        """Return the row sets that this one is made from."""
        if isinstance(self, Paired):
            return self.parent, self.other
        if isinstance(self, Derived):
            return (self.parent,)
        return self.parts if isinstance(self, Unioned) else ()


@dataclass(frozen=True, eq=False)
class Column:
    """A value for each row of a row set."""

    rows: Rows
    field: pa.Field


class Term(NamedTuple):
    """One column of an ORDER BY."""

    column: Column
    is_descending: bool = False
    has_nulls_first: bool = False


class Edge(NamedTuple):
    """The first or last row of a window's frame, relative to the current one."""

    unit: Literal["rows", "groups", "range"]
    offset: int
    """The distance, which is negative before the current row."""


UNBOUNDED = 2**40
"""More rows than any partition has."""


@dataclass(frozen=True, eq=False)
class Stored(Rows):
    """The rows of a table, one run after another."""

    table: str


@dataclass(frozen=True, eq=False)
class Fetched(Rows):
    """The rows of a query that reads only tables which every task has whole."""

    sql: "Sql"


@dataclass(frozen=True, eq=False)
class Unioned(Rows):
    """The rows of several row sets, one after another."""

    parts: tuple[Rows, ...]


@dataclass(frozen=True, eq=False)
class Derived(Rows):
    """Rows that each come from one row of a parent."""

    parent: Rows


@dataclass(frozen=True, eq=False)
class Filtered(Derived):
    """The rows for which all conditions are true."""

    conditions: tuple[Column, ...]


@dataclass(frozen=True, eq=False)
class Leading(Derived):
    """Some rows, among which are all that can be in the first `count` by an order."""

    term: Term
    count: int


@dataclass(frozen=True, eq=False)
class Clustered(Derived):
    """The rows, with those of each group next to one another."""

    groups: "GroupNumber"


@dataclass(frozen=True, eq=False)
class Ordered(Derived):
    """Clustered rows, with each group in order. Only a group that is out of order is sorted."""

    clustered: Clustered
    """The parent, or the rows of which that is another order within the same groups."""
    terms: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Grouped(Derived):
    """The first row of each group."""

    groups: "GroupNumber"


@dataclass(frozen=True, eq=False)
class Paired(Derived):
    """Rows of the parent, in its order, that each have a row of `other` as their match."""

    other: Rows


@dataclass(frozen=True, eq=False)
class Joined(Paired):
    """Each pair of rows that are equal in some columns."""

    equal: tuple[tuple[Column, Column], ...]


@dataclass(frozen=True, eq=False)
class AsofJoined(Joined):
    """Each row with the last of its equals that is not after it, if there is one."""

    times: tuple[Column, Column]
    is_strict: bool
    """Whether a match must not have the same time."""
    looks_ahead: bool
    """Whether the match is the first that is not before the row instead."""


@dataclass(frozen=True, eq=False)
class Padded(Paired):
    """The rows of `other`, which derive from the parent, and the parent's that it has lost."""


@dataclass(frozen=True, eq=False)
class StoredColumn(Column):
    """A column of a table."""

    rows: Stored
    name: str
    is_key: bool
    """Whether it is the first column of the table's key."""


@dataclass(frozen=True, eq=False)
class FetchedColumn(Column):
    """A column of a fetched query."""

    rows: Fetched
    place: int
    is_scalar: bool
    """Whether the query has one row, whose value then holds for every row of any row set."""


@dataclass(frozen=True, eq=False)
class Chained(Column):
    """A column of a union, from one column of each of its parts."""

    rows: Unioned
    sources: tuple[Column, ...]


@dataclass(frozen=True, eq=False)
class Computed(Column):
    """An expression, which DuckDB evaluates."""

    sql: "Sql"
    """A query of the table `INPUTS`."""
    inputs: tuple[Column, ...]


@dataclass(frozen=True, eq=False)
class Compared(Column):
    """A comparison of `left` with the sum of `right`, if there is one, and `constant`."""

    left: Column
    operator: Literal["<", "<=", "=", "<>", ">=", ">"]
    right: Column | None
    constant: int | float


@dataclass(frozen=True, eq=False)
class IsNull(Column):
    """Whether a column is null, or if `is_negated`, whether it is not."""

    source: Column
    is_negated: bool


@dataclass(frozen=True, eq=False)
class Masked(Column):
    """A column's values where a condition is true, and otherwise null."""

    source: Column
    condition: Column


@dataclass(frozen=True, eq=False)
class Rounded(Column):
    """Times that may be rounded down to whole periods, as they are used only that coarsely."""

    source: Column
    period: int
    """The length of a period, in the column's unit."""


@dataclass(frozen=True, eq=False)
class GroupNumber(Column):
    """A number that rows share if they agree in some columns."""

    by: tuple[Column, ...]


@dataclass(frozen=True, eq=False)
class Matched(Column):
    """A column of each row's match."""

    rows: Paired
    source: Column


@dataclass(frozen=True, eq=False)
class HasMatch(Column):
    """Whether a row is in any of `pairs`, which derive from these rows."""

    pairs: Rows


@dataclass(frozen=True, eq=False)
class Aggregate(Column):
    """An aggregate of each group's rows in `over`, which derives from the groups' parent."""

    rows: Grouped
    over: Rows
    function: str
    """One of count, count distinct, sum, min, max, first, last, list and string_agg."""
    arguments: tuple[Column, ...]
    """With two, `min` and `max` compare the second and give the first."""
    separator: str = ""


@dataclass(frozen=True, eq=False)
class ComputedAggregate(Column):
    """An aggregate that has no kernel, which DuckDB computes by the groups' numbers."""

    rows: Grouped
    sql: "Sql"
    """A query of the table `INPUTS`, which gives each group's number and some aggregates."""
    inputs: tuple[Column, ...]
    place: int


@dataclass(frozen=True, eq=False)
class Windowed(Column):
    """A function of the rows from `start` to `end` around each row, within its group."""

    rows: Ordered
    function: str
    """One of count, sum, min, max, first, last and dense_rank."""
    argument: Column | None
    start: Edge
    end: Edge
    skips_nulls: bool = True


INPUTS = "inputs #0"
NO_COLUMN = pa.field("no column", pa.bool_())
"""The column of a table whose rows are only counted."""


class Output(NamedTuple):
    """A table that a pipeline gives to DuckDB."""

    rows: Rows
    columns: Sequence[Column]


@dataclass(frozen=True)
class Pipeline:
    """The tables that kernels compute, and the query that makes a fragment's rows from them."""

    outputs: Mapping[str, Output]
    sql: "Sql"
    tables: frozenset[str]
    """The fragment's own inputs that `sql` still reads."""

    def parts(self) -> list[Rows | Column]:
        """List the row sets and columns that the outputs need, each after those that it needs."""
        found: dict[Rows | Column, None] = {}

        def visit(part: object) -> None:
            if isinstance(part, tuple | list):
                for each in part:
                    visit(each)
            elif isinstance(part, Rows | Column) and part not in found:
                visit([getattr(part, each.name) for each in fields(part)])
                found[part] = None

        visit(list(self.outputs.values()))
        return list(found)

    @cached_property
    def stored_columns(self) -> dict[str, list[str]]:
        """The columns that are read of each table."""
        parts = self.parts()
        found: dict[str, list[str]] = {p.table: [] for p in parts if isinstance(p, Stored)}
        for part in (each for each in parts if isinstance(each, StoredColumn)):
            found[part.rows.table].append(part.name)
        return found

    @cached_property
    def stored_tests(self) -> dict[str, list[Compared]]:
        """For each table that is read once, comparisons with constants that all its rows face."""
        sets = [part for part in self.parts() if isinstance(part, Rows)]
        readers: dict[Rows, list[Rows | None]] = {rows: [] for rows in sets}
        for output in self.outputs.values():
            readers[output.rows].append(None)
        for reader in sets:
            for source in reader.sources():
                readers[source].append(reader)
        found: dict[str, list[Compared]] = {}
        for stored in (each for each in sets if isinstance(each, Stored)):
            tests, own = [], readers[stored]
            while len(own) == 1 and isinstance(own[0], Filtered):
                tests += [test for test in own[0].conditions if isinstance(test, Compared)]
                own = readers[own[0]]
            tests = [t for t in tests if isinstance(t.left, StoredColumn) and t.right is None]
            found[stored.table] = [] if stored.table in found else tests
        return found

    @property
    def is_by_key(self) -> bool:
        """Whether kernels group rows by the key or count keys, which is where they gain most."""
        parts = self.parts()
        used = [column for each in parts if isinstance(each, GroupNumber) for column in each.by]
        for each in (each for each in parts if isinstance(each, Aggregate)):
            used += each.arguments if each.function == "count distinct" else ()
        return any(map(_is_key, used))

    def actions(self) -> list[str]:
        """Name what the kernels do, in order, for `--explain`."""
        words = {
            Filtered: "filter",
            Unioned: "union",
            Joined: "join",
            AsofJoined: "asof join",
            Windowed: "window",
            Grouped: "group",
            Leading: "limit",
        }
        return list(dict.fromkeys(words[type(p)] for p in self.parts() if type(p) in words))


def _is_key(column: Column) -> bool:
    if isinstance(column, Chained):
        return all(map(_is_key, column.sources))
    if isinstance(column, Masked | Matched):
        return _is_key(column.source)
    return isinstance(column, StoredColumn) and column.is_key
