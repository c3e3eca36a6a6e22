"""SQL that moves rows between the hosts of a cluster: what the driver bears, and Spark's figures.

Spark has hosts of the same kind. Its tables are bucketed and sorted by the same keys, and each of
its hosts reads any of their files without the network.
"""

import hashlib
import json
import math
import os
import pickle
import re
import shutil
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench import contenders, spark, tpch_queries
from bench.clicks import Clicks
from bench.hadoop import spark_alone
from bench.hosts import WORKERS, Network, hosts
from bench.measure import peak_bytes
from bench.sql import TPCH_TABLES, tpch_files
from bench.trials import Trials, can_make_hosts, new_store, on_driver
from bench.workload import Workload
from cohabit.placement.topology import Node

_NODES, _REPLICAS, _RATE = WORKERS[:4], 2, "1gbit"
_TPCH_SCALE = 0.5
_ONCE_SECONDS = 10
"""A query that takes longer is not run again."""
_LIMIT_SECONDS = 180
_TRIVIAL = "trivial"


class Query(NamedTuple):
    sql: str
    in_spark: str = ""
    """Spark's formulation, if it has another."""
    exact: str = ""
    """For an estimate, the query whose numbers it must be near."""


_CLICK_TABLES = {
    "events": {"key": "user_id", "time": "ts", "buckets": 16},
    "users": {"key": "user_id", "buckets": 8},
    "pages": {"key": "page"},
    "calendar": {"key": "day"},
}
_PAGES_SEEN = "SELECT event, {} AS pages FROM events GROUP BY event"
_FIRST_LOADS = "SELECT count(*) AS pairs, avg(load_ms) AS load_ms FROM ({}) AS firsts"
_CLICK_QUERIES = {
    "join with 5,000 pages": Query("""
        SELECT section, count(*) AS events, sum(amount) AS spent
        FROM events JOIN pages USING (page) GROUP BY section"""),
    "join with a calendar": Query("""
        SELECT weekday, count(*) AS events, avg(load_ms) AS load_ms
        FROM events JOIN calendar ON day = CAST(ts AS DATE) GROUP BY weekday"""),
    "join with a small CTE": Query("""
        WITH usual AS (SELECT referrer, avg(load_ms) AS mean FROM events GROUP BY referrer)
        SELECT event, count(*) AS slow FROM events JOIN usual USING (referrer)
        WHERE load_ms > 2 * mean GROUP BY event"""),
    "above the average": Query("""
        SELECT event, count(*) AS slow FROM events
        WHERE load_ms > (SELECT avg(load_ms) FROM events) GROUP BY event"""),
    "IN a top ten": Query("""
        SELECT event, count(*) AS events FROM events
        WHERE page IN (SELECT page FROM events GROUP BY page ORDER BY count(*) DESC, page LIMIT 10)
        GROUP BY event"""),
    "key NOT IN": Query("""
        SELECT event, count(*) AS events FROM events
        WHERE user_id NOT IN (SELECT user_id FROM events WHERE amount > 490) GROUP BY event"""),
    "OR key IN": Query("""
        SELECT event, count(*) AS events FROM events
        WHERE load_ms > 2000 OR user_id IN (SELECT user_id FROM events WHERE amount > 490)
        GROUP BY event"""),
    "join of 16 and 8 buckets": Query("""
        SELECT country, count(*) AS events, sum(amount) AS spent
        FROM events JOIN users USING (user_id) GROUP BY country"""),
    "large join": Query("""
        SELECT count(*) AS pairs, avg(seen.load_ms - clicked.load_ms) AS difference
        FROM events seen JOIN events clicked ON seen.page = clicked.page
            AND date_trunc('second', seen.ts) = date_trunc('second', clicked.ts)
        WHERE seen.event = 'view' AND clicked.event = 'click'"""),
    "window": Query("""
        SELECT count(*) AS slower FROM (
            SELECT load_ms, lag(load_ms) OVER (PARTITION BY page ORDER BY ts, load_ms) AS earlier
            FROM events) AS pairs
        WHERE load_ms > 2 * earlier"""),
    "DISTINCT ON": Query(
        _FIRST_LOADS.format(
            "SELECT DISTINCT ON (page, referrer) load_ms FROM events ORDER BY page, referrer, ts"
        ),
        in_spark=_FIRST_LOADS.format(
            "SELECT min_by(load_ms, ts) AS load_ms FROM events GROUP BY page, referrer"
        ),
    ),
    "UNION": Query("""
        SELECT count(*) AS pairs FROM (
            SELECT page, load_ms FROM events WHERE event = 'view'
            UNION SELECT page, load_ms FROM events WHERE event = 'click') AS either"""),
    "many groups": Query("""
        SELECT count(*) AS hours, max(events) AS busiest, avg(slowest) AS slowest FROM (
            SELECT count(*) AS events, max(load_ms) AS slowest FROM events
            GROUP BY page, date_trunc('hour', ts)) AS hourly"""),
    "median by a column": Query("""
        SELECT page, median(load_ms) AS load_ms FROM events
        GROUP BY page ORDER BY 2 DESC, page LIMIT 10"""),
    "approx_count_distinct": Query(
        _PAGES_SEEN.format("approx_count_distinct(page)"),
        exact=_PAGES_SEEN.format("count(DISTINCT page)"),
    ),
}


