"""Values that DuckDB, Arrow or Parquet's statistics would get wrong if they were left to it."""

from datetime import date, datetime, timedelta

import pyarrow as pa
import pytest
from helpers import bag, rows

import cohabit

BERLIN = "Europe/Berlin"
LONG = 10_000_000_000
"""Seconds, which are more nanoseconds than 64 bits hold."""


@pytest.mark.also_on_hdfs
def test_the_extremes_of_floats_in_one_file(store):
    table = pa.table({"k": [1, 1, 1], "v": [1.5, 2.5, 4.0], "w": pa.array([0, 1, 2], pa.float32())})
    store.load("bucketed", table, key="k", buckets=1)
    store.load("whole", table, everywhere=True)
    for row in range(3):
        store.load("three", table[row : row + 1], key="k", buckets=1, compact=False)
    # The second time, DuckDB has all the footers at hand.
    for name in ("bucketed", "whole", "three", "three"):
        assert rows(store.sql(f"SELECT max(v), max(w), min(w)::text FROM {name}")) == bag(
            (4.0, 2.0, "0.0")
        )
        largest = f"SELECT v FROM {name} WHERE v = (SELECT max(v) FROM {name})"
        assert rows(store.sql(largest)) == bag((4.0,))


@pytest.mark.embedded
def test_group_by_all_with_only_constants_groups_nothing(store):
    store.load("t", pa.table({"k": [5, 5, 5, 6]}), key="k")
    assert rows(store.sql("SELECT 1 FROM t WHERE k = 5 GROUP BY ALL")) == bag((1,), (1,), (1,))
    assert rows(store.sql("SELECT DISTINCT 1 FROM t WHERE k = 5 GROUP BY ALL")) == bag((1,))
    assert rows(store.sql("SELECT 1, count(*) FROM t WHERE k = 5 GROUP BY ALL")) == bag((1, 3))


def test_a_long_interval_passes_from_a_task_to_the_coordinator(store):
    store.load("t", pa.table({"k": [1, 2], "s": [60, LONG]}), key="k", buckets=4)
    for total, expected in {
        "epoch(max(to_seconds(s)))": LONG,
        "epoch(avg(to_seconds(s)))": (LONG + 60) / 2,
        "epoch(arg_max(to_seconds(s), k))": LONG,
        "epoch(max([to_seconds(s)])[1])": LONG,
        "min(-to_seconds(s) - to_months(13) + to_days(2))::text": (
            "-1 year -1 month 2 days -2777777:46:40"
        ),
    }.items():
        result = store.sql(f"SELECT {total} FROM t")
        assert rows(result) == bag((expected,)) and result.explain().tier == 3


