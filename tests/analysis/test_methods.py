import dask
import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.analysis import distribution, sample, selection
from tests.analysis import plain
from tests.support import DIMS, random_estimates

RAS = [-1, 0, 1, 2, 4]
P = np.array([0.1, 0.2, 0.3, 0.4])
ESTIMATES = random_estimates(1)
CHUNKINGS = [None, {}, {"pivot": 1, "replicate": 7}, {"pivot": 3, "candidate": 1, "replicate": 25}]


def cube_of(estimates, chunks=None, **options):
    return ccda.from_estimates(
        {"ofl": estimates if chunks is None else estimates.chunk(chunks)}, **options
    )


@pytest.fixture(scope="module")
def expected():
    matrices = plain.usable(ESTIMATES)
    return {ra: plain.weights(matrices, P, plain.targets(matrices, ra), ra) for ra in RAS}


@pytest.fixture
def streamed(monkeypatch):
    """Make a small cube take the path of one that does not fit in memory."""
    monkeypatch.setattr(selection, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(distribution, "_FEW_ENOUGH", 20)
    monkeypatch.setattr(sample, "_PART_CELLS", 64)


def check_against_plain(result, expected):
    matrices = plain.usable(ESTIMATES)
    assert result["usable"].values.tolist() == [len(matrix) for matrix in matrices]
    for ra, weights in expected.items():
        one, aims = result.sel(ra=ra), plain.targets(matrices, ra)
        np.testing.assert_allclose(one["weight"], weights, atol=1e-6)
        np.testing.assert_allclose(
            one["risk"], plain.risk(weights, matrices, P, aims, ra), rtol=1e-9
        )
        np.testing.assert_allclose(one["pivot_optimum"], aims, rtol=1e-12)
        values, mass = plain.mixture(matrices, P, one["weight"].values)
        np.testing.assert_allclose(one["optimum"], plain.order_mean(values, ra, mass), rtol=1e-12)
        assert one["median"] == plain.quantile(values, mass, 0.5)
        assert one["quantile"].sel(level=0.45) == plain.quantile(values, mass, 0.45)
        np.testing.assert_allclose(one["p_star"], mass[values <= float(one["optimum"])].sum())


@pytest.mark.parametrize("chunks", CHUNKINGS)
def test_ccda_agrees_with_the_plain_steps(chunks, expected):
    result = ccda.decide(cube_of(ESTIMATES, chunks), "ofl", RAS, P, quantiles=[0.45])
    assert dask.is_dask_collection(result) == (chunks is not None)
    check_against_plain(result.compute(), expected)


@pytest.mark.parametrize("chunks", CHUNKINGS[2:])
def test_a_streamed_cube_agrees_too(chunks, expected, streamed):
    result = ccda.decide(cube_of(ESTIMATES, chunks), "ofl", RAS, P, quantiles=[0.45]).compute()
    check_against_plain(result, expected)
    whole = ccda.decide(cube_of(ESTIMATES), "ofl", RAS, P, quantiles=[0.45])
    xr.testing.assert_allclose(result, whole, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("drift", [1.0, 3.0])
def test_a_large_cube_is_read_a_few_times_however_its_first_replicates_mislead(
    drift, streamed, monkeypatch
):
    monkeypatch.setattr(sample, "_HEAD_CELLS", 16 * 2000)
    monkeypatch.setattr(sample, "_PART_CELLS", 1 << 17)
    monkeypatch.setattr(distribution, "_FEW_ENOUGH", 50_000)
    estimates, reads = random_estimates(5, replicates=20_000), []
    estimates[..., :2000] *= drift
    lazy = cube_of(estimates, {"replicate": 10_000})

    def counted(block, block_id):
        reads.append(block_id[2])
        return block

    lazy["ofl"].data = lazy["ofl"].data.map_blocks(counted, meta=np.empty((0, 0, 0)))
    passes = []
    for ras in (0, [0, 2], [0, 1, 2, 3, 4]):
        reads.clear()
        found = ccda.decide(lazy, "ofl", ras, P, quantiles=[0.05, 0.45]).compute()
        passes.append(reads.count(1))
        with monkeypatch.context() as patch:
            patch.setattr(selection, "IN_MEMORY_BYTES", np.inf)
            whole = ccda.decide(cube_of(estimates), "ofl", ras, P, quantiles=[0.05, 0.45])
        xr.testing.assert_allclose(found, whole, rtol=1e-6, atol=1e-8)
    assert drift > 1 or (passes[0] == 2 and passes[2] <= passes[1] + 1 <= 7), passes


def test_no_pass_is_spent_on_confirming_an_optimum(streamed, monkeypatch):
    monkeypatch.setattr(sample, "_HEAD_CELLS", 16 * 20_000)
    monkeypatch.setattr(sample, "_PART_CELLS", 1 << 17)
    monkeypatch.setattr(distribution, "_FEW_ENOUGH", 500_000)
    estimates, reads = random_estimates(5, replicates=60_000), []
    lazy = cube_of(estimates, {"replicate": 30_000})
    lazy["ofl"].data = lazy["ofl"].data.map_blocks(
        lambda block, block_id: reads.append(block_id[2]) or block, meta=np.empty((0, 0, 0))
    )
    found = ccda.decide(lazy, "ofl", 2, P).compute()
    assert reads.count(1) == 4
    whole = ccda.decide(cube_of(estimates), "ofl", 2, P)
    np.testing.assert_allclose(found["weight"], whole["weight"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found["risk"], whole["risk"], rtol=1e-13)


def test_a_streamed_cube_on_a_cluster(client, streamed):
    lazy = ccda.decide(cube_of(ESTIMATES, {"pivot": 2}), "ofl", 2, P)
    xr.testing.assert_allclose(
        lazy.compute(scheduler=client), ccda.decide(cube_of(ESTIMATES), "ofl", 2, P)
    )


@pytest.mark.parametrize("target", ["base", "mean"])
@pytest.mark.parametrize("ra", [0, 1, 2])
def test_ccma_agrees_with_the_plain_steps(target, ra):
    base, matrices = np.array([1.1, 1.2, 0.9, 0.8]), plain.usable(ESTIMATES)
    cube = cube_of(ESTIMATES, {"replicate": 13}, base={"ofl": base})
    result = ccda.average(cube, "ofl", ra, P, target=target).compute().sel(ra=ra)
    aims = base if target == "base" else plain.targets(matrices, ra)
    weights = [
        plain.weights([matrix], [1], [aim], ra) for matrix, aim in zip(matrices, aims, strict=True)
    ]
    np.testing.assert_allclose(result["weight"], weights, atol=1e-6)
    risk = sum(P[i] * plain.risk(weights[i], [matrices[i]], [1], [aims[i]], ra) for i in range(4))
    np.testing.assert_allclose(result["risk"], risk, rtol=1e-9)
    values, mass = plain.mixture(matrices, P, weights)
    np.testing.assert_allclose(result["optimum"], plain.order_mean(values, ra, mass), rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_lowest_of_several_optima_is_found(seed):
    """Wide estimates at a high risk aversion make the risk far from convex."""
    estimates = random_estimates(seed, models=3, replicates=12, failed=0, spread=1.2)
    matrices, p = plain.usable(estimates), np.full(3, 1 / 3)
    aims = plain.targets(matrices, 4)
    grid = [np.array([a, b, 60 - a - b]) / 60 for a in range(61) for b in range(61 - a)]
    lowest = min(plain.risk(w, matrices, p, aims, 4) for w in grid)
    assert ccda.decide(cube_of(estimates), ra=4)["risk"].item() <= lowest * (1 + 1e-9)


def test_near_one_the_logarithmic_limit_is_approached_smoothly():
    result = ccda.decide(cube_of(ESTIMATES), ra=[1 - 1e-11, 1, 1 + 1e-11])
    for name in ("weight", "risk", "optimum", "optimum_se"):
        np.testing.assert_allclose(
            result[name][[0, 2]], result[name][[1, 1]], rtol=1e-8, atol=1e-10
        )


def test_nothing_is_computed_until_asked(demo_store, no_computing):
    for cube in (ccda.open_cube(demo_store), xr.open_zarr(demo_store)):
        with no_computing():
            decided = ccda.decide(cube, p="aic")
            lazy = [
                decided,
                ccda.average(cube),
                ccda.cross_validate(cube),
                ccda.risk_tables(cube, decided),
                ccda.decide(cube, "msy", weights=decided["weight"]),
            ]
        assert all(dask.is_dask_collection(each[name]) for each in lazy for name in each.data_vars)
        assert np.isfinite(lazy[-1]["optimum"].values).all()


def test_a_negative_quantity_is_for_ra_zero_only():
    shifted = ccda.decide(cube_of(ESTIMATES - 5), ra=0)
    usual = ccda.decide(cube_of(ESTIMATES), ra=0)
    np.testing.assert_allclose(shifted["weight"], usual["weight"], atol=1e-9)
    np.testing.assert_allclose(shifted["median"], usual["median"] - 5)
    estimates = random_estimates(1, failed=0)
    estimates[2, 1, 17] = 0
    with pytest.raises(ccda.InputError, match="is 0 for pivot 'm2', candidate 'm1', replicate 17"):
        ccda.decide(cube_of(estimates, {"replicate": 5}), ra=[0, 2]).compute()


def test_a_pivot_without_replicates_names_the_failures():
    estimates = random_estimates(1, failed=0)
    estimates[1, 3, :40] = estimates[1, 0, 30:] = np.nan
    with pytest.raises(ccda.RunError, match=r"Pivot 'm1' has no usable.*'m3' in 40, 'm0' in 30\."):
        ccda.decide(cube_of(estimates))


def test_pending_replicates_are_left_out_with_a_warning(client):
    cube = cube_of(ESTIMATES)
    cube["status"][0, 2, 40:] = 0
    with pytest.warns(ccda.CcdaWarning, match="pending.*40 of 60"):
        result = ccda.decide(cube)
    for analysis in (ccda.decide, ccda.cross_validate):
        with pytest.warns(ccda.CcdaWarning, match="pending"):  # noqa: PT031
            analysis(cube.chunk()).compute(scheduler=client)
            client.run(int)
    without = ESTIMATES.copy()
    without[0, :, 40:] = np.nan
    xr.testing.assert_equal(result["optimum"], ccda.decide(cube_of(without))["optimum"])
    assert result["finished"].values.tolist() == [40, 60, 60, 60]


def test_selected_models_are_an_ensemble_of_their_own():
    names, cube = ["m3", "m1"], cube_of(ESTIMATES, p=P)
    alone = ccda.decide(cube_of(ESTIMATES.sel(pivot=names, candidate=names)), p=[2 / 3, 1 / 3])
    xr.testing.assert_allclose(ccda.decide(cube.sel(pivot=names, candidate=names)), alone)
    np.testing.assert_allclose(ccda.decide(cube.sel(candidate=names))["optimum"], alone["optimum"])
    one = ccda.decide(cube.sel(pivot="m1", candidate="m1"), ra=0)
    np.testing.assert_allclose(one["optimum"], ESTIMATES[1, 1].mean())
    np.testing.assert_allclose(one["median"], ESTIMATES[1, 1].median())


def test_thresholds_change_what_is_kept_without_a_refit(demo_cube):
    def kept(mask):
        return mask.all("candidate").sum("replicate").values.tolist()

    strict = ccda.decide(demo_cube, ra=0, min_eigenvalue=0.05)
    assert strict["usable"].values.tolist() == kept(
        (demo_cube["status"] == 1) & (demo_cube["min_eigenvalue"] >= 0.05)
    )
    loose = ccda.decide(demo_cube, ra=0, min_eigenvalue=-1)
    assert loose["usable"].values.tolist() == kept(
        (demo_cube["max_gradient"] <= 0.01) & (demo_cube["min_eigenvalue"] >= -1)
    )
    assert (
        strict["usable"].sum()
        < ccda.decide(demo_cube, ra=0)["usable"].sum()
        < loose["usable"].sum()
    )
    assert (ccda.decide(demo_cube, ra=0, keep="finite")["usable"] == 500).all()


def test_borrowed_weights_are_matched_by_name():
    last_year = ccda.decide(cube_of(random_estimates(2)), ra=[2, 0])["weight"]
    applied = ccda.decide(cube_of(ESTIMATES), p=P, weights=last_year[:, ::-1]).sel(ra=2)
    as_series = ccda.decide(
        cube_of(ESTIMATES), ra=2, p=P, weights=last_year.sel(ra=2).to_series()[::-1]
    )
    np.testing.assert_allclose(as_series["optimum"], applied["optimum"])
    matrices, weights = plain.usable(ESTIMATES), last_year.sel(ra=2).values
    np.testing.assert_allclose(
        applied["risk"], plain.risk(weights, matrices, P, plain.targets(matrices, 2), 2)
    )
    values, mass = plain.mixture(matrices, P, weights)
    np.testing.assert_allclose(applied["optimum"], plain.order_mean(values, 2, mass))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "OFL"}, "no quantity 'OFL'.*Did you mean 'ofl'"),
        ({"ra": "high"}, "ra must be a number"),
        ({"ra": [0, np.nan]}, "ra must be a number"),
        ({"p": [0.5, 0.5]}, "2 probabilities for 4 models"),
        ({"p": [0.5, 0.5, 0.5, -0.5]}, "'m3' is -0.5"),
        ({"p": [0.3] * 4}, "sum to 1.2"),
        ({"p": {"m0": 1}}, "names the models 'm0', but"),
        ({"p": "dic"}, "'equal', 'aic', 'bic'"),
        ({"p": "aic"}, "needs each base fit's nll"),
        ({"keep": "all"}, "'converged' or 'finite'"),
        ({"weights": {"m0": 1}}, "same models"),
        ({"weights": [1, 1, 0, 0]}, "sum to 1"),
        ({"quantiles": [45]}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused_at_once(options, message, no_computing):
    with no_computing(), pytest.raises(ccda.InputError, match=message):
        ccda.decide(cube_of(ESTIMATES, {}), **options)


def test_information_criteria_follow_their_formulas():
    nll, counts = np.array([10, 9, 8.5, 8.4]), np.array([2, 3, 4, 5])
    base = {"nll": nll, "n_parameters": counts, "n_observations": [30] * 4}
    for rule, price in ("aic", 2), ("bic", np.log(30)):
        support = np.exp(-nll - price * counts / 2)
        result = ccda.decide(cube_of(ESTIMATES, base=base), p=rule)
        np.testing.assert_allclose(result["p"], support / support.sum())
    with pytest.raises(ccda.InputError, match="different data: 'm0', 'm1', 'm2'; 'm3'"):
        ccda.decide(cube_of(ESTIMATES, base=base | {"n_observations": [30, 30, 30, 25]}), p="aic")


def test_constant_estimates_have_no_risk():
    result = ccda.decide(cube_of(xr.DataArray(np.full((3, 3, 5), 7.0), dims=DIMS)))
    np.testing.assert_allclose(result["weight"], 1 / 3)
    np.testing.assert_allclose(result["optimum"], 7)
    np.testing.assert_allclose(result["risk"], 0, atol=1e-25)


@pytest.mark.parametrize("wild", [1e-12, 1e12])
def test_one_wild_estimate_does_not_upset_the_search(wild):
    estimates = random_estimates(3, failed=0)
    estimates[0, 1, 5] = wild
    matrices, result = plain.usable(estimates), ccda.decide(cube_of(estimates), ra=[0, 2], p=P)
    for ra in (0, 2):
        aims = plain.targets(matrices, ra)
        others = plain.weights([matrix[:, [0, 2, 3]] for matrix in matrices], P, aims, ra)
        assert result["risk"].sel(ra=ra) <= plain.risk(
            np.insert(others, 1, 0), matrices, P, aims, ra
        ) * (1 + 1e-9)
