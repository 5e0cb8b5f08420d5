"""Checking, before any fit, that the workers' packages agree with the client's."""

from collections.abc import Callable, Mapping
from functools import cache

from ccda_dask.compute.task_queue import TaskQueue
from ccda_dask.core.errors import InputError, warn

Versions = dict[str, str]

# How many leading parts of each version must agree. Bytecode and pickles depend on these.
_MUST_MATCH = {"python": 2, "ccda-dask": 4, "numpy": 1, "cloudpickle": 1, "zarr": 1}
# A difference in the first two parts of these can change results in their last digits.
_SHOULD_MATCH = ("numpy", "scipy", "jax", "jaxlib")


def _reporter() -> Callable[[], Versions]:
    """Return a function that pickles by value, and so runs where this package is missing."""
    names = {*_MUST_MATCH, *_SHOULD_MATCH, "dask", "distributed", "xarray"} - {"python"}

    def package_versions() -> Versions:
        import platform
        from contextlib import suppress
        from importlib import metadata

        found = {"python": platform.python_version()}
        for name in sorted(names):
            with suppress(metadata.PackageNotFoundError):
                found[name] = metadata.version(name)
        return found

    return package_versions


@cache
def versions() -> Versions:
    """Return the versions of Python and of the packages that results depend on."""
    return _reporter()()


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
    queue.map(_reporter(), [()])
    reports = queue.client.run(_reporter(), on_error="ignore")
    compare(versions(), reports)
