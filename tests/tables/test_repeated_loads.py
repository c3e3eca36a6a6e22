import gzip
import io
import json
import os
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import column, flip, records, replicas

import cohabit
from cohabit import InputError, StoreError
from cohabit.ingest.survey import Ledger
from cohabit.tables.publish import Publisher

embedded = pytest.mark.embedded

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


def keys(store, table="t"):
    return column(store, table, "k", by="k")


def as_records(numbers):
    return [{"k": number, "v": f"é{number}"} for number in numbers]


def as_csv(numbers):
    return "k,v\n" + "".join(f"{number},é{number}\n" for number in numbers)


EXPORTS = {
    "CSV": as_csv,
    "CSV from Windows": lambda ns: ("Orders\n" + as_csv(ns)).replace("\n", "\r\n").encode("utf-16"),
    "CSV with no last line end": lambda ns: as_csv(ns).rstrip(),
    "packed CSV": lambda ns: gzip.compress(as_csv(ns).encode()),
    "JSON Lines": lambda ns: "\ufeff" + "".join(f"{json.dumps(r)}\n" for r in as_records(ns)),
    "array": lambda ns: json.dumps(as_records(ns)),
    "wrapped": lambda ns: json.dumps({"records": as_records(ns)}),
    "wrapped and indented": lambda ns: json.dumps({"records": as_records(ns), "a": 1}, indent=2),
    "wrapped in UTF-16": lambda ns: json.dumps({"records": as_records(ns)}, indent=1).encode(
        "utf-16"
    ),
}


@embedded
@pytest.mark.parametrize("count", [3, 600])
@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_with_new_first_rows_adds_only_those(store, write, caplog, kind, count):
    def load(name, count):
        path = write(name, EXPORTS[kind](range(count)[::-1]))
        return store.load("t", path, key="k", buckets=1).rows

    loads = [("a", count), ("a", count + 1), ("a (1)", count + 3), ("a", count + 3)]
    assert [load(*each) for each in loads] == [count, 1, 2, 0]
    assert keys(store) == list(range(count + 3)) and "may now be there twice" not in caplog.text


@embedded
@pytest.mark.parametrize("count", [3, 600])
@pytest.mark.parametrize("kind", [kind for kind in EXPORTS if kind.startswith(("array", "wrap"))])
def test_a_json_document_with_new_last_records_adds_only_those(store, write, kind, count):
    for size in (count, count + 2):
        store.load("t", write("a.json", EXPORTS[kind](range(size))), key="k", buckets=1)
    assert keys(store) == list(range(count + 2))


@embedded
def test_a_list_that_grows_beside_the_records_gives_no_rows(store, write):
    for errors in ([{"code": 1}], [{"code": 1}, {"code": 2}]):
        text = json.dumps({"records": as_records(range(3)), "errors": errors})
        store.load("t", write("a.json", text), key="k", buckets=1)
    assert keys(store) == [0, 1, 2]


@pytest.mark.slow
def test_exports_at_a_url_that_hold_each_other_count_once(cluster, write, tmp_path, caplog):
    for name, count in zip("abcdef", (5, 3, 9, 5, 700, 4), strict=True):
        write(f"in/{name}.csv", as_csv(range(count)[::-1]))
    write("in/g.csv", as_csv([*range(700)[::-1], 700]))
    assert cluster.load("t", url := f"file://{tmp_path}/in", key="k", buckets=2).rows == 701
    write("in/h.csv", as_csv([701, *range(700)[::-1], 700]))
    assert cluster.load("t", url).rows == 1 and keys(cluster) == list(range(702))
    assert "has changed" not in caplog.text
    assert cluster.load("t", f"file://{write('in/h.csv', as_csv([800]))}").rows == 1
    assert "h.csv has changed since it was loaded" in caplog.text


@embedded
def test_the_rows_that_an_export_added_can_be_brought_back(store, write):
    store.load("t", write("a.csv", as_csv([1, 0])), key="k", buckets=1)
    first = store.ls()
    store.load("t", path := write("a.csv", as_csv([2, 1, 0])), compact=False)
    (added,) = (file for file in store.ls() if file not in first)
    flip(*replicas(store, added["name"]).values())
    assert store.load("t", path).restored_rows == 1 and keys(store) == [0, 1, 2]


