"""Refits of the state-space model by age against SAM's; their growth with the years; memory.

Usage: python benchmarks/sam_speed.py [--ratio] [--growth] [--memory] FOLDER..., each with SAM's
file names and a model.cfg. With no flag it measures all three. It needs Linux, and R with SAM's
package `stockassessment`. The peers take turns on one core, with the same data sets, and are timed
in processor seconds. SAM cannot redraw process errors, so ours is timed both ways, and judged by
the slower. A batch has as few refits as a task may.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import CORES, Bars, memory_of, on_cores

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.core.rules import CURRENT, Replicate, Rules, fitting_under
from ccda_dask.core.seeds import generator

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.models.age.stocks import simulated_by_age

ROUNDS, REFITS, IN_SAM = 2, 64, 4
PEER = Path(__file__).parent.absolute() / "tmb" / "refit_sam.R"


class Refits:
    def __init__(self, model, data):
        self.model, self.data = model, data
        with fitting_under(CURRENT):
            self.base = model.fit(data)

    def ours(self, turn, rules=CURRENT):
        """Return the seconds for each refit, its draws included, and the objectives."""
        from ccda_dask.models.engine.batch import refit_in_batches

        began, numbers = time.process_time(), np.arange(REFITS)
        replicates = [Replicate(turn, "a", number) for number in numbers.tolist()]
        draw = self.model.specify(self.data).sampler(self.base)
        self.drawn = [draw(generator(*replicate)) for replicate in replicates]
        simulated = {name: np.stack([one[name] for one in self.drawn]) for name in self.drawn[0]}
        work = self.data, simulated, 0 * numbers, numbers, rules, replicates
        (batch,) = refit_in_batches({0: (self.model, self.base)}, *work)
        objectives = np.where(batch.values["status"] == 1, batch.values["nll"], np.nan)
        return (time.process_time() - began) / REFITS, objectives

    def in_sam(self, folder):
        """Repeat the first of those refits, on tables of the same years and ages as the files'."""
        from ccda_dask.readers.lowestoft.tables import read_surveys, read_table

        tables = [read_table(folder / "cn.dat")]
        tables += [survey.table for survey in read_surveys(folder / "survey.dat")]
        with tempfile.TemporaryDirectory() as scratch:
            for number, drawn in enumerate(self.drawn[:IN_SAM], 1):
                fleets = [drawn["catch_at_age"], *drawn["survey_at_age"].swapaxes(0, 1)]
                for fleet, (table, values) in enumerate(zip(tables, fleets, strict=True)):
                    rows = np.isin(self.data["year"], table.years)
                    values = values[rows][:, np.isin(self.data["age"], table.ages)]
                    name = f"survey-{number}-{fleet}" if fleet else f"catch-{number}"
                    np.savetxt(Path(scratch, f"{name}.txt"), np.nan_to_num(values, nan=-1))
            command = ["Rscript", PEER, folder.absolute(), str(IN_SAM)]
            run = subprocess.run(command, cwd=scratch, check=True, stdout=subprocess.PIPE)
        seconds, *objectives = map(float, run.stdout.splitlines()[-1].split())
        return seconds / IN_SAM, np.array(objectives)


def configured(folder):
    model = ccda.StateSpaceAge(folder.name, **ccda.read_sam_config(folder / "model.cfg"))
    return model, ccda.read_lowestoft(folder)


def ratio(folders, bars):
    import jax

    for folder in folders:
        refits, times, gaps = Refits(*configured(folder)), [], []
        for turn in range(ROUNDS):
            whole = refits.ours(turn)[0]
            ours, objectives = refits.ours(turn, Rules("observations"))
            theirs, their_objectives = refits.in_sam(folder)
            times.append((whole, ours, theirs))
            gaps += list(abs(objectives[:IN_SAM] - their_objectives))
        gap, (whole, ours, theirs) = np.max(gaps), 1e3 * np.mean(times, axis=0)
        bars.check(f"{folder.name}: the objectives agree to {gap:.1g} (0.001)", gap < 0.001)
        bars.check(
            f"{folder.name}, JAX {jax.__version__}: a refit takes {whole:.1f} ms, or {ours:.1f} ms "
            f"for the observations alone, against {theirs:.0f} ms, "
            f"1/{theirs / max(whole, ours):.0f} (1/12)",
            theirs >= 12 * max(whole, ours),
        )


def growth(_, bars):
    both = [Refits(ccda.StateSpaceAge(), simulated_by_age(years)) for years in (40, 400)]
    short, long = 1e3 * np.mean([[one.ours(n)[0] for one in both] for n in range(ROUNDS)], axis=0)
    bars.check(
        f"400 years take {long:.1f} ms and 40 take {short:.1f} ms, {long / short:.1f} times (12)",
        long <= 12 * short,
    )


def memory(folders, bars):
    study, long = ccda.folder_study(folders[-1]), simulated_by_age(400)
    with (
        tempfile.TemporaryDirectory() as scratch,
        LazyClient(None, 1) as cluster,
        memory_of(cluster.get().run(os.getpid)) as megabytes,
    ):
        settings = {"client": cluster, "progress": False}
        ccda.run(study.models, study.data, Path(scratch, "default.zarr"), 4, **settings)
        ccda.run([ccda.StateSpaceAge()], long, Path(scratch, "long.zarr"), REFITS, **settings)
    peak = max(map(max, megabytes.values()))
    bars.check(
        f"a worker that fits the default ensemble of {folders[-1].name}, and 400 years, peaks at "
        f"{peak:.0f} MB (1,500)",
        peak < 1500,
    )


if __name__ == "__main__":
    if not (paths := [Path(name) for name in sys.argv[1:] if not name.startswith("--")]):
        sys.exit(__doc__)
    if len(CORES) > 1:
        alone = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        sys.exit(subprocess.run([sys.executable, *sys.argv], env=alone, **on_cores(1)).returncode)
    import ccda_dask.compute.preload

    bars, parts = Bars(), (ratio, growth, memory)
    for part in [part for part in parts if f"--{part.__name__}" in sys.argv] or parts:
        part(paths, bars)
    bars.finish()
