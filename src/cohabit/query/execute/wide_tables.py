"""Fits a memory limit to wide tables, whose columns take memory however few rows a slice has.

The sizes for a column are measured, on tables of 512 and 4,096 columns.
"""

from collections.abc import Sequence

from cohabit.common.parquet import ROW_GROUP_BYTES
from cohabit.common.units import KIB, counted
from cohabit.files.runtime.budget import FEWEST_ROW_BYTES, MemoryBudget
from cohabit.query.plan.steps import BucketStep, Place
from cohabit.tables.read.arrow_files import COLUMNS_AT_ONCE
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import slice_within

_FOOTER_BYTES = 5 * KIB
"""The memory for each column of an open file, whether or not it is read."""
_ARRAY_BYTES = KIB
"""The memory for each column that is read from a run."""
_RESULT_BYTES = 10 * KIB
"""The memory for each column that is gathered and encoded."""
_DUCKDB_BYTES = 128 * KIB
"""The memory for each column that DuckDB reads."""


def for_buckets(
    budget: MemoryBudget, step: BucketStep, buckets: Sequence[Sequence[Scan]], slots: int
) -> MemoryBudget:
    """Fit a budget to wide tables, by fewer tasks and smaller slices. Raise if no task fits."""
    merges = step.merges_runs and all(
        each.partitioning is not Place.EVERYWHERE for each in step.inputs
    )
    fullest = max(buckets, key=lambda scans: _held_bytes(scans, merges), default=())
    wide = list(filter(_is_wide, fullest))
    if not wide:
        return budget
    what, remedy = counted(sum(map(_stored_columns, wide)), "column"), "read fewer columns"
    if merges and (runs := sum(len(scan.runs) for scan in wide)) > len(wide):
        what += f", with {runs:,} files in a bucket,"
        remedy += ", or run `cohabit compact`"
    return budget.reserving(_held_bytes(fullest, merges), slots, what, remedy)


def for_duckdb(budget: MemoryBudget, columns: int) -> MemoryBudget:
    """Run fewer tasks for many columns. DuckDB fails if a task's share is still too small."""
    return budget.with_larger_tasks(max(0, columns - COLUMNS_AT_ONCE) * _DUCKDB_BYTES)


def _held_bytes(scans: Sequence[Scan], merges: bool) -> int:
    is_one_slice = sum(scan.memory_bytes for scan in scans) <= slice_within(FEWEST_ROW_BYTES)
    total = 0.0
    for scan in filter(_is_wide, scans):
        footer, arrays = _stored_columns(scan) * _FOOTER_BYTES, len(scan.schema) * _ARRAY_BYTES
        # Some rows of a row group are still there when the next is read.
        open_runs = [
            footer + arrays + min(run.memory_bytes, 2 * ROW_GROUP_BYTES) * scan.share_of_columns
            for run in scan.runs
        ]
        if not merges:
            total += max(open_runs)
        elif is_one_slice:
            total += footer + arrays * len(scan.runs)
        else:
            total += sum(open_runs)
        total += len(scan.schema) * _RESULT_BYTES
    return int(total)


def _is_wide(scan: Scan) -> bool:
    return bool(scan.runs) and _stored_columns(scan) > COLUMNS_AT_ONCE


def _stored_columns(scan: Scan) -> int:
    return round(len(scan.schema) / scan.share_of_columns)
