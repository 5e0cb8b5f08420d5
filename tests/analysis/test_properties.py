import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ccda_dask as ccda
from tests.analysis import plain
from tests.support import DIMS, random_estimates

ensembles = st.builds(
    random_estimates,
    seed=st.integers(0, 10_000),
    models=st.integers(1, 6),
    replicates=st.integers(15, 50),
    spread=st.sampled_from([0.01, 0.2, 0.7]),
)
ras = st.sampled_from([-1, 0, 0.5, 1, 2, 4])
METHODS = pytest.mark.parametrize(
    "method", [ccda.decide, lambda *a, **k: ccda.average(*a, **k, target="mean")]
)


def cube_of(estimates):
    names = estimates["pivot"].values
    chances = np.array([1.0 + int(name[1:]) for name in names])
    return ccda.from_estimates({"ofl": estimates}, p=chances / chances.sum())


@given(ensembles, ras)
def test_weights_are_on_the_simplex_and_beat_the_obvious_ones(estimates, ra):
    cube, matrices = cube_of(estimates), plain.usable(estimates)
    decided, averaged = ccda.decide(cube, ra=ra), ccda.average(cube, ra=ra, target="mean")
    for result in (decided, averaged):
        assert (result["weight"] >= 0).all()
        np.testing.assert_allclose(result["weight"].sum("candidate"), 1, rtol=1e-12)
    p, aims = cube["p"].values, plain.targets(matrices, ra)
    for rival in (p, *np.eye(len(p))):
        assert decided["risk"].item() <= plain.risk(rival, matrices, p, aims, ra) * (1 + 1e-9)
    assert averaged["risk"].item() <= decided["risk"].item() * (1 + 1e-9)


@METHODS
@given(ensembles, ras, st.randoms(), st.integers(3, 20))
def test_order_and_chunking_change_nothing(method, estimates, ra, random, length):
    names = estimates["pivot"].values.tolist()
    pivots, candidates = random.sample(names, len(names)), random.sample(names, len(names))
    shuffled = cube_of(estimates).sel(pivot=pivots, candidate=candidates).chunk(replicate=length)
    result = method(shuffled, ra=ra).compute().sel(pivot=names, candidate=names)
    xr.testing.assert_allclose(result, method(cube_of(estimates), ra=ra), rtol=1e-6, atol=1e-9)


@METHODS
@given(ensembles, ras, st.sampled_from([1e-9, 1e-3, 1e9]))
def test_units_change_nothing(method, estimates, ra, unit):
    usual, scaled = method(cube_of(estimates), ra=ra), method(cube_of(estimates * unit), ra=ra)
    for name in ("weight", "weight_se", "p_star"):
        np.testing.assert_allclose(scaled[name], usual[name], atol=1e-7)
    for name in ("optimum", "optimum_se", "median", "pivot_optimum"):
        np.testing.assert_allclose(scaled[name] / unit, usual[name], rtol=1e-6)
    np.testing.assert_allclose(scaled["risk"] / unit ** (2 * (1 - ra)), usual["risk"], rtol=1e-8)


@METHODS
@given(ensembles, ras, st.integers(1, 2))
def test_identical_models_share_their_weight(method, estimates, ra, copies):
    count = estimates.sizes["pivot"]
    members = [*range(count), *[0] * copies]
    twins = xr.DataArray(estimates.values[np.ix_(members, members)], dims=DIMS)
    p = np.array([1 / (1 + copies * (member == 0)) for member in members]) / count
    usual, shared = (
        method(cube_of(estimates), ra=ra, p="equal"),
        method(ccda.from_estimates({"ofl": twins}), ra=ra, p=p),
    )
    expected = usual["weight"].values[..., members] * p * count
    np.testing.assert_allclose(
        shared["weight"].isel(pivot=slice(count), missing_dims="ignore"), expected, atol=1e-6
    )
    np.testing.assert_allclose(shared["optimum"], usual["optimum"], rtol=1e-6)


def test_of_equally_good_weights_the_most_even_are_taken():
    """The third candidate is the average of the others, so only w0 + w2/2 is determined."""
    values = random_estimates(5, models=3, failed=0).values
    values[:, 2] = values[:, :2].mean(axis=1)
    first, second, both = ccda.decide(ccda.from_estimates({"ofl": values}), ra=0)["weight"].values[
        0
    ]
    assert min(first, second) > 0
    np.testing.assert_allclose(both, (first + second) / 2, atol=1e-7)


@METHODS
def test_fifty_models(method):
    estimates = random_estimates(0, models=50, replicates=80, failed=0.001)
    cube, matrices = cube_of(estimates), plain.usable(estimates)
    result, p = method(cube, ra=[0, 2]), cube["p"].values
    assert np.isfinite(result["optimum_se"]).all()
    weights, aims = result["weight"].sel(ra=2).values, plain.targets(matrices, 2)
    if weights.ndim == 2:
        weights, p = weights[0], np.eye(50)[0]
    # No small step towards any vertex lowers the risk.
    nearby = [
        plain.risk(0.9999 * weights + 0.0001 * vertex, matrices, p, aims, 2)
        for vertex in np.eye(50)
    ]
    assert plain.risk(weights, matrices, p, aims, 2) <= min(nearby)
