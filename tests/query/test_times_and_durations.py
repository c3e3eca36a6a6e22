"""Times with nanoseconds, durations and zones, in SQL and in every kind of result."""

import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlalchemy
from helpers import at, bag, column, oracle, rows, types

import cohabit
from cohabit import dbapi
from cohabit.common.units import nanoseconds_of

pytestmark = pytest.mark.embedded

NANOSECONDS = [1_772_492_399_999_999_789 - n * 977_000_123_457 for n in range(6)]
KEYS = [1, 2] * 3
LATE = "TIMESTAMPTZ '2026-03-02 22:30:00+00'"


def events(unit, zone):
    numbers = NANOSECONDS if unit == "ns" else [n // 1000 for n in NANOSECONDS]
    return pa.table({"k": KEYS, "ts": pa.array(numbers, pa.timestamp(unit, zone))})


@pytest.fixture(scope="module")
def fine(tmp_path_factory):
    store = cohabit.open(tmp_path_factory.mktemp("times") / "store")
    for name, zone in ("zoned", "UTC"), ("wall", None):
        store.load(name, events("ns", zone), key="k", time="ts", buckets=2)
    return store


@pytest.mark.parametrize(
    ("table", "query"),
    [
        ("zoned", "SELECT epoch_us(ts), ts.epoch_ms(), isfinite(ts), epoch_us(ts) + 1 FROM t"),
        ("zoned", f"SELECT ts - DATE '2026-01-01', {LATE} - ts, age(ts, {LATE}) FROM t"),
        ("zoned", "SELECT ts - lag(ts) OVER (PARTITION BY k ORDER BY ts) FROM t"),
        ("zoned", "SELECT max(ts) - min(ts) FROM t GROUP BY k HAVING max(ts) - min(ts) > '1s'"),
        ("zoned", "FROM (SELECT epoch_us(ts), count(*) FROM t GROUP BY epoch_us(ts))"),
        ("zoned", "WITH c AS (SELECT ts a FROM t) SELECT (SELECT max(ts) FROM t) - a FROM c"),
        ("zoned", "SELECT epoch_us(ts - INTERVAL 100 YEAR) FROM t"),
        ("zoned", "SELECT k FROM t WHERE ts BETWEEN '0001-01-01' AND DATE '9999-12-31'"),
        ("wall", "SELECT ts < TIMESTAMP '9999-12-31', least(ts, '9999-12-31') FROM t"),
        ("wall", "SELECT lead(ts, 1, '9999-12-31') OVER (ORDER BY ts), ts IN ('0001-1-1') FROM t"),
        ("wall", "SELECT epoch_ms(ts), count(*) FROM t GROUP BY epoch_ms(ts)"),
        ("zoned", "SELECT ts < '9999-12-31', count(*) FROM t GROUP BY ts < '9999-12-31'"),
        ("wall", f"SELECT ts < {LATE}, greatest({LATE}, ts), coalesce(ts, {LATE}) FROM t"),
        ("wall", f"SELECT k FROM t WHERE ts BETWEEN {LATE} AND now()"),
        ("wall", "SELECT epoch_ms(ts), ts::TIMETZ::TEXT, ts::TIMESTAMP_S FROM t"),
    ],
)
def test_nine_digits_give_what_six_do(fine, table, query):
    expected = oracle(query, t=events("us", "UTC" if table == "zoned" else None))
    found = fine.sql(re.sub(r"FROM t\b", f"FROM {table} t", query)).to_arrow()
    assert rows(found) == rows(expected)
    assert "FROM t)" in query or found.column_names == expected.column_names


def test_only_what_duckdb_refuses_loses_its_nanoseconds(fine):
    query = "SELECT epoch_ns(ts), epoch_us(ts) FROM zoned WHERE k = ? AND epoch_us(ts) > ?"
    for key in (1, 2):
        own = NANOSECONDS[key - 1 :: 2]
        assert rows(fine.sql(query, [key, 0])) == bag(*((n, n // 1000) for n in own))
    assert fine.sql("DESCRIBE SELECT ts - ts FROM zoned").to_arrow()[1].to_pylist() == ["INTERVAL"]
    with pytest.raises(cohabit.UsageError, match=r"sqrt\(TIMESTAMP"):
        fine.sql("SELECT sqrt(ts) FROM zoned")


def test_a_parameter_beyond_the_years_of_nanoseconds(fine):
    query = "SELECT epoch_ns(ts) FROM wall WHERE ts < ?"
    for bound in (datetime(2030, 1, 1), datetime(2031, 1, 1), datetime.max):
        assert rows(fine.sql(query, [bound])) == bag(*zip(NANOSECONDS))
    for year in (2030, 2031, 2032, 9999):
        assert rows(fine.sql(query.replace("?", f"'{year}-01-01'"))) == bag(*zip(NANOSECONDS))


@pytest.mark.parametrize("table", ["zoned", "wall"])
def test_a_time_from_pandas_finds_its_row(fine, table):
    last = fine.sql(f"SELECT max(ts) FROM {table}").to_pandas().iloc[0, 0]
    query = f"SELECT epoch_ns(ts), $1 - ts FROM {table} WHERE ts = $1 AND k = $2"
    for zone in (None, "Europe/Berlin"):
        found = fine.sql(query, [last, 1], timezone=zone).to_pandas()
        assert found.to_dict("list") == {
            "epoch_ns(ts)": NANOSECONDS[:1],
            "($1 - ts)": [timedelta()],
        }


def test_sessions_of_times_with_nanoseconds(fine):
    spans = oracle("SELECT k, max(ts) - min(ts) FROM t GROUP BY k", t=events("us", "UTC"))
    query = "SELECT k, session_end - session_start FROM sessionize('zoned', gap := 'PT60M')"
    assert rows(fine.sql(query)) == rows(spans)
    found = fine.sessionize("zoned", gap="1h", agg="max(ts) - min(ts)", where="epoch_us(ts) > 0")
    assert rows(found.to_arrow().select(["k", "(max(ts) - min(ts))"])) == rows(spans)


def test_clients_take_times_with_nanoseconds(fine):
    engine = sqlalchemy.create_engine(f"cohabit:///{fine.path}")
    kind = sqlalchemy.inspect(engine).get_columns("zoned")[1]["type"]
    assert isinstance(kind, sqlalchemy.TIMESTAMP) and kind.timezone
    query = "SELECT max(ts), [max(ts)], {'at': max(ts)} FROM zoned"
    cursor = dbapi.connect(fine.path).execute(query)
    last = datetime(2026, 3, 2, 22, 59, 59, 999_999, UTC)
    assert cursor.fetchall() == [(last, [last], {"at": last})]
    assert cursor.description[0][1] == dbapi.DATETIME


@pytest.fixture
def visits(store):
    times = map(at, ["2024-03-01 10:00", "2024-03-03 11:30:00.5", "2024-03-01 10:00"])
    table = pa.table({"k": [1, 1, 2], "ts": list(times), "e": ["a", "b", "a"]})
    store.load("visits", table, key="k", time="ts", buckets=2)
    return store


SPANS = "SELECT k, nullif(min(ts) - max(ts), INTERVAL 0 DAY) AS d FROM visits GROUP BY k ORDER BY k"
SPAN = -timedelta(days=2, hours=1, minutes=30, seconds=0.5)


def test_an_interval_becomes_a_duration(visits, tmp_path):
    result = visits.sql(SPANS)
    assert result.to_polars()["d"].to_list() == [SPAN, None]
    frame = result.to_pandas()
    assert frame["d"].dtype == "timedelta64[us]" and frame["d"].tolist() == [SPAN, pandas.NaT]
    visits.sql(SPANS.removesuffix(" ORDER BY k")).into("stored")
    visits.load("framed", result.to_arrow(), key="k", buckets=1)
    for name, options in {"parquet": {}, "csv": {"types": {"d": "duration"}}}.items():
        result.write(tmp_path / f"out.{name}")
        visits.load(name, tmp_path / f"out.{name}", key="k", buckets=1, **options)
    assert pq.read_table(tmp_path / "out.parquet")["d"].to_pylist() == [SPAN, None]
    for table in ("stored", "framed", "parquet", "csv"):
        assert column(visits, table, "d") == [SPAN, None]
    assert rows(visits.sql(f"SELECT k FROM stored JOIN ({SPANS}) USING (k, d)")) == bag((1,))
    visits.load("visits", pa.table({"k": [2], "ts": [at("09:00")]}))
    assert visits.refresh("stored")[0].how == "part"
    assert column(visits, "stored", "d") == [SPAN, -timedelta(hours=1)]


def test_a_duration_keeps_its_unit_as_text(store):
    spans = pa.table({"k": [1, 2], "d": pa.array([-1500, None], pa.duration("ms"))})
    store.load("t", spans, key="k", buckets=1)
    store.alter("t", types={"d": "text"})
    assert column(store, "t", "d") == ["-1500ms", None]
    store.alter("t", types={"d": "duration"})
    assert column(store, "t", "d") == [timedelta(seconds=-1.5), None]


def test_nested_intervals_and_those_of_operators(visits, tmp_path):
    nested = visits.sql(f"SELECT k, [d] l, {{'d': d}} s, MAP {{1: d}} m FROM ({SPANS}) WHERE k = 1")
    expected = [{"k": 1, "l": [SPAN], "s": {"d": SPAN}, "m": [(1, SPAN)]}]
    nested.write(tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet").to_pylist() == expected
    funnel = visits.sql("FROM funnel('visits', steps := [$$e = 'a'$$, $$e = 'b'$$])")
    funnel.into("steps", key="step")
    assert column(visits, "steps", "median_time") == [None, -SPAN]
    visits.sessionize("visits", gap="1w", agg="min(ts) - max(ts) AS d").into("sessions")
    assert column(visits, "sessions", "d") == [SPAN, timedelta()]


def test_months_are_no_duration(visits, tmp_path):
    months = visits.sql("SELECT k, to_months(k::int) AS d FROM visits")
    for use in (
        months.to_polars,
        lambda: months.into("x"),
        lambda: months.write(tmp_path / "x.parquet"),
    ):
        with pytest.raises(cohabit.UsageError, match="'d' has an interval with months"):
            use()
    assert sorted(each.months for each in months.to_pandas()["d"]) == [1, 1, 2]
    assert not (tmp_path / "x.parquet").exists()


def test_sums_are_numbers_in_pandas(fine):
    query = "SELECT sum(k) a, sum(k) FILTER (false) b, sum(k) << 70 c, sum(k * 0.5) d FROM wall"
    frame = fine.sql(query).to_pandas()
    assert list(map(str, frame.dtypes)) == ["int64", "Int64", "object", "object"]
    assert (frame["a"][0], frame["c"][0]) == (9, 9 << 70)


@pytest.mark.parametrize(
    "text",
    [
        "1h30m",
        "-90m",
        "PT1H30M",
        "P1DT0.5S",
        "P2W",
        "01:30:00",
        "2 days 01:30:00.25",
        "-1 days +23:00:00",
    ],
)
def test_durations_mean_what_they_do_to_pandas(text):
    assert nanoseconds_of(text) == pandas.Timedelta(text).to_numpy() // np.timedelta64(1, "ns")


@pytest.mark.parametrize("text", ["P1M", "P1Y", "P", "PT", "1:30", "90", "1:75:00", "--1h"])
def test_what_has_no_fixed_length_is_no_duration(text):
    assert nanoseconds_of(text) is None


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("UTC+2", 2),
        ("-03", -3),
        ("gmt+0530", 5.5),
        ("asia/tokyo", 9),
        (timezone(timedelta(hours=5.75)), 5.75),
    ],
)
def test_all_commands_take_the_same_zones(store, write, zone, hours):
    text = "k,ts\n1,2024-03-01 23:59\n1,2024-03-02 00:01\n"
    store.load("t", write("a.csv", text), key="k", time="ts", timezone=zone, buckets=1)
    first = at("23:59").replace(tzinfo=timezone(timedelta(hours=hours)))
    assert min(column(store, "t", "ts")) == first and "UTC" in types(store, "t")["ts"]
    local = store.sql("SELECT min(ts), min(ts)::timestamp FROM t", timezone=zone)
    assert rows(local) == bag((first, at("23:59")))
    assert local.to_polars().item(0, 0) == first
    assert store.sessionize("t", split_days=zone).stats.rows == 2
