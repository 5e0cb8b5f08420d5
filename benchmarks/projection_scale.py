"""Projections of the thesis's size, against `ccda demo` and against ten times the replicates."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars, timed_command

ASSESSMENTS = (3, 2, 4, 2, 2, 2, 3)


def assessment(stock, number, rng):
    """A long-lived stock of two sexes, 41 ages and two fleets."""
    axes = {"year": range(1990, 2011), "sex": ["female", "male"], "age": range(41)}
    rows = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    age, m = rows["age"], rng.uniform(0.06, 0.2)
    weight = (1 - np.exp(-0.15 * (age + 1))) ** 3
    return rows.assign(
        stock=f"stock {stock}",
        assessment=number,
        numbers=np.exp(-1.3 * m * age + rng.normal(0, 0.3, len(rows))),
        natural_mortality=m,
        mature_weight=weight * (age > 5) * (rows["sex"] == "female"),
        f_trawl=0.05 / (1 + np.exp(5 - age)),
        f_line=0.02 * (age > 8),
        weight_trawl=weight,
        weight_line=weight,
        r0=2.5,
        steepness=0.7,
        sigma_r=0.6,
        recruitment_se=0.4,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder, rng, bars = Path(scratch), np.random.default_rng(0), Bars()
        tables = [
            assessment(at, n, rng) for at, count in enumerate(ASSESSMENTS) for n in range(count)
        ]
        pd.concat(tables).to_csv(folder / "all.csv", index=False, float_format="%.6g")
        flags = "--spr", 0.5, "--start-years", "1998,2003,2008", "--recruitment", "past-and-future"
        small, large = (
            timed_command(
                "project",
                folder / "all.csv",
                *flags,
                "--replicates",
                count,
                "--store",
                folder / f"{count}.zarr",
            )
            for count in (100, 1000)
        )
        demo = timed_command("demo", "--store", folder / "demo.zarr")
    bars.check(
        f"100 replicates take {small:.1f} s, {small / demo:.2f} of the demo (1)", small < demo
    )
    bars.check(f"1,000 take {large / small:.1f} times as long (12)", large <= 12 * small)
    bars.finish()
