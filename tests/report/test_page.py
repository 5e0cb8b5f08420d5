import shutil
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright

import ccda_dask as ccda
from ccda_dask.cube.folders import file_name, write_index
from ccda_dask.report.fit_tables import of_retrospective
from ccda_dask.report.numbers import number
from ccda_dask.report.rendering import write_page
from tests.support import ROOT, ccda_here, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
RELEASED = ROOT / "tests" / "released" / "0.2.0" / "store.zarr"
HOSTILE = [
    "<img src=x onerror=alert(1)>",
    "</table><script>alert(2)</script>",
    "鱈 $x^$ {{ 7 * 7 }}",
]
LONG = [f"longline-{sea}_standardised/{at}" for at in range(4) for sea in ("north", "south")]
OVERFLOWING = """[...document.querySelectorAll("html, body *")].filter(element =>
    element.scrollWidth > element.clientWidth + 1 && element.clientWidth
    || element.getBoundingClientRect().right > innerWidth + 1
).map(element => element.outerHTML.slice(0, 80))"""
# A word is broken if the browser draws it in boxes at two heights, though a line would hold it.
BROKEN_NAMES = r"""[...document.querySelectorAll("th, th *")].flatMap(cell => [...cell.childNodes])
.filter(node => node.nodeType == Node.TEXT_NODE)
.flatMap(node => [...node.data.matchAll(/\S+/g)].filter(word => {
    const range = new Range();
    range.setStart(node, word.index);
    range.setEnd(node, word.index + word[0].length);
    const boxes = [...range.getClientRects()];
    const width = boxes.reduce((sum, box) => sum + box.width, 0);
    return new Set(boxes.map(box => box.top)).size > 1 && width < document.body.clientWidth - 50;
}).map(word => word[0]))"""


@pytest.fixture(scope="module")
def opened():
    """Open a page in a browser. Fail on any error, request, sideways scroll or broken name."""
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("neither chromium nor google-chrome is on the PATH")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)

        def opened(path, printed=673):
            """``printed`` is the pixels between the margins of the paper: by default, A4."""
            page, events = browser.new_context(offline=True).new_page(), []
            for kind in ("console", "pageerror", "dialog"):
                page.on(kind, lambda event: events.append(event))
            page.on("request", lambda r: r.url.startswith("data:") or events.append(r.url))
            page.goto(path.as_uri())
            assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
            for media, width in (
                ("print", printed),
                *(("screen", w) for w in (320, 480, 640, 800, 1280)),
            ):
                page.emulate_media(media=media)
                page.set_viewport_size({"width": width, "height": 720})
                assert page.evaluate(OVERFLOWING) == [], (media, width)
                assert page.evaluate(BROKEN_NAMES) == [], (media, width)
            assert events == [path.as_uri()]
            return page

        yield opened
        browser.close()


def test_the_demos_report_leads_with_the_advice(demo_store, demo_cube, opened, tmp_path):
    assert ccda_here("report", demo_store, "-o", tmp_path / "a.html", "--ra", "0,3").status == 0
    page, advice = opened(tmp_path / "a.html"), ccda.advise(demo_cube, ra=[0, 3])
    first = page.inner_text("body").partition("Contents")[0]
    assert f"(OFL) is {advice['ofl']:.4f}" in first
    assert f"(ABC) is {advice['abc'].sel(ra=3):.4f}" in first
    assert advice.attrs["warnings"].splitlines()[0] in first
    assert "B/Bmsy in 41 is" in first
    assert page.locator(".warnings").bounding_box()["y"] < 400
    assert page.locator("img").count() == 19
    verdicts = page.locator("table").first.locator("tr").all_inner_texts()
    assert [each.split("\t")[1] for each in verdicts if "kept matters" in each] == ["fail"]
    assert "factorial" in page.inner_text("pre")
    links = page.eval_on_selector_all("nav a", "links => links.map(a => [a.hash, a.innerText])")
    headings = page.eval_on_selector_all(
        "body > h2", "all => all.map(h => ['#' + h.id, h.innerText])"
    )
    assert links == headings
    assert ["#points", "Reference points"] in links
    msy = page.locator("[data-name=reference_points] td").first.inner_text()
    assert msy.startswith(number(demo_cube["base_msy"][0], 3))


