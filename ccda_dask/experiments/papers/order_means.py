"""The bias of CCMA's two targets, in that paper's Example 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ccda_dask.models.distributions import Distribution, Lognormal

_SAMPLES_AT_ONCE = 50


def target_bias(
    models: Sequence[Distribution],
    *,
    mean: float = 10.0,
    cv: float = 2.0,
    size: int = 20,
    samples: int = 1000,
    replicates: int = 100,
    seed: int = 0,
) -> xr.Dataset:
    """Return the relative bias of CCMA's two targets, and its standard error (Figure 4).

    Each of ``samples`` data sets holds ``size`` lognormal values with this ``mean`` and ``cv``.
    The target ``base`` is a model's estimate from the data set, and ``mean`` is its mean estimate
    over ``replicates`` data sets simulated from that fit. The estimates have closed forms, so
    this takes a few array operations and no cluster.
    """
    variance = np.log1p(cv**2)
    truth = {"mu": np.log(mean) - variance / 2, "sigma": np.sqrt(variance)}
    lognormal = Lognormal(orders=models[0].orders)
    rng = np.random.default_rng(seed)
    observed = lognormal.draw(rng, (samples, size), **truth)
    targets = []
    for model in (replace(each, orders=lognormal.orders) for each in models):
        means = []
        for part in np.array_split(observed, -(-samples // _SAMPLES_AT_ONCE)):
            fitted = {name: each[:, None, None] for name, each in model.estimate(part).items()}
            drawn = model.draw(rng, (len(part), replicates, size), **fitted)
            means.append(model.order_means(**model.estimate(drawn)).mean(axis=1))
        targets.append([model.order_means(**model.estimate(observed)), np.concatenate(means)])
    errors = xr.DataArray(
        np.array(targets) / lognormal.order_means(**truth) - 1,
        {
            "model": [m.name for m in models],
            "target": ["base", "mean"],
            "order": list(lognormal.orders),
        },
        ("model", "target", "sample", "order"),
    )
    return xr.Dataset(
        {"bias": errors.mean("sample"), "bias_se": errors.std("sample", ddof=1) / samples**0.5}
    )
