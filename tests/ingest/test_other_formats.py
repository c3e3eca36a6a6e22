import json
import sys
from datetime import UTC, date
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import at, column, records

from cohabit import InputError, UsageError

# Local files are parsed on the driver, whatever the engine.
pytestmark = pytest.mark.embedded

NESTED = [
    {"user": {"id": 1, "tags": ["a"]}, "n": 1, "ts": "2024-03-01T10:00:00Z", "zip": "501"},
    {"user": {"id": 2, "tags": []}, "n": 2.5, "ts": "2024-03-01T11:00:00Z", "late": True},
]
LOG_START = "10.0.0.1 - - [01/Mar/2024:11:00:00 +0100] "


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(json.dumps, NESTED)),
        json.dumps(NESTED),
        json.dumps(NESTED, indent=2),
        "".join(json.dumps(r, indent=1) for r in NESTED),
    ],
)
def test_json_with_a_dotted_key(store, write, text):
    store.load("t", write("data", text), key="user.id", time="ts")
    first, second = records(store, "t")
    assert first == {
        "user.id": 1,
        "user.tags": ["a"],
        "n": 1.0,
        "ts": at("10:00").replace(tzinfo=UTC),
        "zip": "501",
        "late": None,
    }
    assert (second["user.tags"], second["n"], second["late"]) == ([], 2.5, True)


@pytest.mark.parametrize(
    ("usual", "last", "expected"),
    [
        ("1", "1582218195625938945", [1, 1582218195625938945]),
        ("1.50", '"x"', ["1.50", "x"]),
        (
            "0.5",
            "0.12345678901234567890123",
            [Decimal("0.5"), Decimal("0.12345678901234567890123")],
        ),
        ("0.5", "9007199254740993", [Decimal("0.5"), Decimal(2**53 + 1)]),
        ("[1]", "[1.5]", [[1.0], [1.5]]),
        ("[1]", '[1,"a"]', ["[1]", '[1,"a"]']),
        ("[1]", "2", ["[1]", "2"]),
        ("null", "true", [None, True]),
    ],
)
def test_json_loses_nothing_to_a_late_change(store, write, monkeypatch, usual, last, expected):
    monkeypatch.setattr("cohabit.ingest.text.READ_BYTES", 2000)
    lines = [f'{{"k":{k},"v":{usual if k < 999 else last}}}\n' for k in range(1000)]
    store.load("t", write("a.jsonl", "".join(lines)), key="k")
    assert column(store, "t", "v") == [expected[0]] * 999 + [expected[1]]


@pytest.mark.parametrize("line", ['{"k": 2', "[1]", '{"k": 2, "k": 3}', '{"k": 2} x', "{}"])
def test_a_bad_json_line(store, write, tmp_path, line):
    path = write("a.jsonl", f'{{"k": 1}}\n{line}\n{{"k": 3}}\n')
    with pytest.raises(InputError, match="line 2"):
        store.load("t", path, key="k")
    store.load("t", path, key="k", rejects=tmp_path / "bad.csv")
    assert column(store, "t", "k") == [1, 3]


