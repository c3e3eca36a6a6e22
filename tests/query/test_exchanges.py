"""SQL off the key moves rows from node to node, and only where a step needs that."""

import gc
import re
import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from helpers import EXCHANGES, WIDE, at, bag, files_in_catalog, files_on_disk, oracle, rows
from query_generator import difference

import cohabit
from cohabit.catalog.database import Catalog, UnwritableError
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.runner import as_task
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.tables.shuffle import exchange

pytestmark = pytest.mark.slow

NUMBERS = range(3000)
PAGES = [f"/page/{number}" for number in range(20)]
DAYS = [date(2024, 3, day) for day in range(1, 8)]
TABLES = {
    "events": pa.table(
        {
            "k": [None if n % 97 == 0 else n % 101 for n in NUMBERS],
            "ts": [at("2024-03-01") + timedelta(minutes=3 * n) for n in NUMBERS],
            "page": [None if n % 50 == 0 else PAGES[n * n % 19] for n in NUMBERS],
            "x": [n * 7 % 11 for n in NUMBERS],
            "n": NUMBERS,
        }
    ),
    "users": pa.table({"k": range(90), "land": [k % 3 for k in range(90)]}),
    "pages": pa.table({"page": PAGES, "section": list("abcd" * 5)}),
    "calendar": pa.table({"day": DAYS, "is_holiday": [day.weekday() > 4 for day in DAYS]}),
    "orders": pa.table(
        {"id": NUMBERS, "event": [n * n % 2003 for n in NUMBERS], "price": [n % 9 for n in NUMBERS]}
    ),
    "sixteen": pa.table({"k": [n % 120 for n in range(2000)], "y": range(2000)}),
    "three": pa.table({"k": [n % 120 for n in range(2000)], "y": range(2000)}),
}
_TEXT = (Path(__file__).parent / "cases" / "exchanges.txt").read_text()
CASES = [each.strip().split("\n", 1) for each in _TEXT.split("\n\n") if not each.startswith("#")]


def filled(store):
    store.load("events", TABLES["events"], key="k", time="ts", buckets=8)
    store.load("users", TABLES["users"], colocate_with="events")
    for name, buckets in {
        "pages": 2,
        "calendar": 1,
        "orders": 8,
        "sixteen": 16,
        "three": 3,
    }.items():
        store.load(name, TABLES[name], key=TABLES[name].column_names[0], buckets=buckets)
    return store


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return filled(cohabit.open(tmp_path_factory.mktemp("exchanges")))


@pytest.fixture
def as_on_a_cluster(monkeypatch):
    for name, value in EXCHANGES["in files"].items():
        monkeypatch.setattr(name, value)


def exchanges(node):
    below = [kind for each in node["inputs"] for kind in exchanges(each)]
    return below + [node["kind"]] * (node["kind"] in ("shuffle", "broadcast", "gather"))


def check(store, sql, **options):
    result = store.sql(sql, **options)
    assert difference(result.to_arrow(), oracle(sql, is_native=True, **TABLES)) is None, sql
    return result


@pytest.mark.parametrize(("expected", "sql"), CASES, ids=[sql[-60:] for _, sql in CASES])
def test_each_shape_has_its_exchanges(shop, as_on_a_cluster, expected, sql):
    plan = check(shop, sql).explain()
    assert (" ".join(exchanges(plan.tree)) or "none") == expected, str(plan)
    assert files_on_disk(shop) == files_in_catalog(shop)


