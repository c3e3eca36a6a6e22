"""logfmt: each line has pairs such as `level=info msg="served a page"`."""

import json
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.ingest import limits
from cohabit.ingest.chunk import Literal
from cohabit.ingest.formats.interface import FIRST_LINES, Sample, TextReader
from cohabit.ingest.formats.json_escapes import mended
from cohabit.ingest.formats.lines import MOST_SPARSE_CELLS, LineFormat, Rows
from cohabit.ingest.formats.templates import gathered

_PAIR = r'[\w.@/-]+=(?:"(?:[^"\\]|\\.)*+"|[^\s"]*+)'
_LOOKS_LIKE = re.compile(rf"\s*+{_PAIR}\s++{_PAIR}(?:\s|$)")
_SPACE, _QUOTE, _EQUALS, _BACKSLASH, _DASH = b' "=\\-'
_LINE, _KEY, _VALUE, _FORM, _WIDTH = 0, 1, 3, 5, 6
_PLAIN, _BARE, _ESCAPED = range(3)


def detect(sample: Sample) -> TextReader | None:
    lines = sample.lines[:FIRST_LINES]
    return Logfmt(sample.source) if lines and 2 * count_in(lines) >= len(lines) else None


def count_in(lines: list[str]) -> int:
    return sum(bool(_LOOKS_LIKE.match(line)) for line in lines)


