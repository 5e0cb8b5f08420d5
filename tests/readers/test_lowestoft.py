"""Folders of Lowestoft files and SAM's configuration: their quirks, and their faults."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccda_dask as ccda
from tests.models.age.stocks import (
    simulated_by_age,
    with_biomass_index,
    write_config,
    write_folder,
    write_table,
)
from tests.support import ccda_here

OLDER = {"cn": "canum", "cw": "weca", "sw": "west", "mo": "matprop", "nm": "natmor"}
OLDER |= {"pf": "fprop", "pm": "mprop", "survey": "fleet"}
DATA = simulated_by_age(12, 4)
NONE = [-1] * 4
SETTINGS = {
    "minAge": 1,
    "maxAge": 4,
    "keyLogFsta": [[0, 1, 2, 2], NONE, NONE],
    "keyLogFpar": [NONE, [0, 1, 2, 2], [3, 4, -1, -1]],
    "keyVarF": [[0, 1, 1, 1], NONE, NONE],
    "keyVarLogN": [0, 1, 1, 1],
    "keyVarObs": [[0] * 4, [1] * 4, [2, 2, -1, -1]],
}


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path / "stock", DATA)


def edit(path, number, text):
    lines = path.read_text().splitlines()
    lines[number - 1] = text
    path.write_text("\n".join(lines))


def assert_read_as(folder, data):
    read = ccda.read_lowestoft(folder)
    assert read.keys() == data.keys()
    assert read.pop("survey_names").tolist() == data["survey_names"].tolist()
    for name, values in read.items():
        np.testing.assert_allclose(values, data[name], rtol=1e-14, err_msg=name)


def respelled(text, rng):
    """Write a file again with one choice of each habit."""
    mark, end = rng.choice([" ", "\t", "   ", ",", ";", " \t"]), rng.choice(["\n", "\r\n", "\r"])
    decimal = "," if mark != "," and rng.random() < 0.3 else "."
    lines = [
        rng.choice(["", "Cod, 1963 2014", "Torsk i Nordsjøen"]),
        rng.choice(["1 2", "", "666"]),
    ]
    for line in text.splitlines()[2:]:
        line = line if line[0].islower() else line.replace(" ", mark).replace(".", decimal)
        lines.append(rng.choice(["", " "]) + line + rng.choice(["", mark * 3, " # checked"]))
        lines += [rng.choice(["", mark * 4, "# 1 2 3"])] * (rng.random() < 0.1)
    return end.join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


@given(st.integers(0, 2**32))
def test_any_stock_is_read_back_however_it_is_spelled(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    data = simulated_by_age(*rng.integers([8, 3, 0], [16, 8, 4]), seed)
    data = with_biomass_index(data, rng.lognormal(0, 1, data["year"].size))
    data["catch_at_age"][2:-2][rng.random(data["catch_at_age"][2:-2].shape) < 0.1] = np.nan
    for year in (year for year in (0, -1) if rng.random() < 0.5):
        data["catch_at_age"][year] = data["catch_weight"][year] = np.nan
    catch = np.ma.masked_invalid(data["catch_at_age"] * data["catch_weight"]).sum(axis=1)
    names = {own: f"cod-{old.upper()}.txt" for own, old in OLDER.items() if rng.random() < 0.5}
    folder = write_folder(tmp_path_factory.mktemp("stock"), data, names)
    for path in folder.iterdir():
        path.write_bytes(respelled(path.read_text(), rng))
    assert_read_as(folder, data | {"catch": catch.filled(np.nan)})


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("2\n0.4 0.3 0.2 .1", [0.4, 0.3, 0.2, 0.1]),
        ("3\n2.5D-1", 0.25),
        ("5\n" + "0.1\n0.2\n" * 6, [[0.1], [0.2]] * 6),
    ],
)
def test_one_row_number_or_column_stands_for_the_whole_table(folder, rows, expected):
    (folder / "nm.dat").write_text(f"M\n1 5\n1990 2001\n1 4\n{rows}")
    assert_read_as(folder, DATA | {"natural_mortality": np.broadcast_to(expected, (12, 4))})


def test_an_index_is_for_each_unit_of_effort_and_missing_unless_positive(folder):
    edit(folder / "survey.dat", 7, "4 10 0 -1 NA")
    edit(folder / "survey.dat", 8, "-1 10 -1 5 5")
    edit(folder / "cn.dat", 6, "7 0 -9 NA")
    data = ccda.read_lowestoft(folder)
    np.testing.assert_equal(data["survey_at_age"][:2, 0], [[2.5, *[np.nan] * 3], [np.nan] * 4])
    np.testing.assert_equal(data["catch_at_age"][0], [7, *[np.nan] * 3])


def test_surveys_long_before_the_catch_are_read_with_a_warning(folder):
    late = np.where(DATA["year"][:, None] > 1992, DATA["catch_at_age"], np.nan)
    write_table(folder / "cn.dat", DATA, late)
    with pytest.warns(ccda.CcdaWarning, match="starts in 1990, but the catch only in 1993"):
        np.testing.assert_equal(ccda.read_lowestoft(folder)["catch_at_age"], late)


def test_weights_are_placed_with_their_fleet(folder):
    weights = 1 + DATA["survey_at_age"][:, 1]
    write_table(folder / "w.dat", DATA, weights)
    read = ccda.read_lowestoft(folder, {"late summer": folder / "w.dat"})["observation_weights"]
    np.testing.assert_equal(read, np.stack([np.nan * weights, np.nan * weights, weights], axis=1))
    with pytest.raises(ccda.InputError, match="Did you mean 'spring'"):
        ccda.read_lowestoft(folder, {"sprig": folder / "w.dat"})


def test_what_is_assumed_is_told_and_goes_with_the_models(folder, tmp_path):
    (folder / "pf.dat").unlink()
    edit(folder / "cn.dat", 7, "1 2 3 4 5")
    edit(folder / "nm.dat", 1, f"# @ file.create('{tmp_path / 'ran'}')")
    with pytest.warns(ccda.CcdaWarning) as told:
        study = ccda.folder_study(folder)
    assert study.models.assumptions == [(one.message.code, str(one.message)) for one in told]
    starts = "cn.dat, line 7: this row has numbers beyond the 4", "nm.dat, line 1: this comment"
    starts += ("The folder has no file 'pf'",)
    for (_, words), start in zip(study.models.assumptions, starts, strict=True):
        assert words.startswith(start)
    assert study.data["catch_at_age"][1].tolist() == [1, 2, 3, 4]
    assert not study.data["f_before_spawning"].any()
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "line", "text", "words"),
    [
        (
            "cn",
            3,
            "1990 2002",
            "line 3: the years 1990 to 2002 need 13 rows here, but there are 12",
        ),
        ("cn", 3, "2001 1990", "line 3: expected the first and the last year"),
        ("cn", 4, "1990 2001", "line 4: expected the first and the last age"),
        ("cn", 5, "4", "line 5: 4 is not a type code"),
        ("cn", 8, "1 2 3", "line 8: .* 4 numbers, but there are 3"),
        ("cn", 8, "1 2 x 4", "line 8: .* 'x' is not a number"),
        ("cn", 8, "#REF! 2 3 4", "line 8: .* '#REF!' is not a number"),
        ("cn", 8, '"1,234.5",2,3,4', "line 8: '1,234.5' may have marks of thousands"),
        ("cn", 8, "1\u00a0234.5 2 3 4", "line 8: .* may have marks of thousands"),
        ("cn", 8, "1 2 3 1e999", "line 8: .* too large"),
        ("mo", 7, "0 50 100 100", "line 7: the maturity of age 2 in 1991 is 50"),
        ("sw", 9, "1 NA 1 1", "line 9: the stock weight of age 2 in 1993 is missing"),
        ("nm", 3, "1989 2000", "line 3: .* years 1989 to 2000, but is needed for 1990 to 2001"),
        ("cw", 4, "2 5", "line 3: .* ages 2 to 5, but is needed for 1 to 4"),
        ("survey", 4, "1990 2000", "line 4: the years 1990 to 2000 need 11 rows"),
        ("survey", 5, "1 1 3 4", "line 5: the times of 'spring' must be shares of the year"),
        ("survey", 9, "1 2 3 4", "line 9: expected the effort and an index for each"),
    ],
)
def test_a_bad_file_is_named_with_its_line(folder, name, line, text, words):
    edit(folder / f"{name}.dat", line, text)
    with pytest.raises(ccda.InputError, match=rf"{name}\.dat, {words}"):
        ccda.read_lowestoft(folder)


def test_a_folder_needs_one_of_each_file(folder):
    (folder / "canum.txt").write_bytes((folder / "cn.dat").read_bytes())
    with pytest.raises(ccda.InputError, match=r"'canum\.txt', 'cn\.dat'.*Several catch fleets"):
        ccda.read_lowestoft(folder)
    (folder / "cn.dat").unlink()
    (folder / "mo.dat").unlink()
    with pytest.raises(ccda.InputError, match=r"no Lowestoft file of the maturity \(mo or matprop"):
        ccda.read_lowestoft(folder)


def test_a_configuration_becomes_the_models_keys(tmp_path):
    least = ccda.read_sam_config(write_config(tmp_path / "old.cfg", SETTINGS))
    assert least == {
        "ages": [1, 4],
        "f_keys": [0, 1, 2, 2],
        "f_variance_keys": [0, 1, 1, 1],
        "n_variance_keys": [0, 1, 1, 1],
        "catchability_keys": SETTINGS["keyLogFpar"][1:],
        "variance_keys": SETTINGS["keyVarObs"],
        "correlation_keys": [[-1] * 3] * 3,
    }
    further = {
        "maxAgePlusGroup": 1,
        "corFlag": 1,
        "keyQpow": [NONE, [0, 0, -1, -1], NONE],
        "obsCorStruct": ['"ID"', '"AR"', '"ID"'],
        "keyCorObs": [["NA"] * 3, [0, 1, 1], [2, -1, -1]],
        "stockRecruitmentModelCode": 3,
        "constRecBreaks": [1995],
        "noScaledYears": 1,
        "keyScaledYears": 1993,
        "keyParScaledYA": [0, 0, 1, -1],
        "fbarRange": [2, 3],
        "fixVarToWeight": [0, 1, 0],
        "predVarObsLink": [[-1, -1, "NA", "NA"]] * 3,
    }
    whole = ccda.read_sam_config(write_config(tmp_path / "new.cfg", SETTINGS | further))
    assert whole == least | {
        "plus_groups": [True],
        "f_correlation": "equal",
        "power_keys": [[0, 0, -1, -1], NONE],
        "correlation_keys": [[-1] * 3, [0, 1, 1], [-1] * 3],
        "recruitment": "constant",
        "recruitment_breaks": [1995],
        "scaled_years": [1993],
        "scale_keys": [[0, 0, 1, -1]],
        "fbar_ages": [2, 3],
        "weights_are_variances": [False, True, False],
    }


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("corFlag", 3),
        ("stockRecruitmentModelCode", 61),
        ("keyLogFsta", [[0, 1, 2, 2], [3, 4, 5, 5], NONE]),
        ("obsCorStruct", ['"ID"', '"US"', '"ID"']),
        ("obsLikelihoodFlag", ['"LN"', '"ALN"', '"LN"']),
        ("keyBiomassTreat", [-1, -1, 5]),
        ("predVarObsLink", [[0] * 4, NONE, NONE]),
        ("fracMixF", 0.1),
        ("fracMixN", [0, 0.1, 0, 0]),
        ("fracMixObs", [0.1, 0, 0]),
        *((f"{name}Model", 1) for name in ("stockWeight", "catchWeight", "mature", "mortality")),
        ("keyXtraSd", [1, 1995, 2, 0]),
        ("logNMeanAssumption", [1, 0]),
        ("initState", 1),
        ("keyLogFseason", 0),
        ("keyVarLogN", [0, 1, 1]),
        ("keyVarObs", [[0] * 4] * 2),
        ("keyVarLogN", [0, 1, 1, 1.5]),
        ("noScaledYears", 2),
        ("maxAgePlusGroup", [1, 0]),
    ],
)
def test_a_setting_that_is_lacking_or_wrong_is_refused_by_name(tmp_path, name, value):
    path = write_config(tmp_path / "model.cfg", SETTINGS | {name: value})
    with pytest.raises(ccda.InputError, match=name) as error:
        ccda.read_sam_config(path)
    line = int(re.search(r"model\.cfg, line (\d+)", str(error.value))[1])
    assert f"${name}" in path.read_text().splitlines()[max(line - 3, 0) : line]


def test_check_shows_the_years_the_fleets_and_the_gaps(folder):
    edit(folder / "survey.dat", 8, "1 -1 -1 -1 -1")
    edit(folder / "survey.dat", 9, "1 5 0 5 5")
    shown = ccda_here("check", folder).out
    assert "Years: 1990 to 2001. Ages: 1 to 4" in shown
    assert "5 of 48 values are missing, zero or negative, with none in 1991" in shown
    assert "spring       #.+#########\nlate summer  ...#########\n" in shown
    read = ccda_here("check", folder, "--json").json
    assert read["survey_at_age"][2][0] == [5, None, 5, 5]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "stock/cn.dat"], "Give their folder in its place"),
        (["run", "stock", "--models", "fox"], "write a study file"),
        (["run", "stock", "--blim", "9", "--btrigger", "5"], "blim above its btrigger"),
        (["run", "stock", "--fmsy", "0"], "fmsy"),
        (["run", "cod.csv", "--fmsy", "0.3"], "are for a folder of Lowestoft files"),
        (["run", "."], "has no Lowestoft file"),
    ],
)
def test_commands_refuse_what_does_not_suit_a_folder(folder, monkeypatch, arguments, words):
    monkeypatch.chdir(folder.parent)
    (folder.parent / "cod.csv").write_text("year,catch\n2000,1\n")
    output = ccda_here(*arguments)
    assert (output.status, words in output.err) == (2, True), output.err


def test_a_studys_keys_come_before_its_configuration(folder):
    write_config(folder / "model.cfg", SETTINGS | {"stockRecruitmentModelCode": 1, "corFlag": 0})
    (path := folder.parent / "study.toml").write_text(
        '[data]\nlowestoft = "stock"\n[[models]]\ntype = "state-space-age"\n'
        'config = "stock/model.cfg"\nf_correlation = "equal"\n'
    )
    (model,) = ccda.load_study(path).models
    assert (model.recruitment, model.f_correlation) == ("ricker", "equal")
    members = [
        (m.m_multiplier, m.recruitment, m.f_correlation) for m in ccda.folder_study(folder).models
    ]
    own = [(multiplier, "ricker", "independent") for multiplier in (1, 0.8, 1.25)]
    assert members == [*own, (1, "random-walk", "ar1")]
