import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.compute.shipping import pack_model
from ccda_dask.cube.evidence import part_of
from ccda_dask.experiments.reruns import Cut, _rerun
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
