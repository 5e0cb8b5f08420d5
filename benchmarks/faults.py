"""200 kills of the client or a worker, each followed by a check of the resumed stores."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import harness  # noqa: F401

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.faults import fault_run

# Each part is its kills, and whether they are in runs of many stocks.
PARTS = [(100, False), (20, True), (80, False)]


def survive(seed):
    kills, many_stocks = PARTS[seed]
    with tempfile.TemporaryDirectory() as scratch:
        made = fault_run(Path(scratch), kills, seed, many_stocks)
        for count, (victim, moment) in enumerate(made, 1):
            print(f"part {seed + 1}, kill {count} of {kills}: {victim}, {moment}", flush=True)


if __name__ == "__main__":
    # Much of a run is waiting, so two go at once.
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(survive, range(len(PARTS))))
    print("Every resumed store equalled the uninterrupted one.")
