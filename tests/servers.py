"""Real Dask processes on loopback, and certificates for them."""

import json
import os
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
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


@contextmanager
def slow_link(address, bytes_a_second):
    """Yield another address of a loopback server, from which its answers come slowly."""
    port = int(address.rpartition(":")[2])

    def relay(source, target, speed):
        with suppress(OSError):
            while part := source.recv(1 << 14):
                time.sleep(len(part) / speed)
                target.sendall(part)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as server:
                threading.Thread(
                    target=relay, args=(self.request, server, 1e12), daemon=True
                ).start()
                relay(server, self.request, bytes_a_second)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as link:
        link.daemon_threads, link.block_on_close = True, False
        threading.Thread(target=link.serve_forever, daemon=True).start()
        try:
            yield f"tcp://127.0.0.1:{link.server_address[1]}"
        finally:
            link.shutdown()


@contextmanager
def throttling_s3(writes):
    """Yield the options of an S3 server that allows an object one write a second.

    The path, size and time of each write that it allows are added to `writes`.
    """
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, last = DomainDispatcherApplication(create_backend_app), {}

    def serve(request, respond):
        path, now = request["PATH_INFO"], time.monotonic()
        if request["REQUEST_METHOD"] == "PUT":
            size = int(request.get("CONTENT_LENGTH") or 0)
            if now < last.get(path, -1) + 1:
                request["wsgi.input"].read(size)
                respond("429 Too Many Requests", [("Content-Type", "application/xml")])
                return [b"<Error><Code>TooManyRequests</Code><Message>Wait</Message></Error>"]
            last[path] = now
            writes.append((path, size, now))
        return moto(request, respond)

    server = make_server("127.0.0.1", 0, serve, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        # Botocore's own retries are off, so that only this package's are tested.
        yield {
            "endpoint_url": f"http://127.0.0.1:{server.port}",
            "key": "dummy-key-id",
            "secret": "dummy-secret-key",
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
    finally:
        server.shutdown()
