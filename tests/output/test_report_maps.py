import re

import pytest
from support.browser import Browser, find_chromium

import nonignorable as ni

REGION = ni.studies.synthetic_region(1, areas=12, unsampled=1)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    ni.report(REGION.data, path, boundaries=REGION.boundaries, models=["ignorable"], seed=1)
    return path


@pytest.mark.slow
def test_the_page_opens_with_a_map(page):
    text = page.read_text(encoding="utf-8")
    figures = re.findall(r'id="figure-(\w+)"', text)
    assert {"map_doubt", "map_models", "map_tipping"} < set(figures)
    assert text.index('id="figure-map"') < text.index("<h2>")


@pytest.mark.slow
def test_in_a_browser_the_map_is_on_the_first_screen_and_nothing_is_fetched(page, tmp_path):
    if not (program := find_chromium()):
        pytest.skip("needs a browser: put chromium on PATH")
    browser = Browser(program, tmp_path)
    try:
        browser.open(page)
        asked = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
        assert [url for url in asked if not url.startswith("data:")] == [page.as_uri()]
        assert all(browser.each("[id^=figure-map] img", "e.naturalWidth"))
        assert browser.each("#figure-map", "e.getBoundingClientRect().top")[0] < 400
    finally:
        browser.close()


def test_boundaries_are_checked_before_anything_is_fitted(tmp_path, monkeypatch):
    monkeypatch.setattr("nonignorable.output.report.find", pytest.fail)
    with pytest.raises(ni.DataError, match="'synthetic-01'"):
        ni.report(REGION.data, tmp_path / "page.html", boundaries=REGION.boundaries[1:])
    with pytest.raises(ValueError, match="needs boundaries"):
        ni.report(REGION.data, tmp_path / "page.html", area="county")
