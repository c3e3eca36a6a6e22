"""Sessions, funnels, retention and paths over views and subqueries, and by other units."""

from datetime import UTC, date, datetime
from random import Random
from uuid import UUID

import pyarrow as pa
import pytest
from event_oracles import MINUTE, START
from helpers import EXCHANGES, bag, oracle, rows

from cohabit import UsageError

ABC = ["e = 'a'", "e = 'b'", "e = 'c'"]
IDS = pa.table({"k": list(map(str, range(0, 20, 2))), "person": [f"p{n // 3}" for n in range(10)]})
NUMBERED = """select *, sum((pause > interval 9 hour)::int) over (partition by k order by ts) as s
    from (select *, ts - lag(ts, 1, ts) over (partition by k order by ts) as pause from events)"""
# Each source, with its unit and whether that keeps the rows in their buckets.
SOURCES = {
    "another column": ("events", "account", False),
    "the key and more": ("events", "account,k", True),
    "two other columns": ("events", "account,e", False),
    "a filter": ("from events where n % 4 > 0", "k", True),
    "numbered sessions": (f"select * exclude (pause) from ({NUMBERED})", "k,s", True),
    "a day of a key": ("select *, date_trunc('day', ts) as day from events", "k,day", True),
    "a day of an account": (
        "select *, date_trunc('day', ts) as day from events",
        "account,day",
        False,
    ),
    "stitched ids": (
        "select coalesce(person, k) as who, ts, e, n from events left join ids using (k)",
        "who",
        False,
    ),
    "a window off the key": (
        "from events qualify row_number() over (partition by account order by ts) > 2",
        "account",
        False,
    ),
    "the first rows": ("from events order by ts limit 200", "k", False),
}