def test_a_dotted_key_in_parquet(store, tmp_path):
    pq.write_table(pa.table({"user": [{"id": 4, "name": "x"}]}), tmp_path / "a.parquet")
    store.load("t", tmp_path / "a.parquet", key="user.id")
    assert records(store, "t", "user.id") == [{"user": {"id": 4, "name": "x"}, "user.id": 4}]


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow_ipc(store, tmp_path, new):
    table = pa.table({"k": [1, 2], "v": ["001", None]})
    with new(tmp_path / "data", table.schema) as writer:
        writer.write_table(table)
    store.load("t", tmp_path / "data", key="k")
    assert records(store, "t") == table.to_pylist()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            LOG_START + '"GET /a HTTP/1.1" 200 -',
            {
                "ident": None,
                "user": None,
                "method": "GET",
                "path": "/a",
                "protocol": "HTTP/1.1",
                "status": 200,
                "bytes": None,
            },
        ),
        (
            '2001:db8::1 - ada [01/Mar/2024:10:00:00 +0000] "GET /" 200 5',
            {"host": "2001:db8::1", "user": "ada", "path": "/", "protocol": None},
        ),
        (
            LOG_START + r'"GET /\"q\" HTTP/1.0" 200 5 "-" "a \"b\""',
            {"path": '/"q"', "referer": None, "user_agent": 'a "b"'},
        ),
        (LOG_START + '"GET /a b HTTP/1.0" 400 5', {"path": "/a b", "protocol": "HTTP/1.0"}),
        (LOG_START + r'"\x16\x03\x01" 400 0', {"method": None, "path": r"\x16\x03\x01"}),
        (LOG_START + '"-" 408 -', {"method": None, "path": None}),
        (
            LOG_START + '"GET / HTTP/2" 200 5 "r" "ua" "1.2.3.4" 0.003',
            {"user_agent": "ua", "extra": '"1.2.3.4" 0.003'},
        ),
        (
            LOG_START + '"GET / HTTP/2" 200 5 "r" "Mozilla/5.0 (cut',
            {"user_agent": "Mozilla/5.0 (cut"},
        ),
    ],
)
def test_web_log_lines(store, write, line, expected):
    store.load("t", write("access.log", line + "\n"), key="host", time="time")
    (row,) = records(store, "t")
    assert list(row)[:9] == [
        "host",
        "ident",
        "user",
        "time",
        "method",
        "path",
        "protocol",
        "status",
        "bytes",
    ]
    assert row | expected | {"time": at("10:00").replace(tzinfo=UTC)} == row


def test_a_pattern(store, write):
    path = write("app.log", "2024-03-01T10:00:00 INFO u=7 hello, world\nnoise\n")
    options = {
        "key": "user",
        "time": "ts",
        "pattern": r"(?P<ts>\S+) (INFO|WARN) u=(?P<user>\d+) (?P<message>.*)",
    }
    with pytest.raises(InputError, match="line 2: the line does not match --pattern"):
        store.load("t", path, **options)
    store.load("t", path, rejects=path.with_name("bad.csv"), **options)
    assert records(store, "t") == [{"ts": at("10:00"), "user": 7, "message": "hello, world"}]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_a_workbook(store, workbook):
    rows = [
        ["Report"],
        [],
        ["ID", "ts", "day", "zip", "x"],
        [1, at("10:00"), date(2024, 3, 1), "00501", 0.1],
        [],
        [2],
    ]
    store.load("t", workbook(notes=[["read me"]], data=rows), key="id", time="ts")
    assert records(store, "t")[0] == {
        "id": 1,
        "ts": at("10:00"),
        "day": date(2024, 3, 1),
        "zip": "00501",
        "x": 0.1,
    }
    assert column(store, "t", "id") == [1, 2]


def test_each_sheet_is_a_content_of_its_own(store, workbook):
    path = workbook(march=[["id"], [1]], april=[["id"], [2]])
    with pytest.raises(InputError, match="--sheet"):
        store.load("t", path, key="id")
    assert [store.load("t", path, key="id", sheet=s).rows for s in ("march", "april", "March")] == [
        1,
        1,
        0,
    ]


def test_a_formula_without_a_value_is_not_read_as_null(store, workbook):
    with pytest.raises(InputError, match="cell B2"):
        store.load("t", workbook(data=[["id", "v"], [1, "=A2*2"]]), key="id")


def test_a_missing_extra_gives_the_install_command(store, workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(UsageError, match=r"pip install .*\[excel\]"):
        store.load("t", workbook(data=[["id"], [1]]), key="id")


@pytest.mark.embedded
@pytest.mark.parametrize(("unit", "number"), [("us", 253_402_214_400 * 10**6), ("ns", 123_456_789)])
def test_old_parquet_times_keep_their_range_and_digits(store, tmp_path, unit, number):
    table = pa.table({"k": [1], "t": pa.array([number], pa.timestamp(unit, "UTC"))})
    pq.write_table(table, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    store.load("t", tmp_path / "t", key="k")
    assert store.sql("FROM t").to_arrow() == table
