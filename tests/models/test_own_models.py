import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.core.seeds import generator
from tests.plain_models import DATA, Mean
from tests.support import EXAMPLES, ccda_here, files_of, wait_until

LIKELIHOOD = """
import jax.numpy as jnp
import ccda_dask as ccda
from beside import RATE

class Level(ccda.LikelihoodModel):
    def parameters(self, data):
        level = ccda.Parameter(data["index"].mean(), lower=0)
        return {"level": level, "sd": ccda.Parameter(1.0, lower=0)}
    def nll(self, p, data):
        return ccda.Normal(jnp.log(data["index"]), jnp.log(p["level"]), p["sd"])
    def quantities(self, p, data):
        return {"ofl": RATE * p["level"]}
    def simulate(self, fit, data, rng):
        return {"index": fit.parameters["level"] * rng.lognormal(0, fit.parameters["sd"], 40)}
"""


def test_a_likelihood_in_local_files_reaches_the_workers(run, tmp_path):
    shutil.copy(EXAMPLES / "ccda" / "data.csv", tmp_path)
    (tmp_path / "mine.py").write_text(LIKELIHOOD)
    (tmp_path / "beside.py").write_text("RATE = 0.25")
    (tmp_path / "study.toml").write_text(
        '[data]\nfiles = "data.csv"\n[[models]]\ntype = "python"\nobject = "mine.py:Level"\n'
    )
    study = ccda.load_study(tmp_path / "study.toml")
    cube = run(study.models, 9, study.data)
    index = xr.open_zarr(run.store, group="simulated")["index"].values
    np.testing.assert_allclose(
        cube["ofl"][0, 0], 0.25 * np.exp(np.log(index[0]).mean(axis=1)), rtol=1e-6
    )
    assert "Level passes" in ccda_here("check", tmp_path / "study.toml").out
    (tmp_path / "beside.py").write_text("RATE = 0.35")
    with pytest.raises(ccda.InputError, match="the code of model 'Level' changed"):
        run(ccda.load_study(tmp_path / "study.toml").models, 9, study.data)
    (tmp_path / "mine.py").write_text("x = 1\ny = x / 0")
    with pytest.raises(ccda.InputError, match=r"mine\.py, line 2 raised ZeroDivisionError"):
        ccda.load_study(tmp_path / "study.toml")


@pytest.mark.filterwarnings("ignore:Only .* refits of model 'rick'")
@pytest.mark.parametrize("example", ["ccda", "order-means", "recruitment", "r-tmb"])
def test_every_built_in_model_passes_the_check(example):
    study = ccda.load_study(EXAMPLES / example / "study.toml")
    for model in study.models[-2:]:
        table, base = ccda.check_model(model, study.data, seed=1), model.fit(study.data)
        drawn = (model.simulate(base, study.data, generator(1, model.name, n)) for n in range(30))
        refits = [model.fit(study.data | arrays, base) for arrays in drawn]
        name = next(iter(base.quantities))
        values, row = (
            [fit.quantities[name] for fit in refits if fit.converged],
            table.sel(estimate=name),
        )
        expected = base.quantities[name], np.median(values), len(values) / 30
        assert (row["truth"], row["median"], table.attrs["converged"]) == pytest.approx(expected)
        assert abs(np.median(values) - base.quantities[name]) < np.std(values)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {
                "simulate": lambda _, fit, data, rng: {
                    "x": rng.normal(fit.parameters["mean"], fit.parameters["sd"] * 3, 12)
                }
            },
            "does not recover 'sd'",
        ),
        (
            {"fit": lambda _, data, start=None: Mean().fit(DATA)},
            "same estimates for every data set",
        ),
        (
            {
                "fit": lambda _, data, start=None: Mean(bias=np.random.default_rng().random()).fit(
                    data
                )
            },
            "two different fits",
        ),
        (
            {"fit": lambda _, data, start=None: replace(Mean().fit(data), converged=start is None)},
            "Only 0 of 30",
        ),
        ({"misbehave": lambda *_: {}["key"]}, "raised in replicate 0: KeyError"),
    ],
)
def test_the_check_finds_what_is_wrong(methods, message):
    with pytest.raises(ccda.InputError, match=message):
        ccda.check_model(type("Wrong", (Mean,), methods)(), DATA)


