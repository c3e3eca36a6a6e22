"""A refreshed table has exactly its query's rows, and a refresh does little more than it must."""

from datetime import date, timedelta
from pathlib import Path
from random import Random

import pyarrow as pa
import pytest
from event_oracles import MINUTE, SCHEMA, START, load_in_batches, random_events
from helpers import at, bag, lose_catalog, rows, table_of
from shapely import box
from shapes import layer

import cohabit
from cohabit import UsageError

pytestmark = pytest.mark.slow

KEYS = [*map(str, range(14)), None]
STEPS = ["e = 'a'", "e = 'b'"]
QUERIES = {
    "plain": lambda s: s.sessionize("events", gap=3 * MINUTE),
    "measured": lambda s: s.sessionize("events", gap="20m", agg=["sum(n)", "first(page)"]),
    "labelled": lambda s: s.sessionize("events", gap="4m", label=True, agg="string_agg(e)"),
    "ruled": lambda s: s.sessionize("events", split_on="page", max_length="9m", where="e <> 'x'"),
    "of_two": lambda s: s.sessionize("events", "calls", gap="5m", agg="last(source_table)"),
    "reached": lambda s: s.funnel("events", STEPS, within="9m", per_key=True, by="users.plan"),
    "joined": lambda s: s.join("events", "users", "full"),
    "by_key": lambda s: s.sql("select k, count(*) + ? as n from events group by k", [1]),
    "weak": lambda s: s.sql("select users.k, n from events left join users using (k)"),
    "totals": lambda s: s.funnel("events", STEPS),
    "chained": lambda s: s.sessionize("plain", gap="15m", agg="sum(event_count) as events"),
}


def batch(*events):
    keys, times = zip(*events, strict=True)
    return pa.table({"k": keys, "ts": list(map(at, times))})


def stale(store):
    return {t["name"]: t["stale_reason"] for t in store.status()["tables"] if t["stale"]}


def change_at_random(store, random, now):
    kind = random.choice(["next"] * 4 + ["late", "delete", "upsert", "undo", "calls", "upkeep"])
    first = 1000 * len(store.history())
    if kind in ("next", "late", "calls"):
        instants = range(now - (2 if kind == "next" else random.choice([30, 300])), now + 30)
        events = random_events(random, random.choice([2, 60]), KEYS, instants, first=first)
        # A key that never pauses.
        events += random_events(random, 40, ["bot"], range(now, now + 30), first=first + 100)
        load_in_batches(store, events, 1, "calls" if kind == "calls" else "events")
    elif kind == "delete":
        since = START + MINUTE * (now - 20)
        store.delete("events", random.choice([f"k = '{random.randrange(14)}'", f"ts > '{since}'"]))
    elif kind == "upsert":
        table = random.choice(["events", "users"])
        row = random_events(random, 1, KEYS[:-1], range(now), first=first)[0]
        row = row if table == "events" else {"k": row["k"], "plan": random.choice("xyz")}
        store.load(
            table, pa.Table.from_pylist([row], SCHEMA if len(row) > 2 else None), upsert=True
        )
    elif kind == "undo":
        name = random.choice(["events", "events", "plain", "labelled"])
        if len(history := store.history(name)) > 1 and history[-2]["restorable"]:
            store.undo(name)
    else:
        random.choice([store.compact, store.vacuum])()


def play(store, seed, rounds, names):
    random = Random(seed)
    load_in_batches(store, random_events(random, 150, KEYS, range(90)), 2, buckets=3)
    load_in_batches(store, random_events(random, 9, KEYS, range(90)), 1, "calls", buckets=3)
    store.load("users", pa.table({"k": KEYS[:9], "plan": list("xyz") * 3}), colocate_with="events")
    for name in names:
        QUERIES[name](store).into(name)
    in_part = set()
    for now in range(90, 90 + 30 * rounds, 30):
        for _ in range(random.choice([1, 1, 3])):
            change_at_random(store, random, now)
        in_part |= {report.table for report in store.refresh() if report.how == "part"}
        assert not stale(store)
        for name in names:
            assert rows(table_of(store, name)) == rows(QUERIES[name](store)), (name, now)
    assert in_part - {"weak"} == set(names) - {"weak", "totals"}