@dataclass(frozen=True)
class Case:
    """Tables and the queries on them. The first table is the largest."""

    directory: Path
    files: dict[str, list[str]]
    options: dict[str, dict[str, Any]]
    queries: dict[str, Query]

    @property
    def largest(self) -> str:
        return next(iter(self.options))

    def chosen(self, pattern: str) -> "Case":
        """Keep the queries whose titles match, after a trivial one that visits every node."""
        key = self.options[self.largest]["key"]
        trivial = Query(f"SELECT count(*) AS n FROM {self.largest} WHERE {key} || '' = ''")
        kept = {title: query for title, query in self.queries.items() if re.search(pattern, title)}
        return replace(self, queries={_TRIVIAL: trivial, **kept})

    def answer(self, title: str) -> pa.Table:
        """Return DuckDB's rows for a query. They are kept beside the data."""
        sql = self.queries[title].exact or self.queries[title].sql
        path = self.directory / f"answer-{hashlib.sha256(sql.encode()).hexdigest()[:16]}.parquet"
        if not path.exists():
            pq.write_table(contenders.duckdb_sql(self.files, sql), path)
        return pq.read_table(path)


class Run(NamedTuple):
    """The least time of a query's runs, and the most megabytes."""

    rows: list[tuple]
    seconds: float
    network: float
    to_driver: float
    peak: float


def cluster_tpch(workload: Workload) -> None:
    if can_make_hosts("cluster-tpch"):
        scale = _TPCH_SCALE * workload.scale
        files = tpch_files(workload.root, scale)
        queries = {title: Query(sql) for title, sql in tpch_queries.numbered(scale).items()}
        case = Case(Path(files["lineitem"][0]).parent, files, TPCH_TABLES, queries)
        _compare(f"TPC-H at scale {scale:g}", workload, case)


def off_key(workload: Workload) -> None:
    if can_make_hosts("off-key"):
        whole, tenth = (_clicks(workload.root, workload.scale / part) for part in (1, 10))
        _compare(f"A month of clicks at scale {workload.scale:g}", workload, whole, tenth)
        print("  target: a join with a small table moves under 1% of the large one")


def _clicks(root: Path, scale: float) -> Case:
    clicks = Clicks(root, scale).generate()
    files = {"events": clicks.batches, "users": [clicks.users], **clicks.small_tables()}
    return Case(clicks.directory, files, _CLICK_TABLES, _CLICK_QUERIES)


