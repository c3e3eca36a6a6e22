"""check, repair, rebalance and vacuum, on real directories."""

import gc
import json
import shutil
from collections import Counter

import pyarrow as pa
import pytest
from helpers import (
    TABLE_2,
    column,
    config_of,
    files_in_catalog,
    files_on_disk,
    flip,
    mount,
    replicas,
    rows,
    unmount,
)

import cohabit
from cohabit import StoreError
from cohabit.storage.disks import DiskStorage

KEYS = list(range(400))


@pytest.fixture
def filled(cluster):
    return fill(cluster)


def fill(store):
    store.load("t", pa.table({"k": KEYS}), key="k", buckets=12)
    store.load("u", pa.table({"k": KEYS, "v": KEYS}), colocate_with="t")
    return store


def kinds(report):
    return Counter(problem["kind"] for problem in report["problems"])


def assert_whole(store):
    assert store.check()["problems"] == []
    assert len({(file["locator"], *file["nodes"]) for file in store.ls()}) == 12
    result = store.join("t", "u")
    assert sorted(result.to_arrow()["v"].to_pylist()) == KEYS and result.stats.local_share == 1


def test_one_bad_replica_affects_only_its_bucket(filled, caplog):
    name = filled.ls("t")[3]["name"]
    first, second, _ = replicas(filled, name).items()
    flip(first[1], 10)
    second[1].unlink()
    result = filled.join("t", "u")
    assert result.stats.rows == 400 and result.stats.local_tasks >= 11
    assert [(p["name"], p["node"]) for p in filled.check()["problems"]] == [
        (name, first[0]),
        (name, second[0]),
    ]
    assert kinds(filled.check(quick=True)) == {"replica": 1}
    assert {copy["target"] for copy in filled.repair()["copies"]} == {first[0], second[0]}
    assert_whole(filled)


def test_a_lost_file_fails_the_query_by_name_and_stops_no_other_repair(filled, cli):
    lost, other = (file["name"] for file in filled.ls("t")[:2])
    for path in replicas(filled, lost).values():
        flip(path, 10)
    replicas(filled, other).popitem()[1].unlink()
    with pytest.raises(StoreError, match=lost):
        filled.join("t", "u").to_arrow()
    assert lost in cli("repair", code=2).stdout
    assert kinds(filled.check()) == {"lost": 1}
    filled.vacuum()
    assert all(path.exists() for path in replicas(filled, lost).values())


def test_replicas_that_are_bad_in_different_places_mend_each_other(cluster):
    cluster.put(bytes(200_000), name="a")
    for block, path in enumerate(replicas(cluster, "a").values()):
        flip(path, block * 65_536)
    assert cluster.check()["state"] == "degraded"
    assert cluster.repair()["state"] == "healthy"
    assert {path.read_bytes() for path in replicas(cluster, "a").values()} == {bytes(200_000)}


def test_an_empty_file_is_repaired_without_a_source(cluster):
    cluster.put(b"", name="_SUCCESS")
    for path in replicas(cluster, "_SUCCESS").values():
        path.unlink()
    assert cluster.repair()["state"] == "healthy"


def test_repair_follows_a_change_of_the_replica_count(filled):
    for count in (4, 2):
        filled.configure(replicas=count)
        filled.repair()
        assert {len(file["nodes"]) for file in filled.ls()} == {count}
        assert_whole(filled)


def test_a_node_that_restarts_is_used_again_and_nothing_moves(filled):
    before = filled.ls()
    unmount(filled, "n2")
    assert filled.join("t", "u").stats.local_share == 1
    assert filled.check()["nodes_down"] == ["n2"]
    mount(filled, "n2")
    assert filled.repair()["copies"] == filled.rebalance()["copies"] == []
    assert filled.ls() == before
    filled.load("w", pa.table({"k": KEYS}), colocate_with="t")
    assert_whole(filled)


