"""The default access logs of Envoy, Istio and Squid."""

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import only
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import TemplateFormat, no_text
from cohabit.ingest.formats.logs.requests import (
    ADDRESS,
    client_columns,
    first_forwarded,
    in_usual_order,
    request_columns,
    without_site,
)
from cohabit.ingest.formats.logs.web import without_ports
from cohabit.ingest.formats.templates import Cut, Kind, Templates, all_but, template
from cohabit.ingest.values import epochs

_START = '[{time:iso}] "{request:any}" {status:integer} {response_flags} '
# Envoy escapes nothing, so a client's values may have quotes.
_MIDDLE = (
    "{received_bytes:integer} {bytes:integer} {duration_ms:integer} {upstream_ms:integer}"
    ' "{forwarded_for:any}" "{user_agent:any}" "{request_id:any}" "{vhost:bare}"'
    ' "{upstream_host:bare}"'
)
_FAILURE = '"{upstream_transport_failure_reason:any}" '
_OF_ISTIO = (
    " {upstream_cluster} {upstream_local_address} {downstream_local_address} {client:address}"
    " {requested_server_name!e} {route_name!e} {extra:any}"
)
_CAUSES = [
    "{response_code_details} {connection_termination_details} " + _FAILURE,
    # Those of earlier versions of Istio.
    _FAILURE,
    '"{mixer_status:any}" ' + _FAILURE,
]
_REQUESTS = [
    template(line, bare=Kind(all_but(' "')))
    for line in (
        _START + _MIDDLE,
        *(_START + causes + _MIDDLE + _OF_ISTIO for causes in _CAUSES),
        _START + _MIDDLE + " {extra:any}",
    )
]
_UPSTREAM = rf"^(?:(?:tcp://)?{ADDRESS}:\d+$|[/@]|envoy://)"
_NOTICE = r"\[\d{4}-\d\d-\d\d [\d:.]+\]\[\d+\]\[[a-z]+\]|\d{4}-\d\d-\d\dT[\d:.]+Z\t[a-z]+\t"


def detect(sample: Sample) -> TextReader | None:
    if sample.looks_like(_NOTICE):
        return EnvoyLog() if EnvoyRequests().count(pa.array(sample.lines)) else None
    return next((each for each in (EnvoyLog(), SquidLog()) if each.fits(sample)), None)


class EnvoyRequests(TemplateFormat):
    """The requests and connections in the text format of Envoy, or in that of Istio."""

    name = "Envoy's log"
    ignores_last_spaces = True
    templates = Templates(*_REQUESTS)

    def finished(self, cut: Cut) -> Cut:
        matched, columns = cut
        if "request" not in columns:
            return cut
        if "extra" in columns:
            # An agent with quotes could pass for several fields, and push the last into `extra`.
            is_upstream = pc.match_substring_regex(columns["upstream_host"], _UPSTREAM)
            is_sound = pc.or_(pc.fill_null(is_upstream, True), columns["extra"].is_null())
            matched &= arrays.mask(is_sound)
        first = first_forwarded(columns["forwarded_for"])
        client = {"host": first} | without_ports(first)
        if "client" in columns:
            peer = client_columns(columns.pop("client"))
            host = pc.coalesce(client["host"], peer["host"])
            port = only(peer["client_port"], pc.fill_null(pc.equal(host, peer["host"]), False))
            client = {"host": host, "client_port": port, "peer_addr": peer["host"]}
        columns |= client | request_columns(columns.pop("request"))
        return Cut(matched, in_usual_order(without_site(columns)))


class EnvoyLog(EnvoyRequests):
    """Envoy's output, in which its own notices and Istio's are rows with a `message`."""

    keeps_messages = True
    has_fixed_columns = False
    templates = Templates(*_REQUESTS, patterns=[f"^(?P<message>(?:{_NOTICE}).*)$"])


class SquidLog(TemplateFormat):
    """Squid's native format."""

    name = "Squid's log"
    ignores_last_spaces = True
    untyped = {}  # noqa: RUF012 - never changed
    templates = Templates(
        template(
            "{time:seconds} {:spaces}{duration_ms:integer} {host:address} {result:code}"
            "/{status:integer} {bytes:integer} {method} {path} {user} {hierarchy:code}/{peer}"
            " {content_type!e} {extra:any}",
            seconds=Kind(b".0123456789", 12),
            spaces=Kind(b" "),
            code=Kind(b"_ABCDEFGHIJKLMNOPQRSTUVWXYZ", 1),
        )
    )

    def finished(self, cut: Cut) -> Cut:
        matched, columns = cut
        columns["time"] = epochs.from_text(columns["time"], "s")
        is_tunnel = pc.fill_null(pc.equal(columns["method"], "CONNECT"), False)
        columns = without_site(columns)
        columns["vhost"] = pc.if_else(
            is_tunnel, columns["path"], columns.get("vhost", no_text(cut))
        )
        return Cut(matched & arrays.valid(columns["time"]), in_usual_order(columns))
