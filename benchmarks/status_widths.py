"""The width of one state-space model's status intervals, over that of spict's, and both ICES rules.

Usage: python status_widths.py FOLDER, which holds polacheck_albacore.csv and the other two.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

REFERENCE = Path(__file__).parent.parent / "tests" / "reference" / "spict_fits.csv"

if __name__ == "__main__":
    bars = Bars()
    with LazyClient(None, None) as cluster, tempfile.TemporaryDirectory() as scratch:
        for row in pd.read_csv(REFERENCE).query("shape_fixed").itertuples():
            data = ccda.table_study(Path(sys.argv[1], f"polacheck_{row.stock}.csv"), ["fox"]).data
            model = ccda.StateSpaceProduction(shape=2, steps=row.steps, default_priors="spict")
            cube = ccda.run([model], data, f"{scratch}/{row.Index}", 500, client=cluster)
            result = ccda.advise(cube.load(scheduler="threads"), ra=0)
            catch = result["ices_advice"].item()
            print(f"{row.stock}, {row.steps} steps, ICES: {catch:.4g} against {row.ices_tac:.4g}")
            for name in ("b_bmsy", "f_fmsy"):
                _, lower, upper = result[name].values
                ours, theirs = np.log(upper / lower) / (2 * 1.645), getattr(row, f"se_log_{name}")
                error = (cube[f"base_{name}_se"] / cube[f"base_{name}"]).item()
                bars.check(
                    f"{row.stock}, {row.steps} steps, {name}: {ours:.3f} against {theirs:.3f}, "
                    f"{ours / theirs:.2f} times (0.7 to 1.3). The base fit's is {error:.3f}; "
                    f"{result['usable'].item()} refits are usable",
                    abs(ours / theirs - 1) <= 0.3,
                )
    bars.finish()
