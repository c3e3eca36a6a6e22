"""Lines that the user describes with the format from an nginx or Apache configuration."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.errors import UsageError
from cohabit.ingest.chunk import Literal
from cohabit.ingest.formats.interface import Sample
from cohabit.ingest.formats.json import JsonLines
from cohabit.ingest.formats.lines import LineFormat, TemplateFormat, no_text
from cohabit.ingest.formats.logs import flows
from cohabit.ingest.formats.logs.requests import (
    ADDRESS,
    first_forwarded,
    request_columns,
    unescaped,
)
from cohabit.ingest.formats.logs.web import without_ports
from cohabit.ingest.formats.templates import (
    KINDS,
    WORD,
    Cut,
    Field,
    Kind,
    Templates,
    literally,
)
from cohabit.ingest.values import epochs

_OF_NGINX = {
    "remote_addr": "host",
    "remote_port": "client_port",
    "remote_user": "user",
    "time_local": "time",
    "time_iso8601": "time",
    "request_method": "method",
    "request_uri": "path",
    "server_protocol": "protocol",
    "body_bytes_sent": "bytes",
    "host": "vhost",
    "http_referer": "referer",
    "http_user_agent": "user_agent",
    "http_x_forwarded_for": "forwarded_for",
    "proxy_add_x_forwarded_for": "forwarded_for",
}
_OF_APACHE = dict(
    re.findall(
        r"(\S+):(\S+)",
        """a:host A:server_addr b:bytes B:bytes D:request_us f:filename h:host H:protocol
        I:request_length k:keepalive_requests l:ident L:log_id m:method O:bytes_sent p:server_port
        P:pid q:query r:request R:handler s:status S:bytes_transferred T:request_time u:user U:uri
        v:vhost V:vhost X:connection_status ^FB:first_byte_us""",
    )
)
_APACHE_PREFIXES = {
    "i": "http_",
    "o": "sent_http_",
    "C": "cookie_",
    "e": "",
    "n": "",
    "x": "",
    "c": "",
    "^ti": "trailer_",
    "^to": "sent_trailer_",
}
_STAND_INS = {
    "host": ["peer_addr"],
    "path": ["uri"],
    "bytes": ["bytes_sent"],
    "time": ["msec"],
    "vhost": ["http_host", "server_name"],
}
"""The variables that give a column of the web log, if the format has none that does."""
_EPOCHS = {"sec": "s", "msec": "ms", "usec": "us"}
_NUMBERS = re.compile(r".*(_time|_us|_length|_port|_requests|_status)|bytes_.*|msec|pid|connection")
_LIST = r"[^ ,]*(?:(?:, ?| : )[^ ,]+)*"
_NGINX_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_APACHE_DIRECTIVE = re.compile(r"%([<>!\d,]*)(?:\{([^}]*)\})?([<>]?)(\^\w\w|[a-zA-Z%])")


class _Variable(NamedTuple):
    """A variable in a log format, such as `$status` or `%h`."""

    name: str
    unit: str | None = None
    """Set if it counts time since 1970."""
    spaces: int = 0
    """Those within a time."""
    is_part: bool = False
    """Whether it may be no whole time."""
    is_secondary: bool = False
    """Whether it leaves its name to another variable that has it, as `%<s` does to `%>s`."""


def given(sample: Sample) -> LineFormat | None:
    if sample.options.log_format is None:
        return None
    text = _unquoted(sample.options.log_format.strip())
    if re.match(r'\s*\{\s*"', text):
        return JsonLines(sample.source, sample.structure)
    return flows.given(sample, text) or Configured(text)


class Configured(TemplateFormat):
    """The format of `--log-format`. Variables get the web log's names where those fit."""

    name = "lines in --log-format"
    fault = "the line does not match --log-format"

    def __init__(self, line: str) -> None:
        pieces = _merged(_nginx(line) if _NGINX_VARIABLE.search(line) else _apache(line))
        variables = [piece for piece in pieces if isinstance(piece, _Variable)]
        texts = [piece for piece in pieces if isinstance(piece, str)]
        self._names = _column_names(variables)
        self._units = {n: v.unit for n, v in zip(self._names, variables, strict=True) if v.unit}
        fields, pattern = [Field(None, Kind(b""), texts[0])], f"^{literally(texts[0])}"
        for number, (name, then) in enumerate(zip(self._names, texts[1:], strict=True)):
            kind, expression = _kind(variables[number]._replace(name=name), texts[number], then)
            fields.append(Field(f"f{number}", kind, then))
            pattern += f"(?P<f{number}>{expression}){literally(then)}"
        self._has_tabs = any(variable.spaces for variable in variables) and "\t" in line
        self.ignores_last_spaces = bool(texts[-1]) and not texts[-1].endswith(" ")
        self.templates = Templates(fields, patterns=[pattern + "$"])
        self.untyped = {
            n: Literal.ANY for n in self._names if _NUMBERS.fullmatch(n) and "upstream" not in n
        }
        self.untyped |= {n: Literal.STRING for n in self._names if re.fullmatch(r"time(_\d+)?", n)}
        self.untyped = {n: each for n, each in self.untyped.items() if n not in self._units}

    def finished(self, cut: Cut) -> Cut:
        matched, columns = cut.matched, dict[str, pa.Array]()
        for number, name in enumerate(self._names):
            values = cut.columns.get(f"f{number}", no_text(cut))
            if name == "request":
                columns |= {
                    n: v for n, v in request_columns(values).items() if n not in self._names
                }
            elif name in self._units:
                columns[name] = epochs.from_text(values, self._units[name])
                matched &= arrays.valid(columns[name]) == arrays.valid(values)
            elif name in ("status", "bytes"):
                columns[name] = values.cast(pa.int64())
            elif name == "time":
                columns[name] = (
                    pc.replace_substring(values, "\t", " ") if self._has_tabs else values
                )
            else:
                columns[name] = unescaped(values)
        if "ident" in columns:
            is_address = pc.match_substring_regex(columns["ident"], f"^{ADDRESS}$")
            matched &= ~arrays.mask(pc.fill_null(is_address, False))
        if "host" not in columns and "forwarded_for" in columns:
            columns = {"host": first_forwarded(columns["forwarded_for"]), **columns}
        if "host" in columns:
            is_host = pc.match_substring_regex(columns["host"], r"[.:\d]|^(localhost|unknown)$")
            matched &= arrays.mask(pc.fill_null(is_host, True))
            columns = (client := without_ports(columns["host"])) | columns
            columns["host"] = client.get("host", columns["host"])
        return Cut(matched, columns)


