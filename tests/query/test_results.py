import csv
import json
import threading
from datetime import UTC, date
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import at, records, rows

from cohabit import StoreError, UsageError

AWKWARD = [
    "plain",
    "a,b",
    'say "hi"',
    "two\nlines",
    "cr\rlf\r\n",
    " padded ",
    "",
    None,
    "back\\slash\x01",
    "é表",
]


@pytest.fixture
def result(store):
    count = 3000
    table = pa.table(
        {
            "k": range(count),
            "text": AWKWARD * (count // len(AWKWARD)),
            "float": [n / 7 for n in range(count)],
            "big": [2**63 - 1 - n for n in range(count)],
            "when": [at("10:00:00.000123").replace(tzinfo=UTC)] * count,
            "day": [date(1969, 12, 31)] * count,
            "flag": [True, False, None] * (count // 3),
        }
    )
    store.load("t", table, key="k", buckets=20)
    return store.join("t", "t", "semi")


def test_every_way_to_the_rows_gives_the_same(result):
    expected = rows(result.to_arrow())
    assert sum(expected.values()) == result.stats.rows == len(result.to_pandas()) == 3000
    assert rows(pa.table(result)) == rows(pa.Table.from_batches(result.batches())) == expected
    assert rows(result.to_polars().to_arrow()) == expected
    assert duckdb.sql("SELECT sum(k) FROM result").fetchall() == [(sum(range(3000)),)]


def test_three_readers_agree_on_stitched_parquet(result, tmp_path):
    path = tmp_path / "out.parquet"
    result.write(path)
    assert pq.read_metadata(path).num_row_groups == 20
    assert pq.read_table(path) == result.to_arrow()
    assert rows(pl.read_parquet(path).to_arrow()) == rows(result)
    assert rows(duckdb.read_parquet(str(path)).to_arrow_table()) == rows(result)


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_text_output_loads_back_exactly(result, store, tmp_path, ending):
    result.write(tmp_path / f"out.{ending}")
    store.load("back", tmp_path / f"out.{ending}", key="k")
    assert records(store, "back") == records(store, "t")


def test_other_programs_read_the_text_output(result, tmp_path):
    expected = result.to_arrow()["text"].to_pylist()
    result.write(tmp_path / "out.csv")
    result.write(tmp_path / "out.jsonl")
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        assert [row["text"] for row in csv.DictReader(file)] == [text or "" for text in expected]
    assert [
        json.loads(line)["text"] for line in (tmp_path / "out.jsonl").read_bytes().splitlines()
    ] == expected


def test_nested_and_unusual_values_as_json(store, tmp_path):
    row = {"k": 1, "list": [1, None], "struct": {"a": 'x"', "b": [{"c": 1.5}]}, "none": None}
    unusual = {"bytes": b"\xff\x00", "tiny": Decimal("0.000000001"), "nan": float("nan")}
    store.load("t", pa.Table.from_pylist([row | unusual]), key="k")
    store.join("t", "t", "semi").write(tmp_path / "out.jsonl")
    assert json.loads((tmp_path / "out.jsonl").read_text()) == row | {
        "bytes": "\\xff00",
        "tiny": 1e-9,
        "nan": "nan",
    }


@pytest.mark.parametrize(("ending", "read"), [("parquet", pl.read_parquet), ("csv", pl.read_csv)])
def test_an_empty_result_has_its_columns(result, store, tmp_path, ending, read):
    store.join("t", "t", "anti").write(tmp_path / f"out.{ending}")
    assert read(tmp_path / f"out.{ending}").shape == (0, 7)


def test_formulas_are_kept_with_a_warning_or_disarmed(store, tmp_path, caplog):
    cells = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "-5", "-", "a=b"]
    store.load("t", pa.table({"k": range(7), "v": cells, "n": [-1] * 7}), key="k", buckets=1)
    result, path = store.join("t", "t", "semi"), tmp_path / "out.csv"
    result.write(path, escape_formulas=True)
    assert pl.read_csv(path)["v"].to_list() == [f"'{cell}" for cell in cells[:4]] + cells[4:]
    assert not caplog.text
    result.write(path)
    assert pl.read_csv(path)["v"].to_list() == cells
    assert "4 cells" in caplog.text and "--escape-formulas" in caplog.text


def test_a_failed_write_leaves_the_old_file(result, store, write):
    path = write("out/result.parquet", "old")
    (store.path / "nodes/n1" / store.ls()[-1]["name"]).unlink()
    with pytest.raises(StoreError, match="no replica"):
        result.write(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["out.txt", "missing/out.csv", "store/nodes/n1/out.csv"])
def test_bad_targets(result, tmp_path, name):
    with pytest.raises(UsageError):
        result.write(tmp_path / name)


def test_a_stream_runs_only_a_little_ahead_and_stops_when_closed(store, monkeypatch):
    monkeypatch.setenv("COHABIT_THREADS", "2")
    store.load("t", pa.table({"k": range(5000)}), key="k", buckets=64)
    calls, idle = [], set(threading.enumerate())
    stream = iter(store.map_buckets(calls.append, "t"))
    next(stream)
    del stream
    assert 1 <= len(calls) <= 5
    assert not [t for t in set(threading.enumerate()) - idle if t.name.startswith("cohabit")]
