import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import ccda_dask as ccda
from tests.support import ccda_here, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
HOSTILE = [
    "<img src=x onerror=alert(1)>",
    "</table><script>alert(2)</script>",
    "鱈 $x^$ {{ 7 * 7 }}",
]


@pytest.fixture(scope="module")
def opened():
    """Open a page in a real browser, and fail on any error, dialog or request."""
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("neither chromium nor google-chrome is on the PATH")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)

        def opened(path):
            page, events = browser.new_context(offline=True).new_page(), []
            for kind in ("console", "pageerror", "dialog"):
                page.on(kind, lambda event: events.append(event))
            page.on("request", lambda r: r.url.startswith("data:") or events.append(r.url))
            page.goto(path.as_uri())
            assert events == [path.as_uri()]
            assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            return page

        yield opened
        browser.close()


def test_the_demos_report_leads_with_the_advice(demo_store, demo_cube, opened, tmp_path):
    assert ccda_here("report", demo_store, "-o", tmp_path / "a.html", "--ra", "0,3").status == 0
    page, advice = opened(tmp_path / "a.html"), ccda.advise(demo_cube, ra=[0, 3])
    first = page.inner_text("body").partition("Acceptance checklist")[0]
    assert f"(OFL) is {advice['ofl']:.4f}" in first
    assert f"(ABC) is {advice['abc'].sel(ra=3):.4f}" in first
    assert advice.attrs["warnings"].splitlines()[0] in first
    assert "B/Bmsy in 41 is" in first
    assert page.locator(".warnings").bounding_box()["y"] < 400
    assert page.locator("img").count() == 17
    verdicts = page.locator("table").first.locator("tr").all_inner_texts()
    assert [each.split("\t")[1] for each in verdicts if "kept matters" in each] == ["fail"]
    assert "factorial" in page.inner_text("pre")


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
