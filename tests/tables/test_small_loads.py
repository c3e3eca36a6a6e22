"""What a small load costs, counted in syncs, openings and steps, and what it must still notice."""

import os
import sqlite3
import sys
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pytest
from helpers import at, column, lose_catalog, oracle, table_of

import cohabit
from cohabit.catalog import changes, connections, files, tables, versions
from cohabit.catalog.records import Content
from cohabit.common.system import durable
from cohabit.common.system.stamps import Stamp
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import StoreState, open_cluster


def add(store, first=0, **options):
    return store.load("t", pa.table({"k": range(first, first + 100)}), key="k", **options)


@pytest.fixture
def synced(monkeypatch):
    """The inodes of the files and directories that Python syncs from now on."""
    found = []
    monkeypatch.setattr(durable, "sync_file", lambda fd: found.append(os.fstat(fd).st_ino))
    monkeypatch.setattr(Stamp, "is_settled", True)
    return found


@pytest.fixture
def catalog_use(monkeypatch):
    """Counts the catalog's openings, its commits by their sync setting, and SQLite's steps."""
    counts, connect, execute = Counter(), sqlite3.connect, connections.Connection.execute

    def connecting(*given, **named):
        counts["openings"] += 1
        db = connect(*given, **named)
        db.set_progress_handler(lambda: counts.update(steps=100), 100)
        return db

    def executing(db, sql, parameters=()):
        if sql == "COMMIT":
            is_synced = execute(db, "PRAGMA synchronous").fetchone()[0] >= 2
            counts["synced commits" if is_synced else "other commits"] += 1
        return execute(db, sql, parameters)

    monkeypatch.setattr(sqlite3, "connect", connecting)
    monkeypatch.setattr(connections.Connection, "execute", executing)
    monkeypatch.setattr(connections, "_MOST_SECONDS", 600)
    monkeypatch.setattr(connections, "_MOST_COPIED_BYTES", 0)
    return counts


@pytest.mark.embedded
def test_the_syncs_and_openings_of_a_load(store, synced, catalog_use):
    add(store), add(store)
    synced.clear(), catalog_use.clear()
    runs = add(store).files
    node = store.path / "nodes/n1"
    directories = {path.stat().st_ino: path.name for path in (node, *node.rglob("*/"))}
    names = Counter(directories.get(inode, "a file") for inode in synced)
    assert names == {"a file": runs + 2, "t": 2, "journal": 2}
    del catalog_use["steps"]
    assert catalog_use == {"openings": 1, "synced commits": 2, "other commits": 2}


@pytest.mark.embedded
@pytest.mark.parametrize("is_settled", [True, False])
def test_a_parent_that_may_have_changed_is_synced_again(store, synced, monkeypatch, is_settled):
    monkeypatch.setattr(Stamp, "is_settled", is_settled)
    add(store), add(store)
    parent = store.path / "nodes/n1/tables"
    if is_settled:
        (parent / "u").mkdir()  # as by a writer that died before its sync
        os.utime(parent, ns=(0, 0))
    synced.clear()
    store.load("u" if is_settled else "t", pa.table({"k": [1]}), key="k")
    assert parent.stat().st_ino in synced


@pytest.mark.embedded
def test_a_power_cut_may_undo_the_commits_that_are_not_synced(store, monkeypatch):
    add(store)
    saved, ship = sqlite3.connect(":memory:"), journal.ship

    def saving(cluster, sync):
        with cluster.catalog.read() as db:
            db.backup(saved)
        assert not sync
        ship(cluster, sync=sync)

    with monkeypatch.context() as patch:
        patch.setattr(journal, "ship", saving)
        add(store, 100, replace=True)
    saved.backup(catalog := sqlite3.connect(store.path / "catalog.sqlite"))
    assert changes.has_unshipped(catalog)
    catalog.close(), saved.close()
    assert column(store, "t", "k") == list(range(100, 200))
    assert store.check()["problems"] == []
    shown = store.path / "nodes/n1/tables/t/*.parquet"
    assert oracle(f"SELECT min(k), count(*) FROM '{shown}'").to_pylist()[0] == {
        "min(k)": 100,
        "count_star()": 100,
    }
    lose_catalog(store)
    store.recover()
    assert column(store, "t", "k") == list(range(100, 200))


