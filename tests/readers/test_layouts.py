"""Each way of keeping catches and surveys gives the tidy table's arrays, or a named cause."""

import datetime

import numpy as np
import pandas as pd
import pytest

import ccda_dask as ccda
from tests.readers.writing import csv, lines, workbook
from tests.support import CASES

TIDY = pd.read_csv(CASES / "tidy.csv")
YEARS, CATCH, INDEX = (TIDY[name].tolist() for name in ("year", "catch", "index"))
BASE = {"year": YEARS, "catch": CATCH, "index": INDEX}
CATCHES = csv({"year": YEARS, "catch": CATCH})
Z95, Z90 = 1.959963984540054, 1.6448536269514722


def case(name):
    return (CASES / name).read_text()


def times(factor, values=CATCH):
    return [round(factor * each, 9) for each in values]


def check(data, **more):
    expected = BASE | more
    assert set(data) - {"index_names"} == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(data[name], values, rtol=1e-6, err_msg=name)


def stacked(header, *blocks):
    """Write a long table. In each block, a list runs down the years."""
    parts = [csv(dict(zip(header.split(","), each, strict=True))) for each in blocks]
    return header + "\n" + "".join(each.partition("\n")[2] for each in parts)


@pytest.mark.parametrize(
    ("names", "keys", "more", "said"),
    [
        (["landings-and-catch.csv"], {}, {}, "'ICES catch' is taken .* of 'Landings', 'Discards'"),
        (["catch-by-fleet.csv"], {"catch": ["trawl", "longline"]}, {}, "^$"),
        (["long.csv"], {"catch": "trawl,longline"}, {}, "^$"),
        (["quarterly-catch.csv", "autumn-survey.csv"], {}, {"index_timing": 0.75}, "^$"),
        (["survey-after-last-catch.csv"], {}, {"next_index": [4.75]}, "^$"),
        (["effort.csv"], {}, {"index_timing": 0.5}, "the catch is divided by 'effort'"),
        (["cv-in-percent.csv"], {}, {}, "'cv' looks like an error, but is not used"),
        (
            ["cv-in-percent.csv"],
            {"index_se": "cv", "index_error": "percent"},
            {"index_se": np.log(1 + 0.25**2) ** 0.5},
            "^$",
        ),
        (["comment-above-header.dat"], {}, {}, "row 2, above the header, is left out"),
        (["sections.csv"], {}, {}, "rows 1 to 7, above.*\n.*rows 42 to 44, below"),
    ],
)
@pytest.mark.parametrize("as_workbook", [False, True])
def test_the_cases(read, names, keys, more, said, as_workbook):
    contents = list(map(case, names))
    if as_workbook:
        separator = " " if names[0].endswith(".dat") else ","
        contents = [workbook([r.split(separator) for r in c.splitlines()]) for c in contents]
    check(read(*contents, **keys), **more)
    assert pd.Series([read.said]).str.contains(said).item(), read.said


