"""The report, in a real browser."""

import numpy as np
import pyarrow as pa
import pytest
import shapely
from browser import chromium, visit
from helpers import config_of, mount, unmount
from shapes import layer

pytestmark = [pytest.mark.slow, pytest.mark.embedded]

NASTY = "<img src=x onerror=alert(1)>\"'&</style>"


@pytest.fixture
def opened(store, tmp_path):
    with chromium() as browser:

        def open_report(name):
            store.report(path := tmp_path / "report.html")
            return visit(browser, path, name)

        yield open_report


def clicks(count, buckets):
    keys = np.random.default_rng(0).integers(0, 10_000, count)
    keys[::4] = 7
    return {"source": pa.table({"user_id": keys}), "key": "user_id", "buckets": buckets}


def test_a_store_that_needs_repair(store, opened, write):
    locations = [f"/rack{n // 4 + 1}/host{n // 2 + 1}" for n in range(12)]
    store.init(config=write("c.toml", config_of(locations)))
    store.load("clicks", **clicks(90_000, 16))
    points = np.random.default_rng(0).normal((10, 50), (4, 1.5), (5000, 2))
    store.load("shops", layer(*shapely.points(points), crs=4326), spatial=True, buckets=12)
    unmount(store, "n3")
    store.load("users", pa.table({"user_id": range(9000)}), colocate_with="clicks")
    mount(store, "n3")
    unmount(store, "n10")
    page = opened("degraded")
    assert page.locator("h2").all_inner_texts()[0] == "Health"
    assert page.locator(".verdict b").text_content() == "degraded"
    assert "cohabit repair" in page.locator("code").all_inner_texts()
    broken = {file["locator"] for file in store.ls() if "n10" in file["nodes"]}
    broken |= {each["name"] for each in store.check()["problems"] if each["kind"] == "scattered"}
    assert set(page.locator("text.broken title").all_text_contents()) == broken
    assert (page.locator("rect.cell").count(), page.locator("td rect.part").count()) == (12, 1)
    store.repair()
    page = opened("healthy")
    assert page.locator(".verdict b").text_content() == "healthy"
    assert page.locator("#locators rect.part, #locators rect.down").count() == 0


def test_a_thousand_nodes(store, opened, write):
    locations = [f"/rack{n // 40}/host{n // 2}" for n in range(1000)]
    store.init(config=write("c.toml", config_of(locations)))
    store.load("clicks", **clicks(50_000, 400))
    unmount(store, *{file["nodes"][0] for file in store.ls()[:5]})
    page = opened("thousand")
    assert page.locator(".node").count() == 1000 and page.locator("text.broken").count() >= 5
    assert page.evaluate("document.body.scrollHeight") < 3000
    assert page.locator("#locators rect.down").first.bounding_box()["width"] >= 4


def test_names_are_only_text(store, opened, write):
    store.init(config=write("c.toml", config_of(["/<b>/<i>x", "/<b>/y"], replicas=1)))
    assert "No table has buckets" in opened("empty").inner_text("body")
    store.load(NASTY, layer("POINT (1 1)"), spatial=True, buckets=2)
    store.put(b"x", name="<img src=y>", locator=NASTY)
    unmount(store, "n1", "n2")
    page = opened("names")
    assert page.locator("img, h3 b").count() == 0 and page.locator(".verdict.lost").count() == 1
    assert NASTY in page.locator("td").all_inner_texts()
