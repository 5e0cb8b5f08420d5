"""Residuals, peels and surveys left out of the state-space model by age, and their report."""

import base64
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import ccda_dask as ccda
from ccda_dask.compute.shipping import pack_model
from ccda_dask.core.rules import Rules, fitting_under
from ccda_dask.experiments.reruns import Cut, _rerun, peeled
from ccda_dask.fitting.xla import compiler
from ccda_dask.models.age.state_space.structure import observations_of
from tests.models.age.plain_stock import PlainStock, checked, ending
from tests.models.age.stocks import simulated_by_age

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
NAMES = ["spring", "<script>$x^$</script>"]
# The last year has the first survey alone, and a curve ties three years together.
DATA = simulated_by_age(24, 4, first_age=2) | {"survey_names": np.array(NAMES)}
DATA["catch"][-1] = DATA["catch_at_age"][-1] = DATA["survey_at_age"][-1, 1] = np.nan
DATA["survey_at_age"][10, 0, 1] = np.nan
MODEL = ccda.StateSpaceAge(
    "sam",
    recruitment="beverton-holt",
    correlation_keys=[[-1] * 3, [0] * 3, [-1] * 3],
    selectivity_years=[2011, 2012],
    blim=500,
)


def fitted(model, data):
    with fitting_under(Rules("observations")):
        return model.fit(data)


@pytest.fixture(scope="module")
def fit():
    return fitted(MODEL, DATA)


@pytest.fixture(scope="module")
def store(fit, client, tmp_path_factory):
    path = tmp_path_factory.mktemp("ages") / "a.zarr"
    ccda.run([MODEL], DATA, path, 6, client=client, redraw="observations", progress=False)
    return path


@pytest.fixture(scope="module")
def retro(store, client):
    return ccda.retrospective([MODEL], DATA, 2, store=store, client=client, progress=False)


@pytest.fixture(scope="module")
def left_out(store, client):
    return ccda.leave_out([MODEL], DATA, store=store, client=client, progress=False)


def test_the_residuals_are_those_of_least_squares_on_the_earlier_observations(fit):
    linked = replace(fit, parameters={**fit.parameters, "correlation": np.array([0.6])})
    scores = MODEL.history(linked, DATA)["residual_at_age"]
    is_seen = ~np.isnan(observations_of(DATA))
    assert np.isnan(scores[~is_seen]).all()
    # The first seven observations only settle the first year's seven states.
    assert np.flatnonzero(np.isnan(scores[is_seen])).tolist() == list(range(7))
    expected = PlainStock(MODEL, linked, DATA).residuals(first=7)
    np.testing.assert_allclose(scores[is_seen][7:], expected, atol=1e-4)


def test_a_surveys_level_is_the_shift_of_all_its_ages(fit):
    """With the same states and parameters, last year's survey at 70% moves its level by as much."""
    before, after = (MODEL.history(fit, data) for data in (DATA, ending(DATA, [0.7])))
    shift = after["level_residual"] - before["level_residual"]
    np.testing.assert_allclose(shift[:, 1], np.r_[np.zeros(23), np.log(0.7)], atol=1e-6)


def test_new_stocks_have_standard_normal_residuals_and_a_collapse_is_a_misfit(fit):
    plain, rng = PlainStock(MODEL, fit, DATA), np.random.default_rng(0)
    drawn = [plain.drawn(rng) for _ in range(20)]
    scores, checks = zip(*filter(None, (checked(MODEL, fit, data) for data in drawn)), strict=True)
    scores = np.array(scores)
    assert len(scores) >= 17
    assert abs(np.nanmean(scores)) < 0.05
    np.testing.assert_allclose(np.nanstd(scores, axis=(0, 1, 3)), 1, atol=0.07)
    # Smoothed residuals would be tied along the years, the cohorts and the ages.
    for years, ages in (1, 0), (1, 1), (0, 1):
        later = scores[:, years:, :, ages:]
        assert abs(np.nanmean(later * scores[:, : 24 - years, :, : 4 - ages])) < 0.07
    assert sum(one["failed"].any() for one in checks) <= 2
    collapsed = checked(MODEL, fit, ending(DATA, [0.2]))[1]
    assert collapsed["failed"].sel(check="recent").values.tolist() == [[True, False]]
    assert collapsed["recent_error"][0, 0] < -0.5


def test_a_peel_has_the_data_of_its_day_and_compiles_nothing(fit, retro):
    model, short = peeled(MODEL, DATA, 2)
    last = [
        short["year"][np.isfinite(f).any(axis=1)][-1] for f in observations_of(short).swapaxes(0, 1)
    ]
    assert last == [2010, 2011, 2010]
    compiler.compilations.clear()
    cold = fitted(model, short).quantities
    for cut in Cut(hindcast=2), Cut(left_out=1):
        assert _rerun(pack_model(MODEL), DATA, cut, fit).estimates
    assert not compiler.compilations
    for name, series, end in (
        ("biomass", "ssb", 22),
        ("recruitment", "recruitment", 22),
        ("fbar", "fbar", 21),
    ):
        values = retro[name].values[0]
        np.testing.assert_allclose(values[2, :end], cold[f"{series}_series"][:end], rtol=1e-4)
        assert np.isnan(values[2, end:]).all()
        rho = (
            np.mean([values[2, end - 1] / values[0, end - 1], values[1, end] / values[0, end]]) - 1
        )
        assert retro["mohns_rho" if name == "biomass" else f"{name}_rho"] == pytest.approx(rho)


