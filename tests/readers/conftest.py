"""Reading a stock from tables that a test writes."""

import warnings

import pytest

from ccda_dask.readers.stock.arrays import read_stock
from ccda_dask.study.spec import DataSpec
from tests.support import ccda_here


@pytest.fixture
def read(tmp_path):
    """Return a reader of files' contents, which keeps the ``summary`` and what was ``said``."""

    def read(*contents, **keys):
        names = [f"t{at}.csv" for at in range(len(contents))]
        for name, content in zip(names, contents, strict=True):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        spec = DataSpec(**{"files": names} | keys)
        with warnings.catch_warnings(record=True, action="always") as caught:
            data, read.summary = read_stock(spec, tmp_path, required=True)
        read.said = "\n".join(str(each.message) for each in caught)
        return data

    return read


@pytest.fixture
def checked(tmp_path, monkeypatch):
    """Return a function that writes files by their names, and runs `ccda check --json` on them."""
    monkeypatch.chdir(tmp_path)

    def checked(files, *flags):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ccda_here("check", *files, *flags, "--json")

    return checked
