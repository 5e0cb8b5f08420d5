import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass, replace

import dask
import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.compute.environment import compare
from ccda_dask.core.seeds import generator
from tests.plain_models import DATA, PAIR, Faulty, Mean
from tests.support import ROOT, assert_same_fits, files_of


def simulated(store):
    return xr.open_zarr(store, group="simulated")["x"].load()


def test_the_cube_holds_each_candidate_fitted_to_each_pivots_data(run):
    cube = run(PAIR, 7, seed=5)
    x = DATA["x"]
    drawn = np.array(
        [[generator(5, name, k).normal(x.mean(), x.std(), 12) for k in range(7)] for name in "ab"]
    )
    np.testing.assert_array_equal(simulated(run.store), drawn)
    np.testing.assert_allclose(cube["ofl"], drawn.mean(axis=-1)[:, None] * [[1], [1.05]])
    np.testing.assert_allclose(cube["base_ofl"], [x.mean(), 1.05 * x.mean()])
    assert np.unique(drawn).size == drawn.size
    assert cube.encoding["fits_run"] == 28


def test_batched_refits_are_those_of_the_model_alone(demo, demo_store, demo_cube):
    model, index = (
        demo.models[3],
        xr.open_zarr(demo_store, group="simulated")["index"][6, 11].values,
    )
    alone = model.fit(demo.data | {"index": index}, start=model.fit(demo.data))
    cell = demo_cube.isel(pivot=6, candidate=3, replicate=11)
    np.testing.assert_allclose(
        [cell["ofl"], cell["nll"]], [alone.quantities["ofl"], alone.nll], rtol=1e-9
    )


def test_growth_fits_only_the_new_cells_and_equals_a_fresh_run(run, tmp_path):
    log = tmp_path / "log"
    a, b, c = (Mean(name, bias, str(log)) for name, bias in zip("abc", (1, 1.1, 1.2), strict=True))
    for models, replicates, new in (
        ([a, b], 4, 16),
        ([a, b], 4, 0),
        ([b, a], 510, 2024),
        ([c, a, b], 510, 2550),
    ):
        log.write_text("")
        grown = run(models, replicates)
        assert grown.encoding["fits_run"] == len(log.read_text().splitlines()) == new
        assert grown["pivot"].values.tolist() == [model.name for model in models]
    fresh = run([a, b, c], 510, store=tmp_path / "fresh.zarr")
    assert_same_fits(fresh, grown)
    assert_same_fits(fresh, xr.open_zarr(run.store))
    xr.testing.assert_equal(simulated(run.store), simulated(tmp_path / "fresh.zarr"))
    assert run([b], 3).sizes == {"pivot": 1, "candidate": 1, "replicate": 3}


def test_likelihood_fits_do_not_depend_on_workers_order_or_growth(demo, demo_cube, tmp_path):
    store = tmp_path / "grown.zarr"
    from ccda_dask.compute.cluster import LazyClient

    with LazyClient(None, 1) as one_worker:
        ccda.run(demo.models[:4:-1], demo.data, store, 33, client=one_worker, progress=False)
        grown = ccda.run(
            demo.models[::-1], demo.data, store, 120, client=one_worker, progress=False
        )
    assert_same_fits(demo_cube.isel(replicate=slice(120)), grown)


class Level:
    """A plain model of a stock's index."""

    name = "level"

    def fit(self, data, start=None):
        data["index"] *= 2  # This must not reach any other fit.
        return ccda.Fit({"ofl": data["index"][-5:].mean() / 10, "level": 1.0})

    def simulate(self, fit, data, rng):
        return data | {"index": data["index"] * rng.lognormal(0, 0.02, 40)}


