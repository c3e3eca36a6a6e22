"""Adding, draining, removing and measuring nodes."""

import json
import threading
from itertools import count
from types import SimpleNamespace

import pyarrow as pa
import pytest
from helpers import column, config_of, flip, replicas, unmount

import cohabit
from cohabit import StoreError, UsageError
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.runner import as_task
from cohabit.files.runtime.scratch import scratch
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.placement.inference import Proposal


def nodes(store):
    return {node["name"]: node for node in store.status()["nodes"]}


def test_drain_and_remove_from_the_command_line(cluster, cli):
    cluster.load("t", pa.table({"k": range(100)}), key="k", buckets=8)
    assert "node drain n1" in cli("node", "remove", "n1", code=2).stderr
    assert "would copy 4" in cli("node", "drain", "n1", "--dry-run").stderr
    assert not nodes(cluster)["n1"]["draining"]
    cli("node", "drain", "n1")
    cluster.load("u", pa.table({"k": range(100)}), key="k")
    assert nodes(cluster)["n1"]["bytes"] == 0
    cli("node", "remove", "n1")
    assert [path for path in (cluster.path / "nodes/n1").rglob("*") if path.is_file()] == []
    assert cluster.check()["problems"] == [] and column(cluster, "t", "k") == list(range(100))
    cli("node", "add", "n1", "--path", "disk", "--capacity", "2GB", "--speed", "2")
    added = nodes(cluster)["n1"]
    assert (added["path"], added["capacity"], added["speed"]) == (
        str(cli.directory / "disk"),
        2e9,
        2,
    )


def test_a_drain_without_room_keeps_the_replicas(store, write):
    store.init(config=write("c.toml", config_of(["/r/a", "/r/b"], 1, capacity=[1000, 10])))
    store.put(bytes(100), name="a")
    assert [problem["kind"] for problem in store.node_drain("n1")["problems"]] == ["draining"]
    with pytest.raises(UsageError, match="too few nodes"):
        store.node_drain("n2")
    store.node_drain("n1", cancel=True)
    assert store.check()["state"] == "healthy"


def test_a_drain_does_not_trade_safety_away(store, write):
    places = ["/a/1", "/a/1", "/b/2", "/b/3"]
    store.init(config=write("c.toml", config_of(places, 2, capacity=[999, 999, 999, 10])))
    store.put(bytes(100), name="a")
    assert store.node_drain("n3")["state"] == "degraded" and "n3" in replicas(store, "a")


def test_even_force_keeps_a_last_good_replica(store):
    store.init(nodes=3, replicas=2).put(b"data", name="a")
    (first, _), (_, other) = replicas(store, "a").items()
    flip(other)
    with pytest.raises(StoreError, match="no other node has a good replica"):
        store.node_remove(first, force=True)
    store.repair()
    unmount(store, first)
    store.node_remove(first, force=True)
    assert store.check()["state"] == "degraded" and store.repair()["state"] == "healthy"


@pytest.mark.embedded
def test_a_task_writes_nothing_into_the_mount_point_of_a_disk_that_has_gone(store):
    cluster = open_cluster(store.init(nodes=2)._state)
    with as_task(cluster, [], TaskMetrics(), None) as task:
        unmount(store, task.node)
        with scratch(task, 0) as directory:
            directory.mkdir()
            assert not list((store.path / "nodes" / task.node).iterdir())


@pytest.mark.embedded
def test_what_cannot_be_added(store, write, tmp_path):
    store.init(config=write("c.toml", config_of(["/r/a"], 1)))
    other = cohabit.open(tmp_path / "other").init(nodes=5)
    for name, options, complaint in [
        ("N1", {"location": "/r/b"}, "already"),
        ("n2", {}, "--location"),
        ("n2", {"location": "rack"}, "/rack/host"),
        ("n2", {"location": "/r/b", "path": store.path / "nodes/n1/in"}, "share the directory"),
        ("n2", {"location": "/r/b", "path": tmp_path}, "holds the store"),
        ("n2", {"location": "/r/b", "path": other.path / "nodes/n5"}, "a node of a store"),
        ("n2", {"location": "/r/b", "path": tmp_path / "c.toml"}, "cannot use"),
    ]:
        with pytest.raises(cohabit.CohabitError, match=complaint):
            store.node_add(name, **options)
    assert list(nodes(store)) == ["n1"] and nodes(other)["n5"]["up"]


def test_measured_speeds_are_recorded_and_steer_placement(store, monkeypatch):
    store.init(nodes=3, replicas=1)
    unmount(store, "n3")
    clocks, own = [count(0, 0.1), count(0, 0.01)], threading.local()

    def now():
        """Give each node's thread a clock of its own, by which one reads ten times as slowly."""
        if not hasattr(own, "clock"):
            own.clock = clocks.pop()
        return next(own.clock)

    monkeypatch.setattr("cohabit.files.upkeep.membership._TEST_FILE_BYTES", 1 << 20)
    with monkeypatch.context() as patch:
        patch.setattr("cohabit.storage.read_speed.time", SimpleNamespace(perf_counter=now))
        speeds = {each["node"]: each["speed"] for each in store.node_measure(seconds=0.3)}
    assert {name: node["speed"] for name, node in nodes(store).items()} == speeds | {"n3": 1}
    store.load("t", pa.table({"k": range(1000)}), key="k", buckets=50)
    slower, faster = sorted(speeds, key=speeds.get)
    assert nodes(store)[slower]["bytes"] < nodes(store)[faster]["bytes"]


def test_measure_as_a_dry_run(store, cli):
    store.init(nodes=2)
    found = json.loads(cli("node", "measure", "--seconds", "0.1", "--dry-run", "--json").stdout)
    assert [each["node"] for each in found if each["bytes_per_second"] > 0] == ["n1", "n2"]
    assert {node["speed"] for node in nodes(store).values()} == {1}


def test_an_embedded_store_has_no_round_trips(store, cli):
    before = nodes(store.init(nodes=3))
    done = cli("node", "measure", "--seconds", "0.01", "--set-locations")
    assert "no round trips between nodes to time" in done.stderr
    assert all(node["location"] == before[name]["location"] for name, node in nodes(store).items())


def test_locations_are_set_only_for_all_nodes_and_not_in_a_dry_run(store, monkeypatch):
    def all_on_one_host(cluster, live):
        return Proposal("made up", dict.fromkeys(live, "/r/h"))

    monkeypatch.setattr("cohabit.files.upkeep.membership._TEST_FILE_BYTES", 1 << 20)
    monkeypatch.setattr("cohabit.files.upkeep.membership.infer_locations", all_on_one_host)
    store.init(nodes=3)
    found = store.node_measure(seconds=0.01, set_locations=True, dry_run=True)
    assert found.relocated == ["n1", "n2", "n3"]
    unmount(store, "n3")
    with pytest.raises(StoreError, match=r"n3.* could not be timed"):
        store.node_measure(seconds=0.01, set_locations=True)
    assert all(node["speed"] == 1 and node["location"] != "/r/h" for node in nodes(store).values())


def test_the_bound_on_replica_sets_holds_across_commits(store, cli):
    cli("init", "--nodes", 9, "--replica-sets", 6, "--policy", "random")
    for name in "abc":
        store.load(name, pa.table({"k": range(200)}), key="k", buckets=20)
    assert len({tuple(file["nodes"]) for file in store.ls()}) == 6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_windows_saves_it(store, write, encoding):
    text = config_of(["/r/Zürich"], 1).replace("\n", "\r\n")
    store.init(config=write("c.toml", text.encode(encoding)))
    assert nodes(store)["n1"]["location"] == "/r/Zürich"
