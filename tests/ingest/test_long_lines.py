"""Reading takes time in proportion to the input, however its bytes are divided into lines."""

import csv
import io
import json
import random
import signal

import pytest
from helpers import column, records

from cohabit import InputError, UsageError
from cohabit.common.units import parse_nanoseconds
from cohabit.ingest.formats import csv_dialect, json_documents
from cohabit.ingest.formats.json_documents import _SPANS_LINES
from cohabit.query.duck.text import statements

pytestmark = [pytest.mark.embedded, pytest.mark.slow]

SIZE = 1_000_000
LONG = "x" * SIZE


@pytest.fixture(autouse=True)
def hang_guard():
    """Each case takes about a second, and in quadratic time many minutes."""
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("it stalled"))
    signal.alarm(120)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


def as_csv(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize(
    ("unit", "delimiter"), [("x", ","), ("a,", ";"), ("a,", ","), ('"', "\t"), ("a\n", ",")]
)
def test_csv_with_fields_of_a_megabyte(store, write, unit, delimiter):
    value = unit * (SIZE // len(unit)) + "z"
    rows = [("k", "v", "n"), *((k, value, 7) for k in range(5))]
    store.load("t", write("t.csv", as_csv(rows, delimiter=delimiter)), key="k")
    is_right = records(store, "t") == [{"k": k, "v": value, "n": 7} for k in range(5)]
    assert is_right


def test_a_long_first_row_is_not_taken_for_an_empty_file(store, write):
    limit = csv.field_size_limit()
    store.load("t", write("t.csv", f"1;{LONG}\n2;b\n"), key="k", header=False, names="k,v")
    assert [len(value) for value in column(store, "t", "v")] == [SIZE, 1]
    assert csv.field_size_limit() == limit


def test_a_long_title_above_the_header(store, write):
    store.load("t", write("t.csv", f"{LONG}\nk,v\n1,a\n2,b\n"), key="k")
    assert column(store, "t", "v") == ["a", "b"]


def test_too_many_quoted_columns(store, write):
    with pytest.raises(InputError, match="more columns than the limit"):
        store.load("t", write("t.csv", ("k" + ',"a"' * (SIZE // 4) + "\n") * 2), key="k")


def test_first_rows_are_split_as_the_csv_module_splits_them():
    chance = random.Random(0)
    for _ in range(3000):
        text = "".join(chance.choices([*'a,;"" \n\r', "\r\n"], k=12))
        # Whether or not a quote is open, this ends the row.
        lines, delimiter = csv_dialect._first_lines(f'{text}a"\n'), chance.choice(",; ")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
        found = list(zip(*csv_dialect._first_rows(lines, delimiter), strict=True))
        assert found == [(row, reader.line_num) for row in reader], text


def test_windows_1252_after_a_long_word(store, write):
    store.load("t", write("t.csv", f"k,v\n1,{LONG} café\n".encode("cp1252")), key="k")
    assert column(store, "t", "v")[0][SIZE:] == " café"


@pytest.mark.parametrize("last", ["", '"x\n'])
def test_stray_quotes_on_every_line(store, write, tmp_path, last):
    path = write("t.csv", "k,v\n" + "1,a\n" * 200 + 'a","b\n' * 100_000 + last)
    store.load("t", path, key="k", rejects=tmp_path / "bad.csv")
    assert column(store, "t", "v") == ["a"] * 200
    assert (tmp_path / "bad.csv").read_text().count("is not closed") == 100_000 + bool(last)


def test_json_lines_of_a_megabyte(store, write):
    lines = (json.dumps({"k": k, "v": "{, " * (SIZE // 3)}) + "\n" for k in range(5))
    store.load("t", write("t.jsonl", "".join(lines)), key="k")
    assert [len(value) for value in column(store, "t", "v")] == [SIZE - 1] * 5


TOO_LONG = {
    "a first line": lambda: "k,v\n1," + LONG * 18 + "\n2,b\n",
    "a later line": lambda: "k,v\n" + "1,a\n" * 99 + "1," + LONG * 18 + "\n2,b\n",
    "a quoted field": lambda: "k,v\n" + "1,a\n" * 99 + '1,"' + f"{LONG}\n" * 18 + '"\n2,b\n',
    "JSON Lines": lambda: '{"k": 1, "v": "' + LONG * 18 + '"}\n{"k": 2}\n',
    "JSON": lambda: '[{"k": 1, "v": [\n' + f'"\\"]}}{LONG[:99]}\\\\",\n' * 190_000 + '""]}]',
    "JSON in wide letters": lambda: '[{"k": 1,\n"v": "' + "é" * 9 * SIZE + '"}]',
}


@pytest.mark.parametrize("kind", TOO_LONG)
def test_a_record_just_over_the_limit_is_refused_unparsed(store, write, monkeypatch, kind):
    parsed, decode = [], json_documents.DECODER.raw_decode
    monkeypatch.setattr(
        json_documents.DECODER,
        "raw_decode",
        lambda text, idx=0: parsed.append(len(text) - idx) or decode(text, idx),
    )
    with pytest.raises(InputError, match="longer than the limit of 16 MiB"):
        store.load("t", write("t", TOO_LONG[kind]()), key="k")
    assert kind != "JSON" or sum(parsed) < 6 * SIZE


def test_json_records_just_within_the_limit(store, write, monkeypatch):
    monkeypatch.setattr("cohabit.ingest.limits.LINE_BYTES", 3 * SIZE)
    monkeypatch.setattr("cohabit.ingest.text.READ_BYTES", SIZE)
    value = '"]}\\' * (SIZE // 40) + LONG * 2 + LONG[:800_000]
    text = json.dumps([{"k": k, "v": value} for k in range(2)], indent=1)
    store.load("t", write("t.json", text), key="k", buckets=1)
    is_right = column(store, "t", "v") == [value] * 2
    assert is_right


def test_json_with_a_long_run_of_blank_lines():
    start = '{"k": [' + "\n" * SIZE
    assert [bool(_SPANS_LINES.match(start + end)) for end in ("1]}", "", "{")] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("lines", [1, 500])
def test_json_lists_with_data_in_their_field_names_are_kept_as_text(store, write, lines):
    lists = [[{f"f{k}_{n}": 1} for n in range(50_000 // lines)] for k in range(lines)]
    text = "".join(json.dumps({"k": k, "v": items}) + "\n" for k, items in enumerate(lists))
    store.load("t", write("t.jsonl", text), key="k")
    is_right = [json.loads(value) for value in column(store, "t", "v")] == lists
    assert is_right


def test_a_web_log_with_long_lines_and_no_last_line_end(store, write):
    line = f'::1 - - [10/Oct/2000:13:55:36 -0700] "GET /{LONG} HTTP/1.0" 200 1 "-" "curl" {LONG}'
    store.load("t", write("access.log", f"{line}\n{line}"), key="host")
    assert [(len(row["path"]), len(row["extra"])) for row in records(store, "t")] == [
        (SIZE + 1, SIZE)
    ] * 2


def test_a_query_log_with_comments_that_are_never_closed():
    assert len(statements("/* ; */" + "ls a/*;" * 200_000)) == 200_000


def test_a_gap_of_many_parts_with_a_fault_at_its_end():
    with pytest.raises(UsageError):
        parse_nanoseconds("1s " * 60 + "?")
