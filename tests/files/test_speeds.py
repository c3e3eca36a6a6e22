"""Speeds that are learnt from tasks."""

import time

import numpy as np
import pyarrow as pa
import pytest

from cohabit.files.runtime.scheduler import Scheduler
from cohabit.files.runtime.speeds import SPEEDS_NAME, learn, learnt_speeds
from cohabit.placement.topology import Node

NODES = [Node(name, f"/rack/{name}") for name in "abc"]


def test_speeds_follow_the_ratios_within_jobs_and_forget_a_bad_moment(tmp_path, monkeypatch):
    for scale in (1, 1000, 0.01, 5, 70, 3):
        learn(tmp_path, NODES, {"a": scale, "b": 1.1 * scale, "c": 0.9 * scale})
    learn(tmp_path, NODES, {"a": 1, "b": 2, "c": 2})
    assert learnt_speeds(tmp_path, NODES) == {}
    for pair in 20 * ({"a": 1, "b": 4}, {"b": 50, "c": 50}):
        learn(tmp_path, NODES, pair)
    found = learnt_speeds(tmp_path, NODES)
    assert [found[name] / found["a"] for name in "bc"] == pytest.approx([4, 4], rel=0.1)
    # The operator's word counts anew.
    assert learnt_speeds(tmp_path, [Node("a", "/rack/a", 0.3), *NODES[1:]]) == {}
    monkeypatch.setattr(time, "time", lambda now=time.time(): now + 8 * 24 * 3600)  # noqa: B008
    assert learnt_speeds(tmp_path, NODES) == {}


@pytest.mark.parametrize(
    "text", ["", "[]", "7", '{"a": 1}', '{"a": [1, NaN, 9, 1e12], "b": [1, "x", 9, 1e12]}']
)
def test_a_damaged_file_of_speeds_is_no_error(tmp_path, text):
    (tmp_path / SPEEDS_NAME).write_text(text)
    assert learnt_speeds(tmp_path, NODES) == {}
    for _ in range(4):
        learn(tmp_path, NODES, {"a": 1, "b": 9})
    assert learnt_speeds(tmp_path, NODES).keys() == {"a", "b"}


@pytest.mark.on_ray
def test_a_slow_node_is_noticed_and_gets_less_data(store, cli, monkeypatch):
    def shares(table):
        nodes = [node for file in store.ls(table) for node in file["nodes"]]
        return nodes.count("n1") / len(nodes)

    def as_if_n1_were_slow(scheduler, reads, node, seconds):
        timed.append(seconds)
        worked(scheduler, reads, node, 5 if node == "n1" else 1)

    timed, worked = [], Scheduler.worked
    table = pa.table({"k": np.random.default_rng(0).integers(0, 2**62, 200_000)})
    store.init(nodes=3, replicas=1).load("t", table, key="k", buckets=12)
    assert store.status()["rebalance"] is None and shares("t") == 1 / 3
    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "worked", as_if_n1_were_slow)
        for _ in range(4):
            list(store.map_buckets(lambda _: time.sleep(0.01), "t"))
    # The nodes do time their tasks, and a busy machine can only make those longer.
    assert len(timed) == 48 and min(timed) >= 0.01
    slow, *others = (node["learnt_speed"] for node in store.status()["nodes"])
    assert slow < min(others) / 2
    gain, shown = store.status()["rebalance"], cli("status").stdout
    assert "would pay" in shown and "(set: 1)" in shown
    assert store.rebalance()["bytes"] == gain["bytes"] and shares("t") < 0.2
    assert store.status()["rebalance"] is None
    store.load("u", table, key="k", buckets=24)
    assert shares("u") < 0.25
