"""The tables that are made from one that has lost rows or columns, and so may still have them."""

from collections.abc import Collection, Sequence
from itertools import pairwise

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import CohabitError
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.query.copies import copies_of
from cohabit.query.derived.refresh import Replan, refresh_each
from cohabit.tables.derived import is_made_from, lost_inputs
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot


def all_copies(store: StoreState, name: str, without: Collection[str] = ()) -> list[str]:
    """List a table's copies and theirs, each after the table that it is made from."""
    tables = StoreSnapshot(open_cluster(store))
    found = {each.record.name: each for each in filter(None, [tables.find(name)])}
    waiting = list(found.values())
    while waiting:
        table = waiting.pop()
        copies = (each for each in copies_of(table, tables) if not _is_of_namesake(each, table))
        new = [each for each in copies if each.record.name not in (*found, *without)]
        found |= {each.record.name: each for each in new}
        waiting += new
    return list(found)[1:]


def refresh_copies(
    store: StoreState, copies: Sequence[str], plan: Replan, progress: Progress, done: str
) -> None:
    """Refresh copies after a change, of which `done` says that it has been made."""
    try:
        refresh_each(store, copies, plan, progress)
    except CohabitError as error:
        raise type(error)(
            f"{done}, but a copy is as it was: {error.message}",
            "run `cohabit refresh`, or drop the copy",
        ) from error


def name_derived_tables(store: StoreState, table: str, told: Sequence[str], what: str) -> None:
    """Say which tables may still have `what` was removed, apart from those that are `told`."""
    with open_cluster(store).catalog.read() as db:
        others = [name for name in catalog.table_names(db) if not names.find(name, [table, *told])]
        derived = [name for name in others if is_made_from(db, name, table)]
        cut_off = [name for name in others if lost_inputs(db, catalog.get_table(db, name))]
    if cut_off:
        notice(
            f"what was made from {what} may stay in {names.listing(cut_off)}, which cannot be"
            " refreshed, as an input is gone"
        )
    if derived:
        notice(
            f"what was made from {what} stays in {names.listing(derived)} until `cohabit refresh`"
        )


def _is_of_namesake(copy: Snapshot, table: Snapshot) -> bool:
    """Return whether a copy was made from a table that was dropped, and whose name another has."""
    assert copy.record.derivation is not None
    read = copy.record.derivation.inputs[table.record.name]
    with table.view.read() as db:
        history = versions.between(db, table.record.name, read.number, table.view.commit)
    return any(old.group is None and new.action != "undo" for old, new in pairwise(history))
