"""What the reader assumed reaches everyone who reads the advice, and effort is timed rightly."""

import json

import numpy as np
import pandas as pd
import pytest

import ccda_dask as ccda
from tests.support import CASES, ccda_here, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
SAID = "the catch is divided by 'effort'"


def with_effort():
    stock = pd.DataFrame(simulated_stock())
    return stock.assign(effort=stock["catch"] / stock.pop("index"))


def test_the_store_keeps_the_assumptions_for_the_table_and_for_later_analyses(client, tmp_path):
    table, folder = tmp_path / "all.csv", tmp_path / "out"
    pd.concat([with_effort().assign(stock=name) for name in "ab"]).to_csv(table, index=False)
    flags = "--models", "schaefer", "--replicates", 10, "--scheduler", client.scheduler.address
    output = ccda_here("run", table, "--by", "stock", "--store", folder, *flags)
    assert f"For every stock: For an index, {SAID}" in output.out, output.err
    assert pd.read_csv(folder / "advice_by_stock.csv")["assumptions"].str.contains(SAID).all()
    table.unlink()
    output = ccda_here("analyze", folder / "b.zarr")
    assert "Reading the tables took assumptions" in output.out
    assert SAID in output.err
    document = ccda_here("analyze", folder / "b.zarr", "--json").json
    (words,) = document["assumptions"]
    assert document["warning_codes"][document["warnings"].index(words)] == "columns"


def test_a_store_without_the_record_is_resumed_and_gains_it(run, tmp_path):
    with_effort().assign(**{"": 1}).to_csv(tmp_path / "cod.csv", index=False)
    study = ccda.table_study(tmp_path / "cod.csv", ["schaefer"])
    assert "assumptions" not in run(list(study.models), 10, study.data).attrs
    for models in study.models, list(study.models):
        cube = run(models, 10, study.data)
        assert cube.encoding["fits_run"] == 0
        (_, unnamed), (_, effort) = json.loads(cube.attrs["assumptions"])
        assert (unnamed, SAID in effort) == (
            "cod.csv: column 4 has no name, and is not used.",
            True,
        )


def test_effort_recovers_a_stock_whose_catch_rate_follows_its_mid_year_biomass(tmp_path):
    catch, biomass = simulated_stock()["catch"], [1000.0]
    for taken in 0.9 * catch:
        biomass.append(biomass[-1] * (1.4 - 0.4 * biomass[-1] / 1000) - taken)
    noise = np.random.default_rng(0).lognormal(0, 0.001, 40)
    days = noise * catch / np.convolve(biomass, [0.5, 0.5], "valid")
    table = pd.DataFrame({"year": 1980 + np.arange(40), "catch": 0.9 * catch, "days": days})
    table.to_csv(tmp_path / "cod.csv", index=False)
    study = ccda.table_study(tmp_path / "cod.csv", ["schaefer"], effort="days")
    assert study.models[0].fit(study.data).quantities["r"] == pytest.approx(0.4, rel=0.005)
    untimed = {name: values for name, values in study.data.items() if name != "index_timing"}
    assert study.models[0].fit(untimed).quantities["r"] != pytest.approx(0.4, rel=0.02)


def test_a_model_that_sees_only_the_start_of_a_year_leaves_the_others_their_timing():
    with pytest.warns(ccda.CcdaWarning, match="taken at its start by 'ricker'"):
        study = ccda.table_study(CASES / "effort.csv", ["ricker", "fox", "state-space"])
    assert "index_timing" not in study.data
    assert [model.index_timing for model in study.models[1:]] == [0.5, 0.5]


def test_a_study_file_has_the_keys_of_the_flags(tmp_path):
    rows = with_effort().assign(catch=lambda t: t["catch"] / 2, effort=lambda t: t["effort"] / 2)
    halves = pd.concat([rows.assign(school=name) for name in "ab"])
    halves.to_csv(tmp_path / "cod.dat", sep=" ", index=False, header=False)
    text = (
        '[[models]]\ntype = "fox"\n[data]\nfiles = "cod.dat"\neffort = "days"\nlast_year = 2018\n'
    )
    text += 'columns = ["year", "catch", "days", "school"]\n'
    (path := tmp_path / "study.toml").write_text(text)
    with pytest.raises(ccda.InputError, match=r"(?s)--sum-over school.*a key under \[data\]"):
        ccda.load_study(path)
    path.write_text(text + 'sum_over = "school"\n')
    data = ccda.load_study(path).data
    for name in "catch", "index":
        np.testing.assert_allclose(data[name], simulated_stock()[name][:-1])
