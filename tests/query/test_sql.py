"""SQL gives DuckDB's answer, by the cheapest plan that is provably right."""

import json
import shutil
from datetime import date, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import duckdb
import pandas
import polars
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import sql_cases
from helpers import at, bag, flip, oracle, replicas, rows, unmount
from query_generator import difference

import cohabit
from cohabit.query.execute import tasks
from cohabit.query.sql.trees import syntax

pytestmark = pytest.mark.slow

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
FACTS = pa.table(
    {
        "k": [1, 2, 3],
        "name": ["age", "age", "city"],
        "value": ["30", "40", "Oslo"],
        "n": pa.array([1, 2, 3], pa.int32()),
    }
)
ID = "0f0e0d0c-0b0a-4908-8706-0504030201"
IDS = pa.table({"u": pa.array([UUID(f"{ID}0{n}").bytes for n in "abc"], pa.uuid()), "n": [1, 2, 3]})
TEXTS = {
    "lower_ids": pa.table({"u": [f"{ID}0a", f"{ID}0c"]}),
    "upper_ids": pa.table({"u": [f"{ID}0{n}".upper() for n in "abc"]}),
}
NESTED = pa.table({"k": [1, 2], "a": [{"b": 1}, {"b": 2}], "a.b": ["x", "y"]})
TABLES = {"events": EVENTS, "users": USERS, "lands": LANDS, "others": USERS}
TABLES |= {"facts": FACTS, "ids": IDS, "nested": NESTED, **TEXTS}


def filled(store):
    for day in range(3):
        store.load("events", EVENTS.slice(80 * day, 80), key="k", time="ts", buckets=8)
    store.load("users", USERS, colocate_with="events")
    store.load("others", USERS, key="k", buckets=3)
    store.load("lands", LANDS, everywhere=True)
    store.load("facts", FACTS, key="k", buckets=2)
    store.load("nested", NESTED, colocate_with="facts")
    store.load("ids", IDS, key="u", buckets=4)
    for name, table in TEXTS.items():
        store.load(name, table, colocate_with="ids")
    return store


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return filled(cohabit.open(tmp_path_factory.mktemp("sql")))


def check(store, sql, tier, tables=TABLES):
    result = store.sql(sql)
    assert (
        difference(result.to_arrow(), oracle(sql, is_native=True, **tables), "LIMIT" in sql) is None
    )
    plan = result.explain()
    assert plan.tier == tier, str(plan)
    assert sorted(plan.refusals) == list(range(1, tier))
    return result


@pytest.mark.parametrize("case", sql_cases.read(), ids=lambda case: case.place)
def test_each_case_takes_its_tier_and_gives_its_rows(shop, case):
    assert case.differences(check(shop, case.sql, case.tier).to_arrow()) is None


@pytest.mark.also_on_hdfs
def test_the_cases_on_a_cluster(cluster):
    filled(cluster)
    for case in sql_cases.read():
        result = check(cluster, case.sql, case.tier)
        if case.tier < 4 and case.place.startswith("tiers"):
            assert result.stats.local_share == 1 and result.stats.bytes_remote == 0
            assert result.explain().local_tasks == result.stats.tasks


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


def test_duckdb_knows_the_size_of_a_table_that_has_gained_a_column(store, monkeypatch):
    store.load(
        "t", pa.table({"k": range(900), "v": pa.array(range(900), "int16")}), key="k", buckets=1
    )
    store.load("t", pa.table({"k": [1], "v": [10**9], "w": ["new"]}), compact=False)
    plans, given = [], tasks.OpenQuery.rows

    def explained(query):
        plans.append(query.connection.execute(f"EXPLAIN {query.sql.text}").fetchall()[0][1])
        return given(query)

    monkeypatch.setattr(tasks.OpenQuery, "rows", explained)
    assert rows(store.sql("SELECT v, w FROM t WHERE v IN (1, 1e9)")) == bag(
        (1, None), (10**9, "new")
    )
    assert store.sql("FROM t").stats.rows == 901 and "~900 rows" in plans[-1]


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("FROM evnts", "no table 'evnts'"),
        ("SELECT nope FROM events", "nope"),
        ("SELEC 1", "syntax error"),
        ("DELETE FROM events", "cohabit delete"),
        ("INSERT INTO events FROM events", "cohabit load"),
        ("WITH c AS (SELECT 1) UPDATE events SET n = 1", "--upsert"),
        ("CREATE TABLE t AS FROM events", "--into"),
        ("CREATE TEMP VIEW v AS FROM events", "leave out TEMP"),
        ("DROP TABLE events", "cohabit drop"),
        ("COPY events TO 'x.csv'", "-o FILE"),
        ("SET TimeZone = 'Asia/Tokyo'", "--timezone"),
        ("EXPLAIN DELETE FROM events", "cohabit delete"),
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


