"""`advise`: its notes, each kind of advice, and that following it saves what it says."""

import gc
import json
import shlex
from random import Random

import pyarrow as pa
import pytest
from event_oracles import MINUTE, START
from helpers import Command, mount, rows, unmount

from cohabit import UsageError

WINDOW = (
    "select sum(d) from (select n - lag(n) over (partition by account order by ts) d from events)"
)
ROWS = 6000


@pytest.fixture(autouse=True)
def small_savings(monkeypatch):
    monkeypatch.setattr("cohabit.advice.advisor.FEWEST_SAVED_BYTES", 1000)


def load(store, first=0):
    random = Random(first)
    events = {
        "user": random.choices(range(2000), k=ROWS),
        "ts": [START + n * MINUTE for n in range(first, first + ROWS)],
        "account": random.choices(range(300), k=ROWS),
        "order": [f"order {n}" for n in random.choices(range(900), k=ROWS)],
        "kind": random.choices("abc", k=ROWS),
        "n": range(ROWS),
    }
    store.load("events", pa.table(events), key="user", time="ts", buckets=4)


def run(store, *queries, times=4):
    results = [store.sql(sql) for sql in queries for _ in range(times)]
    return list(map(rows, results)), sum(each.stats.bytes_shuffled for each in results)


def follow(store):
    advice, cli = store.advise(), Command(store.path.parent, store.path)
    for command in (command for each in advice for command in each["commands"]):
        cli(*shlex.split(command)[1:])
    return advice


def kinds(advice):
    return [(each["kind"], each["name"]) for each in advice]


@pytest.mark.slow
@pytest.mark.also_on_hdfs
def test_the_advice_follows_the_workload(store):
    load(store)
    assert store.advise() == []
    moved = sum(store.retention("events", unit="account").stats.bytes_shuffled for _ in range(4))
    answers, history = run(store, WINDOW)[0], store.history()
    assert kinds(store.advise()) == [("second key", "events_by_account")]
    assert store.history() == history
    (advice,) = follow(store)
    select = "select ts, account, n from events"
    assert advice["commands"] == [
        f"cohabit sql '{select}' --into events_by_account --key account --time ts"
    ]
    assert advice["queries"] == 8 and advice["saved_bytes"] > moved / 2
    room = sum(file["bytes"] * len(file["nodes"]) for file in store.ls("events_by_account"))
    assert room / 2 < advice["room_bytes"] < 2 * room
    assert run(store, WINDOW)[0] == answers and store.advise() == []

    load(store, ROWS)
    run(store, WINDOW, times=8)
    assert kinds(follow(store)) == [("stale copy", "events_by_account")]
    run(store, WINDOW)
    run(store, """select count(*), max(n) from events where "order" = 'order 7'""", times=30)
    assert kinds(follow(store)) == [
        ("second key", "events_by_order"),
        ("unread copy", "events_by_account"),
    ]
    assert store.advise() == []


@pytest.mark.embedded
def test_a_copy_that_lacks_a_column_is_made_again(store):
    load(store)
    store.sql("select account, ts, kind from events").into("mine", key="account", time="ts")
    run(store, WINDOW, times=8)
    (advice,) = follow(store)
    assert "select ts, account, kind, n from" in advice["commands"][0]
    assert "scan mine" in str(store.sql(WINDOW).explain())


@pytest.mark.embedded
def test_no_key_is_advised_that_has_few_values_or_is_the_key(store):
    load(store)
    queries = [WINDOW.replace("account", each) for each in ("kind", "user", "user, account")]
    run(store, *queries, "select sum(n) from events where kind = 'a'", times=8)
    assert store.advise() == []


