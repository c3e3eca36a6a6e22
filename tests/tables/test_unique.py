"""`load --unique`: a table never holds two rows with the same key and the same values there."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from random import Random

import pyarrow as pa
import pytest
from helpers import bag, lose_catalog, rows, table_of

import cohabit
from cohabit.errors import InputError, StoreError, UsageError
from cohabit.files.runtime.reader import Reader
from cohabit.tables.admission import Admission
from cohabit.tables.layout import unique_index

START = datetime(2025, 3, 1)


def frame(*listed, names=("k", "id", "v")):
    return pa.table(dict(zip(names, zip(*listed, strict=True), strict=False)))


def stored(store, name="t"):
    return rows(table_of(store, name))


def unique_of(store, name="t"):
    return next(table["unique"] for table in store.status()["tables"] if table["name"] == name)


def deliver_at_random(store, batches, size, key_of, id_of, **options):
    """Retries bear other times, so the first row of the input is not the first once sorted."""
    random, kept, seen = Random(1), [], set()
    schema = {"k": pa.array([key_of(0)]).type, "id": pa.array([id_of(0)]).type}
    schema = pa.schema(schema | {"ts": pa.timestamp("us")})
    for _ in range(batches):
        batch = [
            (
                random.choice([None, key_of(0), key_of(0), key_of(random.randrange(30))]),
                None if random.random() < 0.1 else id_of(random.randrange(size // 3)),
                START + timedelta(seconds=random.randrange(10**6)),
            )
            for _ in range(size)
        ]
        before = len(kept)
        for row in batch:
            if row[1] is None or row[:2] not in seen:
                kept.append(row)
                seen.add(row[:2])
        table = frame(*batch, names=schema.names).cast(schema)
        given = pa.Table.from_batches(table.to_batches(40))
        report = store.load("t", given, time="ts", **options)
        assert (report.rows, report.duplicate_rows) == (
            len(kept) - before,
            size - len(kept) + before,
        )
        options = {}
    assert stored(store) == bag(*kept)
    assert store.check()["problems"] == []


@pytest.mark.also_on_hdfs
def test_the_first_row_stays(store):
    deliver_at_random(store, 3, 90, str, "event number {}".format, key="k", unique="id", buckets=2)
    assert unique_of(store) == ["id"]


@pytest.mark.slow
def test_across_the_runs_of_one_batch_and_merges(store, tiny_buffers):
    deliver_at_random(store, 5, 400, int, int, key="k", unique="ID", buckets=2)
    before = table_of(store, "t")
    known = before.drop_null()
    assert store.load("t", known, unique="").rows == known.num_rows
    with pytest.raises(InputError, match=f"has {known.num_rows} duplicate rows"):
        store.load("t", known, unique="id")
    store.undo("t")
    assert store.load("t", known).rows == 0 and stored(store) == rows(before)


@pytest.mark.embedded
def test_a_table_that_is_everywhere_and_has_no_key(store):
    store.load("t", frame((1, 1), (1, 2)), everywhere=True)
    store.load("t", frame((2, 2), (2, 3), (3, 3)), unique="id")
    assert stored(store) == bag((1, 1), (1, 2), (2, 3))


def test_equal_hashes_are_no_duplicates(store, monkeypatch):
    monkeypatch.setattr(unique_index, "_mix_into", lambda hashes, numbers, rows: 0)
    deliver_at_random(store, 2, 90, str, str, key="k", unique="id", buckets=1)


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("first", "second", "added"),
    [
        ([0.0, float("nan"), -0.0], [-0.0, -float("nan"), 1.5], 1),
        (pa.array([1, 2], pa.int8()), [2, 2**40], 1),
        ([1, 2], [2.0, 2.5], 1),
        ([None, None], ["a", "a", None], 2),
        ([Decimal("1.5")], [Decimal("1.50"), Decimal("10.25")], 1),
        ([date(2025, 3, 1)], [START, START + timedelta(1)], 1),
        ([True], [True, False], 1),
        ([b"", b"a"], [b"\0", b"", b"a\0", b"a"], 2),
    ],
)
def test_values_are_compared_in_the_widened_type(store, first, second, added):
    store.load("t", pa.table({"k": [1] * len(first), "id": first}), key="k", unique="id")
    assert store.load("t", pa.table({"k": [1] * len(second), "id": second})).rows == added


@pytest.mark.embedded
def test_a_column_that_becomes_text(store, write):
    store.load("t", frame((1, 7)), key="k", unique="id")
    assert store.load("t", write("a.csv", "k,id\n1,7\n1,x\n"), types={"id": "text"}).rows == 1
    assert stored(store) == bag((1, "7"), (1, "x"))


@pytest.mark.embedded
def test_several_columns_and_a_null_key(store):
    batch = frame((None, 1, 1), (None, 1, 1), (1, 1, 1), (1, 1, 2), (1, 1, None), (1, 1, None))
    assert store.load("t", batch, key="k", unique="id,v").duplicate_rows == 1
    assert store.load("u", batch, key="k", unique=["k", "id"]).duplicate_rows == 3


@pytest.mark.embedded
def test_turning_it_on_and_off(store, write, caplog):
    file = write("a.csv", "k,id,v\n1,1,a\n1,1,b\n2,1,c\n")
    store.load("t", file, key="k", buckets=2)
    with pytest.raises(InputError, match="has 1 duplicate row already"):
        store.load("t", frame((3, 3, "d")), unique="id")
    assert stored(store).total() == 3 and unique_of(store) == []
    assert store.status()["format"] == 2
    store.delete("t", "v = 'b'")
    assert store.load("t", file, unique="id").skipped_inputs == 1
    assert store.load("t", file, again=True).duplicate_rows == 3
    store.undo("t", to=store.history("t")[0]["version"])
    assert unique_of(store) == [] and "no longer has --unique 'id'" in caplog.text
    assert store.load("t", file, replace=True, unique="id").rows == 2
    assert store.load("t", file, again=True, unique="").rows == 3


def test_other_ways_to_write(store):
    store.load("t", frame((1, 1, "a"), (2, 1, "b")), key="k", unique="id", buckets=2)
    assert store.load("t", frame((1, 1, "c"), (1, 1, "d")), upsert=True).duplicate_rows == 1
    store.rebucket("t", buckets=3, key_type="text")
    store.load("t", frame(("1", 1, "e"), ("1", 2, "f")))
    assert stored(store) == bag(("1", 1, "c"), ("2", 1, "b"), ("1", 2, "f"))
    store.sql("FROM t UNION ALL FROM t").into("t", replace=True)
    store.delete("t", "id = 2")
    assert store.load("t", frame(("1", 2, "g"), ("2", 1, "h"))).rows == 1
    store.load("t", frame(("1", 1, "i"), ("1", 1, "j")), replace=True)
    assert stored(store) == bag(("1", 1, "i"))


@pytest.mark.embedded
def test_refusals(store):
    store.load("t", frame(("a", 1, [1])), key="k", unique="id")
    store.load("u", frame(("a", 1)), key="k")
    for message, work in {
        "no column 'idd'": lambda: store.load("u", frame(("a", 1)), unique="idd"),
        "no column 'id'": lambda: store.load("t", frame(("a",)), replace=True),
        "cannot compare": lambda: store.load("u", frame(("a", 1, [1])), unique="v"),
        "blank": lambda: store.load("u", frame(("a", 1)), unique="id,"),
        "has --unique 'id'": lambda: store.load("t", frame(("a", 1)), unique="k"),
        "spatial layer": lambda: store.load("w", frame((1, 1)), xy="k,id", unique="id"),
        "cannot stand for a query": lambda: store.sql("FROM u").into("t", replace=True),
        "may become one": lambda: store.rebucket("t", key_type="uuid"),
    }.items():
        with pytest.raises(UsageError, match=message):
            work()
    assert len(store.history()) == 2


@pytest.mark.slow
@pytest.mark.embedded
def test_concurrent_loads(store):
    def load(number):
        batch = frame(*((n % 3, n) for n in range(number, number + 10)))
        return cohabit.open(store.path).load("t", batch, key="k", unique="id", buckets=2).rows

    store.init()
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(load, range(6))) == 15
    assert stored(store) == bag(*((n % 3, n) for n in range(15)))


def before_the_commit(monkeypatch, work):
    """Run other work once, between the next load's writing and its commit."""
    write = Admission.write

    def writing(self, *arguments):
        runs = write(self, *arguments)
        monkeypatch.setattr(Admission, "write", write)
        work()
        return runs

    monkeypatch.setattr(Admission, "write", writing)


