"""Deleted rows are gone for other readers and from the disks, or a notice says where they stay."""

import gc
import io

import duckdb
import polars
import pyarrow as pa
import pytest
from helpers import at, bag, lose_catalog, rows, table_of

import cohabit

EVENTS = pa.table({"k": [1, 2, 3], "ts": [at("10:00")] * 3, "note": ["a", "b", "c"]})


def keys_by_glob(store):
    pattern = f"{store.path}/nodes/n1/tables/t/*.parquet"
    found = sorted(key for (key,) in duckdb.sql(f"SELECT k FROM '{pattern}'").fetchall())
    assert found == sorted(polars.read_parquet(pattern)["k"])
    return found


@pytest.mark.embedded
def test_a_glob_of_one_nodes_directory_has_only_the_live_rows(store):
    store.load("t", EVENTS, key="k", buckets=1)
    store.delete("t", "k = 2")
    assert keys_by_glob(store) == [1, 3]
    assert rows(store.sql("SELECT k FROM t", as_of=1)) == bag((1,), (2,), (3,))
    lose_catalog(store)
    store.recover()
    assert keys_by_glob(store) == [1, 3] and store.check()["problems"] == []
    store.undo("t")
    assert keys_by_glob(store) == [1, 2, 3]
    store.vacuum()
    assert len(list(store.path.glob("nodes/n1/tables/t/*"))) == 1


@pytest.mark.embedded
def test_a_file_that_has_only_a_dot_is_read_and_is_hidden_by_the_next_change(store):
    store.load("t", EVENTS, key="k", buckets=1)
    store.delete("t", "k = 2")
    (hidden,) = store.path.glob("nodes/n1/tables/t/.*")
    hidden.rename(hidden.with_suffix(""))
    with store._cluster().catalog.write() as db:
        db.execute("DROP TABLE shown_to_globs")
    assert keys_by_glob(store) == [1, 1, 2, 3, 3]
    assert store.sql("FROM t", as_of=1).stats.rows == 3 and store.check()["problems"] == []
    store.load("other", EVENTS, key="k")
    assert keys_by_glob(store) == [1, 3]
    store.undo("t")
    assert table_of(store, "t") == EVENTS


def test_a_delete_names_every_table_that_was_made_from_its_rows(store, caplog):
    for name in ("a", "unrelated"):
        store.load(name, EVENTS, key="k")
    store.sql("FROM a").into("b")
    store.sql("FROM b").into("c")
    store.delete("a", "k = 2")
    assert "stays in 'b', 'c' until `cohabit refresh`" in caplog.text
    store.drop("b")
    store.delete("a", "k = 3")
    assert "may stay in 'c', which cannot be refreshed" in caplog.text


class _Full(io.RawIOBase):
    def write(self, data):
        raise OSError("no space")


FAILURES = {
    "binding": lambda store: store.sql("SELECT nothing FROM t"),
    "task": lambda store: store.sql("SELECT note::int FROM t").to_arrow(),
    "coordinator": lambda store: store.sql("SELECT median(note::int) FROM t").to_arrow(),
    "operator": lambda store: store.sessionize("t", where="note::int > 0").to_arrow(),
    "function": lambda store: list(store.map_buckets(lambda bucket: 1 / 0, "t")),
    "output": lambda store: store.join("t", "t").write(_Full(), format="csv"),
    "into": lambda store: store.sql("FROM t").into("t"),
    "delete": lambda store: store.delete("t", "note::int > 0"),
}


@pytest.fixture
def without_collector():
    """An idle process does not collect its cycles."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.embedded
@pytest.mark.parametrize("fail", FAILURES.values(), ids=FAILURES)
def test_a_failure_ends_its_lease_although_the_error_is_kept(store, without_collector, fail):
    store.load("t", EVENTS, key="k", time="ts", buckets=1)
    with pytest.raises((cohabit.CohabitError, ArithmeticError, OSError)) as kept:
        fail(store)
    store.delete("t", "k = 2")
    assert store.vacuum()["kept_bytes"] == 0
    assert len(list(store.path.glob("nodes/n1/tables/t/*"))) == 1 and kept.tb


@pytest.mark.embedded
def test_no_finished_query_keeps_deleted_rows_on_the_disk(store, without_collector):
    store.load("t", EVENTS, key="k", time="ts", buckets=1)
    store.sql("CREATE VIEW v AS FROM t WHERE note > ''")
    store.sql("CREATE MACRO next(n) AS n + 1")
    store.sql("SELECT next(k), lag(ts) OVER (PARTITION BY k ORDER BY ts) FROM v").to_arrow()
    store.join("t", "t").to_arrow()
    for events in ("t", "v"):
        store.sessionize(events).to_arrow()
        store.retention(events, unit="note").to_arrow()
    store.delete("t", "k = 2")
    assert store.vacuum()["kept_bytes"] == 0


def test_a_result_that_has_failed_takes_its_lease_again(store, without_collector):
    store.load("t", EVENTS, key="k", buckets=1)
    result = store.sql("SELECT k FROM t")
    with pytest.raises(cohabit.CohabitError):
        result.into("t")
    assert result.stats.rows == 3
    store.delete("t", "k = 2")
    assert store.vacuum()["kept_bytes"] > 0 and rows(result) == bag((1,), (2,), (3,))
    with pytest.raises(cohabit.CohabitError):
        result.into("t")
    assert store.vacuum()["kept_bytes"] == 0
    with pytest.raises(cohabit.StoreError, match="are gone"):
        result.to_arrow()


@pytest.mark.embedded
def test_a_query_that_ran_again_in_one_place_ends_its_lease(store, without_collector, caplog):
    store.load("t", pa.table({"k": [1, 2], "v": ["7", "x"]}), key="k", buckets=2)
    query = "SELECT k % 2 AS odd, sum(v::int) FROM t GROUP BY odd HAVING odd = 1"
    assert rows(store.sql(query)) == bag((1, 7)) and "ran again" in caplog.text
    store.delete("t", "k = 2")
    assert store.vacuum()["kept_bytes"] == 0
