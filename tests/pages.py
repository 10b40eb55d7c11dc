"""A report in a real browser."""

import base64
import re
import shutil
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from icecal_dist.reporting import explorer

PHONE, LAPTOP = {"width": 390, "height": 844}, {"width": 1366, "height": 768}
SIDEWAYS = {"width": 667, "height": 375}, {"width": 844, "height": 390}  # a small phone and a large one
A4 = {"width": 703, "height": 1016}  # within the page's margins
CUT = """() => [...document.querySelectorAll("main, th, td, img, svg, canvas, p, li, nav a")].filter((item) => {
  const box = item.getBoundingClientRect();
  const spills = !(item instanceof SVGElement) && item.clientWidth && item.scrollWidth > item.clientWidth + 1;
  return box.width && (box.left < 0 || box.right > innerWidth + 0.5 || spills);
}).map((item) => item.outerHTML.slice(0, 80))"""
# The size in pixels of the figures' smallest text, which has 9 points.
SMALLEST_TEXT = """() => Math.min(...[...document.querySelectorAll(".panels svg")].map(
  (part) => part.getBoundingClientRect().width / part.viewBox.baseVal.width * 9 / 72))"""
REACHABLE = """(slider) => {
  const isOnTop = (item, y) => {
    const box = item.getBoundingClientRect();
    return document.elementFromPoint(box.left + box.width / 2, box.top + y * box.height) === item;
  };
  const map = document.getElementById("map");
  for (let place = 0; place < innerHeight; place += 10) {
    scrollBy(0, slider.getBoundingClientRect().top - place);
    if (isOnTop(slider, 0.5) && isOnTop(map, 0.02) && isOnTop(map, 0.98)) return true;
  }
  return false;
}"""


@contextmanager
def chromium():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@contextmanager
def opened(browser, path, **options):
    """The page, which must ask for nothing, log nothing and show every picture."""
    assert path.stat().st_size < 10e6
    page, trouble = browser.new_page(**options), []
    page.on("request", lambda ask: ask.url == path.as_uri() or ask.url.startswith("data:") or trouble.append(ask.url))
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.goto(path.as_uri())
    assert page.evaluate("document.images.length && [...document.images].every((image) => image.naturalWidth)")
    yield page
    page.close()
    assert not trouble


def assert_sliders_give_predictions(page, emulator, moves=3):
    """Each pixel has the value that `predict` gives its cell, to 1e-4 of the largest."""
    model, rng = emulator.model.map(), np.random.default_rng(0)
    space, sliders = model.ensemble.space, page.locator("input.parameter").all()
    canvas, moments, _ = explorer._affordable(model, None, page.evaluate("explorer.views.length"))
    assert np.array_equal(page.evaluate("explorer.data.pixels.map((row) => [...row])"), canvas.pixels)
    pictures = set()
    for unit in rng.integers(1, 1000, (moves, len(sliders))) / 1000:
        for slider, value in zip(sliders, unit, strict=True):
            slider.fill(f"{value:g}")
        if canvas.times:
            page.locator("#time").fill("1")
        predicted = emulator.predict(pd.DataFrame([space.from_cube(unit)], columns=space.names))["value"].values.ravel()
        wanted = predicted[canvas.cells[moments[1] if canvas.times else 0]]
        shown = np.array(page.evaluate("[...explorer.values]"), float)
        np.testing.assert_allclose(shown, wanted, rtol=0, atol=1e-4 * np.nanmax(wanted))
        assert np.array_equal(shown > 0, wanted > 0)
        pictures.add(page.evaluate("document.getElementById('map').toDataURL()"))
    assert len(pictures) > 1


def figure_texts(page):
    """Of a report's path, or of a part of its HTML."""
    html = page if isinstance(page, str) else page.read_text(encoding="utf-8")
    pictures = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", html)
    trees = (ElementTree.fromstring(base64.b64decode(picture)) for picture in pictures)
    return {"".join(node.itertext()) for tree in trees for node in tree.iterfind(".//{*}text")}


def assert_sliders_work_beside_the_map(page):
    """Each slider can be scrolled to where nothing covers it, with the whole map in sight."""
    for slider in page.locator("input.parameter").all():
        assert slider.evaluate(REACHABLE), page.viewport_size


def assert_whole_everywhere(browser, path):
    """On a laptop, on a phone held both ways, and on paper."""
    with opened(browser, path, viewport=LAPTOP) as page:
        for selector in (".answer", ".verdict h4", ".verdict .next"):
            box = page.locator(selector).first.bounding_box()
            assert box["y"] + box["height"] < LAPTOP["height"]
        page.evaluate("document.querySelectorAll('details').forEach((item) => { item.open = true; })")
        assert page.evaluate(CUT) == []
        page.set_viewport_size(PHONE)
        page.wait_for_selector(".panels")
        assert page.locator(".panels").count() == page.locator("figure").count()
        assert page.evaluate(CUT) == []
        assert page.evaluate(SMALLEST_TEXT) >= 9
        assert_sliders_work_beside_the_map(page)
        for size in SIDEWAYS:
            page.set_viewport_size(size)
            assert page.evaluate(CUT) == []
            assert_sliders_work_beside_the_map(page)
        page.set_viewport_size(A4)
        page.emulate_media(media="print")
        heights = page.locator("figure img").evaluate_all("(images) => images.map((image) => image.clientHeight)")
        assert 0 < min(heights) <= max(heights) < A4["height"]
        assert page.evaluate(CUT) == []


def assert_text_inside(figure):
    """No text leaves the figure, or the panel or the entry of the legend that a phone shows it in."""
    figure.draw_without_rendering()
    for artist in (*figure.axes, *figure.legends):
        box = artist.get_tightbbox().transformed(figure.dpi_scale_trans.inverted())
        margins = [min(*(box.min - part.min), *(part.max - box.max)) for part in (*figure.panels, *figure.keys)]
        assert max(margins) > -0.02, (artist, box, figure.panels)
