"""``ccda evaluate``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.core.errors import check_known

if TYPE_CHECKING:
    import xarray as xr

    from ccda_dask.study.loading import Study


def _chosen(models: list[Any], names: list[str] | None) -> list[Any]:
    known = {model.name: model for model in models}
    check_known(names or (), known, "The study has no model")
    return [known[name] for name in names or known]


def _of_store(address: str, study: Path | None) -> "Study":
    from ccda_dask.cube.reading import open_cube
    from ccda_dask.experiments.stored_study import data_of, models_of
    from ccda_dask.study.loading import Study

    cube = open_cube(address)
    data, given = data_of(cube), shared.study_of(study, None, {}).models if study else None
    run = {key: cube.attrs[key] for key in ("seed", "redraw")}
    return Study(models_of(cube, given), data, None, run, [])


def _study(path: Path, options: dict[str, Any]) -> tuple["Study", list[str] | None]:
    """Return the study of a store, a file or a folder, and the names of any models to choose."""
    # A path has only one of the two slashes of a URL.
    address = re.sub(r"^(\w\w+):/", r"\1://", str(path))
    is_store = address != str(path) or (path / "zarr.json").is_file()
    is_table = not (is_store or path.is_dir() or path.suffix.lower() == ".toml")
    if options["study"] and not is_store:
        raise click.UsageError("--study gives the models of a store. Leave it out.")
    # A table's --models are types of model. Anything else has models, among which they choose.
    flags, names = (options, None) if is_table else (options | {"models": None}, options["models"])
    if is_store:
        if flags := shared.given(flags, *shared.OF_TABLES):
            flag = next(iter(flags)).replace("_", "-")
            raise click.UsageError(f"A store holds its own data and models, and takes no --{flag}.")
        return _of_store(address, options["study"]), names
    return shared.study_of(path, shared.table_keys(path, flags), flags), names


def _show(scores: "xr.Dataset", store: str) -> None:
    from ccda_dask.cli import printing
    from ccda_dask.experiments.evaluation import MEASURES

    title = f"{int(scores['trials'].sum())} data sets from {scores.sizes['truth']} truths"
    by_ra = [name for name in MEASURES if "ra" in scores[name].dims]
    tables = {f"{title}, in {store}": (scores, [name for name in MEASURES if name not in by_ra])}
    for ra in scores["ra"].values if by_ra else ():
        tables[f"The ABC at ra = {ra:g}"] = scores.sel(ra=ra), by_ra
    for heading, (part, names) in tables.items():
        means, errors = (part[[name + end for name in names]].to_dataarray() for end in ("", "_se"))
        cells = printing.with_errors(means, errors.values)
        printing.matrix(f"{heading} (standard error)", cells.T, str)
    printing.say()
    for name, meaning in MEASURES.items():
        printing.say(f"  {name}: {meaning}")
    sigma = scores.attrs["sigma"]
    printing.say(f"  The P* rule starts from the best model, with sigma = {sigma:g}.")


@click.command()
@shared.table
@click.option("--trials", type=int, help="Data sets, shared among the truths. [default: 200]")
@click.option("--replicates", type=int, help="Of the bootstrap in each trial. [default: 100]")
@click.option("--truth", type=shared.names, metavar="LIST", help="[default: every model in turn]")
@click.option("--quantity", help="[default: the study's, else ofl]")
@click.option(
    "--ra",
    type=shared.numbers,
    metavar="LIST",
    help="Of the ABC. The same fits serve them all. [default: the study's first above 0, else 2]",
)
@click.option("--p", type=shared.probabilities, metavar="P", help="For CCDA and CCMA.")
@click.option("--sigma", type=float, help="For the P* rule. [default: 0.5]")
@click.option("--p-star", type=shared.share, metavar="P*", help="[default: 0.45]")
@shared.model_error
@click.option("--store", metavar="PATH", help="[default: NAME-evaluation.zarr]")
@click.option("--seed", type=int, help="[default: the study's or the store's, else 1]")
@shared.redraw
@shared.study
@shared.workers
@shared.scheduler
@shared.csv
@shared.as_json
def evaluate(path: Path, **options: Any) -> None:
    """Test CCDA and its rivals on data drawn from a known truth.

    It takes a study file, a table, a folder, or the store of a run. For any but a table, --models
    chooses the ensemble among the study's models.
    """
    shared.warm_up(options)
    import numpy as np

    from ccda_dask.cli import printing
    from ccda_dask.experiments import evaluation
    from ccda_dask.models.contract import Ensemble

    notices, store = Notices(), options["store"] or f"{path.absolute().stem}-evaluation.zarr"
    with notices.caught():
        study, names = _study(path, options)
        tell(*study.summary)
        members = _chosen(study.models, names)
        stated = study.analysis
        settings = shared.given(stated, "quantity", "p", "model_error")
        averse = [ra for ra in np.ravel(stated.get("ra", [])).tolist() if ra > 0]
        if ras := options["ra"] or averse[:1]:
            settings["ra"] = ras if ras[1:] else ras[0]
        if study.models.p:
            p = {model.name: study.models.p[model.name] for model in members}
            members = Ensemble(members, {n: each / (sum(p.values()) or 1) for n, each in p.items()})
        keys = ("trials", "replicates", "quantity", "p", "sigma", "p_star", "seed", "workers")
        settings |= shared.given(study.run, "seed", "redraw", "drop_failed") | shared.given(
            options, *keys, "redraw", "model_error"
        )
        truths = _chosen(study.models, options["truth"])
        scores = evaluation.evaluate(
            members, study.data, store, truths=truths, client=options["scheduler"], **settings
        )
    printing.export({"evaluation": scores}, options["csv"])
    if options["as_json"]:
        values = {str(name): scores[name] for name in scores.variables}
        printing.print_json({"store": store, **scores.attrs, **values, **notices.as_json()})
    else:
        _show(scores, store)
