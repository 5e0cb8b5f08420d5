"""The tables that assessors keep are read as the tidy one, or refused with flags that then work."""

import json
import re
import shlex

import numpy as np
import pytest

import ccda_dask as ccda
from tests.readers.test_layouts import (
    BASE,
    CATCH,
    CATCHES,
    FIFTH,
    INDEX,
    ONLY_INDEX,
    YEARS,
    Z90,
    aspic,
    stacked,
    times,
)
from tests.readers.writing import csv, lines, offered, workbook
from tests.support import CASES, ccda_here

EFFORT = np.divide(CATCH, INDEX).tolist()
STRAY = np.random.default_rng(0).uniform(2, 9, 30).round(2).tolist()


def assert_tidy(document):
    assert (document["year"], len(document["indices"])) == (YEARS, 1)
    np.testing.assert_allclose(document["catch"], CATCH, rtol=1e-9)
    np.testing.assert_allclose(*document["indices"].values(), INDEX, rtol=1e-7)


# The arguments, what is said, and the flags that a refusal offers first.
FORMS = [
    ("years-across.csv", "^$", ""),
    ("starred-years.csv", r"'2009\*', '2020\*' are ignored", ""),
    ("split-years.csv", "'1991/92' is called 1991", ""),
    ("quarter-totals.csv index.csv", "^$", ""),
    ("catch.csv effort.csv", "catch is divided by 'All'", ""),
    ("catch.csv survey-with-codes.csv", "'Estimate_t' of .* is taken for an index", ""),
    ("catch.csv index-and-its-log.csv", "'est' of .* is taken for an index", ""),
    ("zero-placeholder-year.csv --catch trawl,nets", "zero, in 2021, and may be a placeholder", ""),
    ("part-year-dtc.csv", "2021 covers only 0.25 of the year", "--last-year 2020"),
    ("ices-interval-level.csv", "'StockSize' is taken for the index", ""),
    ("ices-catches-one-year-off.csv", "do not add up to it in 2019,", ""),
    ("no-header.dat", "3 columns have no names", "--columns year,catch,index"),
    ("time-start-end.csv", "'fleet 1' is taken for the whole catch", ""),
    ("catch-by-unknown-stratum.csv index.csv", "differ in", "--sum-over SCHOOL_TYPE_CODE"),
    ("catch.csv survey-by-stratum.csv", "differ in 'strata'", "--sum-over strata"),
    (
        "stocks-across/catch.csv stocks-across/index.csv --catch 'Red bream' --indices 'Red bream'",
        "'Blue ling' looks like",
        "",
    ),
    ("unnamed-side-columns.xlsx", "columns 6, 7 have no name", ""),
]


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.chdir(CASES / "tables")
    return lambda arguments, *more: ccda_here("check", *shlex.split(arguments), *more)


@pytest.mark.parametrize(("arguments", "said", "flags"), FORMS, ids=[form[0] for form in FORMS])
def test_each_form_gives_the_tidy_table(cases, arguments, said, flags):
    output = cases(arguments, "--json")
    assert re.search(said, output.err), output.err
    if flags:
        assert (output.status, offered(output.err)[0]) == (2, flags.split())
        output = cases(arguments, "--json", *flags.split())
    assert_tidy(output.json)


def test_a_ragged_stock_fails_alone_and_each_stock_has_its_warnings(cases):
    output = cases("one-stock-ragged.csv --by stock --json")
    stocks = json.loads(output.out)["stocks"]
    assert_tidy(stocks["a"])
    assert (output.status, list(stocks["b"])) == (2, ["error"])
    assert re.search("for 'b'.*row 32 has 6 values", output.err)
    output = cases("by-repeated-warning.csv --by stock --json")
    for name in "ab":
        assert_tidy(stock := output.json["stocks"][name])
        assert f"for '{name}': {stock['warnings'][0]}" in output.err
        assert "divided by 'effort'" in stock["warnings"][0]