@pytest.mark.embedded
@pytest.mark.parametrize("seed", range(2))
def test_random_changes(store, seed):
    play(store, seed, 12, list(QUERIES))


@pytest.mark.parametrize(("seed", "steps"), [(3, 4), (4, 8)])
def test_random_changes_with_small_runs_and_hot_keys(store, tiny_buffers, seed, steps):
    play(store, seed, steps, ["plain", "measured", "labelled", "ruled", "chained"])


@pytest.mark.also_on_hdfs
def test_known_cases(cluster):
    store = cluster
    store.load("events", batch((1, "08:00"), (1, "10:00"), (2, "10:00")), key="k", time="ts")
    store.sessionize("events").into("sessions")
    store.sql("select k, count(*) as n from sessions group by k").into("counts")
    assert [report.how for report in store.refresh()] == ["current"] * 2
    store.load("events", batch((1, "10:50")))
    lose_catalog(store)
    store.recover()
    assert stale(store) == {"sessions": "'events' has changed", "counts": "'sessions' is stale"}
    first, second = store.refresh("counts")
    assert (first.table, first.how, first.rows, second.how) == ("sessions", "part", 1, "part")
    assert rows(store.sql("select session_number from sessions where k = 1")) == bag(
        (1,), (2,), (3,)
    )
    store.load("events", batch((1, "10:25")))
    store.refresh()
    assert rows(table_of(store, "sessions")) == rows(store.sessionize("events"))
    assert rows(table_of(store, "counts")) == bag((1, 2), (2, 1))
    assert store.history("sessions")[-1]["action"] == "refresh"
    store.undo("sessions")
    assert set(stale(store)) == {"sessions", "counts"} and store.check()["problems"] == []


@pytest.mark.embedded
def test_one_more_day_touches_little_else(store):
    random = Random(0)
    keys = [f"user {n}" for n in range(3000)]

    def load_day(day):
        minutes = range(1440 * day, 1440 * (day + 1))
        events = random_events(random, 6000, keys, minutes)
        events += [{"k": "bot", "ts": START + MINUTE * minute} for minute in minutes[::20]]
        load_in_batches(store, events, 1, buckets=1, compact=False)

    for day in range(12):
        load_day(day)
    made = store.sessionize("events").into("sessions")
    for day in (12, 13):
        large = {file["name"] for file in store.ls("sessions") if file["bytes"] > 50_000}
        load_day(day)
        (report,) = store.refresh()
        assert large and large <= {file["name"] for file in store.ls("sessions")}
        assert report.rows < made.rows / 10 and 0 < report.replaced_rows < 200
    assert rows(table_of(store, "sessions")) == rows(store.sessionize("events"))


@pytest.fixture
def derived(store):
    store.load("events", batch((1, "08:00"), (2, "10:00")), key="k", time="ts", buckets=2)
    store.sessionize("events").into("sessions")
    return store


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda s: s.delete("sessions", "k = 1"), "it was changed itself, by delete"),
        (lambda s: s.rebucket("events", buckets=3), "it was changed itself, by rebucket"),
        (
            lambda s: s.load("events", batch((3, "09:00")).append_column("v", [[1]])),
            "the columns or buckets of 'events' have changed",
        ),
        (
            lambda s: (s.delete("events", "k = 1"), s.vacuum()),
            "'events' no longer has the history of its delete",
        ),
    ],
)
def test_it_says_when_it_runs_the_whole_query(derived, caplog, change, reason):
    change(derived)
    (report,) = derived.refresh()
    assert (report.how, report.reason) == ("whole", reason) and reason in caplog.text
    assert rows(table_of(derived, "sessions")) == rows(derived.sessionize("events"))
    assert [report.how for report in derived.refresh(full=True)] == ["whole"]


