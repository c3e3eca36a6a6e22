"""An append and a one-key query, with a thousand and with a million files in the catalog."""

import shutil
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

import cohabit
from bench.workload import Workload
from cohabit.catalog import files, tables
from cohabit.files.runtime.cluster import open_cluster
from cohabit.tables.layout.bucket_hash import buckets_of

_BUCKETS, _KEY = 1000, 42
_APPENDED = np.arange(100, 120)


def catalog(workload: Workload) -> None:
    stores = [_store(workload.root / f"catalog-{batches}", batches) for batches in (1, 1000)]
    jobs: dict[str, Callable[[cohabit.Store], object]] = {
        "one-key query": lambda store: store.sessionize("t", where=f"k = {_KEY}").to_arrow(),
        # The made-up runs have no files, and so cannot be merged.
        "append of 20 files": lambda store: store.load("t", _events(_APPENDED), compact=False),
        "put of one file": lambda store: store.put(b"x", name="x", locator="x", replace=True),
    }
    small, large = (jobs["one-key query"](store) for store in stores)
    if small != large or not small.num_rows:
        raise SystemExit("the rows differ")
    print("\n1,000 files in the catalog, and 1,000,000; the median of 15")
    for name, job in jobs.items():
        # In turns, so that both feel the same noise.
        times = [[_seconds(job, store) for store in stores] for _ in range(15)]
        few, many = map(statistics.median, zip(*times, strict=True))
        print(f"  {name:20} {few * 1000:6.1f} ms -> {many * 1000:6.1f} ms {many / few:5.2f} x")
    for store in stores:
        shutil.rmtree(store.path)


def _events(keys: np.ndarray) -> pa.Table:
    return pa.table({"k": keys, "ts": pa.array(keys, pa.timestamp("s"))})


def _store(directory: Path, batches: int) -> cohabit.Store:
    """One real batch. The others are rows in the catalog only, in all buckets but the key's."""
    shutil.rmtree(directory, ignore_errors=True)
    store = cohabit.open(directory).init(nodes=6, replicas=3)
    store.load("t", _events(np.arange(20 * _BUCKETS)), key="k", time="ts", buckets=_BUCKETS)
    spared = buckets_of([pa.array([_KEY])], _BUCKETS)
    database = open_cluster(store._state).catalog
    with database.read() as db:
        real = tables.runs(db, tables.get_table(db, "t"), files.commit_count(db))
    others = [run for run in real if run.bucket not in spared]
    for batch in range(1, batches + (batches > 1)):
        runs = [replace(r, file=replace(r.file, name=f"{r.file.name}.{batch}")) for r in others]
        with database.write() as db:
            files.add_files(db, (run.file for run in runs), files.add_commit(db, str(batch)))
            tables.add_runs(db, "t", runs)
    store.put(b"ships the journal", name="x")
    return store


def _seconds(job: Callable[[cohabit.Store], object], store: cohabit.Store) -> float:
    started = time.perf_counter()
    job(store)
    return time.perf_counter() - started
