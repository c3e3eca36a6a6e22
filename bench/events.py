"""Funnels, retention and paths on the month of clicks, and the refresh of derived tables."""

import logging
import shutil
import statistics
import time
from datetime import timedelta
from typing import Any, NamedTuple

import pyarrow.compute as pc
import pyarrow.parquet as pq

import cohabit
from bench import month
from bench.clicks import FIRST_DAY, Clicks
from bench.measure import compare, fingerprint_of, warm
from bench.workload import Workload

_STEPS = ["event = 'view'", "event = 'cart'", "event = 'buy'"]
_LEVELS = f"""
    SELECT user_id, windowFunnel({86400 * 10**6})(
        toUInt64(toUnixTimestamp64Micro(ts)), {", ".join(_STEPS)}) AS level
    FROM events {{}} GROUP BY user_id"""
_LEVELS_BOTH_WAYS = [_LEVELS.format(w) for w in ("", "WHERE event IN ('view', 'cart', 'buy')")]
_EACH_STEP = "ARRAY JOIN range(1, level + 1) AS step"
_BY_DAYS = """
    SELECT cohort, day - cohort AS period, count() AS keys
    FROM (
        SELECT groupUniqArray(toDate(ts)) AS days, arrayMin(days) AS cohort
        FROM events GROUP BY user_id
    ) ARRAY JOIN days AS day GROUP BY cohort, period"""
# This one holds no more than 64 days.
_BY_BITS = f"""
    SELECT toDate('{FIRST_DAY}') + days[1] AS cohort, day - days[1] AS period, count() AS keys
    FROM (
        SELECT bitPositionsToArray(groupBitOr(
            bitShiftLeft(toUInt64(1), toDate(ts) - toDate('{FIRST_DAY}')))) AS days
        FROM events GROUP BY user_id
    ) ARRAY JOIN days AS day GROUP BY cohort, period"""
_PATHS = f"""
    SELECT arraySlice(visit, 1, 5) AS path, count() AS sessions
    FROM (
        SELECT arraySort(row -> row.1, groupArray((toUnixTimestamp64Micro(ts), {{}}))) AS rows,
            arraySplit((value, pause) -> pause > {month.GAP}, rows.2, arrayDifference(rows.1))
                AS visits
        FROM events GROUP BY user_id
    ) ARRAY JOIN visits AS visit GROUP BY path"""
_COMPARED = ("country", "step", "cohort", "period", "keys", "path", "sessions")
_VIEWS = {
    "quick": "FROM events WHERE load_ms < 2000",
    "visits": "SELECT user_id, ts, event, session_number FROM sessionize(events, label := true)",
}
_FUNNELS = {
    "plain": ("events", {}),
    "a trend by day": ("events", {"trend": "day"}),
    "a trend by week": ("events", {"trend": "week"}),
    "by country": ("events", {"by": "country"}),
    "by country, each": ("events", {"by": "country", "attribute": "each"}),
    "by agent": ("events", {"by": "agent"}),
    "by agent, each": ("events", {"by": "agent", "attribute": "each"}),
    "by referrer": ("events", {"by": "referrer"}),
    "by referrer, each": ("events", {"by": "referrer", "attribute": "each"}),
    "for each user and agent": ("events", {"unit": ["user_id", "agent"]}),
    "of a view with a filter": ("quick", {}),
    "of a view, for each session": ("visits", {"unit": ["user_id", "session_number"]}),
}
_REFRESHES = 5
# Each kind of derived table, with its query and its key.
_DERIVED = {
    "sessions": (None, None),
    "row by row": ("SELECT page, user_id, ts, amount FROM events WHERE event = 'buy'", "page"),
    "sums by key": ("SELECT user_id, count(*) AS n, max(ts) AS seen FROM events GROUP BY 1", None),
    "others by key": (
        "SELECT user_id, count(DISTINCT page) AS pages FROM events GROUP BY 1",
        None,
    ),
    "sums by day": (
        "SELECT ts::date AS day, event, count(*) AS n FROM events GROUP BY 1, 2",
        "day",
    ),
    "others by day": (
        "SELECT ts::date AS day, page, count(DISTINCT user_id) AS n FROM events GROUP BY 1, 2",
        "day",
    ),
}


class Job(NamedTuple):
    title: str
    times: int
    """The goal, as a multiple of ClickHouse's speed."""
    method: str
    arguments: dict[str, Any]
    clickhouse: list[str]


