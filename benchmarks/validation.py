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


def ccma_examples(run, bars):
    cube = run(ccda.load_study(DEMO.parent / "order-means" / "study.toml"), 100_000, 1)
    sweep = quantity_sweep(cube, ["order_-5"], p="aic").isel(quantity=0)
    relative = sweep["relative_emse"].sel(baseline=["logn alone", "invg alone", "conventional"])
    found = np.array([*np.diag(sweep["weight"]), *relative.values])
    show("order -5: weights and relative EMSE", found)
    bars.check(
        "they are within 0.004 of the paper's",
        np.allclose(found, [1, 0.775, -0.615, -0.745, -0.119], atol=0.004, rtol=0),
    )

    cube = run(ccda.load_study(DEMO.parent / "recruitment" / "study.toml"), 10_000, 1)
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
