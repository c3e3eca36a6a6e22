"""A refresh of SQL computes new rows, changed keys or changed periods, and gives DuckDB's rows."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from random import Random
from uuid import UUID

import duckdb
import pyarrow as pa
import pytest
from helpers import bag, lose_catalog, rows, table_of

from cohabit.query.sql.analyze import locality

pytestmark = pytest.mark.slow

# New York's clocks go back on the third day.
START = datetime(2024, 11, 1)
SCHEMA = pa.schema(
    {"k": pa.int64(), "ts": pa.timestamp("us"), "page": pa.string(), "n": pa.int64()}
)
ZONE = "America/New_York"
LOCAL = f"(ts AT TIME ZONE 'UTC' AT TIME ZONE '{ZONE}')"
NEW_ROWS, SOME, ALL = "appends", "replaces some rows", "is whole"
# Each query with its table's key, and what its refresh does after a load of one more day.
QUERIES = [
    ("select k, ts, n * 2 as m from events where page <> 'a'", None, NEW_ROWS),
    ("select page, unnest([n, k]) as v from events order by n", "page", NEW_ROWS),
    ("select * from events join users using (k)", None, NEW_ROWS),
    ("select k, ts, plan from events left join users using (k)", None, NEW_ROWS),
    ("select section, ts, n from pages join events using (page)", "section", NEW_ROWS),
    ("select k, ts from events union all select k, ts from calls", None, NEW_ROWS),
    ("select k, n from events where k not in (select k from users)", None, NEW_ROWS),
    ("select k, count(*) as c, sum(n) as s, max(ts) as t from events group by k", None, SOME),
    ("select k, median(n) as m from events group by all having count(*) > 2", None, SOME),
    ("select k, ts, n - lag(n) over (partition by k order by ts, n) d from events", None, SOME),
    ("select k, plan, count(n) c from users left join events using (k) group by all", None, SOME),
    ("select k, ts::date as d, max(page) as p from events group by 1, 2", None, SOME),
    ("select k, date_trunc('day', ts) as ts, median(n) m from events group by 1, 2", None, SOME),
    ("select ts::date as d, count(*) as c, min(n) as m from events group by d", "d", SOME),
    (f"select {LOCAL}::date as d, count(distinct k) as c from events group by all", "d", SOME),
    (f"select page, date_trunc('hour', {LOCAL}), avg(n) from events group by 1, 2", "page", SOME),
    ("select strftime(ts, '%Y-%m-%d') as d, page, count(*) as c, rank() over (partition by d"
     " order by c) as r from events group by d, rollup(page)", "d", SOME),
    ("with both_ as (select k, ts from events union all select k, ts from calls) select"
     " distinct (ts - interval 4 hour)::date as d, k from both_", "d", SOME),
    ("with v as (select page, count(*) filter (n > 3) as c from events group by page) from v",
     "page", SOME),
    ("select page, count(distinct k) as c from events group by page", "page", ALL),
    ("select page, count(*) as c from events group by page, k", "page", ALL),
    ("select page, count(*) as c, c % 2 as odd from events group by page", "page", ALL),
    ("select hour(ts) as h, median(n) as m from events group by h", "h", ALL),
    ("select ts::date as d, count(*) as c from events group by rollup(d)", "d", ALL),
    ("select ts::date as d, count(*) c from events group by grouping sets ((d), (ts))", "d", ALL),
    ("select ts::date d, sum(count(*)) over (order by d) as c from events group by d", "d", ALL),
    ("select page, n from events where n > (select avg(n) from events)", "page", ALL),
    ("select page, n from pages left join events using (page)", "page", ALL),
    ("select page, n from events union all select 'z', 0", "page", ALL),
    ("select page, n from events order by n, page limit 5", "page", ALL),
    ("with unused as (from events) select page from pages", "page", ALL),
    ("select 1 as one, (select max(e.n)) as m from events e", "one", ALL),
]  # fmt: skip


def events(random, hours, count=30, keys=range(40), nulls=0.0):
    def maybe(value):
        return None if random.random() < nulls else value

    listed = [
        {
            "k": maybe(random.choice(keys)),
            "ts": maybe(START + timedelta(minutes=30 * random.randrange(*(2 * h for h in hours)))),
            "page": maybe(random.choice("abcd")),
            "n": maybe(random.randrange(9)),
        }
        for _ in range(count)
    ]
    return pa.Table.from_pylist(listed, SCHEMA)


def fill(store, random):
    store.load("events", events(random, (0, 48), 200), key="k", time="ts", buckets=2)
    store.load("calls", events(random, (0, 48)), colocate_with="events", time="ts")
    users = pa.table({"k": range(30), "plan": list("xyz") * 10})
    store.load("users", users, colocate_with="events")
    store.load("pages", pa.table({"page": list("abe"), "section": list("sst")}), key="page")


def check(store, queries, timezone="UTC"):
    """Compare each table with its query, which DuckDB runs on copies of the tables."""
    database = duckdb.connect(config={"threads": 1})
    database.execute(f"SET TimeZone = '{timezone}'")
    for table in store.status()["tables"]:
        if not table["query"]:
            database.from_arrow(table_of(store, table["name"])).create(table["name"])
    for name, query in queries.items():
        expected = database.sql(query).to_arrow_table()
        assert rows(table_of(store, name)) == rows(expected), query


def make(store, cases):
    for number, (query, key, _) in enumerate(cases):
        store.sql(query).into(f"made{number}", key=key)
    return {f"made{number}": query for number, (query, _, _) in enumerate(cases)}


def change_at_random(store, random, now):
    kind = random.choice(
        ["next"] * 4 + ["late", "nulls", "many", "delete", "day", "undo", "other", "upkeep"]
    )
    keys = random.sample(range(45), random.choice([2, 9]))
    if kind in ("next", "nulls"):
        store.load("events", events(random, (now, now + 12), 20, keys, 0.2 * (kind == "nulls")))
    elif kind == "late":
        store.load("events", events(random, (0, now), 3, keys))
    elif kind == "many":
        for _ in range(9):
            store.load("events", events(random, (now - 2, now + 2), 2, keys))
    elif kind == "delete":
        store.delete("events", random.choice([f"k = {keys[0]}", "ts is null", "n = 3"]))
    elif kind == "day":
        day = random.randrange(now // 24)
        store.delete("events", f"ts::date = '{START.date() + timedelta(day)}'")
        store.load("events", events(random, (24 * day, 24 * day + 24)))
    elif kind == "undo":
        name = random.choice(["events", "events", "made0", "made1"])
        if len(history := store.history(name)) > 1 and history[-2]["restorable"]:
            store.undo(name)
    elif kind == "other":
        store.load("calls", events(random, (now - 30, now), 3))
        user = pa.table({"k": keys[:1], "plan": [random.choice("xyz")]})
        store.load("users", user, upsert=random.random() < 0.5)
        if random.random() < 0.3:
            store.load("pages", pa.table({"page": [random.choice("cd")], "section": ["u"]}))
    else:
        random.choice([store.compact, store.vacuum])()


def play(store, seed, rounds, cases):
    random = Random(seed)
    fill(store, random)
    queries = make(store, cases)
    for now in range(48, 48 + 12 * rounds, 12):
        for _ in range(random.choice([1, 1, 2, 3])):
            change_at_random(store, random, now)
        store.refresh()
        check(store, queries)


@pytest.mark.embedded
def test_what_one_more_day_computes(store):
    fill(store, random := Random(0))
    queries = make(store, QUERIES)
    store.load("events", events(random, (48, 72), 12, [1, 2, 35]))
    reports = {report.table: report for report in store.refresh()}
    check(store, queries)
    for name, (query, key, expected) in zip(queries, QUERIES, strict=True):
        report, total = reports[name], len(table_of(store, name))
        assert (report.how == "whole") == (expected == ALL), query
        assert expected != NEW_ROWS or report.replaced_rows == 0, query
        assert expected == ALL or key == "page" or report.rows < 0.8 * total, query


@pytest.mark.embedded
def test_random_changes(store):
    play(store, 1, 7, QUERIES[1:19:3])


@pytest.mark.also_on_hdfs
def test_on_nodes_and_after_a_recovery(cluster):
    fill(cluster, random := Random(0))
    queries = make(cluster, [QUERIES[at] for at in (4, 7, 8, 14)])
    cluster.load("events", events(random, (40, 60), 9, [1, 2], nulls=0.1))
    lose_catalog(cluster)
    cluster.recover()
    assert {report.how for report in cluster.refresh()} == {"part"}
    check(cluster, queries)


@pytest.mark.embedded
def test_merges_and_undone_loads_leave_the_new_rows_apart(store):
    fill(store, random := Random(0))
    # A delete would refresh a plain copy.
    queries = make(store, [("select page, n as m from events", "page", NEW_ROWS)])
    for hour in range(17):
        store.load("events", events(random, (hour, hour + 1), 200))
    store.delete("events", "n = 1")
    store.undo("events")
    assert len(store.ls("events")) < 2 * 17
    (report,) = store.refresh()
    assert (report.how, report.rows, report.replaced_rows) == ("part", 17 * 200, 0)
    store.load("events", events(random, (0, 1)))
    store.compact()
    assert store.refresh()[0].reason == "'events' has lost rows, or has merged new ones with old"
    check(store, queries)


@pytest.mark.embedded
def test_both_sides_of_a_join_grow(store):
    fill(store, random := Random(0))
    queries = make(store, [QUERIES[2]])
    store.join("users", "events").into("joined")
    store.load("events", events(random, (48, 72), 9, [1, 35]))
    store.load("users", pa.table({"k": [35], "plan": ["x"]}))
    assert [(r.how, r.replaced_rows) for r in store.refresh()] == [("part", 0)] * 2
    check(store, queries | {"joined": "from users join events using (k)"})


@pytest.mark.embedded
def test_a_straggler_costs_its_own_day_in_the_zone_of_the_query(store):
    def load(*times):
        zoned = [datetime(2024, 10, 1, tzinfo=UTC) + timedelta(hours=each) for each in times]
        store.load("events", pa.table({"k": [1] * len(zoned), "ts": zoned}), key="k", time="ts")

    load(*range(0, 24 * 20, 5))
    query = "select ts::date as day, count(distinct ts) as c from events group by day"
    store.sql(query, timezone=ZONE).into("days", key="day")
    load(24 * 3 + 2, 24 * 21 + 9)
    (report,) = store.refresh()
    assert (report.rows, report.replaced_rows) == (2, 1)
    check(store, {"days": query}, ZONE)


@pytest.mark.embedded
def test_an_hour_that_comes_twice(store):
    def load(time):
        given = pa.table({"k": [1], "ts": [datetime.fromisoformat(f"2024-11-03 {time}")]})
        store.load("events", given, key="k", time="ts")

    load("05:40")
    query = f"select k, {LOCAL} as t, median(k) as m, count(*) as c from events group by all"
    store.sql(query).into("times")
    for time in "06:40", "05:10", "06:10":
        load(time)
        store.refresh()
        check(store, {"times": query})


@pytest.mark.embedded
def test_a_query_of_one_key_while_another_bucket_changes(store):
    store.load("events", events(Random(0), (0, 9), 99, range(9)), key="k", time="ts", buckets=2)
    pinned = "select k, median(n) as m from events where k = {} group by k"
    queries = make(store, [(pinned.format(key), None, SOME) for key in range(4)])
    store.delete("events", "k = 8")
    store.refresh()
    store.delete("events", "k = 0 and n > 4")
    store.refresh()
    check(store, queries)


@pytest.mark.embedded
def test_keys_of_several_columns_and_an_operator_by_key(store):
    store.load("events", events(random := Random(0), (0, 48), 300), key="k,page", time="ts")
    queries = make(store, [("select k, page, median(n) m from events group by all", None, SOME)])
    store.funnel("events", ["n > 2", "n > 5"], per_key=True).into("reached")
    store.load("events", events(random, (40, 60), 6, [3]))
    assert all(0 < report.rows <= 4 for report in store.refresh())
    check(store, queries)
    expected = store.funnel("events", ["n > 2", "n > 5"], per_key=True)
    assert rows(table_of(store, "reached")) == rows(expected)


@pytest.mark.embedded
def test_a_part_that_is_too_large_to_be_analysed(store, monkeypatch):
    store.load("events", events(Random(0), (0, 48), 200), key="k,page", time="ts", buckets=4)
    queries = make(store, [("select k, page, median(n) m from events group by all", None, SOME)])
    # The list of changed keys is one more table.
    monkeypatch.setattr(locality, "_MOST_USES", 1)
    store.load("events", events(Random(1), (48, 49), 1, [1]))
    assert store.refresh()[0].how == "part"
    check(store, queries)


@pytest.mark.embedded
def test_sums_by_a_narrow_integer(store):
    store.load("events", events(random := Random(0), (0, 48)), key="k", time="ts", buckets=2)
    queries = make(
        store, [("select n::tinyint as i, count(*) c from events group by i", "i", SOME)]
    )
    store.load("events", events(random, (48, 72), nulls=0.2))
    assert store.refresh()[0].how == "part"
    check(store, queries)


@pytest.mark.embedded
def test_loads_with_a_condition_or_unique_columns(store):
    def load(day, **options):
        numbers = range(10 * day, 10 * day + 10)
        columns = {"k": [n % 4 for n in numbers], "n": numbers, "page": list("ab") * 5}
        given = pa.table(columns | {"ts": [START + timedelta(day)] * 10})
        store.load("events", given, key="k", time="ts", buckets=2, **options)

    def refreshed():
        hows = [report.how for report in store.refresh()]
        check(store, queries)
        return hows

    load(0)
    sums = "select page, sum(n) as s from events group by page"
    queries = make(store, [(sums, "page", SOME), ("select k, ts, n from events", None, NEW_ROWS)])
    load(1, replace_where="ts::date = '2024-11-02'")
    assert refreshed() == ["part", "part"]
    load(2, unique="n")
    load(2)
    assert refreshed() == ["part", "part"]
    load(3, replace_where="ts >= '2024-11-03'")
    assert refreshed() == ["whole", "part"]


@pytest.mark.embedded
@pytest.mark.parametrize("kind", [pa.timestamp("ms", "Asia/Kolkata"), pa.timestamp("ns")])
def test_uuids_decimals_views_and_parameters(store, kind):
    def load(day, keys):
        times = [START + timedelta(day, 3600 * key) for key in keys]
        columns = {
            "k": pa.array([UUID(int=key).bytes for key in keys], pa.uuid()),
            "ts": pa.array(times, kind),
            "price": [Decimal(key) / 4 + Decimal("0.00") for key in keys],
        }
        store.load("events", pa.table(columns), key="k", time="ts", buckets=1)

    load(0, range(12))
    queries = {
        "sums": "select k, sum(price) as s, max(ts) as t from events group by k",
        "lists": "select k, list(price order by ts) [-1] as p from events group by k",
        "hours": "select date_trunc('hour', ts) h, k, median(price) m from events group by all",
    }
    store.sql(f"create view totals as {queries['sums']}")
    store.sql("from totals").into("sums")
    store.sql(queries["lists"]).into("lists")
    store.sql(queries["hours"].replace("'hour'", "?"), ["hour"]).into("hours")
    load(1, [3, 20])
    assert [report.rows for report in store.refresh(memory_limit="1GB")] == [2] * 3
    for name, query in queries.items():
        assert rows(store.sql(f"from {name}")) == rows(store.sql(query))


@pytest.mark.embedded
def test_status_shows_the_queries(store, cli):
    store.load("events", events(Random(0), (0, 9)), key="k", time="ts")
    cli("sql", "select ts::date as day\nfrom events group by 1", "--into", "days", "--key", "day")
    store.sql("from events where ts > ?", [date(2024, 1, 1)]).into("recent")
    store.sessionize("events", gap="1h", split_on=None).into("visits")
    assert {table["name"]: table["query"] for table in store.status()["tables"]} == {
        "days": "select ts::date as day\nfrom events group by 1",
        "events": None,
        "recent": "sql('from events where ts > ?', [datetime.date(2024, 1, 1)])",
        "visits": "sessionize('events', gap='1h')",
    }
    assert "days is made by select ts::date as day\n    from events" in cli("status").stdout
    assert rows(table_of(store, "days")) == bag((START.date(),))
