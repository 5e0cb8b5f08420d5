"""The commands that write or run a study."""

import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.core.errors import InputError, suggestion

if TYPE_CHECKING:
    from ccda_dask.study.loading import Study

EXAMPLES = Path(__file__).parent.parent / "examples"


def _example(name: str) -> Path:
    known = sorted(path.parent.name for path in EXAMPLES.glob("*/study.toml"))
    if name not in known:
        raise InputError(f"There is no bundled study {name!r}. {suggestion(name, known)}")
    return EXAMPLES / name


def _warm_up(options: dict[str, Any]) -> None:
    from ccda_dask.compute import launching

    if options["scheduler"] is None:
        launching.warm_up()


def _fit_and_present(
    study: "Study", store: str, flags: dict[str, Any], notices: Notices, demo: str = ""
) -> None:
    from ccda_dask.analysis.engine import Analysis
    from ccda_dask.cli.analysis import options_of, present
    from ccda_dask.cli.demos import EXTRAS, Demo
    from ccda_dask.compute.cluster import LazyClient
    from ccda_dask.compute.runner import run
    from ccda_dask.experiments.precision import run_to_precision

    options = options_of(flags, study.models.study, [model.name for model in study.models])
    tell(*study.summary)
    with LazyClient(flags["scheduler"], flags["workers"]) as cluster:
        settings: dict[str, Any] = study.run | shared.given(flags, *shared.FITTING)
        settings["client"] = cluster
        if flags["precision"] is None:
            cube = run(study.models, study.data, store, **settings)
        else:
            settings |= shared.given(flags, "max_replicates")
            settings["analysis"] = lambda cube: Analysis(cube, options).result()
            cube = run_to_precision(study.models, study.data, store, flags["precision"], **settings)
        fitted = Demo(study.models, study.data, cube, store, cluster, flags, options)
        sections = EXTRAS[demo](fitted) if demo in EXTRAS else []
    present(cube, store, flags, notices, sections)


@click.command()
@click.argument("name", default="ccda")
@click.option("--trials", type=int, help="For the selectivity experiment. [default: 40]")
@shared.fitting
@shared.analysis
def demo(name: str, **options: Any) -> None:
    """Run a bundled study: ccda, order-means, recruitment, selectivity or r-tmb."""
    folder, notices = _example(name), Notices()
    _warm_up(options)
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
@click.argument("path", type=click.Path(path_type=Path), metavar="STUDY.toml|TABLE")
@click.option("--models", type=shared.names, metavar="LIST", help="For a table: schaefer,fox, ...")
@click.option("--year", metavar="COLUMN", help="The table's years, if not found by name.")
@click.option("--catch", metavar="COLUMN", help="The table's catch, if not found by name.")
@click.option("--indices", type=shared.names, metavar="LIST", help="The table's indices.")
@shared.decimal
@shared.fitting
@shared.analysis
def run(path: Path, **options: Any) -> None:
    """Fit a study, or some models to a table; store the fits; print the advice."""
    columns = shared.given(options, "year", "catch", "indices", "decimal")
    is_study = path.suffix.lower() == ".toml"
    if is_study and (columns or options["models"] is not None):
        raise click.UsageError("A study file names its own models and columns. Set them there.")
    if not is_study and not options["models"]:
        raise click.UsageError(f"Say which models to fit to {path}, as in --models schaefer,fox.")
    _warm_up(options)
    from ccda_dask.study.loading import load_study, table_study

    notices = Notices()
    with notices.caught():
        study = load_study(path) if is_study else table_study(path, options["models"], columns)
        store = options["store"] or f"{path.stem}.zarr"
        _fit_and_present(study, store, options, notices)
