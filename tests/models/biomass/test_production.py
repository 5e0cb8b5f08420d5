import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ccda_dask as ccda
from tests.support import public_data

YEARS = np.arange(30)
CATCH = np.interp(YEARS, [0, 12, 20, 29], [30, 150, 60, 70])
SST = 15 + np.sin(YEARS * 1.3)


def biomass(r, k, n=2.0, first=1.0, catch=CATCH):
    series = [first * k]
    for rate, taken in zip(np.broadcast_to(r, len(catch)), catch, strict=True):
        b = series[-1]
        series.append(b + rate / (n - 1) * b * (1 - (b / k) ** (n - 1)) - taken)
    return np.array(series)


def stock(series, noise=0.1, seed=0):
    """Two indices with gaps."""
    errors = np.random.default_rng(seed).normal(size=(30, 2)) * noise * [1, 2]
    index = series[:30, None] * [0.01, 3] * np.exp(errors)
    index[:8, 0] = index[::4, 1] = np.nan
    return {"year": YEARS, "catch": CATCH, "index": index, "index_names": np.array(["a", "b"])}


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        ("albacore", ccda.Schaefer(initial="estimated"), (0.3082, 251.5, 19.384, None, 0.266632)),
        ("albacore", ccda.Schaefer(), (0.31972, 243.37, 19.4525, 10.6005, 0.280150)),
        ("albacore", ccda.Fox(), (0.24639, 232.35, 21.0601, 16.2879, 0.260455)),
        ("hake", ccda.Schaefer(), (0.37010, 2822.9, 261.19, 315.08, 0.372234)),
        ("lobster", ccda.Schaefer(), (0.04941, 142356, 1758.3, 519.33, 1.97013)),
    ],
)
def test_real_stocks_match_independent_fits(name, model, expected):
    table = pd.read_csv(public_data(f"production/polacheck_{name}.csv"))
    fit = model.fit({"catch": table["catch"], "index": table["cpue"]})
    *values, squares = expected
    for quantity, value in zip(("r", "k", "msy", "ofl"), values, strict=True):
        assert value is None or fit.quantities[quantity] == pytest.approx(value, rel=5e-4)
    assert fit.parameters["sigma"][0] ** 2 * len(table) == pytest.approx(squares, rel=5e-6)
    assert (fit.converged, fit.message) == (True, "")


@pytest.mark.parametrize(
    ("model", "n", "first"),
    [
        (ccda.Fox(), 1 + 1e-7, 1),
        (ccda.PellaTomlinson(initial="estimated"), 3, 0.8),
        (ccda.PellaTomlinson(shape=0.7), 0.7, 1),
    ],
)
def test_parameters_and_reference_points_are_recovered(model, n, first):
    series = biomass(0.6, 1000, n, first)
    fit = model.fit(stock(series, noise=1e-4))
    grid = np.linspace(1, 1000, 100_000)
    production = 0.6 / (n - 1) * grid * (1 - (grid / 1000) ** (n - 1))
    msy, bmsy = production.max(), grid[production.argmax()]
    expected = {
        "r": 0.6, "k": 1000, "msy": msy, "bmsy": bmsy, "umsy": msy / bmsy, "biomass": series[-1],
        "ofl": msy / bmsy * series[-1], "depletion": series[-1] / 1000, "b_bmsy": series[-1] / bmsy,
        "u_umsy": CATCH[-1] / series[-2] * bmsy / msy,
    }  # fmt: skip
    assert fit.converged
    assert {name: fit.quantities[name] for name in expected} == pytest.approx(expected, rel=0.01)


def test_every_option_together_agrees_with_a_plain_likelihood():
    z = (SST - SST.mean()) / SST.std()
    data = stock(biomass(0.4 * np.exp(0.2 * z), 1000, first=0.9)) | {"sst": SST}
    data["index_se"] = np.where(np.isnan(data["index"]), np.nan, 0.03 + 0.001 * YEARS[:, None])
    model = ccda.Schaefer(
        covariates=["sst"],
        index_timing=0.5,
        priors={"r": (0.3, 0.2)},
        fixed={"initial_depletion": 0.9},
    )

    def nll(x):
        series = biomass(np.exp(x[0] + x[6] * z), np.exp(x[1]), first=0.9)
        median = (series[:-1] + series[1:])[:, None] / 2 * np.exp(x[2:4])
        sd = np.hypot(data["index_se"], x[4:6])
        return -np.nansum(stats.norm.logpdf(np.log(data["index"]), np.log(median), sd))

    start = [np.log(0.4), np.log(1000), np.log(0.01), np.log(3), 0.1, 0.2, 0.2]
    peer = optimize.minimize(
        lambda x: nll(x) + ((x[0] - np.log(0.3)) / 0.2) ** 2 / 2,
        start,
        method="SLSQP",
        tol=1e-13,
        bounds=[(x - 0.3, x + 0.3) for x in start],
    )
    fit = model.fit(data)
    ours = [fit.parameters["r"], fit.parameters["k"], *fit.parameters["d"], fit.nll]
    np.testing.assert_allclose(ours, [*np.exp(peer.x[:2]), peer.x[6], nll(peer.x)], rtol=2e-3)
    assert fit.n_parameters == 7


