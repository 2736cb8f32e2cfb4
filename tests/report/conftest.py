import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from support.pages import drawn

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
PATIENCE_MS = 600_000  # Only a page that hangs waits so long. No test waits for a time, or for a passing state.


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS, timeout=PATIENCE_MS)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def visit(browser):
    """Opens a page with every step unfolded. `page.problems` gathers errors, dialogs and requests for anything else.

    Tests share a page and run in any order, so each sets what it reads, and restores what another reads.
    """

    def visit(path):
        page = browser.new_page(viewport={"width": 1120, "height": 900})
        page.set_default_timeout(PATIENCE_MS)
        page.problems = problems = []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: problems.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: request.url == path.as_uri() or problems.append(request.url))
        page.goto(path.as_uri())
        assert problems == []
        page.evaluate("document.querySelectorAll('details.step').forEach((step) => (step.open = true))")
        drawn(page)
        return page

    return visit