def load(store, count=400, seed=1):
    """Load events with distinct times, of which one user and one account have many."""
    random = Random(seed)
    events = pa.table(
        {
            "k": random.choices([*map(str, range(20)), None], [20] + [1] * 20, k=count),
            "ts": [START + n * MINUTE for n in random.sample(range(20_000), count)],
            "account": pa.array(random.choices([None, 1, 1, 1, *range(8)], k=count), pa.int32()),
            "e": random.choices("aabcx", k=count),
            "n": range(count),
        }
    )
    for part in events[: count // 2], events[count // 2 :]:
        store.load("events", part, key="k", time="ts", buckets=3)
    store.load("ids", IDS, colocate_with="events")
    return {"events": events, "ids": IDS}


def in_plain_sql(source, unit):
    """The four results, for rows with distinct times."""
    present = " and ".join(f"{name} is not null" for name in unit.split(","))
    same = " and ".join(f"later.{name} = tries.{name}" for name in unit.split(","))
    rows_of = f"""with rows as (from ({source}) where {present}),
        pauses as (select *, ts - lag(ts) over (partition by {unit} order by ts) as gap from rows),
        visits as (select *, 1 + count(*) filter (gap > interval 5 hour)
            over (partition by {unit} order by ts) as visit from pauses)"""

    def following(event, after):
        return f"""(select min(later.ts) from rows as later where {same} and later.e = '{event}'
            and later.ts > tries.{after} and later.ts <= tries.ts + interval 1 day)"""

    return {
        "sessions": f"""{rows_of} select {unit}, visit, min(ts), max(ts), count(*), sum(n)::bigint
            from visits group by all""",
        "funnel": f"""{rows_of} select step, count(distinct ({unit}))
                filter ([ts, b, c][step] is not null)
            from (select *, {following("c", "b")} as c from (
                select *, {following("b", "ts")} as b from rows as tries where e = 'a') as tries),
                range(1, 4) as steps(step) group by all""",
        "retention": f"""{rows_of} select cohort, day_of - cohort, count(distinct ({unit}))
            from (select *, ts::date as day_of, min(ts::date) over (partition by {unit}) as cohort
                from rows) group by all""",
        "paths": f"""{rows_of} select path, count(*) from (
            select string_agg(e, '' order by ts)[:3] as path from visits group by {unit}, visit)
            group by all""",
    }


def check_all_four(store, tables, name):
    source, unit, is_local = SOURCES[name]
    if source != "events":
        store.sql(f"create or replace view v as {source}")
    given = "events" if source == "events" else "v"
    sessions = store.sessionize(given, gap="5h", agg="sum(n)", unit=unit)
    ordered = [*unit.split(","), *sessions.schema.names[len(unit.split(",")) :]]
    funnel = store.funnel(given, ABC, within="1d", unit=unit).to_arrow()
    cohorts = store.retention(given, unit=unit).to_arrow().filter(pa.compute.field("keys") > 0)
    paths = store.paths(given, "e", gap="5h", length=3, unit=unit).to_arrow().to_pylist()
    found = {
        "sessions": rows(sessions.to_arrow().select(ordered)),
        "funnel": rows(funnel.select(["step", "keys"])),
        "retention": rows(cohorts.select(["cohort", "period", "keys"])),
        "paths": bag(*(("".join(row["path"]), row["sessions"]) for row in paths)),
    }
    expected = in_plain_sql("from events" if source == "events" else source, unit)
    assert found == {each: rows(oracle(sql, **tables)) for each, sql in expected.items()}
    assert (sessions.stats.bytes_shuffled == 0) == is_local


@pytest.mark.parametrize("name", SOURCES)
def test_against_sql(store, name):
    check_all_four(store, load(store), name)


@pytest.mark.also_on_hdfs
@pytest.mark.slow
def test_with_hot_units_that_are_sorted_on_disk(store, tiny_buffers):
    tables = load(store, 500)
    for name in ("the key and more", "numbered sessions", "stitched ids"):
        check_all_four(store, tables, name)
    assert not list(store.path.glob("nodes/*/scratch/*/*"))


@pytest.mark.embedded
def test_a_view_that_is_shuffled_by_the_unit_is_not_shuffled_again(store, monkeypatch):
    for name, value in EXCHANGES["shuffles"].items():
        monkeypatch.setattr(name, value)
    check_all_four(store, load(store), "a window off the key")
    plan = str(store.sql("from sessionize(v, unit := 'account')").explain())
    assert plan.count("shuffle:") == 1 and "after a sort by account, ts" in plan, plan


@pytest.mark.also_on_hdfs
def test_subqueries_and_ctes_in_sql(store):
    tables = load(store)
    store.sql("create view odd as from events where n % 2 = 1")
    expected = in_plain_sql("from events where n % 2 = 1", "k")["sessions"]
    expected, options = rows(oracle(expected, **tables)), "gap := '5h', agg := 'sum(n)'"
    for sql in (
        "from sessionize((from events where n % 2 = $one), {}) where $one = 1",
        "with a as (from events where n % 2 = $one), b as (from a) from sessionize(b, {})",
        "with events as (from odd where $one = 1) from sessionize(events, {})",
        "with a as (from odd) from (with b as (from a where $one) from sessionize((from b), {}))",
        "from sessionize('odd', {}) where $one = 1",
        "from sessionize((from events), filter := 'n % 2 = 1', {}) where $one = 1",
    ):
        assert rows(store.sql(sql.format(options), {"one": 1})) == expected, sql
    joined = store.sql(f"select k, person from sessionize(odd, {options}) join ids using (k)")
    assert joined.explain().tier == 2
    people = dict(rows(IDS).keys())
    assert rows(joined) == bag(*((k, people[k]) for k, *_ in expected if k in people))


def test_a_funnel_by_session_stays_local_and_joins_by_key(store):
    tables = load(store)
    store.sql("create view visits as from sessionize(events, gap := '9h', label := true)")
    found = store.funnel("visits", ABC[:2], unit="k,session_number", by="person")
    expected = f"""select person, step, count(*) filter (step = 1 or b > a)
        from (select k, min(ts) filter (e = 'a') as a, max(ts) filter (e = 'b') as b
            from ({NUMBERED}) where k is not null group by k, s)
        left join ids using (k), range(1, 3) as steps(step) where a is not null group by all"""
    assert rows(found.to_arrow().select([0, 1, 3])) == rows(oracle(expected, **tables))
    assert found.stats.local_share == 1 and found.stats.bytes_remote == 0


def test_a_shuffled_operator_is_filtered_and_joined_by_its_unit(store):
    tables = load(store)
    tables["accounts"] = pa.table({"account": range(5), "tier": list("xxyyz")})
    store.load("accounts", tables["accounts"], key="account", buckets=2)
    sessions = f"({in_plain_sql('from events', 'account')['sessions']}) as s(account, i, a, z, n)"
    for source in "events", "(from events where n >= 0)":
        call = f"sessionize({source}, unit := 'account', gap := '5h') as s(account, i, a, z, n)"
        for sql in (
            "select account, i, n from {} where account = 1",
            "select tier, sum(n) from {} join accounts using (account) group by 1",
        ):
            assert rows(store.sql(sql.format(call))) == rows(oracle(sql.format(sessions), **tables))
    by_tier = store.retention("events", unit="account", period="month", by="accounts.tier")
    by_person = store.retention("events", unit="account", period="month", by="person")
    for result, column in (by_tier, "tier"), (by_person, "person"):
        expected = f"""select {column}, count(*) from (select distinct on (account) *
            from events left join accounts using (account) left join ids using (k)
            where account is not null order by ts) group by 1"""
        found = [(r[column], r["keys"]) for r in result.to_arrow().to_pylist() if not r["period"]]
        assert bag(*found) == rows(oracle(expected, **tables))


@pytest.mark.also_on_hdfs
def test_a_late_login_changes_a_refreshed_table(store):
    load(store)
    store.sql(f"create view people as {SOURCES['stitched ids'][0]}")
    store.sql("create view odd as from events where n % 2 = 1")
    queries = {
        "by_person": lambda: store.sessionize("people", unit="who", gap="5h"),
        "by_sql": lambda: store.sql("from sessionize('people', unit := 'who')"),
        "of_odd": lambda: store.sessionize("odd", gap="5h"),
        "finer": lambda: store.sessionize("events", unit=["k", "account"], gap="5h"),
        "by_account": lambda: store.funnel(
            "events", ABC, unit="account", per_key=True, by="person"
        ),
    }
    for name, query in queries.items():
        query().into(name)
    keys = {table["name"]: table["key"] for table in store.status()["tables"]}
    assert [keys[name] for name in queries] == [["who"], ["who"], ["k"], ["k"], ["account"]]
    late = {"k": ["1"], "ts": [START + 9000 * MINUTE], "account": [3], "e": ["a"], "n": [999]}
    for change in (
        lambda: store.load("ids", pa.table({"k": ["1"], "person": ["p0"]})),
        lambda: store.load("events", pa.table(late)),
        lambda: store.sql(
            "create or replace view people as select ids.k as who, ts from events, ids"
        ),
    ):
        before = rows(queries["by_person"]())
        change()
        store.refresh()
        assert rows(queries["by_person"]()) != before
        for name, query in queries.items():
            assert rows(store.sql(f"from {name}")) == rows(query()), name


@pytest.mark.embedded
def test_units_of_each_type(store):
    events = {
        "k": range(6),
        "ts": [START + n * MINUTE for n in range(6)],
        "id": pa.array([UUID(int=n % 2).bytes for n in range(6)], pa.uuid()),
        "day": [date(2024, 1, 1 + n % 2) for n in range(6)],
        "raw": [b"a", b"b"] * 3,
        "small": pa.array([1, 2] * 3, pa.uint8()),
    }
    store.load("events", pa.table(events), key="k", time="ts")
    store.sql("create view v as from events")
    for name in ("id", "day", "raw", "small"):
        expected = rows(store.sql(f"select {name}, 3 from events group by 1"))
        for source, unit in ("events", name), ("v", name), ("v", [name, "raw"]):
            found = store.sessionize(source, unit=unit).to_arrow()
            assert rows(found.select([name, "event_count"])) == expected, (source, unit)


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("view", "unit", "message"),
    [
        ("select k, e from events", None, "v has no time column"),
        ("select k, ts as a, ts as b from events", None, "several possible time columns: .a., .b."),
        ("select ts, e from events", None, "v does not keep the key of one table"),
        ("from events", "acount", "--unit: there is no column 'acount'\nhint: did you mean"),
        ("from events", "ts", "--unit: 'ts' is the events' time"),
        ("select *, n / 2 as half from events", "half", "--unit: 'half' is .*\nhint: a unit has"),
        ("select *, [n] as ns from events", "ns", "--unit: 'ns' has the type list"),
        ("select *, ts as seen from events", "seen", "--unit needs a column that is no time"),
    ],
)
def test_mistakes_show_before_any_work(store, view, unit, message):
    load(store, 10)
    store.sql(f"create view v as {view}")
    with pytest.raises(UsageError, match=message):
        store.retention("v", unit=unit)


