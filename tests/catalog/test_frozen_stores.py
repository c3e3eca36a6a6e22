"""A frozen store of each format. Every later release has to open them, whole."""

import io

import pyarrow as pa
import pytest
from fixtures import unique_columns
from fixtures.derived_tables import QUERIES
from fixtures.key_directories import KEYS, rows_of
from frozen_stores import assert_whole, unpacked
from helpers import bag, lose_catalog, oracle, rows


@pytest.fixture(params=[1, 2])
def frozen(tmp_path, request):
    return unpacked(request.param, tmp_path)


def test_it_opens(frozen):
    assert_whole(frozen)


def test_its_journal_rebuilds_it(frozen):
    lose_catalog(frozen)
    frozen.recover()
    assert_whole(frozen)


def test_it_takes_changes(frozen, write):
    assert frozen.load("users", write("u.csv", "k,name\n1,ann\n2,bob\n")).skipped_inputs == 1
    frozen.load("users", pa.table({"k": [7], "name": ["cy"]}))
    frozen.compact()
    frozen.rebucket("events", buckets=3)
    assert frozen.vacuum()["removed"]
    assert_whole(frozen)


def test_unique_columns_bring_it_to_format_3(frozen):
    assert (
        frozen.load("users", pa.table({"k": [1, 7], "name": ["ann", "cy"]}), unique="name").rows
        == 1
    )
    lose_catalog(frozen)
    frozen.recover()
    assert frozen.status()["format"] == 3
    assert frozen.load("users", pa.table({"k": [7], "name": ["cy"]})).rows == 0
    assert_whole(frozen)


@pytest.mark.parametrize("is_recovered", [False, True])
def test_the_history_of_format_2_can_be_read_and_restored(tmp_path, is_recovered):
    store = unpacked(2, tmp_path)
    if is_recovered:
        lose_catalog(store)
        store.recover()
    found = store.history("users")
    assert [change["action"] for change in found] == ["append", "upsert", "delete", "undo"]
    assert rows(store.sql("from users", as_of=found[0]["version"])) == bag((1, "ann"), (2, "bob"))
    for name in ("gone", "notes/b.txt"):
        store.undo(name)
    store.get("notes/b.txt", sink := io.BytesIO())
    assert sink.getvalue() == b"draft" and rows(store.sql("from gone")) == bag((5,))
    assert_whole(store)


@pytest.mark.parametrize("table", KEYS)
def test_the_key_directories_of_format_2_are_read(tmp_path, table):
    store, given = unpacked("2-keys", tmp_path), rows_of(table)
    assert rows(store.map_buckets(lambda bucket: bucket, table)) == rows(given)
    totals = f"SELECT k, count(page), sum(amount), max(ts) FROM {table} GROUP BY k"
    assert rows(store.sql(totals)) == rows(oracle(totals, **{table: given}))
    key = given["k"][33]
    found = store.sql(f"FROM {table} WHERE k = ?", [key.as_py()])
    assert rows(found) == rows(given.filter(pa.compute.equal(given["k"], key)))
    # It would write a run again if that had no directory, or not the table's codec.
    assert store.compact(table).files == 0


def test_the_derived_tables_of_format_2_are_refreshed(tmp_path):
    store = unpacked("2-derived", tmp_path)
    assert {report.table for report in store.refresh() if report.how != "current"} == set(QUERIES)
    for name, query in QUERIES.items():
        stored, afresh = (
            r.to_arrow().to_pylist() for r in (store.sql(f"FROM {name}"), query(store))
        )
        assert sorted(map(str, stored)) == sorted(map(str, afresh)), name


@pytest.mark.parametrize("is_recovered", [False, True])
def test_the_unique_columns_of_format_3_keep_out_duplicates(tmp_path, is_recovered):
    store = unpacked(3, tmp_path)
    if is_recovered:
        lose_catalog(store)
        store.recover()
    assert store.status()["format"] == 3 and store.check()["problems"] == []
    for name in unique_columns.IDS:
        assert [change["action"] for change in store.history(name)] == ["append", "replace where"]
        assert store.load(name, unique_columns.rows_of(name, 65)).duplicate_rows == 60
        # Other readers of Parquet pass over the indexes.
        files = f"SELECT v FROM '{store.path}/nodes/n1/tables/{name}/*.parquet'"
        assert rows(oracle(files)) == bag(*zip(range(65)))
