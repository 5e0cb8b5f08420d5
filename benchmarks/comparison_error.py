"""The Monte Carlo error that `compare` states, against the scatter of its change over seeds.

Give it the studies of an earlier and a later year, and a folder in which to keep their stores.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

SEEDS, REPLICATES = range(1, 25), 200

if __name__ == "__main__":
    warnings.simplefilter("ignore", ccda.CcdaWarning)
    *paths, folder = map(Path, sys.argv[1:])
    studies, results = dict(zip("ab", map(ccda.load_study, paths), strict=True)), []
    with LazyClient(None, 2) as cluster:
        for seed in SEEDS:
            settings = {"seed": seed, "client": cluster.get(), "progress": False}
            cubes = (
                ccda.run(
                    one.models, one.data, folder / f"{name}{seed}.zarr", REPLICATES, **settings
                )
                for name, one in studies.items()
            )
            results.append(ccda.compare(*cubes)[["change", "change_error"]])
    over_seeds = xr.concat(results, "seed")
    scatter = over_seeds["change"].sum("part").std("seed", ddof=1)
    stated = np.sqrt((over_seeds["change_error"] ** 2).mean("seed"))
    median = over_seeds["change_error"].median("seed")
    print(xr.Dataset({"scatter": scatter, "stated": stated, "median": median}).to_dataframe())
