"""What weakens a piece of advice, in words, each with a code that never changes."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import compress

import numpy as np
import xarray as xr

from ccda_dask.advice import data_checks, stock_checks
from ccda_dask.advice.priors import prior_changes
from ccda_dask.advice.remarks import doubted_bases, fixed_priors
from ccda_dask.advice.residual_checks import fit_checks, has_residuals, misfits, tested_residuals
from ccda_dask.advice.sensitivity import AIC_ROW, optima_of
from ccda_dask.advice.wording import amount, percent
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.loss import deviation
from ccda_dask.analysis.model_probabilities import keeps_penalties
from ccda_dask.analysis.sample import Part, Sums
from ccda_dask.analysis.uncertainty import HANDFUL
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import listing
from ccda_dask.core.probabilities import is_grouped
from ccda_dask.core.status import Status
from ccda_dask.cube.evidence import (
    RECENT_YEARS,
    assumptions_of,
    catches_of,
    lacks_evidence,
    part_of,
)
from ccda_dask.readers.stock.names import is_stock_size

NOTABLE_CHANGE = 0.03
# A shift is held against the buffer, or against this where no ABC is asked for.
_NOTABLE_BIAS = 0.2
_NARROW = 0.8
_REJECTED = 10.0
# A model with less probability than this cannot move the advice.
NEGLIGIBLE = 0.01
_FEW_USABLE = 100
_PRIOR_DRIVEN = 0.2
_FAR_ABOVE = 3.0
RHO_LIMITS = -0.15, 0.2
_LOW_SHARE = 0.7
_DOMINANT_SHARE = 0.25


def _probable(result: xr.Dataset, found: xr.Dataset) -> xr.Dataset:
    """Keep the models that hold enough probability to move the advice."""
    return found.isel(model=result["p"].sel(pivot=found["model"].values).values >= NEGLIGIBLE)


def _misfit(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if has_residuals(fits := part_of(analysis.cube, "fits")):
        yield from misfits(_probable(result, fit_checks(fits)))


def _odd_catch(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if catches := catches_of(analysis.cube):
        yield from data_checks.odd_catches(catches["year"].values, catches["catch_series"].values)


def _stale_index(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    fits, catches = part_of(analysis.cube, "fits"), catches_of(analysis.cube)
    if catches and has_residuals(fits):
        fitted = tested_residuals(fits)[0].max("model").T
        years, series = catches["year"].values, catches["catch_series"].values
        yield from data_checks.stale_indices(years, series, fitted.values)


def _implausible(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if fits := part_of(analysis.cube, "fits"):
        yield from stock_checks.implausible(_probable(result, fits))


def _unchecked(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if lacks_evidence(analysis.cube):
        yield (
            "This cube does not carry its store's catches and base fits by year, so the advice has "
            "no year, and is not checked against them. Open the store with ccda.open_cube."
        )


def _estimated_index(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    names = part_of(analysis.cube, "fits").indexes.get("index", [])
    if found := list(filter(is_stock_size, names)):
        yield (
            f"By its name, the index {listing(found)} may be an assessment's estimate, and not a "
            "survey. If so, it was itself fitted to these catches: this advice is no independent "
            "check of that assessment, and its intervals are too narrow. If it is a survey, put "
            "that word in its name."
        )


def _retrospective(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if "mohns_rho" not in (retro := part_of(analysis.cube, "retrospective")):
        return
    rho, (low, high) = _probable(result, retro)["mohns_rho"].to_series(), RHO_LIMITS
    for strong, way, level in (rho[rho > high], "down", "high"), (rho[rho < low], "up", "low"):
        if words := ", ".join(f"{each:+.2f} for {name!r}" for name, each in strong.items()):
            yield (
                f"Mohn's rho is {words}. Each new year of data has revised the biomass {way}, so "
                f"this OFL may be too {level} as well."
            )


def _moves(result: xr.Dataset, changes: Array, noise: Array | float = 0) -> str:
    """Word the changes of the optima that are large enough to matter, and exceed the ``noise``."""
    is_small = abs(changes) <= np.fmax(NOTABLE_CHANGE, noise)
    return " and ".join(
        f"{'has no value' if np.isnan(change) else f'moves by {percent(change)}'} at ra = {ra:g}"
        for ra, change in zip(result["ra"].values[~is_small], changes[~is_small], strict=True)
    )


def _base_fits(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    cube = analysis.cube
    if "base_message" in cube:
        said = cube["base_message"].to_series()
        for message, models in said[said != ""].groupby(said, sort=False):
            yield f"Base fit of {listing(models.index)}: {message}"


def _dropped(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    for model, reason in json.loads(analysis.cube.attrs.get("dropped", "{}")).items():
        yield f"Model {model!r} is left out of the ensemble, because its base fit failed: {reason}"


def _interim_short(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if count := int(result.get("interim_short", 0)):
        share = float(result["p_interim_short"])
        chance = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        refits = int(result["usable"].sum()) * result.sizes["candidate"]
        yield (
            f"An interim catch cannot be taken from {count:,} of the {refits:,} refits, which hold "
            f"{chance} of the ensemble. Each gives all that it "
            "can and is left nearly empty, which can pull the ABC down far more than the OFL. If "
            "that is many, check the catch and its units."
        )


def _prior_driven(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    name = analysis.options.quantity
    if f"base_{name}" not in analysis.cube:
        return
    changes = prior_changes(analysis.cube, name, result["p"].values)
    if words := "; ".join(
        f"by {percent(change)} if the median of the prior on {prior} is {factor:.2f} times as large"
        for prior, (factor, change) in changes.items()
        if abs(change) > _PRIOR_DRIVEN
    ):
        yield (
            f"The advice rests on its priors. The base {name} moves {words}. Set those priors from "
            "what is known of the stock."
        )


def _far_above_catch(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    if "recent_catch" not in result:
        return
    ofl, recent, facts = float(result["ofl"]), float(result["recent_catch"]), []
    catch = result["catch_series"].dropna("year").values
    if ofl > _FAR_ABOVE * recent:
        times = f"{ofl / recent:.1f} times" if recent else "above"
        facts.append(f"{times} the mean of the last {RECENT_YEARS} catches ({amount(recent)})")
    if ofl > catch.max():
        facts.append(f"above the largest catch ever taken ({amount(catch.max())})")
    if facts:
        yield (
            f"The OFL is {', and '.join(facts)}. Models can take a small stock for a large one "
            "that is lightly fished. Do not raise the catch that far without other evidence."
        )


def _old_rules(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    cube, faults = analysis.cube, []
    if keeps_penalties(cube):
        faults.append("every refit kept the same priors and penalties, and AIC misjudges them")
    is_first = cube.attrs.get("ccda_format_version") == 1
    if is_first and (cut := float((cube["status"] == Status.ITERATION_LIMIT).mean())) > 0.01:
        faults.append(f"{cut:.0%} of the refits were stopped partway")
    if faults:
        yield (
            f"This store has the rules of format 1: {'; '.join(faults)}. The advice may be more "
            "certain than it should be. Run the study into a new store."
        )


def loses_replicates(result: xr.Dataset) -> bool:
    """Say whether failed fits leave some pivot with too small a share of its replicates."""
    return bool((result["usable"] < _LOW_SHARE * result["finished"]).any())


def _usable(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    usable, finished = result["usable"].values, result["finished"].values
    worst = int((usable / finished).argmin())
    if loses_replicates(result):
        blamed = result["failed"].isel(pivot=worst).idxmax().item()
        yield (
            f"Few replicates are usable: {usable[worst]} of {finished[worst]} for pivot "
            f"{result['pivot'].values[worst]!r}, where candidate {blamed!r} fails most. The advice "
            "describes only the data sets that every model could fit."
        )
    elif usable.min() < _FEW_USABLE:
        yield (
            f"Few replicates are usable: {usable.min()} for pivot "
            f"{result['pivot'].values[usable.argmin()]!r}. Run enough for {_FEW_USABLE} or more."
        )


def _own_spread(analysis: Analysis, ra: float) -> Array:
    """Return the sd of each model's own refits: on the log scale, unless ``ra`` is 0."""
    sample = analysis.sample
    centres = sample.centres(ra)

    def sums(part: Part) -> Sums:
        own = sample.own[part.pivot]
        return {"squares": (deviation(part.rows[:, own], centres[part.pivot, own], ra) ** 2).sum()}

    return np.sqrt(sample.reduce(sums)["squares"] / (sample.usable - 1))


