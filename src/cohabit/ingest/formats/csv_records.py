"""Checks CSV quoting, and says where each record stands.

pyarrow parses the values, but it forgives a stray quote by swallowing the lines after it, and
it does not know line numbers. This grammar supplies both.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common.arrays import arrow

BAD_QUOTES = "a quoted field is not closed, or text follows its closing quote"

_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\n|\r)")
_OPEN_QUOTE = re.compile(rb'"(?:[^"]++|"")*+\Z')


class Record(NamedTuple):
    """The place of one CSV record in its block, and what is wrong with its quoting."""

    line: int
    start: int
    stop: int
    fault: str | None


class Grammar:
    """The quoting rules for one delimiter."""

    def __init__(self, delimiter: str, width: int, has_quotes: bool = True) -> None:
        separator = f"\\x{ord(delimiter):02x}"
        plain = f'(?:[^"{separator}\\r\\n][^{separator}\\r\\n]*)?'
        one_line_field = f'(?:"(?:[^"\\r\\n]|"")*"|{plain})'
        field = f'(?>"(?:[^"]++|"")*+"|{plain})'
        if not has_quotes:
            one_line_field = field = f"[^{separator}\\r\\n]*"
        self.has_quotes = has_quotes
        end = r"(?:\r\n|\n|\r)"
        self._width = width
        self._one_line_records = f"^(?:{one_line_field}[{separator}\\r\\n])*$"
        self._field = re.compile(f"{field}(?:{separator}|({end}))".encode())
        self._good = re.compile(f"{field}(?:{separator}{field}){{{width - 1}}}{end}".encode())
        self._blank = re.compile(f"[ \\t{separator}]*{end}".encode())

    def is_simple(self, data: bytes) -> bool:
        """Tell quickly whether every quoted field is well formed and within one line."""
        return not self.has_quotes or b'"' not in data or matches(data, self._one_line_records)

    def records(self, data: bytes, line: int, *, is_last: bool) -> Iterator[Record]:
        """Yield all records but blank ones. Unless `is_last`, stop at one that needs more data."""
        position, visited = 0, bytearray(len(data) + 1)
        while position < len(data):
            fault = None
            match = self._good.match(data, position)
            if match is None or data[position] in b"\r\n":
                if blank := self._blank.match(data, position):
                    position, line = blank.end(), line + 1
                    continue
                match, fault, is_open = self._diagnose(data, position, visited)
                if is_open and not is_last:
                    yield Record(line, position, position, None)
                    return
            yield Record(line, position, match.end(), fault)
            line += max(1, data.count(b"\n", position, match.end()))
            position = match.end()

    def _diagnose(
        self, data: bytes, start: int, visited: bytearray
    ) -> tuple[re.Match[bytes], str, bool]:
        """Return a match up to a bad record's end, its fault, and whether more data may mend it.

        `visited` marks where fields have begun. A record that comes to such a place fails as the
        earlier one did, so stray quotes on every line do not each lead to the end of the data.
        """
        position, count, is_open = start, 0, False
        while not visited[position]:
            visited[position] = True
            field = self._field.match(data, position)
            if field is None:
                is_open = bool(_OPEN_QUOTE.match(data, position))
                break
            position, count = field.end(), count + 1
            if field[1]:
                return field, f"expected {self._width} fields, found {count}", False
        line = _LINE.match(data, start)
        assert line is not None
        return line, BAD_QUOTES, is_open


def matches(data: bytes, pattern: str) -> bool:
    """Search with RE2, which is far faster than `re` on megabytes and lets go of the GIL."""
    offsets = arrow(np.array([0, len(data)], np.int32)).buffers()[1]
    whole = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(data)])
    return bool(pc.match_substring_regex(whole, pattern)[0].as_py())
