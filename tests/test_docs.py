"""The manual's examples run, and its tables match the code."""

import re
import shutil
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.cli import ccda as commands
from ccda_dask.cube import schema
from ccda_dask.study.model_types import TYPES
from ccda_dask.study.spec import AnalysisSpec, DataSpec, RunSpec
from tests.manual import PAGES, blocks
from tests.support import EXAMPLES, ROOT, ccda_here, public_data, simulated_stock

MANUAL = "\n".join(PAGES.values())


def store_tables():
    variables = (
        schema.estimate("<quantity>"),
        schema.STATUS,
        *schema.DIAGNOSTICS,
        schema.base_estimate("<quantity>"),
        *schema.BASE,
        schema.base_error("<quantity>"),
        schema.EFFECTIVE_PARAMETERS,
    )
    lines = ["| Variable | Dimensions | Type | Meaning |", "|---|---|---|---|"]
    for each in variables:
        meaning = each.meaning.replace("<quantity>", "the quantity")
        lines.append(f"| `{each.name}` | {', '.join(each.dims)} | {each.dtype} | {meaning} |")
    lines += ["", "| `status` | Name | Meaning |", "|---|---|---|"]
    lines += [f"| {int(status)} | `{status.label}` | {status.reason} |" for status in ccda.Status]
    return "\n".join(lines)


def test_the_store_is_documented_from_its_schema():
    assert store_tables() in PAGES["store.md"]


def test_every_name_command_and_key_is_documented():
    assert all(getattr(ccda, name).__doc__ for name in ccda.__all__)
    assert [name for name in ccda.__all__ if f"`{name}`" not in PAGES["api.md"]] == []
    assert [
        name for name in commands.commands if f"`ccda {name}" not in PAGES["reference.md"]
    ] == []
    assert [name for name in ccda.plot.__all__ if f"`{name}" not in PAGES["report.md"]] == []
    keys = {
        key
        for spec in (DataSpec, RunSpec, AnalysisSpec, *TYPES.values())
        for key in spec.model_fields
    }
    assert [key for key in (*keys, *TYPES) if f"`{key}" not in MANUAL] == []


def test_the_parameters_of_a_logistic_selectivity_are_documented():
    study = ccda.load_study(EXAMPLES / "selectivity" / "study.toml")
    logistic = replace(study.models[0].selectivity, form="logistic")
    names = logistic.parameters(study.data)
    assert names
    assert [name for name in names if f"`{name}`" not in PAGES["catch-at-age.md"]] == []


def test_links_and_flags_exist():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (ROOT / ("" if page == "README.md" else "docs") / target).exists(), target
    flags = {
        flag
        for command in commands.commands.values()
        for each in command.params
        for flag in (*each.opts, *each.secondary_opts)
    }
    used = {
        flag
        for line in re.findall(r"(?m)(?:^|`)((?:ccda |--)[^`\n]*)", MANUAL)
        for flag in re.findall(r"--[a-z][\w-]*", line)
    }
    assert used - flags <= {"--help"}


