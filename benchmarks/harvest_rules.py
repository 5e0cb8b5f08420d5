"""Each rule's yield and risks on swordfish and albacore, and what keeping the buffers changes.

Give a folder, which keeps the stores so that a run can resume, and then any of `PARTS`.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import PRODUCTION, Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.report.management import HEADER, measure_tables

RULES = "ra=0,ra=1,ra=2,ra=4,p-star=0.45,p-star=0.25,ices,perfect"
SWORDFISH = {"files": ["CatchSWO_SA.csv", "cpueSWO_SA.csv"], "index_se": "seSWO_SA.csv"}
STUDIES = {
    "albacore": lambda: ccda.table_study(PRODUCTION / "polacheck_albacore.csv"),
    "swordfish": lambda: ccda.table_study(PRODUCTION / "CatchSWO_SA.csv", **SWORDFISH),
    "albacore-plain": lambda: ccda.load_study(PRODUCTION / "albacore.toml"),
    "swordfish-plain": lambda: ccda.load_study(PRODUCTION / "swordfish.toml"),
}
TITLES = {"albacore": "South Atlantic albacore", "swordfish": "South Atlantic swordfish"}


def cube_of(name, folder, client):
    study = STUDIES[name]()
    return ccda.run(study.models, study.data, folder / f"{name}.zarr", client=client, **study.run)


def show(title, measures):
    for term, rows in measure_tables(measures).items():
        print(f"\n{title}. {term}", *(" | ".join(row) for row in (HEADER, *rows)), sep="\n")


def rules(folder, client, bars):
    figure, axes = plt.subplots(2, figsize=(7, 6), layout="constrained")
    for name in STUDIES:
        cube, store = cube_of(name, folder, client), folder / f"{name}-rules.zarr"
        trials = ccda.simulate_management(cube, RULES, store, client=client).compute()
        show(name, measures := ccda.management_measures(trials))
        risks = measures["p_overfishing"].where(measures["ra"].notnull(), drop=True)
        bars.check(f"Overfishing falls as ra rises, for {name}", (risks.diff("rule") < 0).all())
        cuts = 1 - (trials["advice"] / trials["estimated_ofl"]).median(["trial", "year"])
        print("The median buffers:", cuts.to_series().dropna().round(2).to_dict())
        has_failed = (trials["failed"] == 1).values
        is_gone = (trials["b_bmsy"].cumulative("year").min().shift(year=1) < 0.05).values
        print(f"{(has_failed & is_gone).sum()} of {has_failed.sum()} failures follow 0.05 of Bmsy")
        if name in TITLES:
            ccda.plot.trade_off(measures, axes[list(TITLES).index(name)]).set_title(TITLES[name])
    cube, store = cube_of("albacore", folder, client), folder / "albacore-ceiling.zarr"
    trials = ccda.simulate_management(cube, "ra=2", store, max_f=3, client=client)
    show("albacore, with F at most 3 times Fmsy", ccda.management_measures(trials).compute())
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ccda"}):
        figure.savefig(folder / "trade-off.svg", metadata={"Date": None, "Creator": None})


def buffers(folder, client, bars):
    """Compare the same trials with the store's weights and buffers, and with new bootstraps."""
    cases = {"albacore-plain": (100, 2, 100), "albacore": (24, 6, 50)}
    for name, (count, every, replicates) in cases.items():
        cube, both = cube_of(name, folder, client), {}
        anew = {"bootstrap_every": every, "replicates": replicates}
        for way, settings in {"kept": {}, "anew": anew}.items():
            store = folder / f"{name}-{way}.zarr"
            trials = ccda.simulate_management(
                cube, "ra=2", store, 20, count, client=client, **settings
            )
            both[way] = trials.compute()
            show(f"{name}, {way}", ccda.management_measures(both[way]))
            buffer = 1 - (both[way]["advice"] / both[way]["estimated_ofl"]).isel(year=-1)
            print("The last buffer:", buffer.quantile([0.05, 0.5, 0.95]).values.round(3))
        by_trial = {
            "catch over MSY": lambda trials: trials["catch"] / trials["msy"],
            "overfishing": lambda trials: 1.0 * (trials["f_fmsy"] > 1),
            "overfished": lambda trials: 1.0 * (trials["b_bmsy"] < 1),
        }
        for words, measure in by_trial.items():
            gaps = (measure(both["anew"]) - measure(both["kept"])).mean("year").values
            error = gaps.std(ddof=1) / np.sqrt(count)
            print(f"Anew less kept, {words}: {gaps.mean():+.3f} ({error:.3f})")


def options(folder, client, bars):
    """Compare a constant catch's risks in the loop with those of `catch_options`."""
    for name in STUDIES:
        advice = ccda.advise(cube := cube_of(name, folder, client))
        catch, store = f"{advice['ofl'].item():.3g}", folder / f"{name}-constant.zarr"
        trials = ccda.simulate_management(
            cube, f"catch={catch}", store, 20, 10_000, batch=2500, client=client
        )
        measures = ccda.management_measures(trials).sel(term="all").squeeze().compute()
        forecast = ccda.catch_options(cube, advice, [float(catch)], 20).mean().compute()
        for risk in "p_overfishing", "p_overfished":
            print(
                f"{name}, {risk}: {measures[risk]:.3f} in the loop, {forecast[risk]:.3f} forecast"
            )


PARTS = {"rules": rules, "buffers": buffers, "options": options}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ccda.CcdaWarning)
    checks = Bars()
    with LazyClient(None, None) as cluster:
        for part in sys.argv[2:] or PARTS:
            PARTS[part](Path(sys.argv[1]), cluster, checks)
    checks.finish()
