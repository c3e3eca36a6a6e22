"""How a table that was made by a query stands to the tables that the query read."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import inf
from typing import NamedTuple

import xxhash

from cohabit.catalog import stored_sql, versions
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import InputVersion, Run, TableRecord
from cohabit.catalog.versions import Version
from cohabit.common import names
from cohabit.tables.read.snapshot import Snapshot

Changed = dict[int, float]
"""The buckets whose rows may have changed, each with the first second that such a row can have."""


class Unknown(NamedTuple):
    """The reason why a table's changed rows cannot be found."""

    reason: str


def input_version(table: Snapshot) -> InputVersion:
    with table.view.read() as db:
        version = versions.latest(db, table.record.name, table.view.commit)
    assert version is not None
    return InputVersion(version.number, version.token, _layout_digest(table.record))


def staleness(db: Transaction, table: TableRecord, below: Iterable[str] = ()) -> str | None:
    """Return why a derived table may differ from its query's result, or None if it is current."""
    if (derivation := table.derivation) is None or table.name in below:
        return None
    if gone := lost_inputs(db, table):
        return f"{names.show(gone[0])} is gone"
    if reason := why_not_in_part(db, table):
        return reason
    for name, read in derivation.inputs.items():
        source, last = catalog.get_table(db, name), versions.latest(db, name)
        if last is None or (last.number, last.token) != (read.number, read.token):
            return f"{names.show(name)} has changed"
        if staleness(db, source, [*below, table.name]):
            return f"{names.show(name)} is stale"
    return None


def is_made_from(db: Transaction, name: str, source: str) -> bool:
    """Tell whether a table is `source` itself, or is derived from it at any remove."""
    table = catalog.find_table(db, name)
    inputs = [each for each, _ in _all_inputs(db, table)] if table else []
    return names.find(source, [name, *inputs]) is not None


def lost_inputs(db: Transaction, table: TableRecord) -> list[str]:
    """List the tables that a table is derived from, at any remove, and that the store lacks."""
    return [name for name, source in _all_inputs(db, table) if source is None]


def _all_inputs(db: Transaction, table: TableRecord) -> Iterator[tuple[str, TableRecord | None]]:
    """Yield the name of each table that one is derived from, with its record if it still exists."""
    seen, left = {table.name}, [table]
    while left:
        derivation = left.pop().derivation
        for name in sorted(derivation.inputs.keys() - seen) if derivation else ():
            seen.add(name)
            if source := catalog.find_table(db, name):
                left.append(source)
            yield name, source


def why_not_in_part(db: Transaction, table: TableRecord) -> str | None:
    """Return why a derived table must be computed again whole, whatever its inputs did, or None."""
    assert table.derivation is not None
    if not table.derivation.is_repeatable:
        return "its query depends on the clock or on chance"
    now = {key: each.text for key, each in stored_sql.everything(db).items()}
    for key, text in table.derivation.stored_sql.items():
        if now.get(key) != text:
            return f"the {key.removeprefix('sql ')} has changed"
    version = versions.latest(db, table.name)
    while version is not None and version.action == "undo" and version.base is not None:
        version = versions.latest(db, table.name, version.base)
    # A load makes a table forget its query, so these three were made by that query.
    if version is None or version.action in ("append", "replace", "refresh"):
        return None
    return f"it was changed itself, by {version.action}"


def changes_since(table: Snapshot, read: InputVersion) -> Changed | Unknown:
    """Find the buckets and times of a table that have changed since a query read it.

    This may name more than has changed, as a merge mixes new rows with old ones.
    """
    name = names.show(table.record.name)
    with table.view.read() as db:
        history = versions.between(db, table.record.name, read.number, table.view.commit)
        if not history or (history[0].number, history[0].token) != (read.number, read.token):
            return Unknown(f"{name} was recovered from another history")
        if _layout_digest(table.record) != read.layout:
            return Unknown(f"the columns or buckets of {name} have changed")
        changed: list[Run] = []
        for before, after in pairwise(history):
            if after.action == "append":
                continue
            old, new = (_runs_of(db, table, version) for version in (before, after))
            if old is None or new is None:
                return Unknown(f"{name} no longer has the history of its {after.action}")
            changed += [(old | new)[file] for file in old.keys() ^ new.keys()]
    if len(history) > 1:
        changed += [run for run in table.runs() if run.loads and run.loads[1] > read.number]
    found: Changed = {}
    for run in changed:
        first = -inf if run.first_second is None else run.first_second
        found[run.bucket] = min(first, found.get(run.bucket, inf))
    return found


def _runs_of(db: Transaction, table: Snapshot, version: Version) -> dict[str, Run] | None:
    """Return a version's runs by path, or None if they are gone or had another layout."""
    record = versions.definition(db, version)
    if record is None or _layout_digest(record) != _layout_digest(table.record):
        return None
    commit = min(version.last_commit(db), table.view.commit)
    runs = catalog.runs(db, record, commit)
    is_whole = sum(run.rows for run in runs) == version.rows
    return {run.file.path: run for run in runs} if is_whole else None


def _layout_digest(table: TableRecord) -> int:
    group = table.group
    placed = repr((table.key, table.time, group.key_kinds, group.buckets, group.everywhere))
    return xxhash.xxh3_64_intdigest(table.arrow_schema + placed.encode())
