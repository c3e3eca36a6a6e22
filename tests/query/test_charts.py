"""Charts of made-up results, as a terminal's text and in a real browser."""

import re
from collections import Counter
from datetime import date, timedelta
from decimal import Decimal
from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest
from browser import chromium, visit
from rich.cells import cell_len

from cohabit.query.charts.flows import Path, Special, flows
from cohabit.query.charts.funnel import FunnelChart
from cohabit.query.charts.labels import duration
from cohabit.query.charts.paths import PathsChart
from cohabit.query.charts.retention import RetentionChart

HTML = "<img src=x onerror=alert(1)>\"'&</style></svg>"
AWKWARD = [HTML, "\x1b[31mred\x07\x9b\n\t", "a\u202eb\u200f\u2028", "购物车" * 40, "W" * 5000, ""]
STEPS = [f"event = '{name}'" for name in ("view", "add_to_cart", "checkout", "purchase")]
PAGES = ["/", "/search", "/product", "/cart", "/checkout", "/account", "/help", "/sale", "/blog"]


def funnel(counts=(120_400, 45_100, 20_950, 903), labels=STEPS):
    times = [None, *(timedelta(seconds=13 * 9**n) for n in range(1, len(counts)))]
    return pa.table(
        {
            "step": range(1, len(counts) + 1),
            "label": labels[: len(counts)],
            "keys": counts,
            "conversion": pa.array([n / counts[0] if counts[0] else None for n in counts], "f8"),
            "median_time": pa.array(
                [time if n else None for time, n in zip(times, counts, strict=True)],
                pa.duration("us"),
            ),
        }
    )


def retention(cohorts=12, size=8000, second=0.3):
    rows = []
    for cohort in range(cohorts):
        start, members = date(2025, 1, 6) + timedelta(weeks=cohort), size + cohort * (size // 50)
        for period in range(cohorts - cohort):
            keys = int(members * second * (1 + cohort % 3 / 8) / period) if period else members
            rows.append((start, period, keys, keys / members, members))
    names = ["cohort", "period", "keys", "share", "cohort_keys"]
    return pa.table(list(map(list, zip(*rows, strict=True))), names=names)


def paths(counts, unseen=0):
    ranked, total = Counter(counts).most_common(), sum(counts.values()) + unseen
    return pa.table(
        {
            "rank": range(1, len(ranked) + 1),
            "path": [list(path) for path, _ in ranked],
            "sessions": [sessions for _, sessions in ranked],
            "share": [sessions / total for _, sessions in ranked],
        }
    )


def walks(length=5, backwards=False):
    random = np.random.default_rng(1)
    chances = random.dirichlet(2 / np.arange(1, len(PAGES) + 1), len(PAGES)).cumsum(axis=1)
    counts = Counter()
    for _ in range(20_000):
        walk = [4 if backwards else min(random.geometric(0.5) - 1, len(PAGES) - 1)]
        while len(walk) < length and random.random() < 0.75:
            walk.append(chances[walk[-1]].searchsorted(random.random()))
        counts[tuple(PAGES[at] for at in walk[:: -1 if backwards else 1])] += 1
    return paths(counts)[: PathsChart("", False).most_rows]


def broken_down(values, tables):
    which = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    return pa.concat_tables(tables).add_column(0, "country", pa.array(values).take(which))


EXAMPLES = {
    "funnel": lambda: (FunnelChart("Funnel of events", ()), funnel()),
    "funnels": lambda: (
        FunnelChart("Funnel of events", ("country",)),
        broken_down(["DE", "US", None], [funnel((800, 400, 0, 0)), funnel(), funnel((0,) * 4)]),
    ),
    "retention": lambda: (RetentionChart("Retention of events", (), "week"), retention()),
    "retention-long": lambda: (RetentionChart("Retention", (), "week"), retention(200, 10**9)),
    "paths": lambda: (PathsChart("Paths of events", False), walks()),
    "paths-to": lambda: (PathsChart("Paths to /checkout", True), walks(4, backwards=True)),
    "paths-long": lambda: (PathsChart("Paths of events", False), walks(50)),
    "awkward-funnel": lambda: (
        FunnelChart(" ".join(AWKWARD), ("country",)),
        broken_down(AWKWARD, [funnel([10**10, 5, 4, 3, 2, 1], AWKWARD)] * 6),
    ),
    "awkward-retention": lambda: (
        RetentionChart(HTML, ("country",), "week"),
        broken_down([*AWKWARD, None], [retention(3)] * 7),
    ),
    "awkward-paths": lambda: (
        PathsChart(HTML, False),
        paths({(*AWKWARD[at:], *AWKWARD * 7): 10 ** (8 - at) for at in range(6)}),
    ),
}


def prose(text):
    return " ".join(text.split())


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_text_fits_and_cannot_steer_the_terminal(name):
    chart, rows = EXAMPLES[name]()
    for width in (*range(40, 90, 3), 80, 200):
        plain, coloured = (chart.text(rows, width, colour=colour) for colour in (False, True))
        assert "\x1b[" in coloured and "\x1b[31m" not in coloured
        for text in (plain, re.sub(r"\x1b\[[\d;]+m", "", coloured)):
            assert all(line.isprintable() and cell_len(line) <= width for line in text.split("\n"))
    for width in range(1, 40):
        text = chart.text(rows, width, colour=False)
        assert text is None or max(map(cell_len, text.split("\n"))) <= width


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("funnels", "Nobody entered this funnel."),
        ("awkward-retention", "There are no cohorts."),
        ("paths", "No session has such a path."),
    ],
)
def test_an_empty_result_is_a_sentence(name, sentence):
    chart, rows = EXAMPLES[name]()
    for empty in (rows[:0], pa.Table.from_batches([], rows.schema)):
        assert chart.text(empty, 80, colour=False).endswith(f"\n\n{sentence}")
        assert f"<p>{sentence}</p>" in chart.page(empty)


