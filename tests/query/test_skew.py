"""One key holds half of the rows."""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import oracle, rows

import cohabit
from bench.measure import whole

SESSIONS = """
    SELECT k, min(ts), max(ts), count(*), sum(v) FROM (
        SELECT *, sum(is_new::int) OVER (PARTITION BY k ORDER BY ts) AS number FROM (
            SELECT *, coalesce(ts - lag(ts) OVER (PARTITION BY k ORDER BY ts) > INTERVAL 30 MINUTE,
                               true) AS is_new FROM events))
    GROUP BY k, number"""


def skewed(count, seconds, seed=0):
    random = np.random.default_rng(seed)
    keys = random.integers(0, count // 20, count)
    keys[::2] = 7
    times = pa.array(random.integers(0, seconds, count) * 10**6, pa.timestamp("us"))
    return pa.table({"k": keys, "ts": times, "v": np.arange(count)})


@pytest.mark.parametrize("seconds", [1000, 900_000])
def test_a_key_that_is_larger_than_a_slice(store, tiny_buffers, seconds):
    events, users = skewed(1200, seconds), pa.table({"k": [7, 7, 8, -1], "w": range(4)})
    store.load("events", events, key="k", time="ts", buckets=4)
    store.load("users", users, colocate_with="events")
    sessions = store.sessionize("events", agg="sum(v) as total").to_arrow()
    assert rows(sessions.drop_columns("session_number")) == rows(oracle(SESSIONS, events=events))
    for how in ("inner", "full", "anti"):
        expected = oracle(f"FROM events {how} JOIN users USING (k)", events=events, users=users)
        assert rows(store.join("events", "users", how)) == rows(expected)


def test_status_names_the_hot_bucket(cli, store):
    store.load("events", skewed(4000, 10), key="k", buckets=8)
    store.load("even", pa.table({"k": range(9000)}), colocate_with="events")
    (bucket,) = store.sql("FROM events WHERE k = 7").explain().steps[0]["reads"][0]["buckets"]
    hot = {table["name"]: table["hot_buckets"] for table in store.status()["tables"]}
    assert hot["even"] == [] and [each["bucket"] for each in hot["events"]] == [bucket]
    assert f"bucket {bucket}" in cli("status").stdout


def test_a_limit_that_cannot_be_kept_is_refused(tmp_path):
    store = cohabit.open(tmp_path).init()
    with pytest.raises(cohabit.UsageError, match="at least 400MB"):
        store.sql("SELECT 1", memory_limit="10MB")


@pytest.mark.slow
@pytest.mark.embedded
def test_queries_keep_to_their_memory_limit(store, tmp_path):
    """The hot key alone has 290 MB."""
    for batch in range(3):
        store.load("events", skewed(8_000_000, 10**9, batch), key="k", time="ts", buckets=8)
    store.load("users", pa.table({"k": range(400_000)}), colocate_with="events")
    ranks = "SELECT max(n) FROM (SELECT rank() OVER (PARTITION BY k ORDER BY ts) n FROM events)"
    output = tmp_path / "out.parquet"
    for query in (["sessionize", "events"], ["join", "events", "users"], ["sql", ranks]):
        command = [sys.executable, "-m", "cohabit", *query, "--store", store.path, "-o", output]
        peak = whole([*command, "--memory-limit", "500MB"], None, repeats=0).peak_bytes
        assert peak < 500e6, query
        assert pq.read_metadata(output).num_rows