def test_loads_go_on_while_a_node_is_down_and_repair_gathers_them(cluster):
    cluster.load("t", pa.table({"k": KEYS}), key="k", buckets=12)
    unmount(cluster, "n1")
    cluster.load("u", pa.table({"k": KEYS, "v": KEYS}), colocate_with="t")
    assert {len(file["nodes"]) for file in cluster.ls()} == {3}
    cluster.vacuum()
    assert list((cluster.path / "nodes/n1").iterdir()) == []
    mount(cluster, "n1")
    assert kinds(cluster.check())["scattered"] == 6
    assert len(cluster.repair()["copies"]) == 6
    assert_whole(cluster)


@pytest.mark.embedded
def test_table_2_after_losing_a_host(store, write):
    fill(store.init(config=write("c.toml", config_of(TABLE_2))))
    unmount(store, "n1", "n2", "n3")
    before, plan = files_on_disk(store), store.repair(dry_run=True)
    assert files_on_disk(store) == before and store.check()["state"] == "degraded"
    assert store.repair()["copies"] == plan["copies"] != []
    assert_whole(store)
    for file in store.ls():
        hosts = {replica["location"] for replica in store.locate(file["name"]) if replica["up"]}
        assert len(hosts) == 3 and len({host.split("/")[1] for host in hosts}) == 2
    assert files_on_disk(store) == files_in_catalog(store)