@pytest.mark.embedded
def test_queries_that_depend_on_the_clock_or_on_other_buckets(derived):
    derived.load("names", pa.table({"k": [1], "name": ["a"]}), key="k", everywhere=True)
    derived.sessionize("events", where="ts < now()::timestamp").into("recent")
    derived.join("events", "names", "left").into("named")
    by_day = "select ts::date as day, count(*) as n from events where ts > $since group by 1"
    derived.sql(by_day, {"since": date(2024, 1, 1)}).into("days", key="day")
    derived.load("names", pa.table({"k": [2], "name": ["b"]}))
    derived.load("events", batch((3, "11:00")))
    assert {report.table: report.reason for report in derived.refresh()} == {
        "days": None,
        "named": "all of its buckets depend on 'names'",
        "recent": "its query depends on the clock or on chance",
        "sessions": None,
    }
    assert rows(table_of(derived, "days")) == bag((date(2024, 3, 1), 3))
    assert list(stale(derived)) == ["recent"] and len(table_of(derived, "named")) == 3


@pytest.mark.embedded
def test_tables_that_a_refresh_must_leave_alone(derived, caplog):
    derived.sessionize("events", as_of=derived.history()[0]["version"]).into("then")
    derived.sql("from sessions").into("copy")
    derived.sql("from copy where k = 1").into("copy", replace=True)
    derived.load("sessions", table_of(derived, "sessions"))
    assert "is made from itself" in caplog.text and "has forgotten its query" in caplog.text
    derived.load("events", batch((3, "11:00")))
    assert derived.refresh() == [] and not stale(derived)
    with pytest.raises(UsageError, match="'then' has no query"):
        derived.refresh("then")


@pytest.mark.embedded
def test_a_query_that_fails_changes_nothing_and_holds_up_no_other(derived):
    derived.load("users", pa.table({"k": [1]}), colocate_with="events")
    derived.join("events", "users").into("a_join")
    derived.drop("users")
    derived.load("events", batch((3, "11:00")))
    with pytest.raises(UsageError, match="cannot refresh 'a_join': the store has no table 'users'"):
        derived.refresh()
    assert list(stale(derived)) == ["a_join"] and len(table_of(derived, "a_join")) == 1


@pytest.mark.embedded
@pytest.mark.parametrize("full", [False, True])
def test_a_load_into_the_table_meanwhile_is_not_lost(derived, full):
    derived.load("events", batch((1, "08:10")))
    theirs = table_of(derived, "sessions")

    def interfere(stage, share):
        if stage == "sessionizing" and len(derived.history("sessions")) == 1:
            derived.load("sessions", theirs)

    with pytest.raises(UsageError, match="a load has changed it meanwhile"):
        cohabit.open(derived.path, progress=interfere).refresh(full=full)
    assert rows(table_of(derived, "sessions")) == rows(theirs) + rows(theirs)


@pytest.mark.embedded
def test_composite_keys_and_times_in_milliseconds(store):
    random = Random(0)
    for day in range(4):
        events = random_events(random, 200, KEYS[:3], range(day * 99, day * 99 + 110))
        table = pa.Table.from_pylist(events, SCHEMA.set(1, pa.field("ts", pa.timestamp("ms"))))
        store.load("events", table, key="k,page", time="ts", buckets=2)
        query = store.sessionize("events", gap=timedelta(minutes=7))
        reports = store.refresh() if day else [query.into("sessions")]
        assert rows(table_of(store, "sessions")) == rows(query)
    assert reports[0].how == "part"


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("query", "parameters"),
    [
        ("from query_table(?)", ["events"]),
        ("from query_table('eve' || 'nts')", None),
        ("pivot events on year(ts) using count(ts) as made group by k", None),
        ("from events where ts::text <> '/free-sample'", None),
    ],
)
def test_the_tables_that_a_query_really_reads(derived, query, parameters):
    derived.sql(query, parameters).into("made", key="k")
    for key in (3, 4):
        derived.load("events", batch((key, "12:00")))
        derived.refresh("made")
        assert rows(table_of(derived, "made")) == rows(derived.sql(query, parameters))
    (made,) = (table for table in derived.status()["tables"] if table["name"] == "made")
    assert made["derived_from"] == ["events"] and not made["stale"]


