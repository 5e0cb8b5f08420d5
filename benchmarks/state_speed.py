"""State-space refits against TMB's; their growth with the years; and one stock from cold.

Needs Linux, R and TMB. The peers take turns on one core, with the same redrawn data and priors.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars, empty_cache, memory_of, on_cores, timed_command

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.core.rules import CURRENT, Replicate, fitting_under
from ccda_dask.core.seeds import generator
from ccda_dask.models.engine.programs import bind

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support import simulated_stock

ROUNDS, REFITS = 3, 500
IN_TMB = 12
PRIORS = (
    "fmsy",
    "msy",
    "sdb",
    "sdf",
    "sdc",
    "sdi",
    "mean_f_fmsy",
    "initial_depletion",
    "initial_f",
)
PARAMETERS = ("msy", "k", "q", "sdb", "sdf", "sdc", "sdi")


class Refits:
    def __init__(self, years, steps):
        self.model, self.data = (
            ccda.StateSpaceProduction(shape=2, steps=steps),
            simulated_stock(years),
        )
        with fitting_under(CURRENT):
            self.base = self.model.fit(self.data)

    def ours(self, turn):
        """Return the seconds for each refit, its draws included, and the MSYs."""
        from ccda_dask.models.engine.batch import refit_in_batches

        began, numbers = time.perf_counter(), np.arange(REFITS)
        self.replicates = [Replicate(turn, "a", number) for number in numbers.tolist()]
        drawn = [self.model.simulate(self.base, self.data, generator(*r)) for r in self.replicates]
        self.simulated = {name: np.stack([each[name] for each in drawn]) for name in drawn[0]}
        work = self.data, self.simulated, 0 * numbers, numbers, CURRENT, self.replicates
        (batch,) = refit_in_batches({0: (self.model, self.base)}, *work)
        msy = np.where(batch.values["status"] == 1, batch.values["msy"], np.nan)
        return (time.perf_counter() - began) / REFITS, msy

    def in_tmb(self, folder):
        """Repeat the first of those refits. TMB needs only one step past the last catch."""
        base, bound = self.base, bind(self.model.specify(self.data))
        lanes = base.centre.lanes(self.replicates[:IN_TMB])
        ends = np.cumsum([int(np.prod(shape)) for shape in bound.penalties.values()])
        shifts = dict(zip(bound.penalties, np.split(lanes["_shifts"], ends[:-1]), strict=True))
        nodes = len(self.data["year"]) * self.model.steps + 1
        errors = [
            np.vstack([np.zeros(IN_TMB), shifts[f"errors of {name}"]])[:nodes]
            for name in base.states
        ]
        means = np.log([base.priors[name]["median"] for name in PRIORS])
        at = [bound.layout.owners.index(name) for name in PARAMETERS]
        tables = {
            "prior_mean": [means, *(means + np.vstack([shifts[name] for name in PRIORS]).T)],
            "prior_sd": [base.priors[name]["log_sd"] for name in PRIORS],
            "errors": np.pad(np.vstack(errors).T, ((1, 0), (0, 0))),
            "tilt": np.pad(lanes["_tilt"][0, at].T, ((1, 0), (0, 0))),
            "start": bound.layout.pack(base.parameters)[at],
            "states": np.transpose(list(base.states.values()))[:nodes],
        }
        for name, rows in self.simulated.items():
            tables[f"log_{name}"] = np.log([self.data[name], *rows[:IN_TMB]])
        for name, values in tables.items():
            np.savetxt(folder / f"{name}.txt", values)
        command = ["Rscript", "refit_state_space.R", str(self.model.steps)]
        run = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE)
        seconds, *msy = map(float, run.stdout.splitlines()[-1].split())
        return seconds / IN_TMB, np.array(msy)


def on_one_core(folder):
    import ccda_dask.compute.preload  # noqa: F401

    shutil.copytree(Path(__file__).parent / "tmb", folder, dirs_exist_ok=True)
    bars = Bars()
    for steps in (4, 16):
        refits, times, gaps = Refits(40, steps), [], []
        for turn in range(ROUNDS):
            (ours, msy), (theirs, their_msy) = refits.ours(turn), refits.in_tmb(folder)
            times.append((ours, theirs))
            gaps += list(abs(msy[:IN_TMB] / their_msy - 1))
        bars.check(
            f"{steps} steps: the MSYs agree to {np.max(gaps):.1g} (0.002)", np.max(gaps) < 0.002
        )
        ours, theirs = 1e3 * np.mean(times, axis=0)
        bars.check(
            f"{steps} steps: a refit takes {ours:.1f} ms against {theirs:.0f} ms, "
            f"1/{theirs / ours:.0f} (1/55)",
            theirs >= 55 * ours,
        )
    both = Refits(40, 4), Refits(400, 4)
    short, long = 1e3 * np.mean([[each.ours(n)[0] for each in both] for n in range(ROUNDS)], axis=0)
    bars.check(
        f"400 years take {long:.1f} ms and 40 take {short:.1f} ms, {long / short:.1f} times (12)",
        long <= 12 * short,
    )
    bars.finish()


def main(folder):
    bars = Bars()
    alone = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    bars.missed += subprocess.run(
        [sys.executable, __file__, folder], env=alone, **on_cores(1)
    ).returncode
    pd.DataFrame(simulated_stock()).to_csv(table := folder / "stock.csv", index=False)
    times = np.zeros((ROUNDS, 2))
    for turn, at in np.ndindex(times.shape):
        empty_cache()
        command = (["demo"], ["run", table])[at]
        times[turn, at] = timed_command(*command, "--store", folder / f"{turn}-{at}.zarr")
    demo, stock = np.mean(times, axis=0)
    bars.check(
        f"the default ensemble takes {stock:.1f} s from cold, and the demo {demo:.1f} s, "
        f"{stock / demo:.1f} times (5)",
        stock <= 5 * demo,
    )
    with LazyClient(None, 1) as cluster, memory_of(cluster.get().run(os.getpid)) as memory:
        for years, steps in (40, 4), (40, 16), (400, 4):
            model = ccda.StateSpaceProduction(steps=steps)
            store = folder / f"{years}-{steps}.zarr"
            ccda.run([model], simulated_stock(years), store, client=cluster, progress=False)
    peak = max(map(max, memory.values()))
    bars.check(f"a worker that fits all three sizes peaks at {peak:.0f} MB (1,500)", peak < 1500)
    bars.finish()


if __name__ == "__main__":
    if sys.argv[1:]:
        on_one_core(Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
