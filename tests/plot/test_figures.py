import itertools
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import rgb_to_hsv
from matplotlib.figure import Figure
from scipy import stats

import ccda_dask as ccda
from ccda_dask import plot
from ccda_dask.advice.wording import chance
from ccda_dask.plot import style
from tests.support import ROOT, random_estimates, random_trials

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
        **dict.fromkeys(["trade_off", "trajectories"], random_trials(0, rules=names)),
        "left_out": left_out,
        "status_by_year": xr.Dataset(
            {"base_b_bmsy": fits["b_bmsy"], "b_bmsy": ends * fits["b_bmsy"].mean("model")}
        ),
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


@pytest.fixture(scope="module")
def released():
    """A store of the default ensemble, with priors and a retrospective."""
    cube = ccda.open_cube(ROOT / "tests" / "released" / "0.2.0" / "store.zarr").load()
    return cube, ccda.advise(cube)


def test_every_figure_takes_a_cube_or_says_what_it_needs(released):
    needs = {}
    for name in plot.__all__:
        try:
            assert drawn(name, released[0]).get_xlabel()
        except ccda.InputError as error:
            needs[name] = str(error)
    by_age = {"age_fit", "age_residuals", "catch_fit", "fbar", "recruitment", "selectivity"}
    assert {name for name in needs if "models by age" in needs[name]} == by_age | {
        "stock_recruitment"
    }
    makers = {
        "comparison": "compare",
        "cross_validation": "folds",
        "evaluation": "evaluate",
        "left_out": "ccda leave-out",
        "sigma_by_year": "projection_sigma",
        "weights_by_order": "quantity_sweep",
        **dict.fromkeys(["trade_off", "trajectories"], "simulate_management"),
    }
    assert needs.keys() - by_age == {"stock_recruitment", *makers}
    assert all(maker in needs[name] for name, maker in makers.items())


def test_a_result_of_the_wrong_kind_is_refused_in_words(released):
    cube, advice = released
    takers = {"advice_by_ra", "catch_history", "failures", "weights"}
    for wrong in "cod.zarr", None, cube["ofl"], xr.Dataset(), advice:
        for name in set(plot.__all__) - (takers if wrong is advice else set()):
            with pytest.raises(ccda.InputError, match=r"This figure needs|not a cube"):
                drawn(name, wrong)


def test_each_kobe_quadrant_has_its_colour_and_its_chance(released):
    cube, advice = released
    ax = drawn("kobe", cube)
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    corners = {(text.get_ha(), text.get_va()): text.get_text() for text in ax.texts}
    is_low, is_high = cube["b_bmsy"] < 1, cube["f_fmsy"] > 1
    masses = advice["p"] * advice["ofl_weight"] / cube.sizes["replicate"]
    assert (cube["status"] == 1).all()
    for is_within, side, end, place, hue in (
        (~is_low & ~is_high, "right", "bottom", (0.995, 0.15), 115),
        (is_low & ~is_high, "left", "bottom", (0.005, 0.15), 55),
        (~is_low & is_high, "right", "top", (0.995, 0.85), 33),
        (is_low & is_high, "left", "top", (0.005, 0.85), 3),
    ):
        assert corners[side, end] == chance((masses * is_within).sum())
        x, y = ax.transAxes.transform(place)
        assert 360 * rgb_to_hsv(pixels[int(y), int(x), :3] / 255)[0] == pytest.approx(hue, abs=8)


def test_an_index_has_bars_only_where_the_data_state_errors():
    fits = results_for(2)["index_fit"]
    assert not drawn("index_fit", fits).collections
    ax = drawn("index_fit", fits.assign(index_se=xr.full_like(fits["observed"], 0.3)))
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    expected = stats.lognorm(0.3, scale=fits["observed"].values).ppf([0.05, 0.95])
    np.testing.assert_allclose(ends, expected, rtol=1e-3)
