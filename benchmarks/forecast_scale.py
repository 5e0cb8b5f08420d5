"""Ten scenarios of 20 years against `ccda analyze`, and memory at ten times the replicates."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import DEMO, Bars, timed_command

import ccda_dask as ccda

TABLE = DEMO.parent / "r-tmb" / "stock.csv"
_PEAK_OF_PROJECTION = """
import sys, tracemalloc, warnings
import ccda_dask as ccda
warnings.simplefilter("ignore")
cube = ccda.open_cube(sys.argv[1])
advice = ccda.advise(cube)
options = ccda.catch_options(cube, advice, [float(advice["ofl"]) * n / 8 for n in range(10)], 20)
tracemalloc.start()
options.compute(num_workers=2)
print(tracemalloc.get_traced_memory()[1] / 1e6)
"""


def seconds_and_megabytes(*arguments):
    """Run a command, and return its time and its peak resident memory."""
    began, command = time.perf_counter(), [sys.executable, "-m", "ccda_dask", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1e3


def scenarios(store):
    """Return the flags of ten scenarios, of every kind."""
    catch = float(ccda.decide(ccda.open_cube(store), ra=0)["optimum"][0])
    none, half, most, whole = (f"{share * catch:.3g}" for share in (0, 0.5, 0.75, 1))
    return (
        *("--years", 20, "--catches", f"{none},{half},{most},{whole}", "--f", "0.5,1"),
        *("--yearly", f"{half},{most}", "--yearly", f"{whole},{half}", "--last-f", "--abc-rule"),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # A folder that is given keeps the stores, so that a second run need not fit them.
        folder, bars = Path(sys.argv[1] if sys.argv[1:] else scratch), Bars()
        small, large = (folder / f"{count}.zarr" for count in (500, 5000))
        for store in small, large:
            timed_command("run", TABLE, "--replicates", store.stem, "--store", store)
        flags = scenarios(small)
        commands = ("analyze", small), ("options", small, *flags)
        runs = [[seconds_and_megabytes(*command) for command in commands] for _ in range(5)]
        analysis, forecast = (min(run[at][0] for run in runs) for at in range(2))
        memories = runs[0][1][1], seconds_and_megabytes("options", large, *flags)[1]
        call = sys.executable, "-c", _PEAK_OF_PROJECTION
        peaks = [float(subprocess.check_output([*call, store])) for store in (small, large)]
    ratio = forecast / analysis
    bars.check(f"Ten scenarios take {forecast:.1f} s, {ratio:.2f} times analyze (2)", ratio <= 2)
    for what, (few, many) in {"command": memories, "projection alone": peaks}.items():
        words = f"The {what} needs {few:.0f} MB, and {many:.0f} at ten times the replicates"
        bars.check(words, many < few + 0.2 * memories[0])
    bars.finish()
