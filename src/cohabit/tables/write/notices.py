"""Tells the user what a committed load has changed about its table, besides the rows."""

from collections.abc import Container

import pyarrow as pa

from cohabit.catalog.records import Group, TableRecord
from cohabit.common import names
from cohabit.common.feedback import notice
from cohabit.common.logical_types import UUID_TEXT, described, marks_of, without_marks
from cohabit.common.units import counted
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.read.snapshot import schema_of
from cohabit.tables.write.run_writer import RunLayout
from cohabit.tables.write.target import LoadTarget


def report_forgotten_files(table: str, count: int) -> None:
    notice(
        f"{names.show(table)} has forgotten the {counted(count, 'file')} that it had loaded,"
        " so a later load would add those rows again"
    )


def report_changes(target: LoadTarget, group: Group, evolution: SchemaEvolution) -> None:
    """Tell of columns that have lost their logical type, and of a new region."""
    for old in without_marks(schema_of(target.appends_to), UUID_TEXT) if target.appends_to else ():
        new = evolution.fields[names.fold(old.name)]
        if marks_of(old).items() - marks_of(new).items():
            notice(f"column {names.show(old.name)} is now {described(new)}, as the batch has it so")
    if target.group is not None and target.group.region != group.region:
        notice(f"`cohabit repair` brings the group's earlier files to {group.region} too")


def report_unique(
    before: TableRecord | None, name: str, now: RunLayout, typed: Container[str]
) -> None:
    """Tell of unique columns that have ended, or that have begun to be compared as fractions.

    `typed` has the folded names of the columns whose type the user has chosen.
    """
    had = before.unique if before else ()
    if had and not now.unique:
        notice(f"table {names.show(name)} no longer has --unique {names.listing(had)}")
    old = schema_of(before) if before and had else pa.schema([])
    known = {field.name for field in old if field.name in had and _has_fractions(field)}
    for column in now.unique:
        is_new = column not in known and names.fold(column) not in typed
        if is_new and _has_fractions(now.schema.field(column)):
            notice(
                f"--unique compares {names.show(column)} as numbers, so 1.10 is a duplicate of 1.1;"
                f" if they are ids, undo this load, and give it --type {column}=text"
            )


def _has_fractions(field: pa.Field) -> bool:
    kind = field.type
    return bool(pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0))
