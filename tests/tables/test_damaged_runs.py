"""A run may be damaged though its checksums match. Queries name it, and `check` finds it."""

import struct
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from damaged_files import in_catalog, index_lists, replace_file, with_index, with_number
from helpers import path_of, rows

import cohabit
from cohabit.common import wkb
from cohabit.query.operators.segments import segments
from cohabit.query.operators.sessions.kernel import merge_sessions, visits_of
from cohabit.tables.layout.key_directory import OFFSET, PLAIN_BYTES, VALUES

EVENTS = pa.table(
    {
        "k": [10 * (n % 4) for n in range(40)],
        "ts": [datetime(2026, 1, 1) + timedelta(minutes=n) for n in range(40)],
        "page": ["/home", "/cart", "/help"] * 13 + ["/home"],
        "v": [1000 + n % 5 for n in range(40)],
    }
)
BY_KEY = "SELECT k, max(ts), sum(v), count(DISTINCT page) FROM t GROUP BY k"
ENDS, KEYS = struct.pack("<4i", 10, 20, 30, 40), struct.pack("<4q", 0, 10, 20, 30)


def load(store):
    store.load("t", EVENTS, key="k", time="ts", buckets=1, compression="none")


def damage(store, change):
    """Change the table's only file, and return its name."""
    (name,) = (file["name"] for file in store.ls())
    data = Path(path_of(store, name)).read_bytes()
    assert change(data) != data
    replace_file(store, name, change(data))
    return name


def replaced(old, new):
    return lambda data: data.replace(old, new, 1)


def number(name, at, change):
    return lambda data: with_number(data, name, at, change)


def in_index(name, values):
    def change(data):
        lists, settings = index_lists(data)
        return with_index(data, lists | {name: values}, settings)

    return change


def assert_named(name, query):
    with pytest.raises(cohabit.StoreError, match=f"{name} is damaged, though its checksums match"):
        query().to_arrow()


def problems(report):
    return report["state"], [(each["kind"], each["name"]) for each in report["problems"]]


def test_an_offset_out_of_range_is_named_found_and_mended(cluster):
    load(cluster)
    right = rows(cluster.sessionize("t", label=True))
    name = damage(cluster, replaced(ENDS, struct.pack("<4i", 10, 2**30, 30, 40)))
    assert_named(name, lambda: cluster.sessionize("t"))
    assert problems(cluster.check(quick=True)) == ("healthy", [])
    assert problems(cluster.repair(dry_run=True)) == ("healthy", [])
    assert problems(cluster.check()) == ("degraded", [("directory", name)])
    report = cluster.repair(give_up=True)
    assert (problems(report), report["given_up"]) == (("healthy", []), [])
    assert problems(cluster.check()) == ("healthy", [])
    assert rows(cluster.sessionize("t", label=True)) == right


DIRECTORIES = {
    "a list beyond the file": number("groups", 3, lambda n: 2**40),
    "a list that is shifted": number("groups", 3, lambda n: n - 4),
    "too many keys": number("groups", 2, lambda n: 2**40),
    "keys taken for nulls": number("groups", 0, lambda n: 1),
    "too few rows": number("groups", 1, lambda n: n - 1),
    "an end before the start": replaced(ENDS, struct.pack("<4i", -5, 20, 30, 40)),
    "an end that is one row late": replaced(ENDS, struct.pack("<4i", 11, 20, 30, 40)),
    "keys out of order": replaced(ENDS + KEYS, ENDS + struct.pack("<4q", 0, 25, 20, 30)),
    "a mark that is no key": number("mark keys", 1, lambda n: 29),
    "a mark beyond the rows": number("mark rows", 1, lambda n: 40),
    "a page beyond the file": number("pages of ts", OFFSET, lambda n: 2**40),
    "a huge page": number("pages of ts", PLAIN_BYTES, lambda n: 2**40),
    "a page with a row too many": number("pages of ts", VALUES, lambda n: n + 1),
    "a dictionary that is shifted": number("pages of v", OFFSET, lambda n: n - 1),
    "a huge dictionary": number("pages of page", VALUES, lambda n: 2**40),
    "another unit of time": in_index("type of ts", pa.nulls(0, pa.timestamp("ms"))),
    "a list of another type": in_index("groups", pa.array(["x"])),
    "an index beyond the file": lambda data: data.replace(b"\0COHABKD1", b"\x7fCOHABKD1"),
}


