"""Refreshes the keys whose rows have changed, or their whole buckets where that is cheaper."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.common import arrays
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.derived.part import Part, Refresh, rewrites_of
from cohabit.query.derived.stale_rows import OfKeys, changed_keys, column_scan
from cohabit.query.plan.layout import local_inputs
from cohabit.query.plan.parts import Dependence, Parts, over_runs
from cohabit.query.plan.steps import BucketStep, Compute, PlanStep
from cohabit.tables.layout.key_directory import ordered
from cohabit.tables.read.scan import MOST_LOOK_UPS, Scan
from cohabit.tables.read.snapshot import by_bucket

_MOST_KEYS = 200_000
"""The most changed keys in all, as each task gets all of them."""
_MOST_STALE, _MOST_STALE_SUMS = 1 / 2, 1 / 8
"""The share of a bucket's stored rows beyond which it is cheaper to compute them all."""


def by_key(refresh: Refresh, parts: Parts | None, sums: Dependence | None) -> Part:
    """Compute the changed keys again, or add their new rows to the stored `sums`."""
    table, whole = refresh.table, refresh.execution.plan.root
    added_to, runs = (table, refresh.new_runs(sums.tables)) if sums else (None, {})
    if parts and sums:
        if (added := parts.planned(None, table)) is None or not local_inputs(added):
            return by_key(refresh, parts, None)
        whole = added
    stale = _stale_keys(refresh) if parts or _is_by_key(whole) else {}
    hits, lost = refresh.hits(stale), Counter[int]()
    for run, count in hits:
        lost[run.bucket] += count
    most = _MOST_STALE_SUMS if sums else _MOST_STALE
    stale = {
        bucket: own
        for bucket, own in stale.items()
        if lost[bucket] <= most * sum(run.rows for run in refresh.stored.get(bucket, []))
    }
    narrow = None
    if parts and stale:
        keys = {id(own.keys): own.keys for own in stale.values()}
        narrow = parts.planned(pa.concat_arrays(keys.values()), added_to)
    elif isinstance(whole, BucketStep) and stale:
        narrow = replace(whole, compute=partial(_of_keys, whole.compute, stale))
    plans = []
    if narrow is None or not local_inputs(narrow):
        stale = {}
    else:
        plans = refresh.in_buckets(over_runs(narrow, runs), set(stale))
    others = refresh.changed_buckets - stale.keys()
    hits = [(run, count) for run, count in hits if run.bucket in stale]
    plans += refresh.in_buckets(over_runs(whole, runs), others)
    return Part(plans, hits + refresh.all_of(others), rewrites_of(hits, stale))


def _is_by_key(step: PlanStep) -> bool:
    is_shared = any(scan.table.is_everywhere for scan in step.scans())
    return isinstance(step, BucketStep) and step.is_by_key and not is_shared


def _stale_keys(refresh: Refresh) -> dict[int, OfKeys]:
    """Find the changed keys of each bucket in which they are known, and few."""
    scans: dict[int, list[Scan]] = defaultdict(list)
    unknown = {run.bucket for each in refresh.changes.values() for run in each.swapped}
    for name, changes in refresh.changes.items():
        source = refresh.inputs[name]
        for bucket, runs in by_bucket(changes.loaded).items():
            if bucket not in unknown:
                scans[bucket].append(column_scan(source, source.record.key[0], runs))
    most, key = _MOST_KEYS // max(1, len(scans)), refresh.table.record.key
    jobs = [
        (partial(changed_keys, bucket, own, most), [run for scan in own for run in scan.runs])
        for bucket, own in scans.items()
    ]
    found = dict(refresh.run(jobs))
    if len(key) > 1 and found:
        # One value of the first column is in many buckets, and a plan has one list for all.
        found = dict.fromkeys(found, pa.concat_arrays(found.values()).unique())
    return {bucket: OfKeys(key[0], keys) for bucket, keys in found.items()}


def _of_keys(
    compute: Compute, stale: Mapping[int, OfKeys], context: TaskContext, scans: Sequence[Scan]
) -> Iterator[pa.Table]:
    """Run an operator on one bucket, and yield the changed keys' rows."""
    if (bucket := next((run.bucket for scan in scans for run in scan.runs), None)) is None:
        return
    own = stale[bucket]
    if len(own.keys) <= MOST_LOOK_UPS:
        keys = frozenset(ordered(own.keys).to_pylist())
        scans = [replace(scan, keys=keys) for scan in scans]
    for rows in map(arrays.by_rows, compute(context, scans)):
        yield rows.filter(arrays.arrow(own.has(rows)))
