"""How evenly tables fill their buckets, and layers their cells."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from cohabit.catalog.records import Group, Run, Space
from cohabit.common.geometry import Box
from cohabit.common.markup import Markup, joined, legend, table, tag
from cohabit.common.units import counted, format_bytes
from cohabit.report.facts import ReportData
from cohabit.spatial.cells import rectangles
from cohabit.tables.read.snapshot import bounds_of

_MOST_BARS, _BARS_WIDTH, _BARS_HEIGHT = 160, 480, 34
_MAP_WIDTH, _MAP_HEIGHT = 520, 340


def skew(facts: ReportData) -> Markup:
    hot = {t["name"]: {each["bucket"] for each in t["hot_buckets"]} for t in facts.status["tables"]}
    rows = []
    for record, runs in (each for each in facts.tables if not each[0].group.everywhere):
        counts = [0] * record.group.buckets
        for run in runs:
            counts[run.bucket] += run.rows
        ratio = f"{max(counts) * len(counts) / sum(counts):.1f}" if runs else "-"
        rows.append(
            (record.name, f"{len(counts):,}", ratio, _bars(counts, hot.get(record.name, set())))
        )
    if not rows:
        return tag("p", "No table has buckets.")
    header = ["Table", "Buckets", "Largest over mean", "Rows in each bucket"]
    return joined([legend(up="a bucket", part="a hot bucket"), table(header, rows, numbers=(1, 2))])


def cell_maps(facts: ReportData) -> list[Markup]:
    runs: dict[Group, list[Run]] = defaultdict(list)
    for record, own in facts.tables:
        runs[record.group] += own
    drawn = ((group, group.space, own, bounds_of(own)) for group, own in runs.items())
    return [_map(group, space, own, box) for group, space, own, box in drawn if space and box]


def _bars(counts: list[int], hot: set[int]) -> Markup:
    """Draw a bar for each bucket, or if there are too many for the largest of some neighbours."""
    together, most, bars = -(-len(counts) // _MOST_BARS), max(counts) or 1, []
    for start in range(0, len(counts), together):
        bucket = max(range(start, min(start + together, len(counts))), key=counts.__getitem__)
        height, width = _BARS_HEIGHT * counts[bucket] / most, _BARS_WIDTH * together / len(counts)
        title = tag("title", f"bucket {bucket}: {counted(counts[bucket], 'row')}")
        place = {
            "x": width * start / together,
            "y": _BARS_HEIGHT - height,
            "width": width * 0.85,
            "height": height,
        }
        bars.append(tag("rect", title, class_="part" if bucket in hot else "up", **place))
    return tag("svg", *bars, width=_BARS_WIDTH, height=_BARS_HEIGHT)


def _map(group: Group, space: Space, runs: Sequence[Run], around: Box) -> Markup:
    sizes: Counter[int] = Counter()
    for run in runs:
        sizes[run.bucket] += run.file.size
    pad = max(around.xmax - around.xmin, around.ymax - around.ymin) / 40 or 1
    left, low, right, top = (
        around.xmin - pad,
        around.ymin - pad,
        around.xmax + pad,
        around.ymax + pad,
    )
    scale, most, marks = (
        min(_MAP_WIDTH / (right - left), _MAP_HEIGHT / (top - low)),
        max(sizes.values()),
        [],
    )

    def drawn(box: Box, *children: Markup, **attributes: object) -> Markup:
        x, y = max(box.xmin, left), min(box.ymax, top)
        width, height = max(0, min(box.xmax, right) - x), max(0, y - max(box.ymin, low))
        place = {"x": x - left, "y": top - y, "width": width, "height": height}
        return tag(
            "rect", *children, **{n: float(v * scale) for n, v in place.items()}, **attributes
        )

    for number, cell in enumerate(rectangles(space.cuts)):
        title = tag("title", f"cell {number}: {format_bytes(sizes[number])}")
        marks.append(
            drawn(cell, title, class_="cell", fill_opacity=0.05 + 0.75 * sizes[number] / most)
        )
    marks += [
        drawn(run.bounds, class_="block") for run in runs[:2000] if group.has_blocks and run.bounds
    ]
    caption = (
        f"{group.name}: {counted(group.buckets, 'cell')}, {space.partitioning}, as {space.layout}."
        f" The darkest has {format_bytes(most)}. x is {around.xmin:.6g} to {around.xmax:.6g},"
        f" and y {around.ymin:.6g} to {around.ymax:.6g}."
    )
    picture = tag("svg", *marks, width=(right - left) * scale, height=(top - low) * scale)
    return tag("figure", picture, tag("figcaption", caption))
