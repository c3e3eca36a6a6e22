from datetime import UTC, date
from decimal import Decimal

import pyarrow as pa
import pytest
from helpers import at, column, table_of, types

from cohabit import InputError, UsageError

# Local files are parsed on the driver, whatever the engine.
pytestmark = pytest.mark.embedded


@pytest.fixture
def read(store, write):
    def load(*cells, delimiter=",", **options):
        lines = [f'{n}{delimiter}"{cell}"' for n, cell in enumerate(cells)]
        store.load(
            "t", write("a.csv", "\n".join([f"k{delimiter}v", *lines, ""])), key="k", **options
        )
        return column(store, "t", "v")

    return load


def utc(text):
    return at(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "-2", " 3 ", "", "NA", "null"], [1, -2, 3, None, None, None]),
        (["1", "2.5", "1e3", "-inf", ".5"], [1.0, 2.5, 1000.0, float("-inf"), 0.5]),
        (["0.30000000000000004", "0.10000000000000001"], [0.30000000000000004, 0.1]),
        (["9223372036854775807", "-9223372036854775808"], [2**63 - 1, -(2**63)]),
        (["9223372036854775808", "1"], [Decimal(2**63), Decimal(1)]),
        (["9007199254740993", "0.5"], [Decimal(2**53 + 1), Decimal("0.5")]),
        (["0.12345678901234567890123"], [Decimal("0.12345678901234567890123")]),
        (["TRUE", "false"], [True, False]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1 234,5", "0,25"], [1234.5, 0.25]),
        (["2024-03-01", "2024/3/2", "3 Mar 2024"], [date(2024, 3, day) for day in (1, 2, 3)]),
        (["2024-03-01", "2024-03-01 10:00"], [at("00:00"), at("10:00")]),
    ],
)
def test_inferred_values(read, cells, expected):
    found = read(*cells)
    assert (found, [type(v) for v in found]) == (expected, [type(v) for v in expected])


@pytest.mark.parametrize(
    "cells",
    [
        ["00501", "10001"],
        ["+4930123456", "1"],
        ["0x1F", "1"],
        ["1e999", "1"],
        ["1e-999", "1"],
        ["9" * 50],
        ["NA", "NA"],
        ["NA", "DE", ""],
        ["192.168.100.200"],
        ["2024-02-30", "2024-02-01"],
        ["2024-03-01 10:00", "2024-03-01 10:00Z"],
        [" a ", "yes"],
    ],
)
def test_what_no_type_holds_exactly_stays_text(read, cells):
    assert read(*cells) == cells


def test_one_late_value_makes_all_of_a_column_text(store, write, caplog, monkeypatch):
    monkeypatch.setattr("cohabit.ingest.text.READ_BYTES", 50_000)
    cells = [*(f"{n}.50" for n in range(100_000)), "C536379"]
    store.load(
        "t", write("a.csv", "k,v\n" + "".join(f"{n},{v}\n" for n, v in enumerate(cells))), key="k"
    )
    assert table_of(store, "t").sort_by("k")["v"].to_pylist() == cells
    assert "line 100002" in caplog.text and "C536379" in caplog.text


@pytest.mark.parametrize(
    ("null", "country", "noticed"),
    [(None, "NA", True), ("NA", None, False), ("amount=NA", "NA", False)],
)
def test_na_among_numbers_and_as_namibia(store, write, caplog, null, country, noticed):
    store.load("t", write("a.csv", "k,amount,country\n1,NA,DE\n2,5,NA\n"), key="k", null=null)
    assert (column(store, "t", "amount"), column(store, "t", "country")) == (
        [None, 5],
        ["DE", country],
    )
    assert ("'country'" in caplog.text and "--null" in caplog.text) == noticed


@pytest.mark.parametrize(
    ("cell", "delimiter", "by_point", "by_comma"),
    [("1,234", ",", 1234, 1.234), ("1.234", ";", 1.234, 1234)],
)
def test_an_ambiguous_number_needs_the_decimal_mark(read, cell, delimiter, by_point, by_comma):
    with pytest.raises(InputError, match=rf"(?s)line 3: '{cell}'.*--decimal"):
        read("7", cell, delimiter=delimiter)
    assert read("7", cell, delimiter=delimiter, decimal=".") == [7, by_point]
    assert read("7", cell, delimiter=delimiter, decimal=",", replace=True) == [7, by_comma]


@pytest.mark.parametrize(
    ("kind", "cell", "expected"),
    [
        ("text", "1", "1"),
        ("integer", "007", 7),
        ("float", "2", 2.0),
        ("decimal(6,2)", "1.5", Decimal("1.50")),
        ("boolean", "Y", True),
        ("date", "20240301", date(2024, 3, 1)),
        ("timestamp", "1709287200", utc("10:00")),
    ],
)
def test_given_types(read, kind, cell, expected):
    (found,) = read(cell, types={"V": kind})
    assert (found, type(found)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("kind", "cell"),
    [("integer", "1.5"), ("int8", "300"), ("decimal(4,1)", "1.25"), ("date", "soon")],
)
def test_a_given_type_never_rounds(read, kind, cell):
    with pytest.raises(InputError, match=f"line 2: '{cell}'"):
        read(cell, types={"v": kind})


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *(
            (cell, at("2024-03-13 14:05:06"))
            for cell in (
                "2024-03-13T14:05:06",
                "2024/03/13 14:05:06",
                "20240313140506",
                "13.03.2024 14:05:06",
                "3/13/2024 2:05:06 PM",
                "Mar 13, 2024 14:05:06",
                "Wed Mar 13 14:05:06 2024",
                " 2024-03-13 14:05:06,000 ",
            )
        ),
        *(
            (cell, utc("2024-03-13 14:05:06"))
            for cell in (
                "2024-03-13T14:05:06Z",
                "2024-03-13 19:35:06+05:30",
                "2024-03-13 14:05:06 UTC",
                "13/Mar/2024:10:05:06 -0400",
                "Wed, 13 Mar 2024 14:05:06 GMT",
                "1710338706",
                "1710338706000",
                "1710338706000000",
                "1710338706000000000",
            )
        ),
        ("1710338706.25", utc("2024-03-13 14:05:06.25")),
        ("-1000000000.5", utc("1938-04-24 22:13:19.5")),
        ("2024-03-13", at("2024-03-13 00:00")),
        ("3/13/2024 12:01 am", at("2024-03-13 00:01")),
    ],
)
def test_spellings_of_the_time_column(read, cell, expected):
    assert read(cell, time="v") == [expected]


