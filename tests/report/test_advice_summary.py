"""A notebook's summary of the advice is the command's own."""

import warnings
from xml.etree import ElementTree

import pytest

import ccda_dask as ccda
from ccda_dask.core.display import Paragraph, Summary, Table
from tests.support import ccda_here, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (["--method", "ccma", "--ra", "0"], {"method": "ccma", "ra": 0}),
        (["--interim", "0.3", "--p", "aic"], {"interim": [0.3], "p": "aic"}),
        (["--quantity", "msy"], {"quantity": "msy"}),
    ],
)
def test_it_has_the_commands_text_and_then_its_warnings(demo_store, demo_cube, flags, options):
    printed = ccda_here("analyze", demo_store, *flags)
    shown = repr(ccda.advice_summary(demo_cube, ccda.advise(demo_cube, **options)))
    tables, _, in_full = shown.partition("\nWarnings in full\n")
    assert tables == printed.out.replace(f", in {demo_store}", "")
    assert [f"Warning: {line.strip()}" for line in in_full.splitlines()] == printed.err.splitlines()


def test_its_html_has_the_words_of_its_text_and_no_markup_of_the_users():
    names = ["<script>x</script>", "a & b", "$1 to $2", '"><b>']
    cube = ccda.from_estimates(
        {"ofl": random_estimates(0).assign_coords(pivot=names, candidate=names)}
    )
    with warnings.catch_warnings(action="error"):
        summary = ccda.advice_summary(cube)
    page = ElementTree.fromstring(summary._repr_html_())
    assert " ".join(page.itertext()).split() == repr(summary).split()
    assert set(names) <= {cell.text for cell in page.iter("td")}
    assert {element.tag for element in page.iter()} == {
        "div",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    assert "Warnings in full" in repr(summary)


def test_supplied_weights_are_shown_without_errors(demo_cube):
    advice = ccda.advise(demo_cube, weights=ccda.decide(demo_cube, "msy")["weight"])
    assert "\nWeights, as supplied\n" in repr(ccda.advice_summary(demo_cube, advice))


def test_advice_of_another_cube_is_refused(demo_cube):
    earlier = ccda.advise(demo_cube.isel(replicate=slice(100)))
    with pytest.raises(ccda.InputError, match="from 100 replicates, but the cube has 500"):
        ccda.advice_summary(demo_cube, earlier)
    with pytest.raises(ccda.InputError, match="another store"):
        ccda.advice_summary(demo_cube, earlier.assign_attrs(store_id="other"))
    with pytest.raises(ccda.InputError, match="needs the cube as well"):
        ccda.advice_summary(earlier)
    with pytest.raises(ccda.InputError, match="whole result of advise"):
        ccda.advice_summary(demo_cube, ccda.decide(demo_cube))


def test_a_narrow_terminal_gets_every_column_and_no_control_character():
    table = Table("Catch", ["fleet", "2001", "2002"], [["\x1b[2J", 10, 200]])
    assert Summary([Paragraph("A\x07", ["b"]), table]).as_text(20).splitlines() == [
        r"A\x07",
        "  b",
        "",
        "Catch",
        "  fleet    2001",
        r"  \x1b[2J    10",
        "  fleet    2002",
        r"  \x1b[2J   200",
    ]
