"""The coverage of state-space models, and of Schaefer and Fox, when the truth has process error.

Usage: python process_error.py STORES [TABLE]. The truths are the state-space models' fits to the
table, or else to a simulated stock. Both ensembles get the same data sets. It resumes in STORES.
"""

import sys
from pathlib import Path

import pandas as pd
from harness import Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support import simulated_stock

TRIALS, REPLICATES = 200, 50


def main(stores, table=None):
    Path(stores).mkdir(exist_ok=True)
    if table is None:
        pd.DataFrame(simulated_stock(35)).to_csv(table := Path(stores, "stock.csv"), index=False)
    study, bars = ccda.table_study(table), Bars()
    truths = study.models.former
    ensembles = {"state-space": truths, "schaefer,fox": [ccda.Schaefer(), ccda.Fox()]}
    with LazyClient(None, None) as cluster:
        for name, models in ensembles.items():
            found = ccda.evaluate(
                *(models, study.data, Path(stores, f"{name}.zarr"), TRIALS, REPLICATES),
                truths=truths,
                p="aic" if name == "state-space" else None,
                client=cluster,
            ).sel(approach="CCDA")
            print(name, f"{int(found['trials'].sum())} trials")
            for measure in ("bias", "rmse", "loss", "coverage", "overfishing"):
                value, error = (float(found[measure + end]) for end in ("", "_se"))
                print(f"  {measure}: {value:.3f} ({error:.3f})")
            if name == "state-space":
                bars.check("its 90% intervals cover 85% to 95%", 0.85 <= found["coverage"] <= 0.95)
    bars.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
