"""A node dies at a chosen point of `--into` or a refresh, and only its own work is done again."""

import gc
import os
import secrets
import time
from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
import shapely
from helpers import oracle, rows, table_of
from ray_cluster import wait_until

import cohabit

pytestmark = pytest.mark.on_ray

BUCKETS, COUNT = 24, 60_000


def events(numbers):
    times = [datetime(2024, 3, 1) + timedelta(seconds=int(n)) for n in numbers]
    notes = [None if n % 3 else f"note {n % 50}" for n in numbers]
    amounts = [None if n % 5 else n / 7 for n in numbers]
    return pa.table({"k": numbers % 5000, "v": numbers, "ts": times, "s": notes, "x": amounts})


EVENTS = events(np.arange(COUNT))


class Death:
    """Kills the node with the newest block at one point, and sees every block that is made."""

    def __init__(self, store, ray_cluster):
        self.store, self._ray = store, ray_cluster
        self.victim, self.blocks = None, set()

    def at(self, stage, share):
        """Return the store, with the node to die once `share` of the stage's tasks have ended."""

        def progress(now, done):
            self.blocks |= set(self.store.path.glob("nodes/*/scratch/shuffle/*.arrows"))
            if now == stage and done >= share and self.victim is None:
                self.victim = max(self.blocks, key=lambda path: path.stat().st_mtime_ns).parts[-4]
                self._ray.kill(self.victim)

        return cohabit.open(self.store.path, progress=progress)

    @property
    def on_survivors(self):
        return sum(path.parts[-4] != self.victim for path in self.blocks)


@pytest.fixture
def death(store, ray_cluster, monkeypatch, caplog):
    # A second run beside a late task would be counted as work that was redone.
    monkeypatch.setattr("cohabit.files.runtime.scheduler._LEAST_LATE_SECONDS", 1e9)
    store.init(nodes=3, replicas=2).load("t", EVENTS, key="k", time="ts", buckets=BUCKETS)
    yield (death := Death(store, ray_cluster))
    assert death.victim is not None
    ray_cluster.start(death.victim)
    wait_until(lambda: all(node["up"] for node in store.status()["nodes"]), "the restart")
    assert "starting over" not in caplog.text


@pytest.mark.parametrize(
    ("stage", "share", "key"), [("querying", 0.5, None), ("writing", 0, None), ("writing", 0, "v")]
)
def test_each_task_runs_once_on_the_nodes_that_survive(store, death, caplog, stage, share, key):
    sql = "SELECT k, v, s, x * 2 AS x FROM t"
    stats = death.at(stage, share).sql(sql).into("u", key=key)
    assert rows(table_of(store, "u")) == rows(oracle(sql, t=EVENTS)) and stats.rows == COUNT
    assert death.on_survivors == BUCKETS
    assert "writing the result again" not in caplog.text


@pytest.mark.parametrize(("stage", "share"), [("shuffling", 0), ("shuffling", 1), ("writing", 0.5)])
def test_a_death_in_either_step_of_a_relayed_result(store, death, monkeypatch, stage, share):
    monkeypatch.setattr("cohabit.tables.shuffle.relay.MOST_PAIRS", 0)
    sql = "SELECT k, v, s, x * 2 AS x FROM t"
    stats = death.at(stage, share).sql(sql).into("u", key="v")
    assert rows(table_of(store, "u")) == rows(oracle(sql, t=EVENTS)) and stats.rows == COUNT
    assert len(store.sql(f"FROM u WHERE v = {COUNT - 1}").to_arrow()) == 1


def test_the_rows_of_an_earlier_shuffle_are_there_to_be_read_again(store, death):
    sql = "SELECT v, k, s, rank() OVER (PARTITION BY v // 2 ORDER BY v) AS r FROM t"
    undisturbed = Death(store, None)
    undisturbed.at(None, 0).sql(sql).into("whole", key="v")
    death.at("writing", 0).sql(sql).into("u", key="v")
    assert rows(table_of(store, "u")) == rows(oracle(sql, t=EVENTS))
    assert death.on_survivors == len(undisturbed.blocks) > 1


