"""What a table has learned about its inputs' spelling, and values that clash with their column."""

from datetime import UTC, date, datetime
from itertools import count
from pathlib import Path

import pytest
from helpers import column, lose_catalog, types

import cohabit
from cohabit import InputError

embedded = pytest.mark.embedded


@pytest.fixture
def load(store, write):
    """Load cells as a file of their own, and return the table's last value."""
    numbers = count()

    def load_cells(*cells, into=store, **options):
        lines = [f"{(key := next(numbers))};{cell}\n" for cell in cells]
        path = write(f"{key}.csv", "".join(["k;v\n", *lines]))
        into.load("t", f"file://{path}", key="k", buckets=1, **options)
        return column(into, "t", "v")[-1]

    return load_cells


@embedded
@pytest.mark.parametrize(
    ("first", "options", "later", "expected"),
    [
        ("31.03.2026", {}, "04.01.2026", date(2026, 1, 4)),
        ("03/31/2026 10:00", {"time": "v"}, "04/01/2026 10:00", datetime(2026, 4, 1, 10)),
        ("03/02/2026", {"time_format": "%m/%d/%Y"}, "04/01/2026", date(2026, 4, 1)),
        ("1,5", {}, "1.234", 1234),
        ("1.5", {}, "1,234", 1234),
        ("7", {"decimal": ","}, "1,234", 1.234),
    ],
)
def test_earlier_input_settles_a_doubt(load, caplog, first, options, later, expected):
    load(first, **options)
    assert load(later) == expected
    assert "like the table's earlier input" in caplog.text


@embedded
def test_a_table_that_has_had_both_orders_asks_again(load, store):
    load("03/31/2026")
    assert load("13/04/2026", "04/01/2026") == date(2026, 1, 4)
    with pytest.raises(InputError, match="day-first or month-first"):
        load("05/01/2026")
    load("14/04/2026", replace=True)
    assert load("05/01/2026", replace=True) == date(2026, 1, 5)


@embedded
def test_dates_that_show_no_order_teach_none(load):
    load("2026-03-31", "01/01/2026")
    with pytest.raises(InputError, match="day-first or month-first"):
        load("05/01/2026")


def test_the_order_outlasts_the_catalog(load, store):
    store.init()
    load("03/31/2026")
    lose_catalog(store)
    store.recover()
    assert load("04/01/2026") == date(2026, 4, 1)


@embedded
def test_the_order_is_in_a_backup(load, store, tmp_path):
    load("03/31/2026")
    store.backup(tmp_path / "backup")
    (restored := cohabit.open(tmp_path / "restored")).restore(tmp_path / "backup")
    assert load("04/01/2026", into=restored) == date(2026, 4, 1)


@embedded
def test_lost_rows_come_back_in_the_order_that_they_were_read_in(load, store, tmp_path):
    load("03/31/2026", compact=False)
    before = {replica["path"] for replica in store.locate("t")}
    load("04/01/2026", compact=False)
    (lost,) = {replica["path"] for replica in store.locate("t")} - before
    load("13/04/2026", compact=False)
    Path(lost).unlink()
    assert store.load("t", tmp_path / "1.csv").restored_rows == 1
    assert column(store, "t", "v")[1] == date(2026, 4, 1)


@embedded
@pytest.mark.parametrize(
    ("usual", "odd", "cause"),
    [
        ("1772445660123", "1772445660", "in another unit"),
        ("1772445660", "1772445660123", "in another unit"),
        ("2026-03-02T10:01:00.123456789Z", "0001-01-01T00:00:00Z", "outside the years"),
    ],
)
def test_a_time_that_clashes_with_the_others(load, store, usual, odd, cause):
    with pytest.raises(InputError, match=f"line 4: '{odd}' in column 'v' is .*{cause}") as error:
        load(usual, usual, odd, time="v")
    assert "--null v=" in error.value.hint
    assert load(usual, usual, odd, time="v", null=f"v={odd}") is None
    assert column(store, "t", "v")[0].replace(microsecond=0, tzinfo=UTC).minute == 1


@embedded
def test_a_distant_time_after_nanoseconds(load):
    load("2026-03-02T10:01:00.123456789Z", time="v")
    with pytest.raises(InputError, match="1678 to 2261"):
        load("0001-01-01T00:00:00Z")


@embedded
@pytest.mark.parametrize("shape", ["{}\n", "[{}]"])
def test_a_null_among_json_floats(store, write, shape):
    for key, values in enumerate([["9.5", "100.0"], ['"n/a"', "20.0", "9.30", "1e3", '"2.0"']]):
        records = [f'{{"k": {10 * key + n}, "v": {value}}}' for n, value in enumerate(values)]
        text = shape.format((",\n" if "[" in shape else "\n").join(records))
        store.load("t", write(f"{key}.json", text), key="k", buckets=1)
    assert column(store, "t", "v") == [9.5, 100, None, 20, 9.3, 1000, 2]
    store.load("t", write("2.json", '{"k": 20, "v": "n/a"}\n{"k": 21, "v": "9.30"}\n'))
    assert types(store, "t")["v"] == "text"


@embedded
def test_a_fraction_too_fine_for_the_given_type_is_not_read_as_thousands(store, load, write):
    cents = {"types": {"v": "decimal(6,2)"}}
    with pytest.raises(InputError, match="decimal mark or a thousands separator"):
        load("1.555", **cents)
    numbers = write("numbers.jsonl", '{"k": 1, "v": 1.555}\n')
    for kind in ("decimal(6,2)", "integer"):
        with pytest.raises(InputError, match=r"1\.555.* is not of the type"):
            store.load("t", numbers, key="k", types={"v": kind})
    assert load("2,50", "1.555", **cents) == 1555
