"""Redrawing a likelihood's priors and penalties in each replicate (randomised maximum likelihood).

A `Normal` penalty is one more observation, which is drawn around its value at the base fit. Any
other is tilted by a linear term, whose mean cancels its pull on the refits and whose covariance
is its curvature. For a quadratic penalty the two are the same.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.core.rules import Replicate
from ccda_dask.core.seeds import generator
from ccda_dask.fitting.solvers.derivatives import total_of
from ccda_dask.fitting.terms import Normal, Penalty
from ccda_dask.fitting.xla.libraries import jax, jnp

Shapes = Mapping[str, tuple[int, ...]]

# A lane's inputs: what is added to each Normal penalty's target; the tilt, and where it is centred.
SHIFTS, TILT = "_shifts", "_tilt"
# What a program gives besides the model's quantities: the parameters' priors and the marked terms
# in the objective, and the Normal penalties' residuals and standard deviations.
PENALTIES, RESIDUALS = "_penalties", "_residuals"
# A beta or gamma prior grows only linearly on the optimiser's scale, so a steady tilt could drag
# its parameter to a bound. Beyond this distance on a log or logit scale, the tilt fades.
_REACH = 2.0
_PAIRS = 128
_ROUNDS = 2


def named_twice(model: str, name: str) -> InputError:
    """Word the refusal of two terms that share a name."""
    return InputError(
        f"Model {model!r} has two penalties or priors named {name!r}, which would get the same "
        "draws. Rename one."
    )


def traced_terms(terms: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
    """Return the terms with tracers for their values, which show only their kinds and shapes."""
    traced: list[Any] = []
    jax.eval_shape(lambda *abstract: traced.extend(terms(*abstract)), *arguments)
    return traced


def normal_shapes(model: str, terms: Sequence[Any]) -> Shapes:
    """Return the shape of each `Normal` penalty, by name."""
    shapes = {}
    for name, term in ((term.name, term.term) for term in terms if isinstance(term, Penalty)):
        if not isinstance(name, str) or isinstance(term, list | Penalty):
            raise InputError(
                f"Model {model!r} has a Penalty that is not a name and one term. Write it as in "
                "Penalty('slope', Normal(0, p['slope'], 1))."
            )
        if name in shapes:
            raise named_twice(model, name)
        if isinstance(term, Normal):
            shapes[name] = np.broadcast_shapes(*map(np.shape, term))
    return shapes


def no_shifts(shapes: Shapes) -> Array:
    """Return the shifts that leave these `Normal` penalties as written."""
    return np.zeros(sum(int(np.prod(shape)) for shape in shapes.values()))


def not_normal(terms: Sequence[Any]) -> list[Any]:
    """Return the penalties that are plain numbers."""
    marked = (term.term for term in terms if isinstance(term, Penalty))
    return [term for term in marked if not isinstance(term, Normal)]


def shifted(terms: Sequence[Any], shapes: Shapes, lane: Mapping[str, Any]) -> list[Any]:
    """Return the terms without their marks, and with a lane's targets."""
    plain, first = [], 0
    for given in terms:
        term = given.term if isinstance(given, Penalty) else given
        if isinstance(given, Penalty) and isinstance(term, Normal):
            shape = shapes[given.name]
            shift = lane[SHIFTS][first : (first := first + int(np.prod(shape)))].reshape(shape)
            term = term._replace(observed=term.observed + shift)
        plain.append(term)
    return plain


def described(
    terms: Sequence[Any], shapes: Shapes, lane: Mapping[str, Any], priors: int
) -> dict[str, Any]:
    """Describe the penalties among some terms, of which the last are parameters' own ``priors``."""
    marked = shifted([term for term in terms if isinstance(term, Penalty)], shapes, lane)
    split = len(marked) - priors
    pairs = [
        jnp.stack(jnp.broadcast_arrays(term.observed - term.mean, term.sd)).reshape(2, -1)
        for term in marked
        if isinstance(term, Normal)
    ]
    return {
        PENALTIES: [total_of(marked[split:]), total_of(marked[:split])],
        RESIDUALS: jnp.nan_to_num(jnp.hstack([jnp.zeros((2, 0)), *pairs])),
    }