def test_the_models_of_the_manual_pass_the_check(demo):
    space = {"__name__": "manual"}
    exec("\n".join(blocks("own-models.md", "python")), space)
    for name in ("RecentIndex", "Regrowing", "Level", "FastLevel", "NoisyRicker"):
        assert ccda.check_model(space[name](), demo.data).attrs["converged"] == 1


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_the_readme_leads_from_a_table_to_advice(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(simulated_stock()).to_csv("cod.csv", index=False)
    with client.as_current():
        smaller = {"run": ["--replicates", 40], "simulate": ["--trials", 2, "--years", 3]}
        for line in (blocks("README.md", "sh")[2] + blocks("closed-loop.md", "sh")[0]).splitlines():
            _, *arguments = line.partition("#")[0].split()
            output = ccda_here(*arguments, *smaller.get(arguments[0], ()))
            assert output.status == 0, output.err
        exec(blocks("README.md", "python")[0].replace("500", "40"), {})
        resumed = blocks("real-stocks.md", "python")[0].replace(', resilience="medium"', "")
        exec(resumed.replace('"cod.zarr"', '"cod.zarr", 40'), {})
        short = partial(ccda.simulate_management, years=3, trials=2)
        monkeypatch.setattr(ccda, "simulate_management", short)
        exec("".join(blocks("closed-loop.md", "python")), space := {"ccda": ccda, "client": client})
    assert space["trials"]["rule"].values.tolist() == ["ra=2", "hockey_stick"]
    assert "CCDA of ofl: 8 models, 40 replicates" in capsys.readouterr().out
    assert "The overfishing limit" in (tmp_path / "cod.html").read_text()
    for page in ("report.md", "status.md"):
        exec(blocks(page, "python")[0], {})
    assert (tmp_path / "weights.png").stat().st_size


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_the_yearly_round_runs_as_it_is_written(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stock, printed = pd.DataFrame(simulated_stock()), ""
    for last in 2018, 2019:
        stock[stock["year"] <= last].to_csv(f"cod-{last}.csv", index=False)
    with client.as_current():
        for line in "".join(blocks("yearly-round.md", "sh")).splitlines():
            _, *arguments = line.split()
            output = ccda_here(*arguments, *["--replicates", 12] * (arguments[0] == "run"))
            assert output.status == 0, output.err
            printed += output.out
    assert blocks("yearly-round.md", "text")[0] in printed
    assert "at most 40% in each year from 2020 to 2022 is" in printed
    assert "New timeline: data to 2019; 70.00 assumed caught in 2020; advice for 2021." in printed
    assert "</strong> for 2020" in (tmp_path / "advice-2020.html").read_text()
    assert "the ABC rule" in (tmp_path / "options.html").read_text()
    exec(blocks("yearly-round.md", "python")[0], {})
    assert capsys.readouterr().out.startswith("2020 ")


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_north_sea_cod_goes_from_its_folder_to_a_report(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(public_data("sam/nscod"), "nscod")
    page, printed = "state-space-age.md", ""
    with client.as_current():
        for line in blocks(page, "sh")[0].splitlines():
            _, *arguments = line.split()
            output = ccda_here(*arguments, *["--replicates", 4] * (arguments[0] == "run"))
            assert output.status == 0, output.err
            printed += output.out
    for text in blocks(page, "text"):
        assert text in printed
    assert "Timeline: data to 2014; 45,000 assumed caught in 2015; advice for 2016." in printed
    assert blocks(page, "text")[1].strip() in (tmp_path / "nscod.html").read_text()
    exec(blocks(page, "python")[0], {})
    assert capsys.readouterr().out.startswith("145.5167 ")
    (tmp_path / "study.toml").write_text(blocks(page, "toml")[0])
    assert [model.basis for model in ccda.load_study("study.toml").models] == ["spr", "fmsy"]


def test_the_p_star_commands_do_what_their_flags_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(public_data("sigma/stocksmart_pfmc_repeated_assessments.csv"), "biomass.csv")
    for year, model in (2019, "simple_3.24"), (2023, "simple_3.30.13"):
        (tmp_path / f"cod/{year}").mkdir(parents=True)
        shutil.copy(public_data(f"ss3/{model}/Report.sso"), f"cod/{year}")
    lines = "".join(blocks("p-star.md", "sh")).replace("\\\n", "").splitlines()
    buffer, by_year, sigma, projected = (ccda_here(*c.split()[1:], "--json").json for c in lines)
    score = NormalDist().inv_cdf(0.45)
    assert np.ravel(buffer["abc"]) == pytest.approx([1200 * np.exp(0.5 * score)])
    assert by_year["multiplier"][0] == pytest.approx(np.exp(score))
    assert (np.diff(by_year["multiplier"]) < 0).all()
    series = ccda.read_series("biomass.csv")
    asked = ccda.historical_sigma(series, window=20, updates=False, forecasts=False)["sigma"]
    assert sigma["pooled"]["sigma"] == asked != ccda.historical_sigma(series)["sigma"]
    stored = xr.open_zarr("cod-projections.zarr")
    assert (stored["start_year"].values.tolist(), stored.attrs["spr"]) == (
        [1995, 2000],
        '{"cod": 0.45}',
    )
    np.testing.assert_allclose(projected["mean"]["ofl"]["data"], stored["ofl"].mean("replicate"))


@pytest.mark.parametrize("table", blocks("tables.md", "text"), ids=lambda text: text[2:40])
def test_each_layout_of_the_manual_is_read_by_its_command(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = table.splitlines()[0].split()[2:]
    (tmp_path / arguments[1]).write_text(table)
    (tmp_path / "catch.csv").write_text("year,catch\n2019,100\n2020,90\n")
    output = ccda_here(*arguments)
    assert output.status == 0, output.err
    assert re.search(r"2019 +100 +6\.5\b.*\n +2020 +90 +5\b", output.out)
