"""SQL by key runs in kernels, sorts only what is out of order, and gives DuckDB's rows."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from random import Random

import pyarrow as pa
import pytest
from helpers import oracle
from query_generator import difference

from cohabit.query.pipelines.evaluator import KERNEL_SLICES, PLAIN_SLICES, SORTED_ROWS

START = datetime(1969, 12, 30)
BY_TIME = "PARTITION BY k ORDER BY ts"


def events(day, count=300):
    random = Random(day)

    def values(make):
        return [None if random.random() < 0.1 else make() for _ in range(count)]

    seconds = random.sample(range(86_400), count)
    columns = {
        "k": values(lambda: f"user {random.randrange(40)}"),
        "ts": [START + timedelta(days=day, seconds=each) for each in seconds],
        "page": values(lambda: random.choice("abc")),
        "x": values(lambda: random.randrange(100)),
        "price": pa.array(
            values(lambda: Decimal(random.randrange(-99, 999)) / 100), pa.decimal128(9, 2)
        ),
    }
    return pa.table(columns)


TABLES = {
    "e": pa.concat_tables(map(events, range(4))),
    "u": pa.table({"k": [None, *(f"user {n}" for n in range(20, 60))], "land": ["x", *"ab" * 20]}),
    "pages": pa.table({"page": ["a", "b", "z"], "section": ["shop", "help", "none"]}),
}
VISITS = f"""
    WITH marked AS (
        SELECT *, if(ts - lag(ts) OVER ({BY_TIME}) <= INTERVAL 3 HOUR, 0, 1) AS is_new FROM e
    ), visits AS (SELECT *, sum(is_new) OVER ({BY_TIME}) AS visit FROM marked)"""
# What the kernels do for each query, as `--explain` says. None of them has to sort.
QUERIES = {
    f"SELECT k, lag(page, 2, 'none') OVER ({BY_TIME}), lead(x) OVER ({BY_TIME}) FROM e": "window",
    f"FROM e WHERE x > 9 QUALIFY row_number() OVER ({BY_TIME} DESC) = 1": "filter, window",
    f"SELECT ts, sum(price) OVER ({BY_TIME}), ntile(4) OVER ({BY_TIME}) FROM e": "window",
    f"SELECT k, rank() OVER ({BY_TIME}::date), max(x) OVER ({BY_TIME}::date DESC) FROM e": "window",
    f"SELECT ts, avg(x) OVER ({BY_TIME} RANGE INTERVAL 9 HOUR PRECEDING) FROM e": "window",
    f"SELECT ts, last(page IGNORE NULLS) OVER ({BY_TIME} ROWS 3 PRECEDING) FROM e": "window",
    "SELECT ts, count(*) OVER (PARTITION BY page, k ORDER BY ts) FROM e": "window",
    f"{VISITS} SELECT first(page) OVER (PARTITION BY k, visit ORDER BY ts) FROM visits": "window",
    f"{VISITS} SELECT k, visit, max(ts) - min(ts) FROM visits GROUP BY ALL": "window, group",
    f"SELECT land, lag(ts) OVER ({BY_TIME}) FROM e JOIN u USING (k)": "join, window",
    f"SELECT lag(section) OVER ({BY_TIME}), ts FROM e LEFT JOIN pages USING (page)": "join, window",
    f"SELECT lag(x) OVER ({BY_TIME}), ts FROM e WHERE x > (SELECT avg(x) FROM e)": "filter, window",
    "SELECT k, arg_min(page, ts), sum(-x) FILTER (page = 'a') FROM e GROUP BY k": "group, filter",
    "SELECT k, string_agg(page, '>' ORDER BY ts), median(x) FROM e GROUP BY k": "group",
    "SELECT k FROM e GROUP BY k HAVING count(DISTINCT ts::date) = 4": "group, filter",
    "SELECT k, sum(price) AS s FROM e GROUP BY k ORDER BY s DESC, k LIMIT 1": "group, limit",
    "SELECT DISTINCT ON (k) k, page FROM e ORDER BY k, ts DESC": "group",
    "SELECT page, hour(ts), count(DISTINCT k), avg(x) FROM e GROUP BY ALL": "group",
    "SELECT count(*) FROM e WHERE k IN (SELECT k FROM u WHERE land = 'a')": "filter, join, group",
    f"SELECT ts::date AS ts, NULL AS n FROM e QUALIFY row_number() OVER ({BY_TIME}) = 2": "window",
    "SELECT k, sum(x) AS x FROM (SELECT *, NULL AS n FROM e) GROUP BY k HAVING x > 999": "group",
    "SELECT k, max(x) FROM (SELECT k, x FROM e UNION ALL SELECT k, 1 FROM u) GROUP BY k": "union",
    "SELECT k_1, max(x) FROM (FROM e JOIN u ON e.k = u.k) GROUP BY k, k_1": "join, group",
    "FROM u WHERE EXISTS (SELECT 1 AS one FROM e WHERE e.k = u.k LIMIT 1)": "join",
    "FROM u WHERE NOT EXISTS (FROM e WHERE e.k = u.k AND x > 90)": "filter, join",
    "SELECT a.ts, b.x FROM e a ASOF LEFT JOIN e b ON a.k = b.k AND a.ts > b.ts": "asof join",
}


def fill(store):
    for day in range(4):
        store.load("e", events(day), key="k", time="ts", buckets=2)
    store.load("u", TABLES["u"], colocate_with="e")
    store.load("pages", TABLES["pages"], key="page")
    return store


def counts_of(store, query, tables=TABLES, **options):
    """Check a query's rows against DuckDB's, and return what its tasks have counted."""
    result = store.sql(query, **options)
    assert difference(result.to_arrow(), oracle(query, is_native=True, **tables)) is None, query
    return result._execution.metrics.counts


@pytest.mark.embedded
def test_kernels_use_the_stored_order(store):
    fill(store)
    for query, actions in QUERIES.items():
        counts = counts_of(store, query)
        assert counts[KERNEL_SLICES], query
        assert (counts[PLAIN_SLICES], counts[SORTED_ROWS]) == (0, 0), query
        assert f"duckdb, with kernels to {actions}" in str(store.sql(query).explain()), query


@pytest.mark.slow
@pytest.mark.also_on_hdfs
def test_a_cluster_runs_the_same_kernels(cluster):
    fill(cluster)
    for query in list(QUERIES)[1::3]:
        assert counts_of(cluster, query)[KERNEL_SLICES], query


@pytest.mark.embedded
def test_late_events_sort_only_their_own_keys(store):
    late = (
        events(0, 1).set_column(0, "k", [["user 7"]]).set_column(1, "ts", [[START - timedelta(1)]])
    )
    fill(store).load("e", late, compact=False)
    tables = {"e": pa.concat_tables([TABLES["e"], late], promote_options="default")}
    counts = counts_of(store, f"SELECT ts, lag(ts) OVER ({BY_TIME}) FROM e", tables)
    assert counts[SORTED_ROWS] == tables["e"]["k"].to_pylist().count("user 7")


@pytest.mark.embedded
def test_a_hot_key_is_left_to_duckdb_and_the_others_are_not(store, tiny_buffers):
    table = pa.table({"k": [*range(200), *[100] * 400], "ts": range(600)})
    store.load("t", table, key="k", buckets=1)
    counts = counts_of(store, f"SELECT ts, sum(ts) OVER ({BY_TIME}) FROM t", {"t": table})
    assert counts[PLAIN_SLICES] == 1
    assert counts[KERNEL_SLICES] > 1


@pytest.mark.embedded
def test_extreme_values_keep_their_meaning(store):
    nan, far = float("nan"), 2**63 - 1
    columns = {
        "k": [1, 1, 1, 1, 2, 2],
        "n": [far, far, -far - 1, 3, None, -5],
        "f": [nan, -0.0, 0.0, float("inf"), 1e300, -nan],
        "u": pa.array([2**64 - 1, 0, 2**63, 7, 1, None], pa.uint64()),
        "d": pa.array([10**30, 1, -(10**30), 2, 3, 4], pa.decimal128(38)),
        "small": pa.array([-128, 127, 0, -128, None, 5], pa.int8()),
        "at": pa.array([far, 0, -far, 5, 7, None], pa.timestamp("us")),
    }
    tables = {"t": pa.table(columns)}
    store.load("t", tables["t"], key="k", buckets=1)
    for name in ("n", "f", "u", "d", "small"):
        over = f"PARTITION BY k ORDER BY {name}"
        for items in (
            f"k, sum({name}), min({name}), max({name}), count(DISTINCT {name}) FROM t GROUP BY k",
            f"rank() OVER ({over} DESC), sum({name}) OVER ({over}) FROM t",
            f"count(*) OVER (PARTITION BY k, {name}), {name} > 1 FROM t WHERE {name} >= 0",
        ):
            counts_of(store, f"SELECT {items}", tables)
    for items in (
        '"at"::date::text, count(*) FROM t GROUP BY ALL',
        'count(*) FROM t a JOIN t b USING (k) WHERE a."at" < b."at" + INTERVAL 1 DAY',
        'count(*) OVER (PARTITION BY k ORDER BY "at" RANGE INTERVAL 1 DAY PRECEDING) FROM t',
    ):
        counts_of(store, f"SELECT {items}", tables)


@pytest.mark.embedded
def test_few_keys_skip_the_pages_of_the_others(store):
    random, count = Random(1), 400_000
    table = pa.table(
        {"k": [n // 10 for n in range(count)], "x": [random.random() for _ in range(count)]}
    )
    tables = {"t": table, "few": pa.table({"k": [5, 6]})}
    store.load("t", table, key="k", buckets=1)
    store.load("few", tables["few"], colocate_with="t")

    def bytes_read(query):
        counts_of(store, query, tables)
        result = store.sql(query)
        result.to_arrow()
        return result.stats.bytes_local

    some = bytes_read("SELECT sum(x) FROM t WHERE k IN (FROM few)")
    assert 5 * some < bytes_read("SELECT sum(x) FROM t WHERE k NOT BETWEEN 5 AND 6")


@pytest.mark.embedded
def test_row_groups_that_cannot_match_are_not_read(store):
    random, count = Random(1), 1_200_000
    table = pa.table(
        {"k": [n // 10 for n in range(count)], "n": [n + random.randrange(9) for n in range(count)]}
    )
    store.load("t", table, key="k", buckets=1)

    def bytes_read(condition):
        query = f"SELECT k, sum(n) FROM t WHERE {condition} GROUP BY k HAVING k % 1000 = 0"
        counts_of(store, query, {"t": table})
        result = store.sql(query)
        result.to_arrow()
        return result.stats.bytes_local

    assert 2 * bytes_read("n > 500000 AND n < 700000") < bytes_read("n > 9")


@pytest.mark.embedded
@pytest.mark.parametrize("column", ["n", "u", "x", "short"])
def test_skipping_keeps_each_row_that_passes(store, column):
    batches = [
        pa.table(
            {
                "k": [1, 2, 2],
                "n": pa.array(numbers, pa.int64()),
                "u": pa.array([n and 2**32 - n for n in numbers], pa.uint32()),
                "x": pa.array([*numbers[:2], float("nan")], pa.float64()),
                "short": pa.array([n and n + 0.1 for n in numbers], pa.float32()),
            }
        )
        for numbers in ([1, 2, 3], [3, 3, 3], [None] * 3, [3, None, 5])
    ]
    for batch in batches:
        store.load("t", batch, key="k", buckets=1, compact=False)
    tables, value = {"t": pa.concat_tables(batches)}, {"u": 2**32 - 3, "short": 3.1}.get(column, 3)
    for operator in ("<", "<=", "=", "<>", ">=", ">"):
        test = f"{column} {operator} {value}"
        for query in (
            f"SELECT k, count(*) FROM t WHERE {test} GROUP BY k",
            f"SELECT k, count(*), count(*) FILTER ({test}) FROM t GROUP BY k",
            f"SELECT k, count(*) FROM t JOIN (FROM t WHERE {test}) USING (k) GROUP BY k",
        ):
            assert counts_of(store, query, tables)[KERNEL_SLICES]


@pytest.mark.embedded
def test_a_value_that_fails_counts_only_where_duckdb_would_meet_it(store):
    table = pa.table({"k": [1, 2] * 10, "kind": ["n", "word"] * 10, "v": ["7", "seven"] * 10})
    store.load("t", table, key="k", buckets=1)
    counts = counts_of(
        store, "SELECT k, sum(v::int) FROM t WHERE kind = 'n' GROUP BY k", {"t": table}
    )
    assert not counts[PLAIN_SLICES]
    with pytest.raises(Exception, match="seven"):
        store.sql("SELECT k, sum(v::int) FROM t GROUP BY k").to_arrow()


@pytest.mark.embedded
def test_awkward_queries_give_duckdbs_rows(store):
    hours = [datetime(2024, 1, 1, hour, tzinfo=UTC) for hour in range(5)]
    columns = {
        "k": [1, 1, 1, 2, 3],
        "x": [None, None, 5, 7, 8],
        "user": [*"aaabb"],
        "z": pa.array(hours, pa.timestamp("ms", "UTC")),
        "s": [{"k": n} for n in (3, 2, 1, 0, 9)],
    }
    tables = {"t": pa.table(columns), "v": pa.table({"k": [1], "land": ["a"]})}
    store.load("t", tables["t"], key="k", buckets=2)
    store.load("v", tables["v"], colocate_with="t")
    by_x, step = "PARTITION BY k ORDER BY x RANGE BETWEEN", "max(x) OVER (PARTITION BY k) AS x"
    steps = (f"c{n + 1} AS (SELECT k, {step} FROM c{n} WHERE x > 0)" for n in range(30))
    chain = f"WITH c0 AS (FROM t), {', '.join(steps)} FROM c30"
    for query in (
        "SELECT count(*) FROM t a JOIN t b ON a.k = b.k AND a.z = b.z + INTERVAL 1 HOUR",
        "SELECT a.z, b.z FROM t a ASOF JOIN t b ON a.k = b.k AND a.z - INTERVAL 1 HOUR >= b.z",
        f"SELECT x, count(*) OVER ({by_x} 5 PRECEDING AND 1 PRECEDING) FROM t",
        f"SELECT x, count(*) OVER ({by_x} 1 FOLLOWING AND UNBOUNDED FOLLOWING) FROM t",
        "SELECT DISTINCT ON (k) v.k FROM t LEFT JOIN v USING (k)",
        "SELECT v.k, count(*) FROM t LEFT JOIN v USING (k) GROUP BY t.k, 1 ORDER BY k DESC LIMIT 1",
        "SELECT s.k FROM t ORDER BY k LIMIT 1",
        "SELECT k, sum(s.k), max(t.s.k) FROM t GROUP BY k",
        "SELECT k, date_part(p, z)::text FROM (SELECT *, 'year' AS p FROM t) GROUP BY ALL",
        "SELECT k FROM t WHERE EXISTS (FROM v WHERE v.k = t.k AND land = user)",
        "SELECT count(*) FROM t GROUP BY GROUPING SETS ((x > 6), (x)) HAVING x > 5",
        "SELECT count(*) FROM t GROUP BY GROUPING SETS ((x > 6), (x)) HAVING x > 6",
        chain,
    ):
        counts_of(store, query, tables)


@pytest.mark.embedded
def test_values_too_large_to_hold_are_left_to_duckdb(store, monkeypatch):
    monkeypatch.setattr("cohabit.query.pipelines.evaluator._UNLIMITED_BYTES", 1_000_000)
    table = pa.table({"k": [n % 9 for n in range(2000)], "n": range(0, 2_000_000, 1000)})
    store.load("t", table, key="k", buckets=1)
    for width, slices in ((10, 0), (1000, 1)):
        query = f"SELECT k, count(repeat('x', {width}) || n) FROM t GROUP BY k"
        assert counts_of(store, query, {"t": table})[PLAIN_SLICES] == slices
