"""The W3C's Extended Log File Format, which IIS and CloudFront write. Its times are UTC."""

import re
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import names
from cohabit.ingest.chunk import Literal
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import LineFormat, TemplateFormat
from cohabit.ingest.formats.logs.directives import DirectedLog, directives_of
from cohabit.ingest.formats.logs.requests import in_usual_order, without_site
from cohabit.ingest.formats.templates import KINDS, WORD, Cut, Field, Kind, Templates, all_but

_NAMES = {
    "c-ip": "host",
    "c-port": "client_port",
    "cs-username": "user",
    "cs-method": "method",
    "cs-uri-stem": "path",
    "cs-uri-query": "query",
    "cs-version": "protocol",
    "cs-protocol-version": "protocol",
    "cs-host": "vhost",
    "cs(host)": "vhost",
    "sc-status": "status",
    "sc-bytes": "bytes",
    "cs(referer)": "referer",
    "cs(referrer)": "referer",
    "cs(user-agent)": "user_agent",
    "cs(cookie)": "cookie",
}
_CHECKED = {
    "host": KINDS["address"],
    "date": Kind(b"-0123456789", 10),
    "time": Kind(b"-:.0123456789", 5),
    **dict.fromkeys(["status", "bytes", "client_port", "s_port", "cs_bytes"], KINDS["integer"]),
}
_CELL = Kind(all_but("\t"))
_DOUBLED: dict[str, Any] = {"is_quotable": True, "doubles_quotes": True}
_ESCAPED: dict[str, Any] = {"is_quotable": True}
_WAYS = [
    (" ", "", WORD, _DOUBLED),
    ("\t", "", _CELL, _DOUBLED),
    (" ", "", WORD, _ESCAPED),
    ("\t", "", _CELL, {}),
    (" ", "", WORD, {}),
    (" ", " ", WORD, _DOUBLED),
    (" ", " ", WORD, _ESCAPED),
]
"""What is between the fields and after the last, what a field holds, and how it may be quoted."""
_NUMBERS = re.compile(r"time_taken|time_to_first_byte|sc_\w*(status|len|start|end)")


def detect(sample: Sample) -> TextReader | None:
    """Recognize a W3C log. One with commas between its fields is CSV with a title instead."""
    fields = directives_of([line for line in sample.lines if line.startswith("#Fields:")])
    return W3cLog(sample) if "," not in fields.get("fields", ",") else None


class W3cLog(DirectedLog):
    """A W3C extended log, with spaces or tabs between its fields."""

    name = "a W3C extended log"

    def format_of(self, directives: dict[str, str]) -> LineFormat | None:
        fields = tuple(directives.get("fields", "").split())
        begun = "" if "date" in fields else directives.get("date", "").strip()
        is_local = directives.get("time", "").lower().split() == ["format:", "local"]
        return _entries(fields, begun, "" if is_local else "Z") if fields else None


class _W3cEntries(TemplateFormat):
    """The lines after one list of fields."""

    name = W3cLog.name
    fault = "the line does not have the fields that #Fields lists"

    def __init__(self, fields: tuple[str, ...], begun: str, zone: str) -> None:
        known = _NAMES if "cs-uri-stem" in fields else _NAMES | {"cs-uri": "path"}
        plain = (re.sub(r"\W+", "_", field.lower()).strip("_") for field in fields)
        columns = names.distinct(map(known.get, map(str.lower, fields), plain))
        self.templates = Templates(
            *(
                [
                    Field(
                        n,
                        _CHECKED.get(n, kind)._replace(**quoting),
                        end if n == columns[-1] else then,
                    )
                    for n in columns
                ]
                for then, end, kind, quoting in _WAYS
            )
        )
        self.untyped = dict.fromkeys(filter(_NUMBERS.fullmatch, columns), Literal.ANY)
        self.untyped |= {"time": Literal.STRING, "date": Literal.STRING}
        self._begun, self._zone = begun, zone

    def finished(self, cut: Cut) -> Cut:
        columns = cut.columns
        if "time" in columns and (self._begun or "date" in columns):
            days = columns.pop("date") if "date" in columns else self._days(columns["time"])
            columns["time"] = pc.binary_join_element_wise(
                days, " ", columns["time"], self._zone, ""
            )
        if "path" in columns:
            columns = without_site(columns)
        return Cut(cut.matched, in_usual_order(columns))

    def _days(self, clocks: pa.Array) -> pa.Array | str:
        """Return each clock's day: that of #Date, or the next if its hour is an earlier one."""
        day, _, clock = self._begun.partition(" ")
        try:
            following = date.fromisoformat(day) + timedelta(days=1)
        except (ValueError, OverflowError):
            return day
        return pc.if_else(pc.less(clocks, clock[:2]), following.isoformat(), day)


_entries = lru_cache(16)(_W3cEntries)
