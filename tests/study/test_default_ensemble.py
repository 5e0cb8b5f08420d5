"""What the default ensemble is made of, and what it takes from the user and the early catches."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ccda_dask as ccda
from tests.support import CASES, ROOT, ccda_here, public_data, random_estimates, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
TIDY = pd.read_csv(CASES / "tidy.csv")
GROUPS = [{"p": 0.6, "models": ["m0", "m1"]}, {"p": 0.4, "models": ["m2", "m3"]}]


def priors(study):
    return {model.name: model.specify(study.data).priors for model in study.models}


def test_an_unknown_history_is_spanned_and_a_known_one_sets_the_priors():
    unknown = ccda.table_study(CASES / "tidy.csv")
    medians = [prior["mean_f_fmsy"].median for prior in priors(unknown).values()]
    assert medians == [1.5, 1.5, 0.7, 0.7]
    assert (unknown.analysis["model_error"], unknown.analysis["cap"]) == (0.7, "max_abc")
    for prior in priors(ccda.table_study(CASES / "tidy.csv", fished="Light")).values():
        assert prior["msy"] == pytest.approx((1.8 * (148 + 160 + 150) / 3, 0.7))
        assert prior["mean_f_fmsy"] == (0.25, 0.7)
    chosen = ccda.table_study(CASES / "tidy.csv", ["state-space", "fox"], fished="moderate")
    assert (chosen.models[0].fished, chosen.analysis) == ("moderate", {})


@pytest.mark.parametrize(("column", "flag"), [("Fished", None), ("history", "history")])
def test_the_history_comes_from_a_column(column, flag, tmp_path):
    histories = {"a": "LIGHT.", "b": "", "c": "unknown"}
    parts = [TIDY.assign(stock=name, **{column: cell}) for name, cell in histories.items()]
    pd.concat(parts).to_csv(path := tmp_path / "all.csv", index=False)
    studies = [ccda.table_study(path, fished=flag, where={"stock": name}) for name in histories]
    spanned = {"hard", "moderate"}
    assert [{m.fished for m in study.models} for study in studies] == [{"light"}, spanned, spanned]
    assert f"Fished: light, from {column!r}" in studies[0].summary


def test_a_column_of_catches_may_be_called_fished(tmp_path):
    TIDY.rename(columns={"catch": "fished"}).to_csv(path := tmp_path / "a.csv", index=False)
    assert ccda.table_study(path, catch="fished").data["catch"].tolist() == TIDY["catch"].tolist()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--fished", "heavy"), "neither a history of fishing nor a column"),
        (("--fished", "index"), "row 2, column 'index': '12.78' is no history of fishing"),
        (("--fished", "hard", "--models", "fox"), "applies to state-space models"),
    ],
)
def test_a_history_that_cannot_be_used_is_refused(flags, words):
    output = ccda_here("check", CASES / "tidy.csv", *flags)
    assert (output.status, words in output.err) == (2, True), output.err


def test_aic_shares_a_groups_probability_and_never_moves_it_to_another():
    base = {"nll": [1, 2, 50, 50], "n_parameters": [2, 2, 2, 3]}
    cube = ccda.from_estimates({"ofl": random_estimates(0)}, base=base)
    within = np.array([1, 1 / np.e]) / (1 + 1 / np.e)
    np.testing.assert_allclose(ccda.decide(cube, p=GROUPS)["p"], np.r_[0.6 * within, 0.4 * within])
    for names, expected in (["m1", "m2"], [0.6, 0.4]), (["m2", "m3"], within):
        some = cube.sel(pivot=names, candidate=names).chunk()
        np.testing.assert_allclose(ccda.decide(some, p=GROUPS)["p"], expected)
    for groups, words in (
        ([GROUPS[0] | {"p": 1}], "must hold 'm2', 'm3' once"),
        ([GROUPS[0], GROUPS[0]], "sum to 1.2"),
        ([GROUPS[0], 0.4], "is not a group"),
    ):
        with pytest.raises(ccda.InputError, match=words):
            ccda.decide(cube, p=groups)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("model_error = 60", "such as 0.6"),
        ("overfished_below = -1", "a share of Bmsy"),
        ('p = [{ p = 1, models = ["fxo"] }]', "Did you mean 'fox'"),
    ],
)
def test_a_faulty_analysis_is_refused_before_any_fit(line, words, tmp_path):
    shutil.copy(CASES / "tidy.csv", tmp_path)
    text = f'data.files = ["tidy.csv"]\nmodels = [{{ type = "fox" }}]\n[analysis]\n{line}'
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ccda.InputError, match=words):
        ccda.load_study(tmp_path / "study.toml")


def test_the_first_depletion_is_that_of_a_plain_simulation_of_the_early_catches():
    data = simulated_stock()
    data["index"][:15] = np.nan
    stated = {"r": (0.4, 0.3), "k": (1200, 0.3), "initial_depletion": (0.8, 0.1)}
    model = ccda.StateSpaceProduction(shape=2, start="index", use_early_catches=True, priors=stated)
    rng = np.random.default_rng(0)
    r, k, share = (rng.lognormal(np.log(median), sd, 100_000) for median, sd in stated.values())
    for catch in data["catch"][:15]:
        share = np.maximum(share + r * share * (1 - share) - catch / k, 0.1)
    expected = stats.gmean(share), np.log(share).std()
    assert 0.3 < expected[0] < 0.6
    assert model.specify(data).priors["initial_depletion"] == pytest.approx(expected, rel=0.03)
    assert model.specify(simulated_stock()).priors["initial_depletion"] == (0.8, 0.1)


def test_the_small_early_catches_of_swordfish_rule_out_a_depleted_start():
    files = [public_data(f"production/{name}SWO_SA.csv") for name in ("Catch", "cpue")]
    study = ccda.table_study(files[0], files=[path.name for path in files])
    assert all(0.85 < prior["initial_depletion"].median < 0.96 for prior in priors(study).values())


def test_a_program_of_the_last_release_goes_on_with_its_store(client, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "released" / "0.2.0", tmp_path / "copy")
    study, store = ccda.table_study(folder / "stock.csv"), folder / "store.zarr"
    before = ccda.advise(ccda.open_cube(store))
    with pytest.warns(ccda.CcdaWarning, match="A newer default exists"):
        cube = ccda.run(
            study.models, study.data, store, client=client, **study.run | {"replicates": 6}
        )
    assert cube.encoding["fits_run"] == 0
    assert ccda.advise(cube).identical(before)
    assert ccda.advise(cube, **study.analysis)["ofl"] == before["ofl"]
    retro = ccda.retrospective(study.models, study.data, 1, store=store, client=client)
    assert retro["model"].values.tolist() == cube["pivot"].values.tolist()
    refused = ccda_here("run", folder / "stock.csv", "--store", store, "--fished", "hard")
    assert (refused.status, "Choose another store" in refused.err) == (2, True)
