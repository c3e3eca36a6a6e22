"""The access logs of AWS's load balancers, S3 and Route 53. New versions add fields at the end."""

import pyarrow.compute as pc

from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import TemplateFormat
from cohabit.ingest.formats.logs.requests import (
    client_columns,
    in_usual_order,
    request_columns,
    unescaped,
    without_site,
)
from cohabit.ingest.formats.templates import KINDS, Cut, Field, Kind, Templates, all_but, template

_BALANCED = (
    "{time:iso} {elb} {client:address} {target:address} {request_processing_time:timer}"
    " {target_processing_time:timer} {response_processing_time:timer} {status:integer}"
    " {target_status:integer} {received_bytes:integer} {bytes:integer} {request!e:quotable}"
)
_OF_CLASSIC = "user_agent ssl_cipher ssl_protocol"
_OF_APPLICATION = f"""{_OF_CLASSIC} target_group_arn trace_id domain_name chosen_cert_arn
    matched_rule_priority request_creation_time actions_executed redirect_url error_reason
    target_list target_status_list classification classification_reason conn_trace_id
    transformed_host transformed_uri request_transform_status"""
_NETWORK = (
    "{type} {version} {time:iso} {elb} {listener} {client:address} {destination:address}"
    " {connection_time:float} {tls_handshake_time:float} {received_bytes:integer} {bytes:integer}"
)
_OF_NETWORK = """incoming_tls_alert chosen_cert_arn chosen_cert_serial ssl_cipher ssl_protocol
    tls_named_group domain_name alpn_fe_protocol alpn_be_protocol alpn_client_preference_list
    tls_connection_creation_time"""
_CONNECTION = (
    "{time:iso} {host:address} {client_port:integer} {listener_port:integer} {ssl_protocol}"
    ' {ssl_cipher} {tls_handshake_latency:timer} "{leaf_client_cert_subject:quoted}"'
    " {leaf_client_cert_validity} {leaf_client_cert_serial_number} {tls_verify_status!e}"
)
_S3 = (
    "{bucket_owner} {bucket} [{time:time}] {host:address} {user} {request_id} {operation} {key}"
    " {request:quotable} {status:integer} {error_code} {bytes:integer} {object_size:integer}"
    " {total_time:integer} {turn_around_time:integer}"
)
_OF_S3 = """referer user_agent version_id host_id signature_version ssl_cipher authentication_type
    vhost ssl_protocol access_point_arn acl_required source_region"""
_TIMER = KINDS["float"]._replace(none=-1)
_DNS = (
    "1.0 {time:iso} {hosted_zone_id} {query_name} {query_type} {response_code} {protocol:transport}"
    " {edge_location} {host:address} {client_subnet!e} {extra:any}"
)


def detect(sample: Sample) -> TextReader | None:
    formats = LoadBalancerLog(), S3Log(), QueryLog()
    return next((each for each in formats if each.fits(sample)), None)


def _with_later(first: str, later: str) -> list[Field]:
    """Make a template of the `first` fields, and of the `later` ones that a line may lack."""
    fields = (
        f" {{{name}!e:{'' if name.endswith('preference_list') else 'later'}}}"
        for name in later.split()
    )
    # A client may put quotes in its agent. A stray one shows that the fields have slipped.
    kind = Kind(all_but(' "'), 1, is_quotable=True)
    return template(first + "".join(fields) + " {extra:any}", later=kind, timer=_TIMER)


class _AccessLog(TemplateFormat):
    """An AWS access log, which has each request in one field, with a whole URL."""

    ignores_last_spaces = True

    def finished(self, cut: Cut) -> Cut:
        columns = cut.columns
        if "client" in columns:
            columns |= client_columns(columns.pop("client"))
        if "request" in columns:
            columns |= request_columns(columns.pop("request"))
            columns = without_site(columns)
        for name in columns.keys() & {"referer", "user_agent"}:
            columns[name] = unescaped(columns[name])
        if "listener" in columns:
            # Only these leave out that their times are UTC.
            columns["time"] = pc.replace_substring_regex(columns["time"], r"(T[\d:.]+)$", r"\1Z")
        return Cut(cut.matched, in_usual_order(columns))


class LoadBalancerLog(_AccessLog):
    """The access or connection log of an Application, Classic or Network Load Balancer."""

    name = "an AWS load balancer's log"
    templates = Templates(
        _with_later("{type} " + _BALANCED, _OF_APPLICATION),
        _with_later(_BALANCED, _OF_CLASSIC),
        _with_later(_NETWORK, _OF_NETWORK),
        _with_later(_CONNECTION, "conn_trace_id"),
    )


class S3Log(_AccessLog):
    """S3's access log. The requester becomes the column `user`."""

    name = "an S3 access log"
    templates = Templates(_with_later(_S3, _OF_S3))


class QueryLog(_AccessLog):
    """Route 53's log of public DNS queries. The resolver becomes the column `host`."""

    name = "a Route 53 query log"
    templates = Templates(template(_DNS, transport=Kind(b"CDPTU", 3)))