def test_a_table_of_many_long_names_is_split_and_loses_no_cell(opened, tmp_path):
    mase = np.linspace(0.3, 1.1, len(LONG) ** 2).reshape(len(LONG), -1)
    dims = "model", "index"
    retro = xr.Dataset(
        {
            "mase": (dims, mase),
            "mase_reason": (dims, np.full(mase.shape, "")),
            "predictions": ("index", [4] * len(LONG)),
            "mohns_rho": ("model", [0.1] * len(LONG)),
            "rho_reason": ("model", [""] * len(LONG)),
        },
        {"model": LONG, "index": [name.upper()[9:] for name in LONG]},
    )
    values = {"title": "MASE", "lines": [], "items": list(of_retrospective(retro))}
    page = opened(write_page(tmp_path / "a.html", "comparison.html", values))
    cells = page.locator("[data-name=hindcast_mase] td:not([data-label=Predictions])")
    assert sorted(text[:5] for text in cells.all_inner_texts()) == [f"{v:.3f}" for v in mase.flat]
    assert page.locator("td.fail").count() == (mase >= 1).sum()


def test_the_other_pages_fit_too(opened, tmp_path):
    store = shutil.copytree(RELEASED, tmp_path / "all" / f"{file_name(LONG[0])}.zarr")
    write_index(tmp_path / "all", {LONG[0]: "", HOSTILE[0]: HOSTILE[1]}, None)
    flags = "--name", HOSTILE[1], "--units", HOSTILE[0], "--export", tmp_path / "out"
    assert ccda_here("report", tmp_path / "all", "-o", tmp_path / "all.html", *flags).status == 0
    page = opened(tmp_path / "all.html", printed=1002)
    assert page.inner_text("h1") == f"Advice for {HOSTILE[1]}"
    assert page.locator("table").count() == 1
    assert f"No advice. {HOSTILE[1]}" in page.inner_text("table")
    report = opened(tmp_path / unquote(page.get_attribute("a", "href")))
    assert f"\u00a0{HOSTILE[0]} for " in report.inner_text(".advice")
    stocks = pd.read_csv(tmp_path / "out" / "stocks.csv")
    advice = pd.read_csv(tmp_path / "out" / file_name(LONG[0]) / "advice.csv")
    assert stocks["stock"].tolist() == [LONG[0], HOSTILE[0]]
    assert stocks["abc"][0] == advice["abc"][1]

    assert ccda_here("options", store, "--years", 20, "-o", tmp_path / "o.html").status == 0
    assert "continued" in opened(tmp_path / "o.html").inner_text("body")
    assert ccda_here("compare", store, store, "-o", tmp_path / "c.html").status == 0
    assert "New weights" in opened(tmp_path / "c.html").inner_text("table")
    trials = ROOT / "tests" / "cube" / "simulation_1" / "trials.zarr"
    assert ccda_here("report", trials, "-o", tmp_path / "t.html").status == 0
    assert "Catch over MSY" in opened(tmp_path / "t.html").inner_text("table")


@pytest.mark.parametrize("flags", [[], ["--method", "ccma", "--target", "mean", "--ra", "0"]])
def test_names_stay_text(opened, tmp_path, flags):
    values = random_estimates(0, 3).assign_coords(pivot=HOSTILE, candidate=HOSTILE)
    values.to_series().rename("ofl").to_csv(tmp_path / "fits.csv")
    store, path = tmp_path / "fits.zarr", tmp_path / "a.html"
    assert ccda_here("import", tmp_path / "fits.csv", "--store", store).status == 0
    assert ccda_here("report", store, "-o", path, *flags).status == 0
    page = opened(path)
    assert set(HOSTILE) <= set(page.locator("tbody th").all_inner_texts())
    assert page.locator("script").count() == 0


def test_only_a_report_is_replaced(tmp_path):
    random_estimates(0, 2, 15).to_series().rename("ofl").to_csv(tmp_path / "fits.csv")
    ccda_here("import", tmp_path / "fits.csv", "--store", tmp_path / "a.zarr")
    output = ccda_here("report", tmp_path / "a.zarr", "-o", tmp_path / "fits.csv")
    assert (output.status, len(pd.read_csv(tmp_path / "fits.csv"))) == (2, 60)
    first, second = (
        ccda.write_report(tmp_path / "a.zarr", tmp_path / "a.html").read_bytes() for _ in "12"
    )
    assert first == second
    ccda_here("import", tmp_path / "fits.csv", "--store", tmp_path / "b.zarr")
    with pytest.raises(ccda.InputError, match="made from another store"):
        ccda.write_report(
            tmp_path / "b.zarr",
            tmp_path / "b.html",
            ccda.advise(ccda.open_cube(tmp_path / "a.zarr")),
        )


def test_the_decision_table_holds_the_papers_loss(demo_cube):
    result = ccda.decide(demo_cube, ra=[0, 2])
    table = ccda.decision_table(result, {"low": 0.2, "high": 0.3})
    neutral, averse = result["pivot_optimum"].values[..., None]
    catch = np.array([0.2, 0.3])
    losses = [(catch - neutral) ** 2, (1 / catch - 1 / averse) ** 2]
    np.testing.assert_allclose(table["loss"], losses)
    np.testing.assert_allclose(table["expected_loss"], result["p"].values @ losses)
