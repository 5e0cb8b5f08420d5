"""Checking, before any fit, that the workers' packages agree with the client's."""

from collections.abc import Mapping
from functools import cache

from distributed import Client

from ccda_dask.compute.envelope import package_versions
from ccda_dask.compute.shipping import as_text
from ccda_dask.compute.task_queue import TaskQueue
from ccda_dask.core.errors import InputError, warn

Versions = dict[str, str]

# How many leading parts of each version must agree. Bytecode and pickles depend on these.
_MUST_MATCH = {"python": 2, "ccda-dask": 4, "numpy": 1, "cloudpickle": 1, "zarr": 1}
# A difference in the first two parts of these can change results in their last digits.
_SHOULD_MATCH = ("numpy", "scipy", "jax", "jaxlib")
_NAMES = sorted({*_MUST_MATCH, *_SHOULD_MATCH, "dask", "distributed", "xarray"} - {"python"})


@cache
def versions() -> Versions:
    """Return the versions of Python and of the packages that results depend on."""
    return package_versions(_NAMES)


def compare(client: Mapping[str, str], workers: Mapping[str, Mapping[str, str]]) -> None:
    """Refuse workers that cannot run the client's tasks, and warn of lesser differences."""

    def differences(parts: Mapping[str, int]) -> list[str]:
        found = {}
        for address, theirs in workers.items():
            for name in parts.keys() & client.keys():
                version = theirs.get(name, "missing")
                if version.split(".")[: parts[name]] != client[name].split(".")[: parts[name]]:
                    found[name, version] = address
        return [
            f"{name} is {client[name]} here but {version} on worker {address}"
            for (name, version), address in sorted(found.items())
        ]

    if serious := differences(_MUST_MATCH):
        raise InputError(
            f"The workers' packages do not match the client's: {'; '.join(serious)}. "
            "Install the same versions on both."
        )
    if slight := differences(dict.fromkeys(_SHOULD_MATCH, 2)):
        warn(
            "versions",
            f"The workers' packages differ from the client's: {'; '.join(slight)}. "
            "Estimates may differ in their last digits.",
        )


def check_workers(queue: TaskQueue) -> None:
    """Wait for a worker, then compare every worker's packages with this process's."""
    # Only a task makes an adaptive cluster start its first worker.
    queue.map(int, [()])
    compare_with(queue.client)


def compare_with(client: Client) -> None:
    """Compare the packages of a cluster's present workers with this process's."""
    compare(versions(), client.run(as_text(package_versions, _NAMES), on_error="ignore"))
