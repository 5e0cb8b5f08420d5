"""The advice and its evidence, as the commands print them and as a notebook shows them."""

from collections.abc import Iterator, Sequence

import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.harvest import advise
from ccda_dask.analysis.selection import cube_behind, is_ofl
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.core.display import Paragraph, Summary
from ccda_dask.core.errors import InputError, collected
from ccda_dask.cube.interim import interim_of, moved_on
from ccda_dask.report import advice_tables as tables
from ccda_dask.report import summary as sentences
from ccda_dask.report.numbers import fixed, number, percentile
from ccda_dask.report.tables import along


def advice_summary(cube: xr.Dataset, advice: xr.Dataset | None = None) -> Summary:
    """Show the advice and its evidence as ``ccda analyze`` does, with the warnings at the end.

    Parameters
    ----------
    cube
        The fits, from `run` or `open_cube`.
    advice
        A result of `advise` on that cube. By default it is ``advise(cube)``.

    Returns
    -------
    Summary
        A notebook displays it as tables, and ``print`` gives the command's text. Its figures are
        rounded, so take any that you compute with from the advice.
    """
    if _is_advice(cube):
        raise InputError("A summary needs the cube as well, as in advice_summary(cube, advice).")
    if advice is None:
        # The advice holds its warnings, and the summary shows them.
        with collected():
            advice = advise(cube)
    if not _is_advice(advice):
        raise InputError("A summary needs a whole result of advise, such as ccda.advise(cube).")
    cube = moved_on(cube_behind(cube, advice), interim_of(advice))
    analysed, held = int(advice["finished"].max()), cube.sizes["replicate"]
    if analysed != held and "pending" not in advice.attrs["warning_codes"].split():
        raise InputError(
            f"The advice is from {analysed:,} replicates, but the cube has {held:,}. Call advise "
            "on this cube again."
        )
    risks = risk_tables(cube, advice).compute() if advice.attrs["method"] == "ccma" else None
    parts = summary_of(cube, advice, risks=risks).parts
    if warnings := advice.attrs["warnings"].splitlines():
        parts.append(Paragraph("Warnings in full", warnings))
    return Summary(parts)


def _is_advice(value: object) -> bool:
    return isinstance(value, xr.Dataset) and "sigma_abc" in value and "ra" in value.dims


def summary_of(
    cube: xr.Dataset,
    advice: xr.Dataset,
    *,
    store: str = "",
    answers: Sequence[str] = (),
    lender: str = "",
    risks: xr.Dataset | None = None,
    all_risks: bool = False,
    validation: xr.Dataset | None = None,
) -> Summary:
    """Lay out the advice of a cube that has been moved on through any interim catches.

    ``answers`` are further lines of comparison, and ``lender`` is the source of borrowed weights.
    ``risks`` and ``validation`` are results of `risk_tables` and `cross_validate`.
    """
    method, quantity = advice.attrs["method"].upper(), advice.attrs["quantity"]
    size = f"{advice.sizes['pivot']} models, {cube.sizes['replicate']:,} replicates"
    caution = f"Warnings, gravest first, and in full at the end. {sentences.caution(advice)}"
    paragraphs = (
        _lead(cube, advice),
        Paragraph(caution.rstrip(), (f"{topic}." for topic in grouped_warnings(advice))),
        Paragraph("For comparison", [*_comparisons(advice), *answers]),
    )
    return Summary(
        [
            Paragraph(f"{method} of {quantity}: {size}" + f", in {store}" * bool(store)),
            *(paragraph for paragraph in paragraphs if paragraph.lines),
            tables.ensemble_table(advice),
            *tables.model_tables(cube, advice),
            *tables.weight_tables(advice, lender),
            *(() if risks is None else tables.approach_tables(risks, everything=all_risks)),
            *(() if validation is None else tables.validation_tables(validation)),
            tables.sensitivity_table(advice),
        ]
    )


def _lead(cube: xr.Dataset, advice: xr.Dataset) -> Paragraph:
    quantity = advice.attrs["quantity"]
    if is_ofl(quantity):
        year = f" for {advice.attrs['advice_year']}" if "advice_year" in advice.attrs else ""
        units = sentences.units_of(advice) or "the units of the catch"
        title, levels = f"Advice{year}, in {units}", list(_catch_limits(advice))
    else:
        title = "The estimate at each risk aversion"
        levels = [
            f"{quantity}  {number(at_ra['optimum'])}  (ra = {float(at_ra['ra']):g})"
            for at_ra in along(advice, "ra")
        ]
    remarks = (
        advice.attrs["basis"],
        sentences.timeline(advice.attrs),
        sentences.catch_line(advice),
        *sentences.status_lines(cube, advice),
        sentences.model_error_line(advice),
        advice.attrs["early_catches"],
        advice.attrs["lacks"],
    )
    return Paragraph(title, [*levels, *filter(None, remarks)])


def _held(limit: xr.DataArray) -> str:
    return f", held to {limit.item()}" if limit.item() else ""


def _catch_limits(advice: xr.Dataset) -> Iterator[str]:
    ends = " to ".join(number(advice[name], 3) for name in ("ofl_lower", "ofl_upper"))
    yield (
        f"OFL  {number(advice['ofl'])}  (ra = 0{_held(advice['ofl_limit'])}; "
        f"the ensemble's 90% range is {ends})"
    )
    for at_ra in along(advice, "ra"):
        if (ra := float(at_ra["ra"])) > 0:
            yield (
                f"ABC  {number(at_ra['abc'])}  (ra = {ra:g}{_held(at_ra['abc_limit'])}; "
                f"{sentences.buffer_words(at_ra)}; "
                f"the ensemble's {percentile(at_ra['abc_p_star'])} percentile)"
            )


def _comparisons(advice: xr.Dataset) -> Iterator[str]:
    if is_ofl(advice.attrs["quantity"]):
        yield from _p_star_rule(advice)
    if "ices_advice" in advice:
        catch = advice["ices_advice"]
        yield f"The ICES rule gives {number(catch)}. {catch.attrs['reason']}".rstrip()
    if "max_abc" in advice:
        yield sentences.max_abc_line(advice)


def _p_star_rule(advice: xr.Dataset) -> Iterator[str]:
    level, place = advice.attrs["p_star_level"], advice["sigma_abc_place"]
    yield (
        f"The ensemble's {percentile(level)} percentile is {number(advice['p_star_abc'])}, and "
        f"its log-scale standard deviation (sigma) is {fixed(advice['implied_sigma'])}."
    )
    if advice["sigma_abc"].isnull():
        return
    sigma, catch = fixed(advice.attrs["sigma"]), number(advice["sigma_abc"])
    yield f"The P* rule, with sigma = {sigma} and P* = {level:g}, gives {catch}."
    if place > 0.5:
        yield (
            f"That catch is at the ensemble's {percentile(place)} percentile, since the rule takes "
            "the OFL for a median when it is a mean."
        )
    for at_ra in along(advice, "ra"):
        if at_ra["buffer_p_star"].notnull():
            buffer, p_star = float(at_ra["buffer"]), fixed(at_ra["buffer_p_star"])
            yield f"To give the ABC's buffer of {buffer:.1%}, that rule needs P* = {p_star}."