@embedded
@pytest.mark.parametrize("kind", ["CSV", "packed CSV", "wrapped"])
def test_lost_rows_come_back_from_a_later_export(store, write, kind):
    for count in (600, 602, 603):
        path = write("a", EXPORTS[kind](range(count)[::-1]))
        store.load("t", path, key="k", buckets=1, compact=False)
    for file in store.ls():
        flip(*replicas(store, file["name"]).values())
    assert store.load("t", path).restored_rows == 603 and keys(store) == list(range(603))


@embedded
def test_lost_rows_come_back_from_a_later_export_that_is_not_kept_in_memory(
    store, write, monkeypatch
):
    monkeypatch.setattr("cohabit.ingest.survey.READ_BYTES", 4096)
    monkeypatch.setattr("cohabit.ingest.exports.READ_BYTES", 4096)
    test_lost_rows_come_back_from_a_later_export(store, write, "CSV")


@embedded
def test_records_that_differ_only_in_a_list_are_no_exports_of_each_other(store, write, tmp_path):
    for number, items in enumerate((["a"], ["a", "b"], ["c", "a"])):
        write(f"in/{number}.json", json.dumps({"k": 1, "items": items}, indent=1))
    assert store.load("t", tmp_path / "in", key="k", buckets=1).rows == 3


@embedded
@pytest.mark.parametrize("kind", ["CSV", "array", "wrapped"])
def test_no_file_has_grown_from_another_that_has_no_rows(store, write, caplog, kind):
    for name, numbers in (("a", [1]), ("b", [])):
        store.load("t", write(name, EXPORTS[kind](numbers)), key="k", buckets=1)
    caplog.clear()
    assert store.load("t", write("c", EXPORTS[kind]([2, 3]).rstrip())).rows == 2
    assert caplog.messages == []


@embedded
@pytest.mark.parametrize("first", [0, 1000])
def test_a_known_start_does_not_hide_that_a_file_differs_later(store, write, caplog, first):
    changed = [*range(1500), -1, *range(1500, 1900)]
    for name, numbers in (("a", range(first)), ("b", range(2000)), ("c", changed)):
        store.load("t", write(name, as_csv(numbers)), key="k", buckets=1, types={"k": "integer"})
    assert store.load("t", write("c", as_csv([*changed, -2]))).rows == 1
    assert caplog.text.count("may now be there twice") == 1


def written(writer):
    def export(numbers):
        writer(pa.Table.from_pylist(as_records(numbers)), sink := io.BytesIO())
        return sink.getvalue()

    return export


def write_orc(table, sink):
    from pyarrow import orc

    orc.write_table(table, sink)


def write_arrow(table, sink):
    with pa.ipc.new_file(sink, table.schema) as file:
        file.write(table)


REWRITTEN = {
    "Parquet": written(pq.write_table),
    "ORC": written(write_orc),
    "Arrow": written(write_arrow),
    "CSV with a row in the middle": lambda ns: as_csv(sorted(ns, key=lambda n: (n == 1, n))),
    "JSON with a count": lambda ns: json.dumps({"count": len(ns), "records": as_records(ns)}),
}


@embedded
@pytest.mark.parametrize("kind", REWRITTEN)
def test_any_other_change_of_a_loaded_file_gets_a_notice(store, write, caplog, kind):
    scheme = "file://" if kind == "Parquet" else ""
    for count in (2, 3):
        assert "has changed since" not in caplog.text
        path = write("a", REWRITTEN[kind](range(count)))
        store.load("t", f"{scheme}{path}", key="k", buckets=1)
    assert caplog.text.count("has changed since it was loaded") == 1


@embedded
def test_a_changed_file_is_known_by_another_spelling_of_its_path(store, write, caplog, monkeypatch):
    store.load("t", path := write("a.csv", "k\n1\n"), key="k", buckets=1)
    monkeypatch.chdir(write("a.csv", "k\n2\n").parent)
    store.load("t", path.name)
    assert "a.csv has changed since it was loaded" in caplog.text