def tilt(bounded: Array, points: Any, lanes: Mapping[str, Any]) -> Any:
    """Return the tilt's term of the objective, on the optimiser's scale."""
    xp, (gradient, centre) = points.__array_namespace__(), lanes[TILT]
    move = points - centre
    within = xp.where(bounded[:, None], xp.clip(move, -_REACH, _REACH), move)
    return -(gradient * (within + xp.tanh(move - within))).sum(axis=0)


@lru_cache(maxsize=64)
def _normals(
    replicates: tuple[Replicate, ...], kind: str, name: str, shape: tuple[int, ...]
) -> Array:
    """Return one term's draws on (entry, replicate). The next candidate wants the same."""
    pivots = {replicate.pivot for replicate in replicates}
    labels = {pivot: json.dumps([pivot, kind, name, shape]) for pivot in pivots}
    streams = (generator(seed, labels[pivot], number) for seed, pivot, number in replicates)
    return np.transpose([stream.standard_normal(math.prod(shape)) for stream in streams])


def _draws(replicates: Sequence[Replicate], kind: str, shapes: Shapes, is_needed: Array) -> Array:
    """Return standard normal draws on (entry, replicate), which no candidate's name enters.

    A term of which no entry ``is_needed`` gets zeros.
    """
    draws, first = np.zeros((is_needed.size, len(replicates))), 0
    for name, shape in shapes.items():
        if is_needed[rows := slice(first, first := first + math.prod(shape))].any():
            draws[rows] = _normals(tuple(replicates), kind, name, shape)
    return draws


@dataclass(frozen=True)
class Centre:
    """A base fit's penalties, around which each replicate draws its own.

    Attributes
    ----------
    terms, residuals, sds
        The `Normal` penalties' shapes, and their entries end to end.
    parameters, position
        The parameters' shapes, and the base fit on the optimiser's scale.
    pull, root
        The mean gradient of any other penalties, and the square root of their mean Hessian.
    mixing
        Correlates the draws of the `Normal` entries, if any are not independent.
    """

    terms: Shapes
    residuals: Array
    sds: Array
    parameters: Shapes
    position: Array
    pull: Array | None = None
    root: Array | None = None
    mixing: Any = None

    def shifts(self, draws: Array) -> Array:
        """Return what is added to the targets, given standard normal draws on (entry, lane)."""
        draws = draws if self.mixing is None else self.mixing @ draws
        return self.sds[:, None] * draws - self.residuals[:, None]

    def lanes(self, replicates: Sequence[Replicate]) -> Arrays:
        """Return the inputs of each replicate's refit."""
        draws = _draws(replicates, "term", self.terms, self.sds != 0)
        lanes = {SHIFTS: self.shifts(draws)} if self.terms else {}
        if self.pull is not None:
            gradient = np.repeat(self.pull[:, None], len(replicates), axis=1)
            if self.root is not None:
                is_tilted = np.count_nonzero(self.root, axis=0) > 0
                gradient += self.root @ _draws(replicates, "tilt", self.parameters, is_tilted)
            lanes[TILT] = np.stack(np.broadcast_arrays(gradient, self.position[:, None]))
        return lanes


def _power(matrix: Array, power: float) -> Array:
    """Return a power of a symmetric matrix, without any negative curvature."""
    values, vectors = np.linalg.eigh(matrix)
    # The root of a rounding error is large enough to differ between processors.
    kept = values > 1e-12 * np.abs(values).max()
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def linearised(
    penalty: Callable[[Array], tuple[Array, Array]], position: Array, hessian: Array, free: Array
) -> tuple[Array, Array]:
    """Return a penalty's mean gradient where refits scatter, and the root of its mean Hessian.

    A penalty on one side only, as on a dome in selectivity, pushes back on half of the refits even
    if it is slack at the base fit. That also narrows their scatter, so the two are found together.
    ``penalty`` gives its mean gradient and Hessian over columns. ``hessian`` is the objective's.
    """
    half = np.random.default_rng(0).standard_normal((free.size, _PAIRS))
    mask = np.outer(free, free)
    pull, curvature = penalty(position[:, None])
    rest = hessian - curvature
    for _ in range(_ROUNDS):
        scatter = _power((rest + curvature) * mask, -0.5) @ np.hstack([half, -half])
        pull, curvature = penalty(position[:, None] + scatter)
    return pull, _power(curvature * mask, 0.5)
