import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.models.external import ss3_bootstrap, ss3_data, ss3_files
from ccda_dask.models.external.process import Ended
from tests.support import ccda_here, files_of, public_data

INPUTS = ("starter.ss", "data.ss", "control.ss", "forecast.ss", "ss3.par")
needs_ss3 = pytest.mark.skipif(
    "SS3_EXECUTABLE" not in os.environ, reason="SS3_EXECUTABLE is not set"
)


def copied(folder, **edits):
    """Copy simple_small, replacing text in the files named by the keywords."""
    folder.mkdir()
    for name in INPUTS:
        text = (public_data("ss3/simple_small") / name).read_text()
        old, new = edits.get(name.removesuffix(".ss"), ("", ""))
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))
    return folder


@pytest.fixture
def model():
    return ccda.StockSynthesis("small", public_data("ss3/simple_small"))


def read(model, folder, code=0):
    return model.read_run(Ended(folder, code, 60))


def test_a_good_run_is_read(model):
    fit = read(model, public_data("ss3/runs/refit"))
    assert (fit.converged, fit.n_parameters, fit.message) == (True, 33, "")
    assert fit.quantities.pop("spawning_biomass_series")[-1] == 10025.4
    assert fit.quantities == {
        "b_bmsy": 10404.3 / 14406.2,
        "f_fmsy": 0.207695 / 0.18717,
        "ofl": 1811.63,
        "ssb": 10404.3,
        "b_ratio": 0.183674,
        "msy": 5034.7,
        "ssb_msy": 14406.2,
    }
    assert (fit.nll, fit.max_gradient) == pytest.approx((754.602914, 1.692986e-5))
    assert fit.parameters["NatM_uniform_Fem_GP_1"] == 0.105341


def test_exit_status_0_is_not_taken_for_success(model, tmp_path):
    fit = read(model, public_data("ss3/runs/failed_hessian"))
    assert not fit.converged
    assert "gradient is 1.2e+03, and the Hessian is not positive definite" in fit.message
    model.hessian = False
    assert read(model, public_data("ss3/runs/failed_hessian")).status is ccda.Status.LARGE_GRADIENT
    assert "F_Method must be" in read(model, public_data("ss3/runs/failed_input"), code=1).message

    for name, old, new, status in (
        ("console.log", "Run has completed", "", "ERROR"),
        ("ss3.par", "754.602913819193", "-nan", "NOT_FINITE"),
    ):
        folder = shutil.copytree(
            public_data("ss3/runs/refit"), tmp_path / name, copy_function=shutil.copyfile
        )
        (folder / name).write_text((folder / name).read_text().replace(old, new))
        assert read(model, folder).status.name == status


def test_an_unknown_label_lists_its_neighbours(model):
    model.quantities = {"ofl": "OFLCatch_2050"}
    assert re.search(
        "no 'OFLCatch_2050'.*'OFLCatch_2023'", read(model, public_data("ss3/runs/refit")).message
    )


@pytest.mark.parametrize("name", ["simple_small", "simple_3.30.13", "petrale_simplified_growth"])
def test_starters_are_rewritten_only_where_needed(name):
    original = (public_data("ss3") / name / "starter.ss").read_text()
    written = ss3_files.Starter.parse(original).text(from_par=True, data_files=3, seed=77).split()
    before = [token for _, token in ss3_files.tokens(original)]
    seed = written.index("77")
    assert (written[2], written[10], written[14], written[-1]) == ("1", "3", "0", "3.30")
    assert written[15:seed] == before[15:seed]
    assert before[seed] in ("-1", "3.30")
    assert written[seed + 1 : -1] == before[seed + 1 : -1]
    assert ccda.StockSynthesis(name, public_data("ss3") / name).name == name


def test_a_real_bootstrap_file_changes_the_observations_alone():
    names = "ss3/simple_small/data.ss", "ss3/runs/bootstrap/data_boot_001.ss"
    given, written = (ss3_data.parse(public_data(name).read_text()) for name in names)
    drawn = ss3_bootstrap.usable_bootstrap(given, written)
    for kind in (ss3_data.INDEX, ss3_data.LENGTHS, ss3_data.AGES):
        assert given[kind] != drawn[kind] == written[kind]


