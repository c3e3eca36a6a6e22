"""The charts of real results, as the command writes them and as a notebook gets them."""

import pytest
from browser import chromium, visit

import cohabit

MARKUP = "<b id=injected>cart</b>"
LOG = f"""k,ts,page
1,2024-03-01 10:00,/home
1,2024-03-01 10:05,{MARKUP}
2,2024-03-01 11:00,/home
2,2024-03-02 11:00,/home
"""
STEPS = ["page = '/home'", f"page = '{MARKUP}'"]
COMMANDS = {
    "funnel": (["--step", STEPS[0], "--step", STEPS[1], "--within", "1h"], ["50.0%", "5m", MARKUP]),
    "retention": (["--period", "day", "--by", "page"], ["2024-03-01", "50%", "/home"]),
    "paths": (["--column", "page", "--from", "/home"], ["66.7%", MARKUP]),
}


@pytest.mark.slow
def test_pages_and_notebooks(cli, write, tmp_path):
    cli("load", "clicks", write("log.csv", LOG), "--key", "k", "--time", "ts")
    store = cohabit.open(tmp_path / "store")
    cell = write("cell.html", store.funnel("clicks", STEPS, within="1h")._repr_html_())
    assert "<table>" in store.sessionize("clicks")._repr_html_()
    with chromium() as browser:
        assert MARKUP in visit(browser, cell, "cell").inner_text("body")
        for name, (options, texts) in COMMANDS.items():
            cli(name, "clicks", *options, "-o", path := tmp_path / f"{name}.html")
            page = visit(browser, path, f"real-{name}")
            assert [text for text in texts if text not in page.inner_text("body")] == []
            assert page.locator("#injected").count() == 0


def test_a_pipe_gets_rows(cli, write):
    cli("load", "clicks", write("log.csv", LOG), "--key", "k", "--time", "ts")
    assert cli("retention", "clicks").stdout.splitlines() == [
        "cohort,period,keys,share,cohort_keys",
        "2024-03-01,0,2,1,2",
        "2024-03-01,1,1,0.5,2",
    ]
    assert ".html is for funnel" in cli("sessionize", "clicks", "-o", "s.html", code=2).stderr
