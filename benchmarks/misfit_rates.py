"""How often `misfit` is given: to data drawn from a fitted model, and when their end collapses."""

import sys
from pathlib import Path

import numpy as np
from harness import Bars

import ccda_dask as ccda

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.advice.misfits import misfit_rates
from tests.models.age.plain_stock import PlainStock, checked, ending
from tests.models.age.stocks import simulated_by_age
from tests.support import CASES, simulated_stock


def rates_by_age(ends, count):
    """Draw whole new stocks of 30 years and two surveys. Refits that fail are left out."""
    model, data, rng = ccda.StateSpaceAge(), simulated_by_age(30), np.random.default_rng(0)
    base = model.fit(data)
    drawn = [PlainStock(model, base, data).drawn(rng) for _ in range(count)]
    refits = (filter(None, (checked(model, base, ending(d, end)) for d in drawn)) for end in ends)
    return [np.mean([checks["failed"].any().item() for _, checks in some]) for some in refits]


if __name__ == "__main__":
    bars, tidy = Bars(), ccda.table_study(CASES / "tidy.csv", ["schaefer"]).data
    several = tidy | {
        "index": tidy["index"][:, None] * np.random.default_rng(0).lognormal(0, 0.15, (30, 4)),
        "index_names": np.array(list("abcd")),
    }
    for label, models, data in (
        ("Schaefer", [ccda.Schaefer()], tidy),
        ("Schaefer and Fox, four indices", [ccda.Schaefer(), ccda.Fox()], several),
        ("state-space", [ccda.StateSpaceProduction(shape=2)], tidy),
        ("state-space, a noisy stock", [ccda.StateSpaceProduction(shape=2)], simulated_stock(35)),
    ):
        ends = [1, 1, 1], [0.4, 0.4, 0.4], [0.8, 0.6, 0.4]
        sound, step, slide = misfit_rates(models, data, ends, 500)
        bars.check(f"{label}: {sound:.1%} of sound data sets (7%)", sound <= 0.07)
        bars.check(f"{label}: {step:.1%} with the last three at 40% (90%)", step >= 0.9)
        print(f"       {label}: {slide:.1%} with the last three at 80, 60 and 40%")
    sound, step, slide = rates_by_age(ends, 300)
    bars.check(f"by age: {sound:.1%} of sound data sets (7%)", sound <= 0.07)
    print(
        f"       by age: {step:.1%} with the last three at 40%, and {slide:.1%} at 80, 60 and 40%"
    )
    bars.finish()