@pytest.mark.embedded
@pytest.mark.parametrize("change", DIRECTORIES.values(), ids=DIRECTORIES)
def test_a_damaged_directory_gives_no_rows_until_it_is_mended(store, change):
    load(store)
    name = damage(store, change)
    assert_named(name, lambda: store.sql(BY_KEY))
    assert problems(store.check()) == ("degraded", [("directory", name)])
    store.repair()
    assert rows(store.sql("FROM t")) == rows(EVENTS)
    assert len(rows(store.sql(BY_KEY))) == 4


@pytest.mark.embedded
def test_a_look_up_does_not_trust_a_mark(store):
    load(store)
    name = damage(store, number("mark keys", 1, lambda n: 29))
    assert_named(name, lambda: store.sql("FROM t WHERE k = 30"))


@pytest.mark.embedded
def test_check_finds_a_wrong_key_that_no_query_can_notice(store):
    load(store)
    name = damage(store, replaced(ENDS + KEYS, ENDS + struct.pack("<4q", 0, 11, 20, 30)))
    assert problems(store.check()) == ("degraded", [("directory", name)])


def beyond_dictionary(data):
    """Set some of the codes of `page`, which has three values, to 3."""
    chunk = pq.read_metadata(pa.BufferReader(data)).row_group(0).column(2)
    end = chunk.dictionary_page_offset + chunk.total_compressed_size
    return data[: end - 3] + b"\xff" + data[end - 2 :]


PAGES = {"a code": beyond_dictionary, "a length": replaced(b"\0\0\0/cart", b"\0\0\x7f/cart")}


@pytest.mark.parametrize("change", PAGES.values(), ids=PAGES)
def test_damaged_rows_are_named_by_each_reader_and_can_be_loaded_again(store, tmp_path, change):
    pq.write_table(EVENTS, source := tmp_path / "events.parquet")
    store.load("t", source, key="k", time="ts", buckets=1, compression="none")
    name = damage(store, change)
    assert_named(name, lambda: store.paths("t", "page"))
    assert_named(name, lambda: store.sql("SELECT upper(page) FROM t"))
    assert_named(name, lambda: store.sql("SELECT median(length(page)) FROM t"))
    for report in (store.check(), store.repair()):
        assert problems(report) == ("lost", [("lost", name)])
    assert [each["rows"] for each in store.repair(give_up=True)["given_up"]] == [40]
    assert store.load("t", source).restored_rows == 40
    assert rows(store.sql("FROM t")) == rows(EVENTS)


@pytest.mark.embedded
@pytest.mark.parametrize("change", PAGES.values(), ids=PAGES)
def test_what_arrow_reads_is_validated_too(store, tmp_path, change):
    load(store)
    name = damage(store, lambda data: change(data).replace(b"COHABKD1", b"-" * 8))
    assert_named(name, lambda: store.paths("t", "page"))
    (source := tmp_path / "input.parquet").write_bytes(Path(path_of(store, name)).read_bytes())
    with pytest.raises(cohabit.InputError, match=r"cannot read .*input\.parquet"):
        store.load("u", source, key="k")


@pytest.mark.embedded
def test_text_that_is_not_utf8_is_named_but_never_given_up(store):
    load(store)
    name = damage(store, replaced(b"\0/cart", b"\0/c\xffrt"))
    for query in (store.paths("t", "page"), store.sql("SELECT upper(page) FROM t")):
        with pytest.raises(cohabit.StoreError, match=f"{name} has text that is not UTF-8"):
            query.to_arrow()
    assert problems(store.repair(give_up=True)) == ("degraded", [("text", name)])
    store.load("t", EVENTS[:1])
    assert store.compact("t").rows == 41
    assert store.delete("t", "minute(ts) % 3 = 1").rows == 13
    assert problems(store.check()) == ("healthy", [])


