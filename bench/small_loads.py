"""A table that is fed 2,000 rows at a time: the loads against ClickHouse's, and its queries."""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench import month
from bench.clicks import Clicks
from bench.measure import fingerprint_of
from bench.workload import Workload

_ROWS = 2000
_SHARE_OF_MONTH = 0.062
"""This makes about 620 loads, and `--scale 16` about 10,000."""
_QUERIES = ("sessions", "count, sum", "distinct users", "top pages", "the last day", "one user's")


def small_loads(workload: Workload) -> None:
    """Load some clicks in small files, each synced, with all merging, and then by the day."""
    clicks = Clicks(workload.root, workload.scale * _SHARE_OF_MONTH).generate()
    directory = clicks.directory / "small-loads"
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    paths = _cut_up(clicks, directory)
    small, daily = cohabit.open(directory / "small"), cohabit.open(directory / "daily")
    peer = month.clickhouse(str(directory / "clickhouse")).query
    peer(
        f"CREATE TABLE events (user_id String, {month.CLICKHOUSE_COLUMNS})"
        " ENGINE = MergeTree ORDER BY (user_id, ts) SETTINGS fsync_after_insert = 1"
    )
    loaders = {
        "Cohabit": lambda path: small.load("events", path, key="user_id", time="ts"),
        "ClickHouse": lambda path: peer(f"INSERT INTO events SELECT * FROM file('{path}')"),
    }
    seconds: dict[str, list[float]] = {name: [] for name in loaders}
    # In turns, as the machine's speed drifts. ClickHouse merges on threads of its own, untimed.
    for first in range(0, len(paths), 64):
        for name, load in loaders.items():
            seconds[name] += [_timed(load, path) for path in paths[first : first + 64]]
    for batch in clicks.batches:
        daily.load("events", batch, key="user_id", time="ts")
    count = "SELECT count(*) FROM events"
    if int(str(peer(count))) != small.sql(count).to_arrow()[0][0].as_py():
        raise SystemExit("the tables have different numbers of rows")
    _print_loads(seconds)
    _compare_queries(clicks, small, daily)


def _cut_up(clicks: Clicks, directory: Path) -> list[Path]:
    rows = pa.concat_tables(map(pq.read_table, clicks.batches))
    paths = [directory / f"{first}.parquet" for first in range(0, len(rows), _ROWS)]
    for number, path in enumerate(paths):
        pq.write_table(rows.slice(number * _ROWS, _ROWS), path)
    return paths


def _timed(work: Any, *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def _print_loads(seconds: dict[str, list[float]]) -> None:
    # The first load creates the store and imports the code.
    ours, theirs = (np.array(each[1:]) * 1000 for each in seconds.values())
    fifth = max(1, len(ours) // 5)
    print(f"\n{len(ours):,} loads of {_ROWS:,} rows: the mean, with merging")
    for title, part in {
        "all": slice(None),
        "the first fifth": slice(fifth),
        "the last fifth": slice(-fifth, None),
    }.items():
        mean, peer = ours[part].mean(), theirs[part].mean()
        print(f"  {title:15} {mean:6.1f} ms, ClickHouse {peer:6.1f} ms {mean / peer:5.2f} x")
    print("  target: at most 3 times ClickHouse, and no slower at the end", flush=True)


def _compare_queries(clicks: Clicks, small: cohabit.Store, daily: cohabit.Store) -> None:
    def answer(store: cohabit.Store, sql: str | list[str]) -> pa.Table:
        is_sql = isinstance(sql, str)
        return (store.sql(sql) if is_sql else store.sessionize("events", agg=sql)).to_arrow()

    files = [len(store.ls("events")) for store in (small, daily)]
    print(f"\nqueries after small loads ({files[0]} files), and after daily ones ({files[1]})")
    for job in month.jobs(clicks):
        if not job.title.startswith(_QUERIES) or "<<" in job.sql:
            continue
        if len({tuple(fingerprint_of(answer(store, job.sql))) for store in (small, daily)}) > 1:
            raise SystemExit(f"{job.title}: the rows differ")
        rounds = [[_timed(answer, store, job.sql) for store in (small, daily)] for _ in range(7)]
        ours, usual = np.median(rounds, axis=0) * 1000
        print(f"  {job.title:40} {ours:7.1f} ms, against {usual:7.1f} ms {ours / usual:5.2f} x")
    print("  target: at most 1.3 times")
