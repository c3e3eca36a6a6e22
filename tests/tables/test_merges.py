"""A table keeps its own layout: few generations, small recent ones, and runs of bounded size."""

from dataclasses import replace
from datetime import timedelta
from random import Random
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import at, lose_catalog, oracle, rows, table_of

from cohabit.catalog.records import Run
from cohabit.common.units import MIB
from cohabit.tables.maintain.merge_policy import OLDER_TO_NEWER, Generations, in_tiers
from cohabit.tables.write import run_writer

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("loads", "size"), [(365, 15 * MIB), (365, 900 * MIB), (5000, MIB // 2)])
def test_generations_stay_few_and_recent_ones_small(loads, size):
    table, random, runs, rewritten = SimpleNamespace(key=("k",), time="ts"), Random(1), [], 0
    for load in range(loads):
        grown = int(size * random.uniform(0.6, 1.4))
        runs.append(Run(None, 0, 1, grown, None, None, 0, loads=(load, load)))
        for sources in list(in_tiers(Generations.of(table, runs))):
            total, first = sum(run.memory_bytes for run in sources), runs.index(sources[0])
            both = sources[0].loads[0], sources[-1].loads[1]
            runs[first : first + len(sources)] = [
                replace(sources[0], memory_bytes=total, loads=both)
            ]
            rewritten += total
        assert len(runs) <= 24
        for index, run in enumerate(runs):
            newer = sum(each.memory_bytes for each in runs[index + 1 :])
            is_merged = run.loads[0] != run.loads[1]
            assert not is_merged or run.memory_bytes <= max(8 * MIB, OLDER_TO_NEWER * newer)
    assert rewritten < 6 * loads * size


def day(number, key):
    random = Random(number)
    keys = [random.choice([None, 7, 7, 7, 7, *range(12)]) for _ in range(40)]
    # Many events share their time, and some are a day late.
    times = [at("2024-03-01") + timedelta(days=number - (n < 3), hours=n % 2) for n in range(40)]
    columns = {"k": keys, "j": [f"j{n % 3}" for n in range(40)], "ts": times}
    columns |= {"n": range(40 * number, 40 * number + 40), "odd": [n % 2 == 1 for n in range(40)]}
    return pa.table(columns), {"key": key, "buckets": 1}


@pytest.mark.parametrize(("key", "time"), [("k", "ts"), ("j,k", "ts"), ("k", None)])
def test_merges_stream_into_key_ranges_and_keep_ties_in_order(store, tiny_buffers, key, time):
    for number in range(14):
        batch, options = day(number, key)
        store.load("t", batch, time=time, **options)
    whole = pa.concat_tables(day(number, key)[0] for number in range(14))
    order = ", ".join(f"{name} NULLS FIRST" for name in [*key.split(","), time, "n"] if name)
    expected = oracle(f"FROM t ORDER BY {order}", t=whole)
    assert table_of(store, "t")["n"].equals(expected["n"])
    store.compact()
    assert table_of(store, "t")["n"].equals(expected["n"])
    tables = [pq.read_table(replica["path"]) for replica in store.locate("t")]
    assert max(table.nbytes for table in tables) <= 1.2 * run_writer.RUN_BYTES < whole.nbytes / 4
    assert store.compact().files == 0
    if time is not None:
        (read,) = store.sql("FROM t WHERE ts >= '2024-03-14'").explain().steps[0]["reads"]
        assert read["files"] == 1 < read["all_files"]
    store.undo("t")
    assert rows(table_of(store, "t")) == rows(whole[:-40])


@pytest.mark.parametrize("key", ["k", "j"])
def test_a_large_bucket_is_divided_among_tasks(store, tiny_buffers, key):
    for number in range(9):
        batch, options = day(number, key)
        store.load("t", batch, time="ts", **options)
    whole = pa.concat_tables(day(number, key)[0] for number in range(9))
    queries = [
        f"SELECT n, odd, rank() OVER (PARTITION BY {key} ORDER BY ts) FROM t",
        f"SELECT {key}, count(*), sum(n), max(ts) FROM t GROUP BY 1",
        f"SELECT ts::date, count(DISTINCT {key}), min(n) FROM t GROUP BY 1",
    ]
    for query in queries:
        result = store.sql(query)
        assert rows(result) == rows(oracle(query, t=whole))
        assert result.stats.tasks == result.explain().tasks > 1
    sessions = store.sessionize("t", gap="30d")
    totals = (
        f"SELECT {key}, 1, min(ts), max(ts), count(*) FROM t WHERE {key} IS NOT NULL GROUP BY 1"
    )
    assert rows(sessions) == rows(oracle(totals, t=whole)) and sessions.stats.tasks > 1


@pytest.mark.also_on_hdfs
def test_a_bucket_beyond_one_run_is_merged_and_divided_on_the_nodes(cluster):
    keys, text = pa.array(range(30_000)), pa.repeat("x" * 1000, 30_000)
    for number in range(5):
        times = pa.repeat(at("2024-03-01") + timedelta(days=number), len(keys))
        cluster.load(
            "t", pa.table({"k": keys, "ts": times, "v": text}), key="k", time="ts", buckets=1
        )
    # Four batches are merged into two runs, or into more where cores would be idle.
    sizes = [file["rows"] for file in cluster.ls()]
    assert sizes.count(30_000) == 1 and len(sizes) > 2 and sum(sizes) == 150_000
    result = cluster.sessionize("t", agg="first(v)")
    assert result.stats.rows == 150_000 and result.stats.tasks > 1 and result.stats.local_share == 1
    assert cluster.check()["problems"] == []


@pytest.mark.parametrize("key", ["k", "j"])
def test_new_columns_and_batches_of_nulls_are_merged(store, tiny_buffers, monkeypatch, key):
    monkeypatch.setattr("cohabit.tables.maintain.merge_policy.MOST_AT_ONCE", 3)
    monkeypatch.setattr("cohabit.tables.maintain.compaction.MOST_AT_ONCE", 3)
    monkeypatch.setattr("cohabit.tables.read.scan._SMALL_STEP", 1)
    batches = [day(number, key)[0].select(["k", "j", "n"]) for number in range(7)]
    batches[2] = batches[2].take(pa.nulls(40, pa.int64()))
    batches[5] = day(5, key)[0].append_column("nothing", pa.nulls(40))
    for batch in batches:
        store.load("t", batch, key=key, time="", buckets=1, compact=False)
    whole = pa.concat_tables(batches, promote_options="default")
    queries = [
        "SELECT odd FROM t",
        f"SELECT {key}, count(odd), count(t.nothing), max(ts) FROM t GROUP BY 1",
    ]
    for _ in range(2):
        for query in queries:
            assert rows(store.sql(query)) == rows(oracle(query, t=whole)), query
        assert rows(store.join("t", "t", "semi", columns="n,odd")) == rows(
            oracle(f"SELECT n, odd FROM t WHERE {key} IS NOT NULL", t=whole)
        )
        rewritten = store.compact().rows
    assert rewritten == 0


def test_ties_across_the_runs_of_a_merge_keep_their_order_through_a_delete(store, tiny_buffers):
    for first in range(0, 480, 120):
        numbers = range(first, first + 120)
        batch = pa.table({"k": [1] * 120, "ts": [at("10:00")] * 120, "n": numbers})
        store.load("t", batch, key="k", time="ts", buckets=1, compact=False)
    report = store.compact()
    assert report.files > report.replaced_files
    deleted = [50, 200, 290]
    for number in deleted:
        store.delete("t", f"n = {number}")
    lose_catalog(store)
    store.recover()
    assert table_of(store, "t")["n"].to_pylist() == [n for n in range(480) if n not in deleted]
