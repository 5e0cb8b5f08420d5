"""The risk of a vector of weights, and its derivatives (Thompson 2019, steps 4 and 5)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccda_dask.analysis.loss import derivatives, deviation, loss_scale, unit
from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.core.arrays import Array

_CELLS_AT_ONCE = 1 << 18
_CACHED_CELLS = 1 << 16


@dataclass(frozen=True)
class Problems:
    """Several risk functions over one sample, so that one pass evaluates them all.

    Attributes
    ----------
    chances, targets
        Each pivot's probability and its target, on (problem, pivot).
    subsets
        Marks the rows of a part that count, on (subset, row). By default they all do.
    subset
        The subset that each problem uses.
    """

    ra: float
    chances: Array
    targets: Array
    subsets: Callable[[Part], Array] | None = None
    subset: Array | None = None

    def take(self, chosen: Array) -> "Problems":
        """Return the problems at these positions."""
        subset = None if self.subset is None else self.subset[chosen]
        return replace(
            self, chances=self.chances[chosen], targets=self.targets[chosen], subset=subset
        )

    def factors(self) -> tuple[Array, Array]:
        """Return what each pivot's mean squared deviation counts for, and each risk's units.

        Their product is ``p`` times `loss_scale`, which alone could overflow in extreme units.
        """
        logs = np.log(self.chances) + 2 * (1 - self.ra) * np.log(unit(self.targets, self.ra))
        largest = logs.argmax(axis=1)[:, None]
        reference = np.take_along_axis(self.targets, largest, axis=1)
        factors = self.chances * loss_scale(
            unit(self.targets, self.ra) / unit(reference, self.ra), self.ra
        )
        return np.where(self.chances > 0, factors, 0), loss_scale(reference[:, 0], self.ra)


class Local(NamedTuple):
    """Risks, in the units of `Problems.factors`, and their derivatives towards each vertex."""

    value: Array
    gradient: Array
    hessian: Array


def _from_moments(sample: Sample, problems: Problems, weights: Array) -> Local:
    """At ``ra = 0`` the risk is a quadratic, so it needs no pass."""
    means, shares = sample.centres(0), problems.factors()[0]
    # Each row takes the estimates to one edge, and the last takes them to their weighted average.
    rows = np.concatenate([np.eye(len(means.T)) - weights[:, None], weights[:, None]], axis=1)
    first = np.einsum("kij,pj->kpi", rows, means)
    first[..., -1] -= problems.targets
    second = rows[:, None] @ sample.covariances @ rows[:, None].swapaxes(2, 3)
    total = np.einsum("kp,kpij->kij", shares, second + first[..., None] * first[:, :, None])
    return Local(total[:, -1, -1].clip(0), 2 * total[:, -1, :-1], 2 * total[:, :-1, :-1])


def local_risk(sample: Sample, problems: Problems, weights: Array) -> Local:
    """Evaluate each problem at its row of ``weights``."""
    count, models = weights.shape
    if problems.ra == 0 and problems.subsets is None and sample.is_streamed:
        return _from_moments(sample, problems, weights)

    def sums(part: Part) -> Sums:
        result = Local(
            np.zeros(count), np.zeros((count, models)), np.zeros((count, models, models))
        )
        rows, used = part.rows.T, np.full(count, len(part.rows))
        masks = None if problems.subsets is None else problems.subsets(part)
        wanted = np.flatnonzero(problems.chances[:, part.pivot] > 0)
        step = max(_CELLS_AT_ONCE // max(rows.size, 1), 1)
        for at in (wanted[first : first + step] for first in range(0, wanted.size, step)):
            average = weights[at] @ rows
            targets = problems.targets[at, part.pivot, None]
            error, derivative, curvature = derivatives(average, targets, problems.ra)
            if masks is not None and problems.subset is not None:
                mask = masks[problems.subset[at]]
                error, derivative, used[at] = error * mask, derivative * mask, mask.sum(axis=1)
            # Subtracting the average removes the direction that leaves the simplex, whose
            # curvature would swamp the rest.
            edges = rows - average[:, None]
            curved = edges * (2 * (derivative**2 + error * curvature))[:, None]
            result.value[at] = (error**2).sum(axis=1)
            result.gradient[at] = (edges @ (2 * error * derivative)[..., None])[..., 0]
            result.hessian[at] = curved @ edges.swapaxes(1, 2)
        return {**result._asdict(), "used": used}

    totals = sample.reduce(sums)
    shares = problems.factors()[0].T / totals.pop("used")
    return Local(*(np.einsum("pk,pk...->k...", shares, each) for each in totals.values()))


def conditional_risks(sample: Sample, weights: Array, targets: Array, ra: float) -> Array:
    """Return mean squared deviations on (pivot, choice), for weights on (pivot, choice, candidate).

    Times `loss_scale`, they are the conditional risks of step 4.
    """

    def sums(part: Part) -> Sums:
        choices = weights[part.pivot]
        pieces = np.array_split(choices, 1 + len(choices) * len(part.rows) // _CACHED_CELLS)
        errors = (deviation(piece @ part.rows.T, targets[part.pivot], ra) for piece in pieces)
        return {"squares": np.concatenate([np.einsum("ij,ij->i", each, each) for each in errors])}

    return sample.reduce(sums)["squares"] / sample.usable[:, None]