def test_too_few_nodes_are_reported_and_a_later_repair_finishes(store, cli):
    fill(store.init(nodes=3))
    unmount(store, "n3")
    assert "later" in cli("repair", code=1).stderr
    store.node_add("small", capacity=sum(file["bytes"] for file in store.ls()) // 2)
    partly = store.repair()
    assert partly["state"] == "degraded" and 0 < len(partly["copies"]) < 24
    store.node_add("large")
    assert store.repair()["state"] == "healthy"
    assert_whole(store)


def test_a_full_set_spills_and_says_so(store, write, caplog):
    store.init(config=write("c.toml", config_of(["/r/a", "/r/b"], 1, capacity=[1000, 1000])))
    for name in "ab":
        store.put(bytes(600), name=name, locator="x")
    assert "spilled" in caplog.text and kinds(store.check()) == {"scattered": 1}
    with pytest.raises(StoreError, match="no node has room"):
        store.put(bytes(600), name="c")
    assert store.repair()["copies"] == [] and files_on_disk(store) == files_in_catalog(store)


def test_a_node_that_was_given_up_can_still_save_a_file(store):
    store.init(nodes=3, replicas=2).put(b"data", name="a")
    away, _ = replicas(store, "a")
    unmount(store, away)
    store.repair()
    for path in replicas(store, "a").values():
        flip(path)
    mount(store, away)
    assert store.vacuum()["kept_bytes"] == 4
    with pytest.raises(StoreError, match="may need"):
        store.node_remove(away)
    assert store.repair()["state"] == "healthy"
    assert [path.read_bytes() for path in replicas(store, "a").values()] == [b"data"] * 2


def test_rebalance_moves_whole_locators_to_a_new_node(filled):
    filled.node_add("n7")
    plan = filled.rebalance(dry_run=True)
    assert "n7" not in {node for file in filled.ls() for node in file["nodes"]}
    assert filled.rebalance()["copies"] == plan["copies"]
    used = [node["bytes"] for node in filled.status()["nodes"]]
    assert plan["bytes"] <= 1.2 * sum(used) / 7 and max(used) < 1.3 * min(used)
    assert_whole(filled)
    assert files_on_disk(filled) == files_in_catalog(filled)


def test_a_move_never_gives_up_the_only_good_replica(filled):
    filled.node_add("n7")
    for file in filled.ls():
        for path in list(replicas(filled, file["name"]).values())[1:]:
            flip(path, 10)
    moved = filled.rebalance()["copies"]
    filled.node_drain("n1")
    assert moved and "lost" not in kinds(filled.check())


def test_a_copy_that_arrives_corrupt_is_not_trusted(filled, monkeypatch):
    filled.node_add("n7")
    write = DiskStorage.write

    def corrupting(storage, nodes, path, chunks, **options):
        write(storage, nodes, path, chunks, **options)
        if nodes == ["n7"]:
            flip(storage.local_path("n7", path))

    monkeypatch.setattr(DiskStorage, "write", corrupting)
    with pytest.raises(StoreError, match="stay where they were"):
        filled.rebalance()
    assert_whole(filled)


@pytest.mark.parametrize("work", ["repair", "rebalance"])
def test_interrupted_work_resumes_without_copying_again(filled, monkeypatch, work):
    unmount(filled, "n1") if work == "repair" else filled.node_add("n7")
    planned = len(getattr(filled, work)(dry_run=True)["copies"])
    write, copied = DiskStorage.write, []

    def interrupted(storage, nodes, path, chunks, **options):
        if path.startswith("tables"):
            if len(copied) == 3:
                copied.append(None)
                raise KeyboardInterrupt
            copied.append(path)
        write(storage, nodes, path, chunks, **options)

    monkeypatch.setattr(DiskStorage, "write", interrupted)
    monkeypatch.setenv("COHABIT_THREADS", "1")
    with pytest.raises(KeyboardInterrupt):
        getattr(filled, work)()
    assert column(filled, "t", "k") == KEYS
    getattr(filled, work)()
    assert len(copied) - 1 == planned
    assert_whole(filled)


def test_vacuum_deletes_replaced_files_and_orphans_and_nothing_else(filled):
    filled.load("t", pa.table({"k": KEYS}), replace=True)
    gc.collect()
    replica = replicas(filled, filled.ls("u")[0]["name"]).popitem()[1]
    shutil.copy(replica, replica.with_name("part-0123456789abcdef-0_00000.parquet"))
    (notes := replica.with_name("notes.txt")).write_text("mine")
    before, plan = files_on_disk(filled), filled.vacuum(dry_run=True)
    assert files_on_disk(filled) == before and len(plan["removed"]) == 37
    assert filled.vacuum() == plan
    notes.unlink()
    assert files_on_disk(filled) == files_in_catalog(filled)
    assert filled.status()["replaced_bytes"] == 0
    assert_whole(filled)


def test_a_running_query_keeps_its_files_through_replace_move_and_vacuum(filled, cli, write):
    result = filled.join("t", "u")
    expected, batches = rows(result), result.batches()
    first = next(batches)
    cli("load", "t", write("new.csv", "k\n1\n"), "--replace")
    filled.node_drain("n1")
    assert json.loads(cli("vacuum", "--json").stdout)["bytes"] == 0
    assert rows(pa.Table.from_batches([first, *batches])) == expected == rows(result)
    del result, batches
    gc.collect()
    filled.vacuum()
    assert files_on_disk(filled) == files_in_catalog(filled)


@pytest.mark.embedded
def test_vacuum_spares_a_write_in_progress_and_lent_files(filled):
    def vacuuming(stage, share):
        if stage == "writing" and share == 1:
            assert filled.vacuum()["removed"] == []

    cohabit.open(filled.path, progress=vacuuming).load(
        "w", pa.table({"k": KEYS}), colocate_with="t"
    )
    assert_whole(filled)
    filled.put(b"data", name="a")
    assert filled.map_files(lambda paths: filled.vacuum() and paths[0].read_bytes()) == [b"data"]


def test_exit_codes_suit_monitoring(cli, store):
    for failing in (["check"], ["repair"], ["check", "--quik"]):
        cli(*failing, code=3)
    fill(store.init(nodes=4, replicas=2))
    assert cli("check").stdout.startswith("healthy: 24 files")
    first, second = store.ls()[0]["nodes"]
    unmount(store, first)
    assert json.loads(cli("check", "--json", code=1).stdout)["nodes_down"] == [first]
    unmount(store, second)
    assert store.ls()[0]["name"] in cli("check", "--quick", code=2).stdout
