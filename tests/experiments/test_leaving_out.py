import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.compute.shipping import pack_model
from ccda_dask.cube.evidence import part_of
from ccda_dask.experiments.reruns import Cut, _rerun
from ccda_dask.report.fit_tables import of_left_out
from ccda_dask.report.numbers import number
from ccda_dask.report.reruns import failed_fits, left_out_tables
from tests.support import CASES, ccda_here

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
TABLE = CASES / "new-index.csv"


def test_the_command_agrees_with_refitting_by_hand_and_the_store_keeps_it(client, tmp_path):
    store = tmp_path / "a.zarr"
    flags = "--models", "schaefer", "--store", store, "--scheduler", client.scheduler.address
    assert ccda_here("run", TABLE, *flags, "--replicates", 5).status == 0
    found = ccda_here("leave-out", TABLE, *flags, "--json", "--csv", tmp_path).json
    data = ccda.table_study(TABLE, ["schaefer"]).data
    first = {"catch": data["catch"], "index": data["index"][:, :1]}
    whole, alone = (ccda.Schaefer().fit(given).quantities for given in (data, first))
    assert found["left_out"] == ["(none)", *data["index_names"]]
    for name, source in ("ofl", "ofl"), ("b_bmsy", "b_bmsy"), ("f_fmsy", "u_umsy"):
        change = pytest.approx(alone[source] / whole[source] - 1, abs=1e-5)
        assert found[f"{name}_change"][0][2] == found["mean"][f"{name}_change"][2] == change
    assert len(pd.read_csv(tmp_path / "left_out_by_model_left_out.csv")) == 3
    assert part_of(ccda.open_cube(store), "left_out")["ofl"].values.tolist() == found["ofl"]
    assert f"--store {store}" in ccda_here("leave-out", store).err


def test_the_advice_without_an_index_is_that_of_a_run_that_never_had_it(client, tmp_path):
    store, analysis = tmp_path / "a.zarr", ("--model-error", 0.3, "--ra", "0,3")
    flags = "--models", "schaefer", "--scheduler", client.scheduler.address, "--json"
    bootstrap = "--replicates", 8, *analysis
    whole = ccda_here("run", TABLE, *flags, *bootstrap, "--store", store, "--seed", 5).json
    command = "leave-out", TABLE, *flags, "--store", store
    assert "Add --replicates" in ccda_here(*command, *analysis).err
    result = ccda_here(*command, *bootstrap).json
    others = "--indices", result["left_out"][1], "--store", tmp_path / "b.zarr", "--seed", 5
    alone = ccda_here("run", TABLE, *flags, *bootstrap, *others).json
    for at, run in (0, whole), (2, alone):
        assert result["advice_ofl"][at] == pytest.approx(run["ofl"], rel=1e-5)
        assert result["advice_abc"][at] == [None, pytest.approx(run["results"][1]["abc"], rel=1e-5)]
        assert result["advice_b_bmsy"][at] == pytest.approx(
            run["stock_status"]["b_bmsy"]["median"], rel=1e-5
        )
    assert abs(alone["ofl"] / whole["ofl"] - 1) > 1e-3

    # Base fits alone do not take away the costly advice.
    assert "advice_ofl" not in ccda_here(*command).json
    cube = ccda.open_cube(store)
    for options, differs in ({"model_error": 0.3, "ra": [0, 3]}, False), ({}, True):
        table = next(of_left_out(part_of(cube, "left_out"), ccda.advise(cube, **options)))
        assert table.rows[2][1].startswith(number(alone["ofl"]))
        assert ("other options" in table.notes[0]) == differs


def test_no_advice_is_given_where_an_index_takes_a_model_with_it(client):
    data = ccda.table_study(TABLE, ["schaefer"]).data
    data["index_se"] = np.full(data["index"].shape, 0.1)
    models = [ccda.Schaefer(), ccda.Schaefer("old", indices=data["index_names"][:1].tolist())]
    result = ccda.leave_out(models, data, replicates=4, drop_failed=True, client=client)
    assert result["advice_ofl"].isnull().values.tolist() == [False, True, False]
    assert "'old'" in result["advice_reason"].values[1]


def test_the_mean_is_by_probability_and_is_missing_where_a_model_is():
    """Model c has no fit to all the data, and b none without the index y."""
    ofl = np.array([[100, 80, 90], [200, 260, np.nan], [np.nan, 5, 5]])
    values = {"": ofl, "_change": ofl / ofl[:, :1] - 1}
    dims, names = ("model", "left_out"), ("ofl", "b_bmsy", "f_fmsy")
    result = xr.Dataset(
        {name + kind: (dims, values[kind]) for name in names for kind in values},
        {"model": ["a", "b", "c"], "left_out": ["(none)", "x", "y"]},
    ).assign(reason=(dims, np.where(np.isnan(ofl), "It is flat.", "")))
    means, by_model = left_out_tables(result, {"a": 0.6, "b": 0.2, "c": 0.2}).values()
    assert [row[1] for row in means] == ["OFL", "125.0", "125.0 (+0.0%)", "-"]
    assert by_model[2] == ("x", "80.00 (-20.0%)", "260.0 (+30.0%)", "5.000")
    means, _ = left_out_tables(result, {"a": 1, "b": 0, "c": 0}).values()
    assert means[3][1] == "90.00 (-10.0%)"
    assert list(failed_fits(result))[1] == "There is no fit without 'y' for 'b': It is flat."


def test_nothing_is_fitted_without_any_index():
    study = ccda.table_study(CASES / "tidy.csv", ["schaefer"])
    with pytest.raises(ccda.InputError, match="only one index"):
        ccda.leave_out(study.models, study.data)
    data = ccda.table_study(TABLE, ["schaefer"]).data
    model = ccda.Schaefer(indices=data["index_names"][:1].tolist())
    assert "fits no index" in _rerun(pack_model(model), data, Cut(left_out=0), None).reason