def _kind(variable: _Variable, before: str, after: str) -> tuple[Kind, str]:
    """Return a variable's kind for the template, and a pattern for lines that do not fit that."""
    name = variable.name
    if name in ("status", "bytes"):
        return KINDS["integer"], r"\d{1,18}|-"
    if before.endswith('"') and after.startswith('"'):
        return KINDS["quoted"], ".*?" if name == "request" else r'(?:[^"\\]|\\.)*'
    if name == "host" and after.startswith(":"):
        return Kind(b".0123456789", 7), r"[^\x00-\x20,]+"
    if name == "host":
        return KINDS["address"], r"[^\x00-\x20,]+?"
    if before.endswith("[") and after.startswith("]"):
        return Kind(), ".*?"
    if variable.spaces:
        return Kind(b""), rf"\S+?(?:\s+\S+?){{{variable.spaces}}}"
    if after.startswith(" ") or not after:
        has_spaces = name in ("user", "user_agent", "request") or name.startswith("http_")
        return Kind(WORD.allowed), ".*?" if has_spaces else _LIST
    return Kind(bytes(set(range(256)) - {after.encode()[0]})), ".*?"


def _unquoted(line: str) -> str:
    """Return a log format without its quotes, or its directive if the whole of that was given."""
    directive = re.match(r"(?i)(log_format\s+\S+(?:\s+escape=\w+)?|logformat)\s", line)
    quoted = r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|#.*|(;)|([^\s'";]+)"""
    if directive is None:
        is_quoted = line.startswith("'") and line.rstrip(";").endswith("'")
        return _unquoted(f"log_format x {line}") if is_quoted else _unescaped(line)
    strings = []
    for single, double, end, bare in re.findall(
        quoted, line[directive.end() :].replace("\\\n", "")
    ):
        if end:
            break
        strings.append(single or double or bare)
    return _unescaped("".join(strings if directive[1][3] == "_" else strings[:1]))


def _unescaped(text: str) -> str:
    return re.sub(r"""\\(["'\\t])""", lambda match: "\t" if match[1] == "t" else match[1], text)


