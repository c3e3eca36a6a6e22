"""What a `Store` keeps between calls: that it is freed, and that it never changes an answer."""

import copy
import gc
import os
import pickle
import shutil
import sqlite3
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pytest

import cohabit
from cohabit.catalog import connections
from cohabit.common.system.stamps import Stamp
from cohabit.query.duck import databases

pytestmark = pytest.mark.embedded


def add(store, rows=1):
    store.load("t", pa.table({"k": range(rows), "v": range(rows)}), key="k", buckets=2)
    return store


def count(store):
    return store.sql("select count(*) from t where v >= 0").to_arrow()[0][0].as_py()


def warm(store):
    """Query until the store keeps a copy of its catalog, which waits for the file's clock."""
    deadline = time.monotonic() + 30
    while count(store) and not store._state.catalog._pool._copies:
        assert time.monotonic() < deadline
    return store


def catalog_files(store):
    return sorted(path.name for path in store.path.glob("catalog.sqlite*"))


@pytest.fixture
def held(store):
    return warm(add(store, 3))


@pytest.fixture
def opened(monkeypatch):
    """The connections that are made from now on, to a catalog or as a DuckDB."""
    made, connect, start = [], sqlite3.connect, databases._start
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: made.append(a[0]) or connect(*a, **k))
    monkeypatch.setattr(databases, "_start", lambda: made.append("duckdb") or start())
    monkeypatch.setenv("COHABIT_THREADS", "1")
    return made


def test_a_warm_query_opens_nothing_and_a_load_opens_the_catalog_once(held, opened, monkeypatch):
    monkeypatch.setattr(connections, "_MOST_SECONDS", 600)
    assert count(held) == 3 and opened == []
    add(held)
    assert len(opened) == 1


def test_a_catalog_too_large_to_copy_is_opened_once_a_call(store, opened, monkeypatch):
    monkeypatch.setattr(connections, "_MOST_COPIED_BYTES", 0)
    monkeypatch.setattr(connections, "_MOST_SECONDS", 600)
    count(add(store, 3))
    opened.clear()
    result = store.sql("from t")
    assert len(opened) == 1 and len(result.to_arrow()) == 3 and len(opened) == 2
    assert catalog_files(store) == ["catalog.sqlite"]


def test_closing_frees_all_and_refuses_calls_but_leaves_results_readable(held):
    pool = held._state.caches.get(databases.DatabasePool)
    instance, catalog = weakref.ref(pool._idle[0].database), held._state.catalog
    with held as same:
        result, begun = same.sql("from t"), same.sql("from t, range(9999)").batches()
        first = next(begun)
    assert not catalog._pool._copies
    assert len(result.to_arrow()) == 3 and len(first) + sum(map(len, begun)) == 3 * 9999
    assert instance() is None and not pool._idle
    held.close()
    for use in (held.ls, held.recover, held.__enter__, lambda: held.sql("select 1")):
        with pytest.raises(cohabit.UsageError, match="is closed"):
            use()


def test_closing_a_dbapi_connection_leaves_its_store_open(held):
    with cohabit.dbapi.connect(held.path) as connection:
        assert connection.execute("select count(*) from t").fetchall() == [(3,)]
    assert count(connection.store) == 3


