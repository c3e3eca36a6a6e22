"""Rows with one key and time keep the order of their loading across a restore."""

import sqlite3
from contextlib import closing
from datetime import datetime

import pyarrow as pa
import pytest
from frozen_stores import unpacked
from helpers import flip, lose_catalog, replicas, table_of

import cohabit
from cohabit.files.runtime.cluster import open_cluster
from cohabit.tables.read.snapshot import snapshots

pytestmark = pytest.mark.slow


def load(store, *values, **options):
    for value in values:
        batch = pa.table({"k": [1], "ts": [datetime(2024, 3, 1)], "v": [value]})
        store.load("t", batch, key="k", time="ts", buckets=1, **options)


def order(store, **options):
    return store.sql("SELECT list(v) FROM t GROUP BY k", **options).to_arrow()[0][0].as_py()


def moved(store, target):
    store.backup(place := f"{target.path}-backup")
    target.restore(place)
    return target


def test_a_load_after_a_restore_comes_last(store, tmp_path):
    load(first := cohabit.open(tmp_path / "first"), *range(1, 11))
    load(moved(first, store), 11)
    assert store.sql("SELECT last(v) FROM t GROUP BY k").to_arrow()[0].to_pylist() == [11]
    assert table_of(store, "t")["v"].to_pylist() == list(range(1, 12))


@pytest.mark.embedded
def test_the_order_lasts_through_every_later_change(store, tmp_path):
    load(first := cohabit.open(tmp_path / "first"), *range(1, 11))
    load(moved(first, store), 11, 12)
    version = max(change["version"] for change in store.history("t"))
    store.delete("t", "v = 3")
    assert order(store) == [1, 2, *range(4, 13)]
    assert order(store, as_of=version) == list(range(1, 13))
    store.undo("t")
    lose_catalog(store)
    store.recover()
    load(again := moved(store, cohabit.open(tmp_path / "again")), 13)
    again.sql("SELECT k, last(v) AS v FROM t GROUP BY k").into("latest")
    load(again, *range(14, 19))
    again.refresh()
    assert table_of(again, "latest")["v"].to_pylist() == [18]
    again.compact()
    assert order(again) == list(range(1, 19))
    store.rebucket("t", buckets=2)
    assert order(store) == list(range(1, 13))


@pytest.mark.embedded
def test_rows_that_were_given_up_come_back_before_later_loads(store, write):
    paths = [write(f"{v}.csv", f"k,v\n1,{v}\n") for v in range(4)]
    store.load("t", paths[0], key="k", buckets=1)
    for name in "abc":
        store.put(b"", name=name)
    store.load("t", paths[1])
    store.rm("a", "b", "c")
    last = max((file for file in store.ls() if file["table"]), key=lambda file: file["batch"])
    flip(*replicas(store, last["name"]).values())
    store.repair(give_up=True)
    # The ids of the files that this forgets are given to the next loads.
    store.vacuum()
    for path in (*paths[2:], paths[1]):
        store.load("t", path)
    assert order(store) == [0, 1, 2, 3]


def test_the_runs_of_format_1_stay_in_the_order_of_their_positions(tmp_path):
    def positions():
        (table,) = snapshots(open_cluster(store._state), ["events"])
        return [(run.bucket, run.position) for run in table.runs()]

    store = unpacked(1, tmp_path)
    with closing(sqlite3.connect(store.path / "catalog.sqlite")) as db, db:
        # As after a merge, which has a later commit than the loads that follow it.
        db.execute("UPDATE runs SET position = -position")
        db.execute("DELETE FROM changes")
    before = positions()
    assert len(dict(before)) < len(before)
    store.put(b"", name="the first change of format 2")
    assert positions() == before == sorted(before)
