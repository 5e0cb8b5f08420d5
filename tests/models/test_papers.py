"""The examples of the two papers, against their figures and against cross-checked fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ccda_dask as ccda
from ccda_dask.experiments.papers.order_means import target_bias
from ccda_dask.models.engine.batch import refit_in_batches
from ccda_dask.models.engine.programs import bind
from tests.support import EXAMPLES, REFERENCE


def test_the_ccda_example(demo_cube):
    paper = [0.275, 0.320, 0.171, 0.296, 0.177, 0.299, 0.192, 0.191]
    np.testing.assert_allclose(demo_cube["base_ofl"], paper, atol=0.004)
    assert demo_cube["n_parameters"].values.tolist() == [5, 6, 6, 6, 7, 7, 7, 8]
    result = ccda.decide(demo_cube)
    np.testing.assert_allclose(result["p"], demo_cube["n_parameters"] / 52)
    assert result["usable"].sum() >= 0.8 * 8 * 500
    # An independent implementation's values, within three of their standard deviations.
    assert result["optimum"].values.tolist() == [
        pytest.approx(0.2505, abs=0.006),
        pytest.approx(0.2250, abs=0.0036),
    ]


@pytest.fixture(scope="module")
def refit(demo):
    indices = pd.read_csv(
        REFERENCE / "ccda_bootstrap_indices.csv", index_col=["pivot", "replicate"]
    )
    models = {at: (model, model.fit(demo.data)) for at, model in enumerate(demo.models)}

    def refit(fits):
        rows = indices.index.get_indexer(pd.MultiIndex.from_frame(fits[["pivot", "replicate"]]))
        simulated = {"index": indices.to_numpy()}
        (batch,) = refit_in_batches(
            models, demo.data, simulated, fits["candidate"].to_numpy() - 1, rows
        )
        order = batch.positions.argsort()
        return fits.assign(ours=batch.values["ofl"][order], status=batch.values["status"][order])

    return refit


def test_interior_fits_match_and_boundary_fits_are_rejected(refit):
    fits = refit(pd.read_csv(REFERENCE / "ccda_bootstrap_fits.csv"))
    interior, boundary = (fits[fits["optimum"] == kind] for kind in ("interior", "boundary"))
    matched = (interior["status"] == 1) & (abs(interior["ours"] / interior["ofl"] - 1) <= 0.002)
    assert matched.mean() >= 0.99
    assert (boundary["status"] != 1).mean() >= 0.99


def test_a_fit_does_not_depend_on_its_batch(refit):
    fits = pd.read_csv(REFERENCE / "ccda_bootstrap_fits.csv")
    together, apart = refit(fits), refit(fits.sample(700, random_state=0))
    pd.testing.assert_frame_equal(apart, together.loc[apart.index], rtol=1e-6, atol=0)


def test_the_factorial_compiles_once(demo):
    assert len({bind(model.specify(demo.data)).program.kind for model in demo.models}) == 1


def test_beverton_holt_reference_points_agree_with_a_search(demo):
    fit = demo.models[4].fit(demo.data)
    v, b = fit.parameters["v"], fit.parameters["b"]
    a, rates = v + (1 / v - v) * fit.parameters["a_position"], np.linspace(0, 0.4, 40_001)
    stocks = (a / (rates + v * (1 - rates)) - 1) * b
    best = (rates * stocks).argmax()
    found = [fit.quantities[name] for name in ("umsy", "bmsy", "msy")]
    np.testing.assert_allclose(
        found, [rates[best], stocks[best], rates[best] * stocks[best]], rtol=1e-4
    )


def test_order_means(run):
    study = ccda.load_study(EXAMPLES / "order-means" / "study.toml")
    cube = run(study.models, 5000, study.data)
    paper = [
        [0.19, 0.36, 0.69, 1.30, 2.48, 4.71, 8.96, 17.05, 32.43, 61.69, 117.35],
        [0.88, 1.06, 1.34, 1.80, 2.68, 4.71, 9.44, 17.73, 28.57, 40.93, 54.26],
    ]
    base = np.transpose([cube[f"base_order_{order}"] for order in range(-5, 6)])
    np.testing.assert_allclose(base, paper, atol=0.01)
    result = ccda.average(cube, "order_-5", p="aic").compute()
    assert result["p"][0] == pytest.approx(0.448, abs=0.0005)
    np.testing.assert_allclose(np.diag(result["weight"][0]), [1, 0.775], atol=0.025)
    relative = ccda.risk_tables(cube, result)["relative_risk"].sel(ra=0, approach="optimal")
    found = relative.sel(baseline=["logn alone", "invg alone", "conventional"])
    np.testing.assert_allclose(found, [-0.615, -0.745, -0.119], atol=0.03)


@pytest.mark.parametrize("alpha", [0.4, 2000.0])
def test_the_inverse_gaussian_agrees_with_scipy(alpha):
    model, peer = (
        ccda.InverseGaussian(orders=[-2.5, 0, 3]),
        stats.invgauss(1 / alpha, scale=9 * alpha),
    )
    ends = {"lb": peer.ppf(1e-12), "ub": peer.isf(1e-14)}
    expected = [
        peer.expect(lambda x: x**-2.5, **ends) ** -0.4,
        np.exp(peer.expect(np.log, **ends)),
        peer.moment(3) ** (1 / 3),
    ]
    np.testing.assert_allclose(model.order_means(alpha=alpha, beta=9), expected, rtol=1e-5)
    x = model.draw(np.random.default_rng(0), (2000,), alpha=alpha, beta=9)
    assert stats.kstest(x, peer.cdf).pvalue > 0.01
    np.testing.assert_allclose(model.log_density(x, alpha=alpha, beta=9), peer.logpdf(x))


def test_the_bias_of_the_targets_has_a_closed_form_for_the_lognormal():
    """Under the truth, the estimate of mu is normal and that of the variance is chi-squared."""
    found = target_bias([ccda.Lognormal(orders=[-2, 0, 1])], samples=4000, replicates=20).isel(
        model=0
    )
    orders, variance, n = found["order"].values, np.log(5), 20

    def inflation(slope):
        return (1 - 2 * slope * variance / n) ** (-(n - 1) / 2)

    expected = np.exp(variance / (2 * n) - orders * variance / 2) * inflation(orders / 2) - 1
    base = found.sel(target="base")
    assert (abs(base["bias"] - expected) < 3.5 * base["bias_se"]).all()
    assert (found["bias"].sel(target="mean", order=-2) > base["bias"].sel(order=-2)).item()


def test_recruitment_base_fits(run):
    study = ccda.load_study(EXAMPLES / "recruitment" / "study.toml")
    cube = run(study.models, 100, study.data)
    paper = {
        "umsy": [0.227, 0.237],
        "natural_mortality": [0.192, 0.033],
        "x0": [29.856, 30.187],
        "xmsy": [74.619, 68.889],
        "sigma": [0.191, 0.188],
        "xpro": [71.350, 69.926],
        "ofl": [16.176, 16.569],
    }
    for name, values in paper.items():
        # To 0.1%, or to the paper's three decimals.
        assert cube[f"base_{name}"].values.tolist() == pytest.approx(values, rel=0.001, abs=0.0005)
    assert ccda.average(cube, p="aic")["p"].values[0] == pytest.approx(0.417, abs=0.0005)
