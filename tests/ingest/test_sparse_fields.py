"""Records with a few of very many fields: their values, and the work that they take."""

import json
from datetime import UTC, date, datetime
from random import Random

import pyarrow as pa
import pytest

from cohabit.ingest.formats import json as json_lines
from cohabit.ingest.formats import json_documents
from cohabit.ingest.formats.logs import logfmt
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.values import candidates, time_spellings

pytestmark = pytest.mark.embedded


def as_csv(records):
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [names, *([str(record.get(name, "")) for name in names] for record in records)]
    return "".join(",".join(row) + "\n" for row in rows)


WRITERS = {
    "lines": lambda records: "".join(json.dumps(record) + "\n" for record in records),
    "document": lambda records: json.dumps(records, indent=1),
    "logfmt": lambda records: "".join(
        " ".join(f"{name}={json.dumps(value)}" for name, value in record.items()) + "\n"
        for record in records
    ),
    "CSV": as_csv,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_value_keeps_its_row_and_text_is_not_tried_as_times(store, write, monkeypatch, kind):
    random, tried = Random(1), []
    values = [lambda row: row, lambda row: f"word {row}", lambda row: f"{row:04d}-a{row}"]
    records = [
        {"k": row} | {f"f{n}": values[n % 3](row) for n in random.sample(range(30), 3)}
        for row in range(90)
    ]
    for module in (json_lines, json_documents, logfmt):
        monkeypatch.setattr(module, "MOST_SPARSE_CELLS", 1000)
    monkeypatch.setattr(time_spellings, "moments", lambda *given: tried.append(given))
    store.load("t", write("x", WRITERS[kind](records)), key="k", buckets=1)
    rows = store.sql("select * from t order by k").to_arrow().to_pylist()
    assert [{n: v for n, v in row.items() if v is not None} for row in rows] == records
    assert not tried


def test_nulls_and_spaces_before_the_first_value_do_not_make_text(store, write):
    path = write("x.csv", "k,n,d,t\n1,NA, ,\n2, 5, 2 Mar 2026,2026-03-02T10Z\n")
    assert store.load("t", path, dry_run=True).first_rows.to_pylist()[1] == {
        "k": 2,
        "n": 5,
        "d": date(2026, 3, 2),
        "t": datetime(2026, 3, 2, 10, tzinfo=UTC),
    }


def test_an_outline_matches_whatever_its_reading_reads():
    spelled = [
        *["5", "-5", "\u22125", "+.5", "1e-5", "1E+5", "-Inf", "infinity", "1,5", "1.234,5"],
        *["1 234", "1'234", "1\u2019234", "1\u00a0234", "1\u202f234", "TRUE", "false"],
        *["2026-03-02", "2026/3/2 10:00", "2026-03-02T10", "02/Mar/2026:10:00:00 +0000"],
        *["Mon, 2 March 2026 10:00 GMT", "Mar. 2nd, 2026", "Mon Mar  2 10:00:00 2026"],
        *["13.02.2026", "2/13/2026 1:00\u202fPM", "Mon Mar 2 1:00\u202fPM UTC 2026"],
        *["2026-03-02T10:00:00.5Z", "2026-03-02 10:00:00.5", "2026-03-02T10:00-05:00"],
        "day 2 of 03/26",
    ]
    unread = set(spelled)
    readings = [
        candidates.for_new_column(ReadOptions(time_format=given))[:-1]
        for given in (None, "day %d of %m/%y")
    ]
    for reading in [*readings[0], *readings[1]]:
        for value in spelled:
            if reading.parse(pa.array([value])).null_count == 0:
                assert reading.outline.match(value), (reading.kind, value)
                unread.discard(value)
    assert not unread
