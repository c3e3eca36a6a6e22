"""Parcels, merges on the nodes and relayed exchanges, with limits that a few buckets pass."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import count

import numpy as np
import pyarrow as pa
import pytest
from helpers import WIDE, column, oracle, rows
from ray_cluster import wait_until

import cohabit
from cohabit.common.units import MIB
from cohabit.files.runtime.parcels import Parcel, in_task_order
from cohabit.tables.shuffle.relay import Relay

KEYS = list(range(2000))


def here():
    return os.environ["GUARDED_NODE"]


@pytest.fixture
def trio(store, monkeypatch):
    monkeypatch.setattr("cohabit.files.runtime.runner.MOST_SINGLE_TASKS", 3)
    monkeypatch.setattr("cohabit.tables.shuffle.relay.MOST_PAIRS", 0)
    monkeypatch.setattr("cohabit.engine.ray.engine._MOST_INLINE_BYTES", 0)
    store.init(nodes=3, replicas=2).load("t", pa.table({"k": KEYS}), key="k", buckets=40)
    return store


@pytest.fixture
def kill(ray_cluster, trio):
    yield ray_cluster.kill
    for node in {"n1", "n2", "n3"} - ray_cluster.nodes.keys():
        ray_cluster.start(node)
    wait_until(lambda: all(node["up"] for node in trio.status()["nodes"]), "the restart")


def test_a_parcel_goes_only_a_little_ahead_of_its_turn():
    made, closed = count(), threading.Event()

    def endless(cancelled):
        try:
            while next(made) < 1000:
                yield np.empty(48 * MIB, np.uint8)
        finally:
            closed.set()

    parcels = [Parcel([0, 2], lambda _: iter([1, "end", 3, "end"])), Parcel([1], endless)]
    with closing(in_task_order(parcels, 2, str)) as outputs:
        assert [next(outputs), next(outputs), next(outputs).nbytes] == [1, "end", 48 * MIB]
    assert closed.is_set() and next(made) <= 3


@pytest.mark.on_ray
def test_a_node_that_dies_in_a_parcel_costs_only_the_tasks_that_it_had_left(trio, kill, tmp_path):
    def endless_on_n2(table):
        if here() == "n2" and len(list(tmp_path.glob("on-n2-*"))) >= 2:
            (tmp_path / "stuck").touch()
            threading.Event().wait()
        if here() == "n2":
            (tmp_path / f"on-n2-{table['k'][0]}").touch()
            # Long enough to end a step, so that the driver has some of the parcel's outputs.
            threading.Event().wait(0.6)
        return table

    expected = trio.map_buckets(lambda table: table, "t").to_arrow()
    with ThreadPoolExecutor(1) as pool:
        query = pool.submit((result := trio.map_buckets(endless_on_n2, "t")).to_arrow)
        wait_until(lambda: (tmp_path / "stuck").exists() or query.done(), "a task on n2")
        kill("n2")
    assert query.result().equals(expected) and result.stats.tasks == 40


@pytest.mark.on_ray
def test_a_task_of_a_parcel_that_has_given_some_rows_gives_the_rest_elsewhere(trio, kill):
    keys = [0] * 2500 + list(range(1, 50))
    trio.load("a", pa.table({"k": keys, "a": range(2549)}), key="k", buckets=8)
    trio.load("b", pa.table({"k": keys, "b": range(2549)}), colocate_with="a")
    batches, taken = trio.join("a", "b").batches(), []
    while not taken or len(taken[-1]) < 100:
        taken.append(next(batches))
    for node in max(trio.ls("a"), key=lambda file: file["bytes"])["nodes"][:1]:
        kill(node)
    pairs = pa.Table.from_batches([*taken, *batches])
    numbers = pairs["a"].to_numpy() * 2549 + pairs["b"].to_numpy()
    assert len(numbers) == len(np.unique(numbers)) == 2500**2 + 49


@pytest.mark.on_ray
def test_notices_and_errors_come_back_from_the_tasks_of_a_parcel(trio, caplog):
    def noticing(table):
        cohabit.common.feedback.notice(f"saw {table['k'][0]}")

    assert len(list(trio.map_buckets(noticing, "t"))) == caplog.text.count("saw ") == 40
    with pytest.raises(ZeroDivisionError):
        list(trio.map_buckets(lambda table: 1 / (7 not in table["k"].to_pylist()), "t"))


@pytest.mark.on_ray
def test_relayed_rows_that_a_dead_node_had_are_made_again(trio, kill, caplog, monkeypatch):
    def finish_and_kill(relay, runner):
        last = finish(relay, runner)
        kill(min({b.node for b in relay.first.blocks} & {b.node for b in last.blocks}))
        return last

    trio.load("u", pa.table({"k": range(300_000), "v": range(300_000)}), key="k", buckets=6)
    finish = Relay.finish
    monkeypatch.setattr(Relay, "finish", finish_and_kill)
    found = trio.sql("SELECT v // 2 AS half, median(v) FROM u GROUP BY 1 ORDER BY 1").to_arrow()
    assert np.array_equal(found[1], np.arange(150_000) * 2 + 0.5)
    assert caplog.text.count("making the rows again") == 2 and "starting over" not in caplog.text


@pytest.mark.on_ray
def test_a_load_from_urls_a_commands_shuffle_and_rebucket_are_relayed_in_order(trio, write):
    lines = [f"{n % 97},{n}\n" for n in range(3000)]
    paths = [write(f"{n}.csv", "".join(["v,k\n", *lines[n * 1000 :][:1000]])) for n in range(3)]
    trio.load("one", paths, key="v", buckets=20)
    trio.load("many", [f"file://{path}" for path in paths], key="v", buckets=20)
    assert trio.sql("FROM many").to_arrow().equals(trio.sql("FROM one").to_arrow())
    joined = trio.join("t", "many", on="k", columns="k,v").to_arrow().sort_by("k")
    assert joined.to_pydict() == {"k": KEYS, "v": [k % 97 for k in KEYS]}
    trio.rebucket("many", buckets=11)
    trio.load("eleven", paths, key="v", buckets=11)
    assert trio.sql("FROM many").to_arrow().equals(trio.sql("FROM eleven").to_arrow())


def events():
    random, size = np.random.default_rng(0), 4000
    pages = np.array(["a", "b", "c", None])[random.integers(0, 4, size)]
    times = pa.array(random.permutation(size) * 600 * 10**6, pa.timestamp("us"))
    columns = {"k": random.integers(0, 300, size), "ts": times, "page": pages.tolist()}
    return pa.table(columns | {"x": random.integers(0, 5, size)})


@pytest.mark.parametrize("by", [None, "x"])
@pytest.mark.parametrize(
    "call",
    [
        lambda store, by: store.funnel("e", ["page = 'a'", "page = 'b'", "page = 'c'"], by=by),
        lambda store, by: store.funnel("e", ["page = 'a'", "page = 'b'"], trend="week", by=by),
        lambda store, by: store.retention("e", first="page = 'a' AND k % 9 = 0", by=by),
        lambda store, by: store.paths("e", "page", gap="2d", by=by),
    ],
)
def test_totals_that_are_merged_on_the_nodes_give_the_same_rows(store, monkeypatch, call, by):
    store.load("e", events(), key="k", time="ts", buckets=32)
    expected = call(store, by).to_arrow()
    for name, value in WIDE.items():
        monkeypatch.setattr(name, value)
    assert (result := call(store, by)).to_arrow().equals(expected) and len(expected) > 1
    assert result.stats.tasks < 32


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT count(*), sum(x), avg(x), min(page), bit_xor(k), count(DISTINCT k) FROM e",
        "SELECT sum(DISTINCT x), count(*) FILTER (x = 9), max(ts) FILTER (x = 9) FROM e",
        "SELECT round(stddev(x), 6), arg_max(page, ts), list_sort(list(x))::text FROM e",
        "SELECT page, x, count(*) FROM e GROUP BY ROLLUP (page, x)",
        "SELECT page, x FROM e ORDER BY ts DESC LIMIT 7 OFFSET 2",
        "SELECT DISTINCT ON (k) k, ts FROM e ORDER BY ts LIMIT 5",
    ],
)
def test_partial_rows_that_are_merged_on_the_nodes_give_the_same_rows(store, monkeypatch, sql):
    from cohabit.query.execute import merging
    from cohabit.query.execute.tasks import FragmentTask

    def by_bucket(task, context):
        """Give a task's rows one bucket at a time, as its slices would if it were large."""
        if task.bucket_scans[1:]:
            for scan in task.bucket_scans:
                views = [replace(task.views[0], scans=[scan])]
                yield from run(replace(task, views=views), context)
        else:
            yield from run(task, context)

    run, merge, merges = FragmentTask.run, merging._in_duckdb, []
    store.load("e", events(), key="k", time="ts", buckets=32)
    for name, value in WIDE.items():
        monkeypatch.setattr(name, value)
    monkeypatch.setattr(FragmentTask, "run", by_bucket)
    monkeypatch.setattr(merging, "_in_duckdb", lambda *own: merges.append(1) or merge(*own))
    assert rows(store.sql(sql)) == rows(oracle(sql, e=events())) and merges


@pytest.mark.on_ray
def test_small_writes_share_tasks_and_a_dead_node_costs_only_its_own(trio, kill, caplog):
    def progress(activity, share):
        if activity == "writing" and share > 0 and not shares:
            shares.append(share)
            kill("n3")

    shares = []
    cohabit.open(trio.path, progress=progress).load("u", pa.table({"k": KEYS}), key="k", buckets=90)
    assert shares[0] > 1 / 30 and len(trio.ls("u")) == 90
    assert column(trio, "u", "k") == KEYS and "starting over" not in caplog.text
    assert trio.repair()["state"] == "healthy"