@pytest.mark.parametrize(
    "value", [1710338706, 1710338706000, 1710338706.0, 1710338706 * 10**9, "2024-03-13T14:05:06Z"]
)
def test_the_time_column_of_a_frame_may_be_numbers_or_text(store, value):
    store.load("t", pa.table({"k": [1], "v": [value]}), key="k", time="v")
    assert column(store, "t", "v") == [utc("2024-03-13 14:05:06")]


def test_a_spreadsheets_day_numbers(read):
    assert read("45352.4166666667", time="v", time_format="excel") == [at("10:00")]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("k\tv\tprice\n1\t1.200\t19,99\n", 1200),
        ("k;v;price\n1;1.200;19.99\n", 1.2),
        ('k,v,price\n1,"1,200",19.99\n', 1200),
        ('k,v,price\n1,"1,200","19,99"\n', 1.2),
    ],
)
def test_another_column_can_prove_the_decimal_mark(store, write, text, count):
    store.load("t", write("a.csv", text), key="k")
    assert (column(store, "t", "v"), column(store, "t", "price")) == ([count], [19.99])


def test_a_key_given_as_float_must_still_be_whole(store, write):
    store.load("t", write("a.jsonl", '{"k": 7.0}\n'), key="k")
    store.load("u", write("a.csv", "k\n7\n"), key="k", types={"k": "float"})
    assert column(store, "t", "k") == column(store, "u", "k") == [7]
    with pytest.raises(InputError, match=r"7\.5"):
        store.load("v", write("b.csv", "k\n7.5\n"), key="k", types={"k": "float"})


def test_nanoseconds_are_kept(store, read):
    read("2024-03-01 10:00:00.123456789", time="v")
    assert table_of(store, "t")["v"][0].value % 10**9 == 123456789


def test_day_and_month_are_never_guessed(read):
    with pytest.raises(InputError, match=r"(?s)line 3: '01/02/2024 10:00'.*--time-format"):
        read("01/01/2024 10:00", "01/02/2024 10:00", time="v")
    for given, day in [
        ("day-first", "02-01"),
        ("month-first", "01-02"),
        ("%d/%m/%Y %H:%M", "02-01"),
    ]:
        assert read("01/02/2024 10:00", time="v", time_format=given, replace=True) == [
            at(f"2024-{day} 10:00")
        ]
    assert read("01/02/2024", "01/13/2024", time="v", replace=True)[0] == at("2024-01-02 00:00")
    with pytest.raises(InputError, match="line 3"):
        read("13/01/2024", "01/13/2024", time="v", replace=True)


def test_a_time_zone_settles_times_that_have_none(read):
    cells = "2024-07-01 12:00", "2024-01-01 12:00Z"
    with pytest.raises(InputError, match="--timezone"):
        read(*cells, time="v")
    assert read(*cells, time="v", timezone="Europe/Berlin") == [
        utc("2024-07-01 10:00"),
        utc("2024-01-01 12:00"),
    ]


def test_the_hour_that_a_zone_has_twice(read):
    options = {"time": "v", "timezone": "Europe/Berlin", "replace": True}
    with pytest.raises(InputError, match="--dst"):
        read("2024-10-27 02:30", **options)
    assert read("2024-10-27 02:30", dst="earlier", **options) == [utc("2024-10-27 00:30")]
    assert read("2024-10-27 02:30", dst="later", **options) == [utc("2024-10-27 01:30")]


def test_epoch_units_are_not_mixed_silently(read, caplog):
    with pytest.raises(InputError, match="'1710338706'"):
        read("1710338706000", "1710338706", "1710338707000", time="v")
    assert read("1500", time="v") == [utc("1970-01-01 00:25")]
    assert "epoch_ms" in caplog.text
    assert read("1500", time="v", time_format="epoch_ms", replace=True) == [
        utc("1970-01-01 00:00:01.5")
    ]


def test_a_rejected_row_has_no_say_in_types(store, write, tmp_path):
    path = write("a.csv", "k,ts,v\n1,2024-03-01 10:00,5\nTotal,never,n.a.\n")
    store.load("t", path, key="k", time="ts", rejects=tmp_path / "bad.csv")
    assert types(store, "t") == {"k": "int64", "ts": "timestamp[us]", "v": "int64"}


@pytest.mark.parametrize(
    "options",
    [
        {"timezone": "Mars/Base"},
        {"time_format": "%Q"},
        {"types": {"v": "blob9"}},
        {"encoding": "nope"},
        {"delimiter": "ab"},
    ],
)
def test_bad_options(read, options):
    with pytest.raises(UsageError):
        read("1", **options)
