"""A lost file is not the end of its table."""

import gzip
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import flip, hdfs, lose_catalog, rows, table_of
from pyarrow import csv

pytestmark = pytest.mark.slow


def day(write, number, count=40):
    lines = (f"{n % 13},2024-01-{number:02d} 10:00:{n % 7:02d},{n % 2}\n" for n in range(count))
    return write(f"day{number}.csv", "k,ts,v\n" + "".join(lines))


def lose(store, file):
    for replica in store.locate(file["name"]):
        if url := store.status()["storage"]:
            hdfs(url).delete("/" + replica["path"].split("/", 3)[3])
        else:
            Path(replica["path"]).unlink()


def load(store, source, **options):
    return store.load("t", source, key="k", time="ts", buckets=3, **options)


@pytest.mark.also_on_hdfs
def test_exactly_the_lost_rows_come_back_once(store, write):
    days = [day(write, number) for number in (1, 2, 3)]
    for each in days:
        load(store, each)
    whole, lost = table_of(store, "t"), store.ls("t")[1]
    lose(store, lost)
    assert store.check()["state"] == "lost"
    lose_catalog(store)
    store.recover()
    assert [load(store, each).restored_rows for each in days] == [0, lost["rows"], 0]
    assert load(store, days).restored_rows == 0
    assert table_of(store, "t").equals(whole) and store.check()["state"] == "healthy"


@pytest.mark.embedded
def test_a_corrupt_run_comes_back_as_its_load_read_it(store, write, tmp_path):
    text = "k;ts;v\n1;2024-01-01 10:00;007\n1;never;1\n1;2024-01-01 11:00;NA\n"
    packed = write("day.csv.gz", gzip.compress(text.encode()))
    options = {"timezone": "Asia/Tokyo", "null": ["NA"], "types": {"v": pa.string()}}
    load(store, packed, rejects=tmp_path / "bad.csv", **options)
    whole, rejected = table_of(store, "t"), (tmp_path / "bad.csv").read_text()
    flip(Path(store.locate("t")[0]["path"]), 10)
    assert load(store, packed.rename(tmp_path / "renamed.gz")).restored_rows == 2
    assert table_of(store, "t").equals(whole) and (tmp_path / "bad.csv").read_text() == rejected


@pytest.mark.embedded
def test_a_run_of_a_log_that_has_grown_since(store, write):
    for count in (400, 500, 600):
        load(store, log := day(write, 1, count))
    whole, lost = rows(table_of(store, "t")), store.ls("t")[1]
    lose(store, lost)
    report = load(store, day(write, 1, 610))
    assert (report.rows, report.restored_rows) == (10, lost["rows"])
    store.load("all", log, key="k")
    assert rows(table_of(store, "t")) == rows(table_of(store, "all")) > whole


def test_a_bucket_that_one_load_spread_over_several_runs(store, write, tiny_buffers, tmp_path):
    pq.write_table(csv.read_csv(day(write, 1, 3000)), source := tmp_path / "day.parquet")
    load(store, source, compact=False)
    whole, files = rows(table_of(store, "t")), store.ls("t")
    assert len(files) > 3
    lose(store, files[1])
    assert load(store, source).restored_rows == files[1]["rows"]
    assert rows(table_of(store, "t")) == whole


@pytest.mark.parametrize("rewrite", ["compact", "rebucket"])
def test_a_merged_run_needs_all_of_its_inputs(store, write, caplog, rewrite):
    days = [day(write, number) for number in (1, 2, 3)]
    for each in days:
        load(store, each)
    store.compact() if rewrite == "compact" else store.rebucket("t", buckets=2)
    whole, lost = rows(table_of(store, "t")), store.ls("t")[0]
    lose(store, lost)
    assert store.load("t", days[:2]).restored_rows == 0
    assert f"{lost['rows']} rows that cannot be brought back exactly" in caplog.text
    assert "day3.csv" in caplog.text.partition("exactly")[2]
    assert store.load("t", days).restored_rows == lost["rows"]
    assert rows(table_of(store, "t")) == whole