def test_a_funnel_in_a_terminal():
    chart, rows = FunnelChart("Funnel", ()), funnel((1000, 500, 0), ["a", "b", "c"])
    assert [line.split() for line in chart.text(rows, 81, colour=False).split("\n")[2:6]] == [
        ["keys", "conversion", "drop", "median", "time"],
        ["1.", "a", "█" * 36, "1,000", "100%", "-", "-"],
        ["2.", "b", "█" * 18, "500", "50.0%", "50.0%", "1m", "57s"],
        ["3.", "c", "0", "0%", "100%", "-"],
    ]
    assert "500 50.0% drop 50.0% median 1m 57s" in prose(chart.text(rows, 40, colour=False))


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0s"), (0.0042, "4.2ms"), (1.5, "1.5s"), (59.7, "1m"), (3725, "1h 2m"), (90_000, "1d 1h")],
)
def test_durations(seconds, text):
    assert duration(timedelta(seconds=seconds)) == text


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (pa.array([1.5, float("nan")]), ["1.5", "nan"]),
        (pa.array([True, None]), ["true", "(null)"]),
        (pa.array(["", None]).dictionary_encode(), ["(empty)", "(null)"]),
        (pa.array([Decimal("1.10"), Decimal("2.20")]), ["1.10", "2.20"]),
        (pa.array([b"\xff", b"\xfe"]), [r"b'\xff'", r"b'\xfe'"]),
        (pa.array([[1, 2], None]), ["[1, 2]", "(null)"]),
        (pa.array([0, 1], pa.date32()), ["1970-01-01", "1970-01-02"]),
        (pa.array([1, 2], pa.duration("ns")), ["1ns", "2ns"]),
    ],
)
def test_breakdown_values_of_any_type(values, shown):
    rows = broken_down(values, [retention(2)] * 2)
    text = RetentionChart("", ("country",), "week").text(rows, 80, colour=False)
    assert re.findall("country: (.*)", text) == shown


