"""Compact, delete, drop, upsert and rebucket: each atomic, and each keeps colocation."""

import json
from datetime import timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import at, bag, files_in_catalog, files_on_disk, lose_catalog, rows, table_of, types

import cohabit
from cohabit.tables.maintain import regroup

pytestmark = pytest.mark.slow


def day(number, keys=range(12)):
    time = at("2024-03-01") + timedelta(days=number)
    return pa.table({"k": keys, "ts": [time] * len(keys), "day": [number] * len(keys)})


def load_days(store, count, **options):
    for number in range(count):
        store.load("events", day(number), key="k", time="ts", buckets=2, **options)
    return rows(pa.concat_tables(map(day, range(count))))


def names(store, table=None):
    return {file["name"] for file in store.ls(table)}


def assert_sound(store):
    report = store.check()
    assert report["problems"] == []
    homes = {(file["locator"], *file["nodes"]) for file in store.ls()}
    assert len(homes) == len({home[0] for home in homes})
    store.vacuum()
    assert files_on_disk(store) == files_in_catalog(store)


def test_compact_leaves_one_sorted_file_a_bucket(cluster):
    expected = load_days(cluster, 3)
    earlier = cluster.sql("FROM events")
    report = cluster.compact()
    assert (report.rows, report.replaced_files, report.files) == (36, 6, 2)
    assert rows(table_of(cluster, "events")) == rows(earlier) == expected
    for replica in cluster.locate("events"):
        table = pq.read_table(replica["path"])
        assert table == table.sort_by([("k", "ascending"), ("ts", "ascending")])
    assert cluster.compact("events").files == 0
    del earlier
    assert_sound(cluster)


@pytest.mark.embedded
def test_loads_compact_in_tiers(store):
    expected = load_days(store, 20)
    assert len(store.ls()) < 2 * 8 and files_on_disk(store) == files_in_catalog(store)
    assert rows(table_of(store, "events")) == expected
    store.drop("events")
    load_days(store, 9, compact=False)
    assert len(store.ls()) == 2 * 9


def test_a_compacted_file_is_still_known_as_loaded(store, write):
    paths = [write(f"{n}.csv", f"k\n{n}\n") for n in range(2)]
    for path in paths:
        store.load("t", path, key="k", buckets=1)
    store.compact()
    assert store.load("t", paths).skipped_inputs == 2


@pytest.mark.also_on_hdfs
def test_delete_rewrites_only_the_files_affected(cluster):
    load_days(cluster, 3)
    before = names(cluster)
    assert cluster.delete("events", "k = 3", dry_run=True).rows == 3 and names(cluster) == before
    erased = cluster.delete("events", "k = 3 AND day > 0")
    assert (erased.rows, erased.replaced_files, erased.files) == (2, 2, 2)
    assert len(before & names(cluster)) == 4
    expired = cluster.delete("events", "ts < '2024-03-02'")
    assert (expired.rows, expired.replaced_files, expired.files) == (12, 2, 0)
    kept = [k for k in range(12) if k != 3]
    assert rows(table_of(cluster, "events")) == rows(pa.concat_tables([day(1, kept), day(2, kept)]))
    assert_sound(cluster)


@pytest.mark.embedded
def test_delete_keeps_the_rows_for_which_the_condition_is_null(store):
    store.load("t", pa.table({"k": [1, 2, 3], "v": [1, None, 3]}), key="k", buckets=1)
    assert store.delete("t", "v <> 1").rows == 1
    assert rows(table_of(store, "t")) == bag((1, 1), (2, None))
    assert store.delete("t", "true").rows == 2 and rows(store.sql("FROM t")) == bag()


@pytest.mark.embedded
@pytest.mark.parametrize(
    "where", ["", "nope = 1", "random() < 2", "k = 1; k = 2", "v::int = 1", "columns(*) = 0"]
)
def test_a_wrong_delete_changes_nothing(store, where):
    store.load("t", pa.table({"k": [1, 2], "v": ["1", "x"]}), key="k")
    before = names(store)
    with pytest.raises(cohabit.UsageError):
        store.delete("t", where)
    assert names(store) == before


@pytest.mark.also_on_hdfs
def test_drop_takes_all_or_nothing(cluster):
    load_days(cluster, 1)
    cluster.load("users", day(0), colocate_with="events")
    with pytest.raises(cohabit.UsageError, match="nope"):
        cluster.drop("events", "nope")
    assert cluster.drop("events").rows == 12
    assert [table["name"] for table in cluster.status()["tables"]] == ["users"]
    cluster.load("events", pa.table({"name": ["a"]}), key="name")
    assert_sound(cluster)
    lose_catalog(cluster)
    cluster.recover()
    assert rows(table_of(cluster, "events")) == bag(("a",))
    assert rows(table_of(cluster, "users")) == rows(day(0))


