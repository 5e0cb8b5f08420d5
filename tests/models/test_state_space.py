"""The Laplace approximation against a Kalman filter, dense algebra, and a posterior."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ccda_dask as ccda
from ccda_dask.fitting.laplace import band

RNG = np.random.default_rng(3)
LEVEL = 2 + np.cumsum(RNG.normal(0, 0.3, 25))
DATA = {"y": LEVEL + RNG.normal(0, 0.4, 25), "z": RNG.normal(0, 1, 25)}
DATA["y"][[0, 7, 8]] = np.nan


@dataclass
class Linear(ccda.StateSpaceModel):
    """x[t+1] = phi x[t] + drift + 0.2 z[t] + error. The drift's prior is not a Normal term."""

    name: str = "linear"
    known: bool = False
    observations = ("y",)

    def parameters(self, data):
        rest = {"phi": 0.8, "process": 0.3, "noise": 0.4}
        positive = {n: ccda.Parameter(v, lower=0, fixed=self.known) for n, v in rest.items()}
        return positive | {"drift": ccda.Parameter(0.0)}

    def states(self, data):
        return {"x": np.zeros(len(data["y"]))}

    def first(self, p, now):
        return {"x": (2.0, 1.0)}

    def transition(self, p, state, now):
        return {"x": (p["phi"] * state["x"] + p["drift"] + 0.2 * now["z"], p["process"])}

    def observe(self, p, state, now):
        return ccda.Normal(now["y"], state["x"], p["noise"])

    def nll(self, p, data):
        return ccda.Penalty("drift", (p["drift"] - 0.5) ** 2 / (2 * 0.1**2))

    def quantities(self, p, data):
        return {"ofl": p["x"][-1] + 10, "drift": p["drift"], "x_series": p["x"]}

    def simulate(self, fit, data, rng):
        return {"y": rng.normal(fit.states["x"], fit.parameters["noise"])}


def kalman(phi, process, noise, drift):
    """Return the negative log-likelihood, and the last state's mean and variance."""
    mean, variance, nll = 2.0, 1.0, 0.0
    for y, z in zip(DATA["y"], DATA["z"], strict=True):
        if not np.isnan(y):
            nll -= stats.norm.logpdf(y, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        last = mean, variance
        mean, variance = phi * mean + drift + 0.2 * z, phi**2 * variance + process**2
    return nll, *last


def test_a_linear_model_is_fitted_as_by_a_kalman_filter():
    fit = Linear().fit(DATA)
    best = optimize.minimize(
        lambda x: kalman(*x)[0] + (x[3] - 0.5) ** 2 / 0.02,
        [0.8, 0.3, 0.4, 0.5],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13, "maxfev": 5000},
    )
    assert fit.converged
    np.testing.assert_allclose(list(fit.parameters.values()), best.x, rtol=1e-5)
    nll, last, _ = kalman(**fit.parameters)
    assert (fit.nll, fit.states["x"][-1]) == pytest.approx((nll, last), rel=1e-10)


def test_refits_of_a_linear_model_are_its_posterior():
    from ccda_dask.core.rules import CURRENT, Replicate, fitting_under
    from ccda_dask.models.engine.batch import refit_in_batches

    # With the rest known, the likelihood is quadratic in the drift, and the last state linear.
    (low, _, _), (middle, at_0, given), (high, at_1, _) = (
        kalman(0.8, 0.3, 0.4, d) for d in (-1, 0, 1)
    )
    variance = 1 / (low + high - 2 * middle + 100)
    drift, slope = variance * (50 - (high - low) / 2), at_1 - at_0
    mean = np.array([10 + at_0 + slope * drift, drift])
    covariance = variance * np.outer([slope, 1], [slope, 1]) + np.diag([given, 0])

    model, count = Linear(known=True), 4000
    with fitting_under(CURRENT):
        base = model.fit(DATA)
    errors = [base.standard_errors[name] for name in ("ofl", "drift")]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    rng, rows = np.random.default_rng(0), np.arange(count)
    drawn = {"y": np.array([model.simulate(base, DATA, rng)["y"] + 0 * DATA["y"] for _ in rows])}
    labels = [Replicate(1, "linear", row) for row in range(count)]
    batches = list(
        refit_in_batches({0: (model, base)}, DATA, drawn, 0 * rows, rows, CURRENT, labels)
    )
    values = np.array(
        [np.concatenate([b.values[name] for b in batches]) for name in ("ofl", "drift")]
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance), values - mean[:, None])
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=0.09)
    with fitting_under(CURRENT, labels[5]):
        alone = model.fit(DATA | {"y": drawn["y"][5]}, base)
    assert alone.quantities["ofl"] == pytest.approx(values[0, 5], rel=1e-9)


