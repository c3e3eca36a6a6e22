"""Loading, as far as it concerns the table rather than the file."""

import shutil
import sqlite3
from datetime import date
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import at, bag, column, files_in_catalog, files_on_disk, records, rows, table_of, types

import cohabit
from cohabit import InputError, StoreError, UsageError

FRAME = {"k": [1, 2, 3], "v": ["a", "b", None]}


@pytest.mark.parametrize(
    "make",
    [
        pa.table,
        pa.record_batch,
        lambda frame: pa.table(frame).to_reader(),
        pd.DataFrame,
        lambda frame: pd.DataFrame(frame).set_index("k"),
        lambda frame: pd.DataFrame(frame).astype({"v": "category"}),
        pl.DataFrame,
        pl.LazyFrame,
        lambda frame: pl.DataFrame(frame).cast({"v": pl.Categorical}),
        lambda frame: duckdb.from_arrow(pa.table(frame)),
    ],
)
def test_frames(store, make):
    assert store.load("t", make(FRAME), key="k").rows == 3
    assert records(store, "t") == pa.table(FRAME).to_pylist()


@pytest.mark.also_on_hdfs
def test_an_append_writes_only_its_own_batch(store):
    store.load("t", pa.table({"k": range(1000)}), key="k")
    before = set(files_on_disk(store))
    times = {path: path.stat().st_mtime_ns for path in store.path.rglob("*.parquet")}
    report = store.load("t", pa.table({"k": [5]}))
    assert (report.rows, report.files) == (1, 1)
    assert {path: path.stat().st_mtime_ns for path in times} == times
    assert before < set(files_on_disk(store))
    assert len(store.ls("t")) == len(files_on_disk(store)) == len(before) + 1


@pytest.mark.also_on_hdfs
def test_a_result_keeps_its_snapshot_through_a_replace(store):
    store.load("t", pa.table({"k": [1]}), key="k")
    old = store.join("t", "t")
    store.load("t", pa.table({"k": [2], "new": [3]}), replace=True)
    assert rows(old) == bag((1,))
    assert records(store, "t") == [{"k": 2, "new": 3}]


def test_a_replaced_table_stays_beside_its_group(cluster):
    cluster.load("a", pa.table({"k": range(200)}), key="k")
    cluster.load("b", pa.table({"k": range(200)}), colocate_with="a")
    cluster.load("b", pa.table({"k": range(100)}), replace=True)
    stats = cluster.join("a", "b").stats
    assert (stats.rows, stats.local_tasks, stats.bytes_shuffled) == (100, stats.tasks, 0)


@pytest.mark.also_on_hdfs
def test_bucket_j_of_every_table_and_batch_is_on_the_same_three_nodes(cluster):
    for _ in range(3):
        cluster.load("a", pa.table({"k": range(1000)}), key="k")
    cluster.load("b", pa.table({"k": range(1000)}), colocate_with="a")
    homes = {(file["bucket"], file["locator"], *file["nodes"]) for file in cluster.ls()}
    assert len(homes) == len({home[0] for home in homes}) == 32
    assert {len(set(home[2:])) for home in homes} == {3}
    assert {node for home in homes for node in home[2:]} == {f"n{n}" for n in range(1, 7)}
    assert files_on_disk(cluster) == files_in_catalog(cluster)
    stats = cluster.join("a", "b").stats
    assert (stats.tasks, stats.local_tasks, stats.bytes_remote) == (32, 32, 0)


def test_without_locators_the_rows_are_the_same_but_some_reads_are_remote(cluster):
    for _ in range(4):
        cluster.load("a", pa.table({"k": range(1000)}), key="k", colocate=False)
    cluster.load("b", pa.table({"k": range(1000)}), colocate_with="a")
    assert {file["locator"] for file in cluster.ls()} == {None}
    stats = cluster.join("a", "b").stats
    assert stats.rows == 4000 and stats.bytes_remote > 0 and stats.local_tasks < stats.tasks


def test_the_bucket_count_follows_the_data(store):
    store.load("small", pa.table({"k": range(10)}), key="k")
    store.load("large", pa.table({"k": range(100_000), "v": ["x" * 1000] * 100_000}), key="k")
    assert [table["buckets"] for table in store.status()["tables"]] == [16, 8]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_decimals_and_nulls_widen_in_any_order(store, tmp_path, order):
    values = [
        pa.array([Decimal("12.34")], pa.decimal128(4, 2)),
        pa.array([Decimal("1234.56")], pa.decimal128(6, 2)),
        pa.nulls(1),
    ]
    for index in order:
        pq.write_table(pa.table({"k": [index], "v": values[index]}), tmp_path / f"{index}.parquet")
        store.load("each", tmp_path / f"{index}.parquet", key="k")
    store.load("once", [tmp_path / f"{index}.parquet" for index in order], key="k")
    for table in ("each", "once"):
        assert column(store, table, "v") == [Decimal("12.34"), Decimal("1234.56"), None]
        assert types(store, table)["v"] == "decimal128(6, 2)"


