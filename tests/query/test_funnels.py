"""Funnels: the cases that other systems get wrong, and random ones against brute force."""

from collections import Counter
from datetime import timedelta
from random import Random
from statistics import median

import event_oracles as oracles
import pyarrow as pa
import pytest
from event_oracles import CONDITIONS, MINUTE, histories, load_in_batches, random_events
from helpers import at, bag, rows

from cohabit import UsageError

AB, ABC = ["e = 'a'", "e = 'b'"], ["e = 'a'", "e = 'b'", "e = 'c'"]
CASES = {
    "the window's end counts": ("a 10:00, b 11:00", AB, {}, 2),
    "a microsecond later does not": ("a 10:00, b 11:00:00.000001", AB, {}, 1),
    "any start counts": ("a 08:00, a 10:00, b 10:30", AB, {}, 2),
    "a tie": ("a 10:00, b 10:00", AB, {}, 2),
    "a tie, loaded the other way": ("b 10:00, a 10:00", AB, {}, 2),
    "an event serves one step": ("a 10:00", ["e = 'a'"] * 2, {}, 1),
    "ties twice": ("a 10:01, c 10:02, b 10:02, c 10:03, b 10:03", ABC, {}, 3),
    "another in between": ("a 10:01, c 10:02, b 10:03", AB, {}, 2),
    "strictly": ("a 10:01, c 10:02, b 10:03", AB, {"order": "strict"}, 1),
    "a later strict start": ("a 10:01, c 10:02, a 10:03, b 10:04", AB, {"order": "strict"}, 2),
    "excluded": ("a 10:01, x 10:02, b 10:03", AB, {"exclude": "e = 'x'"}, 1),
    "a later try": ("a 10:01, x 10:02, b 10:03, a 10:04, b 10:05", AB, {"exclude": "e = 'x'"}, 2),
    "either excluded": ("a 10:01, x 10:02, b 10:03", AB, {"exclude": ["e = 'c' --", "e > 'w'"]}, 1),
    "any order": ("b 10:00, a 10:30", AB, {"order": "any"}, 2),
    "overlapping steps at one time": ("a 10:00, b 10:00", ["e in ('a', 'b')", "e = 'a'"], {}, 2),
}


def load_cases(store):
    events = [
        (name, kind, at(time))
        for name, (listed, *_) in CASES.items()
        for kind, time in map(str.split, listed.split(", "))
    ]
    table = pa.table(list(zip(*events, strict=True)), names=["k", "e", "ts"])
    store.load("events", table, key="k", time="ts", buckets=3)


@pytest.mark.also_on_hdfs
def test_known_cases(store):
    load_cases(store)
    for name, (_, steps, options, reached) in CASES.items():
        where = f"k = $${name}$$"
        found = store.funnel("events", steps, within="1h", where=where, **options).to_arrow()
        assert found["keys"].to_pylist() == [int(n < reached) for n in range(len(steps))], name


def test_its_rows(store):
    load_cases(store)
    where = "k in ('a tie', 'any start counts', 'excluded', 'any order')"
    result = store.funnel("events", ABC, within="1h", where=where)
    assert result.to_arrow().to_pydict() == {
        "step": [1, 2, 3],
        "label": ABC,
        "keys": [4, 3, 0],
        "conversion": [1, 0.75, 0],
        "median_time": [None, 2 * MINUTE, None],
    }
    result.into("totals")
    assert rows(store.sql("select step, keys from totals")) == bag((1, 4), (2, 3), (3, 0))
    nobody = store.funnel("events", AB, where="false")
    assert rows(nobody) == bag((1, AB[0], 0, None, None), (2, AB[1], 0, None, None))


def random_options(random):
    steps = random.choices(list(CONDITIONS)[:-1], [3, 3, 3, 2, 1, 1, 1, 1], k=random.randint(1, 4))
    return steps, {
        "within": random.choice([None, MINUTE, 3 * MINUTE]),
        "order": random.choice(["sequential", "strict", "any"]),
        "exclude": random.choice([None, None, "e is null or e = 'c'", "n % 3 = 0"]),
    }


def span(times):
    return min(times), max(times)


@pytest.mark.embedded
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_against_brute_force(store, seed):
    random = Random(seed)
    events = random_events(random, 330, [*map(str, range(55)), None], range(3 + 3 * seed))
    load_in_batches(store, events, 3, buckets=2)
    for _ in range(12):
        steps, options = random_options(random)
        result = store.funnel("events", steps, per_key=True, by="n", **options).to_arrow()
        found = {key: rest for key, *rest in rows(result)}
        durations = [[] for _ in steps]
        for key, history in histories(events).items():
            if not (longest := oracles.chains(history, steps, **options)):
                assert key not in found
                continue
            reached, *times, first = found.pop(key)
            assert times[reached:] == [None] * (len(steps) - reached)
            valid = [([row["ts"] for row in chain], chain[0]["n"]) for chain in longest]
            assert (times[:reached], first) in valid, (steps, options, history)
            spans = [span(times) for times, _ in valid]
            assert span(times[:reached]) == min(spans, key=lambda s: (s[1], s[1] - s[0]))
            for step in range(reached):
                durations[step].append(max(times[: step + 1]) - min(times[: step + 1]))
        assert not found
        totals = store.funnel("events", steps, **options).to_arrow()
        assert totals["keys"].to_pylist() == list(map(len, durations))
        medians = [median(each) if each else None for each in durations[1:]]
        assert totals["median_time"].to_pylist() == [None, *medians]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hot_key_gives_what_it_would_in_memory(store, seed, request, monkeypatch):
    random = Random(seed)
    events = random_events(random, 900, ["hot"] * 30 + list("pqrstuv"), range(400))
    load_in_batches(store, events, 4, buckets=2, compact=False)
    store.load("users", pa.table({"k": ["hot", "p"], "plan": ["x", "y"]}), colocate_with="events")
    queries = []
    for _ in range(5):
        steps, options = random_options(random)
        # A rare end keeps the search going through many stretches.
        steps = [*steps, f"n % 50 = {random.randrange(50)}"]
        by = random.choice(["n", "plan"])
        queries.append(store.funnel("events", steps, per_key=True, by=by, **options))
    expected = list(map(rows, queries))
    request.getfixturevalue("tiny_buffers")
    assert list(map(rows, queries)) == expected


