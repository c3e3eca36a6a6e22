"""The Common and Combined Log Formats of Apache and nginx."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import only
from cohabit.ingest.chunk import Ending
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import TemplateFormat, no_text
from cohabit.ingest.formats.logs.requests import (
    ADDRESS,
    IPV4,
    client_columns,
    in_usual_order,
    request_columns,
    unescaped,
)
from cohabit.ingest.formats.templates import (
    KINDS,
    Cut,
    Kind,
    Templates,
    all_but,
    dash_as_null,
    template,
)

_LOOKS_LIKE = r'\S+ \S+ .+? \[\d[^\]]+\] +"'
_QUOTED = r'(?:[^"\\]|\\.)*'
_COMMON = '{who:any} [{time:time}] "{request:quoted}" {status:status} {bytes:integer}'
_COMBINED = _COMMON + ' "{referer:quoted}" "{user_agent:quoted}"'
_KINDS = {"status": Kind(b"0123456789", 3, type=pa.int64()), "bare": Kind(all_but('"'))}
# The last quote is optional, as servers cut long lines. Whatever follows the known fields is kept.
_ANY_LINE = (
    r'^(?P<who>\S+ \S+ .+?) \[(?P<time>\d[^\]]+)\] +"(?P<request>.*?)"'
    r" +(?P<status>\d{3}|0|-) +(?P<bytes>\d{1,18}|-)"
    rf'(?: +(?P<combined>")(?P<referer>{_QUOTED})'
    rf'(?:"(?: +"(?P<user_agent>{_QUOTED})(?:"|\\?$))?|\\?$))?'
    r"(?P<extra>.*)$"
)

_WORD = r"[^\x00-\x20,]+"
_NAME = r"(?:[\w.*-]*[a-zA-Z_][\w.-]*)"
_CLIENT = rf"{ADDRESS}(?::\d+)?"
_LIST = rf"(?P<forwarded_for>(?P<host>{_WORD})(?:, ?{_WORD})+)"
_SITE = rf"(?P<vhost>{_NAME}(?::\d+)?|(?:{IPV4}|\[[\w:.]+\]):\d+)"
_NO_ADDRESS = r"(?:[^\s\d:][^\s:]*|\d+(?:[^\s\d.:]\S*)?)"
_WHO = Templates(
    template(
        "{host:client} {ident:dash} {user}",
        client=Kind(KINDS["address"].allowed + b"_", 1),
        dash=Kind(b"-", 1),
    ),
    # Any three words could be a site, a client and an ident. So each is checked for what it holds.
    patterns=[
        rf"^(?:{_SITE} )?{_LIST} (?P<ident>{_NO_ADDRESS}) (?P<user>.+)$",
        rf"^{_SITE} (?P<host>{_CLIENT}) (?:(?P<ident>{_NO_ADDRESS}) )?(?P<user>.+)$",
        rf"^{_SITE} (?P<host>{_NAME}) - (?P<user>\S+)$",
        rf"^(?P<host>{_CLIENT}) (?P<vhost>\S*\.\S*[a-zA-Z](?::\d+)?) - (?P<user>\S+)$",
        rf"^(?P<host>{_CLIENT}) (?P<ident>{_NO_ADDRESS}) (?P<user>.+)$",
        rf"^(?P<host>{_WORD}) (?P<ident>\S+) (?P<user>\S+)$",
        rf"^(?P<host>{_WORD}) - (?P<user>[^\s-]\S*(?: [^\s\d:-][^\s:]*| \d+[a-z]\w*)+)$",
    ],
)


def detect(sample: Sample) -> TextReader | None:
    """Recognize a web log, even by looks alone, so that its bad lines are refused as such."""
    return WebLog(sample) if sample.looks_like(_LOOKS_LIKE) else None


class WebLog(TemplateFormat):
    """A Common or Combined log. A site or forwarded addresses may come first, any fields last."""

    name = "a web log"
    fault = "the line is not in the Common or Combined Log Format"
    templates = Templates(
        *(
            template(line, **_KINDS)
            for line in (_COMBINED, _COMMON, _COMBINED + " {extra:any}", _COMMON + " {extra:bare}")
        ),
        patterns=[_ANY_LINE],
    )

    def __init__(self, sample: Sample) -> None:
        self._is_combined = any(line.count('"') >= 6 for line in sample.lines[:1])

    def ending(self, tail: str) -> Ending:
        match = pc.extract_regex(pa.array([tail]), _ANY_LINE)[0].as_py()
        if match is None:
            return Ending.CUT
        if self._is_combined or match["combined"]:
            is_closed = re.search(rf'" +"{_QUOTED}"$', tail.removesuffix(match["extra"]))
            return Ending.PLAUSIBLE if is_closed else Ending.CUT
        return Ending.PLAUSIBLE

    def finished(self, cut: Cut) -> Cut:
        fields, nothing = cut.columns, no_text(cut)
        is_known, who = _WHO.cut(fields.get("who", nothing))
        columns = dict.fromkeys(("host", "ident", "user"), nothing)
        columns |= {"time": fields["time"], **request_columns(fields.get("request", nothing))}
        columns |= {n: fields.get(n, nothing).cast(pa.int64()) for n in ("status", "bytes")}
        if fields.keys() & {"combined", "referer"}:
            columns |= {n: unescaped(fields.get(n, nothing)) for n in ("referer", "user_agent")}
        extra = pc.ascii_trim_whitespace(fields.get("extra", nothing))
        if pc.any(pc.not_equal(extra, "")).as_py():
            columns["extra"] = dash_as_null(extra)
        columns |= who
        if ord('"') in arrays.offsets_and_bytes(columns["user"])[1]:
            # Apache writes an empty name so.
            columns["user"] = only(columns["user"], pc.not_equal(columns["user"], '""'))
        if ord(":") in arrays.offsets_and_bytes(columns["host"])[1]:
            is_host = pc.match_substring_regex(columns["host"], rf"^(?:{_CLIENT}|[^:]*(?::\d*)?)$")
            is_known &= arrays.mask(pc.fill_null(is_host, True))
        columns |= without_ports(columns["host"])
        return Cut(is_known, in_usual_order(columns))


def without_ports(hosts: pa.Array) -> dict[str, pa.Array]:
    """Split off the ports that some proxies write, or return no columns if no client has one."""
    if ord(":") not in arrays.offsets_and_bytes(hosts)[1]:
        return {}
    has_port = pc.match_substring_regex(hosts, rf"^(?:{IPV4}|\[.*\]):\d{{1,5}}$")
    if not pc.any(has_port).as_py():
        return {}
    client = client_columns(only(hosts, pc.fill_null(has_port, False)))
    return client | {"host": pc.coalesce(client["host"], hosts)}