@embedded
def test_only_a_load_that_was_committed_is_to_be_undone(store, write, caplog):
    store.load("t", write("a.csv", as_csv([1])), key="k", buckets=1)
    with pytest.raises(InputError):
        store.load("t", write("a.csv", as_csv([2]) + "1,2,3\n"))
    store.load("t", path := write("a.csv", as_csv([2])), dry_run=True)
    assert "would be there twice" in caplog.text and "undo" not in caplog.text
    store.load("t", path)
    assert "`cohabit undo t`" in caplog.text


@embedded
@pytest.mark.parametrize("count", [4, 100])
def test_a_log_is_not_taken_for_changed_when_its_oldest_part_goes(
    store, write, tmp_path, caplog, count
):
    days = [[LOG.format(day * count + line) for line in range(count)] for day in range(3)]
    for day, lines in enumerate(days):
        if day:
            write("logs/access.log.1", "".join(days[day - 1]))
        write("logs/access.log", "".join(lines[:-1]))
        store.load("t", tmp_path / "logs", key="host", buckets=1)
    assert len(records(store, "t")) == 3 * count - 1 and "twice" not in caplog.text


@embedded
def test_a_glob_passes_over_a_link_to_itself(store, write, tmp_path):
    write("in/a/1.csv", as_csv([1]))
    (tmp_path / "in/loop").symlink_to("loop")
    for pattern in ("**/*.csv", "*/*.csv", "*/1.csv"):
        assert store.load("t", f"{tmp_path}/in/{pattern}", key="k", buckets=1, again=True).rows == 1


@embedded
def test_a_log_that_was_rotated_is_not_taken_for_changed(store, write, tmp_path, caplog):
    lines = list(map(LOG.format, range(200)))
    store.load("t", write("logs/access.log", "".join(lines[:100])), key="host", buckets=1)
    write("logs/access.log.1", "".join(lines[:150]))
    for rest in ([], lines[150:]):
        write("logs/access.log", "".join(rest))
        store.load("t", tmp_path / "logs")
    assert len(records(store, "t")) == 200 and "has changed" not in caplog.text


@pytest.mark.slow
def test_many_small_known_files_take_linear_work_and_one_line(
    store, write, tmp_path, caplog, engine
):
    for number in range(200):
        write(f"in/{number}.csv", f"k,v\n{number},{'x' * number}\n")
    given = f"{'file://' * (engine == 'ray')}{tmp_path}/in/*.csv"
    compared, find = [], Ledger.possible_prefixes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Ledger,
            "possible_prefixes",
            lambda *given: compared.extend(found := find(*given)) or found,
        )
        reports = [store.load("t", given, key="k", buckets=1) for _ in range(2)]
    assert [(report.rows, report.skipped_inputs) for report in reports] == [(200, 0), (0, 200)]
    assert len(compared) <= 200
    assert [line for line in caplog.messages if "skipped" in line] == [
        "skipped 200 files that are already loaded; --again loads them twice"
    ]


def before_each_publishing(monkeypatch, change):
    """Return the attempts so far. `change` runs between each one's reading and its commit."""
    attempts, publish = [], Publisher.publish

    def publish_later(*given):
        with monkeypatch.context() as patch:
            patch.setattr(Publisher, "publish", publish)
            attempts.append(change(len(attempts)))
        return publish(*given)

    monkeypatch.setattr(Publisher, "publish", publish_later)
    return attempts


def test_a_load_goes_through_while_small_files_keep_coming(store, write, monkeypatch):
    store.load("t", write("first.csv", as_csv([0])), key="k", buckets=1)
    attempts = before_each_publishing(
        monkeypatch, lambda n: store.load("t", write(f"{n}.csv", as_csv([-n - 1])))
    )
    assert store.load("t", write("large.csv", as_csv(range(1, 2000)))).rows == 1999
    assert len(attempts) == 1


@pytest.mark.parametrize(("name", "theirs"), [("b.csv", [1, 2]), ("a.csv", [1998, 1999])])
def test_a_load_starts_over_if_a_part_of_it_came_meanwhile(
    store, write, tmp_path, monkeypatch, name, theirs
):
    def load_theirs(attempt):
        if attempt == 0:
            store.load("t", write(name, as_csv(theirs)))
            write("a.csv", as_csv(range(1, 2000)))

    store.load("t", write("first.csv", as_csv([0])), key="k", buckets=1)
    before_each_publishing(monkeypatch, load_theirs)
    store.load("t", write("a.csv", as_csv(range(1, 2000))))
    assert keys(store) == list(range(2000))


