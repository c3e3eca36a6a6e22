"""Computes the summary that a task's query reads in place of a stored table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from cohabit.common import arrays
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.measures import TooLargeSumError
from cohabit.query.operators.summaries.interface import SummaryQuery, UnsuitedError
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import slice_bytes

_MOST_SLICES = 3
"""The largest summary, in slices. It is held outside DuckDB, and so cannot spill."""


def summarized(
    query: SummaryQuery, scans: Mapping[str, Sequence[Scan]], context: TaskContext
) -> dict[str, pa.Table] | None:
    """Compute the summary and any partner, by name. Return None if the plain query has to run."""
    room = _MOST_SLICES * slice_bytes(context)
    sides = [[_narrowed(scan, query.summary.columns) for scan in scans[query.source_name]]]
    if query.partner:
        sides.append([_narrowed(scan, query.partner.columns) for scan in scans[query.partner.name]])
    batches: dict[str, list[pa.RecordBatch]] = {name: [] for name in query.schemas}
    try:
        for name, columns in query.summary.batches(context, list(zip(*sides, strict=True))):
            plain = list(map(arrays.contiguous, columns))
            batches[name].append(pa.RecordBatch.from_arrays(plain, schema=query.schemas[name]))
            if (room := room - batches[name][-1].get_total_buffer_size()) < 0:
                return None
    except (TooLargeSumError, UnsuitedError):
        return None
    return {name: pa.Table.from_batches(batches[name], query.schemas[name]) for name in batches}


def _narrowed(scan: Scan, columns: Sequence[str]) -> Scan:
    share = scan.share_of_columns * len(columns) / len(scan.schema)
    return replace(scan, schema=pa.schema(map(scan.schema.field, columns)), share_of_columns=share)
