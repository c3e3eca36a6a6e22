"""How a table that was made by a query stands to the tables that the query read."""

import base64
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import xxhash

from cohabit.catalog import stored_sql, versions
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Derivation, InputVersion, Run, TableRecord
from cohabit.catalog.versions import Version
from cohabit.common import arrays, names
from cohabit.tables.read.snapshot import Snapshot

_MOST_MARKS = 2
"""The most versions at which merges are cut. With more, the pieces alone would be due to merge."""


class Changes(NamedTuple):
    """The runs in which a table's rows have changed. They may have other rows too."""

    loaded: Sequence[Run]
    """The present runs that have rows of later loads."""
    swapped: Sequence[Run] = ()
    """The runs that have come or gone in other ways. Their files may have been deleted."""
    upserted: Sequence[Run] = ()
    """The same for upserts, which change only the keys that they load."""
    is_only_appended: bool = False
    """Whether `loaded` has just the new rows, and no other row has changed."""

    @property
    def runs(self) -> list[Run]:
        return [*self.loaded, *self.swapped, *self.upserted]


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
    action = own_change(db, table)
    return action and f"it was changed itself, by {action}"


def own_change(
    db: Transaction, table: TableRecord, commit: int = 2**62, *, only_of_rows: bool = False
) -> str | None:
    """Return the action by which a derived table has come to differ from what its query gave.

    With `only_of_rows`, a rebucket that has kept the key's type does not count.
    """
    version = versions.latest(db, table.name, commit)
    passed = ("undo", "rebucket") if only_of_rows else ("undo",)
    while version is not None and version.action in passed and version.base is not None:
        if only_of_rows and version.retypes:
            break
        version = versions.latest(db, table.name, version.base)
    # A load makes a table forget its query, so these three were made by that query.
    if version is None or version.action in ("append", "replace", "refresh"):
        return None
    return version.action


def changes_since(table: Snapshot, read: InputVersion) -> Changes | Unknown:
    """Find the runs of a table that have changed since a query read it."""
    name = names.show(table.record.name)
    with table.view.read() as db:
        history = versions.between(db, table.record.name, read.number, table.view.commit)
        if not history or (history[0].number, history[0].token) != (read.number, read.token):
            return Unknown(f"{name} was recovered from another history")
        if _layout_digest(table.record) != read.layout:
            return Unknown(f"the columns or buckets of {name} have changed")
    present = table.runs() if len(history) > 1 else []
    loaded = [run for run in present if run.loads and run.loads[1] > read.number]
    old_rows = sum(run.rows for run in present) - sum(run.rows for run in loaded)
    is_apart = all(run.loads and run.loads[0] > read.number for run in loaded)
    if is_apart and old_rows == history[0].rows and _has_only_grown(history):
        return Changes(loaded, is_only_appended=True)
    swapped, upserted = list[Run](), list[Run]()
    with table.view.read() as db:
        for before, after in pairwise(history):
            if _only_adds(after):
                continue
            old, new = (_runs_of(db, table, version) for version in (before, after))
            if old is None or new is None:
                return Unknown(f"{name} no longer has the history of its {after.action}")
            runs = [(old | new)[file] for file in old.keys() ^ new.keys()]
            (upserted if after.action == "upsert" else swapped).extend(runs)
    return Changes(loaded, swapped, upserted)


def _only_adds(version: Version) -> bool:
    may_add = version.action in ("append", "upsert", "replace where", "refresh")
    return may_add and not version.removed_rows


def _has_only_grown(history: Sequence[Version]) -> bool:
    """Tell whether only rows were added since the first version. Undone changes do not count."""
    by_number, version = {each.number: each for each in history}, history[-1]
    while version is not history[0]:
        if version.base not in by_number or not (_only_adds(version) or version.action == "undo"):
            return False
        version = by_number[version.base]
    return True


def refresh_marks(db: Transaction, table: str) -> list[int]:
    """Return the last few versions of a table from which derived tables have yet to go on."""
    read = {
        version.number
        for each in catalog.every_table(db)
        if each.derivation and each.derivation.is_repeatable
        for name, version in each.derivation.inputs.items()
        if names.fold(name) == names.fold(table)
    }
    return sorted(read)[-_MOST_MARKS:]


def cut_at(marks: Sequence[int], runs: Sequence[Run]) -> list[list[Run]]:
    """Divide runs that are to be merged, so that a refresh still finds its new rows apart."""
    sides = groupby(runs, lambda run: bisect_left(marks, run.loads[0] if run.loads else 0))
    return [list(own) for _, own in sides]


def query_text(derivation: Derivation) -> str:
    """Spell a table's query: as its SQL, or as the call of a method of the `Store`."""
    arguments = from_json(derivation.arguments)
    given = arguments.pop("*", [])
    named = {
        name: value
        for name, value in arguments.items()
        if value is not None and value is not False and value not in ([], {})
        if name != "memory_limit"
    }
    if derivation.method == "sql" and given and not named and not any(given[1:]):
        return str(given[0]).strip()
    spelled = [*map(repr, given), *(f"{name}={value!r}" for name, value in named.items())]
    return f"{derivation.method}({', '.join(spelled)})"


def from_json(value: Any) -> Any:
    """Return the values of a query's arguments, which the catalog has as JSON."""
    if isinstance(value, list):
        return list(map(from_json, value))
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {from_json(key): from_json(item) for key, item in value["items"]}
    return arrays.from_ipc(bytearray(base64.b64decode(value["arrow"])))[0][0].as_py()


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