@pytest.mark.embedded
@pytest.mark.parametrize("cause", ["delete", "frame", "type"])
def test_where_it_cannot_be_exact_nothing_is_guessed(store, write, caplog, cause):
    load(store, source := day(write, 1))
    if cause == "delete":
        store.delete("t", "v = 1")
    elif cause == "type":
        load(store, day(write, 2), types={"v": "text"})
    else:
        load(store, table_of(store, "t"))
        store.compact()
    lose(store, store.ls("t")[0])
    assert load(store, source).restored_rows == 0
    assert cause in caplog.text.partition("exactly")[2] and store.check()["state"] == "lost"


@pytest.mark.also_on_hdfs
def test_giving_up_says_what_is_gone_and_leaves_a_table_that_can_be_refilled(store, write):
    for number in (1, 2):
        load(store, source := day(write, number))
    store.put(b"data", name="f")
    whole, lost = rows(table_of(store, "t")), store.ls("t")[1]
    for file in (lost, *store.ls("f")):
        lose(store, file)
    assert store.repair()["state"] == "lost"
    planned = store.repair(give_up=True, dry_run=True)
    assert store.check()["state"] == "lost"
    report = store.repair(give_up=True)
    assert report["state"] == store.check()["state"] == "healthy"
    assert [tuple(each.values()) for each in report["given_up"]] == [
        ("f", None, None, None, []),
        (lost["name"], "t", lost["bucket"], lost["rows"], [str(source)]),
    ]
    assert planned == report
    assert (whole - rows(table_of(store, "t"))).total() == lost["rows"]
    store.compact()
    store.vacuum()
    assert load(store, [source, day(write, 1)]).restored_rows == lost["rows"]
    assert rows(table_of(store, "t")) == whole


@pytest.mark.embedded
def test_rows_that_were_deleted_while_given_up_never_come_back(store, write, caplog):
    load(store, source := day(write, 1))
    lose(store, store.ls("t")[0])
    store.repair(give_up=True)
    missing = set(range(13)) - set(table_of(store, "t")["k"].to_pylist())
    assert store.delete("t", f"k = {missing.pop()}").rows == 0
    assert load(store, source).restored_rows == 0 and "given up" in caplog.text


@pytest.mark.parametrize("copies", [False, True])
def test_a_layer_keeps_its_copies_in_step(store, write, copies):
    boxes = (f'{n},"POLYGON (({n} 0, {n + 4} 0, {n + 4} 1, {n} 0))"\n' for n in range(30))
    source = write("parks.csv", "n,wkt\n" + "".join(boxes))
    store.load("parks", source, crs="none", buckets=3, spatial=True)

    def pairs():
        return rows(store.sjoin("parks", "parks", columns="n,n_right"))

    whole = pairs()
    lose(store, lost := next(file for file in store.ls("parks") if file["copies"] == copies))
    (given_up,) = store.repair(give_up=True)["given_up"]
    left = set(store.extract("parks").to_arrow()["n"].to_pylist())
    assert given_up["rows"] == 30 - len(left) == (0 if copies else lost["rows"])
    assert set(pairs()) == {pair for pair in whole if left.issuperset(pair)}
    assert store.load("parks", source).restored_rows == given_up["rows"]
    assert pairs() == whole


def test_the_commands(store, cli, write):
    load(store, source := day(write, 1))
    lose(store, lost := store.ls("t")[0])
    assert "--give-up" in cli("check", code=2).stderr
    assert json.loads(cli("repair", "--give-up", "--dry-run", "--json").stdout)["given_up"]
    said = cli("repair", "--give-up").stdout
    assert f"{lost['rows']} rows in bucket {lost['bucket']} of t, from {source}" in said
    assert f"restored {lost['rows']} lost rows" in cli("load", "t", source).stderr


@pytest.mark.embedded
def test_vacuum_keeps_the_replaced_files_that_have_the_rows_of_a_lost_one(store, caplog):
    for name, key in (("t", 1), ("t", 2), ("u", 3), ("u", 4)):
        store.load(name, pa.table({"k": [key]}), key="k", buckets=1, compact=False)
    store.compact()
    (merged,) = store.path.glob("nodes/n1/tables/t/part-*")
    merged.unlink()
    assert {found["path"].split("/")[1] for found in store.vacuum(force=True)["removed"]} == {"u"}
    assert "kept 2 files of table t, which may have the rows of a lost file" in caplog.text
    store.repair(give_up=True)
    assert len(store.vacuum()["removed"]) == 2
