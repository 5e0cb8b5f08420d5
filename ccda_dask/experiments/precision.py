"""Adding replicates until the advice is as precise as asked."""

import math
import os
from collections.abc import Callable, Iterable
from typing import Any

import dask
import xarray as xr
from distributed import Client

from ccda_dask.analysis.methods import decide
from ccda_dask.analysis.precision import check_precision, replicates_needed
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.runner import run
from ccda_dask.core.errors import warn, whole_number
from ccda_dask.models.contract import Data, Model

# A standard error from fewer is too rough to stop on.
_FEWEST = 50
# The estimate of what is needed is itself noisy, and each round has a cost of its own.
_MARGIN = 1.1
_FASTEST_GROWTH = 10


def run_to_precision(
    models: Iterable[Model],
    data: Data,
    store: str | os.PathLike[str],
    precision: float,
    *,
    replicates: int = 500,
    max_replicates: int = 20_000,
    analysis: Callable[[xr.Dataset], xr.Dataset] = decide,
    client: Client | str | None = None,
    workers: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """`run`, then add replicates until every optimum's standard error is ``precision`` of it.

    Parameters
    ----------
    precision
        The relative standard error to reach: 0.005 is half a percent.
    replicates, max_replicates
        The replicates to start with, and those at which to stop with a warning.
    analysis
        A function from the cube to the result that must be precise. The default is `decide`,
        which is the OFL at ``ra`` 0 and 2.
    **options
        Passed to `run`.
    """
    check_precision(precision)
    most = whole_number("max_replicates", max_replicates, 2)
    count, fits = min(max(whole_number("replicates", replicates, 1), _FEWEST), most), 0
    models = models if isinstance(models, list) else list(models)
    with LazyClient(client, workers) as shared:
        while True:
            cube = run(models, data, store, count, client=shared, **options)
            fits += cube.encoding["fits_run"]
            options["retry"] = False
            # The workers may not see the store, but this process has just written it.
            with dask.config.set(scheduler="threads"):
                needed = replicates_needed(analysis(cube), precision)
            if needed <= count or count == most:
                break
            count = min(math.ceil(_MARGIN * needed), _FASTEST_GROWTH * count, most)
    if needed > count:
        warn(
            "precision",
            f"The precision of {precision:.3%} was not reached at the cap of {most:,} replicates. "
            f"It needs about {needed:,}: raise --max-replicates (max_replicates= in Python).",
        )
    cube.encoding["fits_run"] = fits
    return cube