def test_the_mase_of_a_survey_pools_its_ages(retro):
    """The second survey has only the second hindcast, of the last year with a catch."""
    surveys = DATA["survey_at_age"].copy()
    surveys[-2:] = np.nan
    blind = fitted(MODEL, DATA | {"survey_at_age": surveys}).quantities["_log_predicted"]
    before, seen = np.log(DATA["survey_at_age"][-3:-1, 1, :2])
    expected = abs(blind[-2, 2, :2] - seen).sum() / abs(before - seen).sum()
    assert retro["predictions"].values.tolist() == [2, 1]
    assert retro["mase"].values[0, 1] == pytest.approx(expected, rel=1e-3)


def test_a_survey_left_out_is_one_that_was_never_made(fit, left_out):
    surveys = DATA["survey_at_age"].copy()
    surveys[:, 0] = np.nan
    alone = fitted(MODEL, DATA | {"survey_at_age": surveys}).quantities
    without = left_out.sel(model="sam", left_out="spring")
    np.testing.assert_allclose(without["biomass"], alone["ssb_series"], rtol=1e-4)
    for name in "ofl", "b_bmsy", "f_fmsy":
        change = alone[name] / fit.quantities[name] - 1
        assert without[f"{name}_change"].item() == pytest.approx(change, abs=1e-4)


def test_the_figures_show_the_fits_own_numbers(fit, store):
    fits, estimates = ccda.open_fits(store), fit.quantities

    def drawn(figure, **options):
        return figure(fits, Figure().subplots(), **options)

    _, bmsy, blim = (line.get_ydata() for line in drawn(ccda.plot.biomass).lines)
    assert (bmsy[0], blim[0]) == pytest.approx((estimates["bmsy"], 500), rel=1e-5)
    fbar, fmsy = (line.get_ydata() for line in drawn(ccda.plot.fbar).lines)
    np.testing.assert_allclose(fbar, np.r_[estimates["fbar_series"][:-1], np.nan], rtol=1e-5)
    assert fmsy[0] == pytest.approx(estimates["fmsy"], rel=1e-5)
    pairs, curve = drawn(ccda.plot.stock_recruitment).lines
    lagged = estimates["ssb_series"][:-2], estimates["recruitment_series"][2:]
    np.testing.assert_allclose(pairs.get_data(), lagged, rtol=1e-5)
    medians = np.exp(PlainStock(MODEL, fit, DATA).expected(np.hstack([*fit.states.values()])))
    np.testing.assert_allclose(np.interp(lagged[0], *curve.get_data()), medians[1:, 0], rtol=1e-3)
    line, dots = drawn(ccda.plot.age_fit, fleet=NAMES[1]).child_axes[1].lines
    np.testing.assert_allclose(dots.get_ydata(), np.log(DATA["survey_at_age"][6:-1, 1, 1]))
    np.testing.assert_allclose(line.get_ydata(), estimates["_log_predicted"][6:-1, 2, 1], 1e-5)
    above = drawn(ccda.plot.age_residuals, fleet="spring").collections[0]
    scores = fits["residual_at_age"].sel(model="sam", fleet="spring").values.T
    np.testing.assert_allclose(above.get_sizes(), 40 * scores[scores > 0])
    catch = np.exp(estimates["_log_predicted"][:, 0]) * DATA["catch_weight"]
    np.testing.assert_allclose(fits["catch"][0, :-1], catch.sum(axis=1)[:-1], rtol=1e-5)


def test_the_report_needs_only_the_store_and_keeps_names_as_text(store, retro, left_out, tmp_path):
    script = (
        "import sys, ccda_dask as c; c.write_report(*sys.argv[1:]); assert 'jax' not in sys.modules"
    )
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script, store, tmp_path / "a.html"], check=True
    )
    page = (tmp_path / "a.html").read_text()
    rhos = (retro[name].item() for name in ("mohns_rho", "fbar_rho", "recruitment_rho"))
    text = " ".join(re.sub("<[^>]*>", " ", page).split())
    assert " ".join(f"{rho:.3f}" for rho in rhos) in text.replace(" outside the limits", "")
    assert f"({left_out['ofl_change'].values[0, 2]:+.1%})" in text
    assert "The base fits follow their indices pass" in text
    assert "Bmsy is a spawning biomass. No model gives MSY, K or r." in text
    assert "Fmsy stands for F35%" in page.partition("Acceptance checklist")[0]
    images = [base64.b64decode(text).decode() for text in re.findall('base64,([^"]+)', page)]
    assert not any("<script" in text for text in (page, *images))
    # Its fits, its residuals, and the three series with it left out.
    assert sum("&lt;script&gt;$x^$&lt;/script&gt;" in image for image in images) == 5