PROGRAM = """
import csv, os, random, statistics, subprocess, sys, time
x = [float(row["x"]) for row in csv.DictReader(open("data.csv"))]
settings = dict(csv.reader(open("settings.csv")))
assert "used" not in os.listdir() and open("inputs/note.txt").read() == "shipped"
open("used", "w").close()
if sys.argv[-2] == "simulate":
    base = {row["name"]: float(row["value"]) for row in csv.DictReader(open("base.csv"))}
    random.seed(int(sys.argv[-1]))
    drawn = [random.gauss(base["ofl"], base["sd"]) for _ in x]
    print("x", *drawn, sep="\\n", file=open("simulated.csv", "w"))
    sys.exit()
print("arguments:", sys.argv[1:], flush=True)
fault = settings.get("fault")
if fault == "hang":
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    print("child", child.pid, flush=True)
    time.sleep(600)
if fault in ("exit", "silent"):
    sys.exit(3 * (fault == "exit"))
rows = [["kind", "name", "value"], ["quantity", "ofl", statistics.mean(x)]]
rows += [["parameter", "sd", statistics.pstdev(x)]]
rows += [["diagnostic", "converged", {"no": "FALSE", "garbled": "perhaps"}.get(fault, "TRUE")]]
csv.writer(open("fit.csv", "w")).writerows(rows)
"""


@pytest.fixture
def program(tmp_path):
    folder = tmp_path / "model"
    (folder / "inputs").mkdir(parents=True)
    (folder / "inputs" / "note.txt").write_text("shipped")
    (folder / "my model.py").write_text(PROGRAM)

    def program(*arguments, **options):
        command = [sys.executable, "-S", "my model.py", *arguments]
        return ccda.Command("program", command, folder=folder, files=["inputs"], **options)

    program.folder = folder
    return program


def test_a_program_runs_without_its_folder_and_agrees_with_its_twin(program, run):
    model = program()
    shutil.rmtree(program.folder)
    cube = run([model, Mean()], 4)
    assert (cube["status"] == 1).all()
    np.testing.assert_allclose(cube["ofl"][:, 0], cube["ofl"][:, 1], rtol=1e-14)
    assert np.unique(cube["ofl"][:, 1]).size == 8


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("exit", "ERROR", "exit status was 3"),
        ("silent", "ERROR", "wrote no fit.csv"),
        ("garbled", "ERROR", "perhaps"),
        ("no", "NOT_CONVERGED", ""),
        ("hang", "TIMEOUT", "stopped after 2 s"),
    ],
)
def test_a_failure_keeps_its_log_and_leaves_no_process(program, fault, status, words):
    before = files_of(program.folder)
    fit = program("$(touch owned); *", settings={"fault": fault}, timeout=2).fit(DATA)
    assert fit.status.name == status
    assert words in fit.message
    assert "arguments: ['$(touch owned); *', 'fit']" in fit.message
    assert files_of(program.folder) == before
    if fault == "hang":
        child = int(fit.message.split()[-1])
        wait_until(
            lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie", 5
        )


def test_a_missing_program_is_bad_input(run):
    with pytest.raises(ccda.InputError, match="Cannot start 'no-such-program'"):
        run([ccda.Command("mine", ["no-such-program"])])


def test_the_r_example_agrees_with_the_built_in_model(client, tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode
    ):
        pytest.skip("R with TMB is not installed")
    ccda_here("init", "r-tmb", tmp_path)
    flags = (
        "--replicates",
        3,
        "--store",
        tmp_path / "r.zarr",
        "--scheduler",
        client.scheduler.address,
    )
    assert ccda_here("run", tmp_path / "study.toml", *flags, "--json").json["usable"] == [3, 3, 3]
    cube = ccda.open_cube(tmp_path / "r.zarr").load()
    for name in ("ofl", "msy", "nll"):
        np.testing.assert_allclose(cube[name][:, 0], cube[name][:, 1], rtol=1e-5)
        np.testing.assert_allclose(cube[f"base_{name}"][0], cube[f"base_{name}"][1], rtol=1e-5)
