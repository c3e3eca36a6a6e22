"""Judges a table's buckets: which are hot, and whether its group needs more of them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median
from typing import TypedDict

from cohabit.catalog.records import Group, Run
from cohabit.common.units import MIB
from cohabit.tables.layout.bucket_count import choose_buckets

DUE_BYTES = 64 * 1024 * MIB
"""The median bucket size above which a group needs more buckets.

Tasks divide a bucket of any size, but placement moves only whole ones.
"""
_HOT_FACTOR = 3
_FEWEST_HOT_ROWS = 500


class HotBucket(TypedDict):
    """A bucket with far more rows than the others of its table."""

    bucket: int
    rows: int
    share: float


def hot_buckets(runs: Iterable[Run], buckets: int) -> list[HotBucket]:
    """Return the buckets with several times the average rows of the others, the largest first."""
    rows: Counter[int] = Counter()
    for run in runs:
        rows[run.bucket] += run.rows
    total = rows.total()
    return [
        HotBucket(bucket=bucket, rows=count, share=count / total)
        for bucket, count in rows.most_common()
        if buckets > 1
        and count >= _FEWEST_HOT_ROWS
        and count * (buckets - 1) >= _HOT_FACTOR * (total - count)
    ]


def buckets_due(group: Group, runs: Sequence[Run], nodes: int) -> int | None:
    """Return the count that `rebucket` would choose, if buckets are large or nodes stand idle.

    This goes by the median bucket, as no number of buckets divides a hot key.
    """
    sizes = [0] * group.buckets
    for run in runs:
        sizes[run.bucket] += run.memory_bytes
    better = choose_buckets(sum(sizes), nodes)
    is_due = median(sizes) > DUE_BYTES or group.buckets < nodes
    return (
        better
        if is_due and better > group.buckets and not (group.everywhere or group.has_blocks)
        else None
    )
