"""Cuts lines into fields, each of which ends where some fixed text follows.

A regular expression with groups does that ten times as slowly. A template never goes back, so its
time is in proportion to the line's length.
"""

import re
import string
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import cast_or_null, only
from cohabit.common.compiled import Bytes, Int32s, Int64s, Mask, kernel
from cohabit.common.words import copy

_PASS, _LOOK, _REFUSE, _ESCAPE = range(4)
_SLOT, _LEAST, _BACK, _TEXT, _LENGTH, _QUOTING, _MAY_END, _IS_LAST, _STEP = range(9)
_BY_BACKSLASH, _BY_DOUBLING = 1, 2
_QUOTE, _DASH = ord('"'), ord("-")


def all_but(refused: str) -> bytes:
    return bytes(byte for byte in range(256) if chr(byte) not in refused)


class Kind(NamedTuple):
    """What a field may hold."""

    allowed: bytes = all_but("")
    least: int = 0
    """Its fewest bytes."""
    prefix: str = ""
    has_escapes: bool = False
    """Whether a backslash protects the next byte."""
    is_quotable: bool = False
    """Whether it may also be any text in quotes."""
    type: pa.DataType = pa.string()
    is_verbatim: bool = False
    """Otherwise it is null if it is empty or `-`."""
    none: str | int | None = None
    """A word or a number that also stands for null."""
    doubles_quotes: bool = False
    """Whether a quote within quotes is written twice, and not after a backslash."""


WORD = Kind(all_but(" " + "".join(map(chr, range(32)))), 1)
KINDS = {
    "": WORD,
    "any": Kind(),
    "verbatim": Kind(is_verbatim=True),
    "quoted": Kind(all_but('"'), has_escapes=True),
    "quotable": WORD._replace(is_quotable=True),
    "integer": Kind(b"-0123456789", 1, type=pa.int64()),
    "float": Kind(b"-.0123456789", 1, type=pa.float64()),
    "address": Kind(b"-.:[]%" + (string.ascii_letters + string.digits).encode(), 1),
    "time": Kind(b"-+.,:/ " + (string.ascii_letters + string.digits).encode(), 8),
    "iso": Kind(b"-+.,:TZ0123456789", 19),
}


class Field(NamedTuple):
    """A part of a line, and the fixed text after it."""

    name: str | None
    kind: Kind
    then: str
    may_end: bool = False
    """Whether the line may also end with it."""


class Cut(NamedTuple):
    """The fields of some lines, as columns. A column that no line has is left out."""

    matched: Mask
    columns: dict[str, pa.Array]


def template(text: str, **kinds: Kind) -> list[Field]:
    """Parse a text such as `{name:kind} [{other}]`. A line may end after a field with `!e`."""
    fields = [Field(None, Kind(b""), "")]
    for fixed, name, kind, mark in string.Formatter().parse(text):
        fields[-1] = fields[-1]._replace(then=fields[-1].then + fixed)
        if name is not None:
            fields.append(Field(name or None, (KINDS | kinds)[kind or ""], "", mark == "e"))
    return fields