def _compare(heading: str, workload: Workload, case: Case, tenth: Case | None = None) -> None:
    case, tenth = case.chosen(workload.only), tenth and tenth.chosen(workload.only)
    print(f"\n{heading}: {len(_NODES)} workers at {_RATE}, r = {_REPLICAS}", flush=True)
    disks = workload.root / f"disks-{os.getpid()}"
    with hosts(disks, len(_NODES)) as (network, environment):
        call = partial(_call, network, environment, disks)
        _, small = _in_cohabit(network, call, disks, tenth) if tenth else (0, {})
        size, ours = _in_cohabit(network, call, disks, case)
    theirs = {} if workload.is_alone else _in_spark(case, disks)
    print(f"\n  Sizes are in MB, but a result's is in kB. A share is of the {size:,.0f} MB", end="")
    print(f" that {case.largest} takes.")
    print("  Memory is the driver's peak, less that with the trivial query.")
    print("  A ratio is Spark's time over Cohabit's.")
    print(
        f"  {'':25}{'seconds':>8}{'network':>9}{'share':>8}{'to driver':>10}{'result':>8}"
        f"{'memory':>7}{'a tenth' if tenth else '':>8} |{'Spark, s':>9}{'network':>9}{'ratio':>7}"
    )
    for title in case.queries:
        own, peer = ours[title], theirs.get(title)
        line = f"{'failed':>8}"
        if isinstance(own, Run):
            line = (
                f"{own.seconds:8.2f}{own.network:9.2f}{own.network / size:8.1%}"
                f"{own.to_driver:10.2f}{case.answer(title).nbytes / 1e3:8.1f}"
                f"{_memory(ours, title):>7}{_memory(small, title):>8}"
            )
        line = f"  {title:25}{line:58} |"
        if isinstance(peer, Run):
            ratio = f"{peer.seconds / own.seconds:.1f}" if isinstance(own, Run) else ""
            line += f"{peer.seconds:9.2f}{peer.network:9.2f}{ratio:>7}"
        print(line + f"{'failed':>9}" * isinstance(peer, str))
    for name, runs in (("Cohabit", ours), ("Cohabit, on a tenth", small), ("Spark", theirs)):
        for title, run in runs.items():
            if isinstance(run, str):
                print(f"  FAILED, {name}, {title}: {run}")
    print("  target: the driver receives little more than the result, and its memory is under 50")


def _memory(runs: dict[str, Run | str], title: str) -> str:
    if not runs:
        return ""
    run, trivial = runs[title], runs[_TRIVIAL]
    is_known = isinstance(run, Run) and isinstance(trivial, Run)
    return f"{run.peak - trivial.peak:.0f}" if is_known else "failed"


def _in_cohabit(
    network: Network, call: Callable[..., Any], disks: Path, case: Case
) -> tuple[float, dict[str, Run | str]]:
    """Load the tables and run each query in a new driver. Also return the largest table's size."""
    network.shape("100gbit")
    started = time.perf_counter()
    loaded = call(_load, disks, case, limit=None)
    if isinstance(loaded, str):
        raise SystemExit(f"the load failed: {loaded}")
    print(f"  loaded {case.directory.name} in {time.perf_counter() - started:.0f} s", flush=True)
    network.shape(_RATE)
    store, size = loaded
    runs = {}
    for title, query in case.queries.items():
        run = call(_query, network, store, case.queries[_TRIVIAL].sql, query.sql)
        runs[title] = _checked(case, title, run)
        _report("Cohabit", title, runs[title])
    return size, runs


def _in_spark(case: Case, scratch: Path) -> dict[str, Run | str]:
    scratch.mkdir()
    try:
        with spark_alone(scratch, len(_NODES)) as (network, environment):
            runs = _call(network, environment, scratch, _spark_queries, network, case, limit=None)
    finally:
        shutil.rmtree(scratch)
    if isinstance(runs, str):
        return dict.fromkeys(case.queries, runs)
    return {title: _checked(case, title, run) for title, run in runs.items()}


def _report(contender: str, title: str, run: Run | str) -> None:
    """Show progress, apart from the table of results."""
    if isinstance(run, Run):
        run = f"{run.seconds:.2f} s, {run.network:.2f} MB, {run.to_driver:.2f} MB to the driver"
    print(f"    {time.strftime('%X')} {contender}, {title}: {run}", file=sys.stderr, flush=True)