@pytest.mark.parametrize(("size", "totals", "steps"), [(1, 1, 1), (2, 2, 3), (3, 0, 2)])
def test_the_band_is_eliminated_as_its_dense_matrix(size, totals, steps):
    rng, count = np.random.default_rng(size), 4 * steps
    roots = rng.normal(size=(count, 2 * size, 2 * size))
    blocks = roots @ roots.swapaxes(1, 2) + np.eye(2 * size)
    blocks[0, size:] = blocks[0, :, size:] = 0
    flows, ends = rng.normal(size=(totals, size, count)), np.arange(count) % steps == steps - 1
    weights = (np.eye(totals) + 0.3) * ends[:, None, None]
    dense = np.zeros((count, size, count, size))
    for i in range(count):
        for row, column in np.ndindex(2, 2):
            part = blocks[i].reshape(2, size, 2, size)[row, :, column]
            dense[i - row, :, i - column] += part
        year = flows * (np.arange(count) // steps == i // steps)
        dense += np.einsum("kai,kl,lbj->iajb", year, weights[i], year)
    dense, vector = dense.reshape(count * size, -1), rng.normal(size=(count, size))

    def upper(matrices):
        pairs = zip(*np.triu_indices(matrices.shape[1]), strict=True)
        return {(int(a), int(b)): jnp.array(matrices[:, a, b, None]) for a, b in pairs}

    with jax.enable_x64(True):
        lists = [[jnp.array(each[:, None]) for each in flow] for flow in flows]
        matrix = band.Band(upper(blocks), lists, upper(weights), ends[:, None] if totals else None)
        # A quarter of each entry is given by the step after it.
        before = np.vstack([np.ones(size), vector[:-1] / 4])
        own = vector - np.vstack([before[1:], np.zeros(size)])
        solution, positive = band.solve(matrix, list(np.hstack([own, before]).T[..., None]))
        volume = band.log_determinant(matrix, size)[0]
    assert positive.all()
    np.testing.assert_allclose(volume, np.linalg.slogdet(dense)[1], rtol=1e-12)
    np.testing.assert_allclose(np.hstack(solution).ravel(), np.linalg.solve(dense, vector.ravel()))


@pytest.mark.parametrize(
    ("method", "result", "words"),
    [
        ("states", {"x": [0, np.nan]}, "a finite value of each state"),
        ("states", {"drift": np.zeros(25)}, "as a state and a parameter"),
        ("transition", {"x": 0.0}, "from transition a mean and a standard deviation"),
        ("first", {"y": (0.0, 1.0)}, "from first a mean"),
        ("observe", ccda.Penalty("a", 0.0), "Return it from nll"),
    ],
)
def test_a_breach_of_the_contract_is_named(method, result, words):
    with pytest.raises(ccda.InputError, match=words):
        type("Wrong", (Linear,), {method: lambda *_: result})().fit(DATA)


def test_only_a_fit_with_states_may_have_a_series_that_starts_late():
    late, states = {"series": np.array([np.nan, 1, 2])}, {"x": np.zeros(2)}
    assert not ccda.Fit(late).converged
    assert ccda.Fit(late, states=states).converged
    assert not ccda.Fit({"series": np.array([1, np.nan, 2])}, states=states).converged
