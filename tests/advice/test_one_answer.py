"""One store gives one answer, by every route and after xarray's own operations."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.report.numbers import number
from tests.support import ROOT, ccda_here, public_data, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
STORE = ROOT / "tests" / "released" / "0.2.0" / "store.zarr"
NOTE = xr.Dataset({"note": 1}, attrs={"title": "mine"})
OPERATIONS = {
    "as opened": lambda cube: cube,
    "drop_encoding": lambda cube: cube.drop_encoding(),
    "merged first": lambda cube: xr.merge([cube, NOTE]),
    "merged last": lambda cube: xr.merge([NOTE, cube]),
    "where": lambda cube: cube.where(cube["status"] > 0),
}


@pytest.fixture(scope="module")
def cube():
    """The default ensemble, whose study asks for AIC probabilities."""
    return ccda.open_cube(STORE).load()


def answer_of(advice):
    return {
        "ofl": advice["ofl"].item(),
        "abc": advice["abc"].sel(ra=2).item(),
        "b_bmsy": advice["b_bmsy"].sel(statistic="median").item(),
        "p_overfished": advice["p_overfished"].item(),
        "p_overfishing": advice["p_overfishing"].item(),
        "year": advice.attrs["advice_year"],
        "warnings": advice.attrs["warnings"],
    }


def answer_in(document):
    status = document["stock_status"]
    return {
        "ofl": document["ofl"],
        "abc": document["results"][1]["abc"],
        "b_bmsy": status["b_bmsy"]["median"],
        "p_overfished": status["p_overfished"],
        "p_overfishing": status["p_overfishing"],
        "year": document["advice_year"],
        "warnings": "\n".join(document["warnings"]),
    }


def test_every_route_gives_swordfish_one_answer(client, tmp_path):
    catch, indices, errors = (
        pd.read_csv(public_data(f"production/{name}SWO_SA.csv"), index_col=0)
        for name in ("Catch", "cpue", "se")
    )
    table = tmp_path / "swordfish.csv"
    columns = [catch, indices.add_prefix("cpue_"), errors.add_prefix("cpue_").add_suffix("_se")]
    pd.concat(columns, axis=1).assign(stock="swo").to_csv(table)
    fitting = "--replicates", 20, "--scheduler", client.scheduler.address, "--json"
    folder, store = tmp_path / "stocks", tmp_path / "stocks" / "swo.zarr"

    by_stock = ccda_here("run", table, "--by", "stock", "--store", folder, *fitting).json
    expected = answer_in(by_stock["stocks"]["swo"])
    same = pytest.approx(expected)
    assert expected["year"] == 2016
    assert "usable" in expected["warnings"]
    optima = [result["optimum"] for result in by_stock["stocks"]["swo"]["results"]]
    assert expected["abc"] < 0.7 * expected["ofl"] == 0.7 * optima[0]
    early = by_stock["stocks"]["swo"]["early_catches"]
    assert "start in 1978. The catches of 1950 to 1977" in early
    stored = ccda.open_cube(store)
    assert ccda.advise(stored, p="equal")["ofl"] != pytest.approx(expected["ofl"], rel=0.005)

    assert answer_in(ccda_here("run", table, "--store", store, *fitting).json) == same
    assert answer_in(ccda_here("analyze", store, "--json").json) == same
    written = pd.read_csv(folder / "advice_by_stock.csv").iloc[0]
    in_python = ccda.run_stocks(table, "stock", folder, replicates=20, client=client).isel(stock=0)
    for row in (written, in_python):
        names = "ofl", "abc", "b_bmsy", "advice_year"
        assert [float(row[name]) for name in names] == pytest.approx(
            [expected[name.removeprefix("advice_")] for name in names]
        )

    for name, operation in OPERATIONS.items():
        cube = operation(stored)
        advice = ccda.advise(cube)
        assert answer_of(advice) == same, name
        decision = ccda.decide(cube).compute()
        assert decision["optimum"].values == pytest.approx(optima), name
        status = ccda.stock_status(cube, decision)
        assert float(status["p_overfished"]) == pytest.approx(expected["p_overfished"]), name
        options = ccda.catch_options(cube, advice, years=1)
        levels = dict(zip(options["label"].values, options["catch"].values, strict=True))
        catches = levels["OFL"], levels["ABC"]
        assert catches == pytest.approx((expected["ofl"], expected["abc"])), name
        assert options["year"].item() == expected["year"], name
    options = ccda_here("options", store, "--years", 1, "--json").json
    assert options["catches"][options["label"].index("OFL")] == pytest.approx(expected["ofl"])

    assert ccda_here("report", folder, "-o", tmp_path / "all.html").status == 0
    page = ccda.write_report(store, tmp_path / "python.html", name="swo").read_text()
    assert page == (tmp_path / "all-reports" / "swo.html").read_text()
    text = html.unescape(page)
    assert all(f">{number(expected[name])}<" in text for name in ("ofl", "abc"))
    assert all(warning in text for warning in expected["warnings"].splitlines())
    assert early in text
    assert f"B/Bmsy in 2016 is {expected['b_bmsy']:.2f}" in text


def with_study(cube, **analysis):
    lines = (f"{key} = {value!r}" for key, value in analysis.items())
    return cube.assign_attrs(study="\n".join(["[analysis]", *lines]))


def test_every_function_takes_what_is_left_out_from_the_study(cube):
    stated = {"quantity": "msy", "ra": [0.0, 1.0], "p": "bic"}
    asking, silent = with_study(cube, **stated, method="ccma", target="mean"), with_study(cube)
    for function, more, own in (
        (ccda.decide, {}, {}),
        (ccda.average, {"target": "mean"}, {}),
        (ccda.advise, {"method": "ccma", "target": "mean"}, {}),
        (ccda.cross_validate, {}, {"folds": 2, "repeats": 1}),
    ):
        xr.testing.assert_identical(
            function(asking, **own), function(silent, **stated, **more, **own)
        )
    assert ccda.implied_ra(asking, buffer=0.002) == ccda.implied_ra(
        silent, "msy", "bic", method="ccma", target="mean", buffer=0.002
    )


def test_an_argument_wins_over_the_study_even_where_it_is_the_usual_default(cube):
    asking = with_study(cube, quantity="msy", ra=[1], p="aic", method="ccma", target="base")
    xr.testing.assert_identical(
        ccda.advise(asking, "ofl", (0, 2), "equal", method="ccda"), ccda.advise(with_study(cube))
    )


def test_a_label_in_place_of_the_study_changes_nothing_and_a_newer_key_is_refused(cube):
    xr.testing.assert_equal(ccda.decide(cube.assign_attrs(study="Cod, 2026")), ccda.decide(cube))
    with pytest.raises(ccda.InputError, match=r"'later_key'.*Upgrade"):
        ccda.decide(with_study(cube, later_key=1))


@pytest.mark.parametrize("name", [*OPERATIONS, "saved"])
def test_the_year_and_the_warnings_outlive_xarrays_operations(cube, name, tmp_path):
    large = cube.assign(ofl=10 * cube["ofl"])
    if name == "saved":
        large.to_zarr(tmp_path / "copy.zarr", consolidated=False)
        changed = xr.open_zarr(tmp_path / "copy.zarr", consolidated=False)
    else:
        changed = OPERATIONS[name](large)
    advice = ccda.advise(changed)
    assert advice.attrs["advice_year"] == 2020
    assert "far_above_catch" in advice.attrs["warning_codes"]
    assert answer_of(advice) == pytest.approx(answer_of(ccda.advise(large)))


def test_a_cube_that_comes_without_its_evidence_says_so(cube):
    advice = ccda.advise(xr.open_zarr(STORE))
    assert advice["ofl"].item() == pytest.approx(ccda.advise(cube)["ofl"].item())
    assert "unchecked" in advice.attrs["warning_codes"].split()


def test_a_masked_fit_is_a_failed_one(cube, no_computing):
    lazy = ccda.open_cube(STORE)
    is_kept = cube["ofl"] < cube["ofl"].max()
    failed = cube.assign(status=cube["status"].where(is_kept, 2), ofl=cube["ofl"].where(is_kept))
    expected = ccda.advise(failed)
    assert expected["usable"].sum() < expected["finished"].sum()
    with no_computing():
        decision = ccda.decide(lazy.where(lazy["ofl"] < lazy["ofl"].max()))
    np.testing.assert_allclose(decision["optimum"], expected["optimum"])
    assert answer_of(ccda.advise(cube.where(is_kept))) == pytest.approx(answer_of(expected))
    first = ccda.advise(cube.where(cube["replicate"] < 4, drop=True))
    assert answer_of(first) == pytest.approx(answer_of(ccda.advise(cube.isel(replicate=range(4)))))


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (lambda cube: cube.where(cube["replicate"] < 4, 0), "no single base fit"),
        (lambda cube: cube.where(cube["year"] > 2000), "repeated along 'year'"),
        (lambda cube: cube.where(cube["pivot"] != "fox-low"), "'fox-low' has no usable replicate"),
    ],
)
def test_a_mask_that_leaves_no_cube_is_refused_in_words(cube, mask, words):
    with pytest.raises(ccda.CcdaError, match=words):
        ccda.advise(mask(cube), p="equal")


@pytest.mark.parametrize("method", ["ccda", "ccma"])
def test_a_stock_has_one_status(cube, method):
    names = ["b_bmsy", "f_fmsy", "p_overfished", "p_overfishing"]
    expected = ccda.advise(cube, method=method)
    analyse = {"ccda": ccda.decide, "ccma": ccda.average}[method]
    for quantity in ("msy", "f_fmsy"):
        advice = ccda.advise(cube, quantity, method=method)
        assert not np.allclose(advice["ofl_weight"], expected["ofl_weight"], atol=0.01)
        xr.testing.assert_allclose(advice[names], expected[names])
        for result in (advice, analyse(cube, quantity), analyse(cube, ra=4)):
            xr.testing.assert_allclose(ccda.stock_status(cube, result)[names], expected[names])


def test_weights_that_are_given_hold_for_the_status_too(cube):
    alone = [0, 0, 0, 1]
    expected = ccda.advise(cube, weights=alone)["b_bmsy"]
    assert not np.allclose(expected, ccda.advise(cube)["b_bmsy"])
    advice = ccda.advise(cube, "msy", ra=2, weights=alone)
    for status in (advice, ccda.stock_status(cube, advice)):
        xr.testing.assert_allclose(status["b_bmsy"], expected)


def test_a_cube_without_an_ofl_has_one_status_too():
    names = "msy", "b_bmsy", "f_fmsy"
    cube = ccda.from_estimates({n: random_estimates(seed) for seed, n in enumerate(names)})
    assert len({ccda.advise(cube, name)["p_overfished"].item() for name in names}) == 1


@pytest.mark.parametrize("given", [{}, {"weights": [0.5, 0, 0, 0.5], "ra": 3, "cap": "msy"}])
def test_catch_options_are_catches_whatever_was_analysed(cube, given):
    expected, after_biomass = (
        ccda.catch_options(cube, ccda.advise(cube, quantity, **given), years=2)
        for quantity in ("ofl", "biomass")
    )
    assert {"OFL", "the recent catch"} <= set(expected["label"].values)
    xr.testing.assert_allclose(after_biomass, expected)


def test_a_title_shows_a_stocks_own_name(tmp_path):
    store = shutil.copytree(STORE, tmp_path / "S%C3%A9baste.zarr")
    page = ccda.write_report(store, tmp_path / "a.html").read_text()
    assert re.search("<title>(.*)</title>", page)[1] == "Advice from Sébaste.zarr"
