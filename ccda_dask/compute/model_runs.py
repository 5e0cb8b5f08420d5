"""Running one model or job: its base fit, a simulation, a refit."""

import copy
import pickle
import traceback
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.compute.history import history_of, settings_of, statements_of
from ccda_dask.compute.shipping import pack_model
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import CcdaError, InputError, listing
from ccda_dask.core.rules import CURRENT, Replicate, Rules, fitting_under
from ccda_dask.core.seeds import generator
from ccda_dask.core.status import Status
from ccda_dask.models.bases.likelihood import LikelihoodModel, is_batched
from ccda_dask.models.bases.observers import parameter
from ccda_dask.models.contract import Fit, as_array, check_data, checked_sampler, promise_of
from ccda_dask.models.engine.batch import fewest_refits
from ccda_dask.models.engine.remembering import during_run
from ccda_dask.models.pickling import pickled
from ccda_dask.models.terms.parameters import labels_of

Shapes = Mapping[str, tuple[int, ...]]

_LONGEST_MESSAGE = 8000
_loaded = lru_cache(maxsize=256)(pickle.loads)


class Failure(NamedTuple):
    """A call that gave no result. ``bad_input`` marks a model that cannot be used as given."""

    status: Status
    message: str
    bad_input: bool = False

    @classmethod
    def raised(cls, error: BaseException) -> "Failure":
        """Describe an exception, and where it was raised."""
        message = str(error)
        if not isinstance(error, CcdaError):
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
            where = f"{Path(own[-1].filename).name}, line {own[-1].lineno}"
            message = f"{type(error).__name__}: {message} ({where})"
        return cls(Status.ERROR, message[:_LONGEST_MESSAGE], isinstance(error, InputError))


class BaseFit(NamedTuple):
    """A base fit: in plain arrays, pickled with its model; replicate 0; what it fitted, and how.

    ``together`` is the fewest refits that are worth a task.
    """

    fit: Fit
    packed: bytes
    drawn: Arrays
    fitted: Arrays
    history: Arrays
    statements: Mapping[str, Any] = {}
    together: int = 1


def same(first: Array, second: Array) -> bool:
    """Say whether two arrays are equal, NaN included."""
    numbers = first.dtype.kind != "U" and second.dtype.kind != "U"
    return np.array_equal(first, second, equal_nan=numbers)


def _numbers(values: Mapping[str, Any]) -> Arrays:
    """Keep the entries that are numeric. Parameters may be anything that a model needs."""
    kept = {}
    for name, value in values.items():
        try:
            array = as_array(str(name), value)
        except InputError:
            continue
        if array.dtype.kind != "U":
            kept[str(name)] = array.astype(float)
    return kept