@pytest.mark.on_ray
@pytest.mark.also_on_hdfs
def test_rows_go_from_node_to_node(store, engine, request):
    # Ray may be imported only once its cluster has been set up.
    received = [] if engine == "hdfs" else request.getfixturevalue("received")
    count = 400_000
    numbers = np.arange(count)
    tables = {
        "t": pa.table({"k": numbers // 9, "x": numbers * 7919 % count, "page": numbers % 3000}),
        "pages": pa.table({"page": range(3000), "name": [f"/{n % 7}/{n}" for n in range(3000)]}),
    }
    store = store if engine.startswith("hdfs") else store.init(nodes=3, replicas=2)
    store.load("t", tables["t"], key="k", buckets=6)
    store.load("pages", tables["pages"], key="page", buckets=1)
    for sql in (
        "SELECT max(name), sum(x) FROM t JOIN pages USING (page)",
        "SELECT count(*) FROM t WHERE x > (SELECT avg(x) FROM t)",
        "SELECT sum(a.page * b.page) FROM t a JOIN t b ON a.x = b.x + 1",
        "SELECT x, sum(k) FROM t GROUP BY x ORDER BY 2 DESC, 1 LIMIT 3",
        "SELECT name[2], median(x) FROM t JOIN pages USING (page) GROUP BY 1",
    ):
        received.clear()
        result = store.sql(sql, memory_limit="400MB" if "median" in sql else None)
        assert difference(result.to_arrow(), oracle(sql, **tables)) is None
        assert engine == "hdfs" or 0 < sum(received) < tables["t"].nbytes / 100, sql


def test_a_join_has_one_plan_as_a_command_and_as_sql(shop, as_on_a_cluster):
    def steps(result):
        return [
            (type(s), s.partitioning, s.key, s.order) for s in result._execution.plan.root.walk()
        ]

    for right, how, on, sql, moves in (
        ("users", "inner", None, "JOIN users USING (k)", ""),
        ("sixteen", "left", None, "LEFT JOIN sixteen USING (k)", ""),
        ("three", "semi", None, "SEMI JOIN three USING (k)", "shuffle"),
        ("pages", "inner", "page", "JOIN pages USING (page)", "broadcast"),
        ("orders", "left", "n=event", "LEFT JOIN orders ON n = event", "shuffle shuffle"),
    ):
        command, query = shop.join("events", right, how, on=on), check(shop, f"FROM events {sql}")
        assert steps(command) == steps(query)
        assert rows(command) == rows(query.to_arrow().select(command.schema.names))
        assert " ".join(exchanges(query.explain().tree)) == moves


def test_a_join_by_key_keeps_columns_of_one_name_apart(shop):
    for sql in (
        "SELECT e.page, e.k, u.k FROM events e LEFT JOIN users u ON e.k = u.k",
        "SELECT a.page, b.page, a.n, b.n FROM events a JOIN events b USING (k)",
    ):
        assert check(shop, sql).explain().tree["kind"] == "join by key"


def test_a_join_moves_a_table_unless_reading_it_in_place_is_cheap(tmp_path):
    store, keys = cohabit.open(tmp_path), list(range(4000))
    store.load("large", pa.table({"k": keys, "p": [k % 9 for k in keys]}), key="k", buckets=8)
    store.load("spread", pa.table({"k": keys, "p": [k % 9 for k in keys]}), everywhere=True)
    store.load("one", pa.table({"k": range(9), "p": range(9)}), key="k", buckets=1)
    store.load("long", pa.table({"p": range(9), "text": ["x" * 9000] * 9}), key="p", buckets=1)
    for left, right, on in (("large", "one", "k"), ("large", "long", "p"), ("spread", "one", "p")):
        result = store.join(left, right, "left", on=on, columns="p")
        assert (result.stats.rows, result.stats.bytes_shuffled > 0) == (4000, True)


def test_explaining_a_query_leaves_no_lease(shop):
    gc.disable()
    try:
        before = set(shop.path.glob("locks/reader*"))
        shop.sql("SELECT median(n) FROM events").explain()
        assert set(shop.path.glob("locks/reader*")) <= before
    finally:
        gc.enable()


def test_a_shuffle_needs_no_room_in_the_catalog(shop, as_on_a_cluster, monkeypatch):
    def refuse(catalog):
        raise UnwritableError("the disk is full")

    monkeypatch.setattr(Catalog, "write", refuse)
    check(shop, "SELECT page, median(n) FROM events GROUP BY page")
    assert not list(shop.path.glob("nodes/*/scratch/shuffle/*"))


def test_how_a_join_is_stored_does_not_depend_on_its_plan(shop, tmp_path):
    store = cohabit.open(shutil.copytree(shop.path, tmp_path / "copy"))
    store.join("events", "pages", on="page").into("joined")
    assert store.sql("FROM joined JOIN pages USING (page)").explain().tier == 2


def test_a_table_made_across_bucket_counts_or_by_a_shuffle_is_refreshed(tmp_path, as_on_a_cluster):
    store, events = cohabit.open(tmp_path), TABLES["events"]
    store.load("events", events[:2000], key="k", time="ts", buckets=8)
    store.load("sixteen", TABLES["sixteen"][:1000], key="k", buckets=16)
    queries = {
        "coarse": "SELECT k, sum(x * y) AS s FROM events JOIN sixteen USING (k) GROUP BY k",
        "ranked": "SELECT k, rank() OVER (PARTITION BY page ORDER BY n) AS r FROM events",
        "both_": "SELECT k, n FROM events UNION ALL SELECT k, y FROM sixteen",
    }
    for name, sql in queries.items():
        store.sql(sql).into(name)
    store.load("events", events[2000:])
    store.load("sixteen", TABLES["sixteen"][1000:])
    store.refresh()
    for name, sql in queries.items():
        assert rows(store.sql(f"FROM {name}")) == rows(oracle(sql, **TABLES)), name


def test_each_shape_gives_its_rows_when_bundled_merged_and_relayed(
    shop, as_on_a_cluster, monkeypatch
):
    for name, value in WIDE.items():
        monkeypatch.setattr(name, value)
    for _, sql in CASES:
        check(shop, sql)


def test_text_is_shuffled_with_a_dictionary(tmp_path, as_on_a_cluster, monkeypatch):
    store, kinds, write = cohabit.open(tmp_path), set(), exchange.bucket_streams
    store.load("t", pa.table({"k": range(9000), "page": PAGES[:3] * 3000}), key="k", buckets=1)
    monkeypatch.setattr(
        exchange, "bucket_streams", lambda t, *rest: kinds.update(t.schema.types) or write(t, *rest)
    )
    assert len(store.sql("SELECT mode(page) FROM t GROUP BY k % 10").to_arrow()) == 10
    assert any(map(pa.types.is_dictionary, kinds))


def test_shuffled_rows_outlast_a_vacuum_and_are_made_again_if_lost(shop, as_on_a_cluster, caplog):
    ranked = "SELECT page, rank() OVER (PARTITION BY x ORDER BY n) AS r FROM events"
    sql = f"SELECT page, median(r) FROM ({ranked}) GROUP BY 1"

    def run_with(interfere):
        starts = []

        def progress(activity, share):
            starts.extend([share] * (share == 0))
            if activity == "querying" and share == 1 and len(starts) < 3:
                interfere()

        check(cohabit.open(shop.path, progress=progress), sql)

    def lose():
        for path in shop.path.glob("nodes/*/scratch/shuffle/*"):
            path.unlink()

    run_with(shop.vacuum)
    assert "again" not in caplog.text
    run_with(lose)
    assert "making the rows again" in caplog.text and "starting over" not in caplog.text


@pytest.mark.parametrize(("again", "is_taken"), [([1, 2], True), ([1, 3], False)])
def test_rows_that_are_made_again_must_be_the_same_and_not_only_as_many(tmp_path, again, is_taken):
    cluster = open_cluster(cohabit.open(tmp_path).init()._state)
    with (
        exchange.exchanging(cluster, ["k"], 2) as waiting,
        as_task(cluster, [], TaskMetrics(), None) as task,
    ):

        def blocks(values):
            return list(waiting.shuffle_writer([pa.table({"k": [1, 2], "v": values})], task))

        waiting.add([exchange.Origin(blocks([1, 2]), None)], lambda _: [blocks(again)])
        assert waiting.make_again({task.node}) == is_taken


def test_a_result_cannot_be_keyed_by_the_name_of_the_column_of_buckets(shop):
    with pytest.raises(cohabit.UsageError, match="a key cannot be named ' slot'"):
        shop.sql('SELECT 1 AS " slot"').into("u", key=" slot")


def test_explain_analyze_has_each_steps_figures(shop, as_on_a_cluster):
    sql = "SELECT section, median(n) FROM events JOIN pages USING (page) WHERE x > 0 GROUP BY 1"
    text = shop.sql(f"EXPLAIN ANALYZE {sql}").to_arrow()["explain_value"][0].as_py()
    steps = re.findall(r"(\w+)[^\n─]*  \[([\d,]+) rows, ([\d.]+) k?B, \d+\.\d+ s\]", text)
    joined = len(oracle("FROM events JOIN pages USING (page) WHERE x > 0", **TABLES))
    assert [(kind, int(count.replace(",", ""))) for kind, count, _ in steps] == [
        ("duckdb", 4),
        ("shuffle", joined),
        ("duckdb", joined),
        ("scan", 3000),
        ("broadcast", 20),
        ("duckdb", 20),
        ("scan", 20),
    ]
    assert all(float(size) for *_, size in steps) and "shuffle: 8 buckets by" in text


def test_explain_says_why_a_step_is_in_the_caller(shop, as_on_a_cluster):
    for sql, reason in (
        (
            next(sql for _, sql in CASES if "RECURSIVE" in sql),
            "a recursive CTE may lead from one bucket to another",
        ),
        ("SELECT median(n) FROM events", "it aggregates over all buckets"),
        ("SELECT n FROM events WHERE random() < 2", "random() may differ"),
    ):
        assert f"in the caller, as {reason}" in str(shop.sql(sql).explain())


def test_only_the_columns_of_a_star_that_are_used_move(shop, as_on_a_cluster):
    ranked = "(SELECT *, rank() OVER (PARTITION BY page ORDER BY n) AS r FROM events)"
    for sql, columns in (
        (f"WITH a AS {ranked}, b AS (FROM a WHERE r < 9) SELECT max(x) FROM b", "page, x, n"),
        (f"SELECT count(*) FROM (SELECT DISTINCT * FROM {ranked})", "k, ts, page, x, n"),
        (f"SELECT max(hash(t)) FROM {ranked} t", "k, ts, page, x, n"),
        (f"SELECT max(b) FROM {ranked} t(a, b)", "k, ts, page, x, n"),
        (f"SELECT sum(n) FROM (FROM {ranked} ORDER BY 4, 5 LIMIT 9)", "k, ts, page, x, n"),
    ):
        assert f"scan events ({columns})" in str(check(shop, sql).explain())


def test_what_may_vary_is_computed_once(shop, as_on_a_cluster):
    sql = "WITH r AS (SELECT n FROM events ORDER BY random() LIMIT 9)"
    sql += " SELECT count(*) FROM events e JOIN r USING (n) WHERE e.n IN (FROM r)"
    assert rows(shop.sql(sql)) == bag((9,))
    sql = "WITH r AS (FROM range(11) ORDER BY random() LIMIT 5)"
    sql += " SELECT count(*) FROM events WHERE x IN (FROM r) AND x NOT IN (FROM r)"
    assert rows(shop.sql(sql)) == bag((0,))
    assert len(rows(shop.sql("SELECT DISTINCT (SELECT random()) FROM events"))) == 1
