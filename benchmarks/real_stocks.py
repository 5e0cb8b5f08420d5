"""The default ensemble on many real stocks, against their official F/Fmsy.

Usage: python real_stocks.py FOLDER STORES [REPLICATES]. The folder holds stocks.csv (stock, year,
catch, index) and official.csv (stock, resilience, official_f_fmsy). It resumes in STORES.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars, memory_of

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient


def main(folder, stores, replicates=500):
    table = pd.read_csv(Path(folder, "stocks.csv"))
    official = pd.read_csv(Path(folder, "official.csv"), index_col="stock")
    Path(stores).mkdir(exist_ok=True)
    table.join(official["resilience"], on="stock").to_csv(
        path := Path(stores, "table.csv"), index=False
    )
    began = time.perf_counter()
    with LazyClient(None, None) as cluster, memory_of(cluster.get().run(os.getpid)) as memory:
        found = ccda.run_stocks(path, "stock", stores, replicates=int(replicates), client=cluster)
    found = found.to_dataframe()
    found.to_csv(Path(stores, "advice.csv"))
    print(f"{len(found)} stocks in {time.perf_counter() - began:.0f} s")
    print(found["error"][found["error"] != ""].to_string())
    print(found["warning_codes"].str.split().explode().value_counts().to_string())
    recent = table.dropna(subset="catch").sort_values("year").groupby("stock").tail(3)
    times = (found["ofl"] / recent.groupby("stock")["catch"].mean()).dropna()
    print(f"the OFL is over five times the recent catch in {(times > 5).mean():.1%}")
    ratios = np.log(found["f_fmsy"] / official["official_f_fmsy"])[
        official["official_f_fmsy"].notna()
    ]
    advised, usable = (found["status"] == "advised").mean(), found["usable"].median()
    matched, peak = (ratios.abs() < np.log(2)).mean(), max(map(max, memory.values()))
    bars = Bars()
    bars.check(f"{advised:.1%} get advice (95%)", advised >= 0.95)
    bars.check(f"the median usable share is {usable:.1%} (90%)", usable >= 0.9)
    bars.check(
        f"{matched:.0%} of {len(ratios)} F/Fmsy are within a factor of 2 (60%)", matched >= 0.6
    )
    bars.check(
        f"their median log ratio is {ratios.median():+.2f} (0.3)", abs(ratios.median()) <= 0.3
    )
    bars.check(f"a worker's peak memory is {peak:.0f} MB (1,500)", peak < 1500)
    bars.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
