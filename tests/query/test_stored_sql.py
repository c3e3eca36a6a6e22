"""Views, macros, and the statements that describe a store."""

from datetime import datetime

import duckdb
import pyarrow as pa
import pytest
import shapely
from helpers import bag, lose_catalog, rows
from query_generator import difference
from shapes import layer

import cohabit

EVENTS = pa.table(
    {
        "k": [n % 5 for n in range(20)],
        "ts": [datetime(2024, 3, 1, n) for n in range(20)],
        "n": range(20),
    }
)
DEFINITIONS = [
    "CREATE VIEW large AS FROM events WHERE n > 9",
    '/*ü*/ create or replace view "Per Key"(id, total) as select k, sum(n) from large group by k;',
    "CREATE MACRO scaled(x, factor := 2) AS x * factor -- twice",
    "CREATE FUNCTION halved(x DECIMAL(9, 2)) AS (x / 2)::text",
    "CREATE MACRO spread(x) AS scaled(max(x) - min(x))",
    "CREATE MACRO first_of(pair) AS pair.a.upper()",
    "CREATE MACRO count_of(id) AS (SELECT count(*) FROM large WHERE k = id)",
    "CREATE MACRO one() AS 1",
    "CREATE MACRO above(events) AS (SELECT max(events.n) FROM events) - events",
    "CREATE MACRO of_key(id) AS TABLE SELECT n FROM events WHERE k = id",
]


@pytest.fixture(scope="module")
def defined(tmp_path_factory):
    store, database = cohabit.open(tmp_path_factory.mktemp("views")), duckdb.connect()
    store.load("events", EVENTS, key="k", time="ts", buckets=4)
    database.from_arrow(EVENTS).create("events")
    for statement in DEFINITIONS:
        store.sql(statement)
        database.execute(statement).fetchall()
    return store, database


@pytest.mark.parametrize(
    ("tier", "query"),
    [
        (1, "FROM large WHERE k = 1"),
        (2, 'FROM "per key" JOIN main.large ON id = k'),
        (2, "WITH events AS (SELECT 1 AS k) FROM large JOIN events USING (k)"),
        (2, "WITH large AS (FROM large WHERE n < 15) FROM large"),
        (2, "SELECT scaled(n), n.scaled(factor := 3), halved(k), first_of({'a': 'x'}) FROM events"),
        (3, "SELECT n % 2, spread(n) FROM events GROUP BY 1"),
        (2, "SELECT e.n, count_of(e.k) FROM events e"),
        (4, "SELECT n, count_of(n) FROM events"),
        (1, "FROM of_key(3) AS own(number)"),
        (2, "WITH large AS (SELECT 1 AS z) FROM main.large"),
        (3, "SELECT n FROM events ORDER BY one(), n DESC LIMIT 2"),
        (4, "SELECT count(*), above(3) FROM events GROUP BY one()"),
        (4, "PIVOT large ON k USING sum(n) GROUP BY ts"),
        (4, "FROM query_table('large')"),
        (4, 'DESCRIBE "Per Key"'),
        (4, "SHOW TABLES"),
    ],
)
def test_they_mean_what_they_do_in_duckdb(defined, tier, query):
    store, database = defined
    assert difference(store.sql(query).to_arrow(), database.sql(query).to_arrow_table()) is None
    assert store.sql(f"EXPLAIN {query}").to_arrow()[1][0].as_py().startswith(f"tier {tier}")


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("CREATE VIEW large AS SELECT 1", "already"),
        ("CREATE VIEW events AS SELECT 1", "is a table"),
        ("CREATE VIEW v AS SELECT nope FROM events", "nope"),
        ("CREATE VIEW v AS FROM 'secret.csv'", "only the store's tables"),
        ('CREATE OR REPLACE VIEW large AS FROM "Per Key"', "would use itself"),
        ("CREATE VIEW v AS SELECT 1; DROP VIEW large", "one SELECT"),
        ("CREATE VIEW other.v AS SELECT 1", "no schema"),
        ("CREATE MACRO lower(x) AS x", "already"),
        ("CREATE MACRO m(x) AS nope(x)", "nope"),
        ("CREATE MACRO m(x) AS x, (x, y) AS y", "cannot be stored"),
        ("DROP VIEW events", "cohabit drop events"),
        ("DROP MACRO nope", "there is no macro"),
        ("SELECT scaled()", r"takes the arguments \(x, factor\)"),
        ("SELECT of_key(1)", "belongs in FROM"),
    ],
)
def test_mistakes(defined, statement, message):
    with pytest.raises(cohabit.UsageError, match=message):
        defined[0].sql(statement)
    assert list(defined[0].status()["views"]) == ["large", "Per Key"]


@pytest.mark.also_on_hdfs
def test_they_survive_recover_and_a_change_makes_derived_tables_stale(store):
    store.load("events", EVENTS, key="k", time="ts", buckets=2)
    store.sql("CREATE MACRO least_count() AS 1")
    store.sql(
        "CREATE VIEW visits AS FROM sessionize('events', gap := '9h')"
        " WHERE event_count > least_count()"
    )
    store.sql("FROM visits").into("kept")
    lose_catalog(store)
    store.recover()
    assert rows(store.sql("SHOW TABLES")) == bag(("events",), ("kept",), ("visits",))
    assert store.sql("FROM visits").stats.rows == 5 and store.refresh()[0].how == "current"
    store.sql("CREATE OR REPLACE MACRO least_count() AS 4")
    assert store.sql("FROM visits").stats.rows == 0
    assert store.refresh()[0].reason == "the macro least_count has changed"
    assert store.sql("FROM kept").stats.rows == 0 and store.refresh()[0].how == "current"
    with pytest.raises(cohabit.UsageError, match="is a view"):
        store.load("visits", EVENTS, key="k")
    store.drop("events")
    assert rows(store.sql("SHOW TABLES")) == bag(("kept",), ("visits",))
    store.sql("DROP VIEW visits")
    store.sql("DROP VIEW IF EXISTS visits")
    assert store.status()["views"] == {}


@pytest.mark.embedded
def test_describe_names_a_crs_briefly_and_reads_no_file(store):
    store.load("parks", layer(shapely.box(13, 52, 14, 53), crs=25833), spatial=True)
    result = store.sql("DESCRIBE parks")
    assert "GEOMETRY('EPSG:25833')" in result.to_arrow()["column_type"].to_pylist()
    assert result.stats.tasks == 0
