"""Real stocks whose searches are slow, or whose best fits are hard to find."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import ccda_dask as ccda
from tests.support import EXAMPLES, public_data


def european(name):
    table = pd.read_csv(public_data("stocks/stocks.csv")).query("stock == @name")
    return {column: table[column].to_numpy() for column in ("catch", "index")}


def test_a_slow_search_reaches_its_interior_optimum():
    fit = ccda.Schaefer(priors={"r": (0.3, 0.5)}).fit(european("cod-farp"))
    assert (fit.converged, fit.message) == (True, "")
    found = [fit.quantities[name] for name in ("r", "k", "ofl")]
    assert found == pytest.approx([0.53, 193_000, 12_950], rel=0.005)


def test_a_better_fit_on_a_knife_edge_is_told_of():
    fit = ccda.Schaefer().fit(european("hke-soth"))
    assert fit.converged
    assert "26.31 here, but only 17.23 at r = 1.98, k = 38,5" in fit.message


@pytest.mark.parametrize(
    ("name", "key"), [("abalone.csv", "initial"), ("haddock_biomass.csv", "priors")]
)
def test_the_remedy_in_a_message_works_as_written(name, key, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        f"[data]\nfiles = '{public_data(f'production/{name}')}'\n[[models]]\ntype = 'schaefer'"
    )
    data = ccda.load_study(study).data
    failed = ccda.Schaefer().fit(data)
    keys = tomllib.loads(re.search(r"It converges with (.*?[\"}])\.( |$)", failed.message)[1])
    assert (failed.converged, list(keys)) == (False, [key])
    mended = ccda.Schaefer(**keys).fit(data)
    assert (mended.converged, mended.message) == (True, "")
    assert key != "initial" or mended.quantities["msy"] == pytest.approx(889, abs=0.5)


def test_no_converged_refit_has_an_ofl_above_its_biomass(run):
    table = pd.read_csv(public_data("production/polacheck_albacore.csv"))
    data = {"year": table["year"], "catch": table["catch"], "index": table["cpue"]}
    cube = run([ccda.Fox(), ccda.PellaTomlinson()], 200, data).load()
    above = (cube["ofl"] > cube["biomass"]) & (cube["status"] != ccda.Status.NOT_FINITE)
    assert above.sum() > 5
    np.testing.assert_array_equal(cube["status"] == ccda.Status.IMPOSSIBLE, above)


def test_example_2_runs_to_rest_and_then_has_the_papers_spread(run, demo_cube):
    study = ccda.load_study(EXAMPLES / "recruitment" / "study.toml")
    cube = run(study.models, 3000, study.data).load()
    for each in (cube, demo_cube):
        assert (each["status"] == ccda.Status.ITERATION_LIMIT).mean() < 0.01
    ricker = cube["ofl"].sel(candidate="rick")
    assert ((ricker.mean("replicate") > 24) & (ricker.mean("replicate") < 37)).all()
    assert (ricker.std("replicate") > 16).all()
