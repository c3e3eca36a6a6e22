"""`load --replace-where`: the matching rows are swapped for the batch in one commit."""

import pyarrow as pa
import pytest
from helpers import at, bag, rows, table_of

from cohabit.errors import InputError, UsageError
from cohabit.tables.admission import Admission

DAY = "ts::date = '2025-03-01'"
FIRST = "k,ts,v\n1,2025-03-01 10:00,1\n2,2025-03-01 11:00,2\n"
SECOND = "k,ts,v\n1,2025-03-01 12:00,3\n"
OTHERS = "k,ts,v\n1,2025-03-02 10:00,8\n3,,9\n"


def values(store, **options):
    return sorted(store.sql("SELECT v FROM t", **options).to_arrow()["v"].to_pylist())


@pytest.fixture
def days(store, write):
    files = [write("first.csv", FIRST), write("others.csv", OTHERS)]
    store.load("t", files, key="k", time="ts", buckets=2)
    return store


def test_a_day_is_replaced_and_taken_back(days, write):
    report = days.load("t", write("second.csv", SECOND), replace_where=DAY)
    assert (report.rows, report.replaced_rows, values(days)) == (1, 2, [3, 8, 9])
    before, last = days.history("t")
    assert (last["action"], last["added_rows"], last["removed_rows"]) == ("replace where", 1, 2)
    assert values(days, as_of=before["version"]) == [1, 2, 8, 9]
    days.undo("t")
    assert values(days) == [1, 2, 8, 9]


@pytest.mark.embedded
def test_known_files_are_applied_again_and_derived_tables_follow(days, write):
    totals = "SELECT k, sum(v)::INT AS v FROM t GROUP BY k"
    days.sql(totals).into("totals")
    for text, expected in (
        (SECOND, [3]),
        (SECOND, [3]),
        (FIRST, [1, 2]),
        ("", []),
        (FIRST, [1, 2]),
    ):
        days.load("t", write("first.csv", text), replace_where=DAY)
        assert values(days) == [*expected, 8, 9]
        assert [table["stale"] for table in days.status()["tables"]] == [False, True]
        days.refresh()
        assert rows(table_of(days, "totals")) == rows(days.sql(totals))
    assert days.load("t", write("second.csv", SECOND)).skipped_inputs == 1


@pytest.mark.embedded
@pytest.mark.parametrize("unique", [None, "v"])
@pytest.mark.parametrize("time", ["2025-03-02 10:00", ""])
def test_a_row_outside_the_condition_is_refused(days, write, time, unique):
    with pytest.raises(InputError, match="false or null"):
        days.load("t", write("a.csv", f"{SECOND}1,{time},8\n"), replace_where=DAY, unique=unique)
    assert len(days.history()) == 1 and days.check()["problems"] == []


@pytest.mark.embedded
def test_other_refusals(days, write, tmp_path):
    file = write("second.csv", SECOND)
    for condition in ("", "nothing = 1", "random() < 2", "v"):
        with pytest.raises(UsageError, match="--replace-where"):
            days.load("t", file, replace_where=condition)
    for other in ("replace", "upsert"):
        with pytest.raises(UsageError, match="which rows to replace"):
            days.load("t", file, replace_where=DAY, **{other: True})
    with pytest.raises(InputError, match="every row"):
        bad = write("bad.csv", "k,ts,v\nx,2025-03-01 12:00,3\n")
        days.load("t", bad, replace_where=DAY, rejects=tmp_path / "rejects.csv")
    assert len(days.history()) == 1


@pytest.mark.embedded
def test_only_the_rows_that_stay_make_duplicates(days, write):
    batch = write("a.csv", f"{FIRST}1,2025-03-01 15:00,8\n")
    for _ in range(2):
        assert days.load("t", batch, replace_where=DAY, unique="v").duplicate_rows == 1
        assert values(days) == [1, 2, 8, 9]


@pytest.mark.embedded
def test_a_new_table_and_a_new_column(store):
    store.load("t", pa.table({"k": [1], "v": [1]}), everywhere=True, replace_where="true")
    for value in (2, 3):
        store.load("t", pa.table({"v": [value], "day": ["a"]}), replace_where="day = 'a'")
    assert rows(table_of(store, "t")) == bag((1, 1, None), (None, 3, "a"))


@pytest.mark.slow
@pytest.mark.embedded
def test_a_layer(store, write):
    shapes = 'v,shape\n{},"LINESTRING (0 0, 9 9)"\n'
    points = "".join(f"0,POINT ({n} {n})\n" for n in range(8))
    store.load(
        "t", write("a.csv", shapes.format(1) + points), geometry="shape", crs="none", buckets=4
    )
    assert store.load("t", write("b.csv", shapes.format(2)), replace_where="v > 0").replaced_rows
    assert values(store) == [0] * 8 + [2] and store.check()["problems"] == []


def test_a_load_that_comes_between(days, write, monkeypatch):
    write_batch = Admission.write

    def writing(self, *arguments):
        runs = write_batch(self, *arguments)
        monkeypatch.setattr(Admission, "write", write_batch)
        times = [at("2025-03-01 20:00"), at("2025-03-03 20:00")]
        days.load("t", pa.table({"k": [5, 5], "ts": times, "v": [6, 7]}))
        return runs

    monkeypatch.setattr(Admission, "write", writing)
    assert days.load("t", write("second.csv", SECOND), replace_where=DAY).replaced_rows == 3
    assert values(days) == [3, 7, 8, 9]


@pytest.mark.embedded
def test_a_file_that_is_given_twice_is_read_once(days, write):
    files = [write("first.csv", FIRST)] * 2 + [write("copy.csv", FIRST)]
    assert days.load("t", files, replace_where=DAY).skipped_inputs == 2
    assert values(days) == [1, 2, 8, 9]
    assert days.load("t", files, replace_where=DAY, again=True).rows == 6


@pytest.mark.embedded
def test_a_lost_run_comes_back_from_a_file_that_was_applied_twice(days, write):
    file = write("second.csv", SECOND)
    days.load("t", file, replace_where=DAY)
    before = set(days.path.glob("nodes/*/tables/t/*.parquet"))
    days.load("t", file, replace_where=DAY)
    (set(days.path.glob("nodes/*/tables/t/*.parquet")) - before).pop().unlink()
    assert days.load("t", file).restored_rows == 1 and values(days) == [3, 8, 9]
