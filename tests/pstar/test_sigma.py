import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ccda_dask as ccda
from ccda_dask.pstar.sigma import pooled
from tests.support import ccda_here, public_data, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")

# Privitera-Johnson (2019), Table 2.4: each stock's deviations and sigma.
TABLE_2_4 = {
    "rockfish": (
        [72, 68, 22, 89, 45, 75, 46, 72, 36],
        [263, 475, 354, 274, 502, 418, 590, 258, 994],
    ),
    "roundfish": ([46, 45, 151, 80], [154, 278, 286, 329]),
    "flatfish": ([42, 74], [658, 197]),
    "pelagic": ([76, 72], [484, 347]),
}


def simulated(sigma=0.4, stocks=2, assessments=3, years=6, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [[f"s{n}" for n in range(stocks)], 2010 + np.arange(assessments), 2012 - np.arange(years)],
        names=["stock", "assessment", "year"],
    )
    rows = index.to_frame(index=False)
    return rows.assign(value=1e3 * np.exp(np.sin(rows["year"]) + rng.normal(0, sigma, len(rows))))


def test_the_councils_buffers():
    series = [0.935, 0.930, 0.926, 0.922, 0.917, 0.913, 0.909, 0.904, 0.900, 0.896]
    found = ccda_here("buffer", "--sigma", 0.5, "--p-star", 0.45, "--years", "2-11", "--json").json
    assert np.round(found["multiplier"], 3).tolist() == series
    aged = ccda.p_star_buffer(None, 0.4, 100, category=2, years=[1, 3, 9], natural_mortality=0.25)
    np.testing.assert_allclose(aged["sigma"], [1, 1.26, 2])
    np.testing.assert_allclose(aged["abc"], stats.lognorm.ppf(0.4, [1, 1.26, 2], scale=100))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sigma 0.5 --p-star 0.6", "at most 0.5"),
        ("--sigma -1", "zero or more"),
        ("--sigma nan", "zero or more"),
        ("--sigma 1 --category 1", "either a sigma"),
        ("--category 4", "1, 2 or 3"),
        ("--sigma 1 --ofl 0", "OFL above 0"),
        ("--sigma 1 --years 5-2", "not a list of years"),
    ],
)
def test_buffers_that_are_refused(flags, message):
    output = ccda_here("buffer", *flags.split())
    assert (output.status, message in output.err) == (2, True), output.err


def test_the_thesis_pools_to_its_table_2_7():
    rows = [
        (f"{group}{at}", group, assessment, year, np.exp(sign * sigma / 1000 / np.sqrt(2)))
        for group, stocks in TABLE_2_4.items()
        for at, (count, sigma) in enumerate(zip(*stocks, strict=True))
        for year in range(count)
        for assessment, sign in enumerate([-1, 1])
    ]
    series = pd.DataFrame(rows, columns=["stock", "group", "assessment", "year", "value"])
    found = ccda.historical_sigma(series)
    ours = [*found["group_sigma"].sel(group=list(TABLE_2_4)).values, found["sigma"]]
    np.testing.assert_allclose(ours, [0.459, 0.282, 0.426, 0.423, 0.407], atol=0.0006)
    np.testing.assert_allclose(ours, [0.455, 0.281, 0.423, 0.422, 0.403], atol=0.005)
    theirs = pooled({"squares": 0.403**2 * 1111, "df": int(found["df"])})
    assert (theirs["lower"], theirs["upper"]) == pytest.approx((0.387, 0.421), abs=0.001)


def test_a_known_sigma_is_recovered_and_its_interval_covers():
    found = ccda.historical_sigma(simulated(stocks=100))
    assert found["sigma"] == pytest.approx(0.4, rel=0.05)
    covered = (found["stock_lower"] < 0.4) & (found["stock_upper"] > 0.4)
    assert 0.88 <= covered.mean() < 1


def plain(rows):
    logs = np.log(rows["value"]).groupby([rows["stock"], rows["year"]])
    df = (logs.count() - 1).sum()
    return np.sqrt((logs.var(ddof=0) * logs.count()).sum() / df), df


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ([], "year > 0"),
        (["--window", 2], "year > 2010"),
        (["--no-forecasts"], "year <= assessment"),
        (["--no-updates"], "assessment != 2011"),
    ],
)
def test_the_command_agrees_with_a_plain_sum(tmp_path, flags, kept):
    rows = simulated().drop([3, 9, 20])
    rows["type"] = np.where(rows["assessment"] == 2011, "Full Update", "Benchmark")
    rows.to_csv(tmp_path / "long.csv", index=False)
    found = ccda_here("sigma", tmp_path / "long.csv", *flags, "--json").json
    rows = rows.query(kept)
    assert (found["pooled"]["sigma"], found["pooled"]["df"]) == pytest.approx(plain(rows))
    assert found["stocks"]["s1"]["sigma"] == pytest.approx(plain(rows.query("stock == 's1'"))[0])