def test_no_extra_variance_is_an_ordinary_optimum():
    data = stock(biomass(0.4, 1000))
    fit = ccda.Schaefer().fit(data | {"index_se": np.full((30, 2), 0.4)})
    assert fit.converged
    np.testing.assert_allclose(fit.parameters["sigma"], 0, atol=1e-6)


@pytest.mark.parametrize(("tonnes", "index"), [(1e-9, 1e6), (1e9, 1e-6)])
def test_units_do_not_matter(tonnes, index, demo):
    data = stock(biomass(0.4, 1000))
    scaled = data | {"catch": CATCH * tonnes, "index": data["index"] * index}
    ratio = (
        ccda.Schaefer().fit(scaled).quantities["ofl"] / ccda.Schaefer().fit(data).quantities["ofl"]
    )
    assert ratio == pytest.approx(tonnes, rel=1e-6)
    if tonnes > 1:
        changed = {name: demo.data[name] * tonnes for name in ("catch", "index")}
        scaled = demo.data | changed | {"z2": 280 + 1e-3 * demo.data["z2"]}
        first, second = (demo.models[4].fit(each).quantities["ofl"] for each in (scaled, demo.data))
        assert first / second == pytest.approx(tonnes, rel=1e-6)


def test_simulation_follows_the_fit_and_an_unfitted_index_its_stated_errors():
    data = stock(biomass(0.4, 1000)) | {"index_se": np.tile([0.02, 0.3], (30, 1))}
    model, rng = ccda.Schaefer(indices=["a"]), np.random.default_rng(0)
    fit = model.fit(data)
    logs = np.log([model.simulate(fit, data, rng)["index"] for _ in range(4000)])
    median = np.column_stack(
        [fit.parameters["q"] * fit.quantities["biomass_series"], data["index"][:, 1]]
    )
    seen = ~np.isnan(data["index"])
    np.testing.assert_array_equal(~np.isnan(logs[0]), seen)
    np.testing.assert_allclose(logs.mean(axis=0)[seen], np.log(median)[seen], atol=0.02)
    np.testing.assert_allclose(
        logs.std(axis=0)[9], [np.hypot(0.02, fit.parameters["sigma"][0]), 0.3], rtol=0.04
    )


def test_models_of_different_indices_are_refused_aic(run):
    data = stock(biomass(0.4, 1000)) | {"index_se": np.full((30, 2), 0.05)}
    cube = run([ccda.Schaefer("both"), ccda.Schaefer("one", indices=["a"])], 10, data)
    assert cube["n_observations"].values.tolist() == [44, 22]
    with pytest.raises(ccda.InputError, match="different data: 'both'; 'one'"):
        ccda.decide(cube, p="aic")


def test_a_model_that_the_data_cannot_identify_names_the_parameter():
    rising = {
        "catch": CATCH,
        "index": np.exp(np.random.default_rng(1).normal(0, 0.1, 30)) * (1 + CATCH / 200),
    }
    fit = ccda.Schaefer().fit(rising)
    assert not fit.converged
    assert "r runs off" in fit.reason
    assert "prior" in fit.reason


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, {"year": YEARS * 2}, "2 follows 0"),
        ({}, {"catch": -CATCH}, "catch of zero or more"),
        ({}, {"index": np.zeros(30)}, "positive indices"),
        ({}, {"index": np.ones(29)}, "their shapes"),
        (
            {},
            {"index": np.where(YEARS < 2, 1, np.nan), "index_names": np.array(["a"])},
            "'a' has 2",
        ),
        ({"indices": ["a"]}, {}, "must redraw it from its standard errors"),
        ({"indices": ["c"]}, {}, "index 'c', which is not in the data"),
        ({"covariates": ["sst"]}, {}, "needs 'sst'"),
        ({"priors": {"rr": (1, 1)}}, {}, "no parameter 'rr'.*Did you mean 'r'"),
        ({"priors": {"r": (1, 0)}}, {}, "positive median and log_sd"),
        ({"priors": {"r": (1, 1)}, "fixed": {"r": 0.3}}, {}, "does not estimate"),
        ({"fixed": {"r": 3}}, {}, "between its bounds"),
        ({"initial": "virgin"}, {}, "'unfished' or 'estimated'"),
    ],
)
def test_bad_input(settings, change, message):
    with pytest.raises(ccda.InputError, match=message):
        ccda.Schaefer(**settings).fit(stock(biomass(0.4, 1000)) | change)