@pytest.mark.slow
def test_tables_that_are_joined_come_together(store, engine):
    load(store)
    users = pa.table({"user": range(2000), "name": [f"name {n:40}" for n in range(2000)]})
    store.load("users", users, key="user", buckets=3)
    store.load(
        "orders",
        pa.table({"id": [f"order {n}" for n in range(900)], "price": range(900)}),
        key="id",
    )
    queries = [
        "select max(name), sum(n) from events join users using (user)",
        """select sum(price) from events join orders on "order" = id""",
    ]
    answers, before = run(store, *queries)
    joined = rows(store.join("events", "users"))
    advice = follow(store)
    expected = {("one group", "users"), *[("everywhere", "orders")] * (engine == "ray")}
    assert set(kinds(advice)) == expected
    again, after = run(store, *queries)
    assert again == answers and store.advise() == []
    result = store.join("events", "users")
    assert rows(result) == joined and result.stats.bytes_shuffled == result.stats.bytes_remote == 0
    assert engine != "ray" or after < before / 10


@pytest.mark.also_on_hdfs
def test_a_group_joins_another_and_a_table_goes_everywhere(store):
    load(store)
    users = pa.table({"user": range(50), "n": range(50)})
    store.load("users", users, key="user", buckets=3)
    store.load("plans", users, colocate_with="users")

    def placed():
        assert store.check()["problems"] == []
        assert rows(store.sql("from users")) == rows(store.sql("from plans")) == rows(users)
        return {table["name"]: table["buckets"] for table in store.status()["tables"]}

    assert store.rebucket("users", colocate_with="events").tables == ("users", "plans")
    assert placed() == {"events": 4, "plans": 4, "users": 4}
    assert store.rebucket("users", colocate_with="events").files == 0
    assert store.rebucket("plans", everywhere=True).tables == ("plans",)
    assert placed() == {"events": 4, "plans": 1, "users": 4}
    assert store.sql("from events join plans using (n)").explain().tier == 2
    assert {len(file["nodes"]) for file in store.ls("plans")} == {len(store.status()["nodes"])}
    store.undo("plans")
    placed()
    store.undo("users")
    placed()
    store.load("names", pa.table({"name": ["a"]}), key="name")
    with pytest.raises(UsageError, match="cannot match that of table 'events'"):
        store.rebucket("names", colocate_with="events")
    with pytest.raises(UsageError, match="give one alone"):
        store.rebucket("names", everywhere=True, buckets=0)
    with pytest.raises(UsageError, match="has no table ''"):
        store.rebucket("names", colocate_with="")


