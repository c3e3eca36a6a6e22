"""HAProxy's HTTP and TCP logs. Its times have no zone."""

from collections.abc import Iterator

import pyarrow as pa

from cohabit.common import arrays
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import Rows, TemplateFormat, no_text, other_lines
from cohabit.ingest.formats.logs.requests import (
    client_columns,
    in_usual_order,
    request_columns,
    without_site,
)
from cohabit.ingest.formats.templates import KINDS, Cut, Templates, template

_START = "{client:address} [{time:time}] {frontend} {backend}/{server} "
_COUNTS = (
    " {termination_state} {active_connections:integer}/{frontend_connections:integer}"
    "/{backend_connections:integer}/{server_connections:integer}/{retries:signed}"
    " {server_queue:integer}/{backend_queue:integer}"
)
_HTTP = (
    _START + "{request_ms:reached}/{queue_ms:reached}/{connect_ms:reached}/{response_ms:reached}"
    "/{total_ms:signed} {status:reached} {bytes:signed} {request_cookie} {response_cookie}"
) + _COUNTS
_TCP = _START + "{queue_ms:reached}/{connect_ms:reached}/{total_ms:signed} {bytes:signed}" + _COUNTS
_HEADERS = [
    "",
    " {{{request_headers:any}}} {{{response_headers:any}}}",
    " {{{request_headers:any}}}",
]
# HAProxy cuts a long line, and then its request has no last quote.
_REQUESTS = [' "{request:any}"', ' "{request:any}" {extra:any}', ' "{request:any}']
_KINDS = {
    "signed": KINDS["integer"]._replace(allowed=b"+-0123456789", none=-1),
    # -1 stands for a step that the connection did not come to.
    "reached": KINDS["integer"]._replace(none=-1),
}
_LINES = [
    *(_HTTP + headers + request for request in _REQUESTS for headers in _HEADERS),
    _HTTP + " {extra:any}",
    _TCP,
    _TCP + " {extra:any}",
    "{client:address} [{time:time}] {frontend}/{listener}: {message:any}",
]


def detect(sample: Sample) -> TextReader | None:
    has_requests = Connections().count(pa.array(sample.lines, pa.string()))
    return HaproxyLog() if has_requests else None


class Connections(TemplateFormat):
    """The lines of HAProxy's log that describe a client's connection."""

    name = "HAProxy's log"
    ignores_last_spaces = True
    templates = Templates(*(template(line, **_KINDS) for line in _LINES))

    def finished(self, cut: Cut) -> Cut:
        columns = cut.columns
        columns |= client_columns(columns.pop("client", no_text(cut)))
        if "request" in columns:
            columns |= request_columns(columns.pop("request"))
            columns = without_site(columns)
        return Cut(cut.matched, in_usual_order(columns))


class HaproxyLog(Connections):
    """HAProxy's log as it is written to standard output, where notices have no time."""

    has_fixed_columns = False
    keeps_messages = True

    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        yield from (parsed := list(super().parse(lines)))
        if len(left := other_lines(len(lines), parsed)):
            yield Rows(left, {"message": lines.take(arrays.arrow(left))}, {})