def test_wide_tables_and_stock_smart_downloads_give_the_same(tmp_path):
    rows = simulated(stocks=1)
    wide = rows.pivot(index="year", columns="assessment", values="value")
    wide.add_prefix("SSB_").join(wide.add_prefix("Recruits_") ** 2).to_csv(tmp_path / "wide.csv")
    labels = [
        ["Stock Name", "", *["Cod"] * 5],
        ["Assessment Year", "", *wide.columns, 2010, 2011],
        ["Parameter", "Year", *["Abundance"] * 3, "Catch", "Abundance"],
        [
            "Description",
            "",
            "Spawning Biomass",
            *["Mature Biomass (Mean)"] * 2,
            "Landings",
            "Recruits",
        ],
        ["Unit", "", "Metric Tons", "Thousand Metric Tons", "mt", "mt", "Millions"],
    ]
    body = [["", year, a, b / 1000, c, 7, 8] for year, a, b, c in wide.itertuples()]
    pd.DataFrame(labels + body).to_excel(tmp_path / "smart.xlsx", header=False, index=False)
    for name in ("wide.csv", "smart.xlsx"):
        found = ccda_here("sigma", tmp_path / name, "--json").json
        assert found["pooled"]["sigma"] == pytest.approx(plain(rows)[0])
        assert found["warnings"]


@pytest.mark.parametrize(
    ("column", "label", "factor"),
    [
        ("units", "Million Eggs", 2),
        ("description", "Total Biomass", 2),
        ("description", "Immature Biomass", 2),
        ("description", "Male and Female Spawning Biomass", 2),
        ("units", "mt", 1000),
    ],
)
def test_other_units_or_quantities_are_never_pooled(column, label, factor):
    rows = simulated(stocks=1).assign(units="mt", description="Spawning Biomass")
    last = rows["assessment"] == 2012
    rows.loc[last, column] = label
    rows.loc[last, "value"] *= factor
    with pytest.warns(ccda.CcdaWarning, match="Units or quantities differ"):
        assert ccda.historical_sigma(rows)["sigma"] == pytest.approx(plain(rows[~last])[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda rows: rows.assign(value=rows["value"].mask(rows.index == 4, 0)),
            "row 6: The value 0",
        ),
        (lambda rows: rows.query("assessment == 2010"), "'s0', 's1' each have only one"),
        (lambda rows: pd.concat([rows, rows[:1] * 1]), "one of several for that year"),
        (lambda rows: rows.drop(columns="assessment"), "no column `assessment`"),
    ],
)
def test_series_that_are_refused(tmp_path, change, message):
    change(simulated()).to_csv(tmp_path / "bad.csv", index=False)
    output = ccda_here("sigma", tmp_path / "bad.csv")
    assert (output.status, message in output.err) == (2, True), output.err


def test_years_may_lead_a_wide_tables_names_and_unused_columns_are_named(tmp_path):
    rows = simulated(stocks=1)
    wide = rows.pivot(index="year", columns="assessment", values="value")
    wide.add_suffix(" SSB").join(wide.add_suffix(" SD") ** 0.5).to_csv(tmp_path / "wide.csv")
    rows.assign(area="north").to_csv(tmp_path / "long.csv", index=False)
    for name, unused in ("wide.csv", "'2010 SD'"), ("long.csv", "'area'"):
        found = ccda_here("sigma", tmp_path / name, "--json").json
        assert found["pooled"]["sigma"] == pytest.approx(plain(rows)[0])
        assert unused in found["warnings"][0]


def test_the_public_tables():
    path = public_data("sigma/petrale_historical_assessment_timeseries.csv")
    wide = pd.read_csv(path).query("Seas == 1").set_index("Yr").filter(like="Bio")
    rows = wide.stack().dropna().reset_index().set_axis(["year", "assessment", "value"], axis=1)
    found = ccda.historical_sigma(ccda.read_series(path))
    assert (found["sigma"], found["df"]) == pytest.approx(plain(rows.assign(stock="")))
    smart = ccda.read_series(public_data("sigma/stocksmart_pfmc_repeated_assessments.csv"))
    # Its labels span twelve orders of magnitude, so any slip in the units would show here.
    assert ccda.historical_sigma(smart)["stock_sigma"].max() < 1


def test_the_advice_gives_the_sigma_of_its_ensemble():
    values = random_estimates(0, failed=0)
    advice = ccda.advise(ccda.from_estimates({"ofl": values}), sigma=0.5)
    logs = xr.apply_ufunc(np.log, values).weighted(advice["p"] * advice["weight"].sel(ra=0))
    assert advice["implied_sigma"] == pytest.approx(logs.std().item())
    assert advice["sigma_abc"] == pytest.approx(0.9391 * advice["ofl"].item(), rel=1e-4)