class Logfmt(LineFormat):
    """The logfmt format. A key with no `=` is true, and an empty value or `-` is null."""

    name = "logfmt"
    fault = "the line is not logfmt, or has a key twice"
    has_fixed_columns = False

    def __init__(self, source: str) -> None:
        self._source = source

    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        offsets, data = arrays.offsets_and_bytes(lines)
        most = (offsets[-1] - offsets[0]) // 2 + len(lines) + 1
        pairs = arrays.scratch(_WIDTH * most // 2 + 1).view(np.int32)
        pairs = pairs[: _WIDTH * _pairs(offsets, data, len(lines), pairs)].reshape(-1, _WIDTH)
        if not len(pairs):
            return
        size = int(offsets[-1] - offsets[0])
        keys = pc.dictionary_encode(
            gathered(data, pairs.ravel()[_KEY:], _WIDTH, len(pairs), size, True)
        )
        limits.check_columns(len(keys.dictionary), self._source)
        spelled = keys.dictionary.to_pylist()
        columns = {names.fold(key): key for key in reversed(spelled)}
        places = {
            folded: place for place, folded in enumerate(dict.fromkeys(map(names.fold, spelled)))
        }
        slots = np.array([places[names.fold(key)] for key in spelled], np.int32).take(
            arrays.integers(keys.indices)
        )
        data = _with_plain_values(data, pairs)
        step = 1 + MOST_SPARSE_CELLS // len(places)
        for first in range(0, len(lines), step):
            low, high = np.searchsorted(pairs[:, _LINE], [first, first + step])
            kept, values = _columns(data, pairs[low:high], slots[low:high], len(places))
            if len(kept):
                found = dict(zip((columns[folded] for folded in places), values, strict=True))
                found = {name: each for name, each in found.items() if each is not None}
                yield Rows(kept, found, dict.fromkeys(found, Literal.ANY))


def _with_plain_values(data: Bytes, pairs: Int32s) -> Bytes:
    """Append the values of bare keys and of escaped text to the data, and point `pairs` at them."""
    if not pairs[:, _FORM].any():
        return data
    added, size = [b"true"], len(data) + len(b"true")
    pairs[pairs[:, _FORM] == _BARE, _VALUE : _VALUE + 2] = len(data), size
    for pair in np.flatnonzero(pairs[:, _FORM] == _ESCAPED).tolist():
        start, stop = pairs[pair, _VALUE : _VALUE + 2]
        added.append(_unescaped(data[start:stop].tobytes().decode()).encode())
        pairs[pair, _VALUE : _VALUE + 2] = size, (size := size + len(added[-1]))
    return np.concatenate([data, np.frombuffer(b"".join(added), np.uint8)])


def _unescaped(text: str) -> str:
    """Undo the escapes of a quoted value. They are Go's, which are nearly those of JSON."""
    try:
        return str(json.loads(f'"{mended(text)}"', strict=False))
    except json.JSONDecodeError:
        return re.sub(r'\\(["\\])', r"\1", text)


def _columns(
    data: Bytes, pairs: Int32s, slots: Int32s, width: int
) -> tuple[Int64s, list[pa.Array | None]]:
    """Return the lines that have no key twice, and each slot's values in them, if it has any."""
    flat, lines = pairs.ravel(), np.empty(len(pairs), np.int64)
    links, last = np.empty(2 * len(pairs), np.int32), np.full(width, -1, np.int32)
    count = _link(flat, slots, len(pairs), links, last, lines)
    spans, columns = np.empty(2 * count, np.int32), list[pa.Array | None]()
    for pair in last.tolist():
        size = _spans(flat, links, pair, count, spans)
        columns.append(gathered(data, spans, 2, count, size, True) if pair >= 0 else None)
    return lines[:count].copy(), columns


@kernel
def _pairs(offsets: Int32s, data: Bytes, count: int, pairs: Int32s) -> int:
    """List the pairs of each line that begins with a key and `=`, and closes all its quotes."""
    found = 0
    for line in range(count):
        at, stop, first = int(np.int64(offsets[line])), offsets[line + 1], found
        while at < stop:
            if data[at] <= _SPACE:
                at += 1
                continue
            key = at
            while at < stop and data[at] > _SPACE and data[at] != _EQUALS and data[at] != _QUOTE:
                at += 1
            place, has_value = found * _WIDTH, at < stop and data[at] == _EQUALS
            pairs[place + _LINE], pairs[place + _KEY], pairs[place + _KEY + 1] = line, key, at
            is_bad = at == key or (found == first and not has_value)
            start, end, form = at, at, _BARE
            if has_value:
                start, end, at, form = _value(data, at + 1, stop)
            if start >= 0 and end == start + 1 and data[start] == _DASH:
                start = -1
            pairs[place + _VALUE], pairs[place + _VALUE + 1] = start, end
            pairs[place + _FORM], found = form, found + 1
            if is_bad or at > stop or (at < stop and data[at] > _SPACE):
                found, at = first, stop
    return found


def _value(data: Bytes, at: int, stop: int) -> tuple[int, int, int, int]:
    """Scan a value, and return its start and end, the place after it, and its form."""
    start, form = at, _PLAIN
    if at == stop or data[at] != _QUOTE:
        while at < stop and data[at] > _SPACE:
            at += 1
        return start if at > start else -1, at, at, form
    at += 1
    while at < stop and data[at] != _QUOTE:
        if data[at] == _BACKSLASH:
            at, form = at + 1, _ESCAPED
        at += 1
    return start + 1, at, at + 1, form


@kernel
def _link(
    pairs: Int32s, slots: Int32s, count: int, links: Int32s, last: Int32s, lines: Int64s
) -> int:
    """Note each pair's row, or -1 if its line has a key twice, and its slot's previous pair."""
    rows, pair = 0, 0
    while pair < count:
        line, first, is_twice = pairs[pair * _WIDTH + _LINE], pair, False
        while pair < count and pairs[pair * _WIDTH + _LINE] == line:
            is_twice |= last[slots[pair]] >= first
            links[2 * pair], links[2 * pair + 1] = rows, last[slots[pair]]
            last[slots[pair]], pair = pair, pair + 1
        for spoiled in range(first, pair * is_twice):
            links[2 * spoiled] = -1
        lines[rows], rows = line, rows + (not is_twice)
    return rows


@kernel
def _spans(pairs: Int32s, links: Int32s, last: int, count: int, spans: Int32s) -> int:
    """Find one slot's value in each row, going back from its last pair, and return their size."""
    for place in range(2 * count):
        spans[place] = -1
    size, pair = 0, last
    while pair >= 0:
        row, place = links[2 * pair], pair * _WIDTH + _VALUE
        if row >= 0 and pairs[place] >= 0:
            spans[2 * row], spans[2 * row + 1] = pairs[place], pairs[place + 1]
            size += pairs[place + 1] - pairs[place]
        pair = links[2 * pair + 1]
    return size