def test_plain_and_likelihood_models_mix_and_series_are_kept(run, demo):
    cube = run([Level(), demo.models[2]], 5, demo.data, series=["biomass_series"]).load()
    index = xr.open_zarr(run.store, group="simulated")["index"].values
    np.testing.assert_allclose(cube["ofl"][:, 0], index[..., -5:].mean(axis=-1) / 5)
    assert cube["biomass_series"].dims == ("pivot", "candidate", "replicate", "year")
    assert cube["biomass_series"][:, 0].isnull().all()
    assert cube["biomass_series"][:, 1].notnull().all()
    with pytest.raises(ccda.RunError, match="gave no 'msy': 'level' in 5"):
        ccda.decide(cube, "msy")


def test_the_studys_probabilities_reach_the_cube_and_can_change(run, demo_cube, demo):
    np.testing.assert_allclose(demo_cube["p"], demo.p)
    run(PAIR, p=[0.2, 0.8])
    assert run(PAIR, p={"b": 0.3, "a": 0.7}).encoding["fits_run"] == 0
    assert ccda.open_cube(run.store)["p"].values.tolist() == [0.7, 0.3]


class Edited(Mean):
    def misbehave(self, x):
        return x


Edited.__name__ = "Mean"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "the seed changed from 1 to 2"),
        ({"data": {"x": DATA["x"] + 1e-9}}, "the data changed in 'x'"),
        (
            {"models": [PAIR[0], replace(PAIR[1], bias=1.06)]},
            "settings of model 'b' changed in 'bias'",
        ),
        ({"models": [PAIR[0], Edited("b", 1.05)]}, "the code of model 'b' changed"),
        ({"models": [PAIR[0], Faulty("b")]}, "changed type from Mean to Faulty"),
        ({"models": [PAIR[0], Mean("c")]}, "it has the models 'b'"),
    ],
)
def test_a_changed_study_is_refused_and_the_store_untouched(run, change, message):
    run(PAIR)
    before = files_of(run.store)
    with pytest.raises(ccda.InputError, match=message):
        run(**{"models": PAIR, "replicates": 9} | change)
    assert files_of(run.store) == before


class ReadsAFile(Mean):
    def fit(self, data, start=None):
        return Mean(bias=np.loadtxt(self.log)[0]).fit(data)

    def simulate(self, fit, data, rng):
        return {"x": super().simulate(fit, data, rng)["x"] * np.loadtxt(self.log)[1]}


@pytest.mark.parametrize(
    ("text", "message"), [("2 1", "now gives another 'ofl'"), ("1 2", "now simulates other data")]
)
def test_a_change_that_no_fingerprint_sees_is_caught_by_behaviour(run, tmp_path, text, message):
    settings = tmp_path / "settings"
    settings.write_text("1 1")
    run([ReadsAFile(log=str(settings))])
    settings.write_text(text)
    with pytest.raises(ccda.InputError, match=message):
        run([ReadsAFile(log=str(settings))], 9)


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("raise", "ERROR", "ZeroDivisionError: no fish"),
        ("hang", "TIMEOUT", "1 s"),
        ("crash", "CRASHED", "status 3"),
    ],
)
def test_a_fit_that_goes_wrong_is_a_status_and_the_run_goes_on(run, fault, status, words):
    cube = run([Mean(), Faulty(fault=fault)], 10, timeout=1)
    bad = simulated(run.store).values[..., 0] > 11
    assert 0 < bad.sum() < 5
    np.testing.assert_array_equal(cube["status"][:, 1], np.where(bad, ccda.Status[status], 1))
    assert (cube["status"][:, 0] == 1).all()
    assert words in xr.open_zarr(run.store, group="log")["message"].values[:, 1][bad][0]
    if fault == "raise":
        assert run([Mean(), Faulty()], 10).encoding["fits_run"] == 0
        assert run([Mean(), Faulty()], 10, retry=True).encoding["fits_run"] == bad.sum()


