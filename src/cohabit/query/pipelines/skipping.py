"""Finds the row groups in which no row can pass a pipeline's filters, by the runs' footers."""

from collections.abc import Sequence

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.files.runtime.caches import RecentItems
from cohabit.files.runtime.reader import Reader
from cohabit.query.plan.pipeline import Compared, StoredColumn
from cohabit.tables.read.arrow_files import GroupStatistics, statistics_of
from cohabit.tables.read.scan import Scan


class _KeptStatistics(RecentItems[list[GroupStatistics]]):
    """The statistics of one column in one run, as parsing a footer takes long."""

    most = 32 * 1024

    def size_of(self, value: list[GroupStatistics]) -> int:
        return 1 + len(value)


def possible_rows(
    reader: Reader, scan: Scan, run: Run, rows: range, tests: Sequence[Compared]
) -> list[range]:
    """Leave out the row groups that fail one of some comparisons of a column with a constant."""
    skipped: set[range] = set()
    for test in () if run.to_sort_by else tests:
        assert isinstance(test.left, StoredColumn)
        field = scan.schema.field(test.left.name)
        if not _is_stored_as_compared(field.type):
            continue
        kept, key = reader.caches.get(_KeptStatistics), (run.file.path, run.file.checksums, field)
        if (groups := kept.get(key)) is None:
            groups = kept[key] = statistics_of(reader, run, field)
        skipped |= {group.rows for group in groups if not _may_pass(test, group)}
    found, start = [], rows.start
    for gap in sorted(skipped, key=lambda each: each.start):
        found.append(range(start, min(gap.start, rows.stop)))
        start = max(start, gap.stop)
    return list(filter(None, [*found, range(start, rows.stop)]))


def _is_stored_as_compared(kind: pa.DataType) -> bool:
    """Tell whether a footer has a type's values as the same numbers as the kernels."""
    if pa.types.is_timestamp(kind):
        return bool(kind.unit != "s")
    return pa.types.is_signed_integer(kind) or kind in (pa.float64(), pa.date32())


def _may_pass(test: Compared, group: GroupStatistics) -> bool:
    if not group.bounds:
        return group.bounds is None
    (low, high), value = group.bounds, test.constant
    if isinstance(low, float) and test.operator in (">", ">=", "<>"):
        # The bounds leave out NaN, which DuckDB has above all numbers.
        return True
    is_failed = {
        "<": low >= value,
        "<=": low > value,
        "=": low > value or high < value,
        "<>": low == high == value,
        ">=": high < value,
        ">": high <= value,
    }
    return not is_failed[test.operator]