@pytest.mark.parametrize("layout", [{"buckets": 4}, {"everywhere": True}])
@pytest.mark.also_on_hdfs
def test_upsert(cluster, layout):
    cluster.load("t", pa.table({"k": ["a", "b", "b", "c"], "v": [1, 2, 3, 4]}), key="k", **layout)
    report = cluster.load("t", pa.table({"k": ["b", "d"], "v": [5, None]}), upsert=True)
    assert (report.rows, report.replaced_rows) == (2, 2)
    for keys, message in ((["a", "a"], "several rows with the key 'a'"), (["a", None], "no 'k'")):
        with pytest.raises(cohabit.InputError, match=message):
            cluster.load("t", pa.table({"k": keys, "v": [0, 0]}), upsert=True)
    assert rows(cluster.sql("FROM t")) == bag(("a", 1), ("b", 5), ("c", 4), ("d", None))
    assert_sound(cluster)


@pytest.mark.also_on_hdfs
def test_a_table_that_is_everywhere(cluster, engine):
    load_days(cluster, 2)
    cluster.load("days", pa.table({"day": [1, 5], "name": ["Sat", "Wed"]}), everywhere=True)
    if not engine.startswith("hdfs"):
        cluster.node_add("n7")
        cluster.repair()
    (file,) = cluster.ls("days")
    assert sorted(file["nodes"]) == sorted(node["name"] for node in cluster.status()["nodes"])
    joined = cluster.join("events", "days", on="day", columns="k,name")
    assert rows(joined) == bag(*[(k, "Sat") for k in range(12)])
    assert joined.stats.bytes_shuffled == joined.stats.bytes_remote == 0
    full = cluster.join("events", "days", "full", on="day", columns="name")
    assert rows(full) == bag(*[("Sat",), (None,)] * 12, ("Wed",))


@pytest.mark.also_on_hdfs
def test_rebucket_moves_the_whole_group(cluster):
    expected = load_days(cluster, 2)
    cluster.load("users", pa.table({"k": range(12)}), colocate_with="events")
    assert cluster.rebucket("users", buckets=5).tables == ("events", "users")
    assert [table["buckets"] for table in cluster.status()["tables"]] == [5, 5]
    joined = cluster.join("events", "users")
    assert rows(joined) == expected and joined.stats.local_share == 1
    cluster.rebucket("events", key_type="text")
    cluster.load("users", pa.table({"k": ["C17"]}))
    assert types(cluster, "events")["k"] == "text"
    assert rows(cluster.sql("SELECT day FROM events WHERE k = '7'")) == bag((0,), (1,))
    before = names(cluster)
    with pytest.raises(cohabit.InputError, match="C17"):
        cluster.rebucket("events", key_type="integer")
    assert names(cluster) == before
    del joined
    assert_sound(cluster)


def test_a_load_during_a_rebucket_is_kept(store, monkeypatch):
    load_days(store, 1)
    publish, waiting = regroup._Regrouping.publish, [day(1)]

    def late(work):
        while waiting:
            store.load("events", waiting.pop())
        return publish(work)

    monkeypatch.setattr(regroup._Regrouping, "publish", late)
    store.rebucket("events", buckets=3)
    assert rows(table_of(store, "events")) == rows(pa.concat_tables([day(0), day(1)]))
    assert store.status()["tables"][0]["buckets"] == 3


def test_status_says_when_to_rebucket(store, monkeypatch):
    load_days(store, 1)
    assert store.status()["tables"][0]["rebucket_to"] is None
    monkeypatch.setattr("cohabit.tables.balance.DUE_BYTES", 10)
    assert store.status()["tables"][0]["rebucket_to"] == 8
    store.rebucket("events")
    (table,) = store.status()["tables"]
    assert (table["buckets"], table["rebucket_to"]) == (8, None)


def test_the_commands(cli, store, write):
    load_days(store, 2)
    cli("load", "users", write("u.csv", "k,v\n1,a\n"), "--with", "events")
    cli("load", "users", write("v.csv", "k,v\n1,b\n"), "--upsert")
    cli("compact")
    assert "vacuum" in cli("delete", "events", "--where", "k > 1").stderr
    cli("delete", "events", code=2)
    cli("rebucket", "events", "--buckets", 3)
    assert cli("sql", "SELECT DISTINCT v FROM events JOIN users USING (k)").stdout == "v\nb\n"
    cli("drop", "users")
    (table,) = json.loads(cli("status", "--json").stdout)["tables"]
    assert (table["rows"], table["buckets"]) == (4, 3)
