"""A refusal, a full disk or an interruption loses no earlier work, and prints no traceback."""

import os
import re
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from tests.support import CASES, COMMAND, ROOT, ccda_here, files_of, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
STORE = ROOT / "tests" / "released" / "0.2.0" / "store.zarr"


@pytest.fixture
def run_by(client, tmp_path):
    """Run a table of two good stocks and one that is too short. Keywords replace or add stocks."""
    good = pd.DataFrame(simulated_stock())

    def run_by(*flags, **stocks):
        stocks = {"cod": good, "Sébaste": good, "short": good[:2]} | stocks
        table = pd.concat([rows.assign(stock=name) for name, rows in stocks.items()])
        table.to_csv(tmp_path / "all.csv", index=False)
        return ccda_here(
            *("run", tmp_path / "all.csv", "--by", "stock", "--models", "schaefer"),
            *("--store", tmp_path / "out", "--replicates", 8),
            *("--scheduler", client.scheduler.address, *flags),
        )

    assert run_by().status == 1
    run_by.good = good
    return run_by


def statuses(tmp_path):
    table = pd.read_csv(tmp_path / "out" / "advice_by_stock.csv", index_col="stock")
    return table["status"].to_dict()


def test_a_call_that_is_at_fault_leaves_the_record_of_the_stocks(run_by, tmp_path):
    before = files_of(tmp_path / "out")
    for flags in (("--seed", 2), ("--ra", 100), ("--cap", "nothing")):
        output = run_by(*flags)
        assert output.status in (1, 2)
        assert files_of(tmp_path / "out") == before, flags
    output = run_by("--seed", 2, new=run_by.good)
    assert "the seed changed" in output.err
    assert "advice_by_stock.csv, are left as they are" in output.err
    assert statuses(tmp_path) == {"cod": "advised", "Sébaste": "advised", "short": "failed"}
    assert ccda_here("report", tmp_path / "out", "-o", tmp_path / "all.html").status == 0
    assert "3 of 4 stocks have advice" in (tmp_path / "all.html").read_text()


def test_a_stock_that_now_fails_loses_its_page_and_the_others_have_their_names(run_by, tmp_path):
    def titles():
        assert ccda_here("report", tmp_path / "out", "-o", tmp_path / "all.html").status == 0
        pages = (page.read_text() for page in (tmp_path / "all-reports").iterdir())
        return {re.search("<title>Advice for (.*)</title>", page)[1] for page in pages}

    assert len(before := titles()) == 2
    assert "the data changed" in run_by(cod=run_by.good[:-1]).err
    assert statuses(tmp_path) == {"cod": "failed", "Sébaste": "advised", "short": "failed"}
    assert (before, titles()) == ({"cod", "Sébaste"}, {"Sébaste"})


@contextmanager
def files_limited_to(size):
    """Make a longer write fail partway, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_the_earlier_report(tmp_path):
    path = ccda.write_report(STORE, tmp_path / "report.html")
    before = files_of(tmp_path)
    with pytest.raises(ccda.InputError, match="Cannot write"), files_limited_to(50_000):
        ccda.write_report(STORE, path)
    assert files_of(tmp_path) == before


def test_a_full_disk_leaves_every_earlier_table(tmp_path):
    result = xr.Dataset({"small": 1, "large": ("row", range(20_000))})
    ccda.export_tables(result, tmp_path)
    before = files_of(tmp_path)
    with pytest.raises(ccda.InputError, match="Cannot write"), files_limited_to(50_000):
        ccda.export_tables(result + 1, tmp_path)
    assert files_of(tmp_path) == before


def test_a_replaced_file_keeps_its_link_and_its_permissions(tmp_path):
    (real := tmp_path / "real.csv").write_text("old")
    real.chmod(0o640)
    (tmp_path / "result.csv").symlink_to(real)
    ccda.export_tables(xr.Dataset({"a": 1}), tmp_path)
    assert (real.read_text("utf-8-sig").split(), real.stat().st_mode & 0o777) == (["a", "1"], 0o640)


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="there is no full device")
@pytest.mark.parametrize("arguments", [["--help"], ["status", STORE, "--json"]])
def test_output_to_a_full_device_is_one_line_of_error(arguments):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run([*COMMAND, *arguments], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1), done.stderr
    assert b"No space left" in done.stderr


@pytest.mark.parametrize("models", ["schaefer", "schaefer,fox"])
def test_too_many_fits_are_refused_before_any_cluster_is_asked(models, tmp_path):
    flags = "--models", models, "--store", tmp_path / "a.zarr", "--scheduler", "nonsense://"
    output = ccda_here("run", CASES / "tidy.csv", "--replicates", 10**9, *flags)
    assert output.status == 2
    assert "the limit for one store is 100,000,000" in output.err
    assert not list(tmp_path.iterdir())


def test_a_comma_within_a_catch_is_refused_or_remarked_on():
    output = ccda_here("options", STORE, "--catches", "1,000")
    assert (output.status, "Write 1000" in output.err) == (2, True)
    assert "read as 2 catches: 1 and 500" in ccda_here("options", STORE, "--catches", "1,500").err
    assert "read as" not in ccda_here("options", STORE, "--catches", "0,80,1200").err


INTERRUPTIONS = {
    "turned into another error by a library": """
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt as error:
        raise ImportError("initialization failed") from error""",
    "during garbage collection": """
    type("Garbage", (), {"__del__": lambda _: signal.raise_signal(signal.SIGINT)})()
    for _ in range(100):
        time.sleep(0.05)""",
    "that a library logs": """
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        logging.getLogger("distributed").exception("cut short")""",
    "as Python exits": """
    atexit.register(signal.raise_signal, signal.SIGINT)""",
}


@pytest.mark.parametrize("when", INTERRUPTIONS)
def test_ctrl_c_at_an_awkward_moment_prints_no_traceback(when):
    script = f"""
import atexit, logging, signal, time
from ccda_dask import cli
signal.signal(signal.SIGINT, signal.default_int_handler)
@cli.ccda.command()
def work():{INTERRUPTIONS[when]}
cli.main()"""
    done = subprocess.run([sys.executable, "-c", script, "work"], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (128 + signal.SIGINT, False), (
        done.stderr
    )
