"""A real browser for pages. COHABIT_SCREENSHOTS names a directory to keep pictures in."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
QUIET += ["--disable-quic", "--no-first-run", "--host-resolver-rules=MAP * ~NOTFOUND"]


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    if (program := shutil.which("chromium")) is None and not os.environ.get("CI"):
        pytest.skip("the tests of pages need chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


def visit(browser, path, name, width=1200, **options):
    """The page must ask for nothing else, and be no wider than the window."""
    page, requests = browser.new_page(viewport={"width": width, "height": 800}, **options), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    if directory := os.environ.get("COHABIT_SCREENSHOTS"):
        page.screenshot(path=Path(directory, f"{name}.png"), full_page=True)
    assert requests == [path.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page