@pytest.mark.embedded
@pytest.mark.slow
def test_files_that_are_read_in_another_way_are_planned_again(store, tmp_path, caplog):
    ids = [f"f{n}" for n in range(60)]
    files = pa.table(
        {"id": ids, "genre": [n % 6 for n in range(60)], "year": [n // 10 for n in range(60)]}
    )
    (tmp_path / "in").mkdir()
    for name in ids:
        (tmp_path / "in" / name).write_text(name * 100)
    store.init(nodes=3, replicas=2)
    store.put(tmp_path / "in", plan=store.plan(files, id="id", subspaces="genre", name="films"))
    for genre in range(3):
        store.map_files(len, where=f"genre = {genre}")
    assert store.advise() == []
    before = [len(store.map_files(len, where=f"year = {n % 6}")) for n in range(30)]
    unmount(store, "n1")
    assert store.advise() == [] and "a new plan for 'films' could not be tried" in caplog.text
    mount(store, "n1")
    assert kinds(follow(store)) == [("replan", "films")]
    assert len(store.map_files(len, where="year = 3")) < before[3] and store.advise() == []


@pytest.mark.embedded
def test_notes_have_no_literals_and_a_bounded_size(store, monkeypatch):
    monkeypatch.setattr("cohabit.files.runtime.query_notes.MOST_BYTES", 2000)
    load(store)
    secret = """select median(n) as hidden from events where "order" = 'hush' group by n + 4711"""
    run(store, secret, WINDOW, times=40)
    files = list((store.path / "query-notes").iterdir())
    assert len(files) == 4 and all(file.stat().st_size < 2500 for file in files)
    notes = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    text = str([{**note, "time": None} for note in notes])
    assert "account" in text and not any(word in text for word in ("hush", "hidden", "select"))


@pytest.mark.embedded
def test_notes_may_be_damaged_lost_unwritable_or_turned_off(store, cli):
    load(store)
    answers, notes = run(store, WINDOW, times=8)[0], store.path / "query-notes"
    advice = store.advise()
    need = {"kind": "second key", "table": "events", "bytes": "1", "columns": [], "keys": 3}
    mistyped = {"time": 1e99, "needs": [need], "tables": [[]], "copies": {"a": 3}}
    damage = b'\xff{"\n[]\n{"time": 1e99, "needs": [{}, 3]}\n%b\n' % json.dumps(mistyped).encode()
    for file in notes.iterdir():
        file.write_bytes(damage + file.read_bytes() + b"{")
    assert store.advise() == advice != []
    cli("configure", "--no-query-notes")
    run(store, WINDOW)
    assert not notes.exists() and "leave no notes" in cli("advise").stderr
    cli("configure", "--query-notes")
    notes.write_text("in the way")
    assert run(store, WINDOW, times=8)[0] == answers
    assert json.loads(cli("advise", "--json").stdout) == []


@pytest.mark.embedded
def test_an_undo_takes_back_just_what_has_moved(store):
    users = pa.table({"user": range(50)})
    store.load("events", users, key="user", buckets=4)
    store.load("users", users, key="user", buckets=3)
    store.load("plans", users, colocate_with="users")

    def buckets():
        return {table["name"]: table["buckets"] for table in store.status()["tables"]}

    store.rebucket("users", colocate_with="events")
    store.load("events", users)
    assert store.undo("users").tables == ("users", "plans")
    assert buckets() == {"events": 4, "plans": 3, "users": 3}
    store.load("users", users)
    store.rebucket("plans", everywhere=True)
    store.undo("users")
    assert buckets() == {"events": 4, "plans": 1, "users": 3}
    store.drop("users")
    store.undo("users")
    assert buckets() == {"events": 4, "plans": 1, "users": 3}
    assert store.check()["problems"] == []


@pytest.mark.embedded
def test_what_was_made_from_a_table_is_refreshed_after_it_goes_everywhere(store):
    users = pa.table({"user": range(50)})
    store.load("users", users, key="user", buckets=3)
    store.sql("select user, count(*) as n from users group by 1").into("counts")
    store.rebucket("users", everywhere=True)
    for loads in (2, 3):
        store.load("users", users)
        store.refresh()
        assert rows(store.sql("select n from counts")) == {(loads,): 50}


@pytest.mark.embedded
def test_no_key_is_advised_that_is_too_large_for_one(store):
    accounts = pa.array([2**63 + n % 300 for n in range(ROWS)], pa.uint64())
    events = {"user": range(ROWS), "ts": [START] * ROWS, "account": accounts, "n": range(ROWS)}
    store.load("events", pa.table(events), key="user", time="ts", buckets=2)
    run(store, WINDOW, times=8)
    assert store.advise() == []


@pytest.mark.embedded
def test_a_stale_copy_is_refreshed_before_a_narrow_one_is_replaced(store):
    load(store)
    store.sql("select account, kind from events").into("a_narrow", key="account")
    store.sql("from events").into("wide", key="account", time="ts")
    store.delete("events", "n = 0")
    store.undo("events")
    run(store, WINDOW)
    assert kinds(store.advise()) == [("stale copy", "wide")]


@pytest.mark.embedded
def test_advise_keeps_no_file_from_a_vacuum(store):
    load(store)
    run(store, WINDOW)
    gc.collect()
    gc.disable()
    try:
        store.advise()
        store.drop("events")
        assert store.vacuum()["removed"]
    finally:
        gc.enable()
