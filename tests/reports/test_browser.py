import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


@pytest.fixture
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


def test_the_reports_open_offline_with_no_error(study, browser):
    for name in ("sub-01.html", "group.html"):
        page, address, trouble, requests = browser.new_page(), (study / name).as_uri(), [], []
        for event in ("console", "pageerror", "requestfailed", "dialog"):
            page.on(event, lambda what, seen=trouble: seen.append(what))
        page.on("request", lambda request, seen=requests: seen.append(request.url))
        page.goto(address)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert trouble == []
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert widths
        assert min(widths) >= 500
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page.get_by_role("link", name="sub-02").first.click()
    page.wait_for_url((study / "sub-02.html").as_uri())
    assert page.title().startswith("sub-02")