class Templates:
    """Cuts each line by the first template that fits it, or else by the first such pattern."""

    def __init__(
        self,
        *templates: Sequence[Field],
        patterns: Sequence[str] = (),
        kinds: Mapping[str, Kind] | None = None,
    ) -> None:
        """Give the patterns' groups the `kinds`, or those of the fields with their names."""
        self._templates, self._patterns = templates, patterns
        self.kinds = {f.name: f.kind for each in templates for f in each if f.name is not None}
        self.kinds |= kinds or {}
        self._doubling = {f.name for each in templates for f in each if f.kind.doubles_quotes}
        for name in (name for each in patterns for name in re.findall(r"\?P<(\w+)>", each)):
            self.kinds.setdefault(name, WORD)

    @cached_property
    def _program(self) -> tuple[Int64s, int, Bytes, Bytes]:
        slots = {name: slot for slot, name in enumerate(self.kinds)}
        steps, texts = [], b""
        tables = [_table(Kind(has_escapes=True), b'"'), _table(Kind(), b'"')]
        for each in self._templates:
            for field, following in zip(each, [*each[1:], None], strict=True):
                kind, slot = field.kind, slots.get(field.name or "", -1)
                then = (field.then + (following.kind.prefix if following else "")).encode()
                place = [len(kind.prefix), len(texts), len(then)]
                quoting = kind.is_quotable * (
                    _BY_DOUBLING if kind.doubles_quotes else _BY_BACKSLASH
                )
                steps += [slot, kind.least, *place, quoting, field.may_end, not following]
                tables.append(_table(kind, then))
                texts += then
        return (
            np.array(steps, np.int64),
            len(steps) // _STEP,
            np.concatenate(tables),
            np.frombuffer(texts + b" ", np.uint8),
        )

    def cut(self, lines: pa.Array) -> Cut:
        """Cut lines into typed columns. A line with an invalid number does not match."""
        matched, columns = self._by_templates(lines)
        for pattern in self._patterns:
            if len(left := np.flatnonzero(~matched & arrays.valid(lines))):
                self._add_matches(pattern, lines, left, Cut(matched, columns))
        for name, text in columns.items():
            if isinstance(none := self.kinds[name].none, str):
                columns[name] = text = only(text, pc.not_equal(text, none))
            if (wanted := self.kinds[name].type) != text.type:
                has_plus = b"+" in self.kinds[name].allowed
                columns[name] = cast_or_null(
                    pc.ascii_ltrim(text, "+") if has_plus else text, wanted
                )
                if columns[name].null_count > text.null_count:
                    matched &= arrays.valid(columns[name]) == arrays.valid(text)
            if isinstance(none, int):
                columns[name] = only(columns[name], pc.not_equal(columns[name], none))
        return Cut(matched, {name: columns[name] for name in self.kinds if name in columns})

    def _by_templates(self, lines: pa.Array) -> Cut:
        offsets, data = arrays.offsets_and_bytes(lines)
        count, width, matched = len(lines), len(self.kinds), arrays.valid(lines).copy()
        spans = arrays.scratch(count * width).view(np.int32)
        sizes = np.full(width, -1, np.int64)
        _cut(offsets, data, count, *self._program, matched.view(np.uint8), width, spans, sizes)
        columns = {}
        for slot, (name, kind) in enumerate(self.kinds.items()):
            if (size := int(sizes[slot])) < 0:
                continue
            text = gathered(data, spans[2 * slot :], 2 * width, count, size, kind.is_verbatim)
            if name in self._doubling and _QUOTE in arrays.offsets_and_bytes(text)[1]:
                starts = spans[2 * slot :: 2 * width][:count]
                is_quoted = (starts > offsets[:-1]) & (data.take(starts - 1, mode="clip") == _QUOTE)
                text = pc.if_else(
                    arrays.arrow(is_quoted), pc.replace_substring(text, '""', '"'), text
                )
            columns[name] = text
        return Cut(matched, columns)

    def _add_matches(self, pattern: str, lines: pa.Array, left: Int64s, cut: Cut) -> None:
        # The first fields of a line often repeat, and a look-up is cheaper than a match.
        coded = pc.dictionary_encode(lines.take(arrays.arrow(left)))
        matches = pc.extract_regex(coded.dictionary, pattern)
        places = arrays.integers(coded.indices)
        is_match = arrays.valid(matches).take(places)
        if not is_match.any():
            return
        cut.matched[left[is_match]] = True
        order = np.arange(len(lines))
        order[left[is_match]] = len(lines) + places[is_match]
        for name, values in groups_of(matches):
            if pc.any(pc.not_equal(values, "")).as_py():
                known = cut.columns.get(name, pa.nulls(len(lines), pa.string()))
                values = values if self.kinds[name].is_verbatim else dash_as_null(values)
                cut.columns[name] = pa.concat_arrays([known, values]).take(arrays.arrow(order))


def literally(text: str) -> str:
    """Escape text for RE2, which refuses some of the escapes that `re.escape` makes."""
    return re.sub(r"[^\w ]", lambda match: f"\\x{{{ord(match[0]):x}}}", text)


def groups_of(matches: pa.StructArray) -> Iterator[tuple[str, pa.Array]]:
    return zip(matches.type.names, matches.flatten(), strict=True)


def dash_as_null(values: pa.Array) -> pa.Array:
    return only(values, pc.and_(pc.not_equal(values, "-"), pc.not_equal(values, "")))


def gathered(
    data: Bytes, spans: Int32s, stride: int, count: int, size: int, is_verbatim: bool
) -> pa.Array:
    """Copy out the text whose start and stop are at each `stride` of `spans`. Below 0 is null."""
    offsets = arrays.scratch_bytes(4 * count).view(np.int32)[: count + 1]
    text, present = arrays.scratch_bytes(size), np.empty(count, np.uint8)
    _gather(data, len(data), spans, stride, count, is_verbatim, offsets, text, present)
    validity = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(text[: offsets[-1]])]
    return pa.Array.from_buffers(pa.string(), count, buffers)


