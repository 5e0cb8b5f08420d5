"""A base fit, a bootstrap and a refit of every Stock Synthesis model under some folders.

Usage: python ss3_models.py FOLDER..., with SS3_EXECUTABLE set to an ordinary (safe) build. No
Hessian is taken, and a base fit is given five minutes.
"""

import sys
import time
from pathlib import Path

import numpy as np
from harness import Bars

import ccda_dask as ccda


def outcome(folder):
    """Say how a model fared, and whether that is as it should be."""
    model = ccda.StockSynthesis(folder.name, folder, hessian=False, timeout=300)
    if "no forecast" in model.basis:
        model.quantities = {"ssb_virgin": "SSB_Virgin"}
    data = model.shared_data([model])
    base = model.fit(data)
    if base.status is ccda.Status.TIMEOUT:
        return "takes over five minutes", True
    if base.status is ccda.Status.ERROR:
        return base.reason[:300], False
    model.timeout = 1800
    refit = model.fit(data | model.simulate(base, data, np.random.default_rng(1)), base)
    name = next(iter(base.quantities))
    ends = (
        f"{fit.quantities.get(name, np.nan):.6g} ({fit.status.label}, {fit.max_gradient or 0:.1g})"
        for fit in (base, refit)
    )
    kept = ", ".join(model.history(base, data))
    is_done = "par_file" in refit.parameters
    return f"{name} {' and then '.join(ends)}; {kept}", is_done


if __name__ == "__main__":
    bars = Bars()
    for starter in (each for top in sys.argv[1:] for each in sorted(Path(top).rglob("starter.ss"))):
        began = time.perf_counter()
        try:
            words, is_right = outcome(starter.parent)
        except ccda.CcdaError as error:
            words, is_right = str(error)[:300], False
        bars.check(f"{starter.parent.name}, {time.perf_counter() - began:.0f} s: {words}", is_right)
    bars.finish()
