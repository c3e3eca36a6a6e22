"""Finds the tables that hold another's rows under a second key, for a plan to read in its place.

A copy is a derived table with another key, whose query only picks columns. It is read only in a
snapshot in which it was made from the very version of the table that the query would read.
"""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from cohabit.catalog.records import TableRecord
from cohabit.query.plan.alignment import Requirement
from cohabit.query.plan.steps import PlanStep
from cohabit.tables.derived import from_json, input_version, own_change
from cohabit.tables.read.run_filter import RunFilter
from cohabit.tables.read.snapshot import Copy, GivenTable, Snapshot, StoreSnapshot


def copies_of(table: Snapshot, store: StoreSnapshot) -> Iterator[Snapshot]:
    """Yield a table's copies, whether or not they are fresh."""
    if isinstance(table, GivenTable):
        return
    for other in map(store.get, store.names):
        if _is_copy(other.record, table.record):
            with other.view.read() as db:
                change = own_change(db, other.record, other.view.commit, only_of_rows=True)
            if change is None:
                yield other


def fresh_copies(table: Snapshot, store: StoreSnapshot) -> list[Copy]:
    """Return the copies that a plan may read for a table, the one with the fewest columns first."""
    record = table.record
    if not store.offers_copies or table.is_everywhere or record.group.space or record.adopted_from:
        return []
    found = []
    for other in copies_of(table, store):
        assert other.record.derivation is not None
        is_fresh = other.record.derivation.inputs[record.name] == input_version(table)
        columns = frozenset(field.name for field in table.schema if _has(other, field))
        if is_fresh and other.rows == table.rows and columns.issuperset(other.record.sorted_by):
            found.append(Copy(other.record, other.view, original=table, columns=columns))
    return sorted(found, key=lambda each: len(each.columns))


def by_copy(side: Requirement, store: StoreSnapshot, *, is_timed: bool = False) -> Requirement:
    """Meet a requirement with a copy if that spares a shuffle. It may have to be in time order."""
    table = side.table
    # The rows of a few keys are sooner shuffled than found among all.
    if side.is_as_stored or side.is_broadcast or side.selection.buckets is not None:
        return side
    for each in fresh_copies(table, store):
        has_time = each.record.time == table.record.time
        is_enough = each.columns.issuperset(side.schema.names) and (has_time or not is_timed)
        if each.record.key == side.key and is_enough:
            seconds = side.selection.seconds if has_time else None
            return replace(side, table=each, selection=RunFilter(seconds=seconds))
    return side


def copies_read(root: PlanStep) -> list[Copy]:
    return [scan.table for scan in root.scans() if isinstance(scan.table, Copy)]


def _is_copy(other: TableRecord, table: TableRecord) -> bool:
    made = other.derivation
    if made is None or made.method != "sql" or list(made.inputs) != [table.name]:
        return False
    # Under the same key, it is rather a snapshot that somebody wants to keep as it is.
    if made.stored_sql or other.key in ((), table.key) or other.group.everywhere:
        return False
    from cohabit.query.sql.trees.selections import only_picks_columns

    arguments = from_json(made.arguments)
    return only_picks_columns((arguments["*"] or [arguments.get("query")])[0], table.name)


def _has(copy: Snapshot, field: pa.Field) -> bool:
    """Return whether a copy has a column with the very values that the original has there."""
    if field.name not in copy.schema.names:
        return False
    own = copy.schema.field(field.name)
    # Any integer is stored in 64 bits if it is a key.
    are_integers = pa.types.is_integer(field.type) and pa.types.is_integer(own.type)
    is_widened = field.name in copy.record.key and are_integers
    return bool(is_widened or own.equals(field, check_metadata=True))
