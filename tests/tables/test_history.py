"""History, undo and queries of the past."""

import io
import json
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
import shapely
from helpers import (
    bag,
    files_in_catalog,
    files_on_disk,
    lose_catalog,
    replicas,
    rows,
    table_of,
    unmount,
)
from shapes import layer

from cohabit import StoreError, UsageError

pytestmark = pytest.mark.slow

FIRST = bag((1, "a"), (2, "b"), (3, "c"))
CHANGES = {
    "append": lambda store: store.load("t", pa.table({"k": [4], "v": ["d"], "more": [1.5]})),
    "replace": lambda store: store.load("t", pa.table({"k": [9], "v": ["z"]}), replace=True),
    "upsert": lambda store: store.load("t", pa.table({"k": [2], "v": ["B"]}), upsert=True),
    "delete": lambda store: store.delete("t", "k = 2"),
    "drop": lambda store: store.drop("t"),
    "rebucket": lambda store: store.rebucket("t", buckets=5),
}


def fill(store):
    store.load("t", pa.table({"k": [1, 2, 3], "v": ["a", "b", "c"]}), key="k", buckets=2)
    store.load("u", pa.table({"k": [1, 2, 3]}), colocate_with="t")
    return store


def state(store):
    tables = store.status()["tables"]
    return {
        t["name"]: (t["columns"], t["buckets"], rows(table_of(store, t["name"]))) for t in tables
    }


def last_version(store, name="t"):
    return store.history(name)[-1]["version"]


def got(store, name):
    store.get(name, sink := io.BytesIO())
    return sink.getvalue()


def assert_colocated(store):
    assert store.check()["problems"] == []
    assert len({table["group"] for table in store.status()["tables"]}) == 1
    assert {table["colocated"] for table in store.status()["tables"]} == {1}


@pytest.mark.also_on_hdfs
def test_each_change_is_undone_without_copying_also_after_a_recovery(cluster):
    before = state(fill(cluster))
    for action, change in CHANGES.items():
        change(cluster)
        after, stored = state(cluster), len(files_on_disk(cluster))
        lose_catalog(cluster)
        cluster.recover()
        assert cluster.undo("t").undone == action
        assert state(cluster) == before != after
        assert cluster.undo("t").undone == "undo"
        assert state(cluster) == after
        cluster.undo("t")
        assert len(files_on_disk(cluster)) == stored
        assert_colocated(cluster)
    cluster.vacuum()
    assert state(cluster) == before and files_on_disk(cluster) == files_in_catalog(cluster)


def test_history_says_what_was_done(store, write):
    day = write("day.csv", "k,v\n1,a\n2,b\n2,c\n")
    started = datetime.now(UTC)
    store.load("t", day, key="k")
    store.load("t", pa.table({"k": [2, 5], "v": ["B", "e"]}), upsert=True)
    store.compact()
    store.delete("t", "k = 1")
    store.undo("t")
    store.drop("t")
    found = store.history("T")
    assert [(c["action"], c["added_rows"], c["removed_rows"], c["rows"]) for c in found] == [
        ("append", 3, 0, 3),
        ("upsert", 2, 2, 3),
        ("delete", 0, 1, 2),
        ("undo", 1, 0, 3),
        ("drop", 0, 3, 0),
    ]
    assert found[0]["inputs"] == [str(day)] and found[3]["restores"] == found[1]["version"]
    assert started <= datetime.fromisoformat(found[0]["time"]) <= datetime.now(UTC)
    assert all(change["restorable"] for change in found)
    store.vacuum()
    assert [change["restorable"] for change in store.history()] == [False] * 4 + [True]
    with pytest.raises(UsageError, match="vacuum"):
        store.undo("t")
    with pytest.raises(UsageError, match="no history"):
        store.history("tt")


@pytest.mark.also_on_hdfs
def test_any_version_can_be_read_and_restored(cluster):
    versions = {last_version(fill(cluster)): FIRST}
    for action in ("upsert", "delete", "rebucket", "replace"):
        CHANGES[action](cluster)
        versions[last_version(cluster)] = rows(table_of(cluster, "t"))
    cluster.drop("t")
    cluster.load("other", pa.table({"k": [7]}), colocate_with="u")
    for version, expected in versions.items():
        assert rows(cluster.sql("from t", as_of=version)) == expected
        assert cluster.undo("t", to=version).restored_version == version
        assert rows(table_of(cluster, "t")) == expected
        assert_colocated(cluster)
    for version, expected in versions.items():
        assert rows(cluster.map_buckets(lambda bucket: bucket, "t", as_of=version)) == expected


