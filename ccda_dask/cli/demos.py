"""What the demos work out and print besides the advice."""

from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import quantities
from ccda_dask.analysis.weights_by_quantity import quantity_sweep
from ccda_dask.cli.options import given
from ccda_dask.cli.printing import Section, fixed, matrix, table

if TYPE_CHECKING:
    from ccda_dask.compute.cluster import LazyClient


class Demo(NamedTuple):
    """A demo that has been fitted."""

    models: Any
    data: dict[str, Any]
    cube: xr.Dataset
    store: str
    cluster: "LazyClient"
    flags: dict[str, Any]
    options: Options

    def sweep(self, names: list[str]) -> xr.Dataset:
        """Return CCMA's results for each of some quantities."""
        cube = self.cube.compute(scheduler="threads")
        options = self.options
        return quantity_sweep(
            cube, names, p=options.p, target=options.target or "base", keep=options.keep
        )


def _sweep(values: xr.Dataset, dim: str) -> Section:
    def show() -> None:
        own = values["weight"].sel(candidate=values["pivot"])
        matrix("The weight that each pivot gives its own model", own.transpose(dim, ...), fixed)
        others = values["relative_emse"].drop_sel(
            baseline=["equal weights", "weights p", "optimal"]
        )
        title = "How CCMA changes the expected mean squared error, relative to each other approach"
        matrix(title, others.transpose(dim, ...), fixed)

    return Section("sweep", values, show)


def _order_means(demo: Demo) -> list[Section]:
    from ccda_dask.experiments.papers.order_means import target_bias
    from ccda_dask.models.distributions import quantity_name

    orders, bias = list(demo.models[0].orders), target_bias(demo.models)
    sweep = demo.sweep(list(map(quantity_name, orders))).rename(quantity="order")

    def show_bias() -> None:
        for target in bias["target"].values.tolist():
            title = f"Relative bias of the target {target!r}, over 1,000 samples from the truth"
            matrix(title, bias["bias"].sel(target=target).T, "{:+.3f}".format)

    return [_sweep(sweep.assign_coords(order=orders), "order"), Section("bias", bias, show_bias)]


def _recruitment(demo: Demo) -> list[Section]:
    names = [name for name in quantities(demo.cube) if name not in ("b_bmsy", "u_umsy")]
    return [_sweep(demo.sweep(names), "quantity")]


def _selectivity(demo: Demo) -> list[Section]:
    from ccda_dask.experiments.papers.selectivity import selectivity_experiment

    store = f"{demo.store.rstrip('/').removesuffix('.zarr')}-trials.zarr"
    options = given(demo.flags, "trials", "seed", "retry", "wait")
    trials = options.pop("trials", 40)
    experiment = selectivity_experiment(
        demo.models, demo.data, store, trials, demo.cluster, **options
    )

    def show() -> None:
        for truth, count in zip(
            experiment["truth"].values, experiment["trials"].values, strict=True
        ):
            statistics = experiment.drop_vars(["rank", "trials"]).sel(truth=truth)
            title = f"True state {truth}: DIC is from the first trial, and the rest from {count}"
            matrix(title, statistics.to_dataarray("statistic"), fixed)
        ordered = experiment["model"].values[experiment["rank"].values.argsort(axis=-1)]
        rows = (
            [name, *map(", ".join, row)]
            for name, row in zip(experiment["criterion"].values, ordered, strict=True)
        )
        table("The models, best first", ["criterion", *experiment["truth"].values], rows)

    return [Section("experiment", experiment, show)]


EXTRAS = {"order-means": _order_means, "recruitment": _recruitment, "selectivity": _selectivity}