@pytest.mark.embedded
@pytest.mark.parametrize("key", ["s", "s,k", "k,s"])
def test_a_key_of_an_earlier_release_need_not_be_utf8(store, monkeypatch, key):
    keys = [b"a", b"caf\xe9", b"\xff", b"\xff"]
    events = EVENTS[:16].append_column("s", pa.array(keys * 4).view(pa.string()))
    with monkeypatch.context() as earlier:
        earlier.setattr("cohabit.ingest.formats.columnar.is_utf8", lambda column: True)
        for part in (events[:8], events[8:]):
            store.load("t", part, key=key, time="ts", buckets=1, compact=False)

    def as_bytes(table):
        return sorted(table["s"].cast(pa.binary()).to_pylist())

    report = store.repair(give_up=True)
    assert ([each["kind"] for each in report["problems"]], report["given_up"]) == (["text"] * 2, [])
    assert as_bytes(store.sessionize("t").to_arrow()) == keys[: 3 if key == "s" else 4]
    assert list(store.map_buckets(as_bytes, "t")) == [sorted(keys * 4)]
    with pytest.raises(cohabit.StoreError, match=r"\.parquet has text that is not UTF-8"):
        store.sql("SELECT upper(s) FROM t").to_arrow()
    assert store.compact("t").rows == 16
    assert store.rebucket("t", buckets=2).rows == 16
    assert store.delete("t", "k > 0").rows == 12
    assert problems(store.check()) == ("healthy", [])


@pytest.mark.embedded
def test_text_that_is_not_utf8_is_not_loaded(store):
    text = pa.array([b"a", b"\xff"]).view(pa.string())
    for column in (text, text.dictionary_encode(), pa.ListArray.from_arrays([0, 1, 2], text)):
        with pytest.raises(cohabit.InputError, match="column 's' has text that is not UTF-8"):
            store.load("t", pa.table({"k": [1, 2], "s": column}), key="k")


@pytest.mark.embedded
def test_a_damaged_name_is_not_taken_for_a_column_that_was_added_later(store):
    store.load("t", pa.table({"k": [1], "flag": [True]}), key="k", buckets=1)
    name = damage(store, lambda data: data.replace(b"\x04flag", b"\x04flog"))
    assert_named(name, lambda: store.sql("FROM t WHERE k = 1"))
    assert_named(name, lambda: store.sql("FROM t"))


@pytest.mark.embedded
@pytest.mark.parametrize("key", [{"key": "k", "buckets": 1}, {"everywhere": True}])
@pytest.mark.parametrize("count", [39, 41, 2**40])
def test_a_count_that_the_catalog_contradicts_is_refused(store, key, count):
    store.load("t", EVENTS, **key)
    in_catalog(store, "UPDATE runs SET row_count = ?", count)
    (file,) = store.ls()
    assert_named(file["name"], lambda: store.map_buckets(lambda bucket: bucket, "t"))
    assert store.check()["state"] == "lost"


@pytest.mark.embedded
def test_a_passing_fault_is_not_taken_for_damage(store, monkeypatch):
    def failing(*arguments):
        raise OSError(24, "Too many open files")

    load(store)
    monkeypatch.setattr("cohabit.files.runtime.reader.Reader.read", failing)
    with pytest.raises(OSError, match="Too many open files"):
        store.repair(give_up=True)
    assert len(store.ls()) == 1


SQUARE = shapely.to_wkb(shapely.box(0, 0, 3, 3))


@pytest.mark.parametrize(
    "wrong",
    [SQUARE[:9] + b"\xff" * 4 + SQUARE[13:], SQUARE[:-8] + struct.pack("<d", 1)],
    ids=["a count", "an open ring"],
)
def test_a_value_that_is_no_shape_is_named(store, wrong):
    shapes = pa.table({"n": [1], "geometry": [SQUARE]})
    store.load("t", shapes, spatial=True, crs="none", buckets=1, compression="none")
    name = damage(store, replaced(SQUARE, wrong))
    assert_named(name, lambda: store.sjoin("t", "t", predicate="touches"))
    assert_named(name, lambda: store.sql("SELECT st_area(geometry) FROM t"))
    assert problems(store.check()) == ("lost", [("lost", name)])


