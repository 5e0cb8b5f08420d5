"""Turning the analysis options into calls, and the results into text, JSON or CSV files."""

import tomllib
from collections.abc import Sequence
from typing import Any

import xarray as xr

from ccda_dask.advice.averaged_inputs import compare_max_abc, has_inputs
from ccda_dask.advice.buffers import checked_p_star, checked_sigma
from ccda_dask.advice.harvest import advise
from ccda_dask.advice.implied import implied_ra
from ccda_dask.advice.question import Question
from ccda_dask.advice.trust import replicates_needed
from ccda_dask.analysis.chances import model_probabilities
from ccda_dask.analysis.mass import mass_function
from ccda_dask.analysis.selection import Rule, checked_ra
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.analysis.validation import cross_validate
from ccda_dask.cli import advice_text, printing
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.cli.options import computing, given
from ccda_dask.cube.reading import open_cube
from ccda_dask.errors import InputError, warn
from ccda_dask.report.export import export_tables

_RULE = ("keep", "max_gradient", "min_eigenvalue")


class Analysis:
    """The analysis that the flags ask for, over the defaults under a study's [analysis]."""

    def __init__(self, flags: dict[str, Any], study: str) -> None:
        defaults = {"quantity": "ofl", "ra": [0, 2], "method": "ccda"}
        stated = tomllib.loads(study).get("analysis", {})
        if flags["method"] == "ccda":
            stated.pop("target", None)
        self.options = defaults | stated | given(flags, *flags)

    def given(self, *keys: str) -> dict[str, Any]:
        """Return those of these options that are set."""
        return given(self.options, *keys)

    def check(self, names: list[str]) -> None:
        """Refuse what is wrong in the options alone, before any time is spent on fits."""
        checked_ra(self.options["ra"])
        Rule(**self.given(*_RULE))
        if "p_star" in self.options:
            checked_p_star(self.options["p_star"])
        checked_sigma(self.options.get("sigma", 0))
        if str(self.options.get("p")).lower() not in ("aic", "bic"):
            model_probabilities(xr.Dataset(), names, self.options.get("p"))
        if self.options.get("cross_validate") and self.options["method"] != "ccda":
            raise InputError("--cross-validate applies to CCDA's weights. Use --method ccda.")

    def plain(self, cube: xr.Dataset, quantity: str | None = None, ra: Any = None) -> xr.Dataset:
        """Return the result of `decide` or `average`."""
        options = self.options
        question = Question.checked(
            cube,
            quantity or options["quantity"],
            options.get("p"),
            options["method"],
            options.get("target"),
            rule=Rule(**self.given(*_RULE)),
        )
        return question.result(options["ra"] if ra is None else ra)

    def _borrowed_weights(self, cube: xr.Dataset) -> xr.DataArray | None:
        if not self.given("weights_of", "weights_from"):
            return None
        source = cube
        if "weights_from" in self.options:
            source, names = open_cube(self.options["weights_from"]), cube["pivot"].values
            # A list of probabilities is in this cube's order, which the other need not share.
            if sorted(source["pivot"].values) == sorted(names):
                source = source.sel(pivot=names, candidate=names)
        return self.plain(source, self.options.get("weights_of"), [0, *self.options["ra"]])[
            "weight"
        ]

    def advice(self, cube: xr.Dataset) -> xr.Dataset:
        """Return the result of `advise`."""
        keys = (
            "quantity",
            "ra",
            "p",
            "method",
            "target",
            "cap_at_median",
            "cap",
            "p_star",
            "sigma",
        )
        return advise(cube, weights=self._borrowed_weights(cube), **self.given(*keys, *_RULE))

    def results(self, cube: xr.Dataset) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """Return the Datasets by name, and the single numbers that were asked for."""
        options = self.options
        common = self.given("quantity", "p", *_RULE)
        method = self.given("method", "target")
        result = self.advice(cube)
        datasets = {"result": result}
        if options["tables"] or "csv" in options or options["method"] == "ccma":
            datasets["tables"] = risk_tables(cube, result).compute()
        if "csv" in options:
            datasets["mass"] = mass_function(cube, result)
        if options["cross_validate"] or self.given("folds", "repeats"):
            splits = self.given("ra", "folds", "repeats")
            datasets["validation"] = cross_validate(cube, **common, **splits).compute()
        answers: dict[str, Any] = {}
        for policy, value in self.given("buffer", "p_star").items():
            try:
                answers[f"{policy}_ra"] = implied_ra(cube, **common, **method, **{policy: value})
            except InputError as error:
                if policy == "buffer":
                    raise
                warn(str(error))
        if has_inputs(cube):
            compared = compare_max_abc(cube, **self.given("p", *_RULE))
            answers["max_abc"] = compared.to_series().to_dict()
        if "precision" in options:
            answers["replicates_needed"] = replicates_needed(result, options["precision"])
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
    analysis = Analysis(flags, cube.attrs.get("study", ""))
    analysis.check(cube["pivot"].values.tolist())
    with notices.held(), computing(scheduler):
        datasets, answers = analysis.results(cube)
        if "csv" in analysis.options:
            folder = analysis.options["csv"]
            named = datasets | {section.name: section.values for section in sections}
            paths = [
                path for name, each in named.items() for path in export_tables(each, folder, name)
            ]
            tell(f"Wrote {len(paths)} tables in {folder}.")
        if flags["as_json"]:
            document = advice_text.document(cube, store, datasets, answers)
            document |= {section.name: printing.as_lists(section.values) for section in sections}
            printing.print_json(document | {"warnings": notices.messages})
        else:
            for section in sections:
                section.show()
                printing.say()
            advice_text.show(cube, store, datasets, answers, analysis.options)
