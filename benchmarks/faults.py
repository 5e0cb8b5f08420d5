"""Fifty kills of the client or a worker, each followed by a check of the resumed store."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.faults import fault_run

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kills = Counter(fault_run(Path(scratch), kills=50, seed=1))
    print(f"Every resumed store equalled the uninterrupted one. Kills: {dict(kills)}")
