from functools import partial

import numpy as np
import pytest

import ccda_dask as ccda
from tests.support import random_estimates


@pytest.mark.parametrize(
    "method", [ccda.decide, partial(ccda.average, target="mean"), ccda.average]
)
def test_standard_errors_match_the_spread_between_independent_cubes(method):
    long = random_estimates(4, models=3, replicates=120 * 300)
    base = {"ofl": [0.9, 1.0, 1.5]}
    results = [
        method(ccda.from_estimates({"ofl": long[..., first::120]}, base=base), ra=[0, 2])
        for first in range(120)
    ]
    for name, floor in ("optimum", 0), ("weight", 0.005):
        spread = np.std([result[name] for result in results], axis=0, ddof=1)
        reported = np.mean([result[f"{name}_se"] for result in results], axis=0)
        np.testing.assert_allclose(reported, spread, rtol=0.25, atol=floor)


def test_one_model_has_the_standard_error_of_a_mean():
    estimates = random_estimates(0, models=1, failed=0)
    result = ccda.decide(ccda.from_estimates({"ofl": estimates}), ra=0)
    np.testing.assert_allclose(result["optimum_se"], estimates.std(ddof=1) / np.sqrt(60))
    relative = result["optimum_se"].item() / result["optimum"].item()
    assert ccda.replicates_needed(result, relative / 3) in (540, 541)


def test_the_reported_error_of_the_demo_matches_a_bootstrap_of_its_replicates(demo_cube):
    estimates = demo_cube["ofl"].where(demo_cube["status"] == 1).values
    chosen = np.random.default_rng(0).integers(500, size=(100, 500))
    cubes = (ccda.from_estimates({"ofl": estimates[..., columns]}) for columns in chosen)
    spread = np.std([ccda.decide(cube, p=demo_cube["p"].values)["optimum"] for cube in cubes], 0)
    # The spread of 100 values is itself known to 7%.
    np.testing.assert_allclose(ccda.decide(demo_cube)["optimum_se"], spread, rtol=0.2)


@pytest.mark.parametrize("replicates", [3, 40, 6000])
def test_the_influence_of_the_most_extreme_estimates_is_that_of_a_plain_sort(replicates):
    values = np.asarray(random_estimates(1, 3, replicates, failed=0))
    weights = np.array([0.7, 0.05, 0.25])
    cube = ccda.from_estimates({"ofl": values}, names=list("abc"))
    result = ccda.decide(cube, ra=0, weights=weights).squeeze()
    masses = np.broadcast_to(weights[:, None] / (3 * replicates), values.shape).ravel()
    order = np.argsort(masses * (values.ravel() - result["optimum"].item()))
    means = [np.average(values.ravel()[at], weights=masses[at]) for at in (order[5:], order[:-5])]
    shift = max(np.array(means) / result["optimum"].item() - 1, key=abs)
    assert result["optimum_shift_by_few"] == pytest.approx(shift)
    losses = np.sort((weights @ values - values.mean(axis=2).diagonal()[:, None]) ** 2, axis=None)
    assert result["risk_share_of_few"] == pytest.approx(losses[-5:].sum() / losses.sum())
