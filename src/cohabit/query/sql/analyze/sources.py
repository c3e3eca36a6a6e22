"""What a name in a FROM clause stands for: a stored table, or an operator over some."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import duckdb
import pyarrow as pa

from cohabit.common import names
from cohabit.common.logical_types import UUID, mark_of
from cohabit.errors import UsageError
from cohabit.query.align import anchor
from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Binder
from cohabit.query.duck.databases import first_line
from cohabit.query.duck.syntax import Node
from cohabit.query.operators.planning import plan_operator
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.plan import BucketPlan
from cohabit.tables.read.snapshot import GivenTable, Snapshot, StoreSnapshot

if TYPE_CHECKING:
    from cohabit.query.operators.spatial_join.chain import JoinChain

_NO_KEY = ("place",)
"""The key kinds of a layer. It is bucketed by no column, so no group or join has its whole key."""


class Partitioning(NamedTuple):
    """How a table is bucketed. Tables that agree, in any group, put a key in the same bucket."""

    key_kinds: tuple[str, ...]
    buckets: int


@dataclass(frozen=True, eq=False)
class TableSource:
    """A stored table or the call of an operator, under the name that the query knows it by."""

    name: str
    table: Snapshot
    """The stored table, or for an operator the table in whose buckets it runs."""
    operator: BucketPlan | None = None
    meets_uuids: bool = False
    """Whether the query has a table with a UUID key, to which DuckDB would cast text."""
    chain: "JoinChain | None" = None
    """The chain of spatial joins, if that is the operator. Tasks come from it, not from buckets."""

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema if self.operator is None else self.operator.schema

    @property
    def key(self) -> tuple[str, ...]:
        return (self.operator or self.table.record).key

    @property
    def time(self) -> str | None:
        return (self.operator or self.table.record).time

    @cached_property
    def partitioning(self) -> Partitioning | None:
        """How the rows are bucketed, or None if every task can have all of them."""
        group = self.table.record.group
        is_whole = group.everywhere and self.operator is None
        kinds = tuple(map(self._kind, range(len(self.key)), group.key_kinds)) or group.key_kinds
        return None if is_whole else Partitioning(kinds or _NO_KEY, group.buckets)

    @property
    def has_uuid_key(self) -> bool:
        return any(mark_of(self.schema.field(name)) == UUID for name in self.key)

    @property
    def given(self) -> pa.Table | None:
        """The table's rows, if they came with the query."""
        return self.table.given if isinstance(self.table, GivenTable) else None

    def _kind(self, part: int, kind: str) -> str:
        """Return the kind of one part of the key, for comparing partitionings.

        Text that equals a UUID is in that UUID's bucket only if it is spelled canonically.
        """
        if (mark := mark_of(self.schema.field(self.key[part]))) not in (None, UUID):
            return str(mark)
        if not self.meets_uuids or kind != "text":
            return kind
        sides = [(s.table, s.key) for s in self.operator.sides] if self.operator else None
        keys = sides or [(self.table, self.key)]
        return UUID if all(table.holds_uuids(key[part]) for table, key in keys) else kind


def operator_call(name: str, call: Node, tables: StoreSnapshot, binder: Binder) -> TableSource:
    """Plan a call such as `operator('table', ..., option := value, filter := 'a condition')`."""
    operator = syntax.fold(call["function_name"])
    defaults = OPERATORS[operator].defaults
    given, options = [], {**defaults, "filter": None}
    for argument in call["arguments"]:
        option, value = argument["name"], argument["expression"]
        if not option and value["type"] == "COMPARE_EQUAL":
            option, value = syntax.bare_name(value["left"]), value["right"]
        if option:
            option = names.resolve(option, list(options), "option", operator)
            options[option] = _constant(operator, value, binder)
        else:
            named = syntax.bare_name(value) or _constant(operator, value, binder)
            given += _texts(operator, "a table", named)
    if not isinstance(where := options.pop("filter"), str | None):
        raise UsageError(f"{operator} takes filter := 'a condition'")
    for option, default in defaults.items():
        if isinstance(default, list):
            options[option] = _texts(operator, option, options[option])
        elif isinstance(default, bool) and not isinstance(options[option], bool):
            raise UsageError(f"{operator} takes {option} := true or false")
    if loose := [each for each in given if isinstance(tables.find(each), GivenTable)]:
        raise UsageError(f"{operator} needs a stored table", f"`cohabit load` {loose[0]} first")
    plan = plan_operator(operator, tables, given, where, options)
    table = anchor(plan.sides)
    assert table is not None
    return TableSource(name, table, plan)


def _constant(operator: str, node: Node, binder: Binder) -> object:
    try:
        return binder.sql(syntax.select([node])).on(binder.connection).fetchall()[0][0]
    except duckdb.Error as error:
        raise UsageError(f"{operator} takes constants: {first_line(error)}") from error


def _texts(operator: str, what: str, value: object) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(each, str) for each in values):
        raise UsageError(f"{operator} needs text for {what}, not {names.show(value)}")
    return list(map(str, values))
