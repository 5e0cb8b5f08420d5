"""Real Dask processes on loopback, and certificates for them."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support import wait_until

DASK = [sys.executable, "-m", "dask"]


def kill_tree(pid):
    with suppress(psutil.NoSuchProcess):
        top = psutil.Process(pid)
        for process in [top, *top.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


class Cluster:
    """A `dask scheduler`, and the `dask worker` processes added to it."""

    def __init__(self, folder, env=(), protocol="tcp"):
        self.folder = Path(folder) / "cluster"
        self.folder.mkdir()
        self.env = os.environ | dict(env)
        self.processes = []
        self._start(
            "scheduler", "--port", "0", "--protocol", protocol, "--scheduler-file", "scheduler.json"
        )
        self.address = wait_until(self._address)

    def _address(self):
        with suppress(OSError, ValueError):
            return json.loads((self.folder / "scheduler.json").read_text())["address"]

    def _start(self, *arguments, prefix=(), env=()):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen(
                [*prefix, *DASK, *arguments, *loopback],
                cwd=self.folder,
                env=self.env | dict(env),
                stdout=log,
                stderr=log,
            )
        self.processes.append(process)
        return process

    def add_worker(self, *arguments, **options):
        return self._start("worker", self.address, "--nthreads", "1", *arguments, **options)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            kill_tree(process.pid)
            process.wait()


def hiding(folder):
    """A command prefix under which a folder is an empty one of that process's own, or None."""
    prefix = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none "$0" && exec "$@"',
        str(folder),
    ]
    works = (
        shutil.which("unshare")
        and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    )
    return prefix if works else None


def tls_settings(folder):
    """Make an authority and a certificate, and return the environment that has Dask use them."""
    import trustme

    authority, ca, pem = trustme.CA(), folder / "ca.pem", folder / "cert.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    prefix = "DASK_DISTRIBUTED__COMM__"
    settings = {
        f"{prefix}TLS__{role}__CERT": str(pem) for role in ("SCHEDULER", "WORKER", "CLIENT")
    }
    return settings | {f"{prefix}TLS__CA_FILE": str(ca), f"{prefix}REQUIRE_ENCRYPTION": "True"}