JOBS = [
    Job(
        "funnel of three steps",
        5,
        "funnel",
        {"steps": _STEPS, "within": "1d"},
        [
            f"SELECT step, count() AS keys FROM ({levels}) {_EACH_STEP} GROUP BY step"
            for levels in _LEVELS_BOTH_WAYS
        ],
    ),
    Job(
        "the same by country",
        5,
        "funnel",
        {"steps": _STEPS, "within": "1d", "by": "country"},
        [
            f"SELECT country, step, count() AS keys FROM ({levels}) AS levels"
            f" JOIN users USING (user_id) {_EACH_STEP} GROUP BY country, step"
            for levels in _LEVELS_BOTH_WAYS
        ],
    ),
    Job("retention by day", 3, "retention", {"period": "day"}, [_BY_DAYS, _BY_BITS]),
    Job("all paths of five pages", 3, "paths", {"column": "page"}, [_PATHS.format("page")]),
    Job(
        "the top 20 of them",
        3,
        "paths",
        {"column": "page", "top": 20},
        [_PATHS.format("page") + " ORDER BY sessions DESC, path LIMIT 20"],
    ),
    Job("paths of five events", 3, "paths", {"column": "event"}, [_PATHS.format("event")]),
]


def funnels(workload: Workload) -> None:
    clicks = Clicks(workload.root, workload.scale)
    ours, theirs = (month.loaded(clicks, name)[0] for name in ("Cohabit", "ClickHouse"))
    warm(month.clickhouse_by_day, theirs, repeats=0)
    for job in JOBS:
        peer = month.fastest_clickhouse(theirs, job.clickhouse)
        own = warm(cohabit_query, ours, job.method, job.arguments, repeats=5)
        compare(job.title, {"Cohabit": own, "ClickHouse": peer}, f"{job.times} times ClickHouse")


def trends(workload: Workload) -> None:
    """Time the other kinds of funnel against the plain one."""
    home = month.homes(Clicks(workload.root, workload.scale))["Cohabit"]
    for name, query in _VIEWS.items():
        cohabit.open(home).sql(f"CREATE OR REPLACE VIEW {name} AS {query}")
    print("\na funnel of three steps within a day")
    plain = None
    for title, (source, options) in _FUNNELS.items():
        found = warm(funnel_of, home, source, options, repeats=9, most_seconds=3)
        plain = plain or found.seconds
        ratio, peak = found.seconds / plain, found.peak_bytes / 1e6
        print(f"  {title:36} {found.seconds:6.3f} s {ratio:6.2f} x {peak:6,.0f} MB", flush=True)
    print("  target: with a trend or with each, at most 1.5 times as long as the plain one")


def funnel_of(home: str, source: str, options: dict[str, Any]) -> None:
    logging.getLogger("cohabit").setLevel(logging.ERROR)
    cohabit.open(home).funnel(source, _STEPS, within="1d", **options).to_arrow()


def cohabit_query(home: str, method: str, arguments: dict[str, Any]) -> Any:
    """The peer leaves out the times to convert, the shares and the rows that count no key."""
    rows = getattr(cohabit.open(home), method)("events", **arguments).to_arrow()
    rows = rows.select([name for name in rows.column_names if name in _COMPARED])
    return rows.filter(pc.greater(rows["keys"], 0)) if "keys" in rows.column_names else rows


def refresh(workload: Workload) -> None:
    """The month is loaded again and again, 30 days later each time, until a year has passed."""
    clicks = Clicks(workload.root, workload.scale).generate()
    home = clicks.directory / "refreshed"
    shutil.rmtree(home, ignore_errors=True)
    store, first = cohabit.open(home), 0
    print("\nrefreshing derived tables after one more day")
    for name, days in {"a month": clicks.days, "a year": 365}.items():
        for day in range(first, days - _REFRESHES):
            _load_day(store, clicks, day)
        tables = {kind: kind.replace(" ", "_") for kind in _DERIVED}
        anew = {kind: _seconds(_make, store, kind, table) for kind, table in tables.items()}
        refreshes, first = {kind: [] for kind in tables}, days
        for day in range(days - _REFRESHES, days):
            _load_day(store, clicks, day)
            for kind, table in tables.items():
                refreshes[kind].append(_seconds(store.refresh, table))
        for kind, table in tables.items():
            whole = min(anew[kind], _seconds(_make, store, kind, "anew"))
            rows = [fingerprint_of(store.sql(f"FROM {each}")) for each in (table, "anew")]
            if rows[0] != rows[1]:
                raise SystemExit(f"{kind}: the refreshed table differs from one that is made anew")
            store.drop("anew")
            middle = statistics.median(refreshes[kind])
            print(
                f"  after {name:8} {kind:14} {middle:6.2f} s, at most {max(refreshes[kind]):.2f} s;"
                f" making its {rows[0][0]:,} rows anew takes {whole:.2f} s, {whole / middle:.1f} x",
                flush=True,
            )
    print("  target: 5 times as fast as making it anew, and no longer after a year")
    shutil.rmtree(home)


def _make(store: cohabit.Store, kind: str, table: str) -> None:
    query, key = _DERIVED[kind]
    result = store.sql(query) if query else store.sessionize("events")
    result.into(table, replace=True, key=key)


def _load_day(store: cohabit.Store, clicks: Clicks, day: int) -> None:
    rows = pq.read_table(clicks.batches[day % clicks.days])
    times = pc.add(rows["ts"], timedelta(day - day % clicks.days))
    store.load("events", rows.set_column(1, "ts", times), key="user_id", time="ts")


def _seconds(work: Any, *arguments: object, **options: object) -> float:
    started = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - started