@needs_ss3
def test_three_natural_mortalities_run_to_advice(client, tmp_path):
    study = '[model_defaults]\ntype = "ss3"\nhessian = false\n'
    for m in ("0.08", "0.1", "0.12"):
        copied(tmp_path / m, control=("0.05 0.15 0.1 0.1 0.8 0 -3", f"0.05 0.15 {m} 0.1 0.8 0 -3"))
        study += f'[[models]]\nfolder = "{m}"\n'
    (tmp_path / "study.toml").write_text(study)
    before, store = files_of(tmp_path), tmp_path / "ss3.zarr"
    flags = "--replicates", 10, "--store", store, "--scheduler", client.scheduler.address, "--json"
    found = ccda_here("run", tmp_path / "study.toml", *flags).json
    assert found["base"][1] == pytest.approx(1729.19, rel=1e-4)
    assert found["base"] == sorted(set(found["base"]))
    assert min(found["usable"]) >= 8
    assert found["base"][0] < found["results"][1]["abc"] < found["ofl"] < 1.3 * found["base"][2]
    assert (ccda.open_cube(store)["ofl"].diff("candidate") > 0).all()
    assert np.unique(xr.open_zarr(store, group="simulated")["ss3_data"].values).size == 30
    assert files_of(tmp_path).items() >= before.items()
    assert len(files_of(tmp_path / "0.1")) == len(INPUTS)


@needs_ss3
def test_a_model_with_an_extra_index_joins_the_ensemble(client, tmp_path):
    rows = [f"{2011 + at} 7 1 {7 * 0.92**at:.3f} 0.2" for at in range(12)]
    copied(tmp_path / "plain")
    copied(
        tmp_path / "cpue",
        data=("-9999 1 1 1 1", "\n".join([*rows, "-9999 1 1 1 1"])),
        control=("Q_setup for fleets with cpue or survey", "Q_setup\n1 1 0 0 0 1 #"),
    )
    control = tmp_path / "cpue" / "control.ss"
    first = re.search(r"(?m)^.*LnQ_base_SURVEY1", control.read_text())[0]
    control.write_text(
        control.read_text().replace(first, f"-25 25 0 0 1 0 -1 0 0 0 0 0 0 0\n{first}")
    )
    models = [ccda.StockSynthesis(n, tmp_path / n, hessian=False) for n in ("plain", "cpue")]
    data, store = ccda.StockSynthesis.shared_data(models), tmp_path / "ss3.zarr"
    cube = ccda.run(models, data, store, 6, client=client, progress=False).load()
    assert (cube["status"] == 1).mean() > 0.9
    assert cube["base_ofl"][0] == pytest.approx(1729.19, rel=1e-4)
    assert (cube["ofl"].diff("candidate") != 0).all()
    fitted = ccda.open_fits(store)["predicted"].sel(index="FISHERY").notnull().sum("year")
    assert fitted.values.tolist() == [0, 12]
    assert "The fits to “FISHERY”" in ccda.write_report(store, tmp_path / "a.html").read_text()


@needs_ss3
def test_a_variance_adjustment_is_applied_once(tmp_path):
    """Data drawn at a quarter of the sample size must also be weighted at a quarter."""
    terminator = " -9999   1    0  # terminator"
    adjusted = ccda.StockSynthesis(
        "adjusted",
        copied(tmp_path / "a", control=(terminator, f"4 1 0.24\n4 2 0.24\n{terminator}")),
    )
    data = ccda.StockSynthesis.shared_data([adjusted])
    base = adjusted.fit(data)
    assert base.converged
    assert "4 1 0.24" in base.parameters["data_weighting"]
    drawn = adjusted.simulate(base, data, np.random.default_rng(1))["ss3_data"].item()
    rows = [
        cells
        for line in drawn.splitlines()
        if len(cells := line.split()) == 56 and cells[0].startswith("20")
    ]
    assert {(float(cells[5]), sum(map(float, cells[6:]))) for cells in rows} == {(50, 12)}

    # The same fish, entered at their true number, with no adjustment.
    plain = ccda.StockSynthesis("plain", copied(tmp_path / "p"), hessian=False)
    at_face_value = re.sub(r"(?m)^(20\d\d 7 \d 3 0) 50 ", r"\1 12 ", drawn)
    adjusted.hessian = False
    ours, expected = adjusted.fit({"ss3_data": drawn}, base), plain.fit({"ss3_data": at_face_value})
    assert (ours.nll, ours.quantities["ofl"]) == pytest.approx(
        (expected.nll, expected.quantities["ofl"]), rel=1e-4
    )