def test_only_the_largest_breakdown_values_are_shown():
    rows = broken_down(range(2000), [funnel((n + 1, 1)) for n in range(2000)])
    chart = FunnelChart("Funnel", ("country",))
    text = prose(chart.text(rows, 80, colour=False))
    assert re.findall(r"country: (\d+)", text) == [str(n) for n in range(1999, 1993, -1)]
    assert "Left out: 1,994 smaller breakdown values. A CSV or Parquet output has them all." in text
    assert "Left out: 1,976 smaller" in chart.fragment(rows)


def test_only_the_latest_cohorts_are_shown():
    chart, rows = RetentionChart("Retention", (), "week"), retention(100)
    text = chart.text(rows, 80, colour=False)
    cohorts = sorted({str(day) for day in rows["cohort"].to_pylist()})
    assert re.findall(r"^\d{4}-\d\d-\d\d", text, re.MULTILINE) == cohorts[-31:]
    assert "Left out: 69 earlier cohorts, 90 later weeks." in prose(text)


def test_small_shares_differ_in_shade_and_the_future_is_blank():
    text = RetentionChart("", (), "week").text(retention(9, 1000, 0.04), 80, colour=False)
    cohorts = [line for line in text.split("\n") if line.startswith("2025")]
    assert [line.count("%") for line in cohorts] == list(range(9, 0, -1))
    assert set("░▒▓█") <= set(cohorts[0])
    text = RetentionChart("", (), "week").text(retention(2, 1000, 0), 80, colour=False)
    assert "2025-01-06  1,000  100%█   0%\n" in text


def test_paths_in_a_terminal():
    rows = paths({(1, 2): 60, tuple(range(50)): 20}, unseen=20)
    text = prose(PathsChart("Paths", False).text(rows, 80, colour=False))
    assert "60 60.0% ████████ 1 → 2 20 20.0% ██▋ 0 → 1 → 2" in text
    hidden = int(re.search(r"\((\d+) more\)", text)[1])
    assert text.count("→") == 1 + 50 - hidden and "48 → 49 The list covers 80.0% of the 100" in text


def test_small_values_are_folded_and_no_session_is_lost():
    given = [Path(["a", f"v{n}", "z"], 10 - n, 0) for n in range(9)]
    given += [Path(["a", "other"], 20, 0), Path(["a"], 7, 0)]
    summed = flows(given, ends_aligned=False)
    kept = {"other": 20, "v0": 10, "v1": 9, "v2": 8, "v3": 7, "v4": 6}
    assert summed.columns == [
        {"a": 81},
        {**kept, Special.OTHER: 14, Special.END: 7},
        {"z": 54, Special.END: 20},
    ]
    assert [links.total() for links in summed.links] == [81, 74]
    assert summed.links[1][Special.OTHER, "z"] == 14


def test_paths_lined_up_at_their_end():
    summed = flows([Path(["a", "b", "z"], 3, 0), Path(["b", "z"], 2, 0)], ends_aligned=True)
    assert summed.columns == [{"a": 3, Special.START: 2}, {"b": 5}, {"z": 5}]
    assert summed.links == [{("a", "b"): 3, (Special.START, "b"): 2}, {("b", "z"): 5}]


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def opened(browser, write):
    def open_page(html, name="chart", **options):
        return visit(browser, write(f"{name}.html", html), name, **options)

    yield open_page
    for context in browser.contexts:
        context.close()


def boxes(page, selector):
    script = "all => all.map(each => each.getBoundingClientRect().toJSON())"
    return page.eval_on_selector_all(selector, script)


TEXT_BOXES = """() => {
    const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), found = [];
    for (let node; node = walker.nextNode();) {
        const range = document.createRange();
        range.selectNode(node);
        found.push([...range.getClientRects()].map(box => box.toJSON()));
    }
    return found.slice(0, 400);
}"""


