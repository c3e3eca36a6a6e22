"""Logs within logs: syslog or a container runtime around requests, JSON or plain messages."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import names
from cohabit.ingest.chunk import Chunk, Ending, Job, Literal
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.json import JsonLines
from cohabit.ingest.formats.lines import BlockLines, LineFormat, Rows, other_lines
from cohabit.ingest.formats.logs import flows, haproxy, log_format, logfmt, proxies, syslog
from cohabit.ingest.formats.logs.containers import (
    GOES_ON,
    DockerLines,
    KubernetesLines,
    PrefixedLines,
)
from cohabit.ingest.formats.logs.split_lines import SplitLines
from cohabit.ingest.formats.logs.web import WebLog
from cohabit.ingest.text import Text
from cohabit.ingest.values.time_spellings import UNAMBIGUOUS, moments

_ZONE = r" ?(?:Z|[-+]\d\d:?\d\d)$"
_MOST_DAYS_AFTER_A_REQUEST = 300
_OF_ENVELOPES = (*syslog.COLUMNS, "time", "stream", "container", "message")


def detect(sample: Sample) -> TextReader | None:
    if not sample.lines:
        return None
    if sample.lines[0].startswith("{"):
        is_wanted = is_docker(sample) and (sample.options.format or sample.options.log_format)
        has_line_ends = '\\n"' in sample.head or len(sample.lines[0]) > 16_000
        return _enveloped(sample, DockerLines(sample.source, has_line_ends)) if is_wanted else None
    if (given := log_format.given(sample)) and given.fits(sample):
        return None
    if KubernetesLines().fits(sample):
        return _enveloped(sample, KubernetesLines())
    if sample.looks_like(syslog.LOOKS_LIKE):
        found = _enveloped(sample, syslog.Syslog(sample.modified))
        if found.first_time is not None:
            # Requests have their year, which is surer than that of a file that was copied.
            found = _enveloped(
                sample, syslog.Syslog(found.first_time + timedelta(_MOST_DAYS_AFTER_A_REQUEST))
            )
        elif re.match(r"(<\d+>)?[A-Z]", sample.lines[0]):
            found.remark = (
                "its times have no year, so each is taken to be in the year up to"
                f" {sample.modified.date()}, when the file was last changed"
            )
        return found
    if not PrefixedLines().fits(sample):
        return None
    # Many a log begins with a time, so this is an envelope only around what is known.
    found = _enveloped(sample, PrefixedLines())
    return found if found.has_records else None


def is_docker(sample: Sample) -> bool:
    return any(
        line.startswith("{") and all(f'"{name}":' in line for name in ("log", "stream", "time"))
        for line in sample.lines[:1]
    )


def _enveloped(sample: Sample, envelope: LineFormat) -> "Enveloped":
    split, lines = SplitLines(sample.source), pa.array(sample.lines, pa.string())
    opened = [
        split.joined(rows, np.arange(len(lines)), is_last=True)[0] for rows in envelope.parse(lines)
    ]
    texts = [text for rows in opened for text in _messages(rows).to_pylist()]
    inside = replace(sample, head="\n".join(texts))
    is_syslog = isinstance(envelope, syslog.Syslog)
    is_haproxy = is_syslog and re.search(r" haproxy[\[: ]", sample.lines[0])
    inner = _with_key(inside, envelope) or _inner(inside, is_syslog)
    inner = inner or (haproxy.Connections() if is_haproxy else None)
    if (
        inner is None
        and names.find("host", sample.expected.key_names)
        and not isinstance(envelope, PrefixedLines)
    ):
        inner = WebLog(inside)
    found = Enveloped(sample.source, envelope, inner, inside)
    if sample.options.log_format and not found.has_records:
        found.remark = (
            f"it is read as {envelope.name}, and its first messages do not match --log-format"
        )
    return found


def _is_among(sample: Sample, column: str, fields: Collection[str]) -> bool:
    """Tell whether a table's column is one of a format's fields, by its name or a former one."""
    return any(names.find(name, fields) for name in sample.expected.with_former([column]))


def _with_key(inside: Sample, envelope: LineFormat) -> LineFormat | None:
    """Find a format that is read within an envelope only for a key that the envelope lacks.

    Tables by the envelope's own fields have had these lines in `message`, and go on so.
    """
    wanted = [name for name in inside.expected.key if not _is_among(inside, name, _OF_ENVELOPES)]
    if inside.options.log_format or not (wanted or isinstance(envelope, PrefixedLines)):
        return None
    messages = pa.array(inside.lines, pa.string())
    for each in (proxies.EnvoyRequests(), proxies.SquidLog(), flows.with_no_header(inside)):
        rows = next(each.parse(messages), None) if each else None
        has_key = rows and all(_is_among(inside, name, rows.columns) for name in wanted)
        if rows and has_key and len(rows.lines) > WebLog(inside).count(messages):
            return each
    return None


def _inner(inside: Sample, is_syslog: bool) -> LineFormat | None:
    """Find the format of most of the messages, or None. In syslog, a few matches are chance."""
    if given := log_format.given(inside):
        return given
    messages, least = (
        pa.array(inside.lines, pa.string()),
        len(inside.lines) // 2 if is_syslog else 0,
    )
    # A table by the sender must not change its meaning with the day's busiest program.
    key = inside.expected.key
    known = [*inside.expected.schema.names, *inside.expected.alterations.names]
    is_plain = is_syslog and bool(key) and all(_is_among(inside, n, syslog.COLUMNS) for n in key)
    if is_plain and known and "logged_at" not in known:
        return None
    requests = [WebLog(inside), haproxy.Connections()]
    counts: dict[LineFormat, int] = {each: each.count(messages) for each in requests}
    if (objects := sum(line.startswith('{"') for line in inside.lines)) > least and not is_plain:
        counts[JsonLines(inside.source, inside.structure)] = objects
    if (pairs := logfmt.count_in(inside.lines)) > least and not is_plain:
        counts[logfmt.Logfmt(inside.source)] = pairs
    if (
        is_syslog
        and not names.find("host", inside.expected.key_names)
        and 4 * max(counts.values()) < least
    ):
        return None
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


class Enveloped(TextReader):
    """A log within a log. A message in no inner format is a row too, with time and `message`."""

    has_fixed_columns = False
    keeps_any_bytes = True
    keeps_messages = True

    def __init__(
        self, source: str, envelope: LineFormat, inner: LineFormat | None, inside: Sample
    ) -> None:
        self._source, self._envelope, self.inner = source, envelope, inner
        self.name = f"{inner.name} within {envelope.name}" if inner else envelope.name
        self.first_time: datetime | None = None
        """That of the first request."""
        self._zone: str | None = None
        """As the requests write it, so that the messages' times are of their kind."""
        self._has_own_time = False
        self.has_records = bool(inner and inside.lines and inner.count(inside.first_lines))
        if inner is None:
            return
        if not inner.has_fixed_columns:
            own = re.search(r'(?i)(?:"time"\s*:\s*|(?:^|\s)time=)"?([^"\s]*)', inside.head)
            self._has_own_time = bool(own)
            if own and re.match(r"\d{4}-\d\d-\d\dT", own[1]):
                self._zone = _zone_of(own[1])
            return
        self._has_own_time, self._zone = True, "" if isinstance(inner, haproxy.Connections) else "Z"
        rows = next(inner.parse(pa.array(inside.lines, pa.string())), None)
        if rows and "time" in rows.untyped and (time := rows.columns["time"][:1])[0].is_valid:
            self._zone, moment = _zone_of(time[0].as_py()), moments(time, UNAMBIGUOUS)
            if moment.valid[0] and 0 < moment.seconds[0] < 2**36:
                self.first_time = datetime(1970, 1, 1) + timedelta(seconds=int(moment.seconds[0]))

    def ending(self, tail: str) -> Ending:
        """Judge a last line by the inner format too, as any start of one passes for a message."""
        if isinstance(self._envelope, DockerLines):
            return self._envelope.ending(tail)
        rows = next(self._envelope.parse(pa.array([tail])), None)
        if rows is None:
            return Ending.CUT
        is_cut = self.inner and self.inner.ending(_messages(rows)[0].as_py()) is Ending.CUT
        return Ending.CUT if is_cut else Ending.PLAUSIBLE

    def is_unfinished(self, line: str) -> bool:
        parsed = self._envelope.parse(pa.array([line]))
        return any(GOES_ON in rows.columns and rows.columns[GOES_ON].true_count for rows in parsed)

    def jobs(self, text: Text) -> Iterator[Job]:
        split, position = SplitLines(self._source), text.start
        for block in text.blocks(escape_bad_bytes=True):
            position += block.input_bytes
            lines = BlockLines.of(block)
            opened = list(self._envelope.parse(lines.text))
            is_last = position == text.end.size
            joined = [
                split.joined(rows, lines.numbers, is_last=is_last and rows is opened[-1])
                for rows in opened
            ]
            parts = [place for _, places in joined for place in places]
            yield partial(self._read, lines, [rows for rows, _ in joined], parts)
        if left := split.unfinished():
            yield partial(iter, [left])

    def _read(self, lines: BlockLines, opened: list[Rows], parts: list[int]) -> Iterator[Chunk]:
        parsed = (each for rows in opened for each in self._unwrapped(rows))
        return lines.chunks(parsed, self._envelope.fault, parts)

    def _unwrapped(self, rows: Rows) -> Iterator[Rows]:
        if self.inner is None:
            yield rows
            return
        parsed = list(self.inner.parse(_messages(rows)))
        for own in parsed:
            yield self._together(_without_messages(rows).at(own.lines), own)
        if len(left := other_lines(len(rows.lines), parsed)):
            others = rows.at(left)
            columns = {"message": _messages(others)}
            if self._zone is not None and "time" in others.columns:
                columns = {"time": self._as_requests_do(others.columns["time"]), **columns}
            untyped = dict.fromkeys(columns.keys() & {"time"}, Literal.STRING)
            yield self._together(_without_messages(others), Rows(left, columns, untyped))

    def _together(self, around: Rows, own: Rows) -> Rows:
        columns, untyped = dict(own.columns), dict(own.untyped)
        taken = set(map(names.fold, columns))
        for name, values in around.columns.items():
            new = f"log_{name}" if name in taken else name
            if name == "time" and (self._has_own_time or name in taken):
                new = "logged_at"
            columns[new] = values
            if name in around.untyped:
                untyped[new] = around.untyped[name]
        return Rows(around.lines, columns, untyped)

    def _as_requests_do(self, times: pa.Array) -> pa.Array:
        # The requests' column need not become one of nanoseconds for these.
        times = pc.replace_substring_regex(times, r"(\.\d{6})\d+", r"\1")
        if not self._zone:
            return pc.replace_substring_regex(times, _ZONE, "")
        with_zone = pc.binary_join_element_wise(times, self._zone, "")
        return pc.if_else(pc.match_substring_regex(times, _ZONE), times, with_zone)


def _zone_of(time: str) -> str:
    return zone[0].strip() if (zone := re.search(_ZONE, time)) else ""


def _without_messages(rows: Rows) -> Rows:
    columns = {name: each for name, each in rows.columns.items() if name != "message"}
    return rows._replace(columns=columns)


def _messages(rows: Rows) -> pa.Array:
    return pc.fill_null(rows.columns.get("message", pa.nulls(len(rows.lines), pa.string())), "")