def test_a_plain_load_that_meets_one_that_turns_it_on(store, monkeypatch):
    store.load("t", frame((1, 1)), key="k")
    before_the_commit(monkeypatch, lambda: store.load("t", frame((1, 2)), unique="id"))
    assert store.load("t", frame((1, 1), (1, 2))).duplicate_rows == 2
    store.load("u", frame((1, 1)), key="k")
    before_the_commit(monkeypatch, lambda: store.load("u", frame((1, 1))))
    with pytest.raises(InputError, match="duplicate row already"):
        store.load("u", frame((1, 2)), unique="id")


@pytest.mark.slow
def test_a_small_load_reads_little(store, monkeypatch):
    def events(ids):
        return pa.table({"k": [n % 1000 for n in range(len(ids))], "id": ids})

    random, sizes, read = Random(2), [], Reader.read
    ids = [random.randbytes(16).hex() for _ in range(102_000)]
    size = store.load("t", events(ids[2000:]), key="k", unique="id", buckets=1).bytes
    monkeypatch.setattr(
        Reader, "read", lambda *given: sizes.append((data := read(*given)).size) or data
    )
    assert store.load("t", events(ids[:2000])).rows == 2000
    assert 0 < sum(sizes) < size / 4


def test_check_finds_a_wrong_index_and_repair_mends_it(store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(unique_index, "_mix_into", lambda hashes, numbers, rows: 0)
        store.load("t", frame((1, 1), (1, 2)), key="k", unique="id")
    assert [problem["kind"] for problem in store.check()["problems"]] == ["directory"]
    assert store.repair()["problems"] == []
    assert store.load("t", frame((1, 1))).duplicate_rows == 1


def test_the_hash_is_that_of_the_stored_format():
    def mixed(state, value):
        state = (state ^ value) * 0x9E3779B97F4A7C15 % 2**64
        return state ^ state >> 32

    def digest(data):
        state = mixed(0, len(data))
        for word in [*(data[at : at + 8] for at in range(0, len(data) - 8, 8)), data[-8:]]:
            state = mixed(state, int.from_bytes(word, "little"))
        return state

    texts = [("é" * 20).encode()[:length] for length in range(26)]
    table = pa.table({"k": [-5] * len(texts), "id": texts})
    found = unique_index.HashedValues(table, ["k"], ["id"]).hashes.view("u8").tolist()
    of_key = mixed(mixed(0, -5 % 2**64), 1)
    assert found == [mixed(mixed(of_key, digest(text)), 1) for text in texts]


def test_it_survives_and_keeps_earlier_releases_out(store, tmp_path, monkeypatch):
    store.load("t", frame((1, 1)), key="k", unique="id")
    store.backup(tmp_path / "backup")
    (copy := cohabit.open(tmp_path / "copy")).restore(tmp_path / "backup")
    for each in (store, copy):
        lose_catalog(each)
        each.recover()
        assert each.load("t", frame((1, 1))).duplicate_rows == 1 and each.status()["format"] == 3
    monkeypatch.setattr("cohabit.catalog.changes.NEWEST_FORMAT", 2)
    monkeypatch.setattr("cohabit.backup.contents.NEWEST_FORMAT", 2)
    with pytest.raises(StoreError, match="newer"):
        copy.load("t", frame((1, 1)))
    with pytest.raises(StoreError, match="newer"):
        cohabit.open(tmp_path / "third").restore(tmp_path / "backup")
    lose_catalog(store)
    with pytest.raises(StoreError, match="newer"):
        store.recover()


@pytest.mark.slow
@pytest.mark.embedded
def test_rows_that_were_given_up_do_not_come_back_twice(store, write):
    file = write("a.csv", "k,id\n1,1\n1,2\n")
    store.load("t", file, key="k", unique="id", buckets=1)
    next(store.path.glob("nodes/*/tables/t/*.parquet")).unlink()
    store.repair(give_up=True)
    store.load("t", frame((1, 1)))
    assert store.load("t", file).restored_rows == 0
    assert store.load("t", file, again=True).rows == 1 and stored(store) == bag((1, 1), (1, 2))


def test_the_command(cli, write):
    file = write("a.csv", "k,id\n1,1\n1,1\n1,2\n")
    assert "left out 1 duplicate" in cli("load", "t", file, "--key", "k", "--unique", "id").stderr
    assert "replaced 2 rows" in cli("load", "t", file, "--replace-where", "k = 1").stderr
    assert json.loads(cli("status", "--json").stdout)["tables"][0]["unique"] == ["id"]


@pytest.mark.embedded
def test_another_key_makes_no_duplicates_of_distinct_rows(store):
    batch = frame((1, 1, "a"), (2, 1, "a"))
    store.load("t", batch, key="k", unique="id", buckets=1)
    with pytest.raises(UsageError, match="another key"):
        store.sql("FROM t").into("t", replace=True, key="v")
    with pytest.raises(UsageError, match="another key"):
        store.load("t", batch, replace=True, key="v")
    assert store.load("t", batch, replace=True, key="v,k").rows == 2
    assert store.load("t", batch, replace=True, key="v", unique="id").rows == 1


@pytest.mark.embedded
def test_ids_that_are_read_as_fractions_and_its_end_get_notices(store, write, caplog):
    file = write("a.csv", "k,id\n1,1.1\n1,1.10\n")
    assert store.load("u", file, key="k", unique="id", types={"id": "text"}).rows == 2
    store.load("t", file, key="k", unique="id")
    store.load("t", file, again=True)
    assert caplog.text.count("--type id=text") == 1
    store.load("t", file, unique="")
    assert "no longer has --unique 'id'" in caplog.text


@pytest.mark.embedded
def test_mistakes_show_early_and_hints_lose_nothing(store):
    store.load("t", frame((1, 1), (1, 1)), key="k")
    with pytest.raises(UsageError, match="names of columns"):
        store.load("t", frame((1, 2)), unique=5)
    with pytest.raises(UsageError, match="no column 'idd'"):
        store.load("t", frame((1, 2)), unique="idd", dry_run=True)
    with pytest.raises(InputError) as refusal:
        store.load("t", frame((1, 2)), unique="id")
    assert "--replace --unique" not in str(refusal.value)


@pytest.mark.embedded
def test_a_lost_run_whose_input_had_duplicates_names_the_way_out(store, write, caplog):
    file = write("a.csv", "k,id\n1,1\n1,1\n")
    store.load("t", file, key="k", unique="id", buckets=1)
    next(store.path.glob("nodes/*/tables/t/*.parquet")).unlink()
    assert store.load("t", file).restored_rows == 0
    assert "duplicates were left out" in caplog.text and "--again then adds" in caplog.text


@pytest.mark.embedded
def test_corrections_that_are_left_out_get_a_notice(store, write, caplog):
    store.load("t", write("a.csv", "k,id,v\n1,1,old\n"), key="k", unique="id")
    assert store.load("t", write("a.csv", "k,id,v\n1,1,new\n")).duplicate_rows == 1
    assert "--replace-where applies corrections" in caplog.text


@pytest.mark.embedded
def test_the_manuals_way_to_remove_duplicates_keeps_rows_with_no_id(store):
    manual = (Path(__file__).parents[2] / "docs" / "corrections.md").read_text()
    (query,) = re.findall(r'cohabit sql "([^"]+)" --into events --replace', manual)
    ids = [(1, event, START) for event in (1, 1, None, None)]
    store.load("events", frame(*ids, names=("user_id", "event_id", "ts")), key="user_id")
    store.sql(query).into("events", replace=True)
    assert stored(store, "events") == bag(*ids[1:])
