import gzip
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import column, records

LOG = '10.0.0.{0} - - [01/Mar/2024:10:00:00 +0000] "GET /{0} HTTP/1.1" 200 1234 "-" "agent {0}"\n'
FORMATS = {
    "csv": ("k", "k,v\n" + "".join(f"{n},{n}000\n" for n in range(1, 5))),
    "jsonl": ("k", "".join(f'{{"k": {n}, "v": "é{n}"}}\n' for n in range(1, 5))),
    "log": ("host", "".join(map(LOG.format, range(1, 5)))),
}


def test_known_content_is_skipped_under_any_name(store, write, caplog):
    text = "k\n1\n2\n"
    store.load("t", write("a.csv", text), key="k")
    for name, content in [
        ("a.csv", text),
        ("renamed.csv", text),
        ("a.csv.1.gz", gzip.compress(text.encode())),
    ]:
        report = store.load("t", write(name, content))
        assert (report.rows, report.skipped_inputs) == (0, 1)
    assert "--again" in caplog.text
    assert store.load("t", write("a.csv", text), again=True).rows == 2
    assert store.load("other", write("a.csv", text), key="k").rows == 2
    assert store.load("t", write("a.csv", text), replace=True).rows == 2


def test_parquet_is_known_again_and_copies_in_one_load_count_once(store, tmp_path):
    for name in "ab":
        pq.write_table(pa.table({"k": [1]}), tmp_path / f"{name}.parquet")
    assert [store.load("t", f"{tmp_path}/*.parquet", key="k").rows for _ in range(2)] == [1, 0]


def test_a_new_file_under_an_old_name_is_loaded(store, write):
    store.load("t", write("today.csv", "k\n1\n"), key="k")
    store.load("t", write("today.csv", "k\n2\n"))
    assert column(store, "t", "k") == [1, 2]


@pytest.mark.parametrize("kind", FORMATS)
def test_a_log_loaded_as_it_grows_equals_the_whole(store, write, kind):
    key, text = FORMATS[kind]
    data = text.encode()
    store.load("whole", write("whole", data), key=key, buckets=1)
    two_lines = data.index(b"\n", data.index(b"\n") + 1) + 1
    for size in [*range(two_lines, len(data), 1 + len(data) // 60), len(data)]:
        store.load("grown", write("live", data[:size]), key=key, buckets=1)
    assert records(store, "grown") == records(store, "whole")


def test_a_rotated_log_adds_only_its_last_lines(store, write, tmp_path):
    lines = list(map(LOG.format, range(200)))
    store.load("t", write("logs/access.log", "".join(lines[:100])), key="host")
    write("logs/access.log.1.gz", gzip.compress("".join(lines[:150]).encode()))
    write("logs/access.log", "".join(lines[150:]))
    assert [store.load("t", tmp_path / "logs").rows for _ in range(2)] == [100, 0]
    assert sorted(column(store, "t", "path")) == sorted(f"/{n}" for n in range(200))


def test_a_held_line_is_loaded_once_the_file_has_gone_quiet(store, write, caplog):
    store.load("t", write("a.csv", "k,v\n1,10\n"), key="k")
    path = write("a.csv", "k,v\n1,10\n2,20")
    assert store.load("t", path).rows == 0 and "half written" in caplog.text
    os.utime(path, (0, 0))
    assert store.load("t", path).rows == 1
