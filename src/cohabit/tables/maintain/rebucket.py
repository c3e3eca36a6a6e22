"""Gives a group another number of buckets or type of key, or moves it to another group."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog.records import Group, Run
from cohabit.common import arrays, names, uuids
from cohabit.common.column_types import cast_or_null, is_text
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.common.logical_types import UUID, mark_of
from cohabit.common.names import Names
from cohabit.common.units import counted
from cohabit.errors import InputError, UsageError
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.tables.layout.bucket_count import check_buckets, choose_buckets
from cohabit.tables.maintain.regroup import WriteRuns, moved, regroup
from cohabit.tables.read.snapshot import Snapshot, snapshots
from cohabit.tables.rewrite import RewriteReport
from cohabit.tables.shuffle.exchange import exchanging
from cohabit.tables.shuffle.relay import Relay
from cohabit.tables.write.redistribution import redistribute
from cohabit.tables.write.run_writer import RunLayout, write_runs
from cohabit.tables.write.writes import GroupWrite

_NO_KEY = "load it again with --replace and --key"


def rebucket(
    store: StoreState, table: str, buckets: int | None, key_type: Names | None, progress: Progress
) -> RewriteReport:
    """Rewrite a table's group with another number of buckets, or type of key.

    With neither `buckets` nor `key_type`, the number is chosen for the group's size.
    """
    check_buckets(buckets)
    given = [] if key_type is None else names.split(key_type)
    key_types = [names.resolve(each, [*KEY_TYPES, UUID], "key type", "Cohabit") for each in given]

    def plan(cluster: Cluster, members: list[Snapshot]) -> tuple[Group, WriteRuns]:
        old, count = members[0].record.group, buckets
        if old.everywhere:
            raise UsageError(
                f"{members[0].owner} is everywhere, and has no buckets",
                "give --with a table whose buckets it is to share" if old.key_kinds else _NO_KEY,
            )
        if buckets is None and key_type is None:
            size = sum(each.memory_bytes for each in members)
            count = choose_buckets(size, len(cluster.config.nodes))
        wanted = replace(old, key_kinds=_kinds(key_types, old), buckets=count or old.buckets)
        return wanted, partial(write_in_group, progress, key_types=key_types)

    return regroup(store, table, plan, key_types)


def move(store: StoreState, table: str, partner: str | None, progress: Progress) -> RewriteReport:
    """Make a table's group part of a partner's. With no partner, put the table on every node."""

    def plan(cluster: Cluster, members: list[Snapshot]) -> tuple[Group, WriteRuns]:
        old, write = members[0].record.group, partial(write_in_group, progress)
        others = snapshots(cluster, [] if partner is None else [partner])
        if layers := [each for each in (members[0], *others) if each.record.group.space]:
            raise UsageError(f"{layers[0].owner} is a layer", "load it again with --replace")
        if not others:
            return replace(old, buckets=1, everywhere=True, region=None), write
        (other,), wanted = others, others[0].record.group
        if other.is_everywhere:
            raise UsageError(f"{other.owner} is everywhere, and so beside every table")
        if old.key_kinds != wanted.key_kinds:
            raise UsageError(
                f"the key of {members[0].owner} ({', '.join(old.key_kinds) or 'none'}) cannot match"
                f" that of {other.owner} ({', '.join(wanted.key_kinds)})",
                "`cohabit rebucket TABLE --key-type TYPE` converts a key"
                if old.key_kinds
                else _NO_KEY,
            )
        return wanted, write

    return regroup(store, table, plan)


def write_in_group(
    progress: Progress,
    writes: GroupWrite,
    table: Snapshot,
    runs: list[Run],
    key_types: Sequence[str] = (),
) -> list[Run]:
    cluster, group = writes.cluster, writes.group
    record = moved(table.record, group, key_types)
    layout = RunLayout.of(record)
    for name in record.key if record.unique else ():
        was_text = is_text(table.schema.field(name).type) and not table.holds_uuids(name)
        if was_text and mark_of(layout.schema.field(name)) == UUID:
            raise UsageError(
                f"{table.owner} has unique columns, and as UUIDs two of its keys may become one",
                "end that with a load with --unique '', and give --unique again afterwards",
            )
    convert = partial(_converted, table.owner, layout.schema)
    with exchanging(cluster, record.key, group.buckets) as rows:
        reading = partial(progress, f"reading {record.name}")
        runner = Runner(cluster, TaskMetrics(), lambda activity, share: reading(share), None)
        relay = Relay(cluster, rows)
        redistribute(runner, relay.first, table, runs, layout, convert)
        return write_runs(
            writes.to(record.name),
            group.data_set,
            relay.finish(runner),
            layout,
            group.locator if record.colocate else lambda _: None,
            partial(progress, f"writing {record.name}"),
        )


def _kinds(key_types: Sequence[str], group: Group) -> tuple[str, ...]:
    kinds = ["text" if each == UUID else each for each in key_types or group.key_kinds]
    if len(kinds) != len(group.key_kinds):
        raise UsageError(
            f"the key has {counted(len(group.key_kinds), 'column')}, so it needs as many types",
            f"they are {','.join(group.key_kinds)} now",
        )
    return tuple(kinds)


def _converted(
    owner: str, schema: pa.Schema, name: str, column: pa.ChunkedArray, key_type: pa.DataType
) -> pa.Array:
    """Convert a key column through text, and refuse a value that would not convert back.

    For example, `007` is no integer key.
    """
    values, is_uuid = arrays.contiguous(column), mark_of(schema.field(name)) == UUID
    if is_uuid:
        key = uuids.canonical(values)
        is_kept = key.is_valid()
    elif values.type == key_type:
        return values
    else:
        key = cast_or_null(cast_or_null(values, pa.string()), key_type)
        back = cast_or_null(cast_or_null(key, pa.string()), values.type)
        is_kept = pc.fill_null(pc.equal(back, values), False)
    if len(lost := values.filter(pc.invert(is_kept)).drop_null()):
        raise InputError(
            f"{names.show(name)} of {owner} has the value {names.show(lost[0].as_py())},"
            f" which the type {UUID if is_uuid else kind_of(key_type)} cannot hold as it is",
            "nothing was changed",
        )
    return key
