"""``ccda retro``."""

from pathlib import Path
from typing import Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell


@click.command()
@click.option("--peels", type=int, default=4, show_default=True, help="Years to peel away.")
@click.option(
    "--store", metavar="PATH", help="The study's store, to keep the result for its report."
)
@shared.table
@shared.workers
@shared.scheduler
@shared.csv
@shared.as_json
def retro(path: Path, peels: int, **options: Any) -> None:
    """Retrospective bias and hindcast skill of a study's built-in models."""
    columns = shared.table_keys(path, options)
    shared.warm_up(options)
    from ccda_dask.cli import printing
    from ccda_dask.experiments.retrospective import retrospective
    from ccda_dask.report.summary import missing_statistics

    with Notices().caught() as notices:
        study = shared.study_of(path, columns, options)
        tell(*study.summary)
        result = retrospective(
            study.models,
            study.data,
            peels,
            store=options["store"],
            drop_failed=study.run["drop_failed"],
            client=options["scheduler"],
            workers=options["workers"],
        )
    printing.export({"retro": result}, options["csv"])
    if options["as_json"]:
        labels = {"models": result["model"], "years": result["year"], "indices": result["index"]}
        printing.print_json({**labels, "peels": peels, **result.data_vars, **notices.as_json()})
        return
    statistics = result[["mohns_rho", "mu2", "omega", "mad"]].rename(mohns_rho="Mohn's rho (mu1)")
    title = f"Relative error of the last year's biomass, over {peels} peels"
    printing.matrix(title, statistics.to_dataarray().T, printing.fixed)
    counts = zip(result["index"].values, result["predictions"].values, strict=True)
    mase = result["mase"].assign_coords(index=[f"{name} ({count})" for name, count in counts])
    title = "Hindcast MASE by index (predictions); below 1 beats the last observation"
    printing.matrix(title, mase, printing.fixed)
    for line in missing_statistics(result):
        printing.say(f"  {line}")
