"""Copies under a second key: when the planner reads one, and that no answer depends on it."""

from random import Random

import pyarrow as pa
import pytest
from event_oracles import MINUTE, START
from helpers import EXCHANGES, oracle, rows

import cohabit

BY_ACCOUNT = [
    "select account, median(n) from events group by 1",
    "select n, lag(n) over (partition by account order by ts) from events",
    "select account, n, typeof(account) from events where account = 3",
    "select ts::date, count(distinct account) from events group by 1",
    "select tier, sum(n) from events join accounts using (account) group by 1",
    """with a as (select * from events), b as (select *, rank() over
        (partition by account order by ts) as r from a) select account, n from b where r = 1""",
    "select account, event_count from sessionize(events, unit := 'account', gap := '100d')",
    """select account, event_count
        from sessionize((select account, ts from events), unit := 'account', gap := '100d')""",
]
NOT_BY_ACCOUNT = [
    "select k, median(n) from events group by 1",
    "select account % 2, count(*) from events group by 1",
    "select account, n from events where k = 'user 3'",
    "select account, median(length(secret)) from events group by 1",
    "from events where account = 3",
]
ACCOUNTS = pa.table({"account": range(10), "tier": list("xyz" * 4)[:10]})


def batch(first, count=200):
    random = Random(first)
    users = random.choices(range(30), k=count)
    return pa.table(
        {
            "k": [f"user {user}" for user in users],
            "ts": [START + 20 * n * MINUTE for n in range(first, first + count)],
            "account": pa.array(random.choices([None, *range(-2, 12)], k=count), pa.int32()),
            "n": range(first, first + count),
            "secret": [f"secret-of-{user}!" for user in users],
        }
    )


def load(store, query="select account, ts, n, k from events"):
    store.load("events", batch(0), key="k", time="ts", buckets=4)
    store.sql(query).into("by_account", key="account", time="ts")
    store.load("accounts", ACCOUNTS, key="account", colocate_with="by_account")
    return batch(0)


def reads_copy(result):
    return "scan by_account, a copy of events" in str(result.explain())


def check(store, events, has_copy, queries=BY_ACCOUNT, **options):
    counts = "select account, count(*) from events where account is not null group by 1"
    for sql in queries:
        result = store.sql(sql, **options)
        expected = oracle(counts if "sessionize" in sql else sql, events=events, accounts=ACCOUNTS)
        assert rows(result) == rows(expected), sql
        assert "sessionize" in sql or result.schema.types == expected.schema.types
        assert reads_copy(result) == has_copy, sql


@pytest.mark.also_on_hdfs
def test_a_copy_is_read_where_it_saves_something(store):
    events = load(store)
    check(store, events, True)
    check(store, events, False, NOT_BY_ACCOUNT)
    assert store.sql(BY_ACCOUNT[1]).stats.bytes_shuffled == 0
    assert store.sql(BY_ACCOUNT[2]).explain().tier == 1


def test_the_commands_read_it_too(store):
    events = load(store)
    sessions = store.sessionize("events", unit="account", gap="100d")
    joined = store.join("events", "accounts", on="account", columns="n,tier")
    expected = "select n, tier from events join accounts using (account)"
    assert rows(joined) == rows(oracle(expected, events=events, accounts=ACCOUNTS))
    assert sessions.stats.bytes_shuffled == joined.stats.bytes_shuffled == 0
    sessions.into("sessions")
    store.drop("by_account")
    store.load("events", batch(200))
    store.refresh()
    again = store.sessionize("events", unit="account", gap="100d")
    assert rows(store.sql("from sessions")) == rows(again) and again.stats.bytes_shuffled


@pytest.mark.slow
@pytest.mark.also_on_hdfs
def test_a_stale_copy_changes_no_answer(store):
    first, queries = load(store), [BY_ACCOUNT[n] for n in (0, 2, 6)]
    check(store, first, True, queries)
    fresh = store.history()[-1]["version"]
    store.load("events", batch(200))
    both, stale = pa.concat_tables([first, batch(200)]), store.history()[-1]["version"]
    check(store, both, False, queries)
    store.refresh()
    check(store, both, True, queries)
    check(store, first, True, queries, as_of=fresh)
    check(store, both, False, queries, as_of=stale)
    check(store, first, False, queries[:1], as_of=1)
    store.delete("events", "n < 200")
    check(store, batch(200), True, queries)
    store.undo("events")
    check(store, both, False, queries)
    store.refresh()
    store.undo("by_account")
    check(store, both, False, queries)
    store.refresh()
    store.delete("by_account", "n = 7")
    check(store, both, False, queries)
    store.refresh()
    check(store, both, True, queries)


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("query", "is_copy"),
    [
        ("from events", True),
        ("SELECT e.* EXCLUDE (secret) FROM Events e ORDER BY n; -- all rows", True),
        ("from events select N, account, ts", True),
        ("from events where n >= 0", False),
        ("select distinct account, ts, n from events", False),
        ("select account, ts, -n as n from events", False),
        ("select account, ts, length(k)::bigint n from events", False),
        ("select * replace (n + 1 as n) from events", False),
        ("from events limit 200", False),
        ("from events as e(k, ts, n, account)", False),
        ("with events as (select account, ts, 0::bigint as n from main.events) from events", False),
    ],
)
def test_only_a_choice_of_columns_is_a_copy(store, query, is_copy):
    check(store, load(store, query), is_copy, BY_ACCOUNT[:1])


