import shutil
import subprocess
import sys

import numpy as np
import pytest

import ccda_dask as ccda
from tests.faults import write_study
from tests.support import EXAMPLES, ccda_here, ccda_process, files_of, public_data, random_estimates


@pytest.fixture
def fit(client, tmp_path, monkeypatch):
    """Run a fitting command in this test's folder, on the session's cluster."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: ccda_here(*arguments, "--scheduler", client.scheduler.address)


def test_the_demo_from_a_cold_start(tmp_path, demo_cube):
    output = ccda_process("demo", "--json", cwd=tmp_path)
    found, expected = output.json, ccda.decide(demo_cube)
    stated = {"store": "ccda-demo.zarr", "quantity": "ofl", "method": "ccda"}
    assert found.items() >= (stated | {"replicates": 500, "fits_run": 32_000}).items()
    assert (found["models"], found["usable"]) == (
        expected["pivot"].values.tolist(),
        expected["usable"].values.tolist(),
    )
    np.testing.assert_allclose([found["p"], found["base"]], [expected["p"], demo_cube["base_ofl"]])
    for name in ("ra", "optimum", "optimum_se", "median", "p_star", "risk", "weight"):
        np.testing.assert_allclose(
            [each[name] for each in found["results"]], expected[name], atol=1e-9
        )
    assert output.err.count("Warning: ") == len(found["warnings"]) == 3
    assert found["warning_codes"] == ["kept_fits", "probabilities", "bias"]
    assert "Bootstrap fits: 32,000/32,000" in output.err


def test_help_needs_no_heavy_library():
    code = "import sys; from ccda_dask.cli import invoke; invoke(['run', '--help'])\n"
    code += "print({'jax', 'dask', 'xarray', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


def test_analyze_prints_what_is_asked_for(demo_store, demo_cube, tmp_path):
    flags = (
        "--tables",
        "--cross-validate",
        "--repeats",
        2,
        "--buffer",
        "10%",
        "--precision",
        "0.1%",
        "--csv",
        tmp_path,
    )
    output, advice = ccda_here("analyze", demo_store, *flags), ccda.decide(demo_cube)
    assert output.status == 0, output.err
    for words in (
        f"OFL  {advice['optimum'].values[0]:.4f}",
        f"ABC  {advice['optimum'].values[1]:.4f}",
        "Cross-conditional relative risks, ra = 2",
        "Cross-validation, 2 repeats of 10 folds",
        "failed but finite fits kept",
        f"implies ra = {ccda.implied_ra(demo_cube, buffer=0.1):.2f}",
        f"needs about {ccda.replicates_needed(advice, 0.001):,} replicates",
    ):
        assert words in output.out
    assert {"tables_by_ra.csv", "mass_by_ra_value.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_each_analysis_flag_reaches_the_analysis(demo_store, demo_cube):
    def optima(*flags):
        return [
            each["optimum"]
            for each in ccda_here("analyze", demo_store, "--json", *flags).json["results"]
        ]

    pair = demo_cube.sel(pivot=["bh+z2", "bh"], candidate=["bh+z2", "bh"])
    for flags, expected in (
        (
            ["--ra", "-1,4", "--quantity", "msy", "--p", "bic"],
            ccda.decide(demo_cube, "msy", [-1, 4], "bic"),
        ),
        (
            ["--method", "ccma", "--target", "mean"],
            ccda.average(demo_cube, ra=[0, 2], target="mean"),
        ),
        (["--keep", "finite", "--ra", "0"], ccda.decide(demo_cube, ra=0, keep="finite")),
        (["--min-eigenvalue", "0.1"], ccda.decide(demo_cube, min_eigenvalue=0.1)),
        (["--models", "bh+z2,bh", "--p", "bh=0.3,bh+z2=0.7"], ccda.decide(pair, p=[0.7, 0.3])),
        (
            ["--weights-of", "msy", "--weights-from", demo_store],
            ccda.decide(demo_cube, weights=ccda.decide(demo_cube, "msy")),
        ),
    ):
        np.testing.assert_allclose(optima(*flags), expected["optimum"], err_msg=str(flags))


def test_status_counts_failures_by_reason(demo_store, demo_cube):
    found = ccda_here("status", demo_store, "--json").json
    assert (found["pending"], found["converged"]) == (0, (demo_cube["status"] == 1).sum())
    assert sum(each["count"] for each in found["failures"]) == found["failed"] > 0
    for each in found["failures"]:
        cell = demo_cube["status"].sel(pivot=each["pivot"], candidate=each["candidate"])
        assert (cell == ccda.Status[each["reason"].upper()]).sum() == each["count"]
    assert "no interior optimum" in ccda_here("status", demo_store).out


def test_init_writes_a_study_that_runs_and_overwrites_nothing(fit, tmp_path):
    assert ccda_here("init", "recruitment", "mine").status == 0
    found = fit("run", "mine/study.toml", "--replicates", 30, "--json").json
    assert (found["method"], found["store"], found["fits_run"]) == ("ccma", "study.zarr", 120)
    assert ccda_here("analyze", "study.zarr", "--json").json["results"] == found["results"]
    before = files_of(tmp_path)
    assert ccda_here("init", "mine").status == 2
    assert files_of(tmp_path) == before


def test_the_ccma_demos(fit):
    assert (
        "Relative bias of the target 'mean'" in fit("demo", "order-means", "--replicates", 50).out
    )
    assert (
        fit("demo", "recruitment", "--replicates", 30, "--json").json["sweep"]["weight"]["dims"][0]
        == "quantity"
    )


def test_precision_from_the_command_line(fit, tmp_path):
    found = fit(
        "run", write_study(tmp_path, "ab"), "--replicates", 10, "--precision", "0.1%", "--json"
    ).json
    assert all(each["optimum_se"] <= 0.001 * each["optimum"] for each in found["results"])
    assert found["fits_run"] == 4 * found["replicates"]


@pytest.mark.parametrize(
    ("name", "flags", "base"),
    [
        ("albacore.toml", [], [10.6005, 11.9766, 16.2879]),
        ("polacheck_hake.csv", ["--models", "schaefer,fox"], [315.08]),
        ("polacheck_lobster.csv", ["--models", "schaefer,fox"], [519.33]),
        ("swordfish.toml", [], []),
    ],
)
def test_real_stocks_run_to_advice(fit, name, flags, base):
    found = fit("run", public_data(f"production/{name}"), *flags, "--replicates", 40, "--json").json
    assert found["base"][: len(base)] == pytest.approx(base, rel=1e-4)
    assert min(found["usable"]) >= 30
    assert (
        0.7 * min(found["base"])
        < found["results"][1]["abc"]
        < found["ofl"]
        < 1.3 * max(found["base"])
    )


def test_a_weakly_determined_stock_gets_advice_with_a_warning(fit):
    output = fit("run", public_data("production/flounder_biomass.dat"), "--models", "schaefer")
    assert output.status == 0
    assert "where r runs off" in output.err
    assert "It converges with priors = {" in output.err


def test_an_uninformative_stock_gets_a_message_to_act_on(fit):
    output = fit("run", public_data("production/haddock_biomass.csv"), "--models", "schaefer")
    assert output.status == 1
    assert "The base fit of model 'schaefer' failed" in output.err
    assert "runs off" in output.err
    assert "priors = {" in output.err
    assert "Bootstrap" not in output.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "data.csv", "--resilience", "hihg"], "Did you mean 'high'?"),
        (["run", "data.csv", "--models", "fox", "--resilience", "low"], "state-space"),
        (["run", "data.csv", "--models", "fox,fox"], "duplicate model name 'fox'"),
        (["run", "data.csv", "--models", "fox", "--p", "0.5,0.5"], "2 probabilities for 1 models"),
        (["run", "data.csv", "--models", "fox", "--ra", "low"], "not a list of numbers"),
        (["run", "data.csv", "--models", "fox", "--replicates", "0"], "whole number of 1 or more"),
        (["run", "data.csv", "--models", "fox", "--store", "."], "not a ccda store"),
        (
            ["run", "data.csv", "--models", "fox", "--workers", "1", "--scheduler", "127.0.0.1:9"],
            "not both",
        ),
        (["run", "absent.toml"], "absent.toml does not exist"),
        (["demo", "recruit"], "Did you mean 'recruitment'"),
        (["analyze", "absent.zarr"], "There is no store"),
        (["status", "data.csv"], "not a ccda store"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "ccda" / "data.csv", tmp_path)
    output = ccda_here(*arguments)
    assert (output.status, output.out) == (2, "")
    assert words in output.err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.fixture
def fits(tmp_path):
    estimates = random_estimates(0, models=2, replicates=600)
    names = ["[bold]a\x1b[2J", "007"]
    estimates = estimates.assign_coords(pivot=names, candidate=names, replicate=np.arange(1, 601))
    return estimates, estimates.to_dataframe("OFL").reset_index()


def test_import_gives_the_analysis_of_the_same_estimates(fits, tmp_path):
    (estimates, frame), table, store = fits, tmp_path / "fits.csv", tmp_path / "fits.zarr"
    frame.assign(converged=frame["OFL"] < 2, note="x").dropna().to_csv(table, index=False)
    (tmp_path / "base.csv").write_text(
        f"model,ofl,nll,n_parameters\n007,1.2,10,3\n{frame['pivot'][0]},0.9,11,2\n"
    )
    for _ in range(2):
        made = ccda_here(
            "import", table, "--store", store, "--base", tmp_path / "base.csv", "--json"
        ).json
    assert len(made["warnings"]) == 3
    found = ccda_here("analyze", store, "--method", "ccma", "--p", "aic", "--json").json
    cube = ccda.from_estimates({"ofl": estimates.where(estimates < 2)}, base={"ofl": [0.9, 1.2]})
    np.testing.assert_allclose(found["ofl"], ccda.average(cube)["optimum"].item())
    printed = ccda_here("analyze", store).out
    assert r"[bold]a\x1b[2J" in printed
    assert "\x1b" not in printed
    frame.to_csv(table, index=False)
    assert "holds other fits" in ccda_here("import", table, "--store", store).err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda frame: frame.iloc[[0, 1, 600, 1200, 1]],
            "row 6, column 'replicate': duplicate of the fit in row 3",
        ),
        (lambda frame: frame.drop(columns="candidate"), "no column 'candidate'"),
        (lambda frame: frame.drop(columns="OFL"), "no quantity"),
        (lambda frame: frame.iloc[:1200], "not both a pivot and a candidate"),
        (lambda frame: frame.assign(status=0), "could mean anything"),
    ],
)
def test_a_bad_table_of_fits_is_refused(fits, tmp_path, change, words):
    change(fits[1]).to_csv(tmp_path / "fits.csv", index=False)
    output = ccda_here("import", tmp_path / "fits.csv", "--store", tmp_path / "fits.zarr")
    assert output.status == 2
    assert words in output.err


def test_a_buffers_ra_honours_borrowed_weights(demo_store):
    flags = "analyze", demo_store, "--json", "--weights-of", "natural_mortality"
    ra = ccda_here(*flags, "--buffer", "10%").json["buffer_ra"]
    assert ccda_here(*flags, "--ra", ra).json["results"][0]["buffer"] == pytest.approx(
        0.1, rel=1e-3
    )


def test_each_number_says_what_it_is(demo_store):
    printed = ccda_here("analyze", demo_store).out
    assert "as with P*" not in printed
    for words in ("ΔAIC", "AIC probabilities", "th percentile)", "it is a mean", "needs P* = 0.36"):
        assert words in printed
