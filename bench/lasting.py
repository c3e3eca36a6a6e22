"""Tables that last: a year of daily loads, ten times the data, and a very hot key."""

import shutil
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench import contenders, events, month
from bench.clicks import Clicks
from bench.measure import Measured, warm, whole
from bench.tables import COMMAND
from bench.workload import Workload

_LIMIT_BYTES = 600_000_000


def year(workload: Workload) -> None:
    """As many events as the month has, spread over 365 daily loads."""
    usual = Clicks(workload.root, workload.scale)
    stores = {f"{n} loads": month.loaded(replace(usual, days=n), "Cohabit") for n in (30, 365)}
    print("\nsessions after daily loads")
    # In turns, as the machine's speed drifts.
    rounds = [
        [warm(month.cohabit_query, home, [], repeats=5).seconds for home, _ in stores.values()]
        for _ in range(7)
    ]
    times = np.median(rounds, axis=0)
    for seconds, (name, (home, load)) in zip(times, stores.items(), strict=True):
        print(
            f"  {name:9} {seconds:6.3f} s {seconds / times[0]:5.2f} x; the loads took"
            f" {load.seconds:.0f} s and left {len(cohabit.open(home).ls('events')):,} files"
        )
    print("  target: at most 1.3 times")


def tenfold(workload: Workload) -> None:
    """The month, against one with ten times the users and events. Results are streamed."""
    sizes = [Clicks(workload.root, workload.scale * times) for times in (1, 10)]
    homes, loads = zip(*(month.loaded(clicks, "Cohabit") for clicks in sizes), strict=True)
    print("\nten times the data")
    _print_growth("load", *loads)
    for jobs in zip(*map(month.jobs, sizes), strict=True):
        small, large = (
            warm(streamed, home, job.sql) for home, job in zip(homes, jobs, strict=True)
        )
        _print_growth(jobs[0].title, small, large)
    for job in events.JOBS:
        small, large = (warm(streamed_operator, h, job.method, job.arguments) for h in homes)
        _print_growth(job.title, small, large)
    print("  target: at most 12 times as long, and under 1,000 MB")


def streamed(home: str, sql: str | list[str]) -> None:
    if not sum(batch.num_rows for batch in month.cohabit_result(home, sql).batches()):
        raise SystemExit(f"no rows: {sql}")


def streamed_operator(home: str, method: str, arguments: dict[str, Any]) -> None:
    result = getattr(cohabit.open(home), method)("events", **arguments)
    if not sum(batch.num_rows for batch in result.batches()):
        raise SystemExit(f"no rows: {method}")


def _print_growth(title: str, small: Measured, large: Measured) -> None:
    print(
        f"  {title:46} {small.seconds:7.3f} s -> {large.seconds:7.3f} s"
        f" {large.seconds / small.seconds:5.1f} x"
        f" {small.peak_bytes / 1e6:6,.0f} MB -> {large.peak_bytes / 1e6:6,.0f} MB",
        flush=True,
    )


def skew(workload: Workload) -> None:
    """Every other event is given to one account."""
    directory = workload.generate().directory / "skew"
    shutil.rmtree(directory, ignore_errors=True)
    (directory / "raw").mkdir(parents=True)
    for number, path in enumerate(workload.batches):
        rows = pq.read_table(path)
        accounts = rows["account_id"].to_numpy().copy()
        accounts[::2] = 7
        rows = rows.set_column(0, "account_id", pa.array(accounts))
        pq.write_table(rows, directory / "raw" / f"{number}.parquet")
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
    for command in (
        ["funnel", "events", "--step", "amount < 10", "--step", "amount < 0", "--within", "1h"],
        ["retention", "events"],
        ["paths", "events", "--column", "page", "--top", "20"],
    ):
        limited = [*command, "--memory-limit", str(_LIMIT_BYTES), "-o", output]
        results[command[0]] = whole([COMMAND, "--store", store.path, *limited], output, repeats=1)
    (hot,) = next(t for t in store.status()["tables"] if t["name"] == "events")["hot_buckets"]
    print(f"\none key with half of the rows; bucket {hot['bucket']} has {hot['share']:.0%}")
    for name, result in results.items():
        print(f"  {name:12} {result.seconds:7.2f} s {result.peak_bytes / 1e6:6,.0f} MB")
    print(f"  target: load under 2,000 MB; queries under their limit, {_LIMIT_BYTES // 10**6} MB")
    shutil.rmtree(directory)