@pytest.mark.parametrize("header", ["stock,note,year", "note,stock,year", "year,note,stock"])
def test_a_ragged_row_spoils_its_own_stock_wherever_the_name_has_slid(checked, header):
    cells = {"stock": "b", "year": YEARS, "note": ["ok"] * 29 + ["old, revised"]}
    blocks = (
        [*map(block.get, header.split(",")), CATCH, INDEX]
        for block in (cells | {"stock": "a", "note": "ok"}, cells)
    )
    table = stacked(f"{header},catch,index", *blocks) + "Total,,,5000,\n"
    output = checked({"t.csv": table}, "--by", "stock")
    stocks = json.loads(output.out)["stocks"]
    assert list(stocks) == ["a", "b"]
    assert_tidy(stocks["a"])
    assert "row 61 has 6 values" in stocks["b"]["error"]


def across(*rows, delimiter=","):
    return lines(*(delimiter.join(map(str, row)) for row in rows))


def beside(name, **columns):
    return {"catch.csv": CATCHES, name: csv({"Year": YEARS, **columns})}


def by_year(form, heading="year", delimiter=","):
    return {"t.csv": csv({heading: [*map(form, YEARS)], "catch": CATCH, "cpue": INDEX}, delimiter)}


def seasons(heading, labels, total):
    blocks = [(YEARS, label, times(share)) for label, share in zip(labels, (0.3, 0.7), strict=True)]
    return {
        "c.csv": stacked(f"Year,{heading},Catch", (YEARS, total, CATCH), *blocks),
        "i.csv": ONLY_INDEX,
    }


def bare_rows(delimiter=" "):
    return csv(BASE, delimiter).partition("\n")[2]


def intervals(start, end):
    rows = (YEARS, YEARS, "S", INDEX), (YEARS, [year + 1 for year in YEARS], "C", CATCH)
    return {"t.csv": stacked(f"{start},{end},fleet,value", *rows)}


def part_year(heading, whole, part):
    columns = {"year": [*YEARS, 2021], "catch": [*CATCH, 20], "index": [*INDEX, None]}
    return {"t.csv": csv(columns | {heading: [whole] * 30 + [part]})}


