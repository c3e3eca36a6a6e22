"""What a name in a FROM clause stands for: a stored table, or an operator over some."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa

from cohabit.common.logical_types import UUID, mark_of
from cohabit.query.plan.steps import (
    NO_KEY,
    BucketStep,
    Exchange,
    Partitioning,
    Place,
    PlanStep,
    TableScan,
    in_buckets,
    stored_buckets,
)
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import RunFilter
from cohabit.tables.read.snapshot import GivenTable, Snapshot


@dataclass(frozen=True, eq=False)
class ExchangeSource:
    """The rows of an exchange, under the name that the rewritten query knows them by."""

    name: str
    step: Exchange
    columns: Sequence[str]
    keys: Sequence[Node]
    """The expressions that a shuffle is by."""
    rows: float
    reason: str
    """Why the rows are gathered, if they are."""

    @property
    def partitioning(self) -> Partitioning | None:
        return self.step.partitioning if isinstance(self.step.partitioning, Partitioning) else None


@dataclass(frozen=True, eq=False)
class TableSource:
    """A stored table or the call of an operator, under the name that the query knows it by."""

    name: str
    table: Snapshot
    """The stored table. For an operator it is the one in whose buckets that runs, or else any."""
    operator: PlanStep | None = None
    meets_uuids: bool = False
    """Whether the query has a table with a UUID key, to which DuckDB would cast text."""
    is_beside: bool = True
    """Whether the rows are in the buckets of `table`. An operator may have shuffled them."""
    buckets: int | None = None
    """A divisor of the table's bucket count, if it is read in so many buckets."""

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema if self.operator is None else self.operator.schema

    @property
    def key(self) -> tuple[str, ...]:
        return (self.operator or self.table.record).key

    @property
    def time(self) -> str | None:
        if self.operator is None:
            return self.table.record.time
        return self.operator.time if isinstance(self.operator, BucketStep) else None

    @property
    def key_kinds(self) -> tuple[str, ...]:
        own = self.operator and self.operator.partitioning
        return own.key_kinds if isinstance(own, Partitioning) else self.table.record.group.key_kinds

    @property
    def is_in_caller(self) -> bool:
        return self.operator is not None and self.operator.partitioning is Place.CALLER

    @cached_property
    def partitioning(self) -> Partitioning | None:
        """How the rows are bucketed, or None if every task, or only the caller, has them all."""
        group, own = self.table.record.group, self.operator and self.operator.partitioning
        if self.is_in_caller or (group.everywhere and own is None):
            return None
        kinds = tuple(map(self._kind, range(len(self.key)), self.key_kinds))
        buckets = own.buckets if isinstance(own, Partitioning) else self.buckets or group.buckets
        return Partitioning(kinds or NO_KEY, buckets)

    def step(self, schema: pa.Schema, selection: RunFilter) -> PlanStep:
        """Return the step that gives some columns of the rows that `selection` may have."""
        buckets = selection.buckets
        if isinstance(operator := self.operator, BucketStep):
            operator = operator if buckets is None else in_buckets(operator, buckets)
            return replace(operator, schema=schema)
        if operator is not None:
            return operator
        scan = TableScan.of(self.table, schema, selection)
        if self.partitioning is None:
            return replace(scan, partitioning=Place.EVERYWHERE)
        scan = replace(scan, partitioning=self.partitioning)
        if buckets is None or self.buckets is None:
            return scan
        return replace(
            scan, selection=replace(selection, buckets=stored_buckets(scan, buckets).buckets)
        )

    @property
    def has_uuid_key(self) -> bool:
        return any(mark_of(self.schema.field(name)) == UUID for name in self.key)

    @property
    def given(self) -> pa.Table | None:
        """The table's rows, if they came with the query."""
        table = None if self.operator else self.table
        return table.given if isinstance(table, GivenTable) else None

    def _kind(self, part: int, kind: str) -> str:
        """Return the kind of one part of the key, for comparing partitionings.

        Text that equals a UUID is in that UUID's bucket only if it is spelled canonically.
        """
        if (mark := mark_of(self.schema.field(self.key[part]))) not in (None, UUID):
            return str(mark)
        if not self.meets_uuids or kind != "text":
            return kind
        tables = [self.table]
        if self.operator:
            inputs = [s for s in self.operator.inputs if isinstance(s.partitioning, Partitioning)]
            tables = [each.table for each in inputs if isinstance(each, TableScan)]
            if len(tables) < len(inputs):
                return mark or kind
        return UUID if all(each.holds_uuids(each.record.key[part]) for each in tables) else kind
