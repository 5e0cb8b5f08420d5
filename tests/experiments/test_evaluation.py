from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ccda_dask as ccda
from ccda_dask.compute.in_memory import bases_in_memory, cube_in_memory
from ccda_dask.experiments.whole_method import WholeMethod
from tests.plain_models import DATA, Mean
from tests.support import CASES, EXAMPLES, ccda_here

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
MODELS = [Mean("low", 0.9), Mean("high", 1.3)]


def test_scores_against_a_truth_outside_the_ensemble_match_closed_forms(client, tmp_path):
    """Each model is a multiple of a normal sample's mean, and the truth is that mean itself."""
    options = {"truths": [Mean("truth")], "client": client, "progress": False, "sigma": 1.0}
    options["model_error"] = 0.6
    store, x = tmp_path / "test.zarr", DATA["x"]
    assert ccda.evaluate(MODELS, DATA, store, 20, 20, **options).attrs["trials_run"] == 20
    found = ccda.evaluate(MODELS, DATA, store, 60, 20, **options)
    assert (found.attrs["trials_run"], found["trials"].item()) == (40, 60)

    means = xr.open_zarr(store, group="simulated")["x"].sel(pivot="truth").values.mean(axis=1)
    ratio, equal = means / x.mean(), found.sel(approach="equal weights")
    assert equal["bias"] == pytest.approx(1.1 * ratio.mean() - 1)
    assert equal["bias_se"] == pytest.approx(1.1 * stats.sem(ratio))
    assert equal["rmse"] == pytest.approx(np.sqrt(np.mean((1.1 * ratio - 1) ** 2)))
    # The AICs tie, so the first model is the best.
    rule, abc = found.sel(approach="P* rule"), 0.9 * ratio * np.exp(stats.norm.ppf(0.45))
    assert rule["loss"] == pytest.approx(np.mean((1 / abc - 1) ** 2))
    assert (rule["coverage"], rule["overfishing"]) == (1, 0)
    for level in (5, 25, 45, 50):
        above = 0.9 * ratio * np.exp(stats.norm.ppf(level / 100)) > 1
        assert rule[f"above_{level}"] == pytest.approx(above.mean())
    # Half of CCDA's ensemble lies near each multiple.
    assert found["above_25"].sel(approach="CCDA") < 0.1 < found["above_50"].sel(approach="CCDA")
    assert found["loss_gap"].sel(approach="CCDA, AIC probabilities") == pytest.approx(0)
    assert found["coverage"].sel(approach="best by AIC") < 0.1
    # CCDA's weights are even, and its ABC is near the harmonic mean of the two multiples.
    ours = found.sel(approach="CCDA")
    assert ours["bias"] == pytest.approx(equal["bias"].item(), abs=0.02)
    assert ours["overfishing"] == pytest.approx(np.mean(1.04 * ratio > 1), abs=0.12)
    # The model error keeps the OFL, and takes 30% off the ABC.
    advised = found.sel(approach="CCDA, as advised")
    assert (advised["bias"], advised["overfishing"]) == (ours["bias"], 0)
    assert advised["loss"] == pytest.approx(
        np.mean((np.exp(0.36) / 1.04 / ratio - 1) ** 2), rel=0.1
    )
    assert rule["loss_gap"] == pytest.approx((rule["loss"] - ours["loss"]).item())


def test_a_trial_fits_as_a_run_does(demo, demo_cube):
    bases = bases_in_memory(demo.models[:3], dict(demo.data))
    cube = cube_in_memory([replace(b, caller=replace(b.caller, seed=1)) for b in bases], 10)
    stored = demo_cube.isel(pivot=slice(3), candidate=slice(3), replicate=slice(10))
    np.testing.assert_array_equal(cube["status"], stored["status"])
    for name in "ofl", "msy", "base_ofl", "n_parameters":
        ours, theirs = (part[name].where(stored["status"] == 1) for part in (cube, stored))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


class Fussy(Mean):
    def fit(self, data, start=None):
        return ccda.Fit({}, converged=False)


def test_a_model_whose_base_fit_fails_is_dropped():
    models, p = [Fussy("fussy"), Mean()], {"fussy": 0.9, "mean": 0.1}
    found = WholeMethod(models, "ofl", 20, 2, p, 0.5, 0.45)(DATA).quantities
    assert (found["models_kept"], found["aic_ofl"]) == (1, pytest.approx(DATA["x"].mean()))
    assert found["ccda_lower"] < found["ccda_abc"] < found["ccda_ofl"] < found["ccda_upper"]


def test_the_command(client, tmp_path):
    study = EXAMPLES / "order-means" / "study.toml"
    flags = "--store", tmp_path / "a.zarr", "--scheduler", client.scheduler.address, "--trials", 3
    flags += "--replicates", 20, "--truth", "logn", "--models", "invg", "--quantity", "order_1"
    found = ccda_here("evaluate", study, *flags, "--json").json
    assert (found["truth"], found["trials"], len(found["rmse_se"])) == (["logn"], [3], 8)
    assert "best by AIC" in ccda_here("evaluate", study, *flags).out
    assert "changed" in ccda_here("evaluate", study, *flags, "--ra", 3).err
    assert "Did you mean 'logn'" in ccda_here("evaluate", study, "--truth", "log").err


def test_several_risk_aversions_come_from_one_set_of_fits(client, tmp_path):
    options = {"client": client, "progress": False, "model_error": 0.2}
    both = ccda.evaluate(MODELS, DATA, tmp_path / "both.zarr", 6, 10, ra=[4, 1], **options)
    assert both.attrs["trials_run"] == 6
    for ra in (1, 4):
        alone = ccda.evaluate(MODELS, DATA, tmp_path / f"{ra}.zarr", 6, 10, ra=ra, **options)
        assert "ra" not in alone.variables
        xr.testing.assert_allclose(both.sel(ra=ra, drop=True), alone)
    with pytest.raises(ccda.InputError, match="each ra above 0"):
        ccda.evaluate(MODELS, DATA, tmp_path / "none.zarr", ra=[0, 2])


def test_the_command_takes_a_table_or_its_store(client, tmp_path):
    table, store = CASES / "tidy.csv", tmp_path / "stock.zarr"
    cluster = "--scheduler", client.scheduler.address
    ccda_here(
        "run", table, "--models", "schaefer,fox", "--store", store, "--replicates", 2, *cluster
    )
    flags = (
        "--store",
        tmp_path / "test.zarr",
        "--trials",
        4,
        "--replicates",
        10,
        "--ra",
        "1,2",
        *cluster,
    )
    of_table = ccda_here("evaluate", table, "--models", "schaefer,fox", *flags, "--json").json
    of_store = ccda_here("evaluate", store, *flags, "--json").json
    assert (of_table["trials_run"], of_store["trials_run"]) == (4, 0)
    assert of_table["loss"] == of_store["loss"]
    assert (of_store["ra"], np.shape(of_store["loss"])) == ([1, 2], (2, 8))
    assert "The ABC at ra = 1" in ccda_here("evaluate", store, *flags).out
    assert "takes no --catch" in ccda_here("evaluate", store, "--catch", "landings").err
