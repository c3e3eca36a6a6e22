"""The columns that all logs of requests share."""

import string

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import cast_or_null
from cohabit.ingest.formats.templates import WORD, Kind, Templates, dash_as_null, template

IPV4 = r"\d{1,3}(?:\.\d{1,3}){3}"
ADDRESS = rf"(?:{IPV4}|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*(?:%\w+)?|\[[0-9a-fA-F:.]+\])"

_REQUEST = Templates(
    template(
        "{method:upper} {path} {protocol:http}",
        upper=Kind(string.ascii_uppercase.encode(), 1),
        http=WORD._replace(prefix="HTTP/"),
    ),
    patterns=[
        r"^- (?P<path>\S+) - ?$",
        r"^(?P<method>[A-Z][A-Z_-]*) +(?P<path>\S.*?)(?: +(?P<protocol>HTTP/\S*))? *$",
        # A request line that names no method is kept whole.
        r"^(?P<path>.*)$",
    ],
)
_URL = Templates(
    template(
        "{:scheme}://{vhost:site}{path:path}",
        scheme=Kind(b"htps", 4),
        site=WORD,
        path=Kind(prefix="/"),
    ),
    patterns=[r"^[a-z][a-z0-9+.-]*://(?P<vhost>[^/?]*)(?P<path>.*)$"],
)
_ENDPOINT = Templates(
    template(
        "{host:ipv4}:{port:digits}", ipv4=Kind(b".0123456789", 7), digits=Kind(b"0123456789", 1)
    ),
    patterns=[r"^\[?(?P<host>.+?)\]?:(?P<port>\d{1,5})$"],
)


def request_columns(requests: pa.Array) -> dict[str, pa.Array]:
    found, nothing = _REQUEST.cut(requests).columns, pa.nulls(len(requests), pa.string())
    columns = {name: found.get(name, nothing) for name in ("method", "path", "protocol")}
    return columns | {"path": unescaped(columns["path"])}


def without_site(columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    """Move the site of a path that is a whole URL to `vhost`, unless the log has that column."""
    paths = columns["path"]
    if not pc.any(pc.match_substring_regex(paths, "^[^/]")).as_py():
        return columns
    matched, found = _URL.cut(paths)
    own = pc.fill_null(found.get("path", pa.nulls(len(paths), pa.string())), "/")
    added = {name: found[name] for name in found.keys() - columns.keys()}
    return columns | added | {"path": pc.if_else(arrays.arrow(matched), own, paths)}


def client_columns(endpoints: pa.Array) -> dict[str, pa.Array]:
    """Split clients into `host` and `client_port`, so that no connection counts as a visitor."""
    found, nothing = _ENDPOINT.cut(endpoints).columns, pa.nulls(len(endpoints), pa.string())
    return {
        "host": pc.coalesce(found.get("host", nothing), endpoints),
        "client_port": cast_or_null(found.get("port", nothing), pa.int64()),
    }


def first_forwarded(lists: pa.Array) -> pa.Array:
    """Return the client in each list of forwarded addresses."""
    return dash_as_null(pc.replace_substring_regex(lists, " *,.*", ""))


def unescaped(values: pa.Array) -> pa.Array:
    if ord("\\") not in arrays.offsets_and_bytes(values)[1]:
        return values
    return pc.replace_substring_regex(values, r'\\(["\\])', r"\1")


def in_usual_order(columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    first = ("host", "ident", "user", "time", "method", "path", "protocol", "status", "bytes")
    return {name: columns[name] for name in first if name in columns} | columns
