"""The ensemble's advice without each index: the whole bootstrap, run again for each."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.remarks import settings_of
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.runner import run
from ccda_dask.core.errors import CcdaError, ClusterError, InputError, collected, listing
from ccda_dask.experiments.reruns import Reruns

PREFIX = "advice_"
Adviser = Callable[[xr.Dataset], xr.Dataset]


def _summary(advice: xr.Dataset) -> xr.Dataset:
    if not is_ofl(advice.attrs["quantity"]):
        raise InputError("The advice without each index is the OFL's. Leave out the quantity.")
    status = [name for name in ("b_bmsy", "f_fmsy") if name in advice]
    chances = [name for name in ("p_overfished", "p_overfishing") if name in advice]
    summary = advice[["ofl", "abc", *chances]].assign(
        {name: advice[name].sel(statistic="median", drop=True) for name in status}
    )
    summary["ofl_se"] = advice["optimum_se"].reindex(ra=[0.0]).item()
    return summary.drop_attrs()


def advice_without_each(
    study: Reruns,
    indices: Sequence[str],
    adviser: Adviser,
    cluster: LazyClient,
    progress: bool,
    options: Mapping[str, Any],
) -> xr.Dataset:
    """Return the advice from all the data, and then without each index, on ``left_out``.

    ``options`` go to `run`. The variables are those of `leave_out` that begin with `PREFIX`.
    """

    def advised(left_out: int | None) -> xr.Dataset:
        models, data = study.without_index(left_out)
        # What the user must hear of each run is kept with its advice.
        with tempfile.TemporaryDirectory() as folder, collected():
            store = Path(folder, "fits.zarr")
            cube = run(models, data, store, client=cluster, progress=False, **options)
            # The workers may not see this store, but this process does.
            with dask.config.set(scheduler="threads"):
                return adviser(cube)

    shown = Progress(progress)
    shown.note("Running the ensemble with all the data, and then without each index.")
    whole = advised(None)
    rows, reasons, warnings = [_summary(whole)], [""], [". ".join(grouped_warnings(whole))]
    for at, name in enumerate(indices):
        shown.note(f"Index {at + 1} of {len(indices)}, {name!r}")
        try:
            advice = advised(at)
            changed = set(whole["pivot"].values) ^ set(advice["pivot"].values)
            # Other models would show a change of the ensemble as one of the data.
            reason = (
                f"The base fit of {listing(sorted(changed))} fails in only one of the two runs."
            )
            reason *= bool(changed)
        except ClusterError:
            raise
        except CcdaError as error:
            reason = str(error)
        rows.append(np.nan * rows[0] if reason else _summary(advice))
        warnings.append("" if reason else ". ".join(grouped_warnings(advice)))
        reasons.append(reason)
    result = xr.concat(rows, "left_out").assign(
        reason=("left_out", reasons),
        warnings=("left_out", warnings),
        p=("model", whole["p"].reindex(pivot=study.names).values),
        replicates=whole.attrs["replicates"],
        settings=settings_of(whole),
    )
    return result.rename({name: f"{PREFIX}{name}" for name in result.data_vars})