def test_a_syntax_node_that_is_not_known_is_refused(shop, monkeypatch):
    monkeypatch.setattr(syntax, "_EXPRESSIONS", syntax._EXPRESSIONS - {"COLLATE"})
    with pytest.raises(cohabit.StoreError, match="COLLATE, which this Cohabit does not know"):
        shop.sql("SELECT page COLLATE nocase FROM events")


def test_a_field_of_nested_json_needs_no_quotes(store, write):
    lines = '{"k": 1, "device": {"kind": "phone"}}\n{"k": 2, "device": {"kind": "tv"}}\n'
    store.load("t", write("t.jsonl", lines), key="k")
    for spelling in ("device.kind", '"device.kind"', "t.device.kind", "device.kind.lower()"):
        assert rows(store.sql(f"SELECT {spelling} FROM t WHERE k = 1")) == bag(("phone",))
    assert store.delete("t", "device.kind = 'tv'").rows == 1


@pytest.mark.embedded
def test_more_than_two_gigabytes_of_text_in_a_batch(store):
    store.load("t", pa.table({"k": [1] * 22_000}), key="k")
    batches = store.sql("SELECT repeat('x', 99_999 + k) FROM t").batches()
    sizes = [(batch.schema.types, pc.sum(pc.binary_length(batch[0])).as_py()) for batch in batches]
    assert sum(size for _, size in sizes) == 2_200_000_000
    assert all(kinds == [pa.string()] for kinds, _ in sizes)


def test_every_type_of_duckdb_arrives_as_it_gives_it(shop):
    query = "SELECT * EXCLUDE (time_tz) FROM test_all_types() JOIN lands ON land = 0"
    ours, theirs = shop.sql(query).to_arrow(), oracle(query, lands=LANDS)
    assert ours.schema == theirs.schema
    assert [n for n in ours.column_names if str(ours[n]) != str(theirs[n])] == []


def test_a_time_zone_for_one_query(store):
    times = pa.array([at("2024-03-01 23:30"), at("2024-03-02 10:00")], pa.timestamp("us", "UTC"))
    for row in range(2):
        store.load("t", pa.table({"k": [1], "ts": times[row : row + 1]}), key="k", time="ts")
    query = "SELECT ts::date d, count(DISTINCT k), count(*) FROM t"
    query += " WHERE ts::date > '2024-03-01' GROUP BY d"
    assert rows(store.sql(query, timezone="Asia/Tokyo")) == bag((date(2024, 3, 2), 1, 2))
    assert rows(store.sql(query)) == bag((date(2024, 3, 2), 1, 1))
    offset = timezone(timedelta(hours=9), "CST")
    assert rows(store.sql("SELECT hour(to_timestamp(0))", timezone=offset)) == bag((9,))
    with pytest.raises(cohabit.UsageError, match="no time zone"):
        store.sql(query, timezone="Mars/Olympus")


@pytest.mark.also_on_hdfs
def test_a_frame_or_a_file_is_joined_without_a_load(store, write, caplog):
    store.load("users", USERS, key="k", buckets=4)
    frame = pandas.DataFrame({"k": [10, 11, 99], "note": ["a", "b", "c"]})
    for mine in (frame, polars.from_pandas(frame), write("mine.csv", frame.to_csv(index=False))):
        result = store.sql("FROM users JOIN mine USING (k)", tables={"mine": mine})
        assert rows(result) == bag((10, 0, "a"), (11, 1, "b"))
        assert result.explain().tier == 2
    for query, count in ("FROM mine", 3), ("FROM mine ANTI JOIN users USING (k)", 1):
        assert rows(store.sql(f"SELECT count(*) {query}", tables={"mine": frame})) == bag((count,))
    result.into("noted")
    assert "cannot be refreshed" in caplog.text
    with pytest.raises(cohabit.UsageError, match="no table 'mine'"):
        store.sql("FROM users JOIN mine USING (k)")
    with pytest.raises(cohabit.UsageError, match="already"):
        store.sql("FROM users", tables={"USERS": frame})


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
    (cli.directory / "mine.csv").write_text("k\n10\n")
    joined = cli("sql", "FROM users JOIN mine USING (k)", "--table", "mine=mine.csv")
    assert joined.stdout == "k,land\n10,0\n"
    assert "created the view 'v'" in cli("sql", stdin="CREATE VIEW v AS FROM users").stderr
    assert cli("sql", "EXPLAIN FROM v").stdout.startswith("tier 2")
    assert "did you mean 'users'" in cli("sql", "FROM user", code=2).stderr