@pytest.mark.also_on_hdfs
def test_breakdowns_and_several_tables(store):
    events = random_events(Random(1), 400, list(map(str, range(60))), range(2000))
    load_in_batches(store, events, 2, buckets=4)
    countries = {str(n): [None, "NO", "PE"][n % 3] for n in range(10, 70)}
    users = pa.table({"id": list(countries), "country": list(countries.values())})
    store.load("users", users, key="id", colocate_with="events")
    orders = pa.table({"k": list(map(str, range(0, 80, 2))), "paid": [at("2024-04-30")] * 40})
    store.load("orders", orders, time="paid", colocate_with="events")
    steps = ["e = 'a'", "source_table = 'orders'"]
    entries = [[r for r in h if r["e"] == "a"] for h in histories(events).values()]
    entries = [rows_[-1 if int(rows_[0]["k"]) % 2 == 0 else 0] for rows_ in entries if rows_]
    for by, value in {
        "country": lambda row: countries.get(row["k"]),
        "users.country": lambda row: countries.get(row["k"]),
        "page": lambda row: row["page"],
    }.items():
        expected = Counter((value(row), 1) for row in entries)
        expected.update((value(row), 2) for row in entries if int(row["k"]) % 2 == 0)
        result = store.funnel(["events", "orders"], steps, by=by)
        assert {(v, step): keys for v, step, _, keys, *_ in rows(result)} == expected
        assert result.stats.local_share == 1
    store.load("users", pa.table({"id": [entries[0]["k"]] * 2, "country": ["A", "B"]}))
    with pytest.raises(UsageError, match="several values of 'country' for the key"):
        store.funnel("events", steps[:1], by="country").to_arrow()


def test_in_sql(store):
    load_in_batches(store, random_events(Random(2), 300, list("pqrstuvwxyz"), range(99)), 2)
    store.load("users", pa.table({"k": list("pqrs"), "plan": list("1122")}), colocate_with="events")
    call = "funnel('events', steps := [$$e = 'a'$$, $$e = 'b'$$], within := '2m', order := 'any'"
    options = {"within": timedelta(minutes=2), "order": "any"}
    columns = "plan, step, label, keys, conversion, epoch_us(median_time)"
    expected = store.funnel("events", AB, by="plan", **options).to_arrow()
    expected = expected.set_column(5, "us", expected[5].cast(pa.int64()))
    assert rows(store.sql(f"select {columns} from {call}, by := 'plan')")) == rows(expected)
    joined = store.sql(
        f"select k, steps_reached from {call}, per_key := true) join users using (k)"
    )
    each = store.funnel("events", AB, per_key=True, where="k <= 's'", **options).to_arrow()
    assert rows(joined) == rows(each.select([0, 1])) and joined.explain().tier == 2


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": []}, "1 to 24 steps"),
        ({"steps": ["e = "]}, "--step is not valid SQL"),
        ({"steps": ["ee = 'a'"]}, "--step: there is no column 'ee'"),
        ({"steps": ["e"]}, "--step: e is varchar, not a boolean"),
        ({"steps": [7]}, "--step takes SQL as text"),
        ({"exclude": "count(*) > 1"}, "--exclude: "),
        ({"within": "soon"}, "--within 'soon' is not a positive duration"),
        ({"order": "random"}, "--order cannot be 'random'"),
        ({"by": "contry"}, "--by: there is no column 'contry'\nhint: did you mean 'country'"),
        ({"by": "tags"}, "--by: 'tags' has the type list"),
        ({"tables": "users"}, "has no time column"),
    ],
)
def test_mistakes_show_before_any_work(store, options, message):
    load_cases(store)
    users = pa.table({"k": ["a"], "country": ["NO"], "tags": [["x"]]})
    store.load("users", users, colocate_with="events")
    with pytest.raises(UsageError, match=message):
        store.funnel(**{"tables": "events", "steps": AB} | options)


@pytest.mark.embedded
def test_a_step_is_not_tried_on_values_that_the_filter_removed(store):
    table = pa.table({"k": [1] * 40, "v": ["7", "none"] * 20, "ts": [at("10:00")] * 40})
    store.load("events", table, key="k", time="ts")
    result = store.funnel("events", "v::int = 7", where="v <> 'none'")
    assert result.to_arrow()["keys"].to_pylist() == [1]
    with pytest.raises(UsageError, match="--step: Could not convert"):
        store.funnel("events", "v::int = 7").to_arrow()
