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
