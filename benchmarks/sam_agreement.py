"""Every option of the state-space model by age against SAM itself, each from its own cold start.

Usage: python benchmarks/sam_agreement.py FOLDER [CASE...], where FOLDER holds the stocks nscod,
nsher, neaHaddock and bfte2014 of SAM's repository. It needs R with SAM's package `stockassessment`.
Each case alters one stock's files and configuration, and both programs read the altered files.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Bars

import ccda_dask as ccda

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.models.age.stocks import with_biomass_index, write_config, write_folder, write_table

PEER = Path(__file__).parent.absolute() / "tmb" / "fit_sam.R"
# An older model.cfg has only these.
OLD = (
    *("minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyLogFpar", "keyQpow"),
    *("keyVarF", "keyVarLogN", "keyVarObs", "obsCorStruct", "keyCorObs", "noScaledYears"),
    *("stockRecruitmentModelCode", "keyScaledYears", "keyParScaledYA", "fbarRange"),
    *("keyBiomassTreat", "obsLikelihoodFlag", "fixVarToWeight"),
)


class Stock:
    """A stock's data and older settings, to be altered in place."""

    def __init__(self, folder):
        self.data, self.rng = ccda.read_lowestoft(folder), np.random.default_rng(0)
        text = re.sub(r"#.*", "", (folder / "model.cfg").read_text())
        blocks = (block.strip().splitlines() for block in text.split("$")[1:])
        rows = {name: [line.split() for line in lines if line.strip()] for name, *lines in blocks}
        self.settings, self.weights = {name: rows[name] for name in OLD}, {}

    def set(self, **settings):
        self.settings |= settings

    def drop_cells(self, share):
        for name in "catch_at_age", "survey_at_age":
            self.data[name][self.rng.random(self.data[name].shape) < share] = np.nan

    def add_biomass_index(self, power=-1):
        """Make one up from the first survey, with a value in every other year."""
        data, settings = self.data, self.settings
        index = np.nansum(data["survey_at_age"][:, 0] * data["maturity"] * data["stock_weight"], 1)
        index *= self.rng.lognormal(0, 0.2, index.size) * (data["year"] % 2)
        self.data = with_biomass_index(data, np.where(index > 0, index, np.nan))
        none = [-1] * (data["age"].size - 1)
        keys = {name: np.int_(settings[name]).max() + 1 for name in ("keyLogFpar", "keyVarObs")}
        for name, key in (keys | {"keyQpow": power, "keyLogFsta": -1, "keyVarF": -1}).items():
            settings[name].append([key, *none])
        settings["keyCorObs"].append(none)
        ends = {"obsCorStruct": '"ID"', "obsLikelihoodFlag": '"LN"', "keyBiomassTreat": 0}
        for name, value in (ends | {"maxAgePlusGroup": 0, "fixVarToWeight": 0}).items():
            settings[name][0].append(value)

    def weigh(self, fleet, low, high):
        values = self.data["survey_at_age"][:, fleet - 1] if fleet else self.data["catch_at_age"]
        self.weights[fleet] = self.rng.uniform(low, high, values.shape) + 0 * values
        self.weights[fleet][-5:-3, 1] = np.nan


def cod_ricker_linked_errors_and_gaps(stock):
    stock.set(corFlag=0, stockRecruitmentModelCode=1, obsCorStruct=[['"AR"', '"AR"', '"ID"']])
    stock.set(keyCorObs=[[0, 0, 1, 1, 1], [2, 3, 3, 3, -1], ["NA", "NA", "NA", -1, -1]])
    stock.drop_cells(0.08)
    stock.add_biomass_index(power=0)


def cod_beverton_holt_weights_and_survey_plus_groups(stock):
    stock.set(corFlag=1, stockRecruitmentModelCode=2, maxAgePlusGroup=[1, 1, 1])
    stock.set(fixVarToWeight=[0, 0, 1], obsCorStruct=['"ID"', '"AR"', '"AR"'])
    stock.set(keyCorObs=[["NA"] * 5, [0, 0, 0, 0, -1], [1, 1, 1, -1, -1]])
    stock.settings["keyQpow"][1][3:5] = 0, 0
    for fleet, weights in enumerate([(0.5, 2), (0.5, 2), (0.05, 0.2)]):
        stock.weigh(fleet, *weights)


def cod_breaks_and_an_unfished_age(stock):
    stock.set(stockRecruitmentModelCode=3, constRecBreaks=[1987, 1997])
    stock.settings["keyLogFsta"][0] = [-1, 0, 1, 2, 3, 3]
    stock.settings["keyVarF"][0] = [-1, 0, 1, 1, 1, 1]
    stock.settings["keyVarObs"] = [[-1, 0, 1, 1, 1, 1], [2, 3, 3, 3, 3, -1], [4, 5, 5, 5, -1, -1]]


