import numpy as np
import pandas as pd
import pytest

import ccda_dask as ccda
from ccda_dask.cube.evidence import part_of
from ccda_dask.report.reruns import failed_fits, mean_left_out
from tests.support import CASES, ccda_here

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


def test_the_command_agrees_with_refitting_by_hand_and_the_store_keeps_it(client, tmp_path):
    table, store = CASES / "new-index.csv", tmp_path / "a.zarr"
    flags = "--models", "schaefer,fox", "--store", store, "--scheduler", client.scheduler.address
    assert ccda_here("run", table, *flags, "--replicates", 5).status == 0
    found = ccda_here("leave-out", table, *flags, "--json", "--csv", tmp_path).json
    data = ccda.table_study(table, ["schaefer"]).data
    first = {"catch": data["catch"], "index": data["index"][:, 0]}
    whole, alone = (
        [model.fit(given).quantities for model in (ccda.Schaefer(), ccda.Fox())]
        for given in (data, first)
    )
    assert found["left_out"] == ["(none)", *data["index_names"]]
    for name, source in ("ofl", "ofl"), ("b_bmsy", "b_bmsy"), ("f_fmsy", "u_umsy"):
        before, after = (np.array([fit[source] for fit in fits]) for fits in (whole, alone))
        changes = np.array(found[f"{name}_change"])[:, 2]
        np.testing.assert_allclose(changes, after / before - 1, atol=1e-5)
        mean_change = found["mean"][f"{name}_change"][2]
        assert mean_change == pytest.approx(after.sum() / before.sum() - 1, abs=1e-5)
    assert len(pd.read_csv(tmp_path / "left_out_by_model_left_out.csv")) == 6
    kept = part_of(ccda.open_cube(store), "left_out")
    assert kept["ofl"].values.tolist() == found["ofl"]
    assert f"--store {store}" in ccda_here("leave-out", store).err


def test_a_model_with_no_index_left_says_so_and_spoils_the_mean(client):
    data = ccda.table_study(CASES / "new-index.csv", ["schaefer"]).data
    data["index_se"], name = np.full(data["index"].shape, 0.1), str(data["index_names"][0])
    models = [ccda.Schaefer("both"), ccda.Schaefer("one", indices=[name])]
    result = ccda.leave_out(models, data, client=client, progress=False)
    assert result["ofl_change"].sel(model="one").values == pytest.approx(
        [0, np.nan, 0], abs=1e-6, nan_ok=True
    )
    assert f"There is no fit without {name!r} for 'one'" in "".join(failed_fits(result))
    assert mean_left_out(result, None)["ofl"].isnull().values.tolist() == [False, True, False]
    assert mean_left_out(result, {"both": 1, "one": 0})["ofl"].notnull().all()


def test_a_single_index_is_refused():
    study = ccda.table_study(CASES / "tidy.csv", ["schaefer"])
    with pytest.raises(ccda.InputError, match="only one index"):
        ccda.leave_out(study.models, study.data)
