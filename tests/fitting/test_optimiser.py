import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import ccda_dask as ccda
from ccda_dask.fitting.solvers import newton
from ccda_dask.fitting.solvers.derivatives import PRIORS
from ccda_dask.fitting.xla import compiler
from ccda_dask.models.engine.programs import bind


class Function(ccda.LikelihoodModel):
    """Minimises a function of one vector."""

    name = "function"
    observations = ("y",)

    def __init__(self, function, start, **bounds):
        self.function, self.parameter = function, ccda.Parameter(np.array(start, float), **bounds)

    def parameters(self, data):
        return {"x": self.parameter}

    def nll(self, parameters, data):
        return self.function(parameters["x"], data.get("y"))

    def quantities(self, parameters, data):
        return {"first": parameters["x"][0]}

    def simulate(self, fit, data, rng):
        return {}


def test_the_solver_agrees_with_lapack_and_always_leads_downhill():
    rng = np.random.default_rng(0)
    root, vectors = rng.normal(size=(40, 5, 5)), rng.normal(size=(40, 5))
    matrices = root @ root.swapaxes(1, 2) - 0.1 * np.eye(5)
    with jax.enable_x64(True):
        solution, positive = map(np.array, newton.solve(matrices.transpose(1, 2, 0), vectors.T))
    np.testing.assert_array_equal(positive, np.linalg.eigvalsh(matrices)[:, 0] > 0)
    assert 0 < positive.sum() < 40
    expected = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    np.testing.assert_allclose(solution.T[positive], expected[positive], rtol=1e-8)
    assert ((solution.T * vectors).sum(axis=1) > 0).all()


def test_a_likelihood_that_is_a_plain_number():
    fit = Function(lambda x, _: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1]).fit({})
    np.testing.assert_allclose(fit.parameters["x"], 1, atol=1e-6)
    assert fit.max_gradient < 1e-6
    np.testing.assert_allclose(
        fit.min_eigenvalue, np.linalg.eigvalsh(optimize.rosen_hess(np.ones(2)))[0], rtol=1e-4
    )
    assert not jax.config.jax_enable_x64


TIMES = np.linspace(0, 1, 9)
REGRESSION = Function(lambda x, y: ccda.Normal(y, x[0] + x[1] * TIMES, jnp.exp(x[2])), [0, 0, 0])


@given(st.integers(0, 1000), st.sets(st.integers(0, 8), max_size=3))
def test_normal_terms_give_least_squares_and_skip_what_is_missing(seed, missing):
    y = 2 + 3 * TIMES + np.random.default_rng(seed).normal(size=9)
    y[list(missing)] = np.nan
    fit, seen = REGRESSION.fit({"y": y}), ~np.isnan(y)
    line = np.polynomial.Polynomial.fit(TIMES[seen], y[seen], 1).convert()
    sd = np.std(y[seen] - line(TIMES[seen]))
    np.testing.assert_allclose(fit.parameters["x"], [*line.coef, np.log(sd)], atol=1e-5)
    np.testing.assert_allclose(fit.nll, -stats.norm(line(TIMES[seen]), sd).logpdf(y[seen]).sum())


def test_derivatives_agree_with_differences_and_the_information_with_its_formula():
    y = np.array([1, 3, np.nan, 2, 5, 4, 6, 5, 8])
    program, at = bind(REGRESSION.specify({"y": y})).program, np.array([1.0, 2.0, 0.3])
    lanes = {"y": np.repeat(y[:, None], program.width, axis=1)}

    def evaluated(method, point):
        with jax.enable_x64(True):
            return [
                np.asarray(each)[..., 0]
                for each in program.evaluate(
                    method, np.repeat(point[:, None], program.width, 1), lanes
                )
            ]

    value, gradient, hessian = evaluated("exact", at)
    ahead, behind = (
        [evaluated("exact", at + side * step) for step in np.eye(3)] for side in (1e-6, -1e-6)
    )
    for part, derivative in enumerate((gradient, hessian)):
        differences = [(a[part] - b[part]) / 2e-6 for a, b in zip(ahead, behind, strict=True)]
        np.testing.assert_allclose(derivative, differences, rtol=1e-6)
    design = np.array([np.ones(9), TIMES])[:, ~np.isnan(y)]
    information = np.diag([0, 0, 2.0 * 8])
    information[:2, :2] = design @ design.T / np.exp(0.6)
    for found, expected in zip(
        evaluated("scoring", at), (value, gradient, information), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_priors_add_their_closed_form_and_only_in_the_lanes_that_have_them():
    model = Function(lambda x, y: ccda.Normal(y, x, 0.2), [0.5, 0.5], lower=0, upper=1)
    y, point, centre, precision = np.array([0.3, 0.6]), np.array([-1.0, 0.7]), np.log(0.4), 2.0
    bound = bind(model.specify({"y": y}))
    lanes = bound.lanes(bound.program.width)
    lanes[PRIORS][:, 1, 0] = centre, precision
    points = np.repeat(point[:, None], bound.program.width, 1)

    x = special.expit(point)
    slope, bend, score = x * (1 - x), x * (1 - x) * (1 - 2 * x), (x - y) / 0.04
    for lane, weight in enumerate([np.array([0, precision**2]), 0]):
        pull = weight * (np.log(x) - centre)
        information = slope**2 / 0.04 + weight * (1 - x) ** 2
        value = -stats.norm.logpdf(y, x, 0.2).sum()
        value -= stats.norm.logpdf(np.log(x[1]), centre, 1 / precision) if lane == 0 else 0
        diagonals = {"scoring": information, "exact": information + score * bend - pull * slope}
        for method, diagonal in diagonals.items():
            expected = value, score * slope + pull * (1 - x), np.diag(diagonal)
            found = bound.program.evaluate(method, points, lanes)
            for each, closed_form in zip(found, expected, strict=True):
                np.testing.assert_allclose(each[..., lane], closed_form, rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "bounds", "status", "words"),
    [
        (lambda x, _: x[0] + (x[1] - 2) ** 2, {"lower": 0}, "FLAT_HESSIAN", "x[0] runs off"),
        (lambda x, _: -x[0] + (x[1] - 2) ** 2, {}, "ITERATION_LIMIT", "x[0] runs off"),
        (lambda x, _: jnp.sum(x) * jnp.nan, {}, "NOT_FINITE", "impossible values"),
    ],
)
def test_each_failure_has_a_status_and_a_reason(function, bounds, status, words):
    fit = Function(function, [1, 1], **bounds).fit({})
    assert (fit.status.name, fit.converged) == (status, False)
    assert words in fit.reason


def test_a_fit_that_leans_on_a_wall_has_not_converged():
    assert not Function(lambda x, _: jnp.where(x[0] > 1, x[0] ** 2, jnp.nan), [3]).fit({}).converged


def test_several_starts_find_the_better_of_two_optima():
    model = Function(lambda x, _: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0], [0.9])
    assert model.fit({}, start=ccda.Fit({}, {"x": [0.9]})).quantities["first"] > 0
    assert model.fit({}).quantities["first"] < 0


def test_an_option_that_xla_drops_costs_only_speed(monkeypatch):
    monkeypatch.setitem(compiler._OPTIONS, "xla_option_of_the_past", True)
    with jax.enable_x64(True):
        assert compiler.compiled(lambda x: x + 1, np.ones(1))(np.ones(1)) == 2
