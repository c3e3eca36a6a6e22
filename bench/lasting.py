"""Tables that last: a year of daily loads, and a key that holds half of the rows."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench import contenders
from bench.measure import compare, warm, whole
from bench.tables import COMMAND
from bench.workload import Workload

_DAYS = 365
_DAY = 86_400 * 10**6
_LIMIT_BYTES = 600_000_000


def daily(workload: Workload) -> None:
    """The workload's events, spread over a year."""
    events = pq.read_table(workload.generate().batches)
    size = -(-events.num_rows // _DAYS)
    times = events["ts"].cast(pa.int64()).to_numpy() + np.arange(events.num_rows) // size * _DAY
    events = events.set_column(1, "ts", pa.array(times, pa.timestamp("us")))
    directory = workload.directory / "daily"
    shutil.rmtree(directory, ignore_errors=True)
    once, by_day = cohabit.open(directory / "once"), cohabit.open(directory / "by day")
    options = {"key": "account_id", "time": "ts", "buckets": workload.buckets}
    once.load("events", events, **options)
    seconds, rewritten, before = 0.0, 0, {}
    for day in range(_DAYS):
        seconds += by_day.load("events", events.slice(day * size, size), **options).seconds
        after = {file["name"]: file for file in by_day.ls("events")}
        merged = {before[name]["bucket"] for name in before.keys() - after.keys()}
        new = (after[name] for name in after.keys() - before.keys())
        rewritten += sum(file["rows"] for file in new if file["bucket"] in merged)
        before = after
    results = {
        "one load": warm(contenders.cohabit_sessions, once.path, repeats=9),
        f"{_DAYS} loads": warm(contenders.cohabit_sessions, by_day.path, repeats=9),
    }
    compare("sessionize after daily loads", results, "at most 1.5 times")
    print(
        f"  the loads took {seconds:.0f} s, rewrote a row {rewritten / events.num_rows:.1f} times"
        f" and left {len(before) / workload.buckets:.0f} files a bucket"
    )
    shutil.rmtree(directory)


def skew(workload: Workload) -> None:
    """Every other event is given to one account."""
    directory = workload.generate().directory / "skew"
    shutil.rmtree(directory, ignore_errors=True)
    (directory / "raw").mkdir(parents=True)
    for number, path in enumerate(workload.batches):
        events = pq.read_table(path)
        accounts = events["account_id"].to_numpy().copy()
        accounts[::2] = 7
        events = events.set_column(0, "account_id", pa.array(accounts))
        pq.write_table(events, directory / "raw" / f"{number}.parquet")
    store, output = cohabit.open(directory / "store"), directory / "output.parquet"
    raw = [str(path) for path in (directory / "raw").iterdir()]
    load = ["load", "events", directory / "raw", "--key", "account_id", "--time", "ts", "--replace"]
    results = {"load": whole([COMMAND, "--store", store.path, *load], None, repeats=0)}
    store.load("accounts", workload.accounts, colocate_with="events")
    ranks = "SELECT account_id, rank() OVER (PARTITION BY account_id ORDER BY ts) AS n FROM events"
    for name, (command, peer) in {
        "sessionize": (["sessionize", "events"], [contenders.duckdb_sessions, raw]),
        "join": (
            ["join", "events", "accounts"],
            [contenders.duckdb_join, raw, workload.accounts, output],
        ),
        "sql window": (["sql", ranks], [contenders.duckdb_sql, {"events": raw}, ranks]),
    }.items():
        limited = [*command, "--memory-limit", str(_LIMIT_BYTES), "-o", output]
        results[name] = whole([COMMAND, "--store", store.path, *limited], output, repeats=1)
        if results[name].rows != warm(*peer, repeats=0).rows:
            raise SystemExit(f"{name}: the rows differ from DuckDB's")
    (hot,) = next(t for t in store.status()["tables"] if t["name"] == "events")["hot_buckets"]
    print(f"\none key with half of the rows; bucket {hot['bucket']} has {hot['share']:.0%}")
    for name, result in results.items():
        print(f"  {name:12} {result.seconds:7.2f} s {result.peak_bytes / 1e6:6,.0f} MB")
    print(f"  target: load under 2,000 MB; queries under their limit, {_LIMIT_BYTES // 10**6} MB")
    shutil.rmtree(directory)
