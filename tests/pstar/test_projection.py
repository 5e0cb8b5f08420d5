import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from tests.support import ccda_here, public_data

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
FLEETS = ("trawl", "line")


def stock_table(first_age=0, seed=0):
    """Two sexes and two fleets. The numbers need not follow from the year before."""
    index = pd.MultiIndex.from_product(
        [range(1990, 2003), ["female", "male"], range(first_age, 9)], names=["year", "sex", "age"]
    )
    rows, rng = index.to_frame(index=False), np.random.default_rng(seed)
    age, female = rows["age"], rows["sex"] == "female"
    size = (1 - np.exp(-0.3 * (age + 1))) ** 3 * np.where(female, 2, 1.5)
    return rows.assign(
        numbers=50 * np.exp(-0.3 * age + rng.normal(0, 0.2, len(rows))),
        natural_mortality=np.where(female, 0.2, 0.25) + 0.2 / (age + 1),
        mature_weight=size * (age > 2) * female,
        fecundity=size**1.3 * (age > 2) * female,
        f_trawl=0.01 * (rows["year"] - 1985) / (1 + np.exp(3 - age)),
        f_line=0.05 * (age > 4),
        weight_trawl=size,
        weight_line=1.1 * size,
        r0=100,
        steepness=0.7,
        sigma_r=0.5,
        recruitment_se=0.3,
        spawning_timing=0.25,
    )


@pytest.fixture
def read(tmp_path):
    def read(rows, *labels):
        rows.to_csv(tmp_path / "table.csv", index=False)
        return ccda.read_assessments(tmp_path / "table.csv", *labels)

    return read


def plain_projection(rows, start, f, years):
    """Equations 2.1 to 2.7, a cell at a time."""
    first, last = rows["age"].min(), rows["age"].max()

    def cells(year):
        return {(row.sex, row.age): row for row in rows[rows["year"] == year].itertuples()}

    def total(row, f):
        return row.natural_mortality + f * (row.f_trawl + row.f_line)

    def spawning(numbers, now, f, column="fecundity"):
        return sum(
            numbers[k] * np.exp(-0.25 * total(r, f)) * getattr(r, column) for k, r in now.items()
        )

    def older(numbers, now, f):
        left = dict.fromkeys(now, 0.0)
        for (sex, age), row in now.items():
            left[sex, min(age + 1, last)] += numbers[sex, age] * np.exp(-total(row, f))
        return left

    def recruit(numbers, now, recruits):
        for sex in ("female", "male"):
            share = now[sex, first].numbers / (
                now["female", first].numbers + now["male", first].numbers
            )
            numbers[sex, first] = share * recruits
        return numbers

    def estimated(year):
        return {key: row.numbers for key, row in cells(year).items()}

    virgin, now = cells(1990), cells(start)
    numbers = dict.fromkeys(now, 0.0)
    for _ in range(300):
        numbers = recruit(older(numbers, virgin, 0), virgin, 100)
    unfished = spawning(numbers, virgin, 0)
    parents = {year: spawning(estimated(year), cells(year), 1) for year in range(1990, start + 1)}
    numbers, found = older(estimated(start), now, 1), []
    for year in range(start + 1, start + 1 + years):
        parents[year] = spawning(numbers, now, f)
        ratio = parents[year - first] / unfished
        numbers = recruit(numbers, now, 4 * 0.7 * 100 * ratio / (0.3 + 2.5 * ratio))
        ofl = sum(
            getattr(row, f"weight_{fleet}")
            * f
            * getattr(row, f"f_{fleet}")
            * numbers[key]
            * (1 - np.exp(-total(row, f)))
            / total(row, f)
            for key, row in now.items()
            for fleet in FLEETS
        )
        found.append((ofl, spawning(numbers, now, f, "mature_weight"), parents[year]))
        numbers = older(numbers, now, f)
    return np.transpose(found)


@pytest.mark.parametrize("first_age", [0, 2])
def test_projections_agree_with_a_plain_one(read, first_age):
    rows = stock_table(first_age)
    found = ccda.project(read(rows.sample(frac=1, random_state=0)), 0.45, [1995, 2002], years=12)
    for start in (1995, 2002):
        one = found.sel(start_year=start).squeeze().compute()
        ours = [one[name] for name in ("ofl", "spawning_biomass", "spawning_output")]
        np.testing.assert_allclose(
            ours, plain_projection(rows, start, one["f_multiplier"].item(), 12)
        )