def flattened(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return the numbers among a fit's parameters one by one, labelled as in ``q[0]``."""
    arrays = _numbers(parameters)
    values = (value for array in arrays.values() for value in array.ravel().tolist())
    return dict(zip(labels_of({name: arrays[name].shape for name in arrays}), values, strict=True))


@lru_cache(maxsize=8)
def _sampler_of(caller: "Caller") -> Callable[[np.random.Generator], Arrays]:
    """Let a self-contained model's replicates share their set-up. Others each get fresh copies."""

    def simulate(rng: np.random.Generator) -> Any:
        model, fit = caller.load()
        return model.simulate(fit, caller._fresh(), rng)

    model, fit = caller.load()
    is_shared = promise_of(model) and isinstance(model, LikelihoodModel)
    sampler = model.specify(caller._fresh()).sampler(fit) if is_shared else simulate
    return checked_sampler(caller.name, sampler, caller.data)


@dataclass(frozen=True, eq=False)
class Caller:
    """A packed model with the observed data, and what its base fit showed. It pickles plainly.

    Attributes
    ----------
    packed
        The model and None; or, once it has one, the model as its base fit left it, and that fit.
    batched
        Whether the batched optimiser fits the model.
    limit
        The seconds allowed for one call, if the model is not batched.
    keeps, draws
        The shapes of the quantities that the cube keeps, and of the arrays that it simulates.
    token
        Tells this run from others, whose traces of the same model may be out of date.
    """

    name: str
    packed: bytes
    batched: bool
    limit: float | None
    data: Arrays
    seed: int
    rules: Rules = CURRENT
    keeps: Shapes = field(default_factory=dict)
    draws: Shapes = field(default_factory=dict)
    keeps_parameters: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(
        cls, model: Any, data: Arrays, seed: int, rules: Rules = CURRENT, limit: float | None = None
    ) -> "Caller":
        """Pack a model that has not been fitted."""
        return cls(model.name, pack_model(model), is_batched(model), limit, data, seed, rules)

    def load(self) -> tuple[Any, Any]:
        """Return the model and its base fit, as copies that no other call has changed."""
        try:
            model, fit = _loaded(self.packed)
        except ImportError as error:
            raise InputError(
                f"A worker cannot load model {self.name!r}: {error}. Install that on every worker."
            ) from error
        # Were a refit to change either, every later replicate would come from another truth.
        return (model, fit) if promise_of(model) else copy.deepcopy((model, fit))

    def _fresh(self, drawn: Arrays | None = None) -> Arrays:
        """Copy the data, so that a model which changes them in place harms no other fit."""
        return {name: values.copy() for name, values in (self.data | (drawn or {})).items()}

    def _fit(
        self, model: Any, data: Arrays, start: Fit | None, replicate: Replicate | None = None
    ) -> Fit:
        work = getattr(model, "fit", model)  # A job, or a true state, is simply called.
        # A job stands for an analyst, whose priors are the same in every trial.
        with fitting_under(self.rules, replicate if hasattr(model, "simulate") else None):
            fit = work(data) if start is None else work(data, start=start)
        if not isinstance(fit, Fit):
            raise InputError(
                f"Model {self.name!r} returned {type(fit).__name__} from fit. "
                "Return ccda_dask.Fit(quantities={...})."
            )
        return fit

    def _draw(self, replicate: int) -> Arrays:
        return _sampler_of(self)(generator(self.seed, self.name, replicate))

    def _is_observed(self, name: str, values: Array) -> bool:
        return name in self.data and same(values, self.data[name])

    def base(self) -> BaseFit:
        """Fit the observed data, and check that simulation from that fit keeps the contract."""
        model, _ = self.load()
        fit = self._fit(model, self._fresh(), None)
        quantities = {
            name: np.asarray(value, dtype=float)
            for name, value in fit.quantities.items()
            if not str(name).startswith("_")
        }
        plain = replace(
            fit,
            quantities=quantities,
            parameters=_numbers(fit.parameters),
            hessian=None,
            centre=None,
        )
        if not fit.converged:
            return BaseFit(plain, b"", {}, {}, {})
        try:
            # What came by value is a copy, and so goes on by value.
            based = replace(self, packed=pickled((model, fit), takes_modules=False))
        except Exception:
            # It has made something like a lock. A fresh copy will make its own.
            based = replace(self, packed=pickled((self.load()[0], fit), takes_modules=False))
        if not hasattr(model, "simulate"):
            return BaseFit(plain, based.packed, {}, {}, {})
        first, again, *others = map(based._draw, (0, 0, 1, 2))
        if first.keys() != again.keys() or not all(same(first[n], again[n]) for n in first):
            raise InputError(
                f"Model {self.name!r} simulates different data from the same seed, so a run could "
                "not be repeated. Draw every random number from the `rng` passed to simulate."
            )
        drawn = {
            name: values
            for name, values in first.items()
            if not all(
                self._is_observed(name, later.get(name, values)) for later in (first, *others)
            )
        }
        if all(same(values, later[name]) for name, values in drawn.items() for later in others):
            raise InputError(
                f"Model {self.name!r} simulates the same data in every replicate. Redraw the "
                "observations with the `rng` passed to simulate."
            )
        if callable(getattr(model, "fitted_data", None)):
            fitted = check_data(model.fitted_data(fit, self._fresh()))
        else:
            fitted = {name: values for name, values in self.data.items() if name in drawn}
        history = history_of(model, fit, self._fresh()) if self.rules.tries_remedies else {}
        statements = statements_of(model, fit, self._fresh()) | {"settings": settings_of(model)}
        together = fewest_refits(model.specify(self._fresh())) if self.batched else 1
        return BaseFit(plain, based.packed, drawn, fitted, history, statements, together)

    def simulate(self, replicate: int) -> Arrays:
        """Return the arrays that this pivot redraws, for one replicate."""
        drawn = self._draw(replicate)
        drawn = {n: v for n, v in drawn.items() if n in self.draws or not self._is_observed(n, v)}
        shapes = {name: values.shape for name, values in drawn.items()}
        if shapes != self.draws:
            raise InputError(
                f"Model {self.name!r} simulated the arrays {shapes}, but {dict(self.draws)} in "
                "replicate 0. Return the same arrays, with the same shapes, every time."
            )
        return drawn

    def repeated(self, replicate: int) -> Arrays:
        """Refit this pivot to one of its own replicates. Return more than a store keeps of that."""
        model, start = self.load()
        label = Replicate(self.seed, self.name, replicate)
        fit = self._fit(model, self._fresh(self.simulate(replicate)), start, label)
        parameters = {parameter(name): value for name, value in _numbers(fit.parameters).items()}
        return _numbers(fit.quantities) | parameters

    def refit(self, drawn: Arrays, replicate: Replicate | None) -> dict[str, Any]:
        """Fit one simulated data set, and return its cell of each variable of the cube."""
        model, start = self.load()
        fit = self._fit(model, self._fresh(drawn), start, replicate)
        cell = {n: np.asarray(v, dtype=float) for n, v in fit.quantities.items() if n in self.keeps}
        wrong = [n for n, shape in self.keeps.items() if n not in cell or cell[n].shape != shape]
        if wrong and fit.converged:
            raise InputError(
                f"Model {self.name!r} did not give {listing(wrong)} as its base fit did. "
                "Return the same quantities from every fit."
            )
        return {name: values.tolist() for name, values in cell.items() if name not in wrong} | {
            **({"parameters": flattened(fit.parameters)} if self.keeps_parameters else {}),
            "status": int(fit.status),
            "nll": np.nan if fit.nll is None else float(fit.nll),
            "max_gradient": np.nan if fit.max_gradient is None else float(fit.max_gradient),
            "min_eigenvalue": np.nan if fit.min_eigenvalue is None else float(fit.min_eigenvalue),
            "message": "" if fit.converged else str(fit.message)[:_LONGEST_MESSAGE],
        }

    def attempt(self, method: str, *arguments: Any) -> Any:
        """Make one of the calls above, and return a Failure if the model raises."""
        try:
            with during_run(self.token):
                return getattr(self, method)(*arguments)
        except (Exception, SystemExit) as error:
            return Failure.raised(error)
