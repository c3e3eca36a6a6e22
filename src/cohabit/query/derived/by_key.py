"""Refreshes the keys whose rows have changed, or their whole buckets where that is cheaper."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.common import arrays
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.derived.part import Part, Refresh, is_by_bucket, rewrites_of
from cohabit.query.derived.stale_rows import OfKeys, changed_keys, column_scan
from cohabit.query.plan.parts import Dependence, Parts, over_runs
from cohabit.query.plan.steps import BucketStep, Compute, Fragment, PlanStep, TableScan
from cohabit.tables.layout.key_directory import ordered
from cohabit.tables.read.scan import MOST_LOOK_UPS, Scan
from cohabit.tables.read.snapshot import by_bucket

_MOST_KEYS = 200_000
"""The most changed keys in all, as each task gets all of them."""
_SHARE, _SHARE_IF_CHEAP = 1 / 2, 1 / 16
"""The share of a bucket's stored rows beyond which it is faster to compute them all.

Reading and writing cost the same for some keys as for all, and sums and kernels do little else.
"""
_FEW_ROWS = 1024
"""Up to this many stale rows in a bucket, the larger share holds for every query."""


def by_key(refresh: Refresh, parts: Parts | None, sums: Dependence | None) -> Part:
    """Compute the changed keys again, or add their new rows to the stored `sums`."""
    table, whole = refresh.table, refresh.execution.plan.root
    added_to, runs = (table, refresh.new_runs(sums.tables)) if sums else (None, {})
    if parts and sums:
        if (added := parts.planned(None, table)) is None or not is_by_bucket(added):
            return by_key(refresh, parts, None)
        whole = added
    is_cheap = bool(sums) or not isinstance(whole, Fragment) or _is_in_kernels(whole)
    most = {bucket: _most_stale(refresh, bucket, is_cheap) for bucket in refresh.changed_buckets}
    stale = _stale_keys(refresh, most) if parts or _is_by_key(whole) else {}
    hits, lost = refresh.hits(stale), Counter[int]()
    for run, count in hits:
        lost[run.bucket] += count
    stale = {bucket: own for bucket, own in stale.items() if lost[bucket] <= most[bucket]}
    narrow = None
    if parts and stale:
        keys = {id(own.keys): own.keys for own in stale.values()}
        narrow = parts.planned(pa.concat_arrays(keys.values()), added_to)
    elif isinstance(whole, BucketStep) and stale:
        narrow = replace(whole, compute=partial(_of_keys, whole.compute, stale))
    plans = []
    if narrow is None or not is_by_bucket(narrow):
        stale = {}
    else:
        plans = refresh.in_buckets(over_runs(narrow, runs), set(stale))
    others = refresh.changed_buckets - stale.keys()
    hits = [(run, count) for run, count in hits if run.bucket in stale]
    plans += refresh.in_buckets(over_runs(whole, runs), others)
    return Part(plans, hits + refresh.all_of(others), rewrites_of(hits, stale))


def _is_by_key(step: PlanStep) -> bool:
    is_shared = any(scan.table.is_everywhere for scan in step.scans())
    is_scanned = all(isinstance(each, TableScan) for each in step.inputs)
    return isinstance(step, BucketStep) and step.is_by_key and is_scanned and not is_shared


def _is_in_kernels(step: Fragment) -> bool:
    return step.pipeline is not None and step.pipeline.is_by_key


def _most_stale(refresh: Refresh, bucket: int, is_cheap: bool) -> float:
    rows = sum(run.rows for run in refresh.stored.get(bucket, []))
    most = rows * _SHARE
    return min(most, max(rows * _SHARE_IF_CHEAP, _FEW_ROWS)) if is_cheap else most


def _stale_keys(refresh: Refresh, most_rows: Mapping[int, float]) -> dict[int, OfKeys]:
    """Find the changed keys of each bucket in which they are known, and few."""
    scans: dict[int, list[Scan]] = defaultdict(list)
    unknown = {run.bucket for each in refresh.changes.values() for run in each.swapped}
    for name, changes in refresh.changes.items():
        source = refresh.inputs[name]
        for bucket, runs in by_bucket(changes.loaded).items():
            if bucket not in unknown:
                scans[bucket].append(column_scan(source, source.record.key[0], runs))
    jobs, key = [], refresh.table.record.key
    for bucket, own in scans.items():
        most = min(_MOST_KEYS // len(scans), int(max(most_rows[bucket], _FEW_ROWS)))
        runs = [run for scan in own for run in scan.runs]
        jobs.append((partial(changed_keys, bucket, own, most), runs))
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
