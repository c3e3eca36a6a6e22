"""Small buckets share a task, as DuckDB takes some 10 ms to start on a query.

What is local to a bucket is also local to several together.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import ceil

from cohabit.common.units import MIB
from cohabit.tables.scan import Scan

STREAMED_BYTES = 1024 * MIB
HELD_BYTES = 256 * MIB
"""For rows that are held outside DuckDB, and so cannot spill."""


def bundles(buckets: Mapping[int, Sequence[Scan]], slots: int, most_bytes: int) -> list[list[int]]:
    """Of about equal size, so as to fill all slots. Only buckets on the same nodes go together."""
    sizes = {b: sum(scan.memory_bytes for scan in scans) + 1 for b, scans in buckets.items()}
    total = sum(sizes.values())
    wanted = total / (slots * ceil(total / (slots * most_bytes))) if total else 0
    by_nodes = defaultdict(list)
    for bucket, scans in buckets.items():
        nodes = {frozenset(run.file.nodes) for scan in scans for run in scan.runs}
        by_nodes[frozenset(nodes)].append(bucket)
    found: list[list[int]] = []
    for together in by_nodes.values():
        parts, before = defaultdict(list), 0.0
        for bucket in together:
            parts[(before + sizes[bucket] / 2) // wanted].append(bucket)
            before += sizes[bucket]
        found += parts.values()
    return sorted(found)
