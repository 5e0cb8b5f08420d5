"""What the CCMA paper's demos print besides the advice."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from ccda_dask.analysis.selection import quantities
from ccda_dask.analysis.sweep import quantity_sweep
from ccda_dask.cli.printing import Section, matrix

if TYPE_CHECKING:
    from ccda_dask.study.loading import Study


def _sweep(name: str, values: xr.Dataset, dim: str) -> Section:
    def show() -> None:
        own = values["weight"].sel(candidate=values["pivot"])
        matrix(
            "The weight that each pivot gives its own model",
            own.transpose(dim, ...),
            "{:.3f}".format,
        )
        others = values["relative_emse"].drop_sel(
            baseline=["equal weights", "weights p", "optimal"]
        )
        matrix("CCMA's change in EMSE from", others.transpose(dim, ...), "{:.3f}".format)

    return Section(name, values, show)


def _order_means(study: "Study", cube: xr.Dataset, options: dict[str, Any]) -> list[Section]:
    from ccda_dask.experiments.order_means import target_bias
    from ccda_dask.models.distributions import quantity_name

    models: Any = study.models
    orders = list(models[0].orders)
    sweep = quantity_sweep(cube, list(map(quantity_name, orders)), **options)
    bias = target_bias(models)

    def show_bias() -> None:
        for target in bias["target"].values:
            title = f"Relative bias of the target {target!r}, over 1,000 samples from the truth"
            matrix(title, bias["bias"].sel(target=target).T, "{:+.3f}".format)

    by_order = sweep.rename(quantity="order").assign_coords(order=orders)
    return [_sweep("sweep", by_order, "order"), Section("bias", bias, show_bias)]


def _recruitment(study: "Study", cube: xr.Dataset, options: dict[str, Any]) -> list[Section]:
    return [_sweep("sweep", quantity_sweep(cube, quantities(cube), **options), "quantity")]


EXTRAS = {"order-means": _order_means, "recruitment": _recruitment}