RETYPE = "SELECT * REPLACE (upper(v) AS v) FROM t"


@pytest.fixture
def nightly(store, write, tmp_path):
    """Loads a glob. It has done that once, and key 1 has been erased since."""

    def load(**options):
        return store.load("t", f"{tmp_path}/in/*.csv", **options).rows

    write("in/1.csv", as_csv([1, 2]))
    load(key="k", buckets=2)
    store.delete("t", where="k = 1")
    return load


@pytest.mark.also_on_hdfs
def test_a_table_that_is_made_from_itself_still_knows_its_inputs(store, write, nightly):
    store.sql(RETYPE).into("t", replace=True)
    write("in/2.csv", as_csv([3]))
    assert nightly() == 1 and keys(store) == [2, 3]
    store.undo("t")
    assert nightly() == 1 and keys(store) == [2, 3]


@embedded
@pytest.mark.parametrize("way", ["view", "copies", "new key", "twice", "backup", "recover"])
def test_inputs_stay_known_by_way_of(store, nightly, tmp_path, way):
    query, key = RETYPE, "v" if way == "new key" else None
    if way == "view":
        store.sql(f"CREATE VIEW w AS {RETYPE}")
        query = "FROM w"
    if way == "copies":
        store.sql(RETYPE).into("u")
        store.sql("FROM u").into("w")
        query = "FROM w"
    for _ in range(1 + (way == "twice")):
        store.sql(query).into("t", replace=True, key=key)
    if way == "backup":
        store.backup(tmp_path / "backup")
        (store := cohabit.open(tmp_path / "restored")).restore(tmp_path / "backup", tables=["t"])
    if way == "recover":
        shutil.copytree(store.path, tmp_path / "copy", ignore=shutil.ignore_patterns("catalog.*"))
        (store := cohabit.open(tmp_path / "copy")).recover()
    assert store.load("t", f"{tmp_path}/in/*.csv").rows == 0 and keys(store) == [2]


@embedded
def test_a_table_made_from_its_past_knows_the_inputs_of_then(store, write, nightly):
    then = store.history("t")[-1]["version"]
    write("in/2.csv", as_csv([3]))
    nightly()
    store.sql(RETYPE, as_of=then).into("t", replace=True)
    assert nightly() == 1 and keys(store) == [2, 3]


@embedded
def test_a_table_made_from_a_stale_copy_knows_the_inputs_of_then(store, write, nightly):
    store.sql("FROM t").into("u")
    store.sql("FROM u").into("w")
    write("in/2.csv", as_csv([3]))
    nightly()
    store.refresh("u")
    store.sql("FROM w").into("t", replace=True)
    assert nightly() == 1 and keys(store) == [2, 3]


@embedded
def test_a_table_that_is_dropped_and_made_from_its_copy_knows_its_inputs(store, nightly):
    store.sql(RETYPE).into("u")
    store.drop("t")
    store.sql("FROM u").into("t")
    assert nightly() == 0 and keys(store) == [2]


@embedded
def test_a_load_says_that_it_cannot_bring_back_what_a_query_made(store, nightly, caplog):
    store.sql(RETYPE).into("t", replace=True)
    for file in store.ls():
        flip(*replicas(store, file["name"]).values())
    assert nightly() == 0 and "has lost 1 row that cannot be brought back" in caplog.text


@embedded
@pytest.mark.parametrize("is_frame", [False, True])
def test_other_rows_in_its_place_make_a_table_forget_with_a_notice(
    store, nightly, caplog, is_frame
):
    result = store.sql("SELECT 7 AS k, 'x' AS v")
    if is_frame:
        store.load("t", result.to_arrow(), replace=True)
    else:
        result.into("t", replace=True, key="k")
    assert "has forgotten the 1 file" in caplog.text and nightly() == 2


def test_a_query_does_not_replace_a_table_that_has_changed_since(store, nightly, monkeypatch):
    before_each_publishing(monkeypatch, lambda _: store.delete("t", where="k = 2"))
    with pytest.raises(StoreError, match="has changed since the query read it"):
        store.sql(RETYPE).into("t", replace=True)
    assert store.sql("FROM t").to_arrow().num_rows == 0