def _nginx(text: str) -> Iterator[str | _Variable]:
    pieces = _NGINX_VARIABLE.split(text)
    yield pieces[0]
    for braced, plain, then in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        name = (braced or plain).lower()
        unit, spaces = "s" if name == "msec" else None, 1 if name == "time_local" else 0
        yield from (_Variable(_OF_NGINX.get(name, name), unit, spaces), then)


def _apache(text: str) -> Iterator[str | _Variable]:
    pieces = _APACHE_DIRECTIVE.split(text)
    yield pieces[0]
    for at in range(1, len(pieces), 5):
        before, argument, after, letter, then = pieces[at : at + 5]
        is_secondary = _is_secondary(before + after, argument or "", letter)
        for piece in _directive(argument, letter):
            yield piece if isinstance(piece, str) else piece._replace(is_secondary=is_secondary)
        yield then


def _is_secondary(modifiers: str, argument: str, letter: str) -> bool:
    """Tell whether a directive means something other than the web log's column of its name."""
    # After an internal redirect, `<` is the first request and `>` the last.
    if letter == "s":
        return ">" not in modifiers
    is_other_request = (">" if letter in "rUTD" else "<") in modifiers
    is_end = letter == "t" and argument.startswith("end")
    return is_other_request or is_end or (letter, argument) == ("h", "c")


def _directive(argument: str | None, letter: str) -> Iterator[str | _Variable]:
    argument = re.sub("^(begin|end):?", "", argument) if argument and letter == "t" else argument
    if letter == "%":
        yield "%"
    elif letter == "t" and not argument:
        yield from ("[", _Variable("time"), "]")
    elif letter == "t" and argument:
        yield _Variable("time", _EPOCHS.get(argument), len(argument.split()) - 1, True)
    elif letter in _APACHE_PREFIXES and argument:
        name = _APACHE_PREFIXES[letter] + re.sub(r"\W", "_", argument.lower())
        yield _Variable(_OF_NGINX.get(name, name))
    elif (letter, argument) == ("p", "remote"):
        yield _Variable("client_port")
    elif (letter, argument) == ("a", "c"):
        yield _Variable("peer_addr")
    elif letter == "T" and argument in ("ms", "us"):
        yield _Variable(f"request_{argument}")
    elif letter in _OF_APACHE:
        yield _Variable(_OF_APACHE[letter])
    else:
        raise UsageError(f"--log-format: Apache has no %{letter}", "--pattern reads any lines")


def _merged(pieces: Iterator[str | _Variable]) -> list[str | _Variable]:
    """Join into one field the variables with nothing between them, and the parts of a time.

    Fixed text and variables take turns in the result, and the first and last are text.
    """
    merged: list[str | _Variable] = [""]
    for piece in pieces:
        text, before = merged[-1], merged[-2] if len(merged) > 1 else None
        assert isinstance(text, str)
        if isinstance(piece, str):
            merged[-1] = text + piece
        elif isinstance(before, _Variable) and not text:
            is_path = before.name in ("uri", "path") or piece.name in ("uri", "path")
            is_url = is_path and before.name not in ("uri", "path", "method")
            merged[-2] = _Variable("url" if is_url else "path" if is_path else before.name)
        elif (
            isinstance(before, _Variable)
            and before.name == piece.name == "time"
            and _is_rest(piece, text)
        ):
            spaces = before.spaces + piece.spaces + (1 if text.isspace() else 0)
            merged[-2:] = [before._replace(spaces=spaces), ""]
        else:
            merged += [piece, ""]
    if len(merged) == 1:
        raise UsageError(
            "--log-format has no variables such as $remote_addr or %h",
            "put it in single quotes, so that the shell leaves each $ alone",
        )
    return merged


def _is_rest(time: _Variable, between: str) -> bool:
    """Tell whether a variable continues the time before it, as a clock or a fraction does."""
    return time.unit is None and time.is_part and between in (".", ",", " ", "\t", "T")


def _column_names(variables: list[_Variable]) -> list[str]:
    order = sorted(range(len(variables)), key=lambda place: variables[place].is_secondary)
    own = [variables[place].name for place in order]
    has = {*own, *(["path"] if "request" in own else [])}
    for name, stand_ins in _STAND_INS.items():
        if name not in has and (found := next((n for n in stand_ins if n in has), None)):
            own[own.index(found)] = name
    return [name for _, name in sorted(zip(order, names.distinct(own), strict=True))]
