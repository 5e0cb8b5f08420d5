"""Studies run through real scheduler and worker processes, and an S3 server, on loopback."""

import os
import signal
import subprocess
import sys
import uuid

import fsspec
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import ccda_dask as ccda
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import locked
from tests.faults import fault_run, write_study
from tests.plain_models import DATA, PAIR, Mean
from tests.servers import Cluster, hiding, tls_settings
from tests.support import (
    assert_same_fits,
    ccda_here,
    ccda_process,
    interruptible,
    wait_until,
)


@pytest.fixture
def expected(run):
    return run(PAIR, 30)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("tcp")) as cluster:
        cluster.add_worker()
        yield cluster


def test_tls_admits_a_client_with_a_certificate_and_no_other(tmp_path):
    settings, study = tls_settings(tmp_path), write_study(tmp_path, "ab")
    with Cluster(tmp_path, settings, "tls") as cluster:
        cluster.add_worker()
        arguments = "run", study, "--replicates", 20, "--scheduler", cluster.address, "--json"
        admitted = ccda_process(*arguments, env=os.environ | settings, cwd=tmp_path)
        assert cluster.address.startswith("tls://127.0.0.1:")
        assert admitted.json["fits_run"] == 80
        without = {name: value for name, value in settings.items() if "CLIENT" not in name}
        without["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = "3s"
        refused = ccda_process(
            *arguments, "--store", "other", env=os.environ | without, cwd=tmp_path
        )
    assert refused.status == 2
    assert "Cannot connect" in refused.err
    assert "certificates" in refused.err
    assert "Traceback" not in refused.err
    assert not (tmp_path / "other").exists()


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    options = {
        "endpoint_url": f"http://127.0.0.1:{port}",
        "key": "dummy-key-id",
        "secret": "dummy-secret-key",
    }
    fsspec.filesystem("s3", **options).mkdir("bucket")
    yield options
    server.stop()


def test_a_study_on_s3_grows_is_repaired_and_holds_no_credential(cluster, s3, expected, capsys):
    url, bucket = (
        f"s3://bucket/{uuid.uuid4().hex}.zarr",
        fsspec.filesystem("s3", use_listings_cache=False, **s3),
    )

    def run(replicates):
        return ccda.run(PAIR, DATA, url, replicates, client=cluster.address, storage_options=s3)

    run(10)
    assert run(30).encoding["fits_run"] == 80
    bucket.rm(f"{url}/ofl/c/1/0/0")
    with pytest.raises(ccda.RunError, match="is missing"):
        ccda.open_cube(url, s3).load()
    assert run(30).encoding["fits_run"] == 60
    assert_same_fits(expected, xr.open_zarr(url, storage_options=s3))
    with Client(cluster.address, set_as_default=False) as client:
        assert_same_fits(
            expected, ccda.open_cube(url, storage_options=s3).compute(scheduler=client)
        )
    with locked(Location(url, s3)), pytest.raises(ccda.InputError, match="is locked"):
        run(40)
    printed = capsys.readouterr().err
    assert "through the client" not in printed
    everything = (
        b"".join(bucket.cat(bucket.find(url)).values()).decode("latin1") + printed + cluster.log
    )
    assert s3["key"] not in everything
    assert s3["secret"] not in everything


def test_a_missing_bucket_is_an_error_without_credentials(s3):
    with pytest.raises(ccda.InputError, match=r"Cannot use s3://absent/a\.zarr") as raised:
        ccda.run(PAIR, DATA, "s3://absent/a.zarr", 5, storage_options=s3)
    assert s3["secret"] not in str(raised.getrepr(style="short"))
    with pytest.raises(ccda.InputError, match="must not hold a password"):
        ccda.open_cube("s3://key:secret@bucket/a.zarr")


@pytest.mark.parametrize("kind", ["disk", "memory"])
def test_workers_that_cannot_see_the_store(kind, tmp_path, expected, capsys):
    (tmp_path / "laptop").mkdir()
    store = tmp_path / "laptop" / "a.zarr" if kind == "disk" else f"memory://{uuid.uuid4().hex}"
    prefix = hiding(tmp_path / "laptop") if kind == "disk" else ()
    if prefix is None:
        pytest.skip("mount namespaces are not allowed here")
    with Cluster(tmp_path) as cluster, Client(cluster.address) as client:
        cluster.add_worker(prefix=prefix)
        cube = ccda.run(PAIR, DATA, store, 30)
        assert "results go through the client" in capsys.readouterr().err
        with pytest.raises(ccda.RunError, match="cannot see the store"):
            ccda.decide(cube).compute()
        assert list(client.run(os.listdir, tmp_path / "laptop").values()) == [[]]
    assert_same_fits(expected, cube)


def test_a_model_that_needs_what_a_worker_lacks_is_an_error_not_a_hang(cluster, tmp_path):
    class Needy(Mean):
        def __setstate__(self, state):
            import a_package_of_the_laptop  # noqa: F401

    with pytest.raises(ccda.InputError, match=r"cannot load model 'mean'.*a_package_of_the_laptop"):
        ccda.run([Needy()], DATA, tmp_path / "a.zarr", 3, client=cluster.address)


def test_a_cluster_without_workers_is_reported(tmp_path):
    with Cluster(tmp_path) as cluster:
        output = ccda_here(
            "run",
            write_study(tmp_path, "a"),
            "--scheduler",
            cluster.address,
            "--wait",
            4,
            "--store",
            tmp_path / "a.zarr",
        )
    assert output.status == 1
    assert "Warning: The cluster at" in output.err
    assert "has had no workers for" in output.err


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_an_adaptive_cluster_grows_from_nothing(tmp_path):
    log, loopback = tmp_path / "log", "127.0.0.1:0"
    options = {"dashboard_address": loopback, "worker_dashboard_address": loopback}
    with (
        LocalCluster(0, threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=0, maximum=2, interval="200ms", target_duration="1s", wait_count=20)
        cube = ccda.run(
            [Mean(log=str(log), seconds=0.1)], DATA, tmp_path / "a.zarr", 90, progress=False
        )
    assert (cube["status"] == 1).all()
    assert len(set(log.read_text().splitlines())) == 2


SENDING = """
import gc, os, tracemalloc
from ccda_dask.compute.cluster import LazyClient

with LazyClient(None, 1) as cluster:
    client = cluster.get()
    tracemalloc.start()
    for _ in range(200):
        assert client.submit(len, os.urandom(100_000)).result() == 100_000
    gc.collect()
    print(tracemalloc.get_traced_memory()[0])
"""


def test_the_client_lets_go_of_what_it_has_sent():
    """In a process of its own, nothing that other tests left behind is counted."""
    held = int(subprocess.check_output([sys.executable, "-c", SENDING], timeout=120))
    assert held < 8e6


def test_ctrl_c_keeps_finished_work_and_a_reader_sees_it_meanwhile(tmp_path):
    study, store = write_study(tmp_path, "ab", seconds=0.05), tmp_path / "study.zarr"

    def finished():
        try:
            cube = ccda.open_cube(store).load()
        except ccda.InputError:
            return 0
        assert (cube["ofl"].notnull() == (cube["status"] == 1)).all()
        return int((cube["status"] == 1).sum())

    with interruptible("run", study, "--replicates", 2000, "--store", store) as process:
        seen = wait_until(finished)
        second = ccda_here("run", study, "--store", store)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=20)[1]
    assert (second.status, process.returncode) == (2, 130)
    assert f"process {process.pid} on host" in second.err
    assert "Traceback" not in errors
    assert seen <= finished() < 8000
    assert not (store / "ccda.lock").exists()


def test_killing_workers_and_the_client_loses_nothing(tmp_path):
    kills = fault_run(tmp_path, kills=5, seed=0)
    assert {"client", "worker"} <= {victim for victim, _ in kills}
