"""Why the advice changed between two stores."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.advice import data_changes
from tests.models.age.stocks import simulated_by_age
from tests.support import ccda_here, public_data, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


@pytest.fixture(scope="module")
def swordfish(client, tmp_path_factory):
    """The stores of the data to 2014 and to 2015."""
    folder = tmp_path_factory.mktemp("swordfish")
    shutil.copy(public_data("production/swordfish.toml"), folder)
    for last in 2014, 2015:
        for name in "CatchSWO_SA.csv", "cpueSWO_SA.csv", "seSWO_SA.csv":
            lines = public_data(f"production/{name}").read_text().splitlines()
            (folder / name).write_text("\n".join(lines[: last - 1948]))
        study = ccda.load_study(folder / "swordfish.toml")
        ccda.run(
            study.models[:2], study.data, folder / f"{last}.zarr", 40, 1, client, progress=False
        )
    return folder / "2014.zarr", folder / "2015.zarr"


def test_the_parts_are_the_steps_from_one_store_to_the_next(swordfish, tmp_path):
    old, new = map(ccda.open_cube, swordfish)
    before, after = ccda.advise(old), ccda.advise(new)
    kept = {"ra": 0, "p": before["p"], "weights": before["weight"]}
    expected = ccda.decide(old, interim=after["catch_series"][-1].item(), **kept)["optimum"]
    steps = before["ofl"], expected[0], ccda.decide(new, **kept)["optimum"][0], after["ofl"]
    result = ccda_here("compare", *swordfish, "--json", "-o", tmp_path / "why.html").json
    np.testing.assert_allclose(list(result["parts"].values()), np.diff(np.log(steps)), atol=1e-10)
    for measure, ends in (
        (result, (before["ofl"], after["ofl"])),
        (result["abc"], (before["abc"][1], after["abc"][1])),
        (result["b_bmsy"], (before["b_bmsy"][0], after["b_bmsy"][0])),
    ):
        np.testing.assert_allclose([measure["old"], measure["new"]], ends)
        assert sum(measure["parts"].values()) == pytest.approx(np.log(ends[1] / ends[0]).item())
    added = [row["series"] for row in result["data"] if row["years"] == "2015"]
    assert added[:4] == ["catch", "index SPA_LL2", "index JPN_LL2", "index SA_LL"]
    page = (tmp_path / "why.html").read_text()
    assert "index JPN_LL2" in page
    assert "data:image/svg+xml" in page
    assert "Give the older store first" in ccda_here("compare", *swordfish[::-1]).err


def test_a_store_and_itself_differ_by_nothing_but_any_interim_years(swordfish):
    result = ccda.compare(swordfish[1], swordfish[1])
    assert not result["change"].any()
    assert not result["change_error"].any()
    assert "The observed data are the same" in ccda_here("compare", *swordfish[1:] * 2).out
    later = ccda.compare(swordfish[1], swordfish[1], interim=30000, old_interim=0)
    assert later["parts"][0] < -0.1
    assert later["parts"][1] == 0


def test_models_that_differ_and_data_that_were_revised(run):
    whole, schaefer = simulated_stock(), ccda.Schaefer()
    early = {name: values[:-2].copy() for name, values in whole.items()}
    early["catch"][[3, 4, 9]] /= [1.1, 1.3, 0.9]
    old = run([schaefer, replace(schaefer, name="<b>")], 10, early)
    new = run([schaefer, ccda.Fox()], 10, whole, run.store.with_name("new.zarr"))
    result = ccda.compare(old, new)
    assert (result.attrs["models_added"], result.attrs["models_removed"]) == ("'fox'", "'<b>'")
    alone = new["ofl"].sel(pivot="schaefer", candidate="schaefer").mean().compute()
    assert result["level"].sel(measure="ofl", stage="new_data_or_models") == pytest.approx(alone)
    rows = result[["data_series", "data_change", "data_years", "data_largest"]].to_dataframe()
    assert rows.to_numpy().tolist() == [
        ["catch", "revised", "1983 to 1984, 1989", "+30.0%"],
        ["catch", "added", "2018 to 2019", ""],
        ["index", "added", "2018 to 2019", ""],
    ]
    assert "<b>" not in ccda.write_comparison(result, run.store.with_name("a.html")).read_text()

    strangers = ccda.compare(old, new.sel(pivot=["fox"], candidate=["fox"]))
    assert strangers["parts"].sel(part="new_weights") == 0
    assert strangers["parts"].sum() == pytest.approx(np.log(strangers["new"] / strangers["old"]))

    tonnes = run(
        [schaefer], 3, whole | {"catch": 2 * whole["catch"]}, run.store.with_name("t.zarr")
    )
    with pytest.raises(ccda.InputError, match="different stocks"):
        ccda.compare(old, tonnes)
    assert ccda.compare(old, tonnes, same_stock=True)["new"] > 1.5 * result["new"]


def test_each_survey_by_age_has_its_own_changes(monkeypatch):
    later = simulated_by_age()
    earlier = later | {"survey_at_age": later["survey_at_age"].copy()}
    earlier["survey_at_age"][-1, 0] = np.nan
    earlier["survey_at_age"][10, 1, 2] /= 1.2
    cubes = [xr.Dataset(attrs={"data": data}) for data in (earlier, later)]
    monkeypatch.setattr(data_changes, "observed_of", lambda cube: cube.attrs["data"])
    assert data_changes.data_changes(*cubes) == [
        ("survey_at_age spring", "added", "2013", ""),
        ("survey_at_age late summer", "revised", "2000", "+20.0%"),
    ]


@pytest.mark.parametrize("shared", [0, 0.8])
def test_the_monte_carlo_error_allows_for_draws_that_the_stores_share(shared):
    errors = []
    for first, other in np.random.default_rng(0).standard_normal((12, 2, 1, 1, 300)):
        second = shared * first + np.sqrt(1 - shared**2) * other
        cubes = (ccda.from_estimates({"ofl": 100 + 10 * scores}) for scores in (first, second))
        errors.append(ccda.compare(*cubes, ra=0)["monte_carlo_error"])
    expected = 0.1 * np.sqrt(2 * (1 - shared) / 300)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(expected, rel=0.2)


def test_without_a_step_what_was_expected_is_counted_with_the_data():
    old, new = (ccda.from_estimates({"ofl": [[[n, 2 * n, 3 * n]]]}) for n in (1.0, 2.0))
    with pytest.warns(ccda.CcdaWarning, match="counted with the new data"):
        parts = ccda.compare(old, new)["parts"].to_series().to_dict()
    assert parts == pytest.approx({"new_data_or_models": np.log(2), "new_weights": 0})
