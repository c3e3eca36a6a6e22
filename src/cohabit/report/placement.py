"""Where the bytes and the locators are."""

from collections import Counter, defaultdict
from itertools import groupby

from cohabit.common.markup import Markup, joined, legend, tag
from cohabit.common.units import counted, format_bytes
from cohabit.report.facts import ReportData
from cohabit.tables.describe import NodeInfo

_MOST_NAMED = 48
_MOST_ROWS = 80
_LABELS, _WIDTH, _ROW, _HEAD = 190, 900, 13, 70


def node_bytes(facts: ReportData) -> Markup:
    nodes = _in_order(facts)
    most, is_named = max(node["bytes"] for node in nodes) or 1, len(nodes) <= _MOST_NAMED

    def bar(node: NodeInfo) -> Markup:
        share, size = f"{100 * node['bytes'] / most:.1f}%", format_bytes(node["bytes"])
        state = "up" if node["up"] else "down"
        title = f"{node['name']} at {node['location']}: {size}, {state}"
        fill = tag("i", class_=state, style=f"{'width' if is_named else 'height'}:{share}")
        parts = (
            [tag("span", node["name"]), tag("div", fill), tag("span", size)] if is_named else [fill]
        )
        return tag("div", *parts, class_=f"node {state}", title=title)

    racks = []
    for rack, group in groupby(nodes, _rack):
        own = list(group)
        hosts = (
            tag(
                "div",
                tag("small", host.rpartition("/")[2]) if is_named else "",
                *map(bar, on_host),
                class_="host",
            )
            for host, on_host in groupby(own, lambda node: node["location"])
        )
        total = tag(
            "small", f" {counted(len(own), 'node')}, {format_bytes(sum(n['bytes'] for n in own))}"
        )
        racks.append(
            tag("div", tag("h3", rack, total), tag("div", *hosts, class_="hosts"), class_="rack")
        )
    key = legend(up=f"stored bytes, up to {format_bytes(most)}", down="a node that is down")
    return joined([key, tag("div", *racks, class_="racks named" if is_named else "racks dense")])


def locator_map(facts: ReportData) -> Markup:
    """Draw a grid with a row for each locator, the broken first, and a column for each node."""
    held: dict[str, Counter[str]] = defaultdict(Counter)
    files: Counter[str] = Counter()
    for file in (file for file in facts.files if file.locator is not None):
        held[str(file.locator)].update(file.nodes)
        files[str(file.locator)] += 1
    if not held:
        return tag("p", "No file has a locator.")
    nodes = _in_order(facts)
    columns, step = (
        {node["name"]: at for at, node in enumerate(nodes)},
        min(40, _WIDTH / len(nodes)),
    )

    def kind(locator: str, node: str) -> str:
        is_whole = held[locator][node] == files[locator]
        return "down" if not nodes[columns[node]]["up"] else "up" if is_whole else "part"

    broken = {name for name in held if any(kind(name, node) != "up" for node in held[name])}
    shown, width = (
        sorted(held, key=lambda name: (name not in broken, name))[:_MOST_ROWS],
        step * len(nodes),
    )
    marks = _column_heads(nodes, step, _HEAD + _ROW * len(shown))
    for row, name in enumerate(shown):
        y, state = _HEAD + _ROW * row, "broken" if name in broken else "sound"
        label = name if len(name) < 28 else f"{name[:12]}…{name[-14:]}"
        marks.append(tag("rect", x=_LABELS, y=y, width=width, height=_ROW - 1, class_=state))
        marks.append(
            tag("text", label, tag("title", name), x=_LABELS - 6, y=y + 10, class_=f"row {state}")
        )
        for node, count in held[name].items():
            title = tag(
                "title", f"{node} has {count:,} of the {counted(files[name], 'file')} of {name}"
            )
            x = _LABELS + step * columns[node]
            marks.append(
                tag(
                    "rect",
                    title,
                    x=x,
                    y=y,
                    width=max(4, step - 1),
                    height=_ROW - 1,
                    class_=kind(name, node),
                )
            )
    summary = f"Broken: {len(broken):,} of {counted(len(held), 'locator')}."
    summary += (
        f" The first {len(shown)} are shown, the broken ones first."
        if len(shown) < len(held)
        else ""
    )
    size = {"width": _LABELS + width + 50, "height": _HEAD + _ROW * len(shown)}
    key = legend(up="has all of its files", part="has only some", down="is down")
    return joined(
        [
            tag("p", summary),
            key,
            tag("div", tag("svg", *marks, id="locators", **size), class_="wide"),
        ]
    )


def _column_heads(nodes: list[NodeInfo], step: float, height: int) -> list[Markup]:
    """Label the columns with the nodes' names if they fit, and else with as many racks as do."""
    marks, free_from = [], 0.0
    for at, node in enumerate(nodes):
        x, starts_rack = _LABELS + step * at, at == 0 or _rack(node) != _rack(nodes[at - 1])
        if (step >= _ROW or starts_rack) and x >= free_from:
            label, place = (
                node["name"] if step >= _ROW else _rack(node),
                f"{x + min(step, 20) / 2 + 3:.1f} {_HEAD - 4}",
            )
            marks.append(tag("text", label[-13:], transform=f"translate({place}) rotate(-55)"))
            free_from = x + _ROW - 0.01
            if starts_rack:
                marks.append(tag("line", x1=x - 0.5, x2=x - 0.5, y1=_HEAD - 3, y2=height))
    return marks


def _in_order(facts: ReportData) -> list[NodeInfo]:
    return sorted(facts.status["nodes"], key=lambda n: (len(_rack(n)), _rack(n), n["location"]))


def _rack(node: NodeInfo) -> str:
    return node["location"].rpartition("/")[0]
