import numpy as np
import pytest
from scipy import optimize, stats

import ccda_dask as ccda
from ccda_dask.advice.reference_points import reference_points
from ccda_dask.advice.status_by_year import status_by_year
from tests.support import CASES, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
LEVELS, P = [0.5, 0.05, 0.95], np.array([0.5, 0.3, 0.2])


def plain_quantiles(values, masses, log_sd):
    """Solve for the quantiles of a mixture of lognormal distributions."""

    def excess(log, level):
        return masses.ravel() @ stats.norm.cdf(log, np.log(values.ravel()), log_sd) - level

    return np.exp([optimize.brentq(excess, -30, 30, (level,)) for level in LEVELS])


def cube_of(**changes):
    names = "ofl", "msy", "xmsy", "umsy", "k", "r"
    arrays = {name: random_estimates(at, 3, 41, failed=0) for at, name in enumerate(names)}
    arrays["ofl"][0, 1, :2] = np.nan
    return ccda.from_estimates(arrays | changes)


def test_the_intervals_are_those_of_the_plain_mixtures():
    cube = cube_of()
    advice = ccda.advise(cube, p=P, model_error=0.4)
    points, usable = reference_points(cube, advice), cube["ofl"].notnull().all("candidate").values
    assert points["point"].values.tolist() == ["msy", "bmsy", "fmsy", "k", "r"]
    by_fit = (P[:, None] * usable / usable.sum(axis=1, keepdims=True))[:, None]
    for name, weights in ("ensemble", advice["ofl_weight"].values), ("by_probability", np.eye(3)):
        masses = by_fit * weights[..., None]
        for point, source, log_sd in ("bmsy", "xmsy", 0.4 / 2**0.5), ("fmsy", "umsy", 1e-9):
            expected = plain_quantiles(cube[source].fillna(1).values, masses, log_sd)
            np.testing.assert_allclose(points[name].sel(point=point), expected, rtol=1e-4)
    # Of 39 values, the 2nd, the 20th and the 38th are those percentiles.
    own = np.sort(cube["msy"].values[0, 0, 2:])[[19, 1, 37]]
    np.testing.assert_allclose(points["refits"].sel(point="msy", model="m0"), own)
    assert "not applied to Fmsy and r" in points.attrs["notes"]


def test_a_point_is_pooled_only_if_every_fit_has_it_and_a_set_one_has_no_error():
    msy, k = random_estimates(1, 3, 41, failed=0), random_estimates(2, 3, 41, failed=0)
    cube = cube_of(msy=msy, xmsy=0 * k + 7).drop_vars("r")
    cube["msy"][:, 2], cube["umsy"][1, 1, 5] = np.nan, np.nan
    points = reference_points(cube, ccda.advise(cube, model_error=0.4))
    pooled = points["ensemble"].dropna("point")
    assert (pooled["point"].item(), pooled.values.tolist()) == ("bmsy", [[7, 7, 7]])
    assert points["refits"].sel(point="k", statistic="median").isnull().values.tolist() == [0, 0, 1]
    for words in "MSY is not pooled, since it is not given by 'm2'", "lack it", "No model gives r":
        assert words in points.attrs["notes"]


def test_a_biomass_by_age_is_not_pooled_with_another():
    cube = cube_of().assign(base_ssb_msy=("pivot", [1, np.nan, np.nan]))
    points = reference_points(cube, ccda.advise(cube))
    assert points["ensemble"].dropna("point")["point"].values.tolist() == ["msy"]


def test_a_schaefer_model_has_its_closed_forms_in_every_year(run):
    study = ccda.table_study(CASES / "tidy.csv", ["schaefer"])
    cube = run(study.models, 9, study.data, series=["biomass_series"]).load()
    advice, fits = ccda.advise(cube, model_error=0.5), cube.squeeze(["pivot", "candidate"])
    r, k = fits["base_r"].item(), fits["base_k"].item()
    points = reference_points(cube, advice)
    np.testing.assert_allclose(points["base"][:, 0], [r * k / 4, k / 2, r / 2, k, r])
    assert "Fmsy is a harvest rate" in points.attrs["notes"]

    course, year = status_by_year(cube, advice), study.data["year"][20]
    biomass, masses = fits["biomass_series"].sel(year=year).values, np.full(9, 1 / 9)
    ratios = {
        "b_bmsy": (2 * biomass / fits["k"].values, 0.5 / 2**0.5),
        "f_fmsy": (2 * study.data["catch"][20] / biomass / fits["r"].values, 0.5),
    }
    for lag, (name, (values, log_sd)) in enumerate(ratios.items()):
        expected = plain_quantiles(values, masses, log_sd)
        np.testing.assert_allclose(course[name].sel(year=year), expected, rtol=1e-4)
        last = course[name].dropna("year").isel(year=-1)
        assert last["year"] == advice.attrs["status_year"] - lag
        np.testing.assert_allclose(last, advice[name])

    # A series that does not give the base fit's ratio is of some other biomass.
    other = cube.assign(base_biomass_series=1.1 * cube["base_biomass_series"])
    assert status_by_year(other, advice)["b_bmsy"].dropna("year").sizes["year"] == 1
    later = status_by_year(cube, ccda.advise(cube, interim=[10, 10]))
    assert later["b_bmsy"].dropna("year")["year"][-1] == advice.attrs["status_year"] + 2
