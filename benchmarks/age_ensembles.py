"""The default ensemble by age on real stocks, with and without their model.cfg.

Usage: python benchmarks/age_ensembles.py STORES FOLDER..., where each folder has Lowestoft files
and a model.cfg. It resumes in STORES. The member 'base' is also refitted alone, to more replicates.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

REPLICATES, ALONE = 16, 128


def advise(folder, store, bars):
    options = "--store", store, "--replicates", str(REPLICATES), "--workers", "1", "--json"
    command = [sys.executable, "-m", "ccda_dask", "run", folder, *options]
    advice = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    converged = float((ccda.open_cube(store)["status"] == ccda.Status.CONVERGED).mean())
    usable, status = np.mean(advice["usable"]) / REPLICATES, advice["stock_status"]
    bars.check(
        f"{folder.name}: {len(advice['models'])} models, with {converged:.1%} of the refits and "
        f"{usable:.0%} of the replicates usable (90%). The OFL is {advice['ofl']:,.0f}, the ABC "
        f"{advice['results'][-1]['abc']:,.0f} and the recent catch {advice['recent_catch']:,.0f}. "
        f"B/Bmsy is {status['b_bmsy']['median']:.2f} and F/Fmsy {status['f_fmsy']['median']:.2f}",
        usable >= 0.9,
    )


def refit_alone(folder, store, bars):
    study = ccda.folder_study(folder)
    with LazyClient(None, 1) as cluster:
        settings = {"client": cluster, "progress": False, "series": ["ssb_series"]}
        cube = ccda.run(study.models[:1], study.data, store, ALONE, **settings)
    fit = ccda.open_fits(store).squeeze("model")
    refits = cube["ssb_series"].where(cube["status"] == ccda.Status.CONVERGED).squeeze().load()
    centre = (refits.median("replicate") / fit["biomass"]).values
    spread = (np.log(refits).std("replicate") / fit["biomass_log_sd"]).values
    bars.check(
        f"{folder.name}: the median SSB of the refits is {centre.min():.2f} to {centre.max():.2f} "
        f"of the base fit's (0.9 to 1.1), and {centre[-1]:.2f} in the last year. Their spread is "
        f"{spread.min():.2f} to {spread.max():.2f} of its standard error (0.7 to 1.3), and "
        f"{spread[-1]:.2f} in the last year",
        abs(centre - 1).max() <= 0.1 and abs(spread - 1).max() <= 0.3,
    )


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    bars, (stores, *folders) = Bars(), map(Path, sys.argv[1:])
    for folder in folders:
        bare = stores / f"{folder.name}-without-config"
        shutil.copytree(folder, bare, ignore=lambda *_: ["model.cfg"], dirs_exist_ok=True)
        for one in folder, bare:
            advise(one, stores / f"{one.name}.zarr", bars)
        refit_alone(folder, stores / f"{folder.name}-alone.zarr", bars)
    bars.finish()
