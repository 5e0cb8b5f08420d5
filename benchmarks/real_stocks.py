"""The default ensemble on many real stocks, against their official status.

Usage: python real_stocks.py US EUROPE STORES [REPLICATES]. Each of the first two folders holds
stocks.csv (stock, year, catch, index) and official.csv (stock, official_f_fmsy, and any of
official_b_bmsy and resilience). It resumes in STORES, where it also draws coverage.svg.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars
from matplotlib.figure import Figure

import ccda_dask as ccda
from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.model_error import SHARE_ON_BIOMASS, Error
from ccda_dask.plot import style

NOMINAL = np.arange(1, 20) / 20
LEVELS = np.concatenate([(1 - NOMINAL[::-1]) / 2, [0.5], (1 + NOMINAL) / 2])
NINETY = np.flatnonzero(np.isclose(NOMINAL, 0.9))[0]
# The least coverage of the 90% interval, and its greatest median width on the log scale.
BARS = {
    ("US", "f_fmsy"): (0.78, 2.7),
    ("Europe", "f_fmsy"): (0.72, 2.8),
    ("US", "b_bmsy"): (0.82, 2.2),
}
LABELS = {"f_fmsy": "F/Fmsy", "b_bmsy": "B/Bmsy"}


def advised(folder, stores, replicates):
    """Return each stock's advice beside its official status."""
    table = pd.read_csv(Path(folder, "stocks.csv"))
    official = pd.read_csv(Path(folder, "official.csv"), index_col="stock")
    stores.mkdir(parents=True, exist_ok=True)
    table.join(official.filter(["resilience"]), on="stock").to_csv(
        path := stores / "table.csv", index=False
    )
    advice = ccda.run_stocks(path, "stock", stores, replicates=replicates).to_dataframe()
    recent = table.dropna(subset="catch").sort_values("year").groupby("stock").tail(3)
    return advice.join(official).assign(recent_catch=recent.groupby("stock")["catch"].mean())


def log_quantiles(store, name):
    """Return a status's quantiles at LEVELS: as advised, and without the model error."""
    cube = ccda.open_cube(store)
    cube = cube.drop_vars("biomass_series").load()
    mixture = Mixture.behind(cube, ccda.decide(cube, ra=0))
    log_sd = mixture.options.model_error * (SHARE_ON_BIOMASS if name == "b_bmsy" else 1)
    levels = {f"{level:g}": level for level in LEVELS}
    return np.log([mixture.quantiles(cube[name], levels, Error(0, sd)) for sd in (log_sd, 0)])


def kept_spread(store):
    """Return the log-sd of F/Fmsy under CCDA's weights, over that of each pivot's own refits."""
    cube = ccda.open_cube(store).drop_vars("biomass_series").load()
    logs, spreads = np.log(cube["f_fmsy"]), []
    own = ccda.average(cube, ra=0, weights=np.eye(cube.sizes["pivot"]))
    for result in (ccda.decide(cube, ra=0), own):
        masses = Mixture.behind(cube, result).masses
        spreads.append(float(logs.where(masses > 0).weighted(masses).std()))
    return spreads[0] / spreads[1] if spreads[1] else np.nan


def calibration(stocks, name):
    """Return the coverage on (error, nominal), and each stock's log width and log ratio."""
    stocks = stocks[stocks[f"official_{name}"].notna() & (stocks["status"] == "advised")]
    official = np.log(stocks[f"official_{name}"].to_numpy())[:, None, None]
    quantiles = np.array([log_quantiles(store, name) for store in stocks["store"]])
    lower, upper = quantiles[..., NOMINAL.size - 1 :: -1], quantiles[..., NOMINAL.size + 1 :]
    coverage = ((lower <= official) & (official <= upper)).mean(axis=0)
    return coverage, (upper - lower)[:, 0, NINETY], (quantiles - official)[:, 0, NOMINAL.size]


def draw(coverages, path):
    figure = Figure((6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.plot([0, 100], [0, 100], color="0.6", linewidth=0.8)
    for at, (label, (advised, plain)) in enumerate(coverages.items()):
        colour = style.COLOURS[at]
        ax.plot(100 * NOMINAL, 100 * advised, color=colour, label=label)
        ax.plot(100 * NOMINAL, 100 * plain, color=colour, linestyle=":")
    ax.plot([], [], color="0.3", linestyle=":", label="Without the model error")
    ax.set(xlabel="Nominal coverage of the interval (%)", xlim=(0, 100), ylim=(0, 100))
    ax.set_ylabel("Stocks whose official value it holds (%)")
    ax.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main(us, europe, stores, replicates=40):
    regions = {
        region: advised(folder, Path(stores, region), int(replicates))
        for region, folder in {"US": us, "Europe": europe}.items()
    }
    everything, bars, coverages = pd.concat(regions), Bars(), {}
    everything.to_csv(Path(stores, "advice.csv"))
    good = everything[everything["status"] == "advised"]
    print(everything["error"][everything["error"] != ""].to_string())
    codes = good["warning_codes"].str.split().explode().value_counts() / len(good)
    print(codes.map("{:.1%}".format).to_string())
    print(f"usable replicates: a median of {good['usable'].median():.0%}", end=", ")
    print(f"and under 90% in {(good['usable'] < 0.9).mean():.0%} of the stocks")
    print("buffers:", (1 - good["abc"] / good["ofl"]).quantile([0, 0.5, 1]).round(3).tolist())
    print(
        f"the OFL is over 5 recent catches in {(good['ofl'] > 5 * good['recent_catch']).mean():.0%}"
    )
    kept = good["store"].map(kept_spread).quantile([0.05, 0.5]).round(2).tolist()
    print("the weights keep this share of the spread, at its 5th percentile and median:", kept)
    share = len(good) / len(everything)
    bars.check(f"{share:.1%} of {len(everything)} stocks get advice (98%)", share >= 0.98)
    bars.check("every ABC is below its OFL", (good["abc"] < good["ofl"]).all())
    for (region, name), (least, widest) in BARS.items():
        coverage, widths, ratios = calibration(regions[region], name)
        coverages[label := f"{LABELS[name]}, {len(ratios)} stocks in {region}"] = coverage
        (held, plain), width = coverage[:, NINETY], np.median(widths)
        near = np.mean(abs(ratios) < np.log(2))
        print(f"{label}: a median log ratio of {np.median(ratios):+.2f}")
        bars.check(f"  {held:.1%} held ({least:.0%}); {plain:.1%} with no error", held >= least)
        bars.check(f"  a median log width of {width:.2f} ({widest})", width <= widest)
        bars.check(f"  {near:.1%} within a factor of 2 (50%)", near >= 0.5)
    for region, stocks in regions.items():
        worst = stocks[stocks["official_f_fmsy"] > 2]
        hopeful = (worst["f_fmsy"] < worst["official_f_fmsy"] / 2).sum()
        print(
            f"{region}: of {len(worst)} official F/Fmsy above 2, {hopeful} of ours are under half"
        )
    official, called = regions["US"]["official_b_bmsy"], regions["US"]["b_bmsy"] < 1
    for limit in (1, 0.5):
        low = called[official < limit]
        print(
            f"of {len(low)} US stocks below {limit} of Bmsy, {(~low).mean():.0%} are called healthy"
        )
    healthy = called[official > 1]
    words = f"{healthy.mean():.1%} of {len(healthy)} healthy US stocks are called overfished (30%)"
    bars.check(words, healthy.mean() <= 0.3)
    draw(coverages, Path(stores, "coverage.svg"))
    bars.finish()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
