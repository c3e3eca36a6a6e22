"""Checks that a directory is a table in Spark's buckets, and describes its files as runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from cohabit.catalog.records import Run, StoredFile
from cohabit.common import arrays, names
from cohabit.common.column_types import cast, stored_type
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import KEY_TYPES
from cohabit.common.names import Names
from cohabit.errors import InputError
from cohabit.files.adoption import bucket_in_name
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.layout.bucket_hash import buckets_of
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.write.run_writer import seconds_of

_FEWEST_KEYS = 20
"""The fewest distinct values to infer a key from. Fewer might fit the buckets by chance."""


class NotATableError(InputError):
    """A directory is not a bucketed table, though its files can still be kept together."""


@dataclass(frozen=True)
class SparkTable:
    """A directory that has been verified to be a table in Spark's buckets."""

    key: tuple[str, ...]
    time: str | None
    buckets: int
    evolution: SchemaEvolution
    runs: list[Run]


def described(
    cluster: Cluster,
    files: Sequence[StoredFile],
    key: Names | None,
    time: str | None,
    buckets: int | None,
    progress: Progress,
) -> SparkTable:
    """Check that files are a table in Spark's buckets, and describe that table.

    The key and the number of buckets are only in Spark's metastore, so candidates are tried.
    """
    count = buckets or 1 + max(bucket_in_name(file) or 0 for file in files)
    tasks = [Task(partial(_examined, file, key, time, count), [file]) for file in files]
    evolution, runs, fitting, distinct = SchemaEvolution(()), [], [], 0
    for run, schema, keys in run_tasks(
        cluster, tasks, TaskMetrics(), partial(progress, "checking")
    ):
        evolution.add(schema, {}, run.file.path)
        if run.rows:
            runs.append(run)
            fitting.append(keys.keys())
            distinct += min(keys.values(), default=0)
    common = set.intersection(*map(set, fitting)) if fitting else set()
    if len(common) != 1 or (key is None and distinct < _FEWEST_KEYS):
        what = "no one column" if key is None else names.listing(names.split(key))
        raise NotATableError(
            f"{what} of type bigint, string, binary or date is hashed into these {count} buckets",
            "give its --key and --buckets",
        )
    (columns,), clock = common, time and names.find(time, evolution.schema.names)
    order = (*columns, *([clock] if clock else []))
    return SparkTable(
        columns, clock, count, evolution, [replace(run, to_sort_by=order) for run in runs]
    )


def _examined(
    file: StoredFile, key: Names | None, time: str | None, buckets: int, task: TaskContext
) -> Iterator[tuple[Run, pa.Schema, dict[tuple[str, ...], int]]]:
    """Yield a file's run, its schema, and the distinct count of each key that fits its bucket."""
    bucket = bucket_in_name(file)
    try:
        parquet = pq.ParquetFile(
            pa.PythonFile(task.reader.open(file), "r"), coerce_int96_timestamp_unit="us"
        )
        table = parquet.read(use_threads=False)
    except pa.ArrowException as error:
        raise NotATableError(f"{file.path} is not Parquet: {error}") from error
    columns = table.column_names
    given = (
        [[n] for n in columns] if key is None else [names.resolve_columns(key, columns, file.path)]
    )
    fitting = {}
    for names_ in given:
        kinds = [stored_type(table[name].type) for name in names_]
        if table.num_rows and all(kind in KEY_TYPES.values() for kind in kinds):
            values = [
                arrays.contiguous(cast(table[n], k)) for n, k in zip(names_, kinds, strict=True)
            ]
            if set(buckets_of(values, buckets)) == {bucket}:
                fitting[tuple(names_)] = len(values[0].unique())
    first = last = None
    if time is not None:
        times = table[names.resolve(time, columns, "column", file.path)]
        if not pa.types.is_timestamp(times.type):
            raise InputError(f"{names.show(time)} of {file.path} is not a timestamp")
        first, last = seconds_of(times)
    size = arrays.decoded_bytes(table)
    yield (
        Run(
            file=file,
            bucket=bucket or 0,
            rows=table.num_rows,
            memory_bytes=size,
            first_second=first,
            last_second=last,
            schema_digest=0,
        ),
        table.schema,
        fitting,
    )
