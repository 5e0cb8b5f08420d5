"""Repeated k-fold cross-validation of the weights (Thompson 2019, step 15)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.loss import deviation, displaced
from ccda_dask.analysis.methods import solve_one
from ccda_dask.analysis.model_probabilities import model_probabilities
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.risk import Problems, local_risk
from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.analysis.selection import Keep, Selection
from ccda_dask.analysis.stored_options import with_stored_options
from ccda_dask.analysis.weights import evened, refined
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, whole_number
from ccda_dask.core.status import MAX_GRADIENT, MIN_EIGENVALUE

_MOST_SPLITS = 10_000
_OUTPUTS = {
    "weight": (("ra", "repeat", "fold", "candidate"), "weights found without the fold"),
    "train_risk": (("ra", "repeat", "fold"), "their risk on the replicates that found them"),
    "test_risk": (("ra", "repeat", "fold"), "their risk on the fold"),
    "full_weight": (("ra", "candidate"), "weights found from all the replicates"),
    "full_risk": (("ra",), "their risk"),
    "usable": (("pivot",), "replicates kept"),
}


@with_stored_options
def cross_validate(
    cube: xr.Dataset,
    quantity: str = "ofl",
    ra: float | Sequence[float] = (0, 2),
    p: Any = None,
    *,
    folds: int = 10,
    repeats: int = 10,
    seed: int = 0,
    keep: Keep = "converged",
    max_gradient: float = MAX_GRADIENT,
    min_eigenvalue: float = MIN_EIGENVALUE,
    interim: float | Sequence[float] = (),
) -> xr.Dataset:
    """Find CCDA's weights with each fold of the replicates left out, and score them on that fold.

    Each pivot's usable replicates are dealt into ``folds`` of equal size, afresh in each of the
    ``repeats``. The pivots' targets come from the training replicates too, so a test risk owes
    nothing to its fold. The other arguments are those of `decide`.

    Returns
    -------
    xarray.Dataset
        ``weight``, ``train_risk`` and ``test_risk`` on ``ra``, ``repeat`` and ``fold``, with
        ``full_weight`` and ``full_risk``. It is lazy when the cube is.
    """
    folds, repeats = whole_number("folds", folds, 2), whole_number("repeats", repeats, 1)
    seed = whole_number("seed", seed, 0)
    if folds * repeats > _MOST_SPLITS:
        raise InputError(f"folds times repeats is limited to {_MOST_SPLITS:,}. Use fewer.")
    rule = keep, max_gradient, min_eigenvalue
    options = Options(quantity, ra, p, "ccda", None, None, *rule, interim=interim)
    ras, selection = options.ra, Selection(cube, quantity, options.rule, options.interim)
    chances = model_probabilities(selection.base, selection.sample.pivots, options.p)
    coords = {"ra": ras, "repeat": np.arange(repeats), "fold": np.arange(folds)}
    solve = partial(_solve, ras, folds, repeats, seed)
    return selection.dataset(solve, (chances,), _OUTPUTS, coords, {"seed": seed})


@dataclass(frozen=True)
class Folds:
    """Deals replicates into folds by their rank alone, so that no chunk needs another."""

    folds: int
    salts: Array
    ranks: dict[tuple[int, int], int]

    def held_out(self, part: Part) -> Array:
        """Mark each split's test rows, on (repeat and fold, row)."""
        rank = np.arange(len(part.rows), dtype=np.uint64) + self.ranks[part.pivot, part.first]
        # Each run of `folds` replicates goes one to a fold, from a fold chosen by SplitMix64.
        mixed = (rank // self.folds + 1) * np.uint64(0x9E3779B97F4A7C15) + self.salts[:, None]
        mixed = (mixed ^ (mixed >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
        fold = (rank + (mixed >> 33)) % self.folds
        return (fold[:, None] == np.arange(self.folds)[:, None]).reshape(len(fold) * self.folds, -1)

    def training(self, part: Part) -> Array:
        """Mark each split's training rows."""
        return ~self.held_out(part)


def _training_targets(sample: Sample, folds: Folds, targets: Array, ra: float) -> Array:
    own = sample.own

    def sums(part: Part) -> Sums:
        masks = folds.training(part)
        errors = deviation(part.rows[:, own[part.pivot]], targets[part.pivot], ra)
        return {"errors": masks @ errors, "used": masks.sum(axis=1)}

    totals = sample.reduce(sums)
    return displaced(targets, (totals["errors"] / totals["used"]).T, ra)


def _solve(
    ras: list[float], folds: int, repeats: int, seed: int, sample: Sample, p: Array
) -> dict[str, Any]:
    sample.check(ras)
    sample.warn_if_pending()
    if (is_short := sample.usable < folds).any():
        pivot = is_short.argmax()
        raise InputError(
            f"Pivot {sample.pivots[pivot]!r} has {sample.usable[pivot]} usable replicates, too few "
            f"for {folds} folds. Use fewer folds, or run more replicates."
        )
    salts = np.random.SeedSequence(seed).generate_state(repeats, np.uint64)
    dealt, splits = Folds(folds, salts, sample.ranks), np.arange(folds * repeats)

    def risks(problems: Problems, weights: Array) -> Array:
        return local_risk(sample, problems, weights).value * problems.factors()[1]

    results: dict[str, Any] = {name: [] for name in _OUTPUTS}
    for ra in ras:
        full = solve_one(sample, "ccda", ra, p, None, None)
        targets = _training_targets(sample, dealt, full.problems.targets[0], ra)
        training = Problems(ra, np.broadcast_to(p, targets.shape), targets, dealt.training, splits)
        # Most of the replicates are shared, so each optimum is sought from the whole sample's.
        starts = np.repeat(full.weights, splits.size, axis=0)[:, None]
        weights = evened(sample, training, refined(sample, training, starts))
        testing = replace(training, subsets=dealt.held_out)
        results["weight"].append(weights.reshape(repeats, folds, -1))
        results["train_risk"].append(risks(training, weights).reshape(repeats, folds))
        results["test_risk"].append(risks(testing, weights).reshape(repeats, folds))
        results["full_weight"].append(full.weights[0])
        results["full_risk"].append(risks(full.problems, full.weights)[0])
    return results | {"usable": sample.usable}
