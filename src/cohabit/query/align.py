"""Lines up the buckets of a query's tables. Those that are not bucketed alike are shuffled."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, reduce
from operator import and_

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.key_kinds import KEY_TYPES, kind_of, to_key, without_nan
from cohabit.common.logical_types import UUID, mark_of, marks_of, with_marks
from cohabit.errors import UsageError
from cohabit.files.commit.working_files import SHUFFLE_DIRECTORY, working_files
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import TaskMetrics, retrying
from cohabit.query.plan import SHUFFLED_BYTES, PlanInput
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.read.run_filter import ALL, RunFilter, of_keys
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import Snapshot, by_bucket
from cohabit.tables.shuffle.exchange import exchanging
from cohabit.tables.write.redistribution import redistribute
from cohabit.tables.write.run_writer import RunLayout, write_runs


def keyed_side(
    table: Snapshot, columns: Sequence[pa.Field], key: Sequence[str], selection: RunFilter = ALL
) -> PlanInput:
    """Build a plan input that reads `columns`, with `key` in the types that keys are hashed in."""
    if not key:
        raise UsageError(f"{table.owner} has no key", "load it again with --replace --key COLUMN")
    fields = {field.name: field for field in columns}
    for name in key:
        data_type = table.schema.field(name).type
        if (kind := kind_of(data_type)) is None:
            raise UsageError(
                f"{names.show(name)} of {table.owner} has the type {data_type}",
                "a key is an integer, text, binary or a date",
            )
        marks = marks_of(fields.get(name, table.schema.field(name)))
        fields[name] = with_marks(pa.field(name, KEY_TYPES[kind]), marks)
    return PlanInput(table, pa.schema(fields.values()), tuple(key), selection)


def selection_of(table: Snapshot, pinned: Sequence[Sequence[pa.Array]]) -> RunFilter:
    """Select the buckets of the key values that occur in every entry of `pinned`."""
    return reduce(and_, (of_keys(keys, table.record.group.buckets) for keys in pinned), ALL)


def check_keys_match(sides: Sequence[PlanInput]) -> None:
    def kinds(side: PlanInput) -> list[str]:
        return [str(kind_of(side.schema.field(name).type)) for name in side.key]

    def described(side: PlanInput) -> str:
        return f"{names.listing(side.key)} of {side.table.owner} ({', '.join(kinds(side))})"

    for side in sides[1:]:
        if kinds(side) != kinds(sides[0]):
            hint = "load one table --with the other, which brings its key to the same type"
            if {*kinds(side)} ^ {*kinds(sides[0])} == {"binary", "text"}:
                hint += "; `cohabit rebucket TABLE --key-type uuid` converts UUIDs that are bytes"
            raise UsageError(f"the key {described(side)} cannot match {described(sides[0])}", hint)
    for parts in zip(*([(side.table, name) for name in side.key] for side in sides), strict=True):
        is_uuid = any(mark_of(table.schema.field(name)) == UUID for table, name in parts)
        for table, name in parts if is_uuid else ():
            if not table.holds_uuids(name):
                notice(
                    f"{names.show(name)} of {table.owner} is text, which matches a UUID only in"
                    f" lower case with hyphens; loading it with --type {name}=uuid lifts that"
                )


def anchor(sides: Sequence[PlanInput]) -> Snapshot | None:
    """Return the largest table that is bucketed by the query's key, and so is not shuffled."""
    keyed = [s.table for s in sides if s.key == s.table.record.key and not s.is_broadcast]
    if len(sides) > 1 and not all(side.table.is_everywhere for side in sides):
        keyed = [table for table in keyed if not table.is_everywhere]
    if len({table.record.group for table in keyed}) == 1:
        return keyed[0]
    return max(keyed, key=lambda table: table.memory_bytes, default=None)


def bucket_count(cluster: Cluster, sides: Sequence[PlanInput]) -> int:
    if fixed := anchor(sides):
        return fixed.record.group.buckets
    return choose_buckets(sum(side.table.memory_bytes for side in sides), len(cluster.config.nodes))


