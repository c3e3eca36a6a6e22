"""Reads the SQL cases in `tests/query/cases`, whose tables are those of `test_sql.py`.

A case is `tier N`, a query, `----` and its rows, and a blank line ends it. The rows are in any
order, with ` | ` between their values. A long result is given as `N rows`; the test compares every
result with DuckDB's as well. A line that begins with `#` is a comment.
"""

import re
from pathlib import Path
from typing import NamedTuple

_CASE = re.compile(r"^tier (\d)\n(.*?)\n----\n(.*?)(?:\n\n|\n?\Z)", re.MULTILINE | re.DOTALL)


class Case(NamedTuple):
    place: str
    tier: int
    sql: str
    rows: list[str]

    def differences(self, table):
        is_counted = re.fullmatch(r"\d+ rows", self.rows[0])
        found = [f"{table.num_rows} rows"] if is_counted else lines(table)
        return None if sorted(found) == sorted(self.rows) else found


def lines(table):
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return [" | ".join(map(_spelled, row)) for row in rows]


def _spelled(value):
    return f"{value:.9g}" if isinstance(value, float) else "NULL" if value is None else str(value)


def read():
    cases = []
    for path in sorted((Path(__file__).parent / "query" / "cases").glob("*.slt")):
        text = path.read_text()
        matches = list(_CASE.finditer(text))
        assert len(matches) == text.count("----")
        for match in matches:
            place = f"{path.stem}:{text.count(chr(10), 0, match.start()) + 1}"
            cases.append(Case(place, int(match[1]), match[2], match[3].splitlines()))
    return cases
