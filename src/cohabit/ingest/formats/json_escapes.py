"""Mends the escapes that servers write into JSON, though JSON has no such thing."""

import json
import re

MAY_NEED_MENDING = r"\\(?:x|u[dD][89a-fA-F])"
_ESCAPES = re.compile(
    r"\\(?:\\|u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w"
    r"|(?P<half>u[dD][89a-fA-F])|(?P<bytes>x[0-9a-fA-F]{2}(?:\\x[0-9a-fA-F]{2})*))"
)


def mended(text: str) -> str:
    r"""Decode nginx's `\x22` escapes as UTF-8. Other bytes and lone surrogates stay escaped."""
    return _ESCAPES.sub(_mended, text) if "\\" in text else text


def _mended(match: re.Match[str]) -> str:
    if match["half"]:
        return "\\" + match[0]
    if match["bytes"]:
        text = bytes.fromhex(match[0].replace("\\x", "")).decode(errors="backslashreplace")
        return json.dumps(text)[1:-1]
    return match[0]