def test_a_fit_that_kills_its_workers_is_found_and_the_rest_are_kept(tmp_path):
    x = DATA["x"]
    firsts = np.array([generator(1, "faulty", k).normal(x.mean(), x.std()) for k in range(3)])
    model = Faulty(fault="kill worker", above=np.sort(firsts)[1])
    # With no failure allowed, any fit that shares the killer's worker is blamed at once.
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        cube = ccda.run([model], DATA, tmp_path / "store.zarr", 3, workers=2, progress=False)
    np.testing.assert_array_equal(
        cube["status"][0, 0], np.where(firsts == firsts.max(), ccda.Status.CRASHED, 1)
    )


def test_a_slow_model_uses_every_worker(run, tmp_path):
    log = tmp_path / "log"
    cube = run([Mean(log=str(log), seconds=0.15)], 40)
    by_worker = Counter(log.read_text().splitlines())
    assert sum(by_worker.values()) == 40
    assert len(by_worker) == 2
    assert (cube["status"] == 1).all()


def broken(**methods):
    return type("Broken", (Mean,), methods)("broken")


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (
            broken(fit=lambda *_, **__: ccda.Fit({"ofl": 1}, converged=False)),
            ccda.RunError,
            "base fit of model 'broken' failed: the model reported",
        ),
        (
            broken(fit=lambda *_, **__: ccda.Fit({"ofl": np.nan})),
            ccda.RunError,
            "'broken' failed: .* not finite",
        ),
        (broken(fit=lambda *_, **__: 1 / 0), ccda.RunError, "'broken' failed: .*ZeroDivisionError"),
        (broken(fit=lambda *_, **__: {"ofl": 1}), ccda.InputError, "returned dict from fit"),
        (
            broken(simulate=lambda *_: {"x": np.random.default_rng().random(12)}),
            ccda.InputError,
            "different data from the same seed",
        ),
        (
            broken(simulate=lambda _, fit, data, rng: data),
            ccda.InputError,
            "same data in every replicate",
        ),
        (
            broken(simulate=lambda *a: {"X": a[3].random(12)}),
            ccda.InputError,
            "'X', which is not in the observed",
        ),
        (broken(simulate=lambda *a: {"x": a[3].random(5)}), ccda.InputError, r"shape \(5,\)"),
        (
            broken(fit=lambda *_, **__: ccda.Fit({"status": 1}, {"mean": 0, "sd": 1})),
            ccda.InputError,
            "cannot name a quantity",
        ),
        (broken(fit=lambda _, data: None), ccda.InputError, "takes no `start`"),
        (
            broken(fit=lambda *_, **__: ccda.Fit({"ofl": 1}, max_gradient=-50)),
            ccda.RunError,
            "gradient is still large",
        ),
        (
            broken(fit=lambda *_, **__: ccda.Fit({"ofl": 1}, min_eigenvalue=np.nan)),
            ccda.RunError,
            "not finite",
        ),
        (Mean, ccda.InputError, "Pass an instance"),
        (Mean("a"), ccda.InputError, "Duplicate model name 'a'"),
    ],
)
def test_a_bad_model_is_named_before_any_bootstrap(run, model, error, message):
    with pytest.raises(error, match=message):
        run([Mean("a"), model])
    assert not run.store.exists()


def test_precision_adds_replicates_up_to_a_cap(client, tmp_path):
    def run(precision, **options):
        return ccda.run_to_precision(
            PAIR,
            DATA,
            tmp_path / "s.zarr",
            precision,
            replicates=10,
            client=client,
            progress=False,
            **options,
        )

    cube = run(0.001)
    result = ccda.decide(cube).compute()
    assert 0.0007 < (result["optimum_se"] / result["optimum"]).max() <= 0.001
    assert cube.encoding["fits_run"] == 4 * cube.sizes["replicate"] > 200
    with pytest.warns(ccda.CcdaWarning, match="not reached at the cap of 600"):
        assert run(0.0001, max_replicates=600).sizes["replicate"] == 600


