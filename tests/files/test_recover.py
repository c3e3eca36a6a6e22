"""A lost catalog is rebuilt from the nodes."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import combinations

import pyarrow as pa
import pytest
from helpers import column, config_of, files_on_disk, flip, lose_catalog, mount, replicas, unmount

import cohabit
from cohabit import StoreError, UsageError

pytestmark = pytest.mark.slow


def fill(store, write):
    store.load("t", write("day1.csv", "k,ts\n1,2024-01-01 10:00\n"), key="k", time="ts", buckets=4)
    store.load("u", pa.table({"id": [9]}), colocate_with="t", key="id")
    store.put(b"gone", name="gone")
    store.vacuum()
    store.load("u", pa.table({"id": [1, 2], "name": ["a", "b"]}), replace=True)
    store.put(b"kept", name="kept", locator="mine")
    store.rm("gone")
    return store


def test_everything_comes_back_with_any_two_nodes_gone(store, write):
    fill(store.init(nodes=4, replicas=3), write)
    for gone in combinations(["n1", "n2", "n3", "n4"], 2):
        unmount(store, *gone)
        before = store.ls(), store.status()
        lose_catalog(store)
        assert store.recover()["nodes_down"] == list(gone)
        assert (store.ls(), store.status()) == before
        assert column(store, "u", "name") == ["a", "b"]
        mount(store, *gone)
        assert store.repair()["state"] == "healthy"
    assert store.load("t", store.path.parent / "day1.csv").skipped_inputs == 1


def test_a_lost_catalog_is_not_taken_for_no_store(cluster, cli, write):
    fill(cluster, write)
    lose_catalog(cluster)
    for command in (["ls"], ["vacuum"], ["load", "x", "day1.csv", "--key", "k"], ["init"]):
        assert "cohabit recover" in cli(*command, code=1).stderr
    assert "recovered 2 tables" in cli("recover").stderr
    assert "in order" in cli("recover", code=2).stderr


def test_a_damaged_catalog_is_set_aside(cluster, write):
    before = fill(cluster, write).ls()
    path = cluster.path / "catalog.sqlite"
    path.write_bytes(path.read_bytes()[:8192] + b"\xff" * (path.stat().st_size - 8192))
    with pytest.raises(StoreError, match="recover"):
        cluster.vacuum()
    cluster.recover()
    assert cluster.ls() == before and list(cluster.path.glob("replaced-*-catalog.sqlite"))


def test_a_catalog_from_a_backup_cannot_make_vacuum_delete_newer_data(cluster, write, tmp_path):
    shutil.copy(cluster.path / "catalog.sqlite", tmp_path / "backup")
    before = fill(cluster, write).ls()
    shutil.copy(tmp_path / "backup", cluster.path / "catalog.sqlite")
    for work in (cluster.vacuum, cluster.check, lambda: cluster.put(b"1", name="new")):
        with pytest.raises(StoreError, match="older than the data"):
            work()
    cluster.recover()
    assert cluster.ls() == before


@pytest.mark.embedded
def test_files_that_were_never_committed_stay_invisible(cluster, write, tmp_path):
    before = fill(cluster, write).ls()

    def copy_before_publishing(stage, share):
        if (stage, share) == ("writing", 1):
            shutil.copytree(cluster.path / "nodes", tmp_path / "copy/nodes")

    cohabit.open(cluster.path, progress=copy_before_publishing).load("u", pa.table({"id": [7]}))
    copy = cohabit.open(tmp_path / "copy")
    copy.recover()
    assert copy.ls() == before and column(copy, "u", "id") == [1, 2]


@pytest.mark.embedded
def test_only_the_disks_are_left_and_one_has_moved(store, write, tmp_path):
    paths = [str(tmp_path / f"disk{number}") for number in range(3)]
    store.init(config=write("c.toml", config_of(["/r/a", "/r/b", "/r/c"], 2, path=paths)))
    store.node_add("later", location="/r/d", path=tmp_path / "later")
    before = fill(store, write).ls()
    shutil.rmtree(store.path)
    with pytest.raises(StoreError, match="--config"):
        store.recover()
    paths[1] = str(shutil.move(paths[1], tmp_path / "moved"))
    store.recover(config=write("c.toml", config_of(["/r/a", "/r/b", "/r/c"], 2, path=paths)))
    assert store.ls() == before and store.check()["state"] == "healthy"


def test_doubt_needs_force(store, write):
    fill(store.init(nodes=2, replicas=2), write)
    with pytest.raises(UsageError):
        store.recover()
    for node in ("n1", "n2"):
        flip(max((store.path / "nodes" / node / "journal").glob("*.gz")), -12)
    assert [problem["kind"] for problem in store.check()["problems"]] == ["journal"]
    lose_catalog(store)
    with pytest.raises(StoreError, match="gap"):
        store.recover()
    store.recover(force=True)
    assert [file["name"] for file in store.ls() if not file["table"]] == ["gone", "kept"]


def test_r_nodes_down_need_force(store, write):
    fill(store.init(nodes=3, replicas=1), write)
    unmount(store, "n3")
    lose_catalog(store)
    with pytest.raises(StoreError, match="n3"):
        store.recover()
    assert store.recover(force=True)["tables"] == ["t", "u"]


def test_changes_that_a_recovery_missed_are_reported_and_their_files_kept(store):
    store.init(nodes=3)
    unmount(store, "n1")
    store.put(b"data", name="a")
    paths = replicas(store, "a").values()
    mount(store, "n1")
    unmount(store, "n2", "n3")
    lose_catalog(store)
    store.recover()
    mount(store, "n2", "n3")
    store.repair()
    store.vacuum()
    assert {problem["kind"] for problem in store.check()["problems"]} == {"missed"}
    assert [path.read_bytes() for path in paths] == [b"data"] * 2
    store.vacuum(force=True)
    assert store.check()["state"] == "healthy" and files_on_disk(store) == []


def test_an_old_catalog_is_not_trusted_while_the_journal_is_out_of_reach(store, tmp_path):
    store.init(nodes=2, replicas=1)
    shutil.copy(store.path / "catalog.sqlite", tmp_path / "backup")
    store.load("t", pa.table({"k": range(100)}), key="k")
    shutil.copy(tmp_path / "backup", store.path / "catalog.sqlite")
    unmount(store, "n1")
    assert store.vacuum()["removed"] == []


def test_a_forced_recovery_loses_no_write_that_is_acknowledged_meanwhile(cluster):
    def put(number):
        with suppress(StoreError):
            cluster.put(b"1", name=str(number))
            return str(number)
        return None

    puts = []
    with ThreadPoolExecutor(2) as pool:
        for first in range(0, 20, 4):
            puts += [pool.submit(put, number) for number in range(first, first + 4)]
            # The recovery begins when one put has ended and others are under way.
            puts[first].result()
            cluster.recover(force=True)
    stored = {file["name"] for file in cluster.ls()}
    assert stored and stored == {each.result() for each in puts} - {None}


def test_a_disk_that_has_moved_is_followed_without_a_rebuild(store, write, tmp_path):
    fill(store.init(nodes=2), write)
    paths = ["nodes/n1", str(shutil.move(store.path / "nodes/n2", tmp_path / "moved"))]
    store.recover(config=write("c.toml", config_of(["/r/a", "/r/b"], 2, path=paths)))
    assert store.check()["state"] == "healthy" and not list(store.path.glob("replaced-*"))


@pytest.mark.parametrize("command", ["load", "put", "delete", "compact", "rebucket"])
def test_a_repeat_that_finds_its_work_done_makes_it_last(store, write, monkeypatch, command):
    fill(store.init(nodes=4, replicas=3), write)
    store.load("u", pa.table({"id": [1], "name": ["c"]}))
    day = write("day2.csv", "k,ts\n2,2024-01-02 10:00\n")
    work = {
        "load": lambda: store.load("t", day),
        "put": lambda: store.put(day),
        "delete": lambda: store.delete("u", "id = 1"),
        "compact": lambda: store.compact("u"),
        "rebucket": lambda: store.rebucket("u", buckets=3),
    }[command]

    def killed(cluster, sync):
        raise KeyboardInterrupt

    before = store.ls()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cohabit.files.commit.journal.ship", killed)
        work()
    work()
    acknowledged = store.ls()
    lose_catalog(store)
    store.recover()
    assert store.ls() == acknowledged != before
