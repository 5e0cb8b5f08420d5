"""Slow links, other Pythons, throttled storage, locked files, time limits and no JAX."""

import asyncio
import os
import pickletools
import signal
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import cloudpickle
import fsspec
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import ccda_dask as ccda
from ccda_dask.compute.shipping import sealed
from ccda_dask.cube import retrying
from tests.faults import write_study
from tests.plain_models import DATA, PAIR, Mean
from tests.servers import Cluster, slow_link, throttling_s3
from tests.support import CASES, assert_same_fits, ccda_here, ccda_process, wait_until


class Wordy(Mean):
    """Simulates a large text too, as Stock Synthesis does."""

    size = 20_000

    def simulate(self, fit, data, rng):
        return super().simulate(fit, data, rng) | {"text": rng.bytes(self.size).hex()}


def test_a_result_that_takes_seconds_to_download_arrives(client, tmp_path):
    model = Wordy()
    model.size = 150_000  # The base fit's result holds this as 1.2 MB of text.
    with slow_link(client.scheduler.address, 400_000) as address:
        cube = ccda.run([model], DATA | {"text": ""}, tmp_path / "a.zarr", 2, client=address)
    assert (cube["status"] == 1).all()


def test_a_worker_with_another_python_is_refused_and_lives(tmp_path):
    names = [value for _, value, _ in pickletools.genops(cloudpickle.dumps(sealed(lambda: 0)))]
    assert not any(str(name).startswith(("cloudpickle", "ccda_dask")) for name in names)
    (tmp_path / "other.py").write_text(
        "import platform\nplatform.python_version = lambda: '3.99.1'"
    )
    with Cluster(tmp_path) as cluster:
        worker = cluster.add_worker("--no-nanny", "--preload", tmp_path / "other.py")
        flags = "--scheduler", cluster.address, "--store", tmp_path / "a.zarr"
        output = ccda_here("run", write_study(tmp_path, "a"), *flags)
        assert worker.poll() is None
    assert output.status == 2
    assert "but 3.99.1 on a worker" in output.err


def test_slow_fits_write_little_and_seldom_to_a_store_that_throttles(run, tmp_path):
    writes, data = [], DATA | {"text": ""}
    with throttling_s3(writes) as options:
        fsspec.filesystem("s3", **options).mkdir("throttled")
        url = "s3://throttled/a.zarr"
        run([Wordy(seconds=0.3)], 70, data, url, storage_options=options)
        expected = run([Wordy()], 70, data)
        assert_same_fits(expected, ccda.open_cube(url, options))
        texts = xr.open_zarr(url, group="simulated", storage_options=options)["text"].values
    np.testing.assert_array_equal(texts, xr.open_zarr(run.store, group="simulated")["text"])
    times = defaultdict(list)
    for path, _, when in writes:
        times[path.partition(".zarr/")[2]].append(when)
    # The first write makes the chunk, and the last is not kept waiting.
    assert (np.diff(times["status/c/0/0/0"][1:-1]) > 3).all()
    assert len(times["status/c/0/0/0"]) > 3
    assert len(times["min_eigenvalue/c/0/0/0"]) == len(times["log/message/c/0/0/0"]) == 1
    assert sum(size for path, size, _ in writes if "simulated/text/c" in path) < 2 * 70 * Wordy.size


def test_a_file_that_cannot_be_replaced_for_a_moment(run, tmp_path, monkeypatch):
    expected, replace, refused = run(PAIR, 8).load(), os.replace, set()

    def stubborn(source, target):
        if "/c/0/0/0" in str(target) or Path(target).parent.name == "b.zarr":
            refused.symmetric_difference_update({target})
            if target in refused:
                raise PermissionError(13, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", stubborn)
    # The client writes the fits, as it does when the workers cannot see its disk.
    monkeypatch.setattr("ccda_dask.compute.bootstrap.owns_store", lambda *_: False)
    assert_same_fits(expected, run(PAIR, 8, store=tmp_path / "b.zarr"))
    monkeypatch.setattr(retrying, "_LOCAL_PATIENCE", 0)
    with pytest.raises(ccda.InputError, match="used by another process"):
        run(PAIR, 8, store=tmp_path / "c.zarr")


def test_an_asynchronous_client_is_told_how_to_run(client, tmp_path):
    async def main():
        address = client.scheduler.address
        async with Client(address, asynchronous=True, set_as_default=False) as other:
            arguments = PAIR, DATA, tmp_path / "a.zarr", 3, 1, other
            with pytest.raises(ccda.InputError, match=r"asyncio\.to_thread"):
                ccda.run(*arguments)
            return await asyncio.to_thread(ccda.run, *arguments)

    assert (asyncio.run(main())["status"] == 1).all()


def test_a_script_whose_time_runs_out_keeps_its_fits_and_frees_its_lock(client, tmp_path):
    study, store = write_study(tmp_path, "a", seconds=0.05), tmp_path / "a.zarr"
    script = (
        "import sys, ccda_dask as c; s = c.load_study(sys.argv[1]); "
        "c.run(s.models, s.data, sys.argv[2], 5000, client=sys.argv[3])"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, study, store, client.scheduler.address]
    ) as job:
        try:
            wait_until(lambda: ccda_here("analyze", store, "--ra", 0).status == 0)
        finally:
            job.terminate()
    assert job.returncode == 128 + signal.SIGTERM
    assert not (store / "ccda.lock").exists()


def test_all_that_needs_no_jax_runs_without_it(client, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys; sys.modules.update(jax=None, jaxlib=None)"
    )
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))

    def command(*arguments):
        return ccda_process(*arguments, env=os.environ | {"PYTHONPATH": paths}, cwd=tmp_path)

    assert command("run", write_study(tmp_path, "ab"), "--replicates", 20, "--json").json["ofl"] > 0
    stock = "run", CASES / "tidy.csv", "--models", "schaefer", "--replicates", 20
    refused = command(*stock, "--workers", 1)
    assert (refused.status, "Traceback" in refused.err) == (2, False)
    assert "JAX, which is not installed here" in refused.err
    assert command(*stock, "--scheduler", client.scheduler.address, "--json").json["ofl"] > 0
    assert command("report", "tidy.zarr").status == 0