def test_what_the_driver_has_computed_is_sent_again(store, death, caplog):
    sql = "SELECT v, random() AS x FROM (FROM t ORDER BY random() LIMIT 5000)"
    death.at("writing", 0).sql(sql).into("u", key="v")
    found = table_of(store, "u")
    assert len(found) == len(found["v"].unique()) == 5000
    assert death.on_survivors == 1 and "writing the result again" not in caplog.text


def test_the_driver_needs_no_room_for_its_copy(store, tmp_path, monkeypatch):
    monkeypatch.setattr("cohabit.query.result_blocks._HELD_BYTES", 1)
    monkeypatch.setattr("cohabit.query.result_blocks.scratch_directory", lambda _: tmp_path / "no")
    store.init(nodes=2).sql("SELECT range AS k FROM range(300000)").into("u", key="k")
    assert sorted(table_of(store, "u")["k"].to_pylist()) == list(range(300_000))


@pytest.mark.parametrize("is_full", [False, True])
def test_a_refresh_computes_only_the_lost_buckets_again(store, death, is_full):
    store.sessionize("t").into("visits")
    store.load("t", events(np.arange(COUNT, COUNT + 9000)))
    (report,) = death.at("writing", 0).refresh(full=is_full)
    assert report.how == ("whole" if is_full else "part") and death.on_survivors == BUCKETS
    assert rows(table_of(store, "visits")) == rows(store.sessionize("t"))


def test_a_death_leaves_no_lease_to_the_garbage_collector(store, death):
    gc.disable()
    try:
        death.at("writing", 1).sql("FROM t").into("u")
        assert not list(store.path.glob("locks/read*"))
    finally:
        gc.enable()


def test_a_layer(store, death):
    sql = "SELECT v, ST_Point(k, v) AS geometry FROM t WHERE v < 2000"
    death.at("sampling", 0).sql(sql).into("u")
    expected = Counter((v, shapely.Point(v, v).wkb) for v in range(2000))
    assert rows(store.extract("u", columns="v,geometry")) == expected


@pytest.mark.parametrize(("stage", "share"), [("mapping", 1), ("writing", 0.5)])
def test_the_rows_of_two_calls_of_a_function_are_never_mixed(store, death, tmp_path, stage, share):
    def dealt_anew(bucket):
        """Each call gives each new bucket as many rows, but other ones."""
        (tmp_path / f"call-{os.environ['GUARDED_NODE']}-{secrets.token_hex(8)}").touch()
        values = np.random.default_rng().permutation(bucket["v"].to_numpy())
        return pa.table({"k": np.arange(len(bucket)), "v": values})

    death.at(stage, share).map_buckets(dealt_anew, "t").into("u")
    assert sorted(table_of(store, "u")["v"].to_pylist()) == list(range(COUNT))
    calls = Counter(path.name.split("-")[1] for path in tmp_path.glob("call-*"))
    assert calls.total() == BUCKETS + calls[death.victim]


def test_a_task_whose_worker_dies_after_some_of_its_blocks_leaves_none_of_them(store, tmp_path):
    """The node itself lives on, so the blocks of the first run could be read."""

    def shuffled(bucket):
        def batches():
            values = np.random.default_rng().permutation(400)
            for number, part in enumerate(np.split(values, 4)):
                yield pa.record_batch({"k": part, "pad": [bytes(400_000)] * len(part)})
                if number == 0:
                    time.sleep(0.6)  # A worker reports what it has after half a second.
                if number == 2 and not (tmp_path / "died").exists():
                    (tmp_path / "died").touch()
                    os._exit(1)

        schema = pa.schema({"k": pa.int64(), "pad": pa.binary()})
        return pa.RecordBatchReader.from_batches(schema, batches())

    store.init(nodes=1).load("t", pa.table({"k": [1]}), key="k", buckets=2)
    store.map_buckets(shuffled, "t").into("u")
    assert sorted(store.sql("SELECT k FROM u").to_arrow()["k"].to_pylist()) == list(range(400))
    assert (tmp_path / "died").exists()