def stays(side: PlanInput, buckets: int) -> bool:
    record = side.table.record
    return side.is_broadcast or (side.key == record.key and record.group.buckets == buckets)


def local_inputs(sides: Sequence[PlanInput]) -> frozenset[str]:
    """Return the tables that are read bucket by bucket, or none if any input needs a shuffle."""
    fixed = anchor(sides)
    if fixed is None or not all(stays(side, fixed.record.group.buckets) for side in sides):
        return frozenset()
    return frozenset(side.table.record.name for side in sides if not side.table.is_everywhere)


def stored_scan(side: PlanInput, runs: Sequence[Run]) -> Scan:
    share = len(side.schema) / len(side.table.schema)
    order = side.table.record.sorted_by
    return Scan(runs, side.schema, side.key, share, side.selection.keys, sorted_by=order)


@contextmanager
def aligned(
    cluster: Cluster,
    sides: Sequence[PlanInput],
    metrics: TaskMetrics,
    progress: Progress,
    budget: MemoryBudget | None,
) -> Iterator[dict[int, list[Scan]]]:
    """Yield a scan of each input for each bucket, shuffling the inputs that need it.

    The shuffled files are removed on exit.
    """
    fixed, buckets = anchor(sides), bucket_count(cluster, sides)
    with ExitStack() as stack:
        runs = []
        for side in sides:
            if stays(side, buckets):
                runs.append(by_bucket(side.table.selected(side.selection)))
                continue
            notice(f"{side.table.owner} is not bucketed as this query needs, so it is shuffled")
            shuffle = partial(_shuffle, cluster, stack, side, fixed, buckets, progress, budget)
            shuffled, reads = retrying(shuffle)
            runs.append(by_bucket(shuffled))
            metrics.add(reads)

        def scan(side: PlanInput, of_side: dict[int, list[Run]], bucket: int) -> Scan:
            own = of_side.get(0 if side.is_broadcast else bucket, [])
            return (
                stored_scan(side, own) if stays(side, buckets) else Scan(own, side.schema, side.key)
            )

        paired = list(zip(sides, runs, strict=True))
        filled = {bucket for side, own in paired if not side.is_broadcast for bucket in own}
        yield {bucket: [scan(*pair, bucket) for pair in paired] for bucket in sorted(filled)}


def as_key(owner: str, name: str, column: pa.ChunkedArray, key_type: pa.DataType) -> pa.Array:
    given = without_nan(column)
    key = to_key(given, str(kind_of(key_type)))
    if key.null_count > given.null_count:
        raise UsageError(
            f"{names.show(name)} of {owner} has numbers that are no 64-bit integers",
            "a key is an integer, text, binary or a date",
        )
    return key


def _shuffle(
    cluster: Cluster,
    stack: ExitStack,
    side: PlanInput,
    fixed: Snapshot | None,
    buckets: int,
    progress: Progress,
    budget: MemoryBudget | None,
) -> tuple[list[Run], TaskMetrics]:
    table, on_progress = side.table, partial(progress, "shuffling")
    time = table.record.time
    layout = RunLayout(side.schema, side.key, time if time in side.schema.names else None)
    with exchanging(cluster, side.key, buckets) as rows:
        wanted, convert = table.selected(side.selection), partial(as_key, table.owner)
        reads = redistribute(cluster, rows, table, wanted, layout, convert, on_progress, budget)
        runs = write_runs(
            stack.enter_context(working_files(cluster)),
            SHUFFLE_DIRECTORY,
            rows,
            layout,
            lambda bucket: fixed.record.group.locator(bucket) if fixed else f"/shuffle/{bucket}",
            on_progress,
            budget,
        )
    # Wherever these tasks ran, their rows left for other buckets.
    reads.local_tasks = 0
    reads.counts[SHUFFLED_BYTES] += sum(run.file.size for run in runs)
    return runs, reads
