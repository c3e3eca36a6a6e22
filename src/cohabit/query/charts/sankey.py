"""Flows as an SVG diagram, in which every height is in proportion to a number of sessions."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from cohabit.common.markup import Markup, tag
from cohabit.common.units import counted, format_chance
from cohabit.query.charts.flows import Flows, Node, Special
from cohabit.query.charts.labels import label
from cohabit.query.charts.terminal import fitted

_WIDTH, _LEAST_PITCH, _MOST_PITCH = 1200, 170, 300
_TOP, _ALL_SESSIONS, _NODE_WIDTH, _GAP = 28, 380, 12, 10
_LABEL_HEIGHT = 30
# Labels are set in a monospaced font, so that their width is known here.
_LETTER_WIDTH = 7.3
PALETTE = ("#2f7de1", "#e8890c", "#2ca05a", "#9467d6", "#14a3b8", "#d65fa6", "#b3a21a", "#a1694a")
_PLAIN = "#6f86a8"
_SPECIAL = {Special.OTHER: "#9a9a9a", Special.END: "#d64545", Special.START: "#d64545"}


class _Box(NamedTuple):
    """Where a node is drawn."""

    x: float
    y: float
    sessions: int
    colour: str


def sankey(flows: Flows, ends_aligned: bool) -> Markup:
    count = len(flows.columns)
    pitch = min(max(_WIDTH // count, _LEAST_PITCH), _MOST_PITCH)
    total = max(sum(column.values()) for column in flows.columns)
    scale, colours = _ALL_SESSIONS / total, _colours(flows)
    columns = [_stacked(c, at * pitch, scale, colours) for at, c in enumerate(flows.columns)]
    shapes: list[Markup] = []
    for at, links in enumerate(flows.links):
        shapes += _ribbons(links, columns[at], columns[at + 1], scale)
    for at, boxes in enumerate(columns):
        heading = _heading(at, count, ends_aligned)
        shapes.append(tag("text", heading, x=at * pitch, y=14, class_="position"))
        shapes += [_node(node, box, scale, total, pitch) for node, box in boxes.items()]
    bottom = max(box.y + box.sessions * scale for boxes in columns for box in boxes.values())
    width, height = count * pitch, round(bottom) + _LABEL_HEIGHT
    # It shrinks with the page only while its labels stay legible, and then scrolls.
    size = f"width:100%;min-width:{width * 0.85:.0f}px;max-width:{width}px"
    box = f"0 0 {width} {height}"
    return tag("svg", *shapes, viewBox=box, style=size, aria_label="The flow of sessions")


def _colours(flows: Flows) -> dict[Node, str]:
    """Assign colours to the most frequent values, so that each has one at every position."""
    sizes: Counter[Node] = Counter()
    for column in flows.columns:
        sizes.update(column)
    values = [node for node, _ in sizes.most_common() if isinstance(node, str)]
    return dict([*zip(values, PALETTE, strict=False), *_SPECIAL.items()])


def _stacked(
    column: dict[Node, int], x: float, scale: float, colours: dict[Node, str]
) -> dict[Node, _Box]:
    """Lay out a column's nodes from the top, centring a small one in the room its label needs."""
    boxes, y = {}, float(_TOP)
    for node, sessions in column.items():
        room = max(sessions * scale, _LABEL_HEIGHT)
        boxes[node] = _Box(
            x, y + (room - sessions * scale) / 2, sessions, colours.get(node, _PLAIN)
        )
        y += room + _GAP
    return boxes


def _ribbons(
    links: Counter[tuple[Node, Node]], left: dict[Node, _Box], right: dict[Node, _Box], scale: float
) -> Iterator[Markup]:
    """Draw the links between two columns, ordered by their other ends so that few cross."""
    leaving = {node: box.y for node, box in left.items()}
    arriving = {node: box.y for node, box in right.items()}
    for source, target in product(left, right):
        if not (sessions := links[source, target]):
            continue
        x0, x1 = left[source].x + _NODE_WIDTH, right[target].x
        y0, y1, middle, height = leaving[source], arriving[target], (x0 + x1) / 2, sessions * scale
        leaving[source] += height
        arriving[target] += height
        outline = (
            f"M{x0},{y0:.2f} C{middle},{y0:.2f} {middle},{y1:.2f} {x1},{y1:.2f} v{height:.2f}"
            f" C{middle},{y1 + height:.2f} {middle},{y0 + height:.2f} {x0},{y0 + height:.2f} z"
        )
        hint = f"{_name(source)} → {_name(target)}: {counted(sessions, 'session')}"
        colour = right[target].colour if target is Special.END else left[source].colour
        yield tag("path", tag("title", hint), d=outline, fill=colour)


def _node(node: Node, box: _Box, scale: float, total: int, pitch: int) -> Markup:
    height, x = box.sessions * scale, box.x + _NODE_WIDTH + 5
    middle, letters = box.y + height / 2, int((pitch - _NODE_WIDTH - 12) / _LETTER_WIDTH)
    numbers = f"{box.sessions:,} · {format_chance(box.sessions / total)}"
    return tag(
        "g",
        tag("title", f"{_name(node)}: {counted(box.sessions, 'session')}"),
        tag("rect", x=box.x, y=box.y, width=_NODE_WIDTH, height=max(height, 1), fill=box.colour),
        tag("text", fitted(_name(node), letters), x=x, y=middle - 3, class_="name"),
        tag("text", numbers, x=x, y=middle + 11, class_="count"),
        class_="special" if isinstance(node, Special) else None,
    )


def _name(node: Node) -> str:
    return node.value if isinstance(node, Special) else label(node)


def _heading(at: int, count: int, ends_aligned: bool) -> str:
    if not ends_aligned:
        return f"step {at + 1}"
    return "last step" if at == count - 1 else f"{counted(count - 1 - at, 'step')} before"
