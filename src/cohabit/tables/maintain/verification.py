"""Decodes the runs for `check` and `repair`, to find damage that their checksums do not show.

The Parquet file is the truth. A run of which only the key directory is wrong can be written again.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog.records import Run, TableRecord
from cohabit.common import arrays, names, wkb
from cohabit.common.feedback import Progress, notice
from cohabit.common.geometry import GEOMETRY
from cohabit.common.units import MIB
from cohabit.errors import StoreError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.files.upkeep.check import Kind, Problem
from cohabit.tables.layout.bucket_hash import buckets_of
from cohabit.tables.layout.key_directory import DamageError
from cohabit.tables.layout.ordering import key_codes, stable_order
from cohabit.tables.read.arrow_files import COLUMNS_AT_ONCE
from cohabit.tables.read.damage import DamagedRunError, blaming, invalid_text
from cohabit.tables.read.directories import directory_of
from cohabit.tables.read.duplicates import Uniqueness
from cohabit.tables.read.scan import RunReader, Scan, read_range
from cohabit.tables.read.snapshot import schema_of, snapshots
from cohabit.tables.rewrite import Rewrite, rewrite
from cohabit.tables.write.run_writer import seconds_of

_STEP_BYTES = 32 * MIB
_TASK_BYTES = 256 * MIB

_Runs = list[tuple[TableRecord, Run]]


class _Finding(NamedTuple):
    """One damaged run."""

    table: str
    problem: Problem


def damaged_runs(
    cluster: Cluster, unreadable: Collection[str], progress: Progress
) -> list[Problem]:
    """Report the damaged runs among those whose names are not in `unreadable`."""
    return [each.problem for each in _findings(cluster, unreadable, progress)]


def mend_runs(
    cluster: Cluster, unreadable: Collection[str], dry_run: bool, progress: Progress
) -> list[Problem]:
    """Write the runs with a damaged key directory again, and report the damage that is left."""
    left = []
    for name, problem in _findings(cluster, unreadable, progress):
        if problem["kind"] != "directory":
            left.append(problem)
            continue
        try:
            if not dry_run:
                _write_again(cluster, name, problem["name"], progress)
        except StoreError as error:
            notice(f"cannot write {problem['name']} again: {error.message}")
            left.append(problem)
            continue
        done = "would write" if dry_run else "wrote"
        notice(f"{done} {problem['name']} again, as its key directory is damaged")
    return left


def _write_again(cluster: Cluster, name: str, file: str, progress: Progress) -> None:
    with rewriting_lock(cluster.directory, [name]):
        (table,) = snapshots(cluster, [name])
        for run in (run for run in table.runs() if run.file.name == file):
            # A run that is still to be sorted is read through Arrow alone.
            source = Rewrite([replace(run, to_sort_by=table.record.sorted_by)])
            rewrite(cluster, table, [run], [source], partial(progress, "rewriting"))


def _findings(cluster: Cluster, unreadable: Collection[str], progress: Progress) -> list[_Finding]:
    by_nodes: dict[tuple[str, ...], _Runs] = defaultdict(list)
    with viewing(cluster) as (db, view):
        for name in catalog.table_names(db):
            record = catalog.get_table(db, name)
            for run in catalog.runs(db, record, view.commit, with_copies=True):
                if run.file.name not in unreadable:
                    by_nodes[run.file.nodes].append((record, run))
    tasks = [
        Task(partial(_verify, part), [run.file for _, run in part])
        for runs in by_nodes.values()
        for part in _parts(runs)
    ]
    on_progress = partial(progress, "decoding")
    return list(run_tasks(cluster, tasks, TaskMetrics(), on_progress)) if tasks else []


def _parts(runs: _Runs) -> list[_Runs]:
    parts, size = defaultdict(list), 0
    for record, run in runs:
        parts[size // _TASK_BYTES].append((record, run))
        size += run.memory_bytes
    return list(parts.values())


def _verify(runs: _Runs, context: TaskContext) -> Iterator[_Finding]:
    for record, run in runs:
        try:
            faults = _faults(context.reader, record, run)
        except DamagedRunError as error:
            faults = {"lost": error.message}
        for kind, detail in faults.items():
            problem = Problem(kind=kind, name=run.file.name, node=None, detail=detail)
            yield _Finding(record.name, problem)
    # The bad replicas have been reported already.
    context.reader.forget_faults()


def _faults(reader: Reader, record: TableRecord, run: Run) -> dict[Kind, str]:
    """Say what is wrong with a run's directory and its text. Raise if its rows are damaged."""
    scan = Scan([run], schema_of(record), record.key, only_copies=True)
    step, stop = 1 + int(_STEP_BYTES / scan.row_bytes(run)), 0
    faults, last = dict[Kind, str](), list[pa.Table]()
    for table in read_range(reader, run, scan, range(run.rows), step):
        start, stop = stop, stop + table.num_rows
        with blaming(run):
            _check_place(record, run, table)
            if record.key:
                order = table.select(list(dict.fromkeys(record.sorted_by)))
                _check_order(arrays.concatenate([*last, order]))
                last = [order[-1:]]
        for name in (name for name in table.column_names if not arrays.is_utf8(table[name])):
            faults["text"] = f"it has {invalid_text(name)}"
        try:
            if record.key and "directory" not in faults:
                _compare(reader, run, scan, range(start, stop), table)
            if record.unique:
                Uniqueness.of(scan.schema, record.key, record.unique).check_index(
                    reader, run, table
                )
        except DamagedRunError as error:
            faults["directory"] = error.reason
    return faults


def _compare(reader: Reader, run: Run, scan: Scan, rows: range, by_arrow: pa.Table) -> None:
    """Require that a run's directory gives the rows that Arrow has read."""
    directory = directory_of(reader, run)
    listed = [f for f in scan.schema if directory and names.fold(f.name) in directory.columns]
    for first in range(0, len(listed), COLUMNS_AT_ONCE):
        some = replace(scan, schema=pa.schema(listed[first : first + COLUMNS_AT_ONCE]))
        own = RunReader(reader, run, some).read(rows)
        for name in own.column_names:
            if not _plain(own[name]).equals(_plain(by_arrow[name])):
                reason = f"its key directory gives other values of {names.show(name)}"
                raise DamagedRunError(run.file.name, reason)


def _plain(column: arrays.Column) -> pa.Array:
    """Decode a column, with floats as their bits so that NaN equals itself."""
    values = arrays.contiguous(arrays.decoded(column))
    return (
        values.view(f"int{values.type.bit_width}") if pa.types.is_floating(values.type) else values
    )


def _check_place(record: TableRecord, run: Run, table: pa.Table) -> None:
    """Require that the rows have the bucket, times and bounds by which queries skip their run."""
    keys = [arrays.decoded(table[name]) for name in record.key]
    if keys and buckets_of(keys, record.group.buckets) != {run.bucket}:
        raise DamageError("it has keys of another bucket")
    if record.time and run.first_second is not None and run.last_second is not None:
        seconds = (each for each in seconds_of(table[record.time]) if each is not None)
        if not all(run.first_second <= each <= run.last_second for each in seconds):
            raise DamageError("it has times outside those that the catalog has")
    box = run.bounds and wkb.bounds(wkb.boxes(table[GEOMETRY]))
    if box and run.bounds and run.bounds.around(box) != run.bounds:
        raise DamageError("it has shapes outside the bounds that the catalog has")


def _check_order(table: pa.Table) -> None:
    if (np.diff(stable_order(key_codes(table.columns))) < 0).any():
        raise DamageError("its rows are out of order")
