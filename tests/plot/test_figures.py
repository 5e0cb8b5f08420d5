import itertools
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import ccda_dask as ccda
from ccda_dask import plot
from ccda_dask.plot import style
from tests.support import random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
AWKWARD = ["_hidden", r"$\undefined{$ cost"]


def results_for(count):
    """What each figure takes, for this many models."""
    names = [*AWKWARD, *(f"model number {at}" for at in range(count - 2))]
    estimates = random_estimates(0, count, 40, failed=0.01).assign_coords(
        pivot=names, candidate=names
    )
    cube = ccda.from_estimates({"ofl": estimates}, base={"ofl": np.ones(count)})
    advice, rng = ccda.advise(cube), np.random.default_rng(0)
    binned = ccda.mass_function(cube, advice)

    def walks(**dims):
        shape = [len(each) for each in dims.values()]
        return xr.DataArray(np.exp(rng.normal(0, 0.1, shape).cumsum(axis=1)), dims)

    series = {"model": names, "year": np.arange(1990, 2020)}
    fits = xr.Dataset({name: walks(**series) for name in ("biomass", "b_bmsy", "f_fmsy")})
    fits["predicted"], fits["selectivity"] = (
        walks(**series, index=["cpue"]),
        walks(**series, age=range(1, 9)),
    )
    fits["observed"] = fits["predicted"].mean("model")
    ages = fits.assign({name: walks(**series) for name in ("fbar", "recruitment", "catch")})
    ages["predicted_at_age"] = walks(**series, fleet=AWKWARD[::-1], age=range(1, 9))
    ages["residual_at_age"] = np.log(ages["predicted_at_age"])
    ages["observed_at_age"] = ages["predicted_at_age"].mean("model")
    ages["observed_catch"] = ages["catch"].mean("model")
    left_out = xr.Dataset({"biomass": walks(**series, left_out=names), "ofl_change": 0})
    retro = xr.Dataset(
        {"biomass": walks(**series, peel=range(4)), "mohns_rho": ("model", np.zeros(count))}
    )
    retro["biomass"] = retro["biomass"].where(retro["year"] <= 2019 - retro["peel"])
    sigmas = walks(stock=names, projection_year=np.arange(1, 26)) / 4
    losses = xr.DataArray(rng.random(6), {"approach": list("abcdef")})
    ends = xr.DataArray([1, 0.5, 2], {"statistic": ["median", "lower", "upper"]})
    later = walks(catch=[0, 5], year=range(2020, 2030))
    options = xr.Dataset(
        {"p_green": later / 2, "b_bmsy": later * ends, "label": ("catch", ["", "a"])}
    )
    both = walks(store=["old", "new"], year=series["year"]) * ends
    return {
        **dict.fromkeys(["catch_options", "forecast"], options),
        "comparison": xr.Dataset({"parts": 0, "biomass": both.transpose(..., "year")}),
        **dict.fromkeys(["mass", "cumulative", "contributions"], binned),
        **dict.fromkeys(["weights", "failures", "advice_by_ra"], advice),
        **dict.fromkeys(["index_fit", "residuals", "biomass", "kobe", "selectivity"], fits),
        **dict.fromkeys(["fbar", "recruitment", "catch_fit", "stock_recruitment"], ages),
        **dict.fromkeys(["age_fit", "age_residuals"], ages),
        "left_out": left_out,
        **dict.fromkeys(["spaghetti", "squid"], retro),
        "histograms": cube,
        "catch_history": advice.assign(catch_series=fits["biomass"][0].drop_vars("model")),
        "priors": cube.assign_attrs(
            priors=json.dumps({name: {"ofl": {"median": 1, "log_sd": 0.4}} for name in names})
        ),
        "risks": ccda.risk_tables(cube, advice),
        "cross_validation": ccda.cross_validate(cube, folds=3, repeats=1),
        "weights_by_order": ccda.quantity_sweep(cube, ["ofl"]),
        "sigma_by_year": xr.Dataset(
            {"sigma_by_stock_projection": sigmas, "sigma_by_projection": sigmas.mean("stock")}
        ),
        "evaluation": xr.Dataset({"loss": losses, "loss_se": losses / 10}),
    }


def drawn(name, result, rows=0):
    figure = Figure((style.WIDTH, style.tall(rows)), layout="constrained")
    ax = figure.subplots()
    assert getattr(plot, name)(result, ax) is ax
    FigureCanvasAgg(figure).draw()
    return ax


@pytest.mark.parametrize("count", [2, 20])
def test_every_figure_is_labelled_and_no_name_is_clipped_or_overlaps(count):
    results = results_for(count)
    assert sorted(results) == plot.__all__
    for name, result in results.items():
        ax = drawn(name, result, count + 6)
        assert ax.get_xlabel(), name
        legend = ax.get_legend().get_texts() if ax.get_legend() else []
        rows = [each for each in ax.get_yticklabels() if "model" in each.get_text()]
        for texts in legend, rows:
            boxes = [each.get_window_extent() for each in texts]
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2)), name
            assert all(ax.figure.bbox.contains(*c) for box in boxes for c in box.corners()), name


def test_models_differ_by_more_than_colour_and_names_stay_text():
    ax = drawn("biomass", results_for(2)["biomass"])
    assert [each.get_text() for each in ax.get_legend().get_texts()] == [
        "_hidden",
        r"\$\undefined{\$ cost",
    ]
    assert len({tuple(style.line(at).values()) for at in range(20)}) == 20


def test_the_marks_are_the_advice_and_the_density_is_one(demo_cube):
    advice = ccda.advise(demo_cube, cap_at_median=True)
    density, _, ofl, abc = drawn("mass", ccda.mass_function(demo_cube, advice)).lines
    assert (ofl.get_xdata()[0], abc.get_xdata()[0]) == (advice["ofl"], advice["abc"].sel(ra=2))
    assert np.trapezoid(*density.get_data()[::-1]) == pytest.approx(1, abs=0.01)


def test_the_stored_fits_are_the_models_own(demo, demo_store):
    fits, fit = ccda.open_fits(demo_store).isel(model=2), demo.models[2].fit(demo.data)
    assert len(drawn("index_fit", fits).lines) == 2
    found, errors = fit.quantities, np.log(fits["observed"] / fits["predicted"])
    np.testing.assert_allclose(fits["b_bmsy"], found["biomass_series"] / found["bmsy"], rtol=1e-6)
    np.testing.assert_allclose(
        fits["f_fmsy"] * fits["b_bmsy"], demo.data["catch"] / found["msy"], rtol=1e-6
    )
    assert np.sqrt((errors**2).mean()) == pytest.approx(
        abs(fit.parameters["sigma"].item()), rel=0.01
    )


def test_the_wrong_result_is_refused(demo_cube):
    with pytest.raises(ccda.InputError, match="from a result of mass_function"):
        plot.mass(demo_cube)
