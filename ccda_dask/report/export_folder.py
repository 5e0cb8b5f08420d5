"""A page's tables and figures as files under plain names, written over nothing but their own."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from ccda_dask.core.errors import InputError
from ccda_dask.core.files import replace_files
from ccda_dask.core.version import __version__
from ccda_dask.report.export import csv_bytes
from ccda_dask.report.figures import Picture
from ccda_dask.report.tables import Table

CONTENTS = "contents.csv"
_HEADER = ["file", "description", "ccda_dask_version"]
_LONGEST_STEM = 60
_PLAIN_NAME = re.compile(r"[a-z0-9_]+\.(csv|svg|png|json)")

Files = dict[str, tuple[str, bytes]]
"""What each file shows, and its content, by its name."""


class ExportError(InputError):
    """A folder that cannot take an export. That says nothing against the advice."""


def _stem(name: str, taken: set[str]) -> str:
    """Return a new name that every file system, R and LaTeX take, whatever a user's text holds."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    first = stem = re.sub("[^a-z0-9]+", "_", letters)[:_LONGEST_STEM].strip("_")
    count = 1
    while stem in taken:
        stem = f"{first}_{(count := count + 1)}"
    taken.add(stem)
    return stem


def files_of(items: Iterable[Table | Picture]) -> Files:
    """Return each table as CSV, and each figure as SVG and PNG."""
    files: Files = {}
    of_tables, of_figures = set[str](), set[str]()
    for item in items:
        if isinstance(item, Table):
            words = " ".join([f"{item.title}.", *item.notes])
            files[f"{_stem(item.name, of_tables)}.csv"] = words, csv_bytes(item.data)
        else:
            stem = _stem(item.name, of_figures)
            files[f"{stem}.svg"] = item.caption, item.svg
            files[f"{stem}.png"] = item.caption, item.png()
    return files


def _earlier(folder: Path) -> set[str]:
    """Name the files that an earlier export says it wrote here."""
    if not (folder / CONTENTS).is_file():
        return set()
    text = (folder / CONTENTS).read_bytes().decode("utf-8-sig", "replace")
    try:
        header, *rows = [*csv.reader(io.StringIO(text, newline=""))] or [[]]
    except csv.Error:
        return set()
    names = (row[0] for row in rows if row and _PLAIN_NAME.fullmatch(row[0]))
    return {CONTENTS, *names} if header == _HEADER else set()


def write_export(folder: Path, files: Mapping[str, tuple[str, bytes]]) -> None:
    """Write files and a list of them, in place of all that an earlier export wrote here.

    If one cannot be written, none is replaced. With no files, the earlier ones are only removed.
    """
    rows = [(name, words, __version__) for name, (words, _) in files.items()]
    contents = {name: content for name, (_, content) in files.items()}
    contents |= {CONTENTS: csv_bytes(pd.DataFrame(rows, columns=_HEADER))} if files else {}
    try:
        earlier = _earlier(folder)
        for path in (folder / name for name in sorted(contents.keys() - earlier)):
            if path.exists() or path.is_symlink():
                raise ExportError(
                    f"{path} exists and is from no earlier export, so it is left, and nothing was "
                    "exported there. Move it, or choose another folder."
                )
        replace_files({folder / name: content for name, content in contents.items()})
        # A table that this report lacks would pass for a part of it.
        for name in earlier - contents.keys():
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise ExportError(
            f"Cannot export to {folder}: {error.strerror}. Close any of its files that is open, "
            "or choose another folder."
        ) from error
