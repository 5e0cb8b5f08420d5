import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ccda_dask as ccda
from ccda_dask.analysis import selection
from ccda_dask.analysis.sample import Part
from ccda_dask.analysis.validation import Folds
from tests.analysis import plain
from tests.support import random_estimates

P = np.array([0.1, 0.2, 0.3, 0.4])
ESTIMATES = random_estimates(1)
MATRICES = plain.usable(ESTIMATES)
CUBE = ccda.from_estimates({"ofl": ESTIMATES}, p=P)


@pytest.mark.parametrize("ra", [0, 2])
def test_risk_tables_agree_with_the_plain_steps(ra):
    result = ccda.decide(CUBE.chunk(replicate=11))
    tables = ccda.risk_tables(CUBE, result).compute().sel(ra=ra)
    weights, aims = result["weight"].sel(ra=ra).values, plain.targets(MATRICES, ra)
    cross = np.array(
        [
            plain.loss(matrix, aim, ra).mean(axis=0)
            for matrix, aim in zip(MATRICES, aims, strict=True)
        ]
    )
    np.testing.assert_allclose(tables["cross_risk"], cross)
    np.testing.assert_allclose(tables["relative_cross_risk"], cross / cross.sum())
    correlations = np.array([np.corrcoef(matrix.T) for matrix in MATRICES])
    np.testing.assert_allclose(tables["correlation"], correlations)
    np.testing.assert_allclose(tables["mean_correlation"], (correlations.sum(axis=(1, 2)) - 4) / 12)

    best = plain.risk(weights, MATRICES, P, aims, ra)
    rivals = {
        "m2 alone": np.eye(4)[2],
        "equal weights": np.full(4, 0.25),
        "weights p": P,
        "optimal": weights,
    }
    for approach, w in rivals.items():
        parts = [plain.risk(w, MATRICES, P * one, aims, ra) for one in np.eye(4)]
        np.testing.assert_allclose(tables["contribution"].sel(approach=approach), parts)
        np.testing.assert_allclose(tables["risk_ratio"].sel(approach=approach), sum(parts) / best)
    np.testing.assert_allclose(
        tables["approach_risk"].sel(approach="conventional"), P @ np.diag(cross)
    )

    values, mass = plain.mixture(MATRICES, P, weights)
    ensemble = stats.rv_discrete(values=(values, mass / mass.sum()))
    np.testing.assert_allclose(tables["arithmetic_mean"], mass @ values)
    np.testing.assert_allclose(tables["geometric_mean"], stats.gmean(values, weights=mass))
    np.testing.assert_allclose(tables["harmonic_mean"], stats.hmean(values, weights=mass))
    np.testing.assert_allclose(
        [tables["sd"] ** 2, tables["skewness"]], ensemble.stats(moments="vs")
    )
    np.testing.assert_allclose(
        tables["cumulative"], [mass[values <= at].sum() for at in result["optimum"].values]
    )


def test_the_binned_median_converges_on_the_exact_one(demo_cube):
    result = ccda.decide(demo_cube)
    binned = ccda.mass_function(demo_cube, result)
    np.testing.assert_allclose(binned["binned_median"], result["median"], rtol=0.001)
    values, mass = plain.mixture(
        plain.usable(demo_cube["ofl"].where(demo_cube["status"] == 1)),
        result["p"].values,
        result["weight"].values[1],
    )
    np.testing.assert_allclose(
        binned["mass"][1], np.histogram(values, binned.sizes["value"], weights=mass)[0], atol=1e-12
    )
    np.testing.assert_allclose(binned["pivot_mass"].dot(result["p"]), binned["mass"], atol=1e-15)

    def worst_moment(reach):
        window, raw = np.ones(2 * reach + 1), binned["mass"].values[1]
        smooth = np.convolve(raw, window, "same") / np.convolve(np.ones(raw.size), window, "same")
        powers = binned["value"].values ** np.array([[1], [2], [3]])
        return np.abs(powers @ (smooth / smooth.sum()) / (powers @ raw) - 1).max()

    reach = int(binned["smoothing"][1])
    assert worst_moment(reach) <= 0.005 < worst_moment(reach + 1)


@pytest.mark.parametrize("ra", [0, 2])
def test_cross_validation_agrees_with_fitting_each_training_set(ra):
    result = ccda.cross_validate(CUBE, ra=ra, folds=4, repeats=2, seed=3).sel(ra=ra)
    salts = np.random.SeedSequence(3).generate_state(2, np.uint64)
    dealt = Folds(4, salts, {(0, 0): 0})
    held = [dealt.held_out(Part(0, 0, None, matrix)).reshape(2, 4, -1) for matrix in MATRICES]
    for masks in held:
        assert (masks.sum(axis=1) == 1).all()
        assert np.ptp(masks.sum(axis=2)) <= 1
        assert not any(np.array_equal(masks[0, 0], other) for other in masks[1])
    for at in np.ndindex(2, 4):
        train = [matrix[~masks[at]] for matrix, masks in zip(MATRICES, held, strict=True)]
        test = [matrix[masks[at]] for matrix, masks in zip(MATRICES, held, strict=True)]
        aims = plain.targets(train, ra)
        weights = plain.weights(train, P, aims, ra)
        np.testing.assert_allclose(result["weight"][at], weights, atol=1e-6)
        np.testing.assert_allclose(
            result["train_risk"][at], plain.risk(weights, train, P, aims, ra), rtol=1e-9
        )
        np.testing.assert_allclose(
            result["test_risk"][at], plain.risk(weights, test, P, aims, ra), rtol=1e-5
        )


def test_folds_depend_on_the_seed_and_not_on_chunks(monkeypatch):
    usual = ccda.cross_validate(CUBE, folds=5, repeats=2)
    assert not np.allclose(
        ccda.cross_validate(CUBE, folds=5, repeats=2, seed=1)["test_risk"], usual["test_risk"]
    )
    monkeypatch.setattr(selection, "IN_MEMORY_BYTES", 0)
    streamed = ccda.cross_validate(CUBE.chunk(pivot=3, replicate=17), folds=5, repeats=2)
    xr.testing.assert_allclose(streamed.compute(), usual, atol=1e-9)


def test_too_many_folds_are_refused():
    with pytest.raises(ccda.InputError, match=r"'m0' has .* too few for 100 folds"):
        ccda.cross_validate(CUBE, folds=100)
