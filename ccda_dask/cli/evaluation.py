"""``ccda evaluate``."""

from pathlib import Path
from typing import Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.core.errors import check_known


def _chosen(models: list[Any], names: list[str] | None) -> list[Any]:
    known = {model.name: model for model in models}
    check_known(names or (), known, "The study has no model")
    return [known[name] for name in names or known]


@click.command()
@click.argument("path", type=click.Path(path_type=Path), metavar="STUDY.toml")
@click.option("--trials", type=int, help="Data sets, shared among the truths. [default: 200]")
@click.option("--replicates", type=int, help="Of the bootstrap in each trial. [default: 100]")
@click.option("--truth", type=shared.names, metavar="LIST", help="[default: every model in turn]")
@click.option("--models", type=shared.names, metavar="LIST", help="The ensemble. [default: all]")
@click.option("--quantity", help="[default: the study's, else ofl]")
@click.option("--ra", type=float, help="Of the ABC. [default: the study's first above 0, else 2]")
@click.option("--p", type=shared.probabilities, metavar="P", help="For CCDA and CCMA.")
@click.option("--sigma", type=float, help="For the P* rule. [default: 0.5]")
@click.option("--p-star", type=shared.share, metavar="P*", help="[default: 0.45]")
@shared.model_error
@click.option("--store", metavar="PATH", help="[default: NAME-evaluation.zarr]")
@click.option("--seed", type=int, help="[default: the study's or the store's, else 1]")
@shared.redraw
@shared.workers
@shared.scheduler
@shared.csv
@shared.as_json
def evaluate(path: Path, **options: Any) -> None:
    """Test CCDA and its rivals on data drawn from a known truth."""
    shared.warm_up(options)
    import numpy as np

    from ccda_dask.cli import printing
    from ccda_dask.experiments import evaluation
    from ccda_dask.models.contract import Ensemble
    from ccda_dask.study.loading import load_study

    notices, store = Notices(), options["store"] or f"{path.stem}-evaluation.zarr"
    with notices.caught():
        study = load_study(path)
        tell(*study.summary)
        members = _chosen(study.models, options["models"])
        stated = study.analysis
        settings = shared.given(stated, "quantity", "p", "model_error")
        if averse := [ra for ra in np.ravel(stated.get("ra", [])).tolist() if ra > 0]:
            settings["ra"] = averse[0]
        if study.models.p:
            p = {model.name: study.models.p[model.name] for model in members}
            members = Ensemble(members, {n: each / (sum(p.values()) or 1) for n, each in p.items()})
        keys = ("trials", "replicates", "quantity", "ra", "p", "sigma", "p_star", "seed", "workers")
        settings |= shared.given(study.run, "seed", "redraw") | shared.given(
            options, *keys, "redraw", "model_error"
        )
        truths = _chosen(study.models, options["truth"])
        found = evaluation.evaluate(
            members, study.data, store, truths=truths, client=options["scheduler"], **settings
        )
    printing.export({"evaluation": found}, options["csv"])
    if options["as_json"]:
        values = {str(name): found[name] for name in found.variables}
        printing.print_json({"store": store, **found.attrs, **values, **notices.as_json()})
        return
    means, errors = (found[[n + end for n in evaluation.MEASURES]] for end in ("", "_se"))
    title = f"{int(found['trials'].sum())} data sets from {found.sizes['truth']} truths, in {store}"
    cells = printing.with_errors(means.to_dataarray(), errors.to_dataarray().values)
    printing.matrix(f"{title} (standard error)", cells.T, str)
    printing.say()
    for name, meaning in evaluation.MEASURES.items():
        printing.say(f"  {name}: {meaning}")
    printing.say(
        f"  The P* rule starts from the best model, with sigma = {found.attrs['sigma']:g}."
    )