@pytest.mark.embedded
def test_the_mark_of_an_old_disk_is_synced(store, catalog_use):
    add(store)
    old = (head := store.path / "nodes/n1/journal/head").read_bytes()
    add(store)
    head.unlink(), head.write_bytes(old), catalog_use.clear()
    add(store)
    assert catalog_use["synced commits"] == 3


def lengthen_history(store, commits):
    """Add the catalog's rows for loads of files whose runs have been merged away."""
    cluster = open_cluster(StoreState(store.path))
    with journal.changing(cluster) as db:
        for number in range(commits):
            digest = number.to_bytes(16, "big")
            contents = [Content(f"/old/{number}.log", 5000, digest, digest, None)]
            commit = files.add_commit(db, f"{number:016x}")
            tables.add_contents(db, "t", contents)
            versions.record(db, "t", commit, versions.Change("append", 0, contents))
        versions.expire(db, versions.restorable(db, "t")[:-1])


@pytest.mark.slow
@pytest.mark.embedded
def test_a_long_history_costs_a_load_almost_nothing(tmp_path, write, catalog_use):
    def cost(commits):
        store = cohabit.open(tmp_path / str(commits))
        paths = [write(f"{commits}-{n}.csv", f"k\n{n}\n") for n in range(10)]
        store.load("t", paths[0], key="k", buckets=1)
        lengthen_history(store, commits)
        store.load("t", paths[1])
        catalog_use.clear()

        def count(frame, event, argument):
            if event == "call" and "cohabit" in Path(frame.f_code.co_filename).parts:
                catalog_use["calls"] += 1

        sys.setprofile(count)
        try:
            for path in paths[2:]:  # with one merge, and the deletion of what it has replaced
                store.load("t", path)
        finally:
            sys.setprofile(None)
        return catalog_use.copy()

    short, long = cost(1), cost(1500)
    assert long["calls"] < 1.2 * short["calls"]
    assert long["steps"] < 1.2 * short["steps"]


@pytest.mark.also_on_hdfs
def test_known_input_follows_other_writers_and_undo(store, write):
    a, b, c, d = (write(f"{n}.csv", f"k\n{n}\n") for n in range(4))
    other = cohabit.open(store.path)
    store.load("t", a, key="k", buckets=1)
    first = store.history("t")[0]["version"]
    other.load("t", b)
    assert store.load("t", [a, b, c]).rows == 1 and store.load("t", c).rows == 0
    # As many inputs as before, and the same last one.
    other.undo("t", to=first), other.load("t", d), other.load("t", c)
    assert store.load("t", [b, d]).rows == 1
    assert column(store, "t", "k") == [0, 1, 2, 3]


@pytest.mark.embedded
def test_a_dry_run_leaves_its_input_unknown(store, write):
    store.load("t", write("a.csv", "k\n1\n"), key="k", buckets=1)
    path = write("b.csv", "k\n1\n2\n")
    assert store.load("t", path, dry_run=True).rows == store.load("t", path).rows > 0


def test_tiny_runs_are_merged_in_order_with_their_new_columns(store):
    batches = [
        pa.table(
            {
                "k": ["b", None, "a", "b"],
                "ts": [at(f"1{n % 2}:00")] * 4,
                "n": range(4 * n, 4 * n + 4),
            }
            | ({"late": [0.5 if n > 5 else 1] * 4} if n > 3 else {})
        )
        for n in range(8)
    ]
    for batch in batches:
        store.load("t", batch, key="k", time="ts", buckets=1)
    whole = pa.concat_tables(batches, promote_options="permissive")
    assert len(store.ls("t")) == 1 and store.check()["problems"] == []
    expected = oracle("FROM t ORDER BY k NULLS FIRST, ts, n", t=whole)
    assert table_of(store, "t").to_pylist() == expected.to_pylist()
