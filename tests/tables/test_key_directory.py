"""Reading through a key directory gives what Arrow's reader gives, from fewer bytes."""

from bisect import bisect_left
from dataclasses import replace
from datetime import date, timedelta
from random import Random
from types import SimpleNamespace

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import flip, oracle, path_of, replicas, rows

import cohabit
from cohabit.common import arrays, parquet
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.reader import BLOCK_BYTES, Reader, checksums
from cohabit.query.operators.segments import segments
from cohabit.tables.layout.key_directory import MAGIC, DamageError, ordered
from cohabit.tables.read.block_digests import checksums_at_once
from cohabit.tables.read.directories import DirectoryReader, directory_of
from cohabit.tables.read.pages import Part, decode
from cohabit.tables.read.scan import RunReader, Scan, read_together
from cohabit.tables.read.snapshot import snapshots

KEYS = {
    "text": lambda n: pa.array([f"user-{'x' * (v % 60)}é{v}" for v in n]),
    "random text": lambda n: pa.array([Random(v).randbytes(16).hex() for v in n]),
    "binary": lambda n: pa.array([bytes([v % 3 * 127]) * (v % 11) + bytes(v // 90) for v in n]),
    "integer": lambda n: pa.array([(v - 100) * 2**54 for v in n]),
    "date": lambda n: pa.array([date(1969, 9, 1) + timedelta(days=v) for v in n]),
}
DECODED = ["ts", "wild", "tiny", "int", "long", "single", "double", "day", "few", "many", "none"]


def events(seed, count, key="text", null_share=0.0):
    random = np.random.default_rng(seed)
    numbers = random.integers(-(2**63), 2**63, count)
    columns = {
        "k": KEYS[key](np.minimum(random.zipf(1.1, count) % 300, 290).tolist()),
        "ts": pa.array(random.integers(0, 10**9, count), pa.timestamp("us")),
        "wild": pa.array(numbers >> random.integers(0, 9), pa.timestamp("ns", "UTC")),
        "tiny": pa.array(numbers.astype(np.int8)),
        "int": pa.array(numbers.astype(np.int32)),
        "long": pa.array(numbers),
        "single": pa.array(random.normal(size=count).astype(np.float32)),
        "double": pa.array(random.integers(0, 3, count) / 7),
        "day": pa.array((numbers % 999 - 500).astype(np.int32), pa.date32()),
        "few": pa.array(["", "a", "é" * 70]).take(numbers % 3),
        "many": pa.array([f"/page/{v}" * (v % 4) for v in numbers.tolist()]),
        "none": pa.nulls(count, pa.string()),
        "flag": pa.array(numbers > 0),
        "list": pa.array([[v] for v in numbers.tolist()]),
    }
    return pa.table(
        {
            name: column.take(pa.array(np.arange(count), mask=random.random(count) < null_share))
            for name, column in columns.items()
        }
    )


def only_run(store):
    cluster = open_cluster(store._state)
    (table,) = snapshots(cluster, ["t"])
    (run,) = table.runs()
    reader = Reader(cluster.storage, cluster.live_nodes(), run.file.nodes[0], cluster.store.caches)
    return SimpleNamespace(
        reader=reader,
        run=run,
        scan=Scan([run], table.schema, ("k",)),
        directory=directory_of(reader, run),
        by_arrow=pq.read_table(path_of(store, "t")),
    )


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr("cohabit.common.parquet._ROW_GROUP_ROWS", 1500)
    monkeypatch.setattr("cohabit.common.parquet._PAGE_ROWS", 350)
    monkeypatch.setattr("cohabit.common.parquet._DICTIONARY_BYTES", 2000)
    monkeypatch.setattr("cohabit.tables.layout.key_directory.MARK_ROWS", 100)


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("key", "null_share", "compression"),
    [
        *zip(KEYS, (0, 0.02, 0.5, 0.3, 0.97), parquet.COMPRESSIONS, strict=True),
        ("random text", 0.4, "snappy"),
        ("integer", 0, "snappy"),
        ("integer", 0.9, "snappy"),
        ("text", 0.97, "snappy"),
    ],
)
def test_any_rows_are_those_of_arrow(store, small_pages, key, null_share, compression):
    given, random = events(1, 4000, key, null_share), Random(1)
    store.load("t", given, key="k", time="ts", buckets=1, compression=compression)
    stored = only_run(store)
    assert set(stored.directory.columns) == {"k", *DECODED}
    assert stored.by_arrow.equals(
        given.sort_by([("k", "ascending", "at_start"), ("ts", "ascending", "at_start")])
    )
    source = RunReader(stored.reader, stored.run, stored.scan)
    for start, stop in [(0, 4000), *(sorted(random.sample(range(4001), 2)) for _ in range(20))]:
        found = source.read(range(start, stop))
        found.validate(full=True)
        for name in found.column_names:
            plain = arrays.contiguous(arrays.decoded(found[name]))
            assert plain.equals(arrays.contiguous(stored.by_arrow[name][start:stop])), name
    scan = replace(stored.scan, schema=pa.schema(map(stored.scan.schema.field, ["k", *DECODED])))
    keyed = range(stored.by_arrow["k"].null_count, 4001)
    spans = [range(*sorted(random.sample(keyed, 2))) for _ in range(6)]
    (found,) = read_together([(RunReader(stored.reader, stored.run, scan), own) for own in spans])
    expected = pa.concat_tables(stored.by_arrow[own.start : own.stop] for own in spans)
    found.validate(full=True)
    for name in found.column_names:
        assert arrays.decoded(found[name]).equals(expected[name]), name
    keys = ordered(arrays.contiguous(stored.by_arrow["k"]).drop_null()).to_pylist()
    reader = DirectoryReader(stored.reader, stored.run, stored.directory)
    for wanted in ordered(KEYS[key](range(300))).to_pylist():
        assert reader.first_row(wanted) == 4000 - len(keys) + bisect_left(keys, wanted)


@pytest.mark.embedded
def test_large_pages_are_those_of_arrow(store):
    store.load("t", events(2, 70_000), key="k", time="ts", buckets=1)
    stored = only_run(store)
    assert stored.directory.columns["many"].has_plain_text
    assert store.map_buckets(lambda bucket: bucket, "t").to_arrow().equals(stored.by_arrow)


@pytest.mark.embedded
@pytest.mark.parametrize("compression", ["snappy", "none"])
def test_wrong_bytes_in_a_page_stay_within_the_buffers(store, compression):
    store.load(
        "t", events(3, 300, null_share=0.2), key="k", time="ts", buckets=1, compression=compression
    )
    stored, random, refused = only_run(store), Random(1), 0

    def read(start, stop):
        data = bytearray(stored.reader.read(stored.run.file, start, stop))
        at = random.choice([random.randrange(16), random.randrange(len(data))])
        data[at] ^= random.randrange(256)
        return pa.py_buffer(data)

    for name in ("ts", "long", "few", "many"):
        column = stored.directory.columns[name]
        for _ in range(400):
            try:
                found, _ = decode([Part.of(column, read, range(300))])
            except DamageError:
                refused += 1
            else:
                kind = (
                    pa.dictionary(pa.int32(), pa.binary())
                    if name in ("few", "many")
                    else pa.int64()
                )
                found.cast(kind).validate(full=True)
    assert refused > 100


@pytest.mark.parametrize("size", [0, 5 * BLOCK_BYTES, 5 * BLOCK_BYTES + 1])
def test_checksums_are_the_same_when_computed_at_once(size):
    data = memoryview(Random(1).randbytes(size))
    assert checksums_at_once(data) == checksums(data)


@pytest.mark.embedded
@pytest.mark.parametrize(("room", "are_kept"), [(2**20, True), (0, False)])
def test_keys_are_read_again_only_if_there_was_no_room(store, monkeypatch, room, are_kept):
    monkeypatch.setattr("cohabit.tables.read.directories._KeptKeys.most", room)
    store.load("t", events(8, 300).select(["k"]), key="k", buckets=1)
    stored, totals = only_run(store), []
    for _ in range(2):
        RunReader(stored.reader, stored.run, stored.scan).read(range(300))
        totals.append(stored.reader.bytes_local)
    assert (totals[0] == totals[1]) == are_kept


def test_other_readers_see_plain_parquet(store):
    given = events(4, 500, null_share=0.1).select(["k", "ts", "long", "few"])
    store.load("t", given, key="k", time="ts", buckets=1)
    path = path_of(store, "t")
    assert rows(duckdb.read_parquet(path).to_arrow_table()) == rows(given)
    assert rows(polars.read_parquet(path).to_arrow()) == rows(given)
    codecs = pq.read_metadata(path).row_group(0)
    assert {codecs.column(index).compression for index in range(4)} == {"SNAPPY"}


@pytest.mark.also_on_hdfs
def test_a_look_up_reads_only_its_pages(store):
    random = np.random.default_rng(5)
    keys = pa.array([f"user {n}" for n in range(5000)]).take(random.integers(0, 5000, 500_000))
    given = pa.table({"k": keys, "v": random.integers(0, 2**62, len(keys))})
    store.load("t", given, key="k", buckets=1)
    (file,) = store.ls()
    for query in (
        "FROM t WHERE k = 'user 2500'",
        "SELECT sum(v) FROM t WHERE k IN ('user 7', 'x')",
    ):
        result = store.sql(query)
        assert rows(result) == rows(oracle(query, t=given))
        assert result.stats.bytes_local + result.stats.bytes_remote < file["bytes"] / 3


@pytest.mark.embedded
def test_a_run_without_a_directory_loses_no_row(store, monkeypatch):
    given = events(6, 900, null_share=0.1).select(["k", "ts", "long", "few"])
    store.load("whole", given, key="k", time="ts", buckets=1)
    with monkeypatch.context() as patch:
        patch.setattr(
            "cohabit.tables.layout.key_directory.SortedKeys.added_to", lambda _, file, *rest: file
        )
        store.load("t", given, key="k", time="ts", buckets=1)
    assert only_run(store).directory is None
    key = given["k"].drop_null()[0].as_py()
    queries = [
        "SELECT k, count(*), max(ts) FROM {} GROUP BY k",
        "SELECT few, count(*) FROM {} GROUP BY few",
        f"FROM {{}} WHERE k = '{key}'",
        "FROM sessionize({}, gap := '1m')",
    ]
    for _ in range(2):
        for query in queries:
            assert rows(store.sql(query.format("t"))) == rows(store.sql(query.format("whole")))
        store.compact("t")
        assert only_run(store).directory is not None
    assert store.compact().files == 0


def test_a_damaged_directory_is_read_elsewhere_and_repaired(cluster):
    given = events(7, 900).select(["k", "ts"])
    cluster.load("t", given, key="k", time="ts", buckets=1)
    paths = list(replicas(cluster, "t").values())
    whole = paths[0].read_bytes()
    for path in paths[:2]:
        flip(path, whole.index(MAGIC) - 40)
    query = "SELECT k, count(*) FROM t GROUP BY k"
    assert rows(cluster.sql(query)) == rows(oracle(query, t=given))
    assert cluster.repair()["problems"] == []
    assert {path.read_bytes() for path in replicas(cluster, "t").values()} == {whole}


@pytest.mark.parametrize("seed", range(4))
def test_keys_are_lined_up_as_python_sorts_them(seed):
    random = Random(seed)
    prefix = b"a common prefix " * (seed % 2)
    pool = [
        prefix + bytes(random.choices(b"\0a\xff", k=random.randrange(4))) * random.randrange(9)
        for _ in range(200)
    ]
    runs = [sorted(random.choices(pool, k=random.randint(1, 300))) for _ in range(1 + 2 * seed)]
    found = segments([pa.record_batch({"k": pa.array(run, pa.binary())}) for run in runs])
    everything = [key for run in runs for key in run]
    assert found.keys["k"].to_pylist() == sorted(set(everything))
    order = sorted(range(len(everything)), key=everything.__getitem__)
    assert arrays.ranges(found.starts, found.stops).tolist() == order


def test_compression_is_kept_by_a_table_and_chosen_for_results(store, tmp_path):
    def codecs(paths):
        return {pq.read_metadata(path).row_group(0).column(1).compression for path in paths}

    def stored(name):
        return codecs(replica["path"] for replica in store.locate(name))

    batch = pa.table({"k": [1, 2], "v": [3, 4]})
    store.load("t", batch, key="k", buckets=1)
    store.load("t", batch, compression="zstd")
    assert stored("t") == {"SNAPPY", "ZSTD"}
    store.compact()
    for path in store.path.glob("catalog.sqlite*"):
        path.unlink()
    store.recover()
    store.load("t", batch)
    store.delete("t", "k = 1")
    assert stored("t") == {"ZSTD"}
    store.sql("FROM t").into("u", compression="gzip")
    assert stored("u") == {"GZIP"}
    store.sql("FROM t").write(tmp_path / "usual.parquet")
    store.sql("FROM t").write(tmp_path / "small.parquet", compression="zstd")
    assert [codecs([tmp_path / f"{n}.parquet"]) for n in ("usual", "small")] == [
        {"SNAPPY"},
        {"ZSTD"},
    ]
    with pytest.raises(cohabit.UsageError, match="cannot be 'zip'"):
        store.load("t", batch, compression="zip")
    with pytest.raises(cohabit.UsageError, match="not for csv"):
        store.sql("FROM t").write(tmp_path / "t.csv", compression="gzip")
