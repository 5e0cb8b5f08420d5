import shutil

import pytest

import ccda_dask as ccda
from tests.support import EXAMPLES

DATA = '[data]\nfiles = ["data.csv"]\n'


@pytest.fixture
def load(tmp_path):
    shutil.copy(EXAMPLES / "ccda" / "data.csv", tmp_path)

    def load(*models, head=DATA):
        text = head + "".join(f"[[models]]\n{model}\n" for model in models)
        (tmp_path / "study.toml").write_text(text, encoding="utf-8-sig")
        return ccda.load_study(tmp_path / "study.toml")

    return load


def test_defaults_factorials_and_probabilities(load):
    study = load(
        'name = "f"\ntype = "Fox"\nfactorial = ["z1", "z2"]\np = 0.8',
        'initial = "unfished"\npriors = { K = { median = 9, log_sd = 1 } }\np = 0.2',
        head=DATA
        + '[model_defaults]\ntype = "schaefer"\ninitial = "estimated"\n[run]\nreplicates = 7\n',
    )
    assert [model.name for model in study.models] == ["f", "f+z1", "f+z2", "f+z1+z2", "schaefer"]
    assert study.models[2] == ccda.Fox("f+z2", covariates=["z2"], initial="estimated")
    assert study.models[4] == ccda.Schaefer(priors={"k": (9, 1)})
    assert study.p == pytest.approx([0.2] * 5)
    assert study.run["replicates"] == 7
    assert "z3" not in study.data


@pytest.mark.parametrize(
    ("models", "head", "message"),
    [
        (
            ['type = "fox"\nintial = "estimated"'],
            DATA,
            "study.toml, line 3: unknown key 'intial'. Did you mean 'initial'",
        ),
        (
            ['type = "fox"\npriors = { r = { median = 1, logsd = 1 } }'],
            DATA,
            "Did you mean 'log_sd'",
        ),
        (
            ['type = "fox"'],
            '[data]\nfile = "data.csv"\n',
            "unknown key 'data.file'. Did you mean 'files'",
        ),
        (['type = "fox"'], DATA + "[run]\nreplicates = 0\n", "run.replicates = 0 is not valid"),
        (
            ['type = "fox"'],
            '[data]\nfiles = ["dat.csv"]\n',
            "dat.csv does not exist. Did you mean 'data.csv'",
        ),
        (['type = "fox"'], "", r"no \[data\] table"),
        (['type = "fox"'], "[data\n", "not valid TOML"),
        ([], DATA, "'models' is missing"),
        (['type = "shaefer"'], DATA, "Did you mean 'schaefer'"),
        (
            ['type = "fox"', 'type = "fox"'],
            DATA,
            r"line 5: duplicate model name 'fox' \(also at line 3\)",
        ),
        (
            ['type = "fox"\np = 1.0', 'type = "schaefer"'],
            DATA,
            "line 6: model 'schaefer' has no probability",
        ),
        (
            ['type = "fox"\np = 0.6', 'type = "schaefer"\np = 0.6'],
            DATA,
            "study.toml: .* sum to 1.2",
        ),
        (['type = "fox"\np = 1.5', 'type = "schaefer"\np = -0.5'], DATA, "'fox' is 1.5"),
        (['type = "fox"\np = nan'], DATA, "'fox' is nan"),
        (['type = "fox"\ncovariates = ["z4"]'], DATA, "data.csv, row 1: there is no column 'z4'"),
        (
            ['type = "fox"\nfixed = { growth = 1 }'],
            DATA,
            "line 3: Model 'fox' has no parameter 'growth'",
        ),
        (['type = "python"\nobject = "mine.py:Mine"'], DATA, "mine.py does not exist"),
        (['type = "python"\nobject = "Mine"'], DATA, "must have the form"),
        (
            ['type = "command"\ncommand = "Rscript m.R"'],
            DATA,
            "command = 'Rscript m.R' is not valid",
        ),
        (['type = "command"\ncommand = ["m"]\nfiles = ["../m"]'], DATA, "is not inside"),
        (['type = "ss3"\nfolder = "base"'], "", "cannot read .*starter.ss"),
    ],
)
def test_a_bad_study_file_names_the_place_and_the_remedy(load, models, head, message):
    with pytest.raises(ccda.InputError, match=message):
        load(*models, head=head)


def test_the_tutorials_stock_has_the_default_ensemble():
    folder = EXAMPLES / "simulated-cod"
    written = ccda.load_study(folder / "study.toml")
    default = ccda.table_study(folder / "cod.csv", resilience="medium", index_se="survey_log_se")
    assert written.models == default.models
    assert (written.run, written.analysis) == (default.run, default.analysis)


def test_a_study_displays_its_models_data_and_settings():
    study = ccda.load_study(EXAMPLES / "simulated-cod" / "study.toml")
    for shown in repr(study), study._repr_html_():
        for words in ("A study of 4 models", "32 years, 1993 to 2024", "replicates = 500"):
            assert words in shown
        assert "p = 0.4, shared by AIC among moderate-high, moderate-low" in shown
        assert "None" not in shown


def test_a_study_of_many_models_displays_briefly(load):
    models = (f'name = "fox {number}"\ntype = "fox"\np = 0.02' for number in range(50))
    shown = repr(load(*models))
    assert shown.startswith("A study of 50 models, of which these are the first 12")
    assert "fox 11  Fox    0.020" in shown
    assert len(shown) < 1000


def test_a_models_name_displays_as_text(load):
    study = load('name = "<img src=x> & co"\ntype = "fox"')
    assert "<img src=x> & co" in repr(study)
    assert "&lt;img src=x&gt; &amp; co" in study._repr_html_()
    assert "<img" not in study._repr_html_()
