"""The commands that write or run a study."""

import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.core.errors import InputError, check_known

if TYPE_CHECKING:
    import xarray as xr

    from ccda_dask.study.loading import Study

EXAMPLES = Path(__file__).parent.parent / "examples"


def _example(name: str) -> Path:
    known = sorted(path.parent.name for path in EXAMPLES.glob("*/study.toml"))
    check_known([name], known, "There is no bundled study")
    return EXAMPLES / name


def _fitted(study: "Study", store: str, flags: dict[str, Any], **settings: Any) -> "xr.Dataset":
    """Run a study as the flags ask."""
    from ccda_dask.cli.analysis import analysis_of, options_of
    from ccda_dask.compute.resuming import continued
    from ccda_dask.compute.runner import run
    from ccda_dask.cube.labels import labels_in
    from ccda_dask.cube.location import Location
    from ccda_dask.cube.manifest import read_manifest
    from ccda_dask.experiments.precision import run_to_precision
    from ccda_dask.study.spec import labelled

    models, stored = continued(study.models, Location(store)), read_manifest(Location(store))
    # A run that only adds replicates need not repeat the name and the units.
    earlier = stored.study if stored else ""
    labels = labels_in(earlier) | labels_in(models.study) | shared.given(flags, *shared.LABELS)
    models.study = labelled(models.study or earlier, **labels)
    options_of(flags, models.study, [model.name for model in models])  # Refuse before any fit.
    settings |= study.run | shared.given(flags, *shared.FITTING)
    if flags["precision"] is None:
        return run(models, study.data, store, **settings)
    settings |= shared.given(flags, "max_replicates")
    settings["analysis"] = lambda cube: analysis_of(cube, flags).result()
    return run_to_precision(models, study.data, store, flags["precision"], **settings)


def _fit_and_present(
    study: "Study", store: str, flags: dict[str, Any], notices: Notices, demo: str = ""
) -> None:
    from ccda_dask.cli.analysis import options_of, present
    from ccda_dask.cli.demos import EXTRAS, Demo
    from ccda_dask.compute.cluster import LazyClient

    tell(*study.summary)
    with LazyClient(flags["scheduler"], flags["workers"]) as cluster:
        cube, sections = _fitted(study, store, flags, client=cluster), []
        if demo in EXTRAS:
            options = options_of(flags, study.models.study, cube["pivot"].values.tolist())
            finished = Demo(study.models, study.data, cube, store, cluster, flags, options)
            sections = EXTRAS[demo](finished)
    present(cube, store, flags, notices, sections)


@click.command()
@click.argument("name", default="ccda")
@click.option("--trials", type=int, help="For the selectivity experiment. [default: 40]")
@shared.fitting
@shared.analysis
def demo(name: str, **options: Any) -> None:
    """Run a bundled study: ccda, order-means, recruitment, selectivity, r-tmb or simulated-cod."""
    folder, notices = _example(name), Notices()
    shared.warm_up(options)
    from ccda_dask.study.loading import load_study

    with notices.caught():
        store = options["store"] or f"{name}-demo.zarr"
        _fit_and_present(load_study(folder / "study.toml"), store, options, notices, name)


@click.command()
@click.argument("name_and_folder", nargs=-1, required=True, metavar="[NAME] DIR")
def init(name_and_folder: tuple[str, ...]) -> None:
    """Write a bundled study's files, commented, as a starting point."""
    if len(name_and_folder) > 2:
        raise click.UsageError("Give a folder, or a study's name and a folder.")
    *name, target = name_and_folder
    sources = sorted(path for path in _example(*name or ["ccda"]).iterdir() if path.is_file())
    folder = Path(target)
    for path in (folder / source.name for source in sources):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists, and is left as it is. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            shutil.copyfile(source, folder / source.name)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    click.echo(f"Wrote {', '.join(source.name for source in sources)} in {folder}.")
    click.echo(f"Run it with: ccda run {shlex.quote(str(folder / 'study.toml'))}")


@click.command()
@shared.table
@click.option(
    "--by", metavar="COLUMN", help="Run each stock of the table, into the folder --store."
)
@shared.labels
@shared.fitting
@shared.analysis
def run(path: Path, **options: Any) -> int:
    """Fit a study, or a table's stock or stocks; store the fits; print the advice."""
    columns = shared.table_keys(path, options)
    shared.warm_up(options)
    from ccda_dask.cli.stocks import run_and_present
    from ccda_dask.study.tables import StockTable

    with Notices().caught() as notices:
        if columns is not None and options["by"] is not None:
            table = StockTable(
                path, options["models"], shared.given(options, *shared.KNOWN), columns
            )
            folder = options["store"] or f"{path.stem}-stores"
            return run_and_present(table, folder, options, notices, _fitted)
        study = shared.study_of(path, columns, options)
        name = path.resolve().name if path.is_dir() else path.stem
        _fit_and_present(study, options["store"] or f"{name}.zarr", options, notices)
    return 0
