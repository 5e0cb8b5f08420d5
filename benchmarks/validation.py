"""The figures of docs/validation.md: the papers' examples at full size, and the errors' honesty."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from harness import DEMO, Bars, demo_study

import ccda_dask as ccda
from ccda_dask.analysis.weights_by_quantity import quantity_sweep
from ccda_dask.compute.cluster import LazyClient


def show(title, values):
    print(
        f"{title}: {np.array2string(np.asarray(values), precision=4, suppress_small=True)}",
        flush=True,
    )


def ccda_example(run, bars):
    cubes = [run(demo_study(), 500, seed)[["ofl", "status", "p"]].load() for seed in range(1, 31)]
    results = xr.concat([ccda.decide(cube) for cube in cubes], "seed")
    for name in ("optimum", "weight"):
        show(f"spread of {name} over 30 seeds", results[name].std("seed", ddof=1))
        show("its mean reported standard error", results[f"{name}_se"].mean("seed"))
    ratios = (results["optimum_se"] / results["optimum"].std("seed", ddof=1)).values
    show(
        "least and greatest ratio of a seed's reported error to the spread",
        [ratios.min(0), ratios.max(0)],
    )
    bars.check(
        "the reported errors are within a factor of 1.5",
        (abs(np.log(ratios.mean(0))) < np.log(1.5)).all(),
    )
    pooled = xr.concat(cubes, "replicate", data_vars="minimal").drop_vars("replicate")
    pooled["replicate"] = np.arange(pooled.sizes["replicate"])
    for title, cube in ("seed 1", cubes[0]), ("15,000 replicates", pooled):
        for keep in ("converged", "finite"):
            result = ccda.decide(cube, keep=keep)
            names = "optimum", "optimum_se", "risk", "p_star"
            show(f"{title}, {keep}: usable", result["usable"].sum() / result["finished"].sum())
            show(f"  {names}", [result[name] for name in names])
    show("weights", ccda.decide(pooled)["weight"])
    check_limit("ccda", pooled, bars)


def check_limit(name, cube, bars):
    share = float((cube["status"] == ccda.Status.ITERATION_LIMIT).mean())
    bars.check(f"{name}: {share:.2%} of refits stop at an iteration limit (1%)", share < 0.01)


def table_2(cube, bars):
    """The means and standard deviations of Example 2's bootstraps, with finite fits kept."""
    check_limit("recruitment", cube, bars)
    for status in ccda.Status:
        if (share := (cube["status"] == status).mean("replicate").values.ravel()).any():
            show(f"  {status.label}", share)
    for name in ("natural_mortality", "umsy", "x0", "sigma", "xpro", "ofl"):
        result = ccda.average(cube, name, ra=0, p="aic", keep="finite").isel(ra=0)
        values = cube[name].where(np.isfinite(cube[name]).all("candidate"))
        first, second = (np.nanmean(values.values**power, axis=-1) for power in (1, 2))
        p, weights = result["p"].values, result["weight"].values
        mixtures = [
            *np.eye(4).reshape(4, 2, 2),
            *(weights * row[:, None] for row in np.eye(2)),
            weights * p[:, None],
            np.outer(p, p),
        ]
        means = np.array([(each * first).sum() for each in mixtures])
        sds = np.sqrt([(each * second).sum() for each in mixtures] - means**2)
        show(f"  Table 2, {name}, mean", means)
        show(f"  Table 2, {name}, sd", sds)
    met = all(24 < means[at] < 37 and sds[at] > 16 for at in (1, 3))
    bars.check("the Ricker refits' OFL has a mean of 24 to 37, and an sd above 16", met)


def ccma_examples(run, bars):
    cube = run(ccda.load_study(DEMO.parent / "order-means" / "study.toml"), 100_000, 1)
    check_limit("order-means", cube, bars)
    sweep = quantity_sweep(cube, ["order_-5"], p="aic").isel(quantity=0)
    relative = sweep["relative_emse"].sel(baseline=["logn alone", "invg alone", "conventional"])
    found = np.array([*np.diag(sweep["weight"]), *relative.values])
    show("order -5: weights and relative EMSE", found)
    bars.check(
        "they are within 0.004 of the paper's",
        np.allclose(found, [1, 0.775, -0.615, -0.745, -0.119], atol=0.004, rtol=0),
    )

    cube = run(ccda.load_study(DEMO.parent / "recruitment" / "study.toml"), 10_000, 1).load()
    table_2(cube, bars)
    show("recruitment: usable", ccda.average(cube)["usable"])
    names = ["umsy", "natural_mortality", "x0", "xmsy", "sigma", "xpro", "ofl"]
    for keep in ("converged", "finite"):
        sweep = quantity_sweep(cube, names, p="aic", keep=keep)
        for name in names:
            one = sweep.sel(quantity=name)
            relative = one["relative_emse"].sel(
                baseline=["beho alone", "rick alone", "conventional"]
            )
            show(f"  {keep}, {name}", [*np.diag(one["weight"]), *relative.values])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, LazyClient(None, None) as cluster:

        def run(study, replicates, seed):
            store = Path(tempfile.mkdtemp(dir=scratch), "a.zarr")
            return ccda.run(
                study.models, study.data, store, replicates, seed, cluster, progress=False
            )

        bars = Bars()
        ccda_example(run, bars)
        ccma_examples(run, bars)
    bars.finish()