@pytest.mark.parametrize(
    ("model", "target"),
    [
        ("simple_3.24", {"spr": 0.4}),
        ("simple_3.30.13", {"spr": 0.4}),
        ("simple_small", {"spr": 0.5}),
        ("petrale_simplified_growth", {"f_multiplier": 1}),
    ],
)
def test_stock_synthesis_forecasts_are_matched(model, target):
    """The targets are those of each model's forecast file."""
    with warnings.catch_warnings(action="error"):
        (assessment,) = ccda.read_assessments(public_data(f"ss3/{model}"))
    assert assessment.doubts == {}
    text, year = public_data(f"ss3/{model}/Report.sso").read_text(), assessment.years[-1] + 1
    theirs = [
        float(re.search(rf"{label}_{year} (\S+)", text)[1]) for label in ("OFLCatch", "S[SP]B")
    ]
    first = ccda.project([assessment], **target).squeeze().isel(projection_year=0).compute()
    assert [first["ofl"], first["spawning_output"]] == pytest.approx(theirs, rel=1e-4)

    # With constant recruitment, spawning output settles at the target share of the unfished.
    settled = ccda.project([replace(assessment, steepness=1)], "flatfish", years=300)
    depletion = settled["spawning_output"].values.flat[-1] / assessment.unfished_output
    assert depletion == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 4], "truncated"),
        (
            lambda text: text[: text.index("Biology_at_age_in_endyr report:47\nin") + 2000],
            "truncated",
        ),
        (lambda text: text.replace("\n1 2020 TIME 1 ", "\n1 2020 TIME 2 "), "seasonal model"),
        (lambda text: text.replace("\n1 2020 TIME 1 ", "\n2 2020 TIME 1 "), "multi-area model"),
        (lambda text: text.replace("SR_BH_steep", "SR_Ricker_beta"), "Beverton-Holt"),
        (lambda text: text.replace(" F:_1 ", " Hrate:_1 "), "Pope's"),
        (lambda text: text.replace("Spawn_month: 1", "Spawn_month: 7"), "other dynamics"),
        (lambda text: text.replace("2022_Fecund 0 ", "2022_Fecund x "), "cannot be read"),
    ],
)
def test_reports_that_are_refused(tmp_path, change, message):
    (tmp_path / "Report.sso").write_text(
        change(public_data("ss3/simple_small/Report.sso").read_text())
    )
    with pytest.raises(ccda.InputError, match=message):
        ccda.read_assessments(tmp_path)


def test_doubtful_inputs_get_a_warning(read, tmp_path):
    rows = stock_table()
    members = [*read(rows, "cod", "t"), *read(rows.assign(weight_line=1e3), "cod", "kg")]
    with pytest.warns(ccda.CcdaWarning, match="differ greatly in scale"):
        ccda.project(members, 0.4)
    with pytest.warns(ccda.CcdaWarning, match="both sexes count as spawners"):
        read(rows.assign(mature_weight=rows["age"]))
    text = public_data("ss3/simple_small/Report.sso").read_text()
    (tmp_path / "Report.sso").write_text(text.replace("Level: 5.35525e-05", "Level: 12"))
    with pytest.warns(ccda.CcdaWarning, match="may not have converged"):
        ccda.read_assessments(tmp_path)


def test_recruitment_errors_have_their_mean_and_their_spread(read):
    """At age 3 alone, spawning biomass shows one recruitment: future from year 4, past before."""
    rows = stock_table()
    rows["mature_weight"] *= rows["age"] == 3
    members = read(rows)
    certain, future, both = (
        ccda.project(members, 0.4, years=4, recruitment=kind, replicates=count)["spawning_biomass"]
        .squeeze(("stock", "assessment", "start_year"))
        .values
        for kind, count in (("deterministic", 1), ("future", 20_000), ("past-and-future", 20_000))
    )
    np.testing.assert_allclose(np.log(future).std(axis=1), [0, 0, 0, 0.5], atol=0.01)
    np.testing.assert_allclose(np.log(both[:3]).std(axis=1), 0.3, atol=0.01)
    np.testing.assert_allclose([future.mean(axis=1), both.mean(axis=1)] / certain.T, 1, atol=0.015)


