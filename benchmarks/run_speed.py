"""`ccda run TABLE` on the three Polacheck stocks, cold and warm, against an earlier commit.

Usage: python run_speed.py COMMIT [ROUNDS]. The two take turns, each with its own cache.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import PRODUCTION, Bars, empty_cache, timed_command

ROOT = Path(__file__).resolve().parents[1]
STOCKS = ("albacore", "hake", "lobster")


def main(folder, commit, rounds=2):
    archive = subprocess.check_output(["git", "archive", commit, "ccda_dask"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    times = np.zeros((int(rounds), len(STOCKS), 2, 2))
    for turn, stock, is_earlier, is_warm in np.ndindex(times.shape):
        if not is_warm:
            empty_cache()
        # The command imports the package that is in its working directory.
        source = folder if is_earlier else ROOT
        table = PRODUCTION.resolve() / f"polacheck_{STOCKS[stock]}.csv"
        store = folder / f"{turn}{stock}{is_earlier}{is_warm}.zarr"
        seconds = timed_command("run", table, "--store", store, cwd=source)
        times[turn, stock, is_earlier, is_warm] = seconds
    for stock, (now, earlier) in zip(STOCKS, times.mean(axis=0).round(1), strict=True):
        print(f"{stock}, cold and warm: {now} s against {earlier} s")
    bars = Bars()
    for words, (now, earlier), bar in zip(
        ("cold", "warm"), times.mean(axis=(0, 1)).T, (0.75, 0.6), strict=True
    ):
        bars.check(
            f"{words}: {now:.1f} s against {earlier:.1f} s, {now / earlier:.2f} ({bar})",
            now <= bar * earlier,
        )
    bars.finish()


if __name__ == "__main__":
    # Otherwise every command would compile the earlier commit's Python afresh.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
