"""Advice for tables that are joined, but are not on the same nodes."""

from collections import defaultdict
from collections.abc import Iterator

from cohabit.advice.history import History, Noted, figures
from cohabit.advice.records import Advice, command
from cohabit.common import names
from cohabit.common.units import MIB
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot

MOST_EVERYWHERE_BYTES = 64 * MIB
"""The largest table, in memory, that each task should read whole."""


def one_group(tables: StoreSnapshot, history: History) -> Iterator[Advice]:
    by_pair: dict[tuple[str, str], list[Noted]] = defaultdict(list)
    for noted in history.needs("one group"):
        pair = [tables.find(noted.need.table), tables.find(noted.need.partner or "")]
        if len(found := [each for each in pair if each]) == 2:
            small, large = sorted(found, key=lambda each: _group_bytes(each, tables))
            if can_join(small, large, tables):
                by_pair[small.record.name, large.record.name].append(noted)
    for (small_name, large_name), own in by_pair.items():
        queries, saved = figures(own)
        yield Advice(
            kind="one group",
            name=small_name,
            reason=f"{names.show(small_name)} is joined with {names.show(large_name)} by key,"
            " but is in another group.",
            commands=[command("rebucket", small_name, "--with", large_name)],
            queries=queries,
            saved_bytes=saved,
            room_bytes=0,
        )


def everywhere(tables: StoreSnapshot, history: History) -> Iterator[Advice]:
    by_table: dict[str, list[Noted]] = defaultdict(list)
    for noted in history.needs("everywhere"):
        by_table[noted.need.table].append(noted)
    nodes = len(tables.cluster.config.nodes)
    for name, own in by_table.items():
        table = tables.find(name)
        # A refresh would put a derived table back beside its inputs.
        if table is None or not is_movable(table) or table.record.derivation:
            continue
        if table.memory_bytes <= MOST_EVERYWHERE_BYTES and tables.cluster.engine.is_distributed:
            queries, saved = figures(own)
            yield Advice(
                kind="everywhere",
                name=name,
                reason=f"{names.show(name)} is small, and queries send it to every node.",
                commands=[command("rebucket", name, "--everywhere")],
                queries=queries,
                saved_bytes=saved,
                room_bytes=sum(r.file.size * (nodes - len(r.file.nodes)) for r in table.runs()),
            )


def can_join(table: Snapshot, partner: Snapshot, tables: StoreSnapshot) -> bool:
    """Return whether a table's group can become part of another's, and would gain by that."""
    ours, theirs = table.record.group, partner.record.group
    is_free = all(map(is_movable, (*members(table, tables), partner)))
    return is_free and ours != theirs and ours.key_kinds == theirs.key_kinds


def is_movable(table: Snapshot) -> bool:
    record = table.record
    is_plain = bool(record.key) and record.colocate and not table.is_everywhere
    return is_plain and record.adopted_from is None


def members(table: Snapshot, tables: StoreSnapshot) -> list[Snapshot]:
    return [
        each for each in map(tables.get, tables.names) if each.record.group == table.record.group
    ]


def _group_bytes(table: Snapshot, tables: StoreSnapshot) -> int:
    return sum(each.memory_bytes for each in members(table, tables))
