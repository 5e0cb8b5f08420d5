"""The tutorial's commands run as they are written, and print what it shows."""

import re
import shlex
from pathlib import Path

import pytest

from tests.manual import PAGES, blocks
from tests.refresh_tutorial import refreshed
from tests.support import ccda_here
from tests.tutorial_stock import TABLE, simulated_table

NUMBER = r"(\d+(?:,\d{3})*(?:\.\d+)?)"


def is_same_line(shown, printed):
    """Another processor may round the other way, so a figure may be one out in its last digit."""
    first, second = re.split(NUMBER, shown), re.split(NUMBER, printed)
    return first[::2] == second[::2] and all(
        ours == theirs or is_rounded_apart(ours, theirs)
        for ours, theirs in zip(first[1::2], second[1::2], strict=True)
    )


def is_rounded_apart(ours, theirs):
    # A year or a count has no comma or point, and must be exact.
    is_estimate = re.sub(r"\d", "0", ours) == re.sub(r"\d", "0", theirs) and not ours.isdigit()
    return is_estimate and abs(int(re.sub(r"\D", "", ours)) - int(re.sub(r"\D", "", theirs))) == 1


def missing_passage(shown, printed):
    """Return the first passage between the marks "..." that is not printed in its turn."""
    lines, start = printed.splitlines(), 0
    for passage in filter(None, (part.splitlines() for part in re.split(r"(?m)^\.\.\.\n", shown))):
        for at in range(start, len(lines) - len(passage) + 1):
            if all(map(is_same_line, passage, lines[at:])):
                start = at + len(passage)
                break
        else:
            return "\n".join(passage)
    return None


def test_the_comparison_allows_only_for_rounding():
    assert missing_passage("OFL 12,345\n...\nin 2023\n", "OFL 12,346\nand\nin 2023\n") is None
    for printed in "OFL 12,347\nin 2023\n", "ABC 12,345\nin 2023\n", "OFL 1.2345\nin 2023\n":
        assert missing_passage("OFL 12,345\n...\nin 2023\n", printed) == "OFL 12,345"
    for printed in "OFL 12,345\nin 2024\n", "in 2023\nOFL 12,345\n":
        assert missing_passage("OFL 12,345\n...\nin 2023\n", printed) == "in 2023"


def test_refreshing_changes_the_figures_but_not_the_words():
    printed = "first\nOFL  9,876 (41st)\nand\nin 2024\n"
    shown = "...\nOFL 12,345 (35th)\n...\nin 2023\n"
    assert refreshed(shown, printed) == "...\nOFL  9,876 (41st)\n...\nin 2024\n"
    with pytest.raises(SystemExit, match="Reword this passage"):
        refreshed("ABC 12,345\n", printed)


def test_the_bundled_table_is_the_simulated_one():
    assert TABLE.read_text() == simulated_table()


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_the_tutorial_leads_from_a_table_to_a_report(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with client.as_current():
        for step in re.split(r"(?m)^\$ ", "".join(blocks("tutorial.md", "console")))[1:]:
            command, _, shown = step.partition("\n")
            program, *arguments = shlex.split(command)
            if program == "cd":
                monkeypatch.chdir(*arguments)
                continue
            output = ccda_here(*arguments)
            assert (program, output.status) == ("ccda", 0), output.err
            assert missing_passage(shown, output.out + output.err) is None, output.out + output.err
            # The page says that the advice for this stock has no warnings.
            assert output.err.count("Warning:") == shown.count("Warning:"), output.err
        assert blocks("tutorial.md", "text")[0] in Path("cod.csv").read_text()
        assert "for 2026" in Path("cod.html").read_text()

        space = {}
        exec(blocks("tutorial.md", "python")[0], space)
        assert space["cube"].encoding["fits_run"] == 0
        assert "Advice for 2026" in capsys.readouterr().out
        figures = re.findall(r"!\[.*\]\((.+)\)", PAGES["tutorial.md"])
        assert sorted(figures) == sorted(path.name for path in Path().glob("*.svg"))

        # The page on notebooks goes on in the same folder, with the study file.
        exec("".join(blocks("notebooks.md", "python")), space)
        assert space["cube"].encoding["fits_run"] == 0
        assert 0 < space["abc"] < space["ofl"]