def test_draws_depend_on_names_alone_and_nothing_is_computed_early(read, no_computing, client):
    members = [*read(stock_table(), "cod", "a"), *read(stock_table(), "cod", "b")]
    options = {"spr": 0.4, "years": 3, "recruitment": "past-and-future"}
    with no_computing():
        large = ccda.project(members, start_years=[1999, 2002], replicates=1100, **options)
        ccda.projection_sigma(large)
    large = large["ofl"].sel(start_year=2002).compute(scheduler=client)
    small = ccda.project(members[1:], replicates=5, **options)["ofl"].squeeze()
    np.testing.assert_array_equal(large.sel(stock="cod", assessment="b")[:, :5], small)
    assert np.unique(large.isel(projection_year=0)).size == 2200


def test_every_sigma_agrees_with_the_thesis_tables(read):
    shapes = {"cod": 3, "ling": 2, "alone": 1}
    members = [
        each
        for stock, count in shapes.items()
        for at in range(count)
        for each in read(stock_table(seed=at + count), stock, f"a{at}")
    ]
    found = ccda.project(members, 0.5, [1998, 2002], years=4, recruitment="future", replicates=7)
    sigmas = ccda.projection_sigma(found).compute()
    logs = np.log(found["ofl"].to_series().dropna())
    among = logs.drop("alone").groupby(["stock", "start_year", "projection_year"])
    sums = pd.DataFrame({"squares": among.var(ddof=0) * among.count(), "df": among.count() - 1})
    for name, kept in {
        "": [],
        "_by_stock": ["stock"],
        "_by_projection": ["projection_year"],
        "_by_stock_projection": ["stock", "projection_year"],
    }.items():
        pooled = sums.groupby([*kept, "start_year"]).sum()
        variance = (pooled["squares"] / pooled["df"]).to_xarray()
        for ours, theirs in (
            (f"sigma{name or '_by'}_start", variance),
            (f"sigma{name}", variance.mean("start_year")),
        ):
            np.testing.assert_allclose(
                sigmas[ours].reindex_like(theirs).transpose(*theirs.dims), theirs**0.5
            )
    within = logs.groupby(list(found["ofl"].dims[:4])).var().to_xarray().reindex_like(sigmas)
    np.testing.assert_allclose(sigmas["within_by_start_projection"], within**0.5, atol=1e-12)
    np.testing.assert_allclose(sigmas["within_by_start"], within.mean("projection_year") ** 0.5)
    assert sigmas["sigma_by_stock"].sel(stock="alone").isnull()


def test_the_command_stores_its_projections_and_overwrites_nothing(tmp_path):
    tables = [stock_table(seed=at).assign(stock="cod", assessment=f"a{at}") for at in (0, 1)]
    pd.concat(tables).to_csv(tmp_path / "all.csv", index=False)
    arguments = "project", tmp_path / "all.csv", "--spr", "cod=rockfish", "--recruitment", "future"
    found = ccda_here(*arguments, "--store", tmp_path / "out.zarr", "--json").json
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(tmp_path / "out.zarr").load()
    assert stored["ofl"].shape == (1, 2, 1, 25, 100)
    assert found["ofl_sigma"]["sigma"]["data"] == pytest.approx(
        ccda.projection_sigma(stored)["sigma"].item()
    )
    assert "is left as it is" in ccda_here(*arguments, "--store", tmp_path / "out.zarr").err
    assert "Sigma among assessments of ofl" in ccda_here(*arguments).out


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows[1:], {}, "a row for each combination"),
        (lambda rows: rows.drop(columns="weight_line"), {}, "no column 'weight line'"),
        (lambda rows: rows.assign(numbers=-rows["numbers"]), {}, "row 2, column 'numbers'"),
        (lambda rows: rows.assign(r0=rows["year"]), {}, "differs from the value above"),
        (lambda rows: rows.assign(steepness=1.2), {}, "steepness"),
        (lambda rows: rows, {"start_years": [2003]}, "Choose a year from 1990 to 2002"),
        (lambda rows: rows, {"spr": 45}, "An SPR target is a share"),
        (lambda rows: rows.assign(f_trawl=0, f_line=0), {}, "no fishing in 2002"),
        (lambda rows: rows.assign(f_trawl=0), {"spr": 0.05}, "cannot be fished down"),
        (
            lambda rows: rows.drop(columns="recruitment_se"),
            {"recruitment": "past-and-future"},
            "lacks a standard error",
        ),
    ],
)
def test_what_cannot_be_projected(read, change, options, message):
    with pytest.raises(ccda.InputError, match=message):
        ccda.project(read(change(stock_table())), **{"spr": 0.4} | options)