def _by_model(result: xr.Dataset, chosen: Array, words: Iterable[str]) -> str:
    chosen = chosen & (result["p"].values >= NEGLIGIBLE)
    pairs = compress(zip(words, result["pivot"].values, strict=True), chosen)
    return ", ".join(f"{word} for {str(name)!r}" for word, name in pairs)


@np.errstate(all="ignore")
def bias_of(analysis: Analysis) -> tuple[Array, Array]:
    """Return how far each model's own refits lie from its base fit, and the Monte Carlo error."""
    sample = analysis.sample
    base = np.asarray(analysis.cube.get(f"base_{analysis.options.quantity}", np.nan))
    shift = sample.centres(0)[np.arange(sample.own.size), sample.own] / base - 1
    return shift, _own_spread(analysis, 0) / abs(base) / np.sqrt(sample.usable)


def _bias(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    name, buffers = analysis.options.quantity, result["buffer"].dropna("ra").values
    allowed, shift = buffers.min() if buffers.size else _NOTABLE_BIAS, result["bias"].values
    large = abs(shift) > np.fmax(allowed, 3 * result["bias_se"].values)
    if words := _by_model(result, large, map(percent, shift)):
        size = f"That is more than the buffer of {allowed:.1%}. " if buffers.size else ""
        yield (
            f"Refits to a model's own simulations do not centre on its base {name}: their mean "
            f"differs by {words}. {size}The ensemble is made of refits, and so carries that shift."
        )


def _narrow(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    cube, sample, name = analysis.cube, analysis.sample, analysis.options.quantity
    if f"base_{name}_se" not in cube or f"{name}_se" in cube:
        return
    with np.errstate(all="ignore"):
        is_positive = sample.extremes[0] > 0
        unit = cube[f"base_{name}"].values if is_positive else 1
        ratio = _own_spread(analysis, int(is_positive)) * unit / cube[f"base_{name}_se"].values
    # The margin is two Monte Carlo errors of a standard deviation.
    narrow = ratio * (1 + np.sqrt(2 / sample.usable)) < _NARROW
    if words := _by_model(result, narrow, map("{:.0%}".format, ratio)):
        remedy = (
            "If it has priors or penalties, run the study into a new store with --redraw all."
            if cube.attrs.get("redraw") == "observations"
            else "Look for failed refits, a weak base fit, or a prior not marked as a Penalty."
        )
        yield (
            f"Refits to a model's own simulations spread less than the standard error of its base "
            f"{name}: {words}. The ensemble may be too certain, and the buffer too small. {remedy}"
        )


def _aic(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    models = json.loads(analysis.cube.attrs.get("model_fingerprints", "{}")).values()
    p = analysis.options.p
    rule = p if isinstance(p, str) else "aic" if is_grouped(p) else "equal"
    is_used = rule != "equal" or rejected_models(result).any()
    if is_used and len({each["code"] for each in models}) > 1:
        yield (
            f"{'BIC' if rule == 'bic' else 'AIC'} compares likelihoods from different code. It is "
            "right only if they all keep the same constants, and are densities of the same form "
            "of the data."
        )


def rejected_models(result: xr.Dataset) -> Array:
    """Mark the models that the data reject, if together they hold any probability."""
    rejected = (result["delta_aic"].values > _REJECTED) & (result["p"].values > 0)
    return rejected & (result["p"].values[rejected].sum() >= NEGLIGIBLE)


def _probabilities(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    p, rejected = result["p"].values, rejected_models(result)
    if not rejected.any():
        return
    rest = np.where(rejected, 0, p)
    without = analysis.changed(p=rest / rest.sum() if rest.any() else "aic")
    with np.errstate(all="ignore"):
        moves = _moves(result, optima_of(without) / result["optimum"].values - 1)
    remedy = (
        f"Let the probabilities learn from the data with --p {'updated' if rest.any() else 'aic'}."
    )
    if is_grouped(analysis.options.p):
        remedy = "The study fixes their group's probability. Leave them out if you doubt them too."
    if moves:
        yield (
            f"The data reject {listing(result['pivot'].values[rejected])} by more than "
            f"{_REJECTED:g} AIC units, yet {p[rejected].sum():.0%} of the probability is there. "
            f"Without it, {analysis.options.quantity} {moves}. {remedy}"
        )


def _kept_fits(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    rows = zip(
        *(result[name].values for name in ("rule", "rule_change", "rule_usable")), strict=True
    )
    # A rule that only drops some replicates moves the optimum by chance too.
    noise, usable = 2 * abs(result["optimum_se"] / result["optimum"]).values, result["usable"].sum()
    if words := " ".join(
        f"With {rule}, {analysis.options.quantity} {moves}."
        for rule, changes, kept in rows
        if rule != AIC_ROW and (moves := _moves(result, changes, noise if 0 < kept < usable else 0))
    ):
        yield (
            f"The advice is sensitive to which fits are kept. {words} The standard errors do not "
            "include this."
        )


def _extremes(analysis: Analysis, result: xr.Dataset) -> Iterator[str]:
    usable = int(result["usable"].sum())
    # In a small sample any handful is a large share, and another warning has said enough. The
    # replicates of an improbable pivot hardly add to the sample.
    if (effective := 1 / float((result["p"] ** 2 / result["usable"]).sum())) < 10 * HANDFUL:
        return
    expected = min(10 * HANDFUL / effective, 0.8)
    columns = (result[name].values for name in ("ra", "risk_share_of_few", "optimum_shift_by_few"))
    for ra, share, shift in zip(*columns, strict=True):
        if share > max(_DOMINANT_SHARE, expected):
            yield (
                f"A handful of estimates dominate the risk at ra = {ra:g}: {HANDFUL} of "
                f"{usable} replicates make up {share:.0%} of it, and so steer the weights."
            )
        if not abs(shift) <= max(NOTABLE_CHANGE, expected / 4):
            yield (
                f"A handful of estimates dominate the order mean at ra = {ra:g}: without the "
                f"{HANDFUL} most extreme, {analysis.options.quantity} would move by "
                f"{percent(shift)}."
            )


# The gravest come first.
_CHECKS: dict[str, Callable[[Analysis, xr.Dataset], Iterator[str]]] = {
    "ofl_basis": lambda analysis, _: doubted_bases(analysis.cube, analysis.options.quantity),
    "unchecked": _unchecked,
    "odd_catch": _odd_catch,
    "interim_short": _interim_short,
    "misfit": _misfit,
    "stale_index": _stale_index,
    "implausible": _implausible,
    "above_max_abc": lambda _, result: stock_checks.above_max_abc(result),
    "depleted": lambda _, result: stock_checks.depleted(result),
    "base_fit": _base_fits,
    "retrospective": _retrospective,
    "far_above_catch": _far_above_catch,
    "prior_driven": lambda analysis, result: _prior_driven(analysis.before_interim, result),
    "few_usable": _usable,
    "kept_fits": _kept_fits,
    "dropped": _dropped,
    "extreme_estimates": _extremes,
    "probabilities": _probabilities,
    "old_rules": _old_rules,
    "narrow": lambda analysis, result: _narrow(analysis.before_interim, result),
    "estimated_index": _estimated_index,
    "fixed_priors": lambda analysis, _: fixed_priors(analysis.cube),
    "abc_above_ofl": lambda _, result: stock_checks.above_median(result),
    "bias": _bias,
    "aic": _aic,
}


def concerns(analysis: Analysis, result: xr.Dataset) -> list[tuple[str, str]]:
    """Return the code and the words of all that a reader of the advice should know."""
    raised = [(code, words) for code, check in _CHECKS.items() for words in check(analysis, result)]
    return assumptions_of(analysis.cube) + raised
