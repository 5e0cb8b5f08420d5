"""The logarithm that runs across lanes, against NumPy's and JAX's."""

import jax
import jax.numpy as jnp
import numpy as np

from ccda_dask.fitting.xla.logarithm import log


def test_it_is_numpys_to_within_rounding():
    rng, limits = np.random.default_rng(0), np.finfo(float)
    edges = [0, -0.0, -1, 1, np.inf, -np.inf, np.nan, limits.tiny, limits.max, 2**0.5, 0.5**0.5]
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 9999)), rng.normal(1, 0.3, 9999), edges])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=2e-15)


def test_second_derivatives_hold_inside_a_loop():
    def hessian(logarithm):
        def last(p):
            year = jax.checkpoint(lambda b, _: (b - p[0] * b * logarithm(b / p[1]), None))
            return jax.lax.scan(year, 1.0, length=5)[0]

        return jax.jacfwd(jax.grad(last))(jnp.array([0.3, 9.0]))

    with jax.enable_x64(True):
        np.testing.assert_allclose(hessian(log), hessian(jnp.log), rtol=1e-12)
