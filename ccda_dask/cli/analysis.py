"""Turning the analysis options into calls, and the results into text, JSON or CSV files."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from ccda_dask.advice.harvest import advice_of
from ccda_dask.advice.implied_ra import ra_of_policy
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.mass import mass_function
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.precision import replicates_needed
from ccda_dask.analysis.stored_options import completed, study_of
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.cli import advice_text, printing
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.cli.options import computing, given
from ccda_dask.core.errors import InputError, check_known, warn
from ccda_dask.core.probabilities import checked_groups, checked_probabilities, is_grouped
from ccda_dask.cube.interim import MOVED, interim_of, moved_on
from ccda_dask.cube.reading import open_cube
from ccda_dask.report.document import as_lists, document, usual_results


def chosen(cube: xr.Dataset, store: str, flags: dict[str, Any]) -> xr.Dataset:
    """Return the cube of the flags' models, with the steps of any study that they give."""
    if (models := flags.get("models")) is not None:
        check_known(models, cube["pivot"].values.tolist(), f"{store} has no model")
        cube = cube.sel(pivot=models, candidate=models)
    if flags["study"] is None:
        return cube
    # Only a study needs JAX.
    from ccda_dask.compute.own_steps import with_steps
    from ccda_dask.study.loading import load_study

    return with_steps(cube, load_study(flags["study"]).models)


def opened(store: str, flags: dict[str, Any]) -> xr.Dataset:
    """Open a store as the flags ask."""
    return chosen(open_cube(store), store, flags)


def options_of(flags: dict[str, Any], study: str, names: list[str]) -> Options:
    """Return the options that the flags ask for, over those under a study's [analysis]."""
    asked = given(flags, *(option.name for option in fields(Options)))
    options = Options(**completed(study, asked))
    if is_grouped(options.p):
        checked_groups(options.p, names)
    elif not isinstance(options.p, str | None):
        checked_probabilities(options.p, names)
    if flags.get("cross_validate") and options.method != "ccda":
        raise InputError("--cross-validate applies to CCDA's weights. Use --method ccda.")
    return options


def analysis_of(cube: xr.Dataset, flags: dict[str, Any]) -> Analysis:
    """Return the analysis that the flags ask for, with any weights that it borrows."""
    names = cube["pivot"].values.tolist()
    options = options_of(flags, study_of(cube), names)
    if given(flags, "weights_of", "weights_from"):
        source = open_cube(flags["weights_from"]) if flags["weights_from"] else cube
        # A list of probabilities is in this cube's order, which the other need not share.
        if sorted(source["pivot"].values) == sorted(names):
            source = source.sel(pivot=names, candidate=names)
        lent = replace(options, quantity=flags["weights_of"] or options.quantity)
        # The interim catches are of this store's years, and a parameter needs none.
        if flags["weights_from"] or lent.quantity not in MOVED:
            lent = replace(lent, interim=())
        options = replace(options, weights=Analysis(source, lent))
    return Analysis(cube, options)


def results_of(
    cube: xr.Dataset, flags: dict[str, Any]
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the Datasets by name, and the single numbers that were asked for."""
    analysis, flags = analysis_of(cube, flags), given(flags, *flags)
    result = advice_of(analysis)
    datasets, answers = usual_results(analysis.cube, result)
    if "tables" not in datasets and (flags.get("tables") or "csv" in flags):
        datasets["tables"] = risk_tables(analysis.cube, result).compute()
    if "csv" in flags:
        datasets["mass"] = mass_function(analysis.cube, result)
    if (splits := given(flags, "folds", "repeats")) or flags.get("cross_validate"):
        datasets["validation"] = analysis.cross_validation(**splits)
    for policy, value in given(flags, "buffer", "p_star").items():
        try:
            answers[f"{policy}_ra"] = ra_of_policy(analysis, **{policy: value})
        except InputError as error:
            if policy == "buffer":
                raise
            warn("no_ra", str(error))
    if "precision" in flags:
        answers["replicates_needed"] = replicates_needed(result, flags["precision"])
    return datasets, answers


def present(
    cube: xr.Dataset,
    store: str,
    flags: dict[str, Any],
    notices: Notices,
    sections: Sequence[printing.Section] = (),
    scheduler: str | None = None,
) -> None:
    """Analyse a cube, and print or write all that the flags ask for."""
    with notices.held(), computing(scheduler):
        datasets, answers = results_of(cube, flags)
        cube = moved_on(cube, interim_of(datasets["result"]))
        extras = {section.name: section.values for section in sections}
        if paths := printing.export(datasets | extras, flags["csv"]):
            tell(f"Wrote {len(paths)} tables in {flags['csv']}.")
        if flags["as_json"]:
            more = {name: as_lists(values) for name, values in extras.items()} | notices.as_json()
            printing.print_json(document(cube, store, datasets, answers) | more)
        else:
            advice_text.show(cube, store, datasets, answers, given(flags, *flags))
            for section in sections:
                section.show()
