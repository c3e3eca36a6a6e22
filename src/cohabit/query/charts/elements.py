"""The HTML that all charts have in common."""

from collections.abc import Iterable, Sequence
from importlib.resources import files

from cohabit.common.markup import Markup, tag

# The last two keep a notebook from reading users' dollar signs as mathematics.
_CLASSES = "cohabit-chart tex2jax_ignore mathjax_ignore"


def figure(title: str, body: Iterable[Markup], notes: Sequence[str]) -> str:
    style = Markup(files("cohabit.query.charts").joinpath("style.css").read_text())
    ending = (tag("p", note) for note in notes)
    return tag("div", tag("style", style), tag("h2", title), *body, *ending, class_=_CLASSES)


def bar(share: float) -> Markup:
    """Draw a bar whose width is `share`. Any share above zero is visible."""
    drawn = tag("i", style=f"width:{share:.3%}") if share else ""
    return tag("div", drawn, class_="bar")


def scrolling(content: Markup) -> Markup:
    """Wrap content so that it scrolls by itself, not with the page, if it is too wide."""
    return tag("div", content, class_="scroll", tabindex=0)
