"""The main benchmark: a month of clicks, against ClickHouse and DuckDB with the data loaded.

Each peer has the events twice, sorted by key and time, and divided by day. It gets the fastest of
its tables and formulations for each job, and only the first table counts for its load.
"""

import re
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import count
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bench.clicks import FIRST_DAY, Clicks
from bench.measure import Measured, compare, warm
from bench.workload import Workload

CONTENDERS = ("Cohabit", "ClickHouse", "DuckDB")
_DONE = "loaded"
UNSEEN = "another comment each time"
_IN_TURN = re.compile("<<(.*?)>>")
"""Literals with bars between them, of which each run of the query takes the next."""
_turns = count()
_answers: list[Any] = []
GAP = 1800 * 10**6
IN_ORDER = " SETTINGS optimize_aggregation_in_order = 1"
_CLICKHOUSE_SESSIONS = f"""
    SELECT user_id, session_number, fromUnixTimestamp64Micro(visit[1]) AS session_start,
        fromUnixTimestamp64Micro(visit[-1]) AS session_end, length(visit) AS event_count
    FROM (
        SELECT user_id, arraySort(groupArray(toUnixTimestamp64Micro(ts))) AS times,
            arraySplit((t, pause) -> pause > {GAP}, times, arrayDifference(times)) AS visits
        FROM events GROUP BY user_id
    ) ARRAY JOIN visits AS visit, arrayEnumerate(visits) AS session_number"""
_CLICKHOUSE_AGGREGATES = f"""
    SELECT user_id, session_number, fromUnixTimestamp64Micro(visit[1].1) AS session_start,
        fromUnixTimestamp64Micro(visit[-1].1) AS session_end, length(visit) AS event_count,
        arrayReduce('sum', visit.2) AS spent, visit[1].3 AS entry
    FROM (
        SELECT user_id,
            arraySort(row -> row.1, groupArray((toUnixTimestamp64Micro(ts), amount, page))) AS rows,
            arraySplit((row, pause) -> pause > {GAP}, rows, arrayDifference(rows.1)) AS visits
        FROM events GROUP BY user_id
    ) ARRAY JOIN visits AS visit, arrayEnumerate(visits) AS session_number"""
CLICKHOUSE_COLUMNS = """ts DateTime64(6, 'UTC'), event LowCardinality(String),
    page LowCardinality(String), referrer LowCardinality(String), agent LowCardinality(String),
    amount Nullable(Float64), load_ms Int32"""
_SUMS_FIRST = """
    SELECT country, sum(spent) AS spent
    FROM (SELECT user_id, sum(amount) AS spent FROM events GROUP BY user_id) AS sums
    JOIN users USING (user_id) GROUP BY country"""
_DAYS_FIRST = """
    SELECT day, count() AS users
    FROM (SELECT user_id, arrayJoin(groupUniqArray(toDate(ts))) AS day FROM events GROUP BY user_id)
    GROUP BY day"""


class Job(NamedTuple):
    title: str
    goal: str
    sql: str | list[str]
    """What all contenders run; or for sessions, the aggregates that Cohabit is asked for."""
    clickhouse: tuple[str, ...] = ()
    """Further formulations."""
    duckdb: tuple[str, ...] = ()


def month(workload: Workload) -> None:
    _run(Clicks(workload.root, workload.scale), "")


def integers(workload: Workload) -> None:
    _run(Clicks(workload.root, workload.scale, has_integer_keys=True), ", integer keys")


def late(workload: Workload) -> None:
    _run(Clicks(workload.root, workload.scale, late_share=0.05), ", 5% late")


def hourly(workload: Workload) -> None:
    _run(Clicks(workload.root, workload.scale, hours_a_batch=1), ", hourly")


