"""``ccda retro`` and ``ccda leave-out``, which fit a study again to part of its data."""

from pathlib import Path
from typing import Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell

_keeping = click.option(
    "--store", metavar="PATH", help="The study's store, to keep the result for its report."
)


def _study(path: Path, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the study, and the arguments that the flags give its reruns."""
    if (path / "zarr.json").is_file():
        raise click.UsageError(
            f"{path} is a store, which holds no models to fit. Give the study, table or folder "
            f"that it was run from, and add --store {path}."
        )
    columns = shared.table_keys(path, options)
    shared.warm_up(options)
    study = shared.study_of(path, columns, options)
    tell(*study.summary)
    settings = {"client": options["scheduler"], "drop_failed": study.run["drop_failed"]}
    return study, settings | {name: options[name] for name in ("store", "workers")}


@click.command()
@click.option("--peels", type=int, default=4, show_default=True, help="Years to peel away.")
@_keeping
@shared.table
@shared.workers
@shared.scheduler
@shared.csv
@shared.as_json
def retro(path: Path, peels: int, **options: Any) -> None:
    """Retrospective bias and hindcast skill of a study's built-in models."""
    with Notices().caught() as notices:
        study, settings = _study(path, options)
        from ccda_dask.cli import printing
        from ccda_dask.experiments.retrospective import retrospective
        from ccda_dask.report.reruns import missing_statistics, rhos_of

        result = retrospective(study.models, study.data, peels, **settings)
    printing.export({"retro": result}, options["csv"])
    if options["as_json"]:
        labels = {"models": result["model"], "years": result["year"], "indices": result["index"]}
        printing.print_json({**labels, "peels": peels, **result.data_vars, **notices.as_json()})
        return
    rhos = rhos_of(result)
    statistics = result[["mohns_rho", "mu2", "omega", "mad"]].rename(mohns_rho="Mohn's rho (mu1)")
    what = "biomass" if len(rhos) == 1 else "spawning biomass"
    title = f"Relative error of the last year's {what}, over {peels} peels"
    printing.matrix(title, statistics.to_dataarray().T, printing.fixed)
    if len(rhos) > 1:
        printing.matrix("Mohn's rho", rhos.T, printing.fixed)
    counts = zip(result["index"].values, result["predictions"].values, strict=True)
    mase = result["mase"].assign_coords(index=[f"{name} ({count})" for name, count in counts])
    title = "Hindcast MASE by index (predictions); below 1 beats the last observation"
    printing.matrix(title, mase, printing.fixed)
    for line in missing_statistics(result):
        printing.say(f"  {line}")


@click.command("leave-out")
@_keeping
@click.option(
    "--replicates",
    type=int,
    help="Also give the ensemble's advice without each index, from this many replicates. Each "
    "index then costs a whole run.",
)
@shared.table
@shared.advice
@shared.workers
@shared.scheduler
@shared.csv
@shared.as_json
def leave_out(path: Path, replicates: int | None, **options: Any) -> None:
    """Refit a study's built-in models without each index or survey in turn."""
    if replicates is None and (flags := shared.among(shared.advice)):
        raise click.UsageError(
            f"{flags[0]} is for the ensemble's advice. Add --replicates for that."
        )
    with Notices().caught() as notices:
        study, settings = _study(path, options)
        from ccda_dask.advice.harvest import advice_of
        from ccda_dask.cli import printing
        from ccda_dask.cli.analysis import analysis_of, options_of
        from ccda_dask.experiments import leaving_out
        from ccda_dask.report.reruns import advice_table, left_out_tables, mean_left_out

        # This refuses a wrong flag before any fit.
        options_of(options, study.models.study, [model.name for model in study.models])
        settings |= {"replicates": replicates, **shared.given(study.run, "seed", "redraw")}
        settings["advice"] = lambda cube: advice_of(analysis_of(cube, options))
        result = leaving_out.leave_out(study.models, study.data, **settings)
    mean = mean_left_out(result, study.models.p)
    printing.export({"left_out": result, "left_out_mean": mean}, options["csv"])
    if options["as_json"]:
        labels = {"models": result["model"], "years": result["year"]}
        labels |= {"ra": result["ra"]} if replicates else {}
        values = {"left_out": result["left_out"], **result.data_vars, "mean": dict(mean.data_vars)}
        printing.print_json(labels | values | notices.as_json())
        return
    weights = "the study's probabilities before any update by AIC"
    for title, (header, *rows) in left_out_tables(result, study.models.p, weights).items():
        printing.table(title, header, rows)
    if replicates is None:
        printing.say("\nThese are base fits. For the ensemble's OFL and ABC, add --replicates 200.")
        return
    title, (header, *rows), notes = advice_table(result)
    printing.table(title, header, rows)
    for note in notes:
        printing.say(f"  {note}")
