"""Queries that the catalog or a kept plan answers give DuckDB's rows."""

from datetime import datetime, timedelta
from random import Random

import pyarrow as pa
import pytest
from helpers import oracle, rows


def events(day, count=300):
    random = Random(day)

    def values(make):
        return [None if random.random() < 0.1 else make() for _ in range(count)]

    start = datetime(1969, 12, 30) + timedelta(days=day)
    return pa.table(
        {
            "k": values(lambda: f"user {random.randrange(40)}"),
            "ts": values(lambda: start + timedelta(hours=random.randrange(-5, 24))),
            "page": values(lambda: random.choice("abc")),
            "x": values(lambda: random.randrange(100)),
        }
    )


EVENTS = pa.concat_tables(map(events, range(4)))
USERS = pa.table({"k": [None, *(f"user {n}" for n in range(20, 60))], "land": ["x", *"ab" * 20]})


def fill(store):
    for day in range(4):
        store.load("e", events(day), key="k", time="ts", buckets=2)
    store.load("u", USERS, colocate_with="e")
    return store


def test_counts_and_time_bounds_come_from_the_catalog(store):
    fill(store)
    counted = store.sql("SELECT count(*) FROM e")
    assert rows(counted) == rows(oracle("SELECT count(*) FROM e", e=EVENTS))
    assert counted.stats.bytes_local + counted.stats.bytes_remote == 0
    query = "SELECT count(*) + 1, min(ts), max(ts) FROM e"
    (read,) = store.sql(query).explain().steps[0]["reads"]
    assert read["files"] <= 4 < read["all_files"]
    assert rows(store.sql(query)) == rows(oracle(query, e=EVENTS))
    before = store.history("e")[-1]["version"]
    store.delete("e", "ts < '1970-01-01'")
    left = oracle("FROM e WHERE ts IS NULL OR ts >= '1970-01-01'", e=EVENTS)
    assert rows(store.sql(query)) == rows(oracle(query, e=left))
    assert rows(store.sql(query, as_of=before)) == rows(oracle(query, e=EVENTS))


@pytest.mark.embedded
def test_a_kept_plan_follows_parameters_and_the_clock_and_holds_no_file(store):
    fill(store)
    for value in (1, 1.0, True, "1"):
        assert store.sql("SELECT ? FROM u LIMIT 1", [value]).to_arrow().to_pylist() == [
            {"$1": value}
        ]
        assert type(store.sql("SELECT ? FROM u LIMIT 1", [value]).to_arrow()[0][0].as_py()) is type(
            value
        )
    clock = "SELECT max(now()) FROM u"
    assert rows(store.sql(clock)) != rows(store.sql(clock))
    store.drop("u")
    assert store.vacuum()["kept_bytes"] == 0