@pytest.mark.embedded
@pytest.mark.parametrize("way", EXCHANGES)
def test_with_the_plans_of_a_cluster(store, way, monkeypatch):
    for name, value in EXCHANGES[way].items():
        monkeypatch.setattr(name, value)
    check(store, load(store), True)


@pytest.mark.embedded
def test_a_kept_plan_takes_other_values_and_follows_the_copy(store):
    events, sql = load(store), "select n from events where account = {}"
    for account in range(6):
        for text, given in (sql.format(account), None), (sql.format("?"), [account]):
            result = store.sql(text, given)
            assert rows(result) == rows(oracle(sql.format(account), events=events))
            assert reads_copy(result)
    store.drop("by_account")
    check(store, events, False, [sql.format(5)])
    store.sql("from events").into("by_account", key="account")
    check(store, events, True, [sql.format(5)])


@pytest.mark.embedded
def test_a_copy_that_cannot_be_read_costs_no_answer(store, caplog):
    events = load(store)
    for file in store.ls("by_account"):
        for replica in store.locate(file["name"]):
            (store.path / replica["path"]).unlink()
    assert rows(store.sql(BY_ACCOUNT[0])) == rows(oracle(BY_ACCOUNT[0], events=events))
    assert store.sessionize("events", unit="account", gap="100d").stats.rows == 14
    assert caplog.text.count("starting over without the copy") == 2


@pytest.mark.embedded
def test_an_erasure_reaches_the_copies_and_theirs(store, caplog):
    store.load("events", batch(0), key="k", time="ts", compression="none")
    store.sql("from events").into("by_account", key="account", compression="none")
    store.sql("select n, secret from by_account").into("by_n", key="n", compression="none")
    store.sql("select k, count(*) from events group by 1").into("counts")
    store.load("events", batch(200))

    def files_with_it():
        files = (path for path in store.path.rglob("*") if path.is_file())
        return {path.parent.name for path in files if b"secret-of-3!" in path.read_bytes()}

    assert files_with_it() == {"events", "by_account", "by_n"}
    store.delete("events", "k = 'user 3'")
    assert "stays in 'counts' until" in caplog.text
    store.vacuum()
    assert not files_with_it()


@pytest.mark.embedded
def test_a_copy_is_read_after_recover_and_restore(store, tmp_path):
    events = load(store)
    store.backup(tmp_path / "backup")
    restored = cohabit.open(tmp_path / "restored")
    restored.restore(tmp_path / "backup")
    check(restored, events, True, BY_ACCOUNT[:1])
    for path in store.path.glob("catalog.sqlite*"):
        path.unlink()
    store.recover()
    check(store, events, True, BY_ACCOUNT[:1])


@pytest.mark.embedded
def test_a_delete_leaves_a_snapshot_and_the_copy_of_a_dropped_table(store):
    events = load(store)
    store.sql("from events").into("saved")
    store.drop("events")
    store.undo("events")
    store.delete("events", "n < 50")
    assert rows(store.sql("from saved")) == rows(events)
    assert rows(store.sql("select count(*) from by_account")) == {(150,): 1}
    store.drop("events")
    store.load("events", batch(200, 10), key="k", time="ts")
    store.delete("events", "n = 200")
    assert rows(store.sql("select count(*) from by_account")) == {(150,): 1}


@pytest.mark.embedded
def test_a_rebucketed_copy_is_still_read_and_erased(store):
    events = load(store)
    store.rebucket("accounts", buckets=3)
    check(store, events, True, BY_ACCOUNT[2:5])
    store.delete("events", "n >= 50")
    assert rows(store.sql("select count(*) from by_account")) == {(50,): 1}
    check(store, events[:50], True, BY_ACCOUNT[2:3])
    store.rebucket("by_account", key_type="text")
    check(store, events[:50], False, BY_ACCOUNT[2:3])


@pytest.mark.also_on_hdfs
def test_a_small_result_of_a_large_table_gets_few_buckets(store, monkeypatch):
    events = pa.table({"k": range(3000), "page": [f"/{n % 700}" for n in range(3000)]})
    store.load("events", events, key="k", buckets=2)
    store.load("expected", events, key="page")
    monkeypatch.setattr("cohabit.tables.read.snapshot.Snapshot.memory_bytes", 2**36)
    store.sql("from events").into("by_page", key="page")
    counts = [{f["bucket"]: f["rows"] for f in store.ls(t)} for t in ("by_page", "expected")]
    assert counts[0] == counts[1]
    assert rows(store.sql("from by_page where page = '/5'")) == rows(
        oracle("from events where page = '/5'", events=events)
    )
