import json
import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET

import pandas as pd
import pytest
from matplotlib.image import imread

import ccda_dask as ccda
from ccda_dask.report.document import document_of, json_text
from ccda_dask.report.export_folder import files_of as exported
from ccda_dask.report.export_folder import write_export
from ccda_dask.report.tables import Table
from tests.support import CASES, ccda_here, files_of

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
NAME, UNITS = '=HYPERLINK("x"), <b>Sébaste</b>\n鱈', "<i>$t$"
INDICES = ["../<svg>, 'é'", "=../<SVG> e"]
FLAGS = "--ra", "0,3", "--interim", 40, "--p-star", 0.4
# It prints the rows and the names of each table, and then one text byte by byte.
READER = """
for (file in list.files(pattern = "csv$")) {
    table <- read.csv(file)
    cat(file, nrow(table), names(table), "\\n")
}
advice <- read.csv("advice.csv")
cat(sprintf("%.17g", advice$abc[2]), "\\n", as.character(charToRaw(advice$stock[1])), "\\n")
"""


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    """A store whose every name is awkward, with its page and its export."""
    folder = tmp_path_factory.mktemp("export")
    table = pd.read_csv(CASES / "new-index.csv").set_axis(["year", "catch", "a", "b"], axis=1)
    table.rename(columns=dict(zip("ab", INDICES, strict=True))).to_csv(
        folder / "a.csv", index=False
    )
    study = ccda.table_study(
        folder / "a.csv", ["schaefer"], indices=INDICES, name=NAME, units=UNITS
    )
    ccda.run(study.models, study.data, folder / "a.zarr", 8, client=client, progress=False)
    flags = "-o", folder / "a.html", "--export", folder / "out", *FLAGS
    assert ccda_here("report", folder / "a.zarr", *flags).status == 0
    return folder


def test_every_table_and_figure_of_the_page_is_a_file_with_a_plain_name(folder):
    page, names = (
        (folder / "a.html").read_text(),
        {path.name for path in (folder / "out").iterdir()},
    )
    assert names == {"contents.csv", *pd.read_csv(folder / "out" / "contents.csv")["file"]}
    assert all(re.fullmatch(r"[a-z][a-z0-9_]*\.(csv|svg|png|json)", name) for name in names)
    tables = {f"{name.replace(' ', '_')}.csv" for name in re.findall('data-name="(.*?)"', page)}
    assert {"reference_points.csv", "models.csv", "kobe_quadrants.csv"} <= tables <= names
    for kind in "svg", "png":
        assert sum(name.endswith(kind) for name in names) == page.count("<figure>")
    assert imread(folder / "out" / "kobe.png").shape[1] == 1400


def test_the_json_is_that_of_analyze_and_the_tables_agree_with_it(folder):
    store, out = folder / "a.zarr", folder / "out"
    printed = ccda_here("analyze", store, *FLAGS, "--json")
    assert (out / "advice.json").read_text() == printed.out
    document, advice = printed.json, pd.read_csv(out / "advice.csv")
    assert (document["stock_name"], document["stock_units"]) == (NAME, UNITS)
    assert advice["abc"][1] == pytest.approx(document["results"][1]["abc"], rel=1e-14)
    assert advice["advice_year"][1] == document["advice_year"]
    assert pd.read_csv(out / "models.csv")["base_ofl"].tolist() == pytest.approx(document["base"])
    assert set(pd.read_csv(out / "warnings.csv")["message"]) == set(document["warnings"]) != set()


@pytest.mark.parametrize("options", [{"interim": 40}, {"method": "ccma"}])
def test_python_exports_the_same_json(folder, options):
    cube, flags = (
        ccda.open_cube(store := folder / "a.zarr"),
        [f"--{k}={options[k]}" for k in options],
    )
    document = document_of(cube, str(store), ccda.advise(cube, **options))
    assert json.loads(json_text(document)) == ccda_here("analyze", store, *flags, "--json").json


def test_a_users_text_stays_text(folder):
    out = folder / "out"
    assert "<b>Séb" not in (page := (folder / "a.html").read_text())
    assert "<i>" not in page
    assert "&lt;b&gt;Sébaste" in page
    assert set(pd.read_csv(out / "index_fits.csv")["index"]) == {INDICES[0], f"'{INDICES[1]}"}
    for path in out.glob("*.csv"):
        texts = pd.read_csv(path).select_dtypes(exclude=["number", "bool"]).stack().dropna()
        assert not any(text.lstrip()[:1] in "=+-@" for text in texts), path.name
    drawn = [
        "".join(ET.parse(out / f"{name}.svg").getroot().itertext())
        for name in ("index_fit_svg_e", "index_fit_svg_e_2", "catch_history")
    ]
    assert all(map(str.__contains__, drawn, [*INDICES, f"Catch ({UNITS})"]))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_every_table_in_a_c_locale(folder, tmp_path):
    (script := tmp_path / "read.R").write_text(f"options(warn = 2)\n{READER}")
    options = {"cwd": folder / "out", "env": os.environ | {"LC_ALL": "C"}, "text": True}
    *lines, abc, stock = subprocess.check_output(["Rscript", script], **options).splitlines()
    tables = {path.name: pd.read_csv(path) for path in (folder / "out").glob("*.csv")}
    expected = [[name, str(len(table)), *table] for name, table in tables.items()]
    assert sorted(map(str.split, lines)) == sorted(expected)
    assert float(abc) == pytest.approx(tables["advice.csv"]["abc"][1], rel=1e-14)
    assert bytes.fromhex(stock).decode() == f"'{NAME}"


def test_an_export_replaces_only_an_earlier_export(tmp_path):
    def export(*names):
        write_export(tmp_path, exported(Table(n, n, pd.DataFrame({"a": [1]})) for n in names))

    (tmp_path / "catches.csv").write_text("the user's own")
    export("advice", "retrospective")
    before = files_of(tmp_path)
    with pytest.raises(ccda.InputError, match=r"catches\.csv exists and is from no earlier export"):
        export("advice", "catches")
    assert files_of(tmp_path) == before
    export("advice")
    assert {path.stem for path in tmp_path.iterdir()} == {"advice", "catches", "contents"}
    (tmp_path / "contents.csv").write_text("file,size\ncatches.csv,14\n")
    with pytest.raises(ccda.InputError, match="from no earlier export"):
        export("weights")
    assert (tmp_path / "catches.csv").read_text() == "the user's own"


def test_the_name_and_the_units_outlast_a_run_that_does_not_repeat_them(client, tmp_path):
    def labels(path, *flags):
        cluster = "--scheduler", client.scheduler.address, "--replicates", 4, "--json"
        assert ccda_here("run", path, "--store", tmp_path / "a.zarr", *cluster, *flags).status == 0
        attrs = ccda.advise(ccda.open_cube(tmp_path / "a.zarr")).attrs
        return attrs.get("stock_name"), attrs.get("stock_units")

    table = CASES / "tidy.csv", "--models", "schaefer"
    assert labels(*table, "--name", "Cod", "--units", "t") == ("Cod", "t")
    assert labels(*table, "--units", "kt") == ("Cod", "kt")
    assert labels(*table, "--name", "") == (None, "kt")
    text = f'[stock]\nname = "Hake"\n[data]\nfiles = "{table[0]}"\n[[models]]\ntype = "schaefer"\n'
    (study := tmp_path / "study.toml").write_text(text)
    assert labels(study) == ("Hake", "kt")
    assert labels(study, "--name", "Ling") == ("Ling", "kt")
    assert "Leave out --name" in ccda_here("run", *table, "--by", "stock", "--name", "a").err