@pytest.mark.embedded
def test_from_the_command(store, cli):
    load(store, 10)
    store.sql("create view v as from events where account = 1")
    (count,) = store.sql("select count(*) from v").to_arrow()[0].to_pylist()
    out = cli("sessionize", "v", "--unit", "account", "--gap", "30d").stdout.splitlines()
    assert len(out) == 2 and out[1].startswith("1,1,") and out[1].endswith(f",{count}")
    assert "one of several sources" in cli("retention", "v", "events", code=2).stderr


@pytest.mark.embedded
def test_a_zone_applies_to_a_views_times_unless_they_are_dates(store):
    store.load("times", pa.table({"k": [1], "ts": [datetime(2025, 1, 2, 3)]}), key="k", time="ts")
    store.load("days", pa.table({"k": [1], "ts": [date(2025, 1, 2)]}), key="k", time="ts")
    for column, table, day in (
        ("ts", "times", 1),
        ("ts as seen", "times", 1),
        ("ts::timestamptz as seen", "days", 1),
        ("ts + interval 3 hour as ts", "days", 1),
        ("ts", "days", 2),
        ("ts as seen", "days", 2),
    ):
        source = f"(select k, {column} from {table} where k = $k)"
        sql = f"select cohort from retention({source}, timezone := 'America/New_York')"
        assert rows(store.sql(sql, {"k": 1})) == bag((date(2025, 1, day),)), source