def test_columns_are_matched_by_name(store, write):
    store.load("t", write("1.csv", "k,page\n1,a\n"), key="k")
    store.load("t", write("2.csv", "Extra, PAGE ,K\n9,b,2\n"))
    assert records(store, "t") == [
        {"k": 1, "page": "a", "Extra": None},
        {"k": 2, "page": "b", "Extra": 9},
    ]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (1, 2.5, [1.0, 2.5]),
        (date(2024, 3, 1), at("10:00"), [at("00:00"), at("10:00")]),
        ({"a": 1}, {"b": "x", "a": 1.5}, [{"a": 1.0, "b": None}, {"a": 1.5, "b": "x"}]),
        ([], [1], [[], [1]]),
        ("x", 7, ["x", "7"]),
    ],
)
def test_lossless_widening(store, first, second, expected):
    store.load("t", pa.table({"k": [1], "v": [first]}), key="k", buckets=1)
    store.load("t", pa.table({"k": [2], "v": [second]}))
    assert column(store, "t", "v") == expected


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.array([2**53 + 1]), pa.array([0.5])),
        (pa.array([0.5]), pa.array([2**53 + 1])),
        (pa.array([[2**53 + 1]]), pa.array([[0.5]])),
        (pa.array([at("9999-01-01")]), pa.array([1], pa.timestamp("ns"))),
        (pa.array([at("10:00")]), pa.array([1], pa.timestamp("us", "UTC"))),
        (pa.array([1]), pa.array([[1]])),
    ],
)
def test_a_widening_that_would_lose_something_is_refused(store, first, second):
    store.load("t", pa.table({"k": [1], "v": first}), key="k")
    with pytest.raises(InputError, match="column 'v'"):
        store.load("t", pa.table({"k": [2], "v": second}))
    assert table_of(store, "t")["v"].to_pylist() == first.to_pylist()


def test_a_column_becomes_text_only_when_asked(store, write):
    store.load("t", write("1.csv", "k,code\n1,17\n"), key="k")
    with pytest.raises(InputError, match="--type code=text"):
        store.load("t", write("2.csv", "k,code\n2,C18\n"))
    store.load("t", write("2.csv", "k,code\n2,C18\n"), types={"code": "text"})
    assert column(store, "t", "code") == ["17", "C18"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "v"}, "has the key 'k'"),
        ({"buckets": 3}, "has 8 buckets"),
        ({"time": "v"}, "has no time column"),
        ({"colocate_with": "nope"}, "no table 'nope'"),
        ({"delimeter": ";"}, "did you mean 'delimiter'"),
        ({"types": {"vv": "text"}}, "did you mean 'v'"),
    ],
)
def test_a_wrong_append_changes_nothing(store, options, message):
    store.load("t", pa.table(FRAME), key="k")
    before = store.ls()
    with pytest.raises(UsageError, match=message):
        store.load("t", pa.table(FRAME), **options)
    assert store.ls() == before and files_on_disk(store) == files_in_catalog(store)


@pytest.mark.parametrize(
    "name",
    ["../../outside", "/etc/x", "a b", 'it\'s "x"; DROP TABLE tables', "..", "表", "a" * 255],
)
def test_names_are_only_text(store, name, tmp_path):
    quoted = '"' + name.replace('"', '""') + '"'
    store.load(name, pa.table({name: [1, 2], "ts": [at("10:00")] * 2}), key=[name], time="ts")
    assert store.join(name, name, where=f"{quoted} = 2").to_arrow()[name].to_pylist() == [2]
    assert rows(store.sessionize(name, agg=f"sum({quoted}) as s").to_arrow().select(["s"])) == bag(
        (1,), (2,)
    )
    assert {path.parent.parent for path in tmp_path.rglob("*.parquet")} == {
        store.path / "nodes/n1/tables"
    }


def test_a_store_can_be_moved(cluster, tmp_path):
    cluster.load("t", pa.table(FRAME), key="k")
    shutil.move(cluster.path, tmp_path / "moved here")
    assert column(cohabit.open(tmp_path / "moved here"), "t", "k") == [1, 2, 3]


def test_a_store_from_a_newer_version_is_refused(cluster):
    database = sqlite3.connect(cluster.path / "catalog.sqlite")
    database.execute("PRAGMA user_version = 999")
    database.close()
    with pytest.raises(StoreError, match="upgrade Cohabit"):
        cluster.ls()


@pytest.mark.also_on_hdfs
def test_map_buckets_gives_each_tables_bucket_in_order(cluster):
    for keys in (range(100, 200), range(100)):
        cluster.load("a", pa.table({"k": keys}), key="k")
    cluster.load("b", pa.table({"k": [7], "v": ["x"]}), colocate_with="a")
    result = cluster.map_buckets(lambda a, b: (a["k"].to_pylist(), b["v"].to_pylist()), "a", "b")
    returned = list(result)
    assert sorted(k for keys, _ in returned for k in keys) == list(range(200))
    assert all(keys == sorted(keys) and values == ["x"] * (7 in keys) for keys, values in returned)
    assert result.stats.local_tasks == len(returned)
    cluster.map_buckets(lambda a: a.to_pandas().assign(double=lambda f: f.k * 2), "a").into("c")
    assert column(cluster, "c", "double") == list(range(0, 400, 2))


def test_an_error_in_a_users_function_reaches_the_user(store):
    store.load("t", pa.table(FRAME), key="k")
    with pytest.raises(ZeroDivisionError):
        list(store.map_buckets(lambda bucket: 1 / 0, "t"))
