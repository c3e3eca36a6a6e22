import csv
import io
import json

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from helpers import table_of


@pytest.mark.parametrize(
    ("name", "events", "hosts", "sessions"),
    [("nasa", 20_000, 1_656, 1_942), ("apache", 10_000, 1_753, 3_052)],
)
def test_web_logs(cluster, data, name, events, hosts, sessions):
    assert (
        cluster.load("log", data / f"weblogs/{name}.log.gz", key="host", time="time").rows == events
    )
    found = cluster.sessionize("log", gap="30m").to_arrow()
    assert (found.num_rows, len(found["host"].unique()), pc.sum(found["event_count"]).as_py()) == (
        sessions,
        hosts,
        events,
    )


@pytest.mark.slow
def test_flights(cluster, data):
    cluster.load("flights", data / "flights/flights.csv.gz", key="tailnum")
    cluster.load("planes", data / "flights/planes.csv", colocate_with="flights")
    inner = cluster.join("flights", "planes").to_arrow()
    assert (inner.num_rows, pc.sum(inner["seats"]).as_py()) == (284_170, 38_851_317)
    assert {"year", "year_right"} <= set(inner.column_names)
    left = cluster.join("flights", "planes", "left").stats
    assert (left.rows, left.local_tasks) == (336_776, left.tasks)


def test_csv_spectrum(store, data, tmp_path):
    paths = sorted((data / "formats/csv_spectrum/csvs").glob("*.csv"))
    assert len(paths) > 10
    for path in paths:
        expected = json.loads((path.parent.parent / "json" / f"{path.stem}.json").read_bytes())
        store.load(path.stem, path, key=next(iter(expected[0])), buckets=1)
        sink = io.BytesIO()
        store.map_buckets(lambda bucket: bucket, path.stem).write(sink)
        ours = csv.DictReader(io.StringIO(sink.getvalue().decode(), newline=""))
        assert sorted(ours, key=str) == sorted(expected, key=str), path.name


@pytest.mark.slow
@pytest.mark.embedded
def test_parquet_testing(store, data):
    """A folder gives each file its key, so that all of its own columns are plain data."""
    checked = 0
    for path in sorted((data / "formats/parquet_testing").rglob("*.parquet")):
        try:
            # Spark's times go past the year 2262, which nanoseconds cannot hold.
            unit = "us" if path.stem == "int96_from_spark" else "ns"
            expected = pq.read_table(path, coerce_int96_timestamp_unit=unit)
        except (pa.ArrowException, OSError):
            continue
        link = store.path.parent / path.stem / "part=1" / path.name
        link.parent.mkdir(parents=True)
        link.symlink_to(path)
        assert (
            store.load(path.stem, link, key="part", types={"part": "integer"}).rows
            == expected.num_rows
        )
        if expected.num_rows:
            ours = table_of(store, path.stem).drop_columns("part")
            assert ours.num_columns == expected.num_columns
            for got, wanted in zip(ours.columns, expected.columns, strict=True):
                assert _plain(got) == _plain(wanted), path.name
        checked += 1
    assert checked > 60


def _plain(column):
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if pa.types.is_timestamp(column.type):
        return column.type.unit, column.cast(pa.int64()).to_pylist()
    if pa.types.is_struct(column.type):
        return column.is_valid(), column.type.names, [_plain(child) for child in column.flatten()]
    # As text, NaN equals itself, and a negative zero is not a zero.
    return repr(column.to_pylist())


EXPORTS = {
    ("host", "time", "path"): """vhost-combined.log forwarded-for.log truncated-in-place.log
        kubernetes.log iis.log cloudfront.gz load-balancer.log haproxy.log logs.tar.gz
        docker-json.log""",
    ("ip", "ts", "path"): """delta-table spark-output/**/*.parquet compact-times.csv logfmt.log
        run-together.json wrapped-records.json odd-escapes.jsonl keys-by-case.jsonl unquoted.tsv
        events.orc events.avro""",
    ("id.orig_h", "ts", "uri"): "zeek-http.log",
    ("ip", "date,clock", "path"): "date-and-time.csv",
}


@pytest.mark.also_on_hdfs
@pytest.mark.parametrize("columns", EXPORTS, ids="-".join)
@pytest.mark.slow
def test_exports(store, data, columns):
    key, time, page = columns
    for name in EXPORTS[columns].split():
        given = "log" if name == "docker-json.log" else None
        store.load(name, f"{data}/exports/{name}", key=key, time=time, format=given, buckets=2)
        found = store.sessionize(name, agg=f"string_agg({page})").to_arrow().to_pylist()
        sessions = [
            (own, f"{start:%F %R}", pages) for own, _, start, *_, pages in map(dict.values, found)
        ]
        assert sorted(sessions) == [
            ("192.0.2.10", "2026-03-02 10:00", "/,/pricing"),
            ("192.0.2.10", "2026-03-02 11:35", "/signup"),
            ("198.51.100.7", "2026-03-02 10:04", "/docs"),
        ], name
