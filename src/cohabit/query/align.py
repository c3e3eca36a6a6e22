"""Lines up the buckets of a query's tables. Those that are not bucketed alike are shuffled."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import names
from cohabit.common.column_types import conform
from cohabit.common.feedback import Progress, notice
from cohabit.common.key_kinds import KEY_TYPES, kind_of, to_key, without_nan
from cohabit.errors import UsageError
from cohabit.files.cluster import Cluster
from cohabit.files.commit import SHUFFLE_DIRECTORY, begin_commit
from cohabit.files.retrying import retrying
from cohabit.files.tasks import Tally, Task, TaskContext, run_tasks
from cohabit.query.plan import SHUFFLED_BYTES, Side
from cohabit.tables.bucket_count import choose_buckets
from cohabit.tables.bucket_hash import buckets_of
from cohabit.tables.exchange import Stash, Stashed, exchanging
from cohabit.tables.run_writer import Layout, write_runs
from cohabit.tables.scan import Scan, read_whole
from cohabit.tables.snapshot import Snapshot, by_bucket


def keyed_side(
    table: Snapshot,
    columns: Sequence[pa.Field],
    key: Sequence[str],
    pinned: Sequence[pa.Table] = (),
) -> Side:
    """A side that has `columns`, and `key` in the types that keys are hashed in."""
    fields = {field.name: field for field in columns}
    for name in key:
        data_type = table.schema.field(name).type
        if (kind := kind_of(data_type)) is None:
            raise UsageError(
                f"{names.show(name)} of {table.owner} has the type {data_type}",
                "a key is an integer, text, binary or a date",
            )
        fields[name] = pa.field(name, KEY_TYPES[kind])
    return Side(table, pa.schema(fields.values()), tuple(key), pinned)


def check_keys_match(sides: Sequence[Side]) -> None:
    def kinds(side: Side) -> list[str]:
        return [str(kind_of(side.schema.field(name).type)) for name in side.key]

    def described(side: Side) -> str:
        return f"{names.listing(side.key)} of {side.table.owner} ({', '.join(kinds(side))})"

    for side in sides[1:]:
        if kinds(side) != kinds(sides[0]):
            raise UsageError(
                f"the key {described(side)} cannot match {described(sides[0])}",
                "load one table --with the other, which brings its key to the same type",
            )


def anchor(sides: Sequence[Side]) -> Snapshot | None:
    """The largest table that is bucketed by the query's key. It stays where it is."""
    keyed = [side.table for side in sides if side.key == side.table.record.key]
    if len({table.record.group for table in keyed}) == 1:
        return keyed[0]
    return max(keyed, key=lambda table: table.memory_bytes, default=None)


def bucket_count(cluster: Cluster, sides: Sequence[Side]) -> int:
    if fixed := anchor(sides):
        return fixed.record.group.buckets
    return choose_buckets(sum(side.table.memory_bytes for side in sides), len(cluster.config.nodes))


@contextmanager
def aligned(
    cluster: Cluster, sides: Sequence[Side], tally: Tally, progress: Progress
) -> Iterator[list[list[Scan]]]:
    """For each bucket, a scan of each side. The shuffled files are removed on exit."""
    fixed, buckets = anchor(sides), bucket_count(cluster, sides)
    with ExitStack() as stack:
        runs, shares = [], []
        for side in sides:
            record = side.table.record
            if side.key == record.key and record.group.buckets == buckets:
                runs.append(by_bucket(_wanted_runs(side)))
                shares.append(len(side.schema) / len(side.table.schema))
                continue
            notice(f"{side.table.owner} is not bucketed as this query needs, so it is shuffled")
            shuffle = partial(_shuffle, cluster, stack, side, fixed, buckets, tally, progress)
            runs.append(by_bucket(retrying(shuffle)))
            shares.append(1)
        yield [
            [
                Scan(of_side.get(bucket, []), side.schema, side.key, share)
                for side, of_side, share in zip(sides, runs, shares, strict=True)
            ]
            for bucket in sorted({bucket for of_side in runs for bucket in of_side})
        ]


def _wanted_runs(side: Side) -> list[Run]:
    record = side.table.record
    if not side.pinned or side.key != record.key:
        return side.table.runs()
    buckets = [buckets_of(keys.columns, record.group.buckets) for keys in side.pinned]
    return side.table.runs(set.intersection(*buckets))


def _shuffle(
    cluster: Cluster,
    stack: ExitStack,
    side: Side,
    fixed: Snapshot | None,
    buckets: int,
    tally: Tally,
    progress: Progress,
) -> list[Run]:
    stored = pa.schema(side.table.schema.field(name) for name in side.schema.names)
    reads, time = Tally(), side.table.record.time
    layout = Layout(side.schema, side.key, time if time in side.schema.names else None)
    with exchanging(cluster, side.key, buckets) as rows:
        scatter = partial(_scatter, rows.stash, stored, layout, side.table.owner)
        tasks = [
            Task(partial(scatter, runs), [run.file for run in runs])
            for runs in by_bucket(_wanted_runs(side)).values()
        ]
        rows.blocks += run_tasks(cluster, tasks, reads, partial(progress, "shuffling"))
        commit = stack.enter_context(begin_commit(cluster, SHUFFLE_DIRECTORY))
        runs = write_runs(
            commit,
            SHUFFLE_DIRECTORY,
            rows,
            layout,
            lambda bucket: fixed.record.group.locator(bucket) if fixed else f"/shuffle/{bucket}",
            partial(progress, "shuffling"),
        )
    # Wherever these tasks ran, their rows left for other buckets.
    reads.local_tasks = 0
    reads.counts[SHUFFLED_BYTES] += sum(run.file.size for run in runs)
    tally.add(reads)
    return runs


def _scatter(
    stash: Stash, stored: pa.Schema, layout: Layout, owner: str, runs: list[Run], task: TaskContext
) -> Iterator[Stashed]:
    tables = (read_whole(task.reader, run, Scan([run], stored, ())) for run in runs)
    return stash((_keyed(table, stored, layout, owner) for table in tables), task)


def _keyed(table: pa.Table, stored: pa.Schema, layout: Layout, owner: str) -> pa.Table:
    for name in layout.key:
        given = without_nan(conform(table, pa.schema([stored.field(name)]))[0])
        key = to_key(given, str(kind_of(layout.schema.field(name).type)))
        if key.null_count > given.null_count:
            raise UsageError(
                f"{names.show(name)} of {owner} has numbers that are no 64-bit integers",
                "a key is an integer, text, binary or a date",
            )
        table = table.set_column(table.schema.get_field_index(name), name, key)
    return conform(table, layout.schema, keep_dictionaries=True)