@pytest.mark.embedded
def test_a_filter_on_a_subquery_stays_in_utc(store):
    times = [datetime(2025, 1, 1, hour, tzinfo=UTC) for hour in (1, 20)]
    store.load("events", pa.table({"k": [1, 2], "ts": times}), key="k", time="ts")
    sql = "select k from sessionize((from events), filter := 'hour(ts) = 20')"
    assert rows(store.sql(sql, timezone="Asia/Tokyo")) == bag((2,))


@pytest.mark.embedded
@pytest.mark.parametrize("kind", [pa.uint64(), pa.decimal128(20, 0)])
def test_a_unit_beyond_64_bits_is_refused(store, kind):
    events = {"k": [1, 2], "ts": [START] * 2, "visit": pa.array([7, 2**63], kind)}
    store.load("events", pa.table(events), key="k", time="ts")
    store.sql("create view v as from events")
    for source in "events", "v":
        with pytest.raises(UsageError, match=r"'visit' .* no 64-bit integers"):
            store.sessionize(source, unit="k,visit").to_arrow()
    found = store.sessionize("events", unit="k,visit", where="k = 1").to_arrow()
    assert found["visit"].to_pylist() == [7]


@pytest.mark.embedded
def test_a_subquery_of_constants_names_a_table(store):
    load(store, 10)
    for name in "select 'events'", "select name from (values ('events')) as t(name)":
        assert rows(store.sql(f"from sessionize(({name}))")) == rows(
            store.sql("from sessionize(events)")
        )