@pytest.mark.parametrize(
    "text",
    [
        "POINT EMPTY",
        "POINT ZM (1 2 nan 4)",
        "LINESTRING M (0 0 1, 1 1 2)",
        "POLYGON EMPTY",
        "POLYGON ((0 0, 4 0, 4 4, -0 0), (2 1, 3 1, 3 2, 2 1))",
        "MULTIPOINT (EMPTY, (1 1))",
        "GEOMETRYCOLLECTION (MULTILINESTRING EMPTY, GEOMETRYCOLLECTION (POINT Z (1 1 1)))",
        "GEOMETRYCOLLECTION (MULTIPOLYGON (((0 0, 1 0, 1 1, 0 0))), POINT (5 5))",
    ],
)
def test_a_shape_is_well_formed_only_if_it_is_whole(text):
    whole = shapely.to_wkb(shapely.from_wkt(text), byte_order=1, flavor="iso")
    assert wkb.is_well_formed(pa.array([whole, None, whole]), is_strict=True)
    for part in (whole + b"\0", *(whole[:size] for size in range(len(whole)))):
        assert not wkb.is_well_formed(pa.array([whole, part, whole]), is_strict=False)


def nested(levels, order="<", code=7, srid=b""):
    flag = bytes([order == "<"])
    point = flag + struct.pack(f"{order}Idd", 1, 1, 1)
    header = flag + struct.pack(f"{order}I", code) + srid + struct.pack(f"{order}I", 2)
    return (header + point) * levels + point


DEEP = {
    "WKB": lambda n: nested(n),
    "big-endian with an SRID": lambda n: nested(n, ">", 0x2000_0007, bytes(4)),
    "hexadecimal": lambda n: nested(n).hex(),
    "WKT": lambda n: "GEOMETRYCOLLECTION (" * n + "POINT (1 1)" + ")" * n,
}


@pytest.mark.embedded
@pytest.mark.parametrize("made", DEEP.values(), ids=DEEP)
def test_a_shape_that_would_overflow_the_stack_is_refused(store, tmp_path, made):
    pq.write_table(pa.table({"geometry": [made(100_000)]}), path := tmp_path / "deep.parquet")
    with pytest.raises(cohabit.InputError, match=r"deep\.parquet, row 1: .* is not a shape"):
        store.load("t", path, spatial=True, crs="none")
    assert store.load("t", pa.table({"geometry": [made(400)]}), spatial=True, crs="none").rows == 1


def test_depth_is_not_a_count_of_collections():
    wide = b"\x01" + struct.pack("<II", 7, 2000) + nested(3) * 2000
    assert not wkb.has_too_deep(pa.array([wide, None, nested(1000)]))
    assert wkb.has_too_deep(pa.array([wide, None, nested(1001)]))


@pytest.mark.embedded
def test_a_deep_shape_of_an_earlier_release_is_named_but_never_given_up(store, monkeypatch):
    shapes = pa.table({"n": [1, 2], "geometry": [nested(1001), SQUARE]})
    with monkeypatch.context() as earlier:
        earlier.setattr(wkb, "is_too_deep", lambda value: False)
        store.load("t", shapes, spatial=True, crs="none", buckets=1)
    assert store.repair(give_up=True)["given_up"] == []
    with pytest.raises(cohabit.StoreError, match=r"\.parquet has shapes nested over 1,000 deep"):
        store.sjoin("t", "t").to_arrow()
    assert store.delete("t", "n = 1").rows == 1
    assert store.sjoin("t", "t").to_arrow()["n"].to_pylist() == [2]


def test_times_that_are_out_of_order_stay_within_the_slots_of_sessions():
    times = [[50, -(10**12), 60], [40, 70], [30, 80], [20, 90]]
    parts = [pa.record_batch({"k": [1] * len(own)}) for own in times]
    found = segments(parts)
    visits = visits_of([pa.array(own) for own in times], found, 16)
    sessions = merge_sessions(visits, found, 16, with_order=False)
    assert np.array([sessions.start, sessions.count]).tolist() == [[-(10**12), 20], [1, 8]]


def test_the_command_says_what_to_do(cli, store):
    load(store)
    name = damage(store, number("groups", 3, lambda n: 2**40))
    said = cli("sessionize", "t", code=1).stderr
    assert f"{name} is damaged" in said and "`cohabit repair`" in said
    assert "its key directory has an offset out of range" in cli("check", code=1).stdout
    assert f"wrote {name} again" in cli("repair").stderr
    name = damage(store, PAGES["a length"])
    assert f"lost: {name} is damaged" in cli("check", code=2).stdout


@pytest.mark.slow
def test_damaged_files_give_rows_or_an_error_that_names_them(tmp_path):
    script = Path(__file__).parents[1] / "file_fuzzer.py"
    command = [sys.executable, script, tmp_path, "30"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "'refused'" in done.stdout and "'right rows'" in done.stdout
