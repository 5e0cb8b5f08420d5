"""Kills of the client or a worker, each followed by a check of the resumed stores."""

import sys
import tempfile
from pathlib import Path

import harness  # noqa: F401

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.faults import fault_run

if __name__ == "__main__":
    for label, kills in ("many stocks", 30), ("one study", 170):
        with tempfile.TemporaryDirectory() as scratch:
            made = fault_run(Path(scratch), kills, seed=1, many_stocks=label == "many stocks")
            for count, (victim, moment) in enumerate(made, 1):
                print(f"{label}, kill {count} of {kills}: {victim}, {moment}", flush=True)
    print("Every resumed store equalled the uninterrupted one.")
