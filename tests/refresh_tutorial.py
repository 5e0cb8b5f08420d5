"""Run the tutorial, and write its output and figures into docs: python -m tests.refresh_tutorial

A shown line is replaced by the printed one that has the same words. The prose is left as it is.
"""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from tests.manual import PAGES, blocks
from tests.support import ROOT, ccda_here


def words(line):
    return re.sub(r"-?\d+(?:[,.]\d+)*(?:st|nd|rd|th)?", "0", line).split()


def refreshed(shown, printed):
    """Return the passages between the marks "...", with the figures that are now printed."""
    lines, start, passages = printed.splitlines(keepends=True), 0, []
    for passage in re.split(r"(?m)^\.\.\.\n", shown):
        wanted = [words(line) for line in passage.splitlines()]
        for at in range(start, len(lines) - len(wanted) + 1):
            if [words(line) for line in lines[at : at + len(wanted)]] == wanted:
                start = at + len(wanted)
                passages.append("".join(lines[at:start]))
                break
        else:
            sys.exit(f"Reword this passage of the tutorial:\n{passage}\nThe output is:\n{printed}")
    return "...\n".join(passages)


def main():
    page = PAGES["tutorial.md"]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as folders:
        folders.enter_context(contextlib.chdir(folder))
        for step in re.split(r"(?m)^\$ ", "".join(blocks("tutorial.md", "console")))[1:]:
            command, _, shown = step.partition("\n")
            program, *arguments = shlex.split(command)
            if program == "cd":
                folders.enter_context(contextlib.chdir(*arguments))
                continue
            output = ccda_here(*arguments)
            if output.status:
                sys.exit(output.err)
            page = page.replace(step, f"{command}\n{refreshed(shown, output.out + output.err)}")
        exec(blocks("tutorial.md", "python")[0], {})
        for figure in Path().glob("*.svg"):
            shutil.copyfile(figure, ROOT / "docs" / figure.name)
    (ROOT / "docs" / "tutorial.md").write_text(page)
    print("Wrote the tutorial's output and figures. Check the prose against them.")


if __name__ == "__main__":
    main()
