"""What other systems export: their JSON, their times, their tables and their archives."""

import io
import json
import tarfile
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import bag, column, lose_catalog, records, rows, table_of, types
from pyarrow import orc

from cohabit import InputError, UsageError
from cohabit.ingest import text
from cohabit.ingest.values import times

embedded = pytest.mark.embedded
TEN = datetime(2026, 3, 2, 10)


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


@embedded
@pytest.mark.parametrize("block_bytes", [7, 2**20])
@pytest.mark.parametrize(
    "content",
    [
        '{"Records": [{"k": 1}, {"k": 2}]}',
        '{\n "total": 1234567, "tags": [{"a": 1}],\n "data": [{"k": 1},\n{"k": 2}], "next": null}',
        '{"Records": []}\n{"Records": [{"k": 1}]}{"Records": [{"k": 2}]}\n',
        '{"k": 1}{"k": 2}',
        '{"k": 1} {"k": 2}\n',
    ],
)
def test_records_that_are_wrapped_or_run_together(store, write, monkeypatch, content, block_bytes):
    monkeypatch.setattr(text, "READ_BYTES", block_bytes)
    store.load("t", write("x.json", content), key="k")
    assert rows(table_of(store, "t")) == bag((1,), (2,))


@embedded
def test_a_list_beside_the_key_is_a_column(store, write):
    store.load("t", write("x.json", lines({"items": [{"k": 5}], "k": 1})), key="k")
    assert records(store, "t", "k") == [{"items": [{"k": 5}], "k": 1}]


@embedded
def test_records_with_a_list_are_no_wrappers(store, write):
    store.load("t", write("x.jsonl", lines({"items": [{"k": 7}]}, {"k": 2, "items": []})), key="k")
    assert column(store, "t", "k", by="k") == [2, None]
    with pytest.raises(InputError, match="each of 'errors', 'data'"):
        store.load("t", write("y.json", lines({"errors": [{"k": 9}], "data": [{"k": 1}]})))


@embedded
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (9.1, "9.30", ["9.1", "9.30"]),
        (9.1, "9.3", [9.1, 9.3]),
        (2**60, 1.5, [str(2**60), "1.5"]),
        ("2026-03-02", 5, ["2026-03-02", "5"]),
    ],
)
def test_a_later_value_is_not_forced_into_the_column(store, write, first, second, expected):
    for key, value in enumerate((first, second)):
        store.load("t", write(f"{key}.jsonl", lines({"k": key, "v": value})), key="k")
    assert column(store, "t", "v") == expected


@embedded
@pytest.mark.parametrize("values", ["13032026", "260302100000", "20260302 0 0"])
def test_other_dates_in_digits_are_refused(store, write, values):
    with pytest.raises(InputError, match="--time-format"):
        store.load(
            "t",
            write("x", "ts,k\n" + "".join(f"{v},1\n" for v in values.split())),
            key="k",
            time="ts",
        )


@embedded
def test_digits_as_pandas_and_databases_write_them(store, write):
    content = "k,d,c\n1,20260302.0,103000\n2,99991231,1530\n"
    store.load("t", write("x", content), key="k", time="d")
    assert [str(day.date()) for day in column(store, "t", "d")] == ["2026-03-02", "9999-12-31"]
    store.load(
        "u", write("y", content.replace(".0", "").replace("9999", "2026")), key="k", time="d,c"
    )
    assert [str(each.time()) for each in column(store, "u", "d_c")] == ["10:30:00", "00:15:30"]


@embedded
@pytest.mark.parametrize("around", ["{}\n", "[{}]"])
def test_escapes_that_json_lacks(store, write, around):
    record = r'{"k": 1, "v": "\x22\x5C \xC3\xA9 \xFF \\x41 \ud83d \ud83d\ude00"}'
    store.load("t", write("x.json", around.format(record)), key="k")
    assert column(store, "t", "v") == ['"\\ é \\xff \\x41 \\ud83d 😀']


def test_fields_that_differ_only_in_case_keep_their_columns(store, write):
    first = lines({"k": 1, "h": {"id": "a"}}, {"K": 9, "k": 2, "h": {"id": "b", "ID": "c"}})
    store.load("t", f"file://{write('1.jsonl', first)}", key="k")
    store.load("t", write("2.jsonl", lines({"k": 3, "h": {"id": "d"}}, {"k": 4, "h": {"ID": "e"}})))
    found = store.sql('select k, "K~2", "h.ID", "h.id~2" from t')
    assert rows(found) == bag(
        (1, None, None, "a"), (2, 9, "c", "b"), (3, None, None, "d"), (4, None, "e", None)
    )