SPLIT = {"year": YEARS, "index": INDEX, "Landings": times(0.6), "Discards": times(0.4)}
SHARES, EFFORT = {"a": 0.7, "b": 0.3, "Total": 1}, times(0.25, np.divide(CATCH, INDEX))
ONLY_INDEX = csv({"year": YEARS, "index": INDEX})
FLEETS = "year,fleet,catch,index"
QUARTERS = "year,quarter,catch,index"
SS3_CATCH = stacked(
    "year,seas,fleet,catch,catch_se",
    ([-999], 1, 1, 20, 0.01),
    *((YEARS, season, fleet, times(part), 0.01) for season, fleet, part in
      [(1, 1, 0.1), (2, 1, 0.2), (1, 2, 0.3), (2, 2, 0.4)]),
)  # fmt: skip
FLR = "slot,age,year,unit,season,area,iter,data"
LAYOUTS = {
    "a total beside official landings": (
        [csv(SPLIT | {"OfficialLandings": times(0.5), "Catches": CATCH})],
        "total of 'Landings', 'Discards'",
    ),
    "a total that is blank at first": (
        [csv(SPLIT | {"Catches": [None] * 4 + CATCH[4:]})],
        "blank in 1991 to 1994, where their sum is taken",
    ),
    "a total of fleets": (
        [csv({"year": YEARS, "a": times(0.7), "b": times(0.3), "Total": CATCH, "cpue": INDEX})],
        "'Total' is taken for the catch",
    ),
    "no discards": ([csv(SPLIT | {"Landings": CATCH, "Discards": 0})], "'Discards' looks like a"),
    "discards beside a catch": ([csv(BASE | {"discards": times(0.1)})], "'discards' looks like a"),
    "an unusual name": ([csv(BASE).replace("catch", "WG catch")], "taken for the whole catch"),
    "a second survey": ([csv(BASE | {"IBTS survey": INDEX})], "'IBTS survey' looks like an index"),
    "fleets in rows": (
        [stacked(FLEETS, (YEARS, "a", times(0.7), INDEX), (YEARS, "b", times(0.3), INDEX))],
        "",
    ),
    "a row of totals": (
        [stacked(FLEETS, *((YEARS, n, times(s), INDEX) for n, s in SHARES.items()))],
        "",
    ),
    "a fleet that starts late": (
        [
            stacked(
                FLEETS,
                (YEARS, "a", CATCH[:5] + times(0.7)[5:], INDEX),
                (YEARS[5:], "b", times(0.3)[5:], INDEX[5:]),
            )
        ],
        "The catch of 'b' is blank in 1991 to 1995",
    ),
    "the year's index beside each quarter": (
        [stacked(QUARTERS, *((YEARS, f"Q{q}", times(q / 10), INDEX) for q in (1, 2, 3, 4)))],
        "",
    ),
    "landings by date": (
        [
            stacked(
                "date,catch",
                *(([f"{y}-03-02" for y in YEARS], times(share)) for share in (0.4, 0.6)),
            ),
            csv({"year": YEARS, "index": INDEX}),
        ],
        "",
    ),
    "flr": (
        [
            stacked(
                FLR,
                *((slot, "all", YEARS, "unique", "all", "unique", 1, values) for slot, values in
                  [("catch", CATCH), ("landings", times(0.6)), ("discards", times(0.4)),
                   ("catch.n", times(9)), ("index", INDEX)]),
            )
        ],
        "'catch' is taken for the catch",
    ),
    "labels and fleets": (
        [
            stacked(
                "Year,Label,Fleet,Value",
                (YEARS, "Catch", "North", times(0.7)),
                (YEARS, "Catch", "South", times(0.3)),
                (YEARS, "Index", "Longline", INDEX),
            )
        ],
        "",
    ),
    "effort by quarter": (
        [
            stacked(
                "year,quarter,catch,effort",
                *((YEARS, q, times(q / 10), EFFORT) for q in (1, 2, 3, 4)),
            )
        ],
        "divided by 'effort'",
    ),
    "a grand total, and totals by area": (
        [
            stacked(
                "year,GearCode,area,catch",
                *((YEARS, gear, area, times(share)) for gear, area, share in
                  [("a", "N", 0.4), ("a", "S", 0.3), ("a", "All areas", 0.7), ("b", "all", 0.3),
                   ("Grand Total", "Total", 1)]),
            ),
            ONLY_INDEX,
        ],
        "",
    ),
    "an area that holds others": (
        [
            stacked(
                "year,area,catch",
                *((YEARS, area, times(share)) for area, share in
                  [("27.4", 0.9), ("27.4.a", 0.6), ("27.4.b", 0.3), ("27.7", 0.1)]),
            ),
            ONLY_INDEX,
        ],
        "",
    ),
    "a total beside a catch and its discards": (
        [csv(BASE | {"catch": times(0.7), "discards": times(0.3), "total": CATCH})],
        "'total' is taken for the catch",
    ),
    "columns that only sound like the catch": (
        [csv(BASE | {"catch limit": 500, "cumulative catch": 9000, "landings_usd": 1e6})],
        "'catch limit', 'cumulative catch', 'landings_usd' each look like a catch",
    ),
    "merged headings": (
        [
            "Year,Landings,,,Survey\n"
            + csv({"": YEARS, "DK": times(0.7), "NO": times(0.3), "Total": CATCH, "kg/h": INDEX})
        ],
        "'Landings Total' is taken for the catch",
    ),
    "an index with its own years": (
        [csv(BASE | {"index": INDEX[::-1], "index_year": YEARS[::-1]})],
        "",
    ),
    "quotas below the table": ([csv(BASE) + lines("", "TAC", "2021,90")], "rows 33 to 34, below"),
    "settings that look like years": (
        [csv(BASE) + lines("", "2020,assessment year,", "M,0.2,", "Selectivity", "1,2,3")],
        "rows 33 to 36, below the table",
    ),
    "a remark that starts like the header": (
        [lines("year range of the data", "1991 2020") + csv(BASE, " ")],
        "rows 1 to 2, above the header",
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_tidy_data(read, layout):
    contents, said = LAYOUTS[layout]
    check(read(*contents), **{"index_timing": 0.5} if "effort" in layout else {})
    assert said in read.said if said else not read.said


def survey(**columns):
    return [CATCHES, csv({"index": INDEX, **columns})]


def dated(form):
    return [datetime.date(year, 10, 20).strftime(form) for year in YEARS]


OCTOBER = [(292 + (year % 4 == 0)) / (365 + (year % 4 == 0)) for year in YEARS]


@pytest.mark.parametrize(
    ("contents", "timing"),
    [
        (survey(year=YEARS, month=10), 0.75),
        (survey(year=YEARS, month="October"), 0.75),
        (survey(year=YEARS, quarter="Q3"), 0.625),
        (survey(year=YEARS, timing=0.3), 0.3),
        (survey(year=YEARS, time=[year + 0.4 for year in YEARS]), 0.4),
        (survey(date=dated("%Y-%m-%d")), OCTOBER),
        (survey(date=dated("%d/%m/%Y"), year=YEARS), OCTOBER),
        (survey(date=dated("%m/%d/%Y")), OCTOBER),
        (survey(date=dated("%d %b %Y")), OCTOBER),
        ([csv(BASE | {"month": 4})], 0.25),
        (
            [
                CATCHES,
                workbook(
                    [["date", "index"], *zip(pd.to_datetime(dated("%F")), INDEX, strict=True)]
                ),
            ],
            OCTOBER,
        ),
    ],
)
def test_times_within_the_year(read, contents, timing):
    check(read(*contents), index_timing=timing)


def test_each_index_has_its_own_time(read):
    wide = csv(BASE | {"survey": times(2, INDEX), "index month": 4, "survey_month": 10})
    long = stacked("year,month,cpue", (YEARS, 4, INDEX), (YEARS, 10, times(2, INDEX)))
    named = stacked(
        "Survey,Year,Month,Index", ("a", YEARS, 4, INDEX), ("b", YEARS, 10, times(2, INDEX))
    )
    for contents in [wide], [CATCHES, long], [CATCHES, named]:
        data = read(*contents)
        check(data, index=np.outer(INDEX, [1, 2]), index_timing=[[0.25, 0.75]] * 30)
    assert data["index_names"].tolist() == ["a", "b"]


def test_a_fleet_that_is_not_named_is_missed_aloud(read):
    read(case("long.csv"), catch="trawl")
    assert "'longline' looks like a catch, but is not used" in read.said


def test_each_fleets_effort_meets_its_own_catch(read):
    effort = times(0.7, np.divide(CATCH, INDEX))
    fleets = stacked("year,fleet,catch", (YEARS, "a", times(0.7)), (YEARS, "b", times(0.3)))
    check(read(fleets, csv({"year": YEARS, "fleet": "a", "effort": effort})), index_timing=0.5)
    wide = {"year": YEARS, "trawl": times(0.7), "nets": times(0.3), "effort_trawl": effort}
    check(read(csv(wide), catch="trawl,nets"), index_timing=0.5)


def test_stock_synthesis_exports(read):
    indices = stacked(
        "year,month,index,obs,se_log",
        (YEARS, 7, 3, INDEX, 0.2),
        (YEARS[10:], 1, 4, INDEX[10:], 0.3),
        (YEARS, 1, -5, INDEX, 0.3),
    )
    data, late = read(SS3_CATCH, indices), np.where(np.arange(30) < 10, np.nan, 1)
    check(
        data,
        index=np.column_stack([INDEX, late * INDEX]),
        index_se=np.column_stack([[0.2] * 30, 0.3 * late]),
        index_timing=[[0.5, 0]] * 30,
    )
    assert read.summary[0].endswith("added over 'fleet', 'seas'")
    assert "30 rows, from row 52, have a negative year, fleet or use" in read.said


def test_spicts_lists_side_by_side(read):
    blank = ["NA"] * 5
    columns = {
        "timeC": [*YEARS, "NA"],
        "obsC": [*CATCH, "NA"],
        "timeI1": [year + 0.25 for year in (*YEARS, 2021)],
        "obsI1": [*INDEX, 5],
        "timeI2": [*YEARS[4:], *blank],
        "obsI2": [*INDEX[4:], *blank],
    }
    check(
        read(csv(columns)),
        index=np.column_stack([INDEX, [np.nan] * 4 + INDEX[4:]]),
        index_timing=[[0.25, 0]] * 30,
        next_index=[5, np.nan],
        next_index_timing=[0.25, 0],
    )


def test_an_ices_summary_table(read):
    size = times(1000, [*INDEX, 8])
    low, high = (times(np.exp(0.1 * sign * Z95), size[:-1]) for sign in (-1, 1))
    columns = {
        "Year": [*YEARS, 2021],
        **dict.fromkeys(("Low_Recruitment", "Recruitment", "High_Recruitment"), 500),
        "TBiomass": times(2, size),
        "Low_StockSize": [*low, None],
        "StockSize": size,
        "High_StockSize": [*high, None],
        "StockSizeUnits": "tonnes",
        **{n: [*times(s), None] for n, s in [("Catches", 1), ("Landings", 0.9), ("Discards", 0.1)]},
        "IBC": None,
        "FishingPressure_Landings": 0.3,
        "AssessmentYear": 2021,
    }
    data = read(csv(columns))
    check(data, index=size[:-1], index_se=0.1, next_index=[8000], next_index_se=[0.1])
    assert "'StockSize' is taken for the index" in read.said


def aspic(head, *series):
    blocks = [
        [f'"{title}"', code, *("  ".join(map(str, row)) for row in zip(YEARS, *each, strict=True))]
        for title, code, *each in series
    ]
    return lines(*head, *(line for block in blocks for line in block))


SEVENTH = ["ASPIC-V7", "# A stock", '"Title"', "FIT 102", "LOGISTIC YLD MLE", "30 2", "DATA"]
FIFTH = ["FIT ## Run type", '"Title"', "LOGISTIC YLD SSE", *["1d-8"] * 8, "2 ## Series", "30 30"]
AUTUMN = "Autumn, #2", "I2", [-1, *times(2, INDEX[1:])], [0.3] * 30


def test_aspic_input_files(read):
    both = np.column_stack([INDEX, [np.nan, *times(2, INDEX[1:])]])
    data = read(aspic(SEVENTH, ("Fleet", "CC", INDEX, CATCH, [0.2] * 30), AUTUMN))
    errors = np.log1p((0 * both + [0.2, 0.3]) ** 2) ** 0.5
    check(data, index=both, index_timing=[[0.5, 1]] * 30, index_se=errors)
    assert data["index_names"].tolist() == ["Fleet", "Autumn, #2"]
    effort = [f"{0.7 * c / i:.9E}".replace("E", "d") for c, i in zip(CATCH, INDEX, strict=True)]
    fleets = ("Trawl", '"CE"', effort, times(0.7)), ("Others", "CC", [-1] * 30, times(0.3))
    check(read(aspic(FIFTH, *fleets)), index_timing=0.5)


FROM_CV = np.log(1 + 0.2**2) ** 0.5
LOW, HIGH = (times(np.exp(0.2 * sign * Z90), INDEX) for sign in (-1, 1))


@pytest.mark.parametrize(
    ("columns", "keys", "expected"),
    [
        ({"se": 0.2}, {}, 0.2),
        ({"index_cv": 0.2}, {}, FROM_CV),
        ({"CV (%)": 20}, {}, FROM_CV),
        ({"err": 0.2}, {"index_error": "cv"}, FROM_CV),
        ({"se_natural": times(0.2, INDEX)}, {}, FROM_CV),
        ({"se": times(0.2, INDEX)}, {"index_error": "natural"}, FROM_CV),
        ({"lo90": LOW, "hi90": HIGH}, {}, 0.2),
        ({"upper 95%": HIGH, "lower 5%": LOW}, {}, 0.2),
        ({"lower_0.05": LOW, "upper_0.95": HIGH}, {}, 0.2),
        ({"L90": LOW, "U90": HIGH}, {}, 0.2),
        ({"index_lower": LOW, "index_upper": HIGH}, {"interval": 0.9}, 0.2),
        ({"a": LOW, "b": HIGH}, {"index_se": ["a", "b"], "index_error": "bounds"}, 0.2 * Z90 / Z95),
        ({"lower": times(1 - 0.2 * Z95, INDEX), "upper": times(1 + 0.2 * Z95, INDEX)}, {}, FROM_CV),
    ],
)
def test_errors_of_each_kind(read, columns, keys, expected):
    check(read(csv(BASE | columns), **{"index_se": next(iter(columns))} | keys), index_se=expected)
    assert not read.said


@pytest.mark.parametrize(
    ("columns", "kind", "likelier"),
    [
        ({"se": times(0.05, INDEX)}, None, "natural"),
        ({"se": 2}, None, "natural"),
        ({"cv": times(0.05, INDEX)}, None, "natural"),
        ({"se": 0.2}, "percent", "cv"),
        ({"se": 0.02}, "natural", "log"),
    ],
)
def test_an_unlikely_kind_of_error_is_named(read, columns, kind, likelier):
    read(csv(BASE | columns), index_se=next(iter(columns)), index_error=kind)
    assert f'set index_error = "{likelier}"' in read.said


def test_errors_too_small_for_the_natural_scale_raise_no_alarm(read):
    read(csv(BASE | {"se": times(1e-4, INDEX)}), index_se="se")
    assert "index_error" not in read.said


QUARTERLY = case("quarterly-catch.csv")
REFUSED = {
    "'Landings', 'Discards' could each be the catch": [csv(SPLIT)],
    "'Landings', 'Discards', 'ICES catch' could each": [csv(SPLIT | {"ICES catch": times(1.2)})],
    "row 2, column 'Discards': '#DIV/0!' is not a number": [
        csv(SPLIT | {"Discards": ["#DIV/0!", *SPLIT["Discards"][1:]], "ICES catch": CATCH})
    ],
    "'catch', 'total catch estimate' could each": [csv(BASE | {"total catch estimate": times(2)})],
    "no catch column.*--catch trawl,longline": [case("catch-by-fleet.csv")],
    "The series are 'trawl', 'longline', 'survey'": [case("long.csv")],
    "'total' seems to be a total": [
        stacked(FLEETS, (YEARS, "a", times(0.5), INDEX), (YEARS, "total", CATCH, INDEX))
    ],
    "may be the year's total, repeated": [
        stacked(FLEETS, (YEARS, "a", CATCH, INDEX), (YEARS, "b", CATCH, times(2, INDEX)))
    ],
    "'Discards', 'Official landings' could each": [
        csv(SPLIT | {"Official landings": times(0.6)})
    ],
    "'catch_N', 'catch_F' could each": [
        csv({"year": YEARS, "catch_N": CATCH, "catch_F": CATCH, "index": INDEX})
    ],
    "rows of 'Landings', 'TAC' under 'category', which may not add up": [
        stacked("year,category,catch", (YEARS, "Landings", CATCH), (YEARS, "TAC", 99)), ONLY_INDEX
    ],
    "'catch' is in 'kg', 't'": [
        stacked("year,fleet,catch,units", (YEARS, "a", CATCH, "t"), (YEARS, "b", 5, "kg"))
    ],
    "'EU' is as large as the other rows together": [
        stacked(
            "year,country,catch",
            (YEARS, "DK", CATCH), (YEARS, "NL", 50), (YEARS, "EU", [each + 50 for each in CATCH]),
        )
    ],
    "the same for each 'month' of a year": [
        stacked("year,month,catch,index", (YEARS, 4, CATCH, INDEX), (YEARS, 10, CATCH, 3))
    ],
    "row 32, column 'date': duplicate year 1991": [
        stacked("date,catch", *[(dated("%F"), CATCH)] * 2), ONLY_INDEX
    ],
    "duplicate year 1991.*--by": [
        stacked("stock,area,year,catch,index", *((n, n, YEARS, times(ord(n)), INDEX) for n in "ab"))
    ],
    "row 122, column 'year': duplicate year 2020": [QUARTERLY + "2020,4,1\n", ONLY_INDEX],
    "row 119.*2020 ends earlier in the year": [lines(*QUARTERLY.splitlines()[:-2]), ONLY_INDEX],
    "'1991.5' is not a whole number": [csv(BASE | {"year": [year + 0.5 for year in YEARS]})],
    "'13' is not a month": survey(year=YEARS, month=13),
    "row 2, column 'month': 'index' has a value here, but no time": survey(
        year=YEARS, month=[None] + [3] * 29
    ),
    "could have the day or the month first": survey(date=[f"03/04/{year}" for year in YEARS]),
    "is not within 1992": survey(year=[year + 1 for year in YEARS], date=dated("%F")),
    "there is a catch in 1991, but no effort": [csv({"year": YEARS, "catch": CATCH, "effort": 0})],
    "whose catch goes with each": [
        csv({"year": YEARS, "catch": CATCH, "effort a": 1, "effort b": 2})
    ],
    "row 33 starts another table": [csv(BASE) + "\n" + csv({"TAC": [5, 6], "year": [2021, 2022]})
                                    + "2023,1,2\n"],
    "row 33, column 'catch': '12O' is not a number": [csv(BASE) + "\n2021,12O,\n"],
    "declares 2 series, and has 1": [aspic(SEVENTH, AUTUMN)],
    "'Autumn, #2' has 29 years, where 30 are declared": [
        lines(*aspic(FIFTH, ("a", "CC", INDEX, CATCH), AUTUMN).splitlines()[:-1])
    ],
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_ambiguous_is_named(read, message):
    with pytest.raises(ccda.InputError, match=message):
        read(*REFUSED[message])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (
            case("cv-in-percent.csv"),
            {"index_se": "cv"},
            "25 is too large.*probably a CV in percent",
        ),
        (csv(BASE | {"var": 0.1}), {"index_se": "var"}, "Give its square root"),
        (csv(BASE | {"lo": HIGH, "hi": 99}), {"index_se": "lo"}, "row 2.*outside its bounds"),
        (csv(BASE | {"lo": LOW}), {"index_se": "lo"}, "no one other bound for 'lo'"),
        (csv(SPLIT | {"Total": CATCH}), {"catch": "Landings,Discards,Total"}, "Name it alone"),
        (csv(SPLIT), {"catch": ["Landings", "landings"]}, "repeat a column"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_keys_that_cannot_be_right_are_refused(read, content, keys, message):
    with pytest.raises(ccda.InputError, match=message):
        read(content, **keys)
