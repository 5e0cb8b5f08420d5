"""The Laplace approximation of dense blocks, against a Kalman filter and dense algebra."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ccda_dask as ccda
from ccda_dask.core.rules import CURRENT, Replicate, fitting_under
from ccda_dask.fitting.laplace import blocks, paths
from ccda_dask.fitting.xla.compiler import compiled
from ccda_dask.models.engine.batch import refit_in_batches

SIZE, YEARS, RNG = 5, 21, np.random.default_rng(1)
CARRIED = 0.5 * np.eye(SIZE) + 0.4 * np.eye(SIZE, k=-1)
SHOCKS = RNG.normal(0, 0.3, (YEARS, SIZE)) + RNG.normal(0, 0.3, (YEARS, 1))
STATES = np.zeros((YEARS, SIZE))
for year in range(1, YEARS):
    STATES[year] = CARRIED @ STATES[year - 1] + SHOCKS[year]
DATA = {"y": STATES + RNG.normal(0, 0.4, STATES.shape)}
DATA["y"][1:][RNG.random((YEARS - 1, SIZE)) < 0.1] = DATA["y"][7] = np.nan


@dataclass
class Cohorts(ccda.StateSpaceModel):
    """A linear model of a vector, whose errors are correlated, and whose first state is flat."""

    name: str = "cohorts"
    observations = ("y",)
    pad_years = 8

    def parameters(self, data):
        sds = {name: ccda.Parameter(0.3, lower=0) for name in ("process", "noise")}
        return sds | {"rho": ccda.Parameter(0.3, 0, 1)}

    def states(self, data):
        return {"x": np.zeros(data["y"].shape)}

    def first(self, p, now):
        return {"x": None}

    def transition(self, p, state, now):
        return {"x": (CARRIED @ state["x"], p["process"])}

    def correlations(self, p):
        return {"x": p["rho"] + (1 - p["rho"]) * jnp.eye(SIZE)}

    def observe(self, p, state, now):
        return ccda.Normal(now["y"], state["x"], p["noise"])

    def quantities(self, p, data):
        return {"ofl": 10 + p["x"][-1].sum()}

    def simulate(self, fit, data, rng):
        return {"y": rng.normal(fit.states["x"], fit.parameters["noise"]) + 0 * data["y"]}


def kalman(process, noise, rho):
    """Return the negative log-likelihood, and the mean and variance of the last state's sum.

    After a flat prior, the first year's observations give the first state, and integrate to 1.
    """
    mean, variance, nll = DATA["y"][0], noise**2 * np.eye(SIZE), 0.0
    for y in DATA["y"][1:]:
        mean = CARRIED @ mean
        variance = CARRIED @ variance @ CARRIED.T + process**2 * (rho + (1 - rho) * np.eye(SIZE))
        if (seen := ~np.isnan(y)).any():
            total = variance[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum())
            nll -= stats.multivariate_normal.logpdf(y[seen], mean[seen], total)
            gain = variance[:, seen] @ np.linalg.inv(total)
            mean, variance = mean + gain @ (y - mean)[seen], variance - gain @ variance[seen]
    return nll, mean.sum(), variance.sum()


def test_a_users_vector_model_is_fitted_and_redrawn_as_a_kalman_filter_has_it():
    model = Cohorts()
    with fitting_under(CURRENT):
        fit = model.fit(DATA)
    options = {"xatol": 1e-7, "fatol": 1e-11}
    best = optimize.minimize(
        lambda x: kalman(*x)[0], [0.4] * 3, method="Nelder-Mead", options=options
    )
    nll, last, variance = kalman(**fit.parameters)
    assert fit.converged
    np.testing.assert_allclose(list(fit.parameters.values()), best.x, rtol=1e-5)
    assert (fit.nll, fit.quantities["ofl"]) == pytest.approx((nll, 10 + last), rel=1e-10)

    steps = 1e-4 * np.eye(3)
    slope = np.array([kalman(*best.x + a)[1] - kalman(*best.x - a)[1] for a in steps]) / 2e-4
    hessian = [
        [
            sum(i * j * kalman(*best.x + i * a + j * b)[0] for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    error = np.sqrt(variance + slope @ np.linalg.solve(np.divide(hessian, 4e-8), slope))
    assert fit.standard_errors["ofl"] == pytest.approx(error, rel=1e-4)

    rng, rows = np.random.default_rng(0), np.arange(256)
    drawn = {"y": np.array([model.simulate(fit, DATA, rng)["y"] for _ in rows])}
    labels = [Replicate(1, "cohorts", row) for row in rows.tolist()]
    (batch,) = refit_in_batches({0: (model, fit)}, DATA, drawn, 0 * rows, rows, CURRENT, labels)
    assert batch.values["ofl"].mean() == pytest.approx(10 + last, abs=0.2 * error)
    assert batch.values["ofl"].std() == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("lags", [1, 3])
def test_blocks_are_eliminated_as_their_dense_matrix(lags):
    rng, years, size = np.random.default_rng(lags), 6, 3
    year = np.arange(years * size) // size
    root = rng.normal(size=(year.size, year.size)) * (
        abs(year - year[:, None] - lags / 2) <= lags / 2
    )
    dense, vector = root @ root.T + np.eye(year.size), rng.normal(size=(years, size, 1))

    def band(matrix):
        wide = np.pad(matrix, [(0, 0), (0, lags * size)]).reshape(years, size, -1)
        return np.array([wide[at, :, at * size : (at + lags + 1) * size] for at in range(years)])

    def eliminated(rows, vector):
        factors, pivots = blocks.factored(rows[:, :, :size], rows[:, :, size:])
        inverse = jnp.concatenate(blocks.selected_inverse(factors), axis=2)
        return pivots, blocks.solved(factors, vector), inverse

    with jax.enable_x64(True):
        arguments = band(dense)[..., None], vector
        pivots, solution, inverse = map(np.asarray, compiled(eliminated, *arguments)(*arguments))
    expected = np.linalg.inv(dense)
    assert np.log(pivots).sum() == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(solution.ravel(), expected @ vector.ravel())
    np.testing.assert_allclose(inverse[..., 0], band(expected), atol=1e-12)
    columns = np.dstack(list(paths.deviations(band(dense), 7))).reshape(year.size, -1)
    np.testing.assert_allclose(columns @ columns.T, expected, atol=1e-12)
