"""Printing the advice and its evidence, with the answers that the flags ask for."""

from typing import Any

import xarray as xr

from ccda_dask.cli import printing
from ccda_dask.report.advice_summary import summary_of
from ccda_dask.report.numbers import percentile


def show(
    cube: xr.Dataset,
    store: str,
    datasets: dict[str, xr.Dataset],
    answers: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Print the advice, the status and the gist of the warnings, and then the evidence."""
    lenders = [options[key] for key in ("weights_of", "weights_from") if key in options]
    summary = summary_of(
        cube,
        datasets["result"],
        store=store,
        answers=_answer_lines(answers, options),
        lender=" in ".join(lenders),
        risks=datasets.get("tables"),
        all_risks=options["tables"],
        validation=datasets.get("validation"),
    )
    printing.show(summary)


def _answer_lines(answers: dict[str, Any], options: dict[str, Any]) -> list[str]:
    lines = []
    if "p_star_ra" in answers:
        level = percentile(options["p_star"])
        lines.append(f"The {level} percentile implies ra = {answers['p_star_ra']:.2f}.")
    if "buffer_ra" in answers:
        buffer = options["buffer"]
        lines.append(f"A buffer of {buffer:.1%} implies ra = {answers['buffer_ra']:.2f}.")
    if "replicates_needed" in answers:
        needed, error = answers["replicates_needed"], 100 * options["precision"]
        lines.append(f"A standard error of {error:g}% needs about {needed:,} replicates.")
    return lines
