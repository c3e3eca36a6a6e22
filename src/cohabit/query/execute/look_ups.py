"""Gives the rows of a few keys as they are read, as DuckDB takes longer to start than that does."""

from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.common.column_types import conform
from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.read.key_ranges import WHOLE
from cohabit.tables.read.scan import read_pieces
from cohabit.tables.read.slices import slice_bytes

if TYPE_CHECKING:
    from cohabit.query.execute.tasks import FragmentTask


def looked_up(
    task: "FragmentTask", columns: Sequence[str], context: TaskContext
) -> Generator[pa.Table, None, None]:
    """Run a look-up's task. DuckDB has to filter the rows if a run has no key directory."""
    (view,), reader = task.views, context.reader
    if task.share != WHOLE or not all(scan.is_look_up(reader) for scan in view.scans):
        yield from task.run(context)
        return
    for scan in view.scans:
        for table in read_pieces(reader, scan, slice_bytes(context) // 4):
            yield conform(table, view.schema).select(columns)