def overlap(one, other):
    across = min(one["right"], other["right"]) - max(one["left"], other["left"])
    return across > 1 and min(one["bottom"], other["bottom"]) - max(one["top"], other["top"]) > 2


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_pages_fit_and_show_text_as_text(opened, name):
    chart, rows = EXAMPLES[name]()
    for width, scheme in ((1200, "light"), (360, "dark")):
        page = opened(chart.page(rows), f"{name}-{width}", width=width, color_scheme=scheme)
        assert "default-src 'none'" in page.locator("meta[http-equiv]").get_attribute("content")
        assert page.locator("img, script").count() == 0
        for ones, others in combinations(page.evaluate(TEXT_BOXES), 2):
            assert not any(overlap(one, other) for one in ones for other in others)
        for svg in boxes(page, "svg"):
            for text in boxes(page, "svg text"):
                assert text["right"] <= svg["right"] and text["bottom"] <= svg["bottom"]
        if name.startswith("awkward"):
            text = page.inner_text("section" if "paths" not in name else "table")
            assert HTML in text and r"a\u202eb\u200f\u2028" in page.inner_text("body")


@pytest.mark.slow
def test_bars_are_in_proportion(opened):
    page = opened(FunnelChart("Funnel", ()).page(funnel((1000, 400, 50, 0))))
    whole = boxes(page, ".bar")[0]["width"]
    widths = [box["width"] / whole for box in boxes(page, ".bar i")]
    assert widths == pytest.approx([1, 0.4, 0.05], abs=0.002)
    numbers = page.locator(".step").nth(1).locator("span").all_inner_texts()
    assert numbers == ["400", "40.0%", "60.0%", "1m 57s"]


@pytest.mark.slow
def test_larger_shares_are_darker(opened):
    page = opened(RetentionChart("Retention", (), "week").page(retention(6, 1000, 0.04)))
    cells = page.locator("tr").nth(1).locator("td")
    assert cells.all_inner_texts() == ["100%", "4.0%", "2.0%", "1.3%", "1.0%", "0.8%"]
    colours = cells.evaluate_all("all => all.map(td => getComputedStyle(td).backgroundColor)")
    depths = [float(colour.split(",")[3].strip(" )")) for colour in colours]
    assert (np.diff(depths) < 0).all() and depths[1] - depths[3] > 0.3
    assert page.locator("td").count() == 21


@pytest.mark.slow
def test_flows_are_in_proportion(opened):
    rows = paths({("a", "b"): 50, ("a", "c"): 20, ("a",): 10}, unseen=20)
    page = opened(PathsChart("Paths", False).page(rows))
    assert page.locator(".name").all_text_contents() == ["a", "b", "c", "session ends"]
    source, *targets = boxes(page, "rect")
    heights = [box["height"] / source["height"] for box in targets]
    assert heights == pytest.approx([5 / 8, 2 / 8, 1 / 8], abs=0.002)
    thickness = """all => all.map(path => {
        const {x, width} = path.getBBox(), ys = [...Array(600).keys()];
        const at = x => ys.filter(y => path.isPointInFill(new DOMPoint(x, y + 0.5))).length;
        return [at(x + 1), at(x + width - 1)];
    })"""
    ribbons = np.array(page.eval_on_selector_all("path", thickness)) / source["height"]
    assert ribbons == pytest.approx(np.transpose([heights, heights]), abs=0.005)
    assert "The diagram covers 80.0% of the 100 sessions" in page.inner_text("body")


@pytest.mark.slow
def test_a_fragment_takes_the_notebooks_colour_and_leaves_its_styles_alone(opened):
    own = "<h2>a</h2><p class=bar>b</p><table class=paths><tr><td>c</table><svg><text>d</svg>"
    notebook = f"<!doctype html><meta charset=utf-8><body style=color:#eee><main>{own}</main>"
    styles = """all => all.map(each => {
        const style = getComputedStyle(each);
        return [...style].map(name => style.getPropertyValue(name));
    })"""
    before = opened(notebook).eval_on_selector_all("main *", styles)
    page = opened(notebook + PathsChart("Paths", False).fragment(paths({("a", "b"): 1})))
    assert page.eval_on_selector_all("main *", styles) == before
    fill = page.locator(".name").first.evaluate("text => getComputedStyle(text).fill")
    assert fill == "rgb(238, 238, 238)"