@pytest.mark.also_on_hdfs
def test_a_field_that_changes_its_type(store, write, caplog, tmp_path):
    first = {"k": 1, "price": 1.5, "tags": [1], "ok": True, "n": 1}
    store.load("t", write("1.jsonl", lines(first)), key="k")
    many = '{"k": 2, "price": 9.30, "n": 2}\n' * 5000
    odd = write("3.jsonl", lines({"k": 3, "price": "free", "tags": "x", "ok": [0], "n": "3"}))
    with pytest.raises(InputError, match="'free' in column 'price'"):
        store.load("t", odd, types={"price": "float"})
    store.load("t", [f"file://{write('2.jsonl', many)}", f"file://{odd}"])
    assert "column 'price' becomes text" in caplog.text or store.status()["engine"] == "ray"
    store.load("t", write("4.jsonl", many.replace('"k": 2', '"k": 4')))
    lose_catalog(store)
    store.recover()
    expected = bag(
        (1, "1.5", "[1]", "true", 1),
        (2, "9.30", None, None, 2),
        (3, "free", "x", "[0]", 3),
        (4, "9.30", None, None, 2),
    )
    assert rows(store.sql("select distinct * from t")) == expected
    store.compact()
    assert rows(store.sql("select distinct * from t")) == expected
    with pytest.raises(InputError, match="rebucket"):
        store.load("t", write("5.jsonl", lines({"k": "x"})))
    bad = write("6.jsonl", lines({"k": 6, "n": "many"}, {"k": 6}))
    assert store.load("t", bad, rejects=tmp_path / "bad.csv").rejected_rows == 1
    assert types(store, "t")["n"] == "int64"


@embedded
@pytest.mark.parametrize("is_typed", [False, True])
@pytest.mark.parametrize(
    "digits", [20260302, 2026030210, 202603021000, 20260302100000, 20260302100000000]
)
def test_compact_times_are_no_epochs(store, write, monkeypatch, digits, is_typed):
    def load(*values):
        content = "k,ts\n" + "".join(f"1,{value}\n" for value in values)
        frame = pa.table({"k": [1] * len(values), "ts": values})
        store.load("t", frame if is_typed else write("x.csv", content), key="k", time="ts")

    monkeypatch.setattr(times.time, "time", lambda: TEN.timestamp())
    with pytest.raises(InputError, match=r"'20261302\d*' in column 'ts'"):
        load(digits, digits, int(str(digits).replace("0302", "1302")))
    load(digits)
    assert column(store, "t", "ts") == [TEN if digits > 10**8 else TEN.replace(hour=0)]


@embedded
def test_digits_that_may_be_either(store, write, monkeypatch):
    monkeypatch.setattr(times.time, "time", lambda: datetime(2034, 1, 1).timestamp())
    path = write("x.csv", "k,ts\n1,2026030210\n")
    with pytest.raises(InputError, match=r"--time-format %Y%m%d%H or --time-format epoch_s"):
        store.load("t", path, key="k", time="ts")
    store.load("t", path, key="k", time="ts", time_format="%Y%m%d%H")
    store.load("u", path, key="k", time="ts", time_format="epoch_s")
    assert (column(store, "t", "ts"), column(store, "u", "ts")[0].year) == ([TEN], 2034)


def test_a_time_in_two_columns(store, write):
    path = write("1.csv", "k,date,clock\n1,02/03/2026,10:00 AM\n1,13/03/2026,\n")
    store.load(
        "t", path, key="k", time="date,clock", time_format="day-first", types={"clock": "text"}
    )
    store.load("t", pa.table({"k": [2], "date": [date(2026, 3, 2)], "clock": ["10:00"]}))
    assert rows(store.sql("select k, date_clock from t")) == bag((1, TEN), (1, None), (2, TEN))
    typed = pa.table({"k": [1], "d": [TEN.replace(hour=0)], "t": [time(10)]})
    store.load("u", typed, key="k", time=["d", "t"])
    assert column(store, "u", "d_t") == [TEN]


@embedded
def test_int96_is_an_instant_unless_the_table_has_no_zone(store, tmp_path):
    table = pa.table({"k": [1], "ts": [TEN], "all": [[TEN]]})
    pq.write_table(table, path := tmp_path / "x.parquet", flavor="spark", store_schema=False)
    store.load("t", path, key="k", time="ts", timezone="Asia/Tokyo")
    assert records(store, "t") == [{"k": 1, "ts": (utc := TEN.replace(tzinfo=UTC)), "all": [utc]}]
    store.load("old", table, key="k", time="ts")
    store.load("old", path)
    assert column(store, "old", "ts") == [TEN] * 2


@embedded
@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (['"24 inch', "x", '3"'], {}, None),
        (['"a" b', '"c"'], {}, None),
        (['"c"'], {"quotes": False}, None),
        (['"c"', '"a\nb"', '"d ""e"""'], {}, ["c", "a\nb", 'd "e"']),
    ],
)
def test_quotes_in_tsv(store, write, values, options, expected):
    content = "k\tv\n" + "".join(f"1\t{value}\n" for value in values)
    store.load("t", write("x.tsv", content), key="k", **options)
    assert column(store, "t", "v") == (expected or values)