SIDE = lines("year,catch,index,,,", *(f"{row},,x,7" for row in bare_rows(",").split()), ",,,,sum,9")
SPELLINGS = {
    "across, no corner": {
        "t.csv": across(["", *YEARS], ["CPUE", *INDEX], ["Landings (t)", *CATCH])
    },
    "across, backwards, titled": {
        "t.txt": "Cod by year\n"
        + across(
            ["Series", *YEARS[::-1]],
            ["catch", *CATCH[::-1]],
            ["index", *INDEX[::-1]],
            delimiter="\t",
        )
    },
    "across, with units and a mean": {
        "t.csv": across(
            ["What", "Unit", *(f"X{y}" for y in YEARS), "Mean"],
            ["catch", "t", *CATCH, 80],
            ["survey", "kg", *INDEX, 6],
            ["Source: us"],
            delimiter=";",
        ).replace(".", ",")
    },
    "across, with several labels": {
        "t.xlsx": workbook(
            [
                ["Stock", "Indicator", *YEARS],
                ["cod", "Catch", *CATCH],
                ["cod", "Survey index", *INDEX],
            ]
        )
    },
    "across, by fleet": {
        "landings.csv": across(
            ["gear", *YEARS], ["a", *times(0.4)], ["b", *times(0.6)], ["Total", *CATCH]
        ),
        "i.csv": ONLY_INDEX,
    },
    **{
        f"years marked {mark}": by_year(lambda y, mark=mark: mark.format(y) if y % 10 == 0 else y)
        for mark in ("{}**", "{} *", "*{}", "{}†", "{}¹", "{}a", "{} (p)", "{}[1]", "{} (prov.)")
    },
    "1991-92": by_year(lambda y: f"{y}-{(y + 1) % 100:02}", "Fishing year", ";"),
    "1991/1992": by_year(lambda y: f"{y}/{y + 1}", "Season", " "),
    "1991/2": by_year(lambda y: f"{y}/{(y + 1) % 10}" + "*" * (y == 2020), "YEAR"),
    "quarters and all": seasons("Qtr", ["Q1", "Q4"], "ALL"),
    "months and annual": seasons("Month", ["Mar", "Oct"], "Annual total"),
    "quarters and a blank": seasons("quarter", [2, 4], None),
    "seasons and a sum": seasons("season", [1, 2], "Sum"),
    "periods and a total": seasons("Half", ["H1", "H2"], "Total"),
    "effort, by its file": beside("Fishing_Effort_2020.txt", Total=EFFORT),
    "effort, with a fleet's name": beside("codEffort.csv", JPN_LL=EFFORT),
    "effort, in days": beside("days-at-sea.csv", days=EFFORT),
    "effort, abbreviated": beside("b.csv", NOMINAL_EFF=EFFORT),
    "a cruise's number": beside("b.csv", CRUISE=[100 * y + y % 7 for y in YEARS], BTS=INDEX),
    "a survey's number": beside("b.csv", survey_no=list(range(5, 95, 3)), survey_biomass=INDEX),
    "across, in brackets": {
        "t.csv": across(["", *(f"[{y}]" for y in YEARS)], ["CPUE", *INDEX], ["catch", *CATCH])
    },
    "two totals": {
        "effort.csv": csv({"Year": YEARS, "All": EFFORT}),
        "catch.csv": csv({"Year": YEARS, "All": CATCH}),
    },
    "a catch, by its file": {
        "cod_landings.csv": csv({"year": YEARS, "t": CATCH}),
        "i.csv": ONLY_INDEX,
    },
    "codes": beside("b.csv", Region_no=[1] * 15 + [2] * 15, Grid=7, Biomass=INDEX, CV=0.2),
    "codes beside a survey's name": beside(
        "cpue.csv", Vessel=[3] * 9 + [8] * 21, Albatross=INDEX, t=list(range(30))
    ),
    "a logarithm with no such name": beside(
        "index.csv", y=np.log10(INDEX).round(3).tolist(), x=INDEX
    ),
    "a logarithm named as an index": {
        "t.csv": csv(BASE | {"index2": np.log(INDEX).round(2).tolist()})
    },
    "a logarithm by its name": beside("b.csv", ln_cpue=STRAY, cpue_std=INDEX),
    "a survey's name": beside("b.csv", nefsc_fall=INDEX, depth=STRAY),
    "a rate": beside("b.csv", **{"kg per tow": INDEX, "tows": STRAY}),
    "errors beside it": beside("b.csv", Albatross=INDEX, se=STRAY),
    "a file of temperatures": {
        **beside("sst.csv", North=STRAY),
        "survey.csv": csv({"year": YEARS, "North": INDEX}),
    },
    "strata and their total": {
        "catch.csv": CATCHES,
        "s.csv": stacked(
            "layer,year,index",
            *((n, YEARS, times(s, INDEX)) for n, s in [("a", 0.4), ("b", 0.6), ("Total", 1)]),
        ),
    },
    "start and end": intervals("Start", "End"),
    "from and to": intervals("year_from", "year_to"),
    "side calculations": {"t.csv": SIDE},
    "a commented header": {"t.dat": "# of years\n30\n# year catch index\n" + bare_rows() + "999\n"},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_tidy_table(checked, spelling):
    assert_tidy(checked(SPELLINGS[spelling]).json)


ODD = 'Bob\'s "nets", $home; x'
QUOTED = '"' + ODD.replace('"', '""') + '"'
HALVES = [("a", YEARS, times(0.25)), ("b", YEARS, times(0.75))]
# The files, and the place of the right flags among those that are offered.
DOUBTS = {
    "an index or effort": (beside("b.csv", All=INDEX), 0),
    "effort or an index": (beside("b.csv", All=EFFORT), 1),
    "left over in a file": (beside("b.csv", **{QUOTED: INDEX}), 0),
    "left over beside the catch": (
        {"t.csv": csv({"year": YEARS, "catch": CATCH, "x": STRAY, "JPN_LL1": INDEX})},
        2,
    ),
    "a unit of effort": ({"t.csv": csv({"year": YEARS, "catch": CATCH, "boat days": EFFORT})}, 0),
    "a fleet's unit of effort": (beside("b.csv", trawl_boatdays=EFFORT), 0),
    "one known and one not": (beside("b.csv", GB_fall=INDEX, zork=STRAY), 1),
    "two estimates": (beside("survey.csv", mean=INDEX, median=STRAY), 1),
    "two efforts": (beside("effort.csv", a=STRAY, b=EFFORT), 1),
    "fleets": (
        {"t.csv": csv({"year": YEARS, QUOTED: times(0.4), "-b": times(0.6), "cpue": INDEX})},
        0,
    ),
    "landings and discards": (
        {
            "t.csv": csv(
                {"year": YEARS, "Landings": times(0.6), "Discards": times(0.4), "cpue": INDEX}
            )
        },
        0,
    ),
    "a catch in each file": (
        {"a b.csv": csv(BASE), "c.csv": csv({"year": YEARS, "catch": times(1.3)})},
        0,
    ),
    "stocks across": (
        {
            "catch.csv": csv({"year": YEARS, "Cod": CATCH, "Ling": STRAY}),
            "cpue.csv": csv({"year": YEARS, "Ling": STRAY, "Cod": INDEX}),
        },
        1,
    ),
    "an odd label": (
        {"c.csv": stacked("size class (cm),year,catch", *HALVES), "i.csv": ONLY_INDEX},
        0,
    ),
    "a kind of catch": ({"c.csv": stacked("type,year,catch", *HALVES), "i.csv": ONLY_INDEX}, 0),
    "two labels": (
        {
            "c.csv": stacked(
                "size,mesh,year,catch",
                *(
                    (a, b, YEARS, times(s))
                    for a, b, s in [("s", 80, 0.1), ("s", 90, 0.2), ("l", 80, 0.3), ("l", 90, 0.4)]
                ),
            ),
            "i.csv": ONLY_INDEX,
        },
        0,
    ),
    "numbered strata": (
        {
            "catch.csv": CATCHES,
            "s.csv": stacked(
                "Stratum,year,index", (1, YEARS, times(0.4, INDEX)), (2, YEARS, times(0.6, INDEX))
            ),
        },
        0,
    ),
    "another word for the year": ({"t.csv": csv(BASE).replace("year", "Año de pesca")}, 0),
    "no header": ({"t.csv": bare_rows(",")}, 0),
    "no header, under a remark": (
        {"t.dat": "# Invented stock data\n" + bare_rows() + "-1 -1 -1\n"},
        0,
    ),
    "no header, under a remark on years": (
        {"t.csv": "# years\n30\n# catch by year\n" + bare_rows(";")},
        0,
    ),
    "no header, under a count": ({"t.dat": "number of years\n30\n" + bare_rows("\t")}, 0),
    "no header, in a workbook": (
        {"t.xlsx": workbook([["Cod"], *zip(CATCH, YEARS, INDEX, strict=True)])},
        0,
    ),
    "no headers": (
        {"cpue.dat": ONLY_INDEX.partition("\n")[2], "catch.dat": CATCHES.partition("\n")[2]},
        0,
    ),
    "a part of a year": (part_year("dt", 1, 0.5), 0),
    "a part of a year, in months": (part_year("Months", 12, 3), 0),
    "a year of two quarters, with its total": (
        {
            "c.csv": seasons("quarter", [1, 4], "Total")["c.csv"] + "2021,1,5\n2021,Total,5\n",
            "i.csv": ONLY_INDEX,
        },
        0,
    ),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_the_flags_of_a_refusal_work_as_printed(checked, doubt):
    files, right = DOUBTS[doubt]
    refusal = checked(files)
    assert refusal.status == 2, refusal.out
    assert_tidy(checked(files, *offered(refusal.err)[right]).json)


@pytest.mark.parametrize(
    ("file", "columns"),
    [
        ("b.csv", {"NEFSC_fall": INDEX, "JPN_LL1": STRAY}),
        ("b.csv", {"Spain": INDEX, "Spain_cv": 0.2, "Japan": STRAY, "Japan_cv": 0.3}),
        ("cpue.csv", {"Spain": INDEX, "Japan": np.add(INDEX, np.divide(STRAY, 4)).tolist()}),
        ("cpue.csv", {"Spain": [None] * 5 + INDEX[5:], "Japan": STRAY[:20] + [None] * 10}),
    ],
)
def test_each_of_several_indices_has_a_sign_of_its_own(checked, file, columns):
    indices = checked(beside(file, **columns)).json["indices"]
    assert indices == {name: cells for name, cells in columns.items() if "cv" not in name}
    assert "whether to take 'zork'" in checked(beside(file, **columns, zork=STRAY[::-1])).err


def test_an_index_that_repeats_another_in_other_units_gets_a_warning(checked):
    columns = {"cpue1": INDEX, "cpue2": STRAY, "cpue3": times(2.2, INDEX)}
    (warning,) = checked(beside("b.csv", **columns)).json["warnings"]
    assert "'cpue1', 'cpue3' are multiples" in warning


def test_a_name_in_two_files_is_settled_by_the_file(checked):
    files = {
        "a.csv": csv({"year": YEARS, "Cod": INDEX}),
        "b.csv": csv({"year": YEARS, "Cod": CATCH}),
    }
    flags = offered(checked(files, "--catch", "Cod").err)[1]
    assert flags == ["--catch", "b.csv:Cod"]
    assert_tidy(checked(files, *flags, "--indices", "Cod").json)


@pytest.mark.parametrize(
    ("heading", "cell", "score"),
    [
        ("ConfidenceIntervalDefinition", "90%", Z90),
        ("CI level", 0.9, Z90),
        ("conf_level", 80, 1.2815515655446004),
        ("Confidence interval", "5th and 95th percentiles", Z90),
        ("ConfidenceIntervalDefinition", "+/- 2*sd", 2),
        ("interval_type", "Standard error", 1),
        ("ConfidenceIntervalDefinition", "NA", 1.959963984540054),
    ],
)
def test_an_interval_has_the_level_that_its_table_defines(checked, heading, cell, score):
    low, high = (times(np.exp(0.2 * sign * score), INDEX) for sign in (-1, 1))
    columns = {"Year": YEARS, "Low_SSB": low, "SSB": INDEX, "High_SSB": high, "Catches": CATCH}
    errors = checked({"t.csv": csv(columns | {heading: cell})}).json["index_se"]
    np.testing.assert_allclose(errors["SSB"], 0.2, rtol=1e-6)
    assert ("state no level" in checked({"t.csv": csv(columns | {heading: cell})}).err) == (
        cell == "NA"
    )
    refusal = checked({"t.csv": csv(columns | {heading: "see the report"})})
    assert offered(refusal.err)[1] == ["--interval", "90%"]


def test_the_json_is_on_the_years_and_gives_each_role_its_reason(cases, checked):
    columns = {"year": [*YEARS, 2021], "catch": [*CATCH, None], "index": [None, *INDEX], "cv": 0.2}
    document = checked({"t.csv": csv(columns | {"x": 1})}, "--index-se", "cv").json
    assert [document[key] for key in ("year", "catch")] == [columns["year"], columns["catch"]]
    assert document["indices"] == {"index": columns["index"]}
    assert document["index_se"]["index"][:2] == [None, pytest.approx(np.log(1.04) ** 0.5)]
    assert (document["warnings"], document["warning_codes"]) == ([], [])
    roles = [(role["column"], role["role"]) for role in document["roles"]]
    assert roles[3:] == [("cv", "error"), ("x", "not used")]


def test_the_text_gives_each_role_its_reason(cases):
    assert re.search("log_est +not used +it is the logarithm of 'est'", cases(FORMS[6][0]).out)
    assert re.search("All +effort +its file is named for the effort", cases(FORMS[4][0]).out)


def test_last_zeros_are_kept_if_the_fishery_may_have_closed(checked):
    def last(catches, indices, *flags):
        years = list(range(1991, 1991 + len(catches)))
        table = csv({"year": years, "catch": catches, "index": indices})
        document = checked({"t.csv": table}, *flags).json
        return document["year"][-1], " ".join(document["warnings"])

    for catches, indices in [
        ([*CATCH, 0], [*INDEX, 5]),
        ([*CATCH, 0, 0], [*INDEX, None, None]),
        ([*CATCH, 2, 0], [*INDEX, 5, None]),
    ]:
        year, said = last(catches, indices)
        assert year == 1990 + len(catches)
        assert "may be a placeholder. It is taken for a real catch" in said
    assert last([*CATCH, 0, 0], [*INDEX, None, None], "--last-year", "2020") == (2020, "")
    year, said = last([*CATCH, 0], [*INDEX, None])
    assert (year, last([*CATCH, 0], [*INDEX, None], *offered(said)[0])[0]) == (2020, 2021)


def test_effort_that_is_named_joins_the_surveys_and_meets_its_own_catch(read):
    fleets = {
        "year": YEARS,
        "a": times(0.25),
        "b": times(0.75),
        "x": times(0.25, EFFORT),
        "y": STRAY,
    }
    data = read(csv(fleets | {"cpue": STRAY}), catch="a,b", effort=["x", "y"])
    np.testing.assert_allclose(data["index"].T, [STRAY, INDEX, np.divide(times(0.75), STRAY)], 1e-6)
    np.testing.assert_array_equal(data["index_timing"][0], [0, 0.5, 0.5])
    assert read(csv(BASE | {"days": EFFORT}), effort="days")["index_names"].tolist() == ["index"]
    assert "over 'days' repeats 'index'" in read.said


def test_catch_and_effort_are_both_added_over_a_column(read):
    rows = [
        ("a", YEARS, times(0.25), times(0.5, EFFORT)),
        ("b", YEARS, times(0.75), times(0.5, EFFORT)),
    ]
    data = read(stacked("school,year,catch,effort", *rows), sum_over="school")
    np.testing.assert_allclose([data["catch"], data["index"]], [CATCH, INDEX], 1e-6)


def test_a_sum_of_strata_needs_them_all_though_one_may_be_zero(read):
    strata = (
        ("a", YEARS, [INDEX[0], *times(0.4, INDEX[1:])], 3),
        ("b", YEARS[:-1], [0, *times(0.6, INDEX[1:-1])], 5),
    )
    data = read(CATCHES, survey := stacked("stratum,year,index,month", *strata), sum_over="stratum")
    np.testing.assert_allclose(data["index"], [*INDEX[:-1], np.nan])
    np.testing.assert_allclose(data["index_timing"], 0.25)
    assert "lacks a part in 2020" in read.said
    with pytest.raises(ccda.InputError, match="a sum of rows, whose errors"):
        read(CATCHES, survey.replace("month", "cv"), sum_over="stratum", index_se="cv")


def test_a_total_is_its_parts_sum_only_within_rounding(read):
    def whole(total, first, second):
        return read(csv({"year": YEARS, "Total": total, "a": first, "b": second, "cpue": INDEX}))

    with pytest.raises(ccda.InputError, match="no catch column"):
        whole(2, 1, 2)
    exact = np.random.default_rng(0).uniform(50, 90, (2, 30))
    whole(exact.sum(0).round().tolist(), *exact.round(1).tolist())
    assert "do not add up" not in read.said
    whole([1004, *times(10)[1:]], [400, *times(4)[1:]], [600, *times(6)[1:]])
    assert "do not add up to it in 1991," in read.said


def test_messages_name_only_what_the_file_has(read, checked):
    read(aspic(FIFTH, ("a", "CC", INDEX, times(0.5)), ("b", "CC", INDEX, times(0.4))))
    assert "cv" not in read.said + "".join(read.summary)
    quarters = (([y + q / 4 for y in YEARS[20:]], times((q + 1) / 10)[20:]) for q in range(4))
    data = read(stacked("time,catch", (YEARS[:20], CATCH[:20]), *quarters), ONLY_INDEX)
    np.testing.assert_allclose(data["catch"], CATCH)
    assert read.said.endswith(
        "one value a year in 1991 to 2010, which is taken for the whole year's."
    )
    assert "column 'index' is empty" in checked({"t.csv": csv(BASE | {"index": None})}).err
    refusal = checked({"t.csv": csv(BASE).replace("2005,", "2905,")}).err
    assert "row 16, column 'year': year 2905 is 885 years from the nearest other" in refusal


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (by_year(lambda y: f"2001-{y % 12 + 1:02}")["t.csv"], {}, "is not a"),
        (csv(BASE), {"columns": ["year", "index", "catch"]}, "has a header"),
        (bare_rows(), {"columns": ["year", "catch"]}, "3 columns have no names"),
        (csv(BASE), {"sum_over": "year"}, "years cannot be added up"),
        (csv(BASE), {"sum_over": "gear"}, "no column 'gear'"),
        (csv(BASE), {"effort": "catch"}, "repeat a column"),
        (csv(BASE), {"last_year": 1980}, "empty up to 1980"),
        (part_year("dtc", 1, 2)["t.csv"], {}, "runs into the next year"),
        (
            seasons("quarter", [1, 4], "Total")["c.csv"].replace("Total,30", "Total,50"),
            {},
            "do not add up",
        ),
        (
            across(["year", *YEARS], ["catch", "3O", *CATCH[1:]], ["index", *INDEX]),
            {},
            "column 2, row 'catch'",
        ),
        (SIDE.replace("1991,30.0,", "1991,1,030,"), {}, "row 2 has 7 values"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_right_is_refused(read, content, keys, message):
    with pytest.raises(ccda.InputError, match=message):
        read(content, **keys)