@pytest.mark.parametrize("way", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_copy_is_open_and_has_its_own_state(held, way):
    with way(held) as other:
        assert count(other) == 3
    assert count(held) == 3
    held.close()
    assert count(way(held)) == 3


def test_a_store_that_is_opened_for_each_query_starts_warm(held, opened):
    path = held.path
    warm(cohabit.open(path))
    opened.clear()
    assert [count(cohabit.open(path)) for _ in range(3)] == [3, 3, 3] and opened == []


def test_dropped_stores_leave_nothing_open(held):
    descriptors = len(list(Path("/dev/fd").iterdir()))
    stores = [cohabit.open(held.path) for _ in range(1000)]
    assert [count(each) for each in stores[:4]] == [3] * 4
    kept = [each._state for each in stores]
    kept += [each.caches.get(databases.DatabasePool)._idle[0].database for each in kept[:4]]
    kept = list(map(weakref.ref, kept))
    while stores:
        del stores[0]
    gc.collect()
    assert sum(each() is not None for each in kept) <= 2
    assert len(list(Path("/dev/fd").iterdir())) <= descriptors


def test_commits_of_another_store_are_seen_in_the_file_and_in_its_log(held):
    other = add(cohabit.open(held.path))
    assert count(held) == 4
    warm(held)
    with closing(sqlite3.connect(held.path / "catalog.sqlite")) as keeps_the_log:
        keeps_the_log.execute("select * from tables").fetchall()
        add(other)
        assert count(held) == 5


def test_a_file_is_not_copied_until_a_write_would_change_its_times():
    now = time.time_ns() | 1
    assert not Stamp(0, 0, 0, now, now + 10**9).is_settled
    assert Stamp(0, 0, 0, now, now - 10**9).is_settled
    assert not Stamp(0, 0, 0, now, now // 10**9 * 10**9 - 10**9).is_settled


def test_a_catalog_that_is_deleted_put_back_or_recovered_is_noticed(held):
    path = held.path / "catalog.sqlite"
    old = path.read_bytes()
    warm(add(held))
    before = path.stat()
    path.write_bytes(old)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(cohabit.StoreError, match="older than the data"):
        count(held)
    cohabit.open(held.path).recover()
    assert count(warm(held)) == 4
    path.unlink()
    with pytest.raises(cohabit.StoreError, match="lost its catalog"):
        count(held)
    held.recover()
    assert count(add(held)) == 5


def test_a_catalog_that_is_recovered_during_a_call_is_noticed(held):
    other = cohabit.open(held.path)
    with held._state.catalog.during_call():
        with held._state.catalog.write():
            pass
        for path in held.path.glob("catalog.sqlite*"):
            path.unlink()
        other.recover()
        assert count(add(other)) == 4 and count(add(held)) == 5
    assert count(other) == 5 and other.check()["state"] == "healthy"


def test_a_store_that_is_removed_and_made_again_is_noticed(held):
    shutil.rmtree(held.path)
    with pytest.raises(cohabit.StoreError, match="there is no store"):
        count(held)
    add(cohabit.open(held.path).init(nodes=2), 7)
    assert count(held) == 7


def test_a_node_that_goes_and_comes_back_is_noticed(held, tmp_path):
    (held.path / "nodes").rename(tmp_path / "away")
    with pytest.raises(cohabit.StoreError, match="down"):
        count(held)
    (tmp_path / "away").rename(held.path / "nodes")
    assert count(held) == 3


def test_an_idle_store_has_all_of_its_catalog_in_one_file(held, tmp_path):
    unread = held.sql("from t")
    add(cohabit.open(held.path))
    add(held)
    assert catalog_files(held) == ["catalog.sqlite"]
    assert count(cohabit.open(shutil.copytree(held.path, tmp_path / "copy"))) == 5
    assert len(unread.to_arrow()) == 3


def test_an_unfinished_cursor_does_not_hold_up_a_checkpoint(held):
    catalog = held._state.catalog
    with catalog.during_call():
        with catalog.write() as db:
            db.execute("update heads set is_outdated = 1")
        with catalog.read() as db:
            next(unfinished := db.execute("select * from settings"))
        with closing(sqlite3.connect(catalog.path, timeout=0)) as other:
            assert other.execute("pragma wal_checkpoint(truncate)").fetchone()[0] == 0
    del unfinished


def test_threads_share_a_store_and_see_their_own_loads(held):
    def work(_):
        for _ in range(3):
            before = count(held)
            assert count(add(held)) > before

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert count(held) == 15 and catalog_files(held) == ["catalog.sqlite"]


FORKS = """
import os, signal, sys, threading, time
import cohabit
from cohabit.catalog.connections import Connection

store = cohabit.open(sys.argv[1])
catalog = store._state.catalog

def only_own(method):
    def checked(db, *given):
        assert db.process == os.getpid()
        return method(db, *given)
    return checked

for name in ("execute", "rollback", "close"):
    setattr(Connection, name, only_own(getattr(Connection, name)))

def put_in_child(name):
    if (child := os.fork()) == 0:
        signal.alarm(100)
        store.put(b"", name=name)
        store.close()
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0 and store.ls(name)

def write(has_begun):
    with catalog.write():
        has_begun.set()
        time.sleep(0.05)

while not catalog._pool._copies:
    store.ls()
put_in_child("idle")
with catalog.during_call():
    write(threading.Event())
    put_in_child("in a call")
threading.Thread(target=write, args=[has_begun := threading.Event()]).start()
has_begun.wait()
put_in_child("beside a writer")
assert store.check()["state"] == "healthy"
"""


@pytest.mark.slow
def test_a_child_commits_without_its_parents_connections_and_the_parent_sees_it(held):
    command = [sys.executable, "-W", "error::ResourceWarning", "-c", FORKS, held.path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