def _table(kind: Kind, then: bytes) -> Bytes:
    table = np.full(256, _REFUSE, np.uint8)
    table[list(kind.allowed)] = _PASS
    if then and then[0] in kind.allowed:
        table[then[0]] = _LOOK
    if kind.has_escapes:
        table[ord("\\")] = _ESCAPE
    return table


@kernel
def _cut(
    offsets: Int32s,
    data: Bytes,
    count: int,
    steps: Int64s,
    step_count: int,
    tables: Bytes,
    texts: Bytes,
    matched: Bytes,
    width: int,
    spans: Int32s,
    sizes: Int64s,
) -> int:
    """Find the fields of the lines that are `matched`, trying each template's steps in turn."""
    for line in range(count):
        number, at, stop, row = 0, int(np.int64(offsets[line])), offsets[line + 1], 2 * width * line
        _clear(spans, row, width)
        while matched[line] and at <= stop and number < step_count:
            step = number * _STEP
            start, end, at = _field(data, at, stop, steps, number, tables, texts)
            if at < 0:
                while not steps[number * _STEP + _IS_LAST]:
                    number += 1
                at = offsets[line]
                _clear(spans, row, width)
            elif steps[step + _SLOT] >= 0:
                place = row + 2 * steps[step + _SLOT]
                spans[place], spans[place + 1] = start - steps[step + _BACK], end
            number += 1
        matched[line] = at > stop
        for slot in range(width):
            if spans[row + 2 * slot] >= 0:
                sizes[slot] = (
                    max(0, sizes[slot]) + spans[row + 2 * slot + 1] - spans[row + 2 * slot]
                )
    return 0


def _clear(spans: Int32s, row: int, width: int) -> None:
    for place in range(row, row + 2 * width):
        spans[place] = -1


def _field(
    data: Bytes, at: int, stop: int, steps: Int64s, number: int, tables: Bytes, texts: Bytes
) -> tuple[int, int, int]:
    """Return a field's start and end, and the next start: -1 for a misfit, past `stop` if done."""
    step = number * _STEP
    quoting = steps[step + _QUOTING] if at < stop and data[at] == _QUOTE else 0
    quotes = 1 if quoting else 0
    table, start = 256 * (quoting - 1 if quotes else number + 2), at + quotes
    at, least, length = start, 0 if quotes else steps[step + _LEAST], steps[step + _LENGTH]
    while at + quotes <= stop:
        while at < stop and tables[np.uint64(table + data[np.uint64(at)])] == _PASS:
            at += 1
        end = at + quotes
        if quoting == _BY_DOUBLING and end < stop and data[end] == _QUOTE:
            at += 2
            continue
        if at - start >= least and end <= stop and (not quotes or data[at] == _QUOTE):
            if end == stop and steps[step + _MAY_END]:
                return start, at, stop + 1
            same = 0
            while (
                same < min(length, stop - end)
                and data[end + same] == texts[steps[step + _TEXT] + same]
            ):
                same += 1
            if same == length and not steps[step + _IS_LAST]:
                return start, at, end + length
            if same == length and end + length == stop:
                return start, at, stop + 1
        if at == stop or tables[table + data[at]] == _REFUSE:
            break
        at += 2 if tables[table + data[at]] == _ESCAPE else 1
    return start, at, -1


@kernel
def _gather(
    data: Bytes,
    size: int,
    spans: Int32s,
    stride: int,
    count: int,
    is_verbatim: int,
    offsets: Int32s,
    text: Bytes,
    present: Bytes,
) -> int:
    total = 0
    for row in range(count):
        start, length = spans[row * stride], spans[row * stride + 1] - spans[row * stride]
        is_null = start < 0 or (
            not is_verbatim and (length == 0 or (length == 1 and data[start] == _DASH))
        )
        offsets[row], present[row] = total, not is_null
        if is_null:
            continue
        # A copy of a fixed size is a few instructions, and the excess is written over.
        if length <= 48 and start + 48 <= size:
            copy(text, total, data, start, 48)
        else:
            copy(text, total, data, start, length)
        total += length
    offsets[count] = total
    return 0
