"""Syslog's lines: those of RFC 3164 and RFC 5424, and rsyslog's with a full time."""

import string
from contextlib import suppress
from datetime import datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.ingest.formats.lines import TemplateFormat, no_text
from cohabit.ingest.formats.templates import KINDS, WORD, Cut, Kind, Templates, all_but, template
from cohabit.ingest.values.time_spellings import SHORT_MONTHS

COLUMNS = ("hostname", "app", "pid", "facility", "severity", "msgid")

_KINDS = {
    "day": Kind((string.ascii_letters + string.digits + " ").encode(), 5),
    "tag": Kind(bytes(set(WORD.allowed) - set(b"[:")), 1),
    "clock": Kind(b":.0123456789", 8),
    "pid": Kind(all_but(" ]"), 1),
    "structured": Kind(all_but(""), prefix="[", has_escapes=True),
    "rfc3339": KINDS["iso"]._replace(least=1),
    "count": Kind(b"0123456789", 1, type=pa.int64()),
}
_OF_5424 = "<{priority:count}>1 {time:rfc3339} {hostname} {app} {pid} {msgid} "
_BODIES = ["{app:tag}[{pid:pid}]: {message:verbatim}", "{app:tag}: {message:verbatim}"]
_HEADERS = [
    priority + time
    for priority in ("", "<{priority:count}>")
    for time in ("{day:day} {clock:clock} ", "{time:iso} ")
]
_LINES = [
    # A program that writes to the local socket leaves out the host.
    *(
        header + host + body
        for header in _HEADERS
        for host in ("", "{hostname} ")
        for body in _BODIES
    ),
    _OF_5424 + "{!e:dash} {message:verbatim}",
    _OF_5424 + "{structured_data:structured}] {message:verbatim}",
    _OF_5424 + "{structured_data:structured}]",
    *(header + "{hostname!e} {message:verbatim}" for header in _HEADERS),
    # journalctl's remarks.
    "-- {message:verbatim} --",
]
_DAY = rf"(?:{'|'.join(SHORT_MONTHS)}) [ \d]?\d \d\d:\d\d:\d\d[.\d]*"
_LEVEL = r"(?i:trace|debug|info|notice|warn|warning|error|fatal|critical) "
LOOKS_LIKE = (
    rf"<\d{{1,3}}>1 (?:\d{{4}}-|- )|(?:<\d{{1,3}}>)?"
    rf"(?:{_DAY}|\d{{4}}-\d\d-\d\dT[\d:.]+(?:Z|[-+]\d\d:?\d\d)) (?!{_LEVEL})(?:[\w.:-]+ )?[^\s=]+: "
)


class Syslog(TemplateFormat):
    """Syslog. A time with no year gets the latest year that does not put it after `latest`."""

    name = "syslog"
    templates = Templates(*(template(line, **_KINDS, dash=Kind(b"-", 1)) for line in _LINES))

    def __init__(self, latest: datetime) -> None:
        self._latest = latest.replace(tzinfo=None) + timedelta(days=1)

    def finished(self, cut: Cut) -> Cut:
        matched, columns = cut
        if "day" in columns:
            days = pc.dictionary_encode(columns.pop("day"))
            dates = pa.array(map(self._date, days.dictionary.to_pylist()), pa.string())
            times = pc.binary_join_element_wise(dates.take(days.indices), columns.pop("clock"), " ")
            matched &= arrays.valid(times) == arrays.valid(days)
            columns["time"] = pc.coalesce(times, columns.get("time", times))
        if "priority" in columns:
            priority = columns.pop("priority")
            columns["facility"], columns["severity"] = (
                pc.divide(priority, 8),
                pc.bit_wise_and(priority, 7),
            )
        if "structured_data" in columns:
            columns["structured_data"] = pc.binary_join_element_wise(
                columns["structured_data"], "]", ""
            )
        messages = columns.pop("message", no_text(cut))
        if "msgid" in columns:
            messages = pc.utf8_ltrim(messages, "\ufeff")
        return Cut(matched, {"time": no_text(cut), **columns, "message": messages})

    def _date(self, day: str) -> str | None:
        month, _, number = day.title().partition(" ")
        # Going back eight years finds a leap day.
        for year in range(self._latest.year, self._latest.year - 9, -1):
            with suppress(ValueError, OverflowError):
                date = datetime(year, SHORT_MONTHS.index(month) + 1, int(number))
                if date <= self._latest:
                    return date.date().isoformat()
        return None