def test_workers_with_other_packages_are_refused_or_warned_of():
    mine = {"python": "3.11.7", "ccda-dask": "0.1.0", "jax": "0.10.2"}
    compare(mine, {"w": mine | {"python": "3.11.9"}})
    with pytest.raises(ccda.InputError, match=r"ccda-dask is 0\.1\.0 here but missing on worker w"):
        compare(mine, {"w": {"python": "3.11.7"}})
    with pytest.warns(ccda.CcdaWarning, match=r"jax is 0\.10\.2 here but 0\.11\.0"):
        compare(mine, {"w": mine | {"jax": "0.11.0"}})


SCRIPT = """
import os, sys, psutil, numpy as np
import ccda_dask as ccda
from tests.plain_models import Mean, DATA

class Mine(Mean):
    def misbehave(self, x):
        family = [top := psutil.Process(CLIENT), *top.children(recursive=True)]
        open("listening", "a").writelines(
            f"{c.laddr.ip}\\n" for p in family for c in p.net_connections() if c.status == "LISTEN"
        )

CLIENT, before = os.getpid(), dict(os.environ)
cube = ccda.run([Mine()], DATA, "store.zarr", 1)
assert cube["status"].values.item() == 1 and dict(os.environ) == before
assert "jax" not in sys.modules
print("ran once")
"""


def test_a_script_without_a_guard_gets_a_cluster_on_loopback(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout == "ran once\n", done.stderr
    assert "Bootstrap fits: 1/1" in done.stderr
    assert set((tmp_path / "listening").read_text().split()) == {"127.0.0.1"}


class Forgetful(Mean):
    """Keeps its estimate on itself, and changes the fit that it starts from."""

    def fit(self, data, start=None):
        fit = super().fit(data)
        self.mean = fit.parameters["mean"]
        if start is not None:
            start.parameters["sd"] *= 2
        return fit

    def simulate(self, fit, data, rng):
        return {"x": rng.normal(self.mean, fit.parameters["sd"], 12)}


def test_no_fit_can_change_the_truth_of_later_replicates(run, tmp_path):
    assert_same_fits(run([Forgetful()], 30), run([Mean()], 30, store=tmp_path / "clean.zarr"))


def test_what_was_never_observed_is_never_simulated(run):
    class Gappy(Mean):
        def fit(self, data, start=None):
            return super().fit({"x": data["x"][~np.isnan(data["x"])]})

    run([Gappy()], data={"x": np.ma.masked_greater(DATA["x"], 10.5)})
    np.testing.assert_array_equal(
        simulated(run.store).isnull()[0], np.tile(DATA["x"] > 10.5, (6, 1))
    )


def test_resuming_without_p_keeps_it_and_a_new_model_drops_it(run):
    run(PAIR, p=[0.9, 0.1])
    assert run(PAIR[::-1], 7)["p"].values.tolist() == [0.1, 0.9]
    with pytest.warns(ccda.CcdaWarning, match="are dropped"):
        assert run([*PAIR, Mean("c")])["p"].isnull().all()


@dataclass
class Largest:
    name: str = "largest"

    def __call__(self, data, start=None):
        return ccda.Fit({"top": data["x"].max(), "refit": start is not None})


def test_a_job_runs_on_each_replicate_in_place_of_the_refits(run):
    cube = run(PAIR, jobs=[Largest()]).load()
    assert (cube["pivot"].values.tolist(), cube["candidate"].item()) == (["a", "b"], "largest")
    simulated = xr.open_zarr(run.store, group="simulated")["x"].sel(pivot=["a", "b"])
    np.testing.assert_array_equal(cube["top"][:, 0], simulated.values.max(axis=-1))
    assert cube["refit"].all()
    with pytest.raises(ccda.InputError, match="'largest' has no method `fit`"):
        run([Largest()])


def test_a_candidate_that_always_fails_gives_its_own_message(run):
    cube = run([Mean(), Faulty(above=0)])
    for analyse in (ccda.advise, lambda each: ccda.decide(each.isel(pivot=[0])).compute()):
        with pytest.raises(ccda.RunError, match=r"For 'faulty', .* ZeroDivisionError: no fish"):
            analyse(cube)
