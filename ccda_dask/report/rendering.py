"""Filling a template, and writing the page over nothing but an earlier page."""

import re
from pathlib import Path
from typing import Any

import jinja2

from ccda_dask.advice.wording import percent
from ccda_dask.core.errors import InputError
from ccda_dask.core.files import replace_files
from ccda_dask.core.version import __version__
from ccda_dask.report import tables
from ccda_dask.report.numbers import fixed, number, percentile

_MARK = b'<meta name="generator" content="ccda-dask'
_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {
    "number": number,
    "fixed": fixed,
    "change": percent,
    "percentile": percentile,
    "short": lambda value: f"{float(value):g}",
}
_ENVIRONMENT.filters["share"] = lambda value, digits=0: f"{float(value):.{digits}%}"
_ENVIRONMENT.globals |= {
    "version": __version__,
    "along": tables.along,
    "as_cell": tables.as_cell,
    "panels": tables.panels,
    "widest": tables.WIDEST,
    "longest_word": tables.LONGEST_WORD,
}
_ENVIRONMENT.tests["breakable"] = re.compile(r"\w[^\w.,%)]+\w|[^\x00-\x7f]").search


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror}. Choose another file.")


def _is_report(path: Path) -> bool:
    return path.is_file() and _MARK in path.read_bytes()[:1000]


def remove_page(path: Path) -> None:
    """Delete a report that is out of date, but no other file."""
    try:
        if _is_report(path):
            path.unlink()
    except OSError as error:
        raise _unwritable(path, error) from error


def check_replaceable(path: Path) -> None:
    """Refuse a file that holds anything but a report."""
    try:
        if path.exists() and path.stat().st_size and not _is_report(path):
            raise InputError(f"{path} exists and is no report, so it is left. Choose another file.")
    except OSError as error:
        raise _unwritable(path, error) from error


def write_page(path: Path, template: str, values: dict[str, Any]) -> Path:
    """Write a template with these values."""
    page = _ENVIRONMENT.get_template(template).render(values)
    try:
        replace_files({path: page.encode(errors="backslashreplace")})
    except OSError as error:
        raise _unwritable(path, error) from error
    return path
