"""SQL gives DuckDB's answer, by the cheapest plan that is provably right."""

import json
import shutil
from datetime import date, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest
import query_generator
from helpers import at, bag, flip, oracle, replicas, rows, unmount
from query_generator import difference

import cohabit

NUMBERS = range(240)
EVENTS = pa.table(
    {
        "k": [None if n % 41 == 0 else n % 37 for n in NUMBERS],
        "ts": [at("2024-03-01") + timedelta(days=n // 80, minutes=n * 7 % 500) for n in NUMBERS],
        "page": [["a", "B", "b", None][n % 4] for n in NUMBERS],
        "amount": [float("nan") if n == 5 else n / 4 for n in NUMBERS],
        "price": pa.array([Decimal(n) / 100 for n in NUMBERS], pa.decimal128(9, 2)),
        "n": NUMBERS,
    }
)
USERS = pa.table({"k": [*range(10, 50), None], "land": [n % 3 for n in range(41)]})
LANDS = pa.table({"land": [0, 1, 7], "name": ["Chad", "Peru", "Fiji"]})
TABLES = {"events": EVENTS, "users": USERS, "lands": LANDS, "others": USERS}


def filled(store):
    for day in range(3):
        store.load("events", EVENTS.slice(80 * day, 80), key="k", time="ts", buckets=8)
    store.load("users", USERS, colocate_with="events")
    store.load("others", USERS, key="k", buckets=3)
    store.load("lands", LANDS, everywhere=True)
    return store


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return filled(cohabit.open(tmp_path_factory.mktemp("sql")))


def check(store, sql, tier, tables=TABLES):
    result = store.sql(sql)
    assert difference(result.to_arrow(), oracle(sql, **tables), "LIMIT" in sql) is None
    plan = result.explain()
    assert plan.tier == tier, str(plan)
    assert sorted(plan.refusals) == list(range(1, tier))
    return result


PLANS = [
    (1, "FROM events WHERE k = 7"),
    (1, "SELECT median(n), count(*) FROM events WHERE k = 7"),
    (1, "FROM events JOIN users USING (k) WHERE k IN (11, 12, 13)"),
    (2, "SELECT k, count(DISTINCT page), sum(price), max(amount) FROM events GROUP BY k"),
    (2, "FROM events LEFT JOIN users USING (k) LEFT JOIN lands USING (land)"),
    (2, "SELECT n, lag(n) OVER (PARTITION BY k ORDER BY ts, n), 1 + 1 FROM events"),
    (2, "SELECT DISTINCT k, page FROM events"),
    (2, "SELECT a.n, b.n FROM events a ASOF JOIN events b ON a.k = b.k AND a.n > b.n"),
    (2, "FROM users u WHERE NOT EXISTS (FROM events e WHERE e.k = u.k)"),
    (2, "SELECT k FROM events EXCEPT SELECT k FROM users"),
    (2, "SELECT n FROM events WHERE amount > 1e9"),
    (3, "SELECT land, avg(price), sum(n), count(*) FROM events JOIN users USING (k) GROUP BY 1"),
    (3, "SELECT count(*), min(n) FROM events WHERE n < 0"),
    (3, "SELECT page, count(DISTINCT k) FROM events GROUP BY page"),
    (3, "FROM events ORDER BY n DESC LIMIT 5 OFFSET 2"),
    (4, "SELECT page, median(n) FROM events GROUP BY page"),
    (4, "SELECT n, rank() OVER (PARTITION BY page ORDER BY n) AS place FROM events"),
    (4, "FROM lands LEFT JOIN users USING (land)"),
    (4, "FROM events JOIN others USING (k)"),
    (4, "PIVOT (SELECT k, page FROM events WHERE page <> 'B') ON page USING count(*)"),
    (4, "SELECT 42"),
    (3, "SELECT page, n % 5, count(*) AS c1 FROM events GROUP BY 1, 2 HAVING c1 > 1"),
    (4, "SELECT page || 'xx' AS page, page.length(), count(*) FROM events GROUP BY page"),
    (4, "SELECT e.k, k, count(*) FROM events e GROUP BY ROLLUP (e.k, k)"),
    (2, "SELECT to_json(x) FROM (SELECT k, sum(n) FROM events GROUP BY k) x"),
    (2, "SELECT n FROM events WHERE ts BETWEEN '2024-03-01 20:00:00+14' AND now()"),
]


@pytest.mark.parametrize(("tier", "sql"), PLANS)
def test_each_query_takes_its_tier(shop, tier, sql):
    check(shop, sql, tier)


@pytest.mark.slow
@pytest.mark.also_on_hdfs
def test_the_tiers_on_a_cluster(cluster):
    filled(cluster)
    for tier, sql in PLANS:
        result = check(cluster, sql, tier)
        if tier < 4:
            assert result.stats.local_share == 1 and result.stats.bytes_remote == 0
            assert result.explain().local_tasks == result.stats.tasks


@pytest.mark.parametrize("far", [False, True])
@pytest.mark.parametrize("count", [25, pytest.param(250, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_generated_queries(tmp_path, monkeypatch, far, count):
    monkeypatch.setattr("cohabit.query.sql.execute.execution.is_distributed", lambda cluster: far)
    store = cohabit.open(tmp_path)
    database, first = query_generator.fill(store), count * (2 + far)
    tiers = {query_generator.compare(store, database, seed) for seed in range(first, first + count)}
    assert {2, 3, 4} <= tiers


def test_the_comparison_sees_a_difference():
    table = pa.table({"a": [1, 2]})
    assert difference(table, table.take([1, 0])) is None
    for other in (table[:1], pa.table({"a": [1, 3]}), pa.table({"A": [1, 2]})):
        assert difference(table, other)
    assert difference(table, table.take([1, 0]), is_ordered=True)


def test_a_pinned_key_and_a_time_range_leave_out_files(shop):
    result = check(shop, "FROM events WHERE k = 7 AND ts >= '2024-03-03'", 1)
    (read,) = result.explain().steps[0]["reads"]
    assert (len(read["buckets"]), read["files"], read["all_files"]) == (1, 1, 24)
    assert result.stats.tasks == 1
    whole = check(shop, "FROM events WHERE ts < '2024-03-02' OR n = 200", 2)
    assert whole.explain().steps[0]["reads"][0]["files"] == 24


def test_sessionize_and_join_skip_files_by_time(shop):
    def read(result):
        result.to_arrow()
        return result.stats.bytes_local

    day = "ts >= '2024-03-03'"
    joined = shop.join("events", "users", left_where=day, columns="n")
    sql = f"SELECT n FROM events JOIN users USING (k) WHERE {day}"
    assert rows(joined) == rows(oracle(sql, **TABLES))
    assert read(joined) < 0.7 * read(shop.join("events", "users", columns="n"))
    assert read(shop.sessionize("events", where=day)) < 0.5 * read(shop.sessionize("events"))


def test_explain_says_why_a_cheaper_tier_was_refused(shop):
    text = str(shop.sql("SELECT page, count(*) FROM events GROUP BY page").explain())
    assert "not tier 1: no filter pins the key of 'events'" in text
    assert "not tier 2: its groups do not all have the key 'k'" in text
    assert "100% of" in text and "8 of 8 buckets" in text


def test_parameters_are_values_and_pin_the_key(shop):
    for sql, parameters in (
        ("SELECT n FROM events WHERE k = ? AND page = ?", [7, "a"]),
        ("SELECT n FROM events WHERE k = $who AND page = $page", {"who": 7, "page": "a"}),
    ):
        result = shop.sql(sql, parameters)
        assert rows(result) == bag((44,), (192,)) and result.stats.tasks == 1
    assert rows(shop.sql("SELECT n FROM events WHERE page = ?", ["a' OR '1' = '1"])) == bag()
    late = shop.sql("SELECT count(*) FROM events WHERE ts >= ?", [date(2024, 3, 3)])
    assert rows(late) == bag((80,))


def test_the_clock_is_read_once(shop):
    assert len(rows(shop.sql("SELECT now() FROM events"))) == 1


def test_sessions_are_a_table(shop):
    sessions = shop.sessionize("events", gap="2h", agg="sum(n) as total").to_arrow()
    call = "sessionize('events', gap := '2h', agg := ['sum(n) as total'])"
    for tier, sql in (
        (1, "FROM {} WHERE k = 12"),
        (2, "FROM {} JOIN users USING (k)"),
        (3, "SELECT land, sum(total), count(*) FROM {} JOIN users USING (k) GROUP BY 1"),
        (4, "SELECT median(event_count) FROM {}"),
    ):
        result = shop.sql(sql.format(call))
        expected = oracle(sql.format("s"), s=sessions, users=USERS)
        assert difference(result.to_arrow(), expected) is None and result.explain().tier == tier


@pytest.mark.also_on_hdfs
def test_a_result_is_stored_beside_its_tables(store):
    filled(store).sql("SELECT k AS who, count(*) AS n FROM events GROUP BY k").into("counts")
    counts = oracle("SELECT k AS who, count(*) AS n FROM events GROUP BY k", **TABLES)
    check(store, "FROM counts JOIN users ON who = k", 2, TABLES | {"counts": counts})
    pages = store.sql("SELECT DISTINCT page FROM events")
    with pytest.raises(cohabit.UsageError, match="key"):
        pages.into("pages")
    assert pages.into("pages", key="page").rows == 4


def test_batches_with_different_columns(store):
    store.load("t", pa.table({"k": [1, 2], "v": pa.array([1, 2], pa.int8())}), key="k", buckets=2)
    store.load("t", pa.table({"k": [1], "v": [0.5], "w": [["x"]]}))
    whole = {"t": pa.table({"k": [1, 2, 1], "v": [1, 2, 0.5], "w": [None, None, ["x"]]})}
    check(store, "SELECT k, sum(v), count(w) FROM t GROUP BY k", 2, whole)
    check(store, "SELECT sum(v), max(w[1]) FROM t", 3, whole)


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("FROM evnts", "no table 'evnts'"),
        ("SELECT nope FROM events", "nope"),
        ("SELEC 1", "syntax error"),
        ("DELETE FROM events", "one SELECT"),
        ("SELECT 1; SELECT 2", "one SELECT"),
        ("", "one SELECT"),
        ("FROM 'pyproject.csv'", "only the store's tables"),
        ("FROM events WHERE k = ?", r"\$1 has no value"),
        ("SELECT page::int FROM events", "convert"),
        ("FROM sessionize('users')", "time"),
        ("FROM events WHERE page = 'a\0b'", "zero byte"),
    ],
)
def test_mistakes(shop, sql, message):
    with pytest.raises(cohabit.UsageError, match=message):
        shop.sql(sql).to_arrow()


def test_bad_replicas_and_a_lost_node_change_no_answer(cluster):
    cluster.load("events", EVENTS, key="k", buckets=4)
    unmount(cluster, "n1")
    for file in cluster.ls():
        flip(next(p for node, p in replicas(cluster, file["name"]).items() if node != "n1"), 9)
    check(cluster, "SELECT page, sum(n) FROM events GROUP BY page", 3)
    check(cluster, "SELECT median(n) FROM events", 4)


@pytest.mark.embedded
def test_a_file_with_no_good_replica_is_an_error(store):
    store.load("events", EVENTS, key="k", buckets=2)
    flip(*replicas(store, store.ls()[0]["name"]).values(), 9)
    for sql in ("FROM events", "SELECT median(n) FROM events"):
        with pytest.raises(cohabit.StoreError, match="checksum"):
            store.sql(sql).to_arrow()


def test_a_store_made_again_shares_no_footers_with_the_old_one(tmp_path):
    for count in (240, 100, 240):
        shutil.rmtree(tmp_path / "store", ignore_errors=True)
        store, tables = cohabit.open(tmp_path / "store"), {"events": EVENTS[:count]}
        store.load("events", tables["events"], key="k", buckets=4)
        for _ in range(3):
            check(store, "SELECT count(*), max(n), max(amount) FROM events", 3, tables)


@pytest.mark.parametrize("column, pairs", [("k", 100), ("next", 99)])
def test_a_table_under_two_spellings_that_duckdb_tells_apart(store, column, pairs):
    store.load("été", pa.table({"k": range(100), "next": range(1, 101)}), key="k", buckets=4)
    sql = f"SELECT count(*) AS pairs FROM été a JOIN ÉTÉ b ON a.{column} = b.k"
    assert store.sql(sql).to_arrow().to_pylist() == [{"pairs": pairs}]


@pytest.mark.parametrize("buckets", [4, 150])
def test_values_that_the_files_statistics_leave_out(store, buckets):
    keys = range(2000)
    amounts = [{5: float("nan"), 6: None}.get(k, k / 4) for k in keys]
    notes = [{5: "z" * 9000, 6: None}.get(k, f"note {k}") for k in keys]
    tables = {"events": pa.table({"k": keys, "amount": amounts, "note": notes})}
    store.load("events", tables["events"], key="k", buckets=buckets)
    for condition in ("amount > 1e9", "amount IS NULL", "note > 'x'", "note IS NULL") * 2:
        result = check(store, f"SELECT median(k) FROM events WHERE {condition}", 4, tables)
        assert result.to_arrow()[0].to_pylist() in ([5.0], [6.0])
    check(store, "SELECT max(amount), max(note), count(note) FROM events", 3, tables)


def test_values_that_arrow_cannot_spell(shop, tmp_path):
    sql = "SELECT 'infinity'::timestamp a, '-infinity'::date b, '24:00:00'::time c"
    shop.sql(sql).write(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "a,b,c\ninfinity,-infinity,24:00:00\n"
    with pytest.raises(cohabit.UsageError, match="::text"):
        shop.sql("SELECT union_value(a := 1)").write(tmp_path / "out.jsonl")


@pytest.mark.embedded
def test_types_that_duckdb_lacks(store):
    store.load("half", pa.table({"k": [1], "v": pa.array([0.5]).cast(pa.float16())}), key="k")
    store.load("wide", pa.table({"k": [1], "v": pa.array([1], pa.decimal256(50, 0))}), key="k")
    assert rows(store.sql("PIVOT half ON k USING max(v); -- the end")) == bag((0.5,))
    with pytest.raises(cohabit.UsageError, match="'v' of table 'wide'"):
        store.sql("FROM wide")


def test_the_command(cli, store):
    filled(store)
    query = "SELECT n FROM events WHERE k = ? AND page = ? ORDER BY n"
    assert cli("sql", query, "--param", 7, "--param", "a").stdout.split() == ["n", "44", "192"]
    cli("sql", "-", "-o", "out.parquet", stdin="\ufeffFROM users;\n")
    assert rows(duckdb.read_parquet(str(cli.directory / "out.parquet")).to_arrow_table()) == rows(
        USERS
    )
    assert cli("sql", "FROM users", "--explain").stdout.startswith("tier 2")
    assert json.loads(cli("sql", "FROM users", "--explain", "--json").stdout)["tasks"] == 8
    assert "did you mean 'users'" in cli("sql", "FROM user", code=2).stderr
