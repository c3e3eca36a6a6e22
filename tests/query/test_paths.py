"""Paths, and the rules that end sessions, against a plain reading of their definitions."""

from collections import Counter
from datetime import timedelta
from random import Random

import event_oracles as oracles
import pyarrow as pa
import pytest
from event_oracles import CONDITIONS, MINUTE, histories, load_in_batches, random_events
from helpers import at, bag, rows

from cohabit import UsageError

KEYS = [*map(str, range(12)), None]
HOT = ["hot"] * 12 + list("12345")


def check_paths(store, events, random):
    options = {
        "gap": MINUTE * random.choice([1, 4, 60]),
        "length": random.randint(2, 6),
        "from_": random.choice([None, None, "/1", "/2", "/absent"]),
        "to": random.choice([None, None, "/1", "/3"]),
        "fold_repeats": random.random() < 0.5,
    }
    counts, top = oracles.paths(events, "page", **options), random.choice([None, 3])
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:top]
    assert store.paths("events", "page", top=top, **options).to_arrow().to_pylist() == [
        {"rank": rank, "path": list(path), "sessions": count, "share": count / counts.total()}
        for rank, (path, count) in enumerate(ranked, 1)
    ]


def check_rules(store, events, random):
    rules = {
        "max_length": MINUTE * random.choice([1, 20]),
        "split_days": random.choice(["Asia/Kathmandu", "America/Noronha"]),
        "split_on": random.choice(["page", "e", "n"]),
        "start_when": random.choice(list(CONDITIONS)[:-1]),
        "end_when": random.choice(list(CONDITIONS)[:-1]),
    }
    rules = dict(random.sample(list(rules.items()), random.choice([1, 1, 2, 5])))
    gap, summaries, labels = MINUTE * random.choice([2, 90]), Counter(), Counter()
    for key, history in histories(events).items():
        for number, own in enumerate(oracles.sessions(history, gap, **rules), 1):
            totals = sum(row["n"] for row in own), own[-1]["n"]
            summaries[key, number, own[0]["ts"], own[-1]["ts"], len(own), *totals] += 1
            labels.update((*row.values(), number) for row in own)
    agg = random.choice([["sum(n)", "last(n)"], ["sum(n + 0)", "last(n)"]])
    assert rows(store.sessionize("events", gap=gap, agg=agg, **rules)) == summaries, rules
    assert rows(store.sessionize("events", gap=gap, label=True, **rules)) == labels, rules


@pytest.mark.also_on_hdfs
@pytest.mark.parametrize("check", [check_paths, check_rules])
def test_against_brute_force(store, check):
    random = Random(0)
    load_in_batches(store, events := random_events(random, 900, KEYS, range(200)), 3, buckets=2)
    for _ in range(15):
        check(store, events, random)


@pytest.mark.parametrize("check", [check_paths, check_rules])
@pytest.mark.slow
def test_with_a_hot_key(store, tiny_buffers, check):
    random = Random(1)
    load_in_batches(store, events := random_events(random, 400, HOT, range(200)), 3, buckets=2)
    for _ in range(12):
        check(store, events, random)


def test_the_edges_of_the_rules(store):
    times = map(at, ["22:00", "22:30", "22:30:00.000001", "22:59:59", "23:00"])
    table = pa.table({"k": [1] * 5, "ts": list(times), "campaign": ["a", None, "a", "b", None]})
    store.load("events", table, key="k", time="ts")

    def counts(**rule):
        return store.sessionize("events", **rule).to_arrow()["event_count"].to_pylist()

    assert counts(max_length=timedelta(minutes=30)) == [2, 3]
    assert counts(split_days="Europe/Paris") == [4, 1]
    assert counts(split_on="campaign") == [3, 2]
    assert counts(start_when="campaign = 'a'", end_when="campaign = 'b'") == [2, 2, 1]
    in_sql = store.sql("select event_count from sessionize('events', split_on := 'campaign')")
    assert rows(in_sql) == bag((3,), (2,))


def test_splitting_on_an_expression(store, caplog):
    times = list(map(at, ["10:00", "10:01", "10:02", "10:03", "10:00", "12:00"]))
    campaigns = ["spring", "", "", "autumn", "", ""]
    table = pa.table({"k": [1, 1, 1, 1, 2, 2], "ts": times, "campaign": campaigns})
    store.load("events", table, key="k", time="ts", buckets=1)

    def counts(split_on, key=1):
        found = store.sessionize("events", split_on=split_on, where=f"k = {key}")
        return found.to_arrow()["event_count"].to_pylist()

    assert counts("nullif(campaign, '')") == [3, 1]
    assert counts("campaign", key=2) == [1, 1] and "nullif" not in caplog.text
    assert counts("campaign") == [1, 2, 1]
    assert """--split-on "nullif(campaign, '')\"""" in caplog.text
    for bad in ("k, campaign", "max(campaign)", "[k]", "unnest([k])", "lower(nope)", "random()"):
        with pytest.raises(UsageError, match="--split-on"):
            counts(bad)


def test_paths_of_numbers_in_sql_and_into_a_table(store):
    table = pa.table(
        {"k": [1, 1, 1, 2, 2], "ts": [at("10:00")] * 5, "code": [200, 404, 200, 404, 200]}
    )
    store.load("events", table, key="k", time="ts")
    expected = [{"rank": 1, "path": [404, 200], "sessions": 2, "share": 1}]
    store.paths("events", "code", from_="404").into("after_errors")
    for query in ("from after_errors", "from paths('events', column := 'code', from := 404)"):
        assert store.sql(query).to_arrow().to_pylist() == expected
    for options, message in [
        ({"column": "cod"}, "--column: there is no column 'cod'"),
        ({"to": "ok"}, "--to: 'ok' is no value of 'code'"),
        ({"length": 0}, "--length is a whole number from 1 to 50"),
        ({"top": 1.5}, "--top is a whole number"),
    ]:
        with pytest.raises(UsageError, match=message):
            store.paths("events", **{"column": "code"} | options)


@pytest.mark.embedded
def test_partial_rows_that_do_not_fit_in_memory(store, monkeypatch):
    monkeypatch.setattr("cohabit.query.execute.executor.HELD_BYTES", 300)
    monkeypatch.setattr("cohabit.query.operators.paths.ranking.BLOCK_ROWS", 4)
    load_in_batches(store, events := random_events(Random(2), 900, KEYS, range(900)), 1, buckets=8)
    for seed in range(5):
        check_paths(store, events, Random(seed))