def test_every_query_reads_the_past(store):
    times = [datetime(2024, 1, 1, hour) for hour in (1, 5)]
    store.load("e", pa.table({"k": [1, 1], "ts": times}), key="k", time="ts")
    store.load("u", pa.table({"k": [1], "name": ["ann"]}), colocate_with="e")
    store.load("parks", layer(shapely.box(0, 0, 2, 2), shapely.box(5, 5, 6, 6)), spatial=True)
    then = datetime.now(UTC)
    queries = [
        lambda **when: store.sessionize("e", **when),
        lambda **when: store.join("e", "u", **when),
        lambda **when: store.sql("select count(*) from sessionize('e') join u using (k)", **when),
        lambda **when: store.extract("parks", **when),
        lambda **when: store.sjoin("parks", "parks", **when),
    ]
    expected = [rows(query()) for query in queries]
    store.delete("e", "hour(ts) = 5")
    store.rebucket("e", buckets=3)
    store.drop("parks")
    for when in (then, then.isoformat(), then.astimezone().replace(tzinfo=None)):
        assert [rows(query(as_of=when)) for query in queries] == expected
    store.sql("from e", as_of=then).into("old")
    store.extract("parks", as_of=then).into("old_parks")
    assert table_of(store, "old").num_rows == store.extract("old_parks").stats.rows == 2


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("when", "message"),
    [(99, "no version 99"), ("-1", "no version"), ("soon", "neither"), ("2001-01-01", "as of")],
)
def test_a_past_that_there_never_was(store, when, message):
    with pytest.raises(UsageError, match=message):
        fill(store).join("t", "u", as_of=when)
    with pytest.raises(UsageError):
        store.undo("t", to=when)
    assert rows(table_of(store, "t")) == FIRST


def test_an_undone_input_is_loaded_again_and_a_restored_one_is_not(store, write):
    first, second = write("1.csv", "k\n1\n"), write("2.csv", "k\n2\n")
    store.load("t", first, key="k")
    assert store.undo("t").restored_version is None and store.status()["tables"] == []
    assert store.load("t", first, key="k").rows == store.load("t", second).rows == 1
    store.undo("t")
    assert store.load("t", [first, second]).rows == 1
    store.load("t", write("3.csv", "k\n3\n"), replace=True)
    store.undo("t")
    assert store.load("t", [first, second]).skipped_inputs == 2
    assert rows(table_of(store, "t")) == bag((1,), (2,))


@pytest.mark.embedded
@pytest.mark.slow
def test_a_load_that_merges_can_be_undone_and_so_can_a_mistake_long_ago(store):
    def append(number):
        store.load("t", pa.table({"k": [1, 2], "n": [number] * 2}), key="k", buckets=2)

    for number in range(8):
        append(number)
    assert len(store.ls()) < 8
    store.undo("t")
    assert table_of(store, "t").num_rows == 14
    before_mistake = last_version(store)
    store.delete("t", "n = 3")
    for number in range(8, 30):
        append(number)
    found = store.history("t")
    gone = next(change["version"] for change in found if not change["restorable"])
    for attempt in (lambda: store.undo("t", to=gone), lambda: store.sql("from t", as_of=gone)):
        with pytest.raises(UsageError, match="is gone"):
            attempt()
    for change in (change for change in found if change["restorable"]):
        assert store.sql("from t", as_of=change["version"]).stats.rows == change["rows"]
    store.undo("t", to=before_mistake)
    assert rows(table_of(store, "t")) == bag(*((k, n) for k in (1, 2) for n in range(7)))


def test_a_table_that_comes_back_joins_its_rebucketed_partners(cluster):
    fill(cluster).drop("t")
    cluster.rebucket("u", buckets=3, key_type="text")
    cluster.undo("t")
    assert rows(table_of(cluster, "t")) == bag(("1", "a"), ("2", "b"), ("3", "c"))
    assert_colocated(cluster)


def test_a_layer_that_comes_back_joins_its_redrawn_partners(store):
    boxes = [shapely.box(n, n, n + 3, n + 3) for n in range(20)]
    store.load("parks", layer(*boxes), spatial=True, buckets=2)
    store.load("plots", layer(*boxes), colocate_with="parks")
    pairs = store.sjoin("parks", "plots").stats.rows
    store.drop("parks")
    store.rebucket("plots", buckets=4)
    store.undo("parks")
    assert store.sjoin("parks", "plots").stats.rows == pairs
    assert_colocated(store)


def test_a_name_that_was_used_again_for_other_buckets(store):
    version = last_version(fill(store))
    store.drop("t", "u")
    store.load("t", pa.table({"id": ["x"]}), key="id", buckets=7)
    store.load("w", pa.table({"id": ["x"]}), colocate_with="t")
    store.undo("t", to=version)
    assert rows(store.sql("from t where k = 2")) == bag((2, "b"))
    assert rows(store.sql("from w where id = 'x'")) == bag(("x",))
    assert store.check()["problems"] == []


@pytest.mark.embedded
def test_history_outlives_the_nodes_that_it_was_on(store):
    fill(store.init(nodes=3, replicas=1)).drop("t")
    store.node_add("n4")
    for node in ("n1", "n2", "n3"):
        store.node_drain(node)
        store.node_remove(node)
    store.undo("t")
    assert rows(table_of(store, "t")) == FIRST
    assert_colocated(store)


