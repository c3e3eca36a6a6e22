"""Zeek's logs in its own format, whose header has the fields' types."""

import re
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import cast_or_null, only
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import LineFormat, TemplateFormat
from cohabit.ingest.formats.logs.directives import DirectedLog
from cohabit.ingest.formats.templates import Cut, Field, Kind, Templates, all_but
from cohabit.ingest.values import epochs

_DEFAULTS = {
    "separator": r"\x09",
    "set_separator": ",",
    "empty_field": "(empty)",
    "unset_field": "-",
    "fields": "",
    "types": "",
}
_NUMBERS = dict.fromkeys(["count", "int", "port"], pa.int64())
_NUMBERS |= dict.fromkeys(["interval", "double"], pa.float64())


def detect(sample: Sample) -> TextReader | None:
    is_zeek = any(line.startswith(("#separator ", "#fields\t")) for line in sample.lines[:1])
    return ZeekLog(sample) if is_zeek else None


class ZeekLog(DirectedLog):
    """A Zeek log. Its columns keep Zeek's names."""

    name = "a Zeek log"

    def format_of(self, directives: dict[str, str]) -> LineFormat | None:
        header = tuple(map(directives.get, _DEFAULTS, _DEFAULTS.values()))
        return _entries(*header) if directives.get("fields") else None


class _ZeekEntries(TemplateFormat):
    """The lines after one header."""

    name = ZeekLog.name
    fault = "the line does not have the fields and types that its header lists"

    def __init__(self, *header: str) -> None:
        separator = (
            re.sub(r"\\x([0-7][0-9a-fA-F])", lambda m: chr(int(m[1], 16)), header[0]) or "\t"
        )
        self._in_sets, self._empty, self._unset, fields, types = (
            value.removeprefix(separator) for value in header[1:]
        )
        columns, kind = (
            names.distinct(fields.split(separator)),
            Kind(all_but(separator), is_verbatim=True),
        )
        self._types = dict(zip(columns, types.split(separator), strict=False))
        self.templates = Templates(
            [Field(n, kind, "" if n == columns[-1] else separator) for n in columns]
        )
        self.untyped = {}

    def finished(self, cut: Cut) -> Cut:
        matched, columns = cut
        for name, text in columns.items():
            text = only(text, pc.not_equal(text, self._unset))
            columns[name] = values = self._typed(text, self._types.get(name, ""))
            if values.null_count > text.null_count:
                matched &= arrays.valid(values) == arrays.valid(text)
        return cut

    def _typed(self, text: pa.Array, kind: str) -> pa.Array:
        """Convert text to one of Zeek's types. A value that does not fit is null."""
        if kind == "time":
            return epochs.from_text(text, "s")
        if kind == "bool":
            return pc.equal(pc.index_in(text, pa.array(["T", "F"])), 0)
        if kind in _NUMBERS:
            return cast_or_null(text, _NUMBERS[kind])
        is_empty = pc.equal(text, self._empty)
        if not (listed := re.fullmatch(r"(?:set|vector|table)\[(\w+)\]", kind)):
            return pc.if_else(is_empty, "", text) if is_empty.true_count else text
        lists = pc.split_pattern(text, self._in_sets or ",")
        lists = pc.if_else(is_empty, pa.scalar([], lists.type), lists)
        items = only(lists.values, pc.not_equal(lists.values, self._unset))
        values = self._typed(items, listed[1])
        is_null = arrays.valid(lists) == 0
        if values.null_count > items.null_count:
            misfits = arrays.valid(values) != arrays.valid(items)
            is_null[arrays.integers(pc.list_parent_indices(lists))[misfits]] = True
        return pa.ListArray.from_arrays(lists.offsets, values, mask=arrays.arrow(is_null))


_entries = lru_cache(16)(_ZeekEntries)