def jobs(clicks: Clicks) -> list[Job]:
    active = pq.read_table(clicks.batches[len(clicks.batches) // 2], columns=["user_id"])[0]
    someone, *others = map(repr, active.unique()[:17].to_pylist())
    return [
        Job("sessions", "5 times ClickHouse", [], (_CLICKHOUSE_SESSIONS,)),
        Job(
            "sessions with a sum and a first page",
            "5 times ClickHouse",
            ["sum(amount) AS spent", "first(page) AS entry"],
            (_CLICKHOUSE_AGGREGATES,),
        ),
        Job(
            "join with users, sum by country",
            "2 times DuckDB",
            "SELECT country, sum(amount) AS spent FROM events JOIN users USING (user_id)"
            " GROUP BY country",
            (_SUMS_FIRST,),
            (_SUMS_FIRST,),
        ),
        Job(
            "count, sum and last time of each user",
            "level with DuckDB",
            "SELECT user_id, count(*) AS events, sum(amount) AS spent, max(ts) AS seen"
            " FROM events GROUP BY user_id",
        ),
        Job(
            "distinct users each day",
            "2 times DuckDB",
            "SELECT CAST(ts AS DATE) AS day, count(DISTINCT user_id) AS users FROM events"
            " GROUP BY day",
            (_DAYS_FIRST,),
        ),
        Job(
            "top pages",
            "within 2 times of the faster",
            "SELECT page, count(*) AS views FROM events GROUP BY page ORDER BY 2 DESC, 1 LIMIT 10",
        ),
        Job(
            "the last day, by event",
            "within 2 times of the faster",
            "SELECT event, count(*) AS events FROM events"
            f" WHERE ts >= '{FIRST_DAY + clicks.days - 1} 00:00:00' GROUP BY event",
        ),
        Job(
            "one user's events",
            "within 2 times of the faster",
            f"SELECT * FROM events WHERE user_id = {someone}",
        ),
        Job(
            "one user's events, with a new id each time",
            "within 2 times of the faster",
            f"SELECT * FROM events WHERE user_id = <<{'|'.join(others)}>>",
        ),
        Job("count(*)", "within 5 times of the faster", "SELECT count(*) AS events FROM events"),
    ]


def _run(clicks: Clicks, label: str) -> None:
    homes, loads = {}, {}
    for name in CONTENDERS:
        homes[name], loads[name] = loaded(clicks, name)
    compare(f"load{label}", loads, "no slower than ClickHouse")
    _compare_sizes(homes["Cohabit"], homes["ClickHouse"])
    _add_tables_by_day(clicks, homes)
    for job in jobs(clicks):
        plain = (job.sql,) if isinstance(job.sql, str) else ()
        results = {
            "Cohabit": warm(cohabit_query, homes["Cohabit"], job.sql, repeats=5),
            "ClickHouse": fastest_clickhouse(homes["ClickHouse"], [*plain, *job.clickhouse]),
        }
        if plain:
            results["DuckDB"] = _fastest(duckdb_query, homes["DuckDB"], [*plain, *job.duckdb])
        compare(job.title + label, results, job.goal)


def loaded(clicks: Clicks, contender: str) -> tuple[Path, Measured]:
    load = {"Cohabit": cohabit_load, "ClickHouse": clickhouse_load, "DuckDB": duckdb_load}
    home = clicks.generate().directory / contender.lower()
    shutil.rmtree(home, ignore_errors=True)
    home.mkdir()
    return home, warm(load[contender], home, clicks.batches, clicks.users, repeats=0)


def homes(clicks: Clicks) -> dict[str, Path]:
    """Return each contender's directory, and load the clicks unless an earlier suite has."""
    found = {name: clicks.directory / name.lower() for name in CONTENDERS}
    if not (found["DuckDB"] / _DONE).exists():
        for name in CONTENDERS:
            loaded(clicks, name)
        _add_tables_by_day(clicks, found)
    return found


def _add_tables_by_day(clicks: Clicks, homes: dict[str, Path]) -> None:
    warm(clickhouse_by_day, homes["ClickHouse"], repeats=0)
    warm(duckdb_by_day, homes["DuckDB"], clicks.batches, repeats=0)
    (homes["DuckDB"] / _DONE).touch()


def _compare_sizes(ours: Path, theirs: Path) -> None:
    import cohabit

    size = sum(file["bytes"] for file in cohabit.open(ours).ls())
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        peer = pool.submit(clickhouse_size, str(theirs)).result()
    print(f"  the tables take {size / 1e6:,.0f} MB, and {peer / 1e6:,.0f} MB in ClickHouse")
    print("  target: at most 1.25 times as much")


def clickhouse_size(home: str) -> int:
    sizes = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = 'default'"
    return clickhouse_query(home, sizes)[0][0].as_py()


def fastest_clickhouse(home: Path, formulations: list[str]) -> Measured:
    ways = [sql + way for sql in formulations for way in ("", IN_ORDER)]
    return _fastest(clickhouse_query, home, ways)


def _fastest(query: Any, home: Path, formulations: list[str]) -> Measured:
    both = [
        sql.replace("FROM events", f"FROM {table}")
        for sql in formulations
        for table in ("events", "by_day")
    ]
    best = min(both, key=lambda sql: warm(query, home, sql, repeats=1).seconds)
    return warm(query, home, best, repeats=5)


def _anew(sql: str) -> str:
    sql = _IN_TURN.sub(lambda found: found[1].split("|")[next(_turns)], sql)
    return sql.replace(UNSEEN, str(time.time_ns()))


def cohabit_load(home: str, batches: list[str], users: str) -> Any:
    import cohabit

    store = cohabit.open(home)
    for batch in batches:
        store.load("events", batch, key="user_id", time="ts")
    store.load("users", users, colocate_with="events")
    return cohabit_query(home, "SELECT count(*) AS events FROM events")


def cohabit_query(home: str, sql: str | list[str]) -> Any:
    return cohabit_result(home, sql).to_arrow()


def cohabit_result(home: str, sql: str | list[str]) -> Any:
    import cohabit

    store = cohabit.open(home)
    return store.sql(_anew(sql)) if isinstance(sql, str) else store.sessionize("events", agg=sql)


def clickhouse_load(home: str, batches: list[str], users: str) -> Any:
    run = clickhouse(home).query
    key = "String" if pq.read_schema(users).types[0] == "string" else "Int64"
    # Merged parts need not stay on the disk.
    table = "ENGINE = MergeTree ORDER BY (user_id, ts) SETTINGS old_parts_lifetime = 0"
    run(f"CREATE TABLE events (user_id {key}, {CLICKHOUSE_COLUMNS}) {table}")
    run(f"CREATE TABLE users (user_id {key}, country LowCardinality(String)) ORDER BY user_id")
    for batch in batches:
        run(f"INSERT INTO events SELECT * FROM file('{batch}')")
    run(f"INSERT INTO users SELECT * FROM file('{users}')")
    run("OPTIMIZE TABLE events FINAL")
    return clickhouse_query(home, "SELECT count(*) AS events FROM events")


def clickhouse_by_day(home: str) -> None:
    run = clickhouse(home).query
    layout = "ENGINE = MergeTree PARTITION BY toDate(ts) ORDER BY (user_id, ts)"
    run(f"CREATE TABLE by_day AS events {layout}")
    run("INSERT INTO by_day SELECT * FROM events")
    run("OPTIMIZE TABLE by_day FINAL")


def clickhouse_query(home: str, sql: str) -> Any:
    # The table points into the answer's memory, which chdb frees with the answer.
    _answers.clear()
    _answers.append(clickhouse(home).query(_anew(sql), "Arrow"))
    return pa.ipc.open_file(_answers[0].get_memview().view()).read_all()


@cache
def clickhouse(home: str) -> Any:
    from chdb.session import Session

    session = Session(home)
    session.query("SET session_timezone = 'UTC', output_format_arrow_compression_method = 'none'")
    return session


def duckdb_load(home: str, batches: list[str], users: str) -> Any:
    database = _duckdb(home)
    database.execute(f"CREATE TABLE events AS FROM read_parquet({batches}) ORDER BY user_id, ts")
    database.execute(f"CREATE TABLE users AS FROM '{users}' ORDER BY user_id; CHECKPOINT")
    return duckdb_query(home, "SELECT count(*) AS events FROM events")


def duckdb_by_day(home: str, batches: list[str]) -> None:
    _duckdb(home).execute(f"CREATE TABLE by_day AS FROM read_parquet({batches}); CHECKPOINT")


def duckdb_query(home: str, sql: str) -> Any:
    return _duckdb(home).sql(_anew(sql)).to_arrow_table()


@cache
def _duckdb(home: str) -> Any:
    import duckdb

    return duckdb.connect(f"{home}/clicks.duckdb")