@pytest.mark.embedded
def test_a_breakdown_keeps_to_its_table(derived):
    derived.sql("select k, count(*) > 1 as heavy from events group by k").into("kinds")
    derived.funnel("events", iter(["true"]), by="heavy", per_key=True).into("reached")
    call = "funnel('events', steps := ['true'], by := 'heavy')"
    derived.sql(f"select heavy, step, keys from {call}").into("sums", key="step")
    derived.load("events", batch((1, "12:00")))
    derived.refresh()
    derived.load("other", pa.table({"k": [1], "heavy": [False]}), colocate_with="events")
    derived.refresh("reached", full=True)
    assert rows(derived.sql("select k, heavy from reached")) == bag((1, True), (2, False))
    with pytest.raises(UsageError, match=r"'kinds', and would now read .*'other'"):
        derived.refresh("sums", full=True)


@pytest.mark.embedded
def test_a_whole_refresh_keeps_the_group_and_a_delete_names_the_table(derived, caplog):
    derived.sql("select hour(ts) as h, count(*) from events group by 1").into("hours", key="h")
    derived.load("notes", pa.table({"h": [8]}), colocate_with="hours")
    derived.rebucket("hours", buckets=7)
    derived.delete("events", "k = 2")
    assert "stays in 'hours', 'sessions' until `cohabit refresh`" in caplog.text
    derived.refresh()
    tables = {table["name"]: table for table in derived.status()["tables"]}
    assert (tables["hours"]["buckets"], tables["hours"]["group"]) == (7, tables["notes"]["group"])


def test_from_the_command_line(cli, write):
    cli("load", "e", write("1.csv", "k,ts\n1,2024-03-01 10:00\n"), "--key", "k", "--time", "ts")
    assert "nothing to refresh" in cli("refresh").stderr
    cli("sessionize", "e", "--max-length", "1h", "--into", "s")
    cli("load", "e", write("2.csv", "k,ts\n1,2024-03-01 10:20\n"))
    assert "s is stale, as 'e' has changed; `cohabit refresh s`" in cli("status").stdout
    assert "refreshed s in part: 1 row in place of 1" in cli("refresh").stderr
    assert "s is up to date" in cli("refresh", "s").stderr


@pytest.mark.embedded
def test_lost_files_of_the_table_and_of_its_input(derived):
    def lose(table):
        Path(derived.locate(derived.ls(table)[0]["name"])[0]["path"]).unlink()

    lose("sessions")
    derived.refresh(full=True)
    assert rows(table_of(derived, "sessions")) == rows(derived.sessionize("events"))
    for table in ("sessions", "events"):
        lose(table)
        derived.repair(give_up=True)
        assert set(stale(derived)) == {"sessions"}
        derived.refresh(memory_limit="400MB")
        assert rows(table_of(derived, "sessions")) == rows(derived.sessionize("events"))


@pytest.mark.embedded
def test_a_layer(store):
    store.load("plots", layer(box(0, 0, 1, 1), box(7, 7, 8, 8)), spatial=True)
    store.extract("plots", bbox=(0, 0, 5, 5)).into("near")
    store.sjoin("plots", "plots").into("pairs")
    store.load("plots", layer(box(0, 0, 3, 3)))
    assert [report.how for report in store.refresh()] == ["whole"] * 2 and not stale(store)
    assert store.extract("pairs").to_arrow().num_rows == 5
    assert rows(store.extract("near")) == rows(store.extract("plots", bbox=(0, 0, 5, 5)))


@pytest.mark.embedded
def test_undoing_a_load_brings_the_query_back(derived):
    derived.load("sessions", table_of(derived, "sessions"))
    derived.undo("sessions")
    derived.load("events", batch((1, "12:00")))
    assert [report.how for report in derived.refresh()] == ["part"]
    assert rows(table_of(derived, "sessions")) == rows(derived.sessionize("events"))
