"""HTML in which all text is escaped, unless it is markup that these functions have made."""

import html
import re
from collections.abc import Iterable, Sequence

_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


class Markup(str):
    """Text that is HTML already, and so is not escaped again."""


_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy"'
    " content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def document(title: str, style: Markup, *body: object) -> str:
    """Build a whole HTML page, which the browser lets neither run a script nor fetch anything."""
    head = tag("head", _HEAD, tag("title", title), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, tag('body', *body), lang='en')}\n"


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """Build an HTML element. In attribute names, `_` stands for `-`, and a last one is dropped."""
    named = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    given = "".join(f' {key}="{_escaped(value)}"' for key, value in named if value is not None)
    return Markup(f"<{name}{given}>{joined(children)}</{name}>")


def joined(children: Iterable[object]) -> Markup:
    return Markup(
        "".join(each if isinstance(each, Markup) else _escaped(each) for each in children)
    )


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], numbers: Sequence[int] = ()
) -> Markup:
    def row(kind: str, cells: Sequence[object]) -> Markup:
        return tag(
            "tr",
            *(
                tag(kind, c, class_="number" if at in numbers else None)
                for at, c in enumerate(cells)
            ),
        )

    return tag("table", row("th", header), *(row("td", cells) for cells in rows))


def legend(**meanings: str) -> Markup:
    entries = (tag("span", tag("i", class_=kind), text) for kind, text in meanings.items())
    return tag("p", *entries, class_="legend")


def _escaped(value: object) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return html.escape(_CONTROL.sub(lambda match: ascii(match[0])[1:-1], text))
