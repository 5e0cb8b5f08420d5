"""``ccda check``."""

from pathlib import Path

import click

from ccda_dask.cli.notices import Notices, tell


@click.command()
@click.argument("path", type=click.Path(path_type=Path), metavar="STUDY.toml")
@click.option("--replicates", type=int, default=30, show_default=True, help="Refits of each model.")
def check(path: Path, replicates: int) -> None:
    """Check each model: the contract, repeatability, and recovery of its parameters."""
    from ccda_dask.cli.printing import matrix
    from ccda_dask.experiments.checking import check_model
    from ccda_dask.study.loading import load_study

    with Notices().caught():
        study = load_study(path)
        tell(*study.summary)
        for model in study.models:
            found = check_model(model, study.data, replicates=replicates)
            title = (
                f"{model.name} passes, and {found.attrs['converged']:.0%} of its refits converged"
            )
            matrix(title, found.to_dataarray().T)