@pytest.mark.embedded
def test_a_version_with_a_lost_file_is_not_restored(store):
    paths = replicas(fill(store.init(nodes=2, replicas=1)), "t")
    CHANGES["replace"](store)
    unmount(store, next(iter(paths)))
    with pytest.raises(StoreError, match="cannot be restored"):
        store.undo("t")
    assert store.history("t")[-1]["action"] == "replace"


@pytest.mark.also_on_hdfs
def test_rm_and_replace_of_files_are_undone(cluster):
    cluster.put(b"1", name="d/a", locator="x")
    cluster.put(b"2", name="d/b")
    cluster.put(b"3", name="d/a", replace=True)
    assert cluster.undo("d/a").undone == "replace" and got(cluster, "d/a") == b"1"
    cluster.undo("d/a")
    cluster.rm("d", recursive=True)
    lose_catalog(cluster)
    cluster.recover()
    assert cluster.undo("d").restored_files == 2
    assert (got(cluster, "d/a"), got(cluster, "d/b")) == (b"3", b"2")
    found = cluster.history("d/a")
    assert [c["action"] for c in found] == ["put", "replace", "undo", "undo", "rm", "undo"]
    cluster.undo("d", to=found[0]["version"])
    assert [(file["name"], file["locator"]) for file in cluster.ls()] == [("d/a", "x")]
    cluster.vacuum()
    with pytest.raises(UsageError, match="vacuum"):
        cluster.undo("d/a")
    assert got(cluster, "d/a") == b"1"


@pytest.mark.embedded
def test_a_file_does_not_come_back_in_the_place_of_a_directory(store):
    store.put(b"1", name="a/b")
    store.rm("a/b")
    store.put(b"2", name="a")
    with pytest.raises(UsageError, match="is a file"):
        store.undo("a/b")
    assert [file["name"] for file in store.ls()] == ["a"]


@pytest.mark.also_on_hdfs
def test_vacuum_spares_what_it_is_told_to_keep(cluster):
    first = last_version(fill(cluster))
    CHANGES["delete"](cluster)
    deleted_at = datetime.fromisoformat(cluster.history("t")[-1]["time"])
    CHANGES["replace"](cluster)
    room = cluster.status()["history_bytes"]
    assert room and cluster.vacuum(keep="7d") == {
        "removed": [],
        "bytes": 0,
        "kept_bytes": room // (3 if cluster.status()["storage"] else 1),
    }
    assert rows(cluster.sql("from t", as_of=first)) == FIRST
    with pytest.MonkeyPatch.context() as patch:
        now = deleted_at + timedelta(minutes=1)
        clock = type("Clock", (datetime,), {"now": lambda zone: now})
        patch.setattr("cohabit.files.upkeep.vacuum.datetime", clock)
        assert cluster.vacuum(keep=timedelta(minutes=1))["removed"]
    assert [change["restorable"] for change in cluster.history("t")] == [False, True, True]
    cluster.undo("t")
    assert rows(table_of(cluster, "t")) == bag((1, "a"), (3, "c"))
    cluster.vacuum()
    assert cluster.status()["history_bytes"] == 0


@pytest.mark.embedded
@pytest.mark.slow
def test_loads_spare_as_much_history_as_the_last_vacuum(store):
    fill(store).vacuum(keep="1d")
    for number in range(20):
        store.load("t", pa.table({"k": [1, 2, 3], "v": [str(number)] * 3}))
    assert all(change["restorable"] for change in store.history("t"))
    for keep in ("7", 7, "-1d", "soon"):
        with pytest.raises(UsageError, match="duration"):
            store.vacuum(keep=keep)


def test_a_query_of_the_past_keeps_its_files_through_a_vacuum(store):
    first = last_version(fill(store))
    CHANGES["replace"](store)
    result = store.sql("from t", as_of=first)
    assert store.vacuum()["kept_bytes"]
    assert rows(result) == FIRST


def test_the_commands(store, cli, write):
    cli("load", "t", write("day.csv", "k\n1\n2\n"), "--key", "k")
    assert "cohabit undo" in cli("delete", "t", "--where", "k = 1").stderr
    header, first, second = cli("history", "t").stdout.splitlines()
    assert "restorable" in header and "day.csv" in first and "delete" in second
    assert cli("sql", "select count(*) as n from t", "--as-of", "1").stdout.split()[-1] == "2"
    printed_time = " ".join(second.split()[1:3])
    assert cli("sql", "select count(*) from t", "--as-of", printed_time).stdout.split()[-1] == "1"
    assert "history takes" in cli("status").stdout
    assert "with 2 rows" in cli("undo", "t").stderr
    assert "nothing to undo" in cli("undo", "t", "--to", "3").stderr
    cli("vacuum", "--keep", "7d")
    assert [c["restorable"] for c in json.loads(cli("history", "--json").stdout)] == [True] * 3


@pytest.mark.embedded
def test_partners_that_come_back_one_by_one_are_colocated_again(store):
    version = last_version(fill(store), "u")
    store.drop("t", "u")
    store.load("t", pa.table({"k": [1]}), key="k", buckets=7)
    store.undo("u")
    store.undo("t", to=version)
    assert_colocated(store)