@embedded
@pytest.mark.parametrize("codec", ["deflate", "snappy", "zstandard"])
def test_avro(store, tmp_path, codec):
    node = {
        "type": "record",
        "name": "Node",
        "fields": [{"name": "next", "type": ["null", "Node"]}],
    }
    fields = {
        "k": ("long", 2**60, 2**60),
        "ts": ({"type": "long", "logicalType": "timestamp-millis"}, TEN.replace(tzinfo=UTC), ...),
        "local": ({"type": "long", "logicalType": "local-timestamp-micros"}, TEN, ...),
        "price": (
            {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2},
            Decimal("9.30"),
            ...,
        ),
        "id": (["null", {"type": "string", "logicalType": "uuid"}], UUID(int=1), str(UUID(int=1))),
        "either": ({"type": "array", "items": ["int", "string"]}, [1, "a"], ["1", "a"]),
        "by": ({"type": "map", "values": "double"}, {"a": 1.5}, [("a", 1.5)]),
        "node": (node, {"next": {"next": None}}, {"next": '{"next": null}'}),
    }
    schema = {
        "type": "record",
        "name": "E",
        "fields": [{"name": n, "type": f[0]} for n, f in fields.items()],
    }
    with (path := tmp_path / "x").open("wb") as file:
        fastavro.writer(file, schema, [{name: field[1] for name, field in fields.items()}], codec)
    store.load("t", path, key="k", time="ts")
    assert records(store, "t") == [{n: f[1] if f[2] is ... else f[2] for n, f in fields.items()}]
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="as Avro"):
        store.load("t", path)


def test_a_tar_archive_with_orc(store, tmp_path):
    orc.write_table(pa.table({"k": [1, 2]}), stripes := io.BytesIO())
    members = {
        "b/x": stripes.getvalue(),
        "day=5/a.csv": b"k\n3\n",
        "._a.csv": b"\0",
        "_tmp/c.csv": b"k\n4\n",
    }
    for name, mode in (("x.tgz", "w:gz"), ("x.tar", "w")):
        with tarfile.open(tmp_path / name, mode) as archive:
            for path, content in members.items():
                member = tarfile.TarInfo(f"./{path}")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
    store.load("t", tmp_path / "x.tgz", key="k")
    assert store.load("t", tmp_path / "x.tar").skipped_inputs == 2
    assert rows(table_of(store, "t")) == bag((1, None), (2, None), (3, 5))
    (tmp_path / "x.tar").write_bytes((tmp_path / "x.tar").read_bytes()[:1024])
    with pytest.raises(InputError, match="cut short"):
        store.load("t", tmp_path / "x.tar")


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_glob_passes_over_what_a_directory_would(store, write, tmp_path, scheme):
    for key, name in enumerate(["_in/a/1.csv", "_in/_temporary/0/2.csv", "_in/_SUCCESS.csv"]):
        write(name, f"k\n{key}\n")
    assert store.load("t", f"{scheme}{tmp_path}/_in/**/*.csv", key="k").rows == 1
    assert store.load("t", f"{scheme}{tmp_path}/_in/_temp*/*/*.csv").rows == 1


def delta(folder, numbers):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(folder, numbers, partition_by="day")
    return folder, lambda key: DeltaTable(folder).delete(f"k = {key}")


def iceberg(folder, numbers):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
    catalog.create_namespace("db")
    (table := catalog.create_table("db.t", numbers.schema)).append(numbers)
    return folder / "db" / "t", lambda key: table.delete(f"k = {key}")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["", "file://"])
@pytest.mark.parametrize("make", [delta, iceberg])
def test_tables_with_deleted_rows(store, tmp_path, make, scheme):
    folder, delete = make(tmp_path / "lake", pa.table({"k": [1, 2, 3], "day": ["a", "a", "b"]}))
    delete(1)
    store.load("t", f"{scheme}{folder}", key="k")
    assert rows(table_of(store, "t")) == bag((2, "a"), (3, "b"))
    assert store.load("t", f"{scheme}{tmp_path}/lake").skipped_inputs == 1
    delete(2)
    with pytest.raises(InputError, match=r"has changed(?s:.*)--replace"):
        store.load("t", f"{scheme}{folder}")
    assert store.load("t", f"{scheme}{folder}", replace=True).rows == 1
    with pytest.raises(UsageError, match="may hold deleted rows"):
        store.load("t", files := f"{scheme}{folder}/**/*.parquet")
    assert store.load("t", files, format="parquet").rows > 3


@embedded
def test_a_table_is_refused_without_its_extra(store, write, tmp_path, monkeypatch):
    monkeypatch.setattr("cohabit.ingest.lakes.tables.find_spec", lambda name: None)
    write("d/_delta_log/0.json", "{}")
    write("i/metadata/v1.metadata.json", "{}")
    for folder, extra in (("d", "delta"), ("i", "iceberg")):
        with pytest.raises(UsageError, match=rf"pip install '.\[{extra}\]'"):
            store.load("t", tmp_path / folder, key="k")
