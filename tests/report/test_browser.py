import shutil

import numpy as np
import pytest

import bayes_iohmm as bi

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# For each element with text of its own: its colour, and that of the nearest ancestor with a background.
COLOURS = """() => [...document.querySelectorAll("body *")]
    .filter((node) => node.checkVisibility() && [...node.childNodes].some((own) => own.data?.trim()))
    .map((node) => {
        let behind = node;
        while (getComputedStyle(behind).backgroundColor === "rgba(0, 0, 0, 0)") behind = behind.parentElement;
        const pair = [getComputedStyle(node).color, getComputedStyle(behind).backgroundColor];
        return pair.map((colour) => colour.match(/\\d+/g).map(Number));
    })"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("no chromium on PATH to open the report in")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def opened(browser):
    """Opens a report offline. The test fails if it logs an error, opens a dialog or asks for another file."""
    faults, tabs = [], []

    def open_page(page, width=1200, **options):
        tab = browser.new_page(viewport={"width": width, "height": 800}, offline=True, **options)
        for event in ("pageerror", "console", "dialog"):
            tab.on(event, lambda fault: faults.append(fault))
        tab.on("request", lambda sent: sent.url == page.path.as_uri() or faults.append(sent.url))
        tab.goto(page.path.as_uri())
        tabs.append(tab)
        return tab

    yield open_page
    for tab in tabs:
        tab.close()
    assert not faults


def visible(tab, column="name"):
    return tab.locator(f"#units tbody tr:visible .{column}").all_text_contents()


def test_sorting_is_by_value_and_keeps_failed_units_last(opened, page):
    tab = opened(page)
    tab.click("#all")
    medians = sorted(page.table["median_key"].dropna())
    for order in (medians, medians[::-1]):
        tab.get_by_role("button", name="Remaining life").click()
        assert list(map(float, visible(tab, "median"))) == order
        assert visible(tab, "advice")[-5:] == ["Failed"] * 5
    tab.get_by_role("button", name="Unit", exact=True).press("Enter")
    assert visible(tab) == sorted(page.table["name"])
    assert tab.locator("[aria-sort]").get_attribute("aria-sort") == "ascending"


def test_filters(opened, page):
    tab = opened(page)
    assert visible(tab) == list(page.table["name"][:12])
    tab.fill("#search", " u2")
    assert sorted(visible(tab)) == [f"U{number}" for number in range(20, 26)]
    tab.select_option("#status", "failed")
    assert visible(tab) == [] and tab.inner_text("#shown") == "No unit matches."
    tab.fill("#search", "")
    assert visible(tab) == ["U01", "U02", "U03", "U04", "U05"]


def test_the_fan_is_drawn_where_its_axes_say(opened, page):
    tab, row = opened(page), page.table.iloc[7]
    tab.get_by_role("link", name=row["name"]).click()
    assert tab.inner_text("#unit h2") == f"Unit {row['name']}"
    ticks = tab.locator("#fan .end").all_text_contents()
    heights = tab.locator("#fan .grid").evaluate_all("lines => lines.map((line) => line.getBBox().y)")
    scale = np.polyfit(heights, list(map(float, ticks)), 1)
    dot = float(tab.get_attribute("#fan circle", "cy"))
    assert np.polyval(scale, dot) == pytest.approx(row["median_key"], abs=0.01)
    assert not tab.is_visible("#actual")
    tab.select_option("#choice", label="U01")
    leading = page.charts["units"][0]["drivers"][0][0]
    assert tab.inner_text("#drivers").startswith(leading)
    assert tab.locator("#sensors b").all_text_contents()[:2] == ["Health index", leading]
    assert tab.is_visible("#actual") and tab.locator("#fan .actual").count() == 1


@pytest.mark.slow
def test_each_of_a_thousand_units_can_be_found_and_drawn(opened, write, point):
    page = write(point, bi.simulate_fleet(1000, censored=0.95, seed=3).fleet)
    assert page.path.stat().st_size < 3e6
    tab = opened(page)
    tab.fill("#search", "U0777")
    tab.get_by_role("link", name="U0777").click()
    assert tab.inner_text("#unit-name") == "U0777"
    tab.select_option("#choice", index=0)
    drawn = tab.evaluate("""() => Array.from({ length: 1000 }, () => {
        const parts = ["#fan .fan", "#states .cell", "#sensors .reading"];
        const whole = parts.every((part) => document.querySelector(part).getAttribute("d").startsWith("M"));
        const name = document.getElementById("unit-name").textContent;
        document.getElementById("next").click();
        return whole && name;
    })""")
    assert drawn == [cell[:5] for cell in page.table["name"]]  # a doubt may follow the name


def test_names_stay_text_and_fit_a_phone(opened, awkward_page, awkward_names):
    tab = opened(awkward_page, width=340)
    tab.click("#all")
    for name in (*(awkward_names[unit] for unit in ("U01", "U02", "U03")), "U30"):
        tab.select_option("#choice", label=name)
        assert tab.inner_text("#unit-name") == name
        assert tab.evaluate("document.documentElement.scrollWidth") == 340
    captions = tab.locator("#sensors figcaption").all_text_contents()
    assert any(caption.startswith(awkward_names["vibration"]) for caption in captions)
    assert "pressureno readings" in captions
    assert tab.evaluate("[...document.images].map((image) => image.naturalWidth > 0)") == [True] * 10


def test_print_has_every_row_and_says_if_it_is_filtered(opened, page):
    tab = opened(page, width=690)  # A4 within its margins
    tab.emulate_media(media="print")
    assert visible(tab) == list(page.table["name"])
    assert tab.evaluate("document.documentElement.scrollWidth") == 690
    assert not tab.is_visible("#search") and not tab.is_visible("#filtered")
    tab.select_option("#status", "failed", force=True)
    assert tab.is_visible("#filtered")


def test_without_scripts_the_whole_table_shows(opened, page):
    tab = opened(page, java_script_enabled=False)
    assert visible(tab) == list(page.table["name"])
    assert not tab.is_visible("#search")


def test_all_text_has_the_contrast_of_wcag_aa(opened, page, awkward_page):
    colours = np.array([pair for own in (page, awkward_page) for pair in opened(own).evaluate(COLOURS)]) / 255
    linear = np.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    light = linear @ [0.2126, 0.7152, 0.0722] + 0.05
    assert (light.max(axis=1) / light.min(axis=1)).min() >= 4.5
