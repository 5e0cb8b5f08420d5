"""Refits against the posterior of a linear-Gaussian model, which has a closed form."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.scipy import stats as densities
from scipy import stats

import ccda_dask as ccda
from tests.support import assert_same_fits

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
X = np.column_stack([np.ones(8), np.linspace(0, 1, 8)])
DATA = {"y": X @ [5, 2] + np.random.default_rng(0).normal(0, 0.7, 8)}
SD, REPLICATES = 0.7, 4000
# The penalties are on the intercept, and on the slope less the intercept.
ROWS, TARGET = np.array([[1.0, 0], [-1, 1]]), np.array([4.0, -3])


@dataclass
class Line(ccda.LikelihoodModel):
    name: str = "line"
    prior_sd: float = 0.3
    form: str = "normal"
    observations = ("y",)

    def parameters(self, data):
        return {"b": ccda.Parameter(np.zeros(2))}

    def nll(self, p, data):
        prior = ccda.Normal(TARGET, ROWS @ p["b"], self.prior_sd)
        if self.form == "number":
            prior = jnp.sum((prior.observed - prior.mean) ** 2) / (2 * self.prior_sd**2)
        return [ccda.Normal(data["y"], X @ p["b"], SD), ccda.Penalty("line", prior)]

    def quantities(self, p, data):
        return {"ofl": p["b"][0], "slope": p["b"][1]}

    def simulate(self, fit, data, rng):
        return {"y": rng.normal(X @ fit.parameters["b"], SD)}

    @property
    def precision(self):
        return ROWS.T @ ROWS / self.prior_sd**2

    @property
    def covariance(self):
        return np.linalg.inv(X.T @ X / SD**2 + self.precision)

    @property
    def mean(self):
        return self.covariance @ (X.T @ DATA["y"] / SD**2 + ROWS.T @ TARGET / self.prior_sd**2)


def refits(cube, pivot, candidate):
    one = cube.sel(pivot=pivot, candidate=candidate)
    assert (one["status"] == 1).all()
    return np.array([one["ofl"], one["slope"]])


def assert_distributed(values, mean, covariance):
    """Whitened, they have a mean of 0 and a covariance of 1, within four Monte Carlo errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), values - np.reshape(mean, (-1, 1)))
    error = 4 / np.sqrt(white.shape[1])
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=error)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=error * np.sqrt(2))


@pytest.mark.parametrize("form", ["normal", "number"])
def test_one_models_refits_are_its_posterior(run, form):
    model = Line(form=form)
    cube = run([model], REPLICATES, DATA).load()
    assert_distributed(refits(cube, "line", "line"), model.mean, model.covariance)
    errors = [cube["base_ofl_se"].item(), cube["base_slope_se"].item()]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(model.covariance)), rtol=1e-6)
    hat = np.trace(model.covariance @ X.T @ X) / SD**2
    assert cube["base_effective_parameters"].item() == pytest.approx(hat, abs=1e-5)
    nll = -stats.norm.logpdf(DATA["y"], X @ model.mean, SD).sum()
    assert cube["base_nll"].item() == pytest.approx(nll)
    assert ccda.advise(cube).attrs["warning_codes"] == ""


def test_several_models_centre_on_their_own_fits_and_share_their_draws(run):
    models = tight, loose = Line("tight"), Line("loose", 1.0)
    cube = run([*models, Line("twin")], REPLICATES, DATA).load()
    information = X.T @ X / SD**2
    for pivot in models:
        for each in models:
            mean = each.covariance @ (information @ pivot.mean + each.precision @ each.mean)
            assert_distributed(refits(cube, pivot.name, each.name), mean, each.covariance)
    np.testing.assert_allclose(refits(cube, "loose", "twin"), refits(cube, "loose", "tight"))
    shared = tight.covariance @ (information + ROWS.T @ ROWS / 0.3) @ loose.covariance
    found = np.cov(refits(cube, "tight", "tight"), refits(cube, "tight", "loose"))[:2, 2:]
    np.testing.assert_allclose(found, shared, atol=0.1 * abs(shared).max())
    aic = 2 * cube["base_nll"] + 2 * cube["base_effective_parameters"]
    np.testing.assert_allclose(ccda.advise(cube)["delta_aic"], aic - aic.min())


