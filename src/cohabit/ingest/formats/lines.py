"""Reads one record a line: web logs, and any format that a pattern describes."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import only
from cohabit.errors import UsageError
from cohabit.ingest.chunk import BadRow, Chunk, Ending, Job, Literal, Origin, all_untyped
from cohabit.ingest.text import LineBlock, Text

_QUOTED = r'(?:[^"\\]|\\.)*'
_START = r"^(?P<host>\S+(?:, \S+)*) (?P<ident>\S+) (?P<user>.+?) \[(?P<time>\d[^\]]+)\] +"
_COMMON = _START + r'"(?P<request>.*?)" +(?P<status>\d{3}|-) +(?P<bytes>\d{1,18}|-)'
# The last quote is optional, as servers cut long lines. Whatever follows the known fields is kept.
_WEB_LOG = (
    _COMMON
    + rf'(?: +(?P<combined>")(?P<referer>{_QUOTED})'
    + rf'(?:"(?: +"(?P<user_agent>{_QUOTED})(?:"|\\?$))?|\\?$))?'
    + r"(?P<extra>.*)$"
)
# Nearly every line is of this form, which RE2 matches in one pass and several times faster.
_TIDY_WEB_LOG = (
    r'^(?P<host>[^ ]+) (?P<ident>[^ ]+) (?P<user>[^ ]+) \[(?P<time>\d[^\]]+)\] "(?P<request>[^"]*)"'
    r" (?P<status>\d\d\d) (?P<bytes>\d{1,18}|-)"
    r'(?: (?P<combined>")(?P<referer>[^"\\]*)" "(?P<user_agent>[^"\\]*)")?(?P<extra>)$'
)
_REQUEST = r"^(?P<method>[A-Z][A-Z_-]*) +(?P<path>\S.*?)(?: +(?P<protocol>HTTP/\S*))? *$"
_TIDY_REQUEST = r"^(?P<method>[A-Z]+) (?P<path>[^ ]+) (?P<protocol>HTTP/[^ ]*)$"


def is_web_log(head: str) -> bool:
    lines = [line[:1000] for line in head.splitlines()[:20] if line.strip()]
    return any(re.match(_START + '"', line) for line in lines[:1]) or (
        sum(bool(re.match(_START + '"', line)) for line in lines) * 2 >= len(lines) > 0
    )


class PatternReader:
    """A column for each named group. A group that is empty or `-` is null."""

    fault = "the line does not match --pattern"

    def __init__(self, pattern: str) -> None:
        self._pattern = _only_named_groups(pattern)

    def ending(self, tail: str) -> Ending:
        return Ending.PLAUSIBLE if self._match(pa.array([tail]))[0].is_valid else Ending.CUT

    def jobs(self, text: Text) -> Iterator[Job]:
        # Clients send any bytes, and Apache itself writes the unprintable ones as \xNN.
        return (partial(self._parse, block) for block in text.blocks(escape_bad_bytes=True))

    def _match(self, lines: pa.Array) -> pa.Array:
        return pc.extract_regex(lines, self._pattern)

    def _columns(self, groups: dict[str, pa.Array]) -> tuple[pa.Table, dict[str, Literal]]:
        table = pa.table({name: _dash_as_null(values) for name, values in groups.items()})
        return table, all_untyped(table)

    def _parse(self, block: LineBlock) -> Iterator[Chunk]:
        lines = pc.ascii_rtrim(block.lines(), "\r\n")
        matches = self._match(lines)
        filled = arrays.mask(pc.match_substring_regex(lines, r"\S"))
        matched = arrays.valid(matches) & filled
        kept = np.flatnonzero(matched)

        def origin(index: int) -> Origin:
            return Origin(block.first_line + int(index), lines[int(index)].as_py())

        def origins(rows: Sequence[int]) -> list[Origin]:
            return [origin(kept[row]) for row in rows]

        if len(kept) < len(lines):
            matches = matches.take(arrays.arrow(kept))
        table, untyped = self._columns(_groups(matches))
        unmatched = [
            BadRow(origin(i), self.fault) for i in np.flatnonzero(filled & ~matched).tolist()
        ]
        yield Chunk(table, origins, block.input_bytes, untyped, block.bad_rows + unmatched)


class WebLogReader(PatternReader):
    """The Common and Combined Log Formats of Apache and nginx."""

    fault = "the line is not in the Common or Combined Log Format"

    def __init__(self, head: str) -> None:
        self._is_combined = head.partition("\n")[0].count('"') >= 6

    def ending(self, tail: str) -> Ending:
        match = self._match(pa.array([tail]))[0].as_py()
        if match is None:
            return Ending.CUT
        if self._is_combined or match["combined"]:
            is_closed = re.search(rf'" +"{_QUOTED}"$', tail.removesuffix(match["extra"]))
            return Ending.PLAUSIBLE if is_closed else Ending.CUT
        return Ending.PLAUSIBLE

    def _match(self, lines: pa.Array) -> pa.Array:
        return _extract(lines, _TIDY_WEB_LOG, _WEB_LOG)

    def _columns(self, groups: dict[str, pa.Array]) -> tuple[pa.Table, dict[str, Literal]]:
        request = _groups(_extract(groups["request"], _TIDY_REQUEST, _REQUEST))
        # A request line that names no method is kept whole, as the path.
        request["path"] = pc.coalesce(request["path"], groups["request"])
        columns = {name: groups[name] for name in ("host", "ident", "user", "time")} | request
        columns |= {name: groups[name] for name in ("status", "bytes")}
        if pc.any(pc.not_equal(groups["combined"], "")).as_py():
            columns |= {name: groups[name] for name in ("referer", "user_agent")}
        extra = pc.ascii_trim_whitespace(groups["extra"])
        if pc.any(pc.not_equal(extra, "")).as_py():
            columns["extra"] = extra
        columns = {name: _dash_as_null(values) for name, values in columns.items()}
        for name in columns.keys() & {"path", "referer", "user_agent"}:
            columns[name] = _unescaped(columns[name])
        for name in ("status", "bytes"):
            columns[name] = columns[name].cast(pa.int64())
        return pa.table(columns), {"time": Literal.STRING}


def _extract(texts: pa.Array, usual: str, general: str) -> pa.Array:
    matches = pc.extract_regex(texts, usual)
    if matches.null_count == 0:
        return matches
    odd = np.flatnonzero(~arrays.valid(matches))
    order = np.arange(len(texts))
    order[odd] = len(texts) + np.arange(len(odd))
    others = pc.extract_regex(texts.take(arrays.arrow(odd)), general)
    return pa.concat_arrays([matches, others]).take(arrays.arrow(order))


def _groups(matches: pa.StructArray) -> dict[str, pa.Array]:
    return dict(zip((field.name for field in matches.type), matches.flatten(), strict=True))


def _dash_as_null(values: pa.Array) -> pa.Array:
    return only(values, pc.and_(pc.not_equal(values, "-"), pc.not_equal(values, "")))


def _unescaped(values: pa.Array) -> pa.Array:
    if ord("\\") not in arrays.offsets_and_bytes(values)[1]:
        return values
    return pc.replace_substring_regex(values, r'\\(["\\])', r"\1")


def _only_named_groups(pattern: str) -> str:
    """Check a user's pattern, and make its unnamed groups non-capturing, as Arrow demands."""
    skipped = r"\\.|\[\^?\]?(?:\\.|\[:\w+:\]|[^\]\\])*\]"
    converted = re.sub(
        rf"{skipped}|(\((?!\?))|(\(\?<(?=\w))",
        lambda match: "(?:" if match[1] else "(?P<" if match[2] else match[0],
        pattern,
    )
    try:
        groups = [field.name for field in pc.extract_regex(pa.array([""]), converted).type]
    except pa.ArrowInvalid as error:
        raise UsageError(f"--pattern is not valid: {error}", "it uses RE2's syntax") from error
    if not groups or groups != names.distinct(groups):
        raise UsageError(
            "--pattern needs a group with a name of its own for each column",
            r"for example: '(?P<time>\S+) (?P<user>\S+) (?P<message>.*)'",
        )
    return converted