def _checked(case: Case, title: str, run: Run | str) -> Run | str:
    """Return the run if it has DuckDB's rows, in any order, and otherwise what is wrong."""
    if isinstance(run, str):
        return run
    expected = _rows(case.answer(title))
    if len(run.rows) != len(expected):
        return f"{len(run.rows)} rows, where DuckDB has {len(expected)}"
    # Spark rounds a quotient of decimals to six places. DuckDB's estimates are often 20% off.
    tolerance = {"rel_tol": 0.4 if case.queries[title].exact else 1e-9, "abs_tol": 1e-6}

    def is_same(left: object, right: object) -> bool:
        are_numbers = isinstance(left, float) and isinstance(right, float)
        return math.isclose(left, right, **tolerance) if are_numbers else left == right

    for found, wanted in zip(run.rows, expected, strict=True):
        if len(found) != len(wanted) or not all(map(is_same, found, wanted)):
            return f"the row {found}, where DuckDB has {wanted}"
    return run


def _rows(table: pa.Table) -> list[tuple]:
    """Return the rows in a fixed order, with all numbers as floats."""
    columns = (
        [float(v) if isinstance(v, int | Decimal) else v for v in column.to_pylist()]
        for column in table.columns
    )
    return sorted(zip(*columns, strict=True), key=lambda row: [(v is None, v) for v in row])


def _call(
    network: Network,
    environment: dict[str, str],
    scratch: Path,
    job: Callable[..., object],
    *arguments: object,
    limit: float | None = _LIMIT_SECONDS,
) -> Any:
    """Run a job in a new process on the driver's host. Return its value, or why it failed."""
    path = scratch / "call.pickle"
    path.write_bytes(pickle.dumps((job, arguments)))
    script = f"from bench.off_key import _serve; _serve({json.dumps(str(path))})"
    command = [*on_driver(network), sys.executable, "-c", script]
    try:
        status = subprocess.run(command, env=environment, timeout=limit).returncode
    except subprocess.TimeoutExpired:
        return f"no result within {limit} s"
    return f"the driver ended with {status}" if status else pickle.loads(path.read_bytes())


def _serve(path: str) -> None:
    job, arguments = pickle.loads(Path(path).read_bytes())
    Path(path).write_bytes(pickle.dumps(_attempt(job, *arguments)))


def _attempt(job: Callable[..., Any], *arguments: object) -> Any:
    try:
        return job(*arguments)
    except Exception as error:
        return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _timed(network: Network, query: Callable[[], pa.Table]) -> Run:
    trials = Trials(network)
    table = trials.run(query)
    if trials.seconds[0] < _ONCE_SECONDS:
        trials.run(query)
    peak = peak_bytes(of_children=False) / 1e6
    return Run(
        _rows(table), min(trials.seconds), max(trials.megabytes), max(trials.to_driver), peak
    )


def _load(disks: Path, case: Case) -> tuple[Path, float]:
    nodes = [Node(name, f"/rack/{name}") for name in _NODES]
    store = new_store(disks, case.directory.name, nodes, {"replicas": _REPLICAS})
    for name, options in case.options.items():
        store.load(name, [f"file://{file}" for file in case.files[name]], **options)
    return store.path, sum(file["bytes"] for file in store.ls(case.largest)) / 1e6


def _query(network: Network, path: Path, trivial: str, sql: str) -> Run:
    store = cohabit.open(path)
    # This joins the cluster and finds the workers, which is no part of the query.
    store.sql(trivial).to_arrow()
    return _timed(network, lambda: store.sql(sql).to_arrow())


def _spark_queries(network: Network, case: Case) -> dict[str, Run | str]:
    warnings.filterwarnings("ignore", module="pyspark")
    settings = {
        "spark.executor.memory": "3g",
        "spark.sql.warehouse.dir": f"file:{case.directory / 'spark'}",
        "spark.ui.enabled": "false",
    }
    session = spark.session_of(len(_NODES), settings)
    for name, options in case.options.items():
        folder = case.directory / "spark" / name
        spark.declare(session, folder, case.files[name], options.get("key"))
    network.shape(_RATE)
    runs = {}
    for title, query in case.queries.items():
        sql = query.in_spark or query.sql
        limit = threading.Timer(_LIMIT_SECONDS, session.sparkContext.cancelAllJobs)
        limit.start()
        runs[title] = _attempt(_timed, network, lambda sql=sql: session.sql(sql).toArrow())
        limit.cancel()
        _report("Spark", title, runs[title])
    session.stop()
    return runs