@pytest.mark.embedded
def test_a_value_that_arrow_cannot_hold_is_carried_over_or_reported(store, caplog):
    store.load("t", pa.table({"k": [1], "s": [LONG]}), key="k")
    (interval,) = store.sql("SELECT to_seconds(s) FROM t").to_arrow()[0].to_pylist()
    assert interval == (0, LONG // 86_400, LONG % 86_400 * 10**9)
    nested = "[[{0}]]", "{{a: 1, b: ({0}, 2)}}", "MAP {{1: {0}}}", "union_value(a := {0})"
    for each in nested:
        assert store.sql(f"SELECT {each.format('to_hours(2000000)')} FROM t").stats.rows == 1
    for value in (each.format("to_seconds(s)") for each in nested):
        with pytest.raises(cohabit.UsageError, match="too large for Arrow"):
            store.sql(f"SELECT {value} FROM t").to_arrow()
    assert store.sql("SELECT [to_seconds(k)] FROM t").to_arrow()[0][0].as_py() == [(0, 0, 10**9)]
    assert store.sql("SELECT md5_number('a')").stats.rows == 1 and "turns negative" in caplog.text


@pytest.fixture
def past_midnight(store):
    """An event at 00:30 on 2 March in Berlin, which is still 1 March in UTC."""
    since = datetime(2026, 3, 1, 23, 30) - datetime(1970, 1, 1)
    time = pa.array([since // timedelta(microseconds=1) * 1000 + 1], pa.timestamp("ns", "UTC"))
    store.load("t", pa.table({"k": [1], "d": [date(2026, 3, 2)], "ts": time}), key="k", time="ts")
    return store


def test_times_with_nanoseconds_keep_to_the_zone(past_midnight):
    for query, expected in {
        "SELECT k FROM t WHERE ts >= date '2026-03-02'": 1,
        "SELECT k FROM t WHERE ts BETWEEN d AND d + INTERVAL 1 HOUR": 1,
        "SELECT k FROM t WHERE ts >= d::timestamp_s": 1,
        "SELECT count(*) FROM t a ASOF JOIN t b ON a.ts >= b.d": 1,
        "SELECT count(*) FROM sessionize('t') WHERE session_start >= date '2026-03-02'": 1,
        "SELECT ts >= d FROM t GROUP BY ts >= d": True,
        "SELECT count_if(ts >= d) FROM t HAVING count_if(ts >= d) > 0": 1,
        "SELECT min(x)::text FROM (SELECT ts x FROM t UNION ALL SELECT d FROM t)": (
            "2026-03-02 00:00:00+01"
        ),
        "SELECT greatest(ts, d)::text FROM t": "2026-03-02 00:30:00.000000001+01",
        "SELECT ts::timetz::text FROM t": "00:30:00+01",
        "SELECT ts::timestamptz::timestamptz_ns >= d FROM t": True,
        "SELECT timestamptz_ns '2026-03-02 00:30' >= date '2026-03-02'": True,
        "SELECT ts::timestamp_s FROM t": datetime(2026, 3, 2, 0, 30),
    }.items():
        assert rows(past_midnight.sql(query, timezone=BERLIN)) == bag((expected,)), query
    late = past_midnight.sql("SELECT ts >= ? FROM t", [date(2026, 3, 2)], timezone=BERLIN)
    assert late.to_arrow().to_pylist() == [{"(ts >= $1)": True}]
    assert rows(past_midnight.sql("SELECT ts >= d FROM t")) == bag((False,))


@pytest.mark.embedded
def test_a_cast_that_cannot_be_kept_to_the_zone_is_refused(past_midnight, caplog):
    for query in ("FROM t WHERE ts > ANY (SELECT d FROM t)", "SUMMARIZE FROM t WHERE ts >= d"):
        with pytest.raises(cohabit.UsageError, match="::timestamptz"):
            past_midnight.sql(query, timezone=BERLIN)
    advised = "SELECT k FROM t WHERE ts > ANY (SELECT d::timestamptz FROM t)"
    assert rows(past_midnight.sql(advised, timezone=BERLIN)) == bag((1,))
    past_midnight.sql("PIVOT t ON k USING count(*)", timezone=BERLIN)
    assert "may ignore the zone" in caplog.text


@pytest.mark.parametrize("duration", ["1M", "6 M", "1.5M", "1M2d", "6M12h"])
@pytest.mark.embedded
def test_a_capital_m_may_be_minutes_or_months(past_midnight, tmp_path, duration):
    store = past_midnight
    for call in (
        lambda: store.funnel("t", ["k = 1"], within=duration),
        lambda: store.sessionize("t", gap=duration),
        lambda: store.sql(f"CREATE VIEW v AS FROM sessionize('t', gap := '{duration}')"),
        lambda: store.vacuum(keep=duration),
        lambda: store.backup(tmp_path / "backup", keep=duration),
    ):
        with pytest.raises(cohabit.UsageError, match="ambiguous"):
            call()
    assert not (tmp_path / "backup").exists()


@pytest.mark.embedded
def test_durations_that_are_not_ambiguous_stay_as_they_were(store, monkeypatch):
    times = [datetime(2026, 3, 1) + timedelta(minutes=minutes) for minutes in (0, 80, 180)]
    store.load("t", pa.table({"k": [1] * 3, "ts": times}), key="k", time="ts")
    for gap in ("90m", "90MIN", "1H30M", "89M60S", "5400000MS"):
        assert store.sessionize("t", gap=gap).stats.rows == 2
    sessions = "FROM sessionize('t', gap := '90M')"
    with monkeypatch.context() as earlier:
        earlier.setattr("cohabit.common.units._check_unambiguous", lambda duration: None)
        store.sessionize("t", gap="90M").into("visits")
        store.sql(sessions).into("by_sql")
        store.sql(f"CREATE VIEW as_view AS {sessions}")
        store.sql(f"CREATE MACRO as_macro() AS TABLE {sessions}")
    assert [report.rows for report in store.refresh(full=True)] == [2, 2]
    assert store.sql("FROM as_view UNION ALL FROM as_macro()").stats.rows == 4
