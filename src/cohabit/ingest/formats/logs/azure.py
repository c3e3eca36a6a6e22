"""The logs that Azure Storage writes to the container `$logs`, in versions 1.0 and 2.0."""

import html
import re

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.ingest.formats.interface import Sample, TextReader
from cohabit.ingest.formats.lines import TemplateFormat
from cohabit.ingest.formats.logs.requests import client_columns, in_usual_order, without_site
from cohabit.ingest.formats.templates import KINDS, Cut, Field, Kind, Templates, all_but, template

_FIRST = """time:iso operation request_status status:status total_ms:count server_ms:count
    authentication_type user owner_account service path key request_id operation_count:count client
    request_version request_header_bytes:count received_bytes:count response_header_bytes:count
    bytes:count request_content_length:count request_md5 server_md5 etag last_modified conditions
    user_agent referer client_request_id"""
_OF_VERSION_2 = """user_object_id tenant_id application_id audience issuer user_principal_name
    reserved authorization_detail"""
_KINDS = {
    "value": Kind(all_but(';"'), is_quotable=True),
    "count": KINDS["integer"]._replace(least=0),
    "status": Kind(b"0123456789Unkow", type=pa.int64(), none="Unknown"),
}
_ENTITY = r"&(?:#\d{1,7}|quot|lt|gt|amp);"


def detect(sample: Sample) -> TextReader | None:
    return StorageLog() if StorageLog().fits(sample) else None


def _line(version: str, fields: str) -> list[Field]:
    cells = (f"{{{each}{'' if ':' in each else ':value'}}}" for each in fields.split())
    return template(";".join([version, *cells]), **_KINDS)


class StorageLog(TemplateFormat):
    """A log of Azure's Storage Analytics. The requester's account becomes the column `user`."""

    name = "an Azure Storage log"
    ignores_last_spaces = True
    templates = Templates(_line("1.0", _FIRST), _line("2.0", f"{_FIRST} {_OF_VERSION_2}"))

    def finished(self, cut: Cut) -> Cut:
        columns = {name: _decoded(values) for name, values in cut.columns.items()}
        columns |= client_columns(columns.pop("client"))
        return Cut(cut.matched, in_usual_order(without_site(columns)))


def _decoded(values: pa.Array) -> pa.Array:
    """Undo the HTML escapes with which Azure writes text."""
    if values.type != pa.string() or ord("&") not in arrays.offsets_and_bytes(values)[1]:
        return values
    is_encoded = pc.fill_null(pc.match_substring_regex(values, _ENTITY), False)
    plain = [
        re.sub(_ENTITY, lambda match: html.unescape(match[0]), value)
        for value in values.filter(is_encoded).to_pylist()
    ]
    return pc.replace_with_mask(values, is_encoded, pa.array(plain, pa.string()))