def cod_vanishing_variances_and_years_without_catch(stock):
    stock.set(keyVarLogN=np.arange(6), noScaledYears=2, keyScaledYears=[2003, 1995])
    stock.set(keyParScaledYA=[[0, 0, 1, 1, -1, -1], [-1, 2, 2, 2, 2, 0]])
    stock.data["catch_at_age"][np.isin(stock.data["year"], [1975, 1990, 1991, 2014])] = np.nan


def herring_beverton_holt_at_age_0(stock):
    stock.set(stockRecruitmentModelCode=2, corFlag=2)
    stock.add_biomass_index()


def herring_ricker_at_age_0_without_plus_group(stock):
    stock.set(stockRecruitmentModelCode=1, maxAgePlusGroup=[0, 0, 0, 0], corFlag=0)
    stock.data["maturity"][:, 0] = 0.02


def haddock_beverton_holt_at_age_3(stock):
    stock.set(stockRecruitmentModelCode=2, maxAgePlusGroup=[1, 0, 1, 1, 0])


def haddock_ricker_and_a_survey_younger_than_the_catch(stock):
    stock.set(stockRecruitmentModelCode=1, corFlag=1, maxAgePlusGroup=1)
    stock.data["catch_at_age"][:, 0] = np.nan
    stock.settings["keyLogFsta"][0] = [-1, 0, 1, 2, 3, 4, 5, 5, 5, 5, 5]
    stock.settings["keyVarF"][0] = stock.settings["keyVarObs"][0] = [-1, *[0] * 10]


def tuna_constant_recruits_and_ages_that_share_an_f(stock):
    stock.set(stockRecruitmentModelCode=3)
    stock.settings["keyLogFsta"][0] = [0, 1, 2, 3, 2, 3, 4, 5, 5, 4]
    stock.settings["keyVarF"][0] = [0, 1, 1, 2, 0, 0, 2, 1, 0, 0]


CASES = {
    "nscod": [
        cod_ricker_linked_errors_and_gaps,
        cod_beverton_holt_weights_and_survey_plus_groups,
        cod_breaks_and_an_unfished_age,
        cod_vanishing_variances_and_years_without_catch,
    ],
    "nsher": [herring_beverton_holt_at_age_0, herring_ricker_at_age_0_without_plus_group],
    "neaHaddock": [
        haddock_beverton_holt_at_age_3,
        haddock_ricker_and_a_survey_younger_than_the_catch,
    ],
    "bfte2014": [tuna_constant_recruits_and_ages_that_share_an_f],
}


def compare(stock, folder, bars):
    # SAM wants the catch weights of just the catch's years.
    caught = stock.data["year"][(stock.data["catch_at_age"] > 0).any(axis=1)]
    is_outside = (stock.data["year"] < caught[0]) | (stock.data["year"] > caught[-1])
    stock.data["catch_weight"][is_outside] = np.nan
    write_config(write_folder(folder, stock.data) / "model.cfg", stock.settings)
    fleets, paths = ["catch", *stock.data["survey_names"]], {}
    for fleet, weights in stock.weights.items():
        paths[fleets[fleet]] = folder / f"weights-{fleet}.dat"
        write_table(paths[fleets[fleet]], stock.data, weights)
    run = subprocess.run(["Rscript", PEER, folder], stdout=subprocess.PIPE)
    if run.returncode:
        return bars.check(f"{folder.name}: SAM failed", False)
    objective, *series = map(float, run.stdout.splitlines()[-1].split())
    log_ssb, errors = np.reshape(series, (2, -1))
    model = ccda.StateSpaceAge(**ccda.read_sam_config(folder / "model.cfg"))
    fit = model.fit(ccda.read_lowestoft(folder, paths))
    ssb = fit.quantities["ssb_series"]
    gap, apart = fit.nll - objective, abs(np.log(ssb) - log_ssb).max()
    spread = abs(fit.standard_errors.get("ssb_series", np.nan) / ssb / errors - 1).max()
    words = f"its standard error by {spread:.2%} (5%)"
    if np.isnan(errors).all():
        spread, words = 0, "SAM has no standard errors"
    bars.check(
        f"{folder.name}: the objective of {objective:.3f} differs by {gap:.1g} (0.001), SSB by "
        f"{apart:.2%} (0.5%) and {words}. {fit.message}",
        fit.converged and abs(gap) < 0.001 and apart < 0.005 and spread < 0.05,
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    bars = Bars()
    for name, alter in ((key, case) for key in CASES for case in CASES[key]):
        if alter.__name__.startswith(tuple(sys.argv[2:] or [""])):
            alter(stock := Stock(Path(sys.argv[1], name)))
            with tempfile.TemporaryDirectory() as scratch:
                compare(stock, Path(scratch, alter.__name__), bars)
    bars.finish()
