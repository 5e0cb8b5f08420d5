"""The residuals, Mohn's rho and the surveys left out of the model by age, against SAM's.

Usage: python benchmarks/sam_diagnostics.py FOLDER..., each with SAM's file names, a model.cfg and
two or more surveys. It needs R with SAM's package `stockassessment`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

PEELS = 3
PEER = Path(__file__).parent.absolute() / "tmb" / "diagnose_sam.R"
# For its residuals SAM gives the first states a wide prior, where ours is flat.
SETTLING_YEARS = 3


def compare(folder, theirs, cluster, bars):
    model = ccda.StateSpaceAge(**ccda.read_sam_config(folder / "model.cfg"))
    data, settings = ccda.read_lowestoft(folder), {"client": cluster, "progress": False}

    table = pd.read_csv(theirs / "residuals.csv").dropna(subset=["observation", "residual"])
    table = table[table["year"] >= data["year"][SETTLING_YEARS]]
    ages = np.maximum(table["age"] - data["age"][0], 0)
    cells = table["year"] - data["year"][0], table["fleet"] - 1, ages
    ours = model.history(model.fit(data), data)["residual_at_age"][cells]
    both = table.assign(ours=ours)[["ours", "residual"]].dropna()
    gaps, correlation = abs(both["ours"] - both["residual"]), both.corr().iloc[0, 1]
    bars.check(
        f"{folder.name}: {len(both)} residuals have a correlation of {correlation:.4f} (0.99), a "
        f"median difference of {gaps.median():.3f} and a largest of {gaps.max():.2f}",
        correlation > 0.99,
    )

    peels = ccda.retrospective([model], data, PEELS, **settings)
    rhos = [peels[name].item() for name in ("recruitment_rho", "mohns_rho", "fbar_rho")]
    gap = abs(rhos - np.loadtxt(theirs / "rho.txt")).max()
    bars.check(f"{folder.name}: the three rhos differ by at most {gap:.1g} (0.001)", gap < 0.001)

    without = ccda.leave_out([model], data, **settings)["biomass"].values[0, 1:]
    gap = np.nanmax(abs(without.T / pd.read_csv(theirs / "without.csv").to_numpy() - 1))
    bars.check(f"{folder.name}: without a survey, SSB differs by {gap:.2%} (0.5%)", gap < 0.005)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    bars = Bars()
    with LazyClient(None, 1) as cluster:
        for folder in map(Path, sys.argv[1:]):
            with tempfile.TemporaryDirectory() as scratch:
                command = ["Rscript", PEER, folder.absolute(), str(PEELS)]
                subprocess.run(command, cwd=scratch, check=True, stdout=subprocess.DEVNULL)
                compare(folder, Path(scratch), cluster, bars)
    bars.finish()