def test_kept_priors_are_too_narrow_and_biased_and_the_store_keeps_that_rule(run):
    model = Line()
    run([model], 10, DATA, redraw="observations")
    cube = run([model], REPLICATES, DATA).load()
    gain = model.covariance @ X.T / SD**2
    mean = model.mean + gain @ (X @ model.mean - DATA["y"])
    assert_distributed(refits(cube, "line", "line"), mean, gain @ gain.T * SD**2)
    assert ccda.advise(cube).attrs["warning_codes"].split() == ["narrow", "bias"]
    with pytest.raises(ccda.InputError, match="redraw changed from 'observations' to 'all'"):
        run([model], REPLICATES, DATA, redraw="all")
    with pytest.raises(ccda.InputError, match="redraw must be"):
        run([model], REPLICATES, DATA, redraw="priors")


class Wrapped(Line):
    """Its own `fit` takes it out of the batches."""

    def fit(self, data, start=None):
        return super().fit(data, start)


@pytest.mark.parametrize("form", ["normal", "number"])
def test_draws_depend_only_on_the_seed_the_pivot_and_the_replicate(run, tmp_path, form):
    whole = run([Line(form=form), Line("other", 1.0, form)], 8, DATA, tmp_path / "whole.zarr")
    run([Wrapped(form=form)], 3, DATA)
    assert_same_fits(run([Wrapped(form=form)], 8, DATA), whole)


class Level(Line):
    """A lognormal prior is conjugate to lognormal data."""

    def parameters(self, data):
        return {"level": ccda.Parameter(1.0, lower=0, prior=(100, 0.25))}

    def nll(self, p, data):
        return ccda.Normal(data["y"], jnp.log(p["level"]), SD)

    def quantities(self, p, data):
        return {"ofl": p["level"], "ofl_se": 7.0}

    def simulate(self, fit, data, rng):
        return {"y": rng.normal(np.log(fit.parameters["level"]), SD, 8)}


def test_a_parameters_own_prior_is_redrawn(run):
    cube = run([Level()], REPLICATES, DATA)
    variance = 1 / (8 / SD**2 + 16)
    mean = variance * (DATA["y"].sum() / SD**2 + 16 * np.log(100))
    assert_distributed(np.log(cube["ofl"].values[0]), mean, [[variance]])
    # A quantity keeps a name that a standard error would have had.
    assert xr.open_zarr(run.store)["base_ofl_se"].values.tolist() == [7]


class Share(Level):
    """Only a beta prior tells of the share."""

    def parameters(self, data):
        return {"level": ccda.Parameter(1.0, lower=0), "share": ccda.Parameter(0.5, 0, 1)}

    def nll(self, p, data):
        return [
            super().nll(p, data),
            ccda.Penalty("share", -densities.beta.logpdf(p["share"], 4, 3)),
        ]

    def quantities(self, p, data):
        return {"ofl": p["share"]}


def test_a_beta_prior_gives_about_its_own_spread_and_never_runs_off(run):
    cube = run([Share()], 1000, DATA).load()
    assert (cube["status"] == 1).all()
    # On the optimiser's logit scale, the term is the density of a Beta(3, 2).
    assert cube["ofl"].mean() == pytest.approx(stats.beta(3, 2).mean(), abs=0.02)
    assert cube["ofl"].std() == pytest.approx(stats.beta(3, 2).std(), rel=0.15)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (ccda.Penalty("level", ccda.Normal(0, 0, 1)), "two penalties or priors named 'level'"),
        (ccda.Penalty(ccda.Normal(0, 0, 1), "level"), "not a name and one term"),
    ],
)
def test_a_penalty_that_cannot_be_redrawn_is_refused(penalty, message):
    class Faulty(Level):
        def nll(self, p, data):
            return [super().nll(p, data), penalty]

    with pytest.raises(ccda.InputError, match=message):
        Faulty().fit(DATA)
