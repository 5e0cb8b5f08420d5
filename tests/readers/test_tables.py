"""Every form of a table gives the clean file's data, or an error that names the cause."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccda_dask as ccda
from ccda_dask.readers.stock.arrays import read_stock
from ccda_dask.readers.tables import files
from ccda_dask.readers.tables.table_layout import read_table
from ccda_dask.study.spec import DataSpec
from tests.readers.writing import lines, workbook
from tests.support import public_data

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")

CLEAN = "year,catch,index\n2001,1200,3.5\n2002,15300.5,\n2003,980,2.25\n2004,0,1.125\n"
EXPECTED = {
    "year": [2001, 2002, 2003, 2004],
    "catch": [1200, 15300.5, 980, 0],
    "index": [3.5, np.nan, 2.25, 1.125],
}
HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FILLED = CLEAN.replace(",\n", ",NA\n")


CELLS = [
    HEADER.split(","),
    *([float(cell) if cell else None for cell in row.split(",")] for row in ROWS),
]

FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": FILLED.replace(",", "    "),
    "tabs and spaces": FILLED.replace(",", "\t").replace("catch\t", "catch   "),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas in tabs": EUROPEAN.replace(";", "\t"),
    "thousands with commas": CLEAN.replace("1200", '"1,200"').replace("15300.5", '"15,300.5"'),
    "thousands with points": EUROPEAN.replace("1200", "1.200").replace("15300", "15.300"),
    "thousands with spaces": EUROPEAN.replace("1200", "1 200").replace(
        "15300", "15\N{NARROW NO-BREAK SPACE}300"
    ),
    "thousands with apostrophes": CLEAN.replace("15300", "15'300"),
    "exponents": CLEAN.replace("1200", "1.2E+03"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": ("Morue de l'Île\n" + CLEAN).encode("cp1252"),
    "shift-jis": ("漁獲量\n" + CLEAN).encode("cp932"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "padding": CLEAN.replace(",", " ,  "),
    "quotes": lines(*(",".join(f'"{cell}"' for cell in row.split(",")) for row in (HEADER, *ROWS))),
    "empty rows": lines("", HEADER, ",,", *ROWS[:2], "", *ROWS[2:], ",,", ""),
    "empty columns": lines(*(f",{row.replace(',', ',,', 1)},," for row in (HEADER, *ROWS))),
    "comments": lines('# year, 12" mesh', HEADER, ROWS[0], "# 2001,5,5", *ROWS[1:], "#end"),
    "commented header": "# " + FILLED.replace(",", " "),
    "title": lines("Catch by year", "Updated,2020,", "", HEADER, *ROWS),
    "excel's separator line": "sep=;\n" + EUROPEAN,
    "units row": lines(HEADER, ",t,kg/h", *ROWS),
    "notes": lines(HEADER, *ROWS, "", "Source: the survey, 2019", "* provisional"),
    "total": lines(HEADER, *ROWS, "Total,17480.5,"),
    "repeated header": lines(HEADER, *ROWS[:2], HEADER, *ROWS[2:]),
    "unsorted": lines(HEADER, *ROWS[::-1]),
    "years as reals": CLEAN.replace("2003", "2003.0"),
    "r row numbers": lines(
        '"year" "catch" "index"',
        *(f'"{n}" {row}' for n, row in enumerate(FILLED.replace(",", " ").splitlines()[1:], 1)),
    ),
    "pandas row numbers": lines("," + HEADER, *(f"{n},{row}" for n, row in enumerate(ROWS))),
    "errors in brackets": lines(
        "year,catch,CPUE (kg/1000 hooks),CPUE (SE),Survey (tows)", *(f"{row},0.1,9" for row in ROWS)
    ),
    "pandas's index column": lines(
        "index,year,catch,cpue", *(f"{n},{row}" for n, row in enumerate(ROWS))
    ),
    "extra columns": lines(
        HEADER + ",effort,records,se,cpue_cv", *(f"{row},5,6,0.1,0.2" for row in ROWS)
    ),
    **{
        f"names {names}": CLEAN.replace(HEADER, names)
        for names in ("YR,Landings,CPUE", "Years,Yield (t),Survey", "time,CATCH,cpue1")
    },
    **{
        f"missing {mark}": CLEAN.replace(",\n", f",{mark}\n")
        for mark in ("NA", "NaN", ".", "-", "#N/A", "-1", "-99", "-999", "0")
    },
    "xlsx": workbook([["Cod"], [], *([None, *row] for row in CELLS), [], ["Source: us"]], []),
}


def check(data, **changes):
    for name, values in (EXPECTED | changes).items():
        np.testing.assert_array_equal(data[name], values, err_msg=name)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_data(read, form):
    check(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("catch", "taken"),
            "t0.csv, row 1: there is no catch column among .*'taken'.*--catch",
        ),
        (CLEAN.replace("index", "boats"), "there is no index column among .*'boats'"),
        (CLEAN.replace("year", "season"), "there is no year column"),
        (
            lines(HEADER, ROWS[0], *ROWS[2:]),
            "t0.csv, row 3, column 'year': year 2002 is missing.*gap",
        ),
        (CLEAN.replace("980", ""), "row 4, column 'catch': the catch in 2003 is missing"),
        (CLEAN.replace("980", "-999"), "row 4, column 'catch': the catch in 2003 is negative"),
        (CLEAN.replace("2003", "2002"), "row 4, column 'year': duplicate year 2002, also in row 3"),
        (CLEAN.replace("2.25", "-2.25"), "row 4, column 'index': the index is negative"),
        (CLEAN.replace("980", "98O"), "row 4, column 'catch': '98O' is not a number"),
        (CLEAN.replace("980", "980²"), "'980²' is not a number"),
        (CLEAN.replace("980", "inf"), "'inf' is not a number"),
        (CLEAN.replace("2004", "2004?"), r"row 5, column 'year': '2004\?' is not a number"),
        (CLEAN.replace("2004", ""), "row 5, column 'year': '' is not a number"),
        (CLEAN.replace("2004", "2004.5"), "not a whole number"),
        (CLEAN.replace("2004", "20040101"), "limit of 5,000 years"),
        (CLEAN.replace("1200", "1,200"), "row 2 has 4 values for 3 columns"),
        (CLEAN.replace(",", " "), "row 3 has 2 values for 3 columns. Write NA"),
        (EUROPEAN.replace("2,25", "2.25"), "'2.25' does not use the table's decimal mark"),
        (
            "year;catch;index\n2001;1.200;3\n2002;980;2\n",
            "'1.200' could have a decimal mark or a thousands",
        ),
        ('year,catch,index\n2001,"1,200",3\n2002,980,2\n', "'1,200' could have a decimal mark"),
        (CLEAN.replace("980", '"980'), "row 4: a quotation mark is never closed"),
        (
            lines(HEADER + ",landings", *(row + ",1" for row in ROWS)),
            "'catch', 'landings' could each be the catch",
        ),
        (lines(HEADER + ",index", *(row + ",1" for row in ROWS)), "repeat a column or a name"),
        (lines(HEADER, *ROWS, "Projections", "year,TAC", "2005,500"), "row 7 starts another table"),
        (CLEAN.replace("15300.5", "15,300"), "row 3 has more commas than the header, so '15,300'"),
        ("year\tcatch\tindex\n2001\t1.200\t3.5\n2002\t980\t2\n", "'1.200' could have a decimal"),
        ("index,year,catch\n1,2001,5\n#DIV/0!,2002,6\n", "'#DIV/0!' is not a number"),
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (bytes(range(256)), "not a text table"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (workbook(CELLS, CELLS), "several sheets. Choose one of 'S0', 'S1'"),
        (workbook([*CELLS, [2005, 1, "=C2*2"]]), "cell C6: its formula has no saved value"),
        ("year," + "x," * 3000 + "\n", "more than 2,000 columns"),
        ("\n" * 2_000_001, "more than 2,000,000 rows"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ccda.InputError, match=message):
        read(content)


def test_files_past_the_size_limit_are_refused_unread(read, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 2**20)
    with zipfile.ZipFile(bomb := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2**21)
    for content in (" " * 2**21, bomb.getvalue()):
        with pytest.raises(ccda.InputError, match="more than 1 MB"):
            read(content)


def test_options_settle_what_is_ambiguous(read, tmp_path):
    text = "year;catch;index\n2001;1.200;3\n2002;980;2\n"
    assert [read(text, decimal=mark)["catch"][0] for mark in ",."] == [1200, 1.2]
    check(
        read(
            CLEAN.replace(HEADER, "Год,Улов,Б").encode("cp1251"),
            encoding="cp1251",
            year="год",
            catch="улов",
            indices=["Б"],
        )
    )
    (tmp_path / "book.xlsx").write_bytes(workbook([["notes"]], CELLS))
    check(read(files=["book.xlsx#S1"]))


@pytest.mark.parametrize(
    ("mark", "words"), [("-99", "-99 in 'index' is taken as missing"), ("0", "is zero in 2002")]
)
def test_values_that_are_left_out_are_reported(read, mark, words):
    read(CLEAN.replace(",\n", f",{mark}\n"))
    assert words in read.said


def test_what_was_read_and_what_was_not_is_shown(read):
    read(FORMS["extra columns"])
    assert read.summary == [
        "Catch: 'catch' in t0.csv, 4 years, 2001 to 2004",
        "Index: 'index' in t0.csv, 3 years, 2001 to 2004",
        "Not used: 'effort', 'records', 'se', 'cpue_cv'",
    ]


def test_separate_files_with_different_years(read, tmp_path):
    catch = "Year,Total\n2001,1200\n2002,15300.5\n2003,980\n2004,0\n"
    indices = "Year,North,South,effort\n2003,2.25,7,1\n2004,1.125,,1\n2006,9,9,1\n"
    (tmp_path / "se.csv").write_text("Year,south,north\n2000,,\n2003,0.3,0.1\n2004,,0.2\n")
    data = read(catch, indices, index_se="se.csv")
    assert "'North', 'South' of" in read.said
    assert "in 2006 lie outside the years of catch" in read.said
    gap = [np.nan] * 2
    check(
        data,
        index=[gap, gap, [2.25, 7], [1.125, np.nan]],
        index_se=[gap, gap, [0.1, 0.3], [0.2, np.nan]],
    )
    (tmp_path / "se.csv").write_text("Year,south,north\n2003,0.3,0.1\n2004,,\n")
    with pytest.raises(ccda.InputError, match="row 3, column 'north': there is no value for 2004"):
        read(catch, indices, index_se="se.csv")


def test_one_stock_from_a_long_table(read):
    text = lines(
        "Stock," + HEADER,
        *(f"{stock},{row}" for row in ROWS for stock in ("Cod",) if row != ROWS[0]),
        f"COD,{ROWS[0]}",
        "hake,2001,1,1",
    )
    check(read(text, where={"stock": "cod"}))
    with pytest.raises(ccda.InputError, match="pick one with `where`"):
        read(text)
    with pytest.raises(ccda.InputError, match=r"no row has 'cdo'.*Did you mean 'COD'"):
        read(text, where={"stock": "cdo"})


@given(
    values=st.lists(st.integers(0, 10**10).map(lambda cents: cents / 100), min_size=1, max_size=6),
    style=st.sampled_from([(",", "."), (".", ","), (" ", ","), ("", ","), ("", ".")]),
)
def test_numbers_survive_any_local_style(tmp_path_factory, values, style):
    path = tmp_path_factory.mktemp("style") / "t.csv"
    cells = [f"{value:,.2f}".translate(dict(zip(b",.", style, strict=True))) for value in values]
    path.write_text(lines("year;catch", *(f"{year};{cell}" for year, cell in enumerate(cells))))
    assert read_table(path, {"year"}).numbers("catch").tolist() == values


@pytest.mark.parametrize(
    "names",
    [
        *(
            ["albacore_biomass.dat"],
            ["flounder_biomass.dat"],
            ["haddock_biomass.csv"],
            ["pol_albacore.txt"],
        ),
        *([f"polacheck_{stock}.csv"] for stock in ("albacore", "hake", "lobster")),
        ["CatchSWO_SA.csv", "cpueSWO_SA.csv", "seSWO_SA.csv"],
        ["iccat_bet_catch.csv", "iccat_bet_cpue.csv", "iccat_bet_se.csv"],
    ],
)
def test_public_tables_are_read_as_pandas_reads_them(names):
    paths = [public_data(f"production/{name}") for name in names]
    frames = [
        pd.read_csv(path, sep=r"\s+" if path.suffix == ".dat" else ",", index_col=0)
        for path in paths
    ]
    spec = DataSpec(files=names[:2], index_se=names[2] if names[2:] else None)
    data, _ = read_stock(spec, paths[0].parent, required=True)
    np.testing.assert_array_equal(data["year"], frames[0].index)
    found = np.column_stack([data[name] for name in ("catch", "index", "index_se") if name in data])
    np.testing.assert_allclose(found, pd.concat(frames, axis=1), rtol=1e-14)
