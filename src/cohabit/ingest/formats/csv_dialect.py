"""Works out a CSV file's delimiter and header from its first lines."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from itertools import accumulate

from cohabit.common import names
from cohabit.errors import InputError
from cohabit.ingest import limits
from cohabit.ingest.chunk import OTHER_LINES
from cohabit.ingest.formats.header import (
    ROWS_SEARCHED,
    HeaderCandidate,
    column_names,
    find_header,
    is_blank,
    report_title,
)
from cohabit.ingest.options import ReadOptions, TableConstraints

_DELIMITERS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_ENCLOSED = re.compile(r'(?:^|\t) *+"(?:[^"]++|"")*+"[\t\r\n]')
_LINE = re.compile(r"[^\r\n]*+(?:\r\n|\n|\r)")


@dataclass(frozen=True)
class Dialect:
    """How one CSV file is written."""

    delimiter: str
    header: list[str] | None
    """The header's cells as written; blank for a column that has no name."""
    columns: list[str]
    lines_before_data: int
    padded: bool
    """Whether a space follows each delimiter, as people type them."""
    has_quotes: bool
    may_lack_quotes: bool
    """Whether only the rows can show if quotes enclose fields."""


def sniff(
    source: str, head: str, options: ReadOptions, expected: TableConstraints
) -> Dialect | None:
    """Work out a file's dialect from its start, or return None if it has only blank lines."""
    lines = _first_lines(head)
    hint = _EXCEL_HINT.match(lines[0]) if lines else None
    if hint:
        lines[0] = "\n"
    candidates = options.separator or (hint[1] if hint else _DELIMITERS)
    has_names = options.header and options.names is None
    found: list[tuple[tuple[int, bool, int], str, HeaderCandidate]] = []
    for delimiter in candidates:
        rows, _ = _first_rows(lines, delimiter, options.quotes)
        header = find_header(rows, expected) if has_names else _first_filled(rows)
        if header is not None:
            is_table = header.fits_rows and header.width > 1
            # Without a header, decimal commas can outnumber semicolons; the reverse is rare.
            rank = candidates.index(delimiter) if is_table else 0
            preference = header.width if has_names else rank
            found.append(((header.required_found, is_table, preference), delimiter, header))
    if not found:
        return None
    _, delimiter, header = max(found, key=lambda entry: entry[0])
    limits.check_columns(header.width, source)
    rows, line_numbers = _first_rows(lines, delimiter, options.quotes)
    cells, data = rows[header.row], [row for row in rows[header.row + 1 :] if not is_blank(row)]
    line = lines[line_numbers[header.row] - 1]
    quotes = options.quotes, delimiter == "\t" and not _ENCLOSED.search(line)
    if not options.header:
        columns = column_names(source, cells, options)
        return Dialect(delimiter, None, columns, int(bool(hint)), False, *quotes)
    if has_names and options.format is None and options.separator is None:
        _refuse_other_lines(source, line, header, expected)
    report_title(source, rows[: header.row])
    unquoted = re.sub(r'"[^"]*"', '"', "".join(lines[line_numbers[header.row] - 1 :]))
    # A quoted field shows nothing, as most readers need its quote right after the delimiter.
    padded = len(cells) > 1 and not re.search(f'{re.escape(delimiter)}[^ "\\r\\n]', unquoted)
    padded &= f"{delimiter} " in unquoted
    if data and all(len(row) == len(cells) + 1 and not row[-1] for row in data):
        cells = [*cells, ""]
    columns = column_names(source, cells, options)
    return Dialect(delimiter, cells, columns, line_numbers[header.row], padded, *quotes)


def _refuse_other_lines(
    source: str, line: str, header: HeaderCandidate, expected: TableConstraints
) -> None:
    """Refuse a file whose first line looks like a log's, rather than take that for a header."""
    if header.required_found:
        return
    words = len(line.split())
    is_prose = words > 2 * header.width and re.search(r"\d\d:\d\d:\d\d", line)
    if is_prose or (expected.required and (words > 3 * header.width or header.width == 1 < words)):
        raise InputError(
            f"{source} is in an unknown format, with lines such as {names.show(line.strip())}",
            f"{OTHER_LINES}; for a table, give --delimiter",
        )


def _first_lines(head: str) -> list[str]:
    """Return the first whole lines of a text."""
    lines: list[str] = []
    position = 0
    # A search, unlike a match, would start again at each character of an unended line.
    while len(lines) < 10 * ROWS_SEARCHED and (line := _LINE.match(head, position)):
        lines.append(line[0])
        position = line.end()
    return lines


def _first_rows(
    lines: list[str], delimiter: str, has_quotes: bool = True
) -> tuple[list[list[str]], list[int]]:
    """Split the first lines into rows, and return those with the line on which each ends.

    They are split as the csv module would, but its limit on a field is small, and process-wide.
    """
    text, line_ends = "".join(lines), list(accumulate(map(len, lines)))
    plain = f"[^{re.escape(delimiter)}\\r\\n]*+"
    padding = "" if delimiter == " " else " *+"
    enclosed = '(?:"((?:[^"]++|"")*+)"?)?' if has_quotes else "()"
    field = re.compile(f"{padding}{enclosed}({plain})(\\r\\n|.|)", re.DOTALL)
    rows: list[list[str]] = []
    line_numbers: list[int] = []
    position = 0
    while position < len(text) and len(rows) < ROWS_SEARCHED:
        row: list[str] = []
        for match in field.finditer(text, position):
            quoted, rest, end = match.groups("")
            row.append(quoted.replace('""', '"') + rest)
            # Of millions of fields, keep only what shows that there are too many.
            if end != delimiter or len(row) > limits.COLUMNS:
                break
        if not end and not all(map(is_blank, rows)):
            break  # The lines stop inside its quotes, so its width is not known.
        index = bisect_left(line_ends, match.end())
        rows.append([] if text[position] in "\r\n" else row)
        line_numbers.append(index + 1)
        position = line_ends[index]
    return rows, line_numbers


def _first_filled(rows: list[list[str]]) -> HeaderCandidate | None:
    filled = [(index, len(row)) for index, row in enumerate(rows) if not is_blank(row)]
    if not filled:
        return None
    index, width = filled[0]
    return HeaderCandidate(
        0, sum(other == width for _, other in filled) * 2 > len(filled), width, index
    )
