"""Collects the advice of each kind, and keeps what is worth following."""

import shlex

from cohabit.advice.copies import second_keys, unread_copies
from cohabit.advice.groups import everywhere, one_group
from cohabit.advice.history import History
from cohabit.advice.plans import replans
from cohabit.advice.records import Advice
from cohabit.common.feedback import notice
from cohabit.common.units import KIB
from cohabit.files.runtime import query_notes
from cohabit.files.runtime.cluster import Cluster
from cohabit.tables.read.snapshot import StoreSnapshot

_MOST = 10
FEWEST_SAVED_BYTES = 256 * KIB


def advise(cluster: Cluster) -> list[Advice]:
    if not query_notes.are_kept(cluster.directory):
        notice("queries leave no notes; `cohabit configure --query-notes` turns them on")
        return []
    tables, history = StoreSnapshot(cluster), History(cluster.directory)
    found = [*second_keys(tables, history), *one_group(tables, history)]
    found += [*everywhere(tables, history), *replans(cluster)]
    ranked = sorted(filter(_pays, found), key=lambda each: -each["saved_bytes"])
    return _without_clashes(ranked)[:_MOST] + list(unread_copies(tables, history, ranked))


def _pays(advice: Advice) -> bool:
    """Return whether a saving is large enough, and is more than one query's by chance."""
    saved, room = advice["saved_bytes"], advice["room_bytes"]
    return saved >= FEWEST_SAVED_BYTES and saved >= (room / 4 if advice["queries"] > 1 else room)


def _without_clashes(ranked: list[Advice]) -> list[Advice]:
    """Leave out the later commands that would move a table which an earlier one has moved."""
    moved: set[str] = set()
    kept = []
    for advice in ranked:
        commands = []
        for each in advice["commands"]:
            _, action, table, *_ = shlex.split(each)
            if action != "rebucket" or table not in moved:
                commands.append(each)
            moved |= {table} if action == "rebucket" else set()
        kept += [advice | {"commands": commands}] if commands else []
    return kept
