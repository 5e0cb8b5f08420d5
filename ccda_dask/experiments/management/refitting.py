"""Refitting every model to each trial's data, from where its last fit to that trial ended."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccda_dask.compute.isolation import in_child, in_process
from ccda_dask.compute.model_runs import Caller, Failure
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.core.rules import CURRENT
from ccda_dask.core.status import Status
from ccda_dask.cube.schema import axis_of
from ccda_dask.experiments.management.own_code import of_trial
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.models.bases.likelihood import LikelihoodModel
from ccda_dask.models.engine.batch import refit_in_batches
from ccda_dask.models.engine.binding import HESSIAN, POSITION
from ccda_dask.models.engine.padding import PEELED
from ccda_dask.models.engine.programs import bind
from ccda_dask.models.engine.state_binding import last_years

# An analyst's priors are the same every year, and are never redrawn.
_RULES = CURRENT._replace(redraw="observations", tries_remedies=False)


def _kept(caller: Caller) -> dict[str, tuple[int, ...]]:
    return {n: shape for n, shape in caller.keeps.items() if not shape or axis_of(n) == "age"}


class Refitter:
    """The fits of some trials, whose data grow to at most ``most_known`` later years."""

    def __init__(self, callers: Sequence[Caller], trials: int, most_known: int) -> None:
        self._callers, self._trials, self._most_known = callers, trials, most_known
        self._models, self._ends, self._known = {}, dict[int, Arrays](), 0
        for at, caller in enumerate(callers):
            model, base = caller.load()
            stated = model.specify(caller.data) if caller.batched else None
            # With a parameter for each year, a trial's own data decide which are estimated.
            if stated and not stated.inputs.by_year:
                settled = model.settled(caller.data) if hasattr(model, "settled") else model
                self._models[at] = settled, base
                ends = {POSITION: bind(stated).restart(base), HESSIAN: base.hessian}
                ends |= {STATES: base.quantities[STATES]} if stated.states else {}
                self._ends[at] = {n: np.repeat(v[None], trials, axis=0) for n, v in ends.items()}

    def padded(self, data: Arrays, known: int) -> Arrays:
        """Keep room for the years to come, so that one compiled program serves them all."""
        return data | {PEELED: np.array(self._most_known - known)}

    def _blank(self, caller: Caller) -> Arrays:
        shapes = _kept(caller) | {"status": ()}
        return {name: np.full((self._trials, *shapes[name]), np.nan) for name in shapes}

    def _search(
        self,
        data: Arrays,
        own: Arrays,
        chosen: Array,
        starts: dict[int, Arrays],
        fits: list[Arrays],
    ) -> None:
        """Fit the pairs that are ``chosen`` on (trial, model), and keep the ends that converge."""
        trial, model = np.nonzero(chosen)
        models = {at: self._models[at] for at in np.unique(model).tolist()}
        work = models, data, own, model, trial, _RULES, (), starts
        for done, values, _ in list(refit_in_batches(*work)):
            for at in np.unique(model[done]).tolist():
                lanes = np.flatnonzero(model[done] == at)
                for name, array in fits[at].items():
                    array[trial[done[lanes]]] = values[name][lanes]
                lanes, ends = lanes[values["status"][lanes] == Status.CONVERGED], self._ends[at]
                if STATES in ends:
                    ends[STATES] = last_years(ends[STATES], values[STATES].shape[2])
                for name, array in ends.items():
                    array[trial[done[lanes]]] = values[name][lanes]

    def _fresh_starts(self, at: int, data: Arrays, own: Arrays, trials: Array) -> Arrays:
        """Return a model's starts, with the rough guesses of a first fit in these trials."""
        starts = {name: values.copy() for name, values in self._ends[at].items()}
        for trial in trials.tolist():
            with suppress(InputError):
                bound = bind(self._models[at][0].specify(data | of_trial(own, trial)))
                starts[POSITION][trial] = bound.layout.pack({})
                if STATES in starts:
                    years = starts[STATES].shape[2]
                    starts[STATES][trial] = last_years(bound.lane[STATES][None], years)[0]
        return starts

    def _in_batches(self, shared: Arrays, own: Arrays, known: int, fits: list[Arrays]) -> None:
        for ends in (ends for ends in self._ends.values() if STATES in ends):
            later = known - self._known
            ends[STATES] = last_years(ends[STATES], ends[STATES].shape[2] + later, later)
        data, chosen = self.padded(shared, known), np.zeros((self._trials, len(fits)), bool)
        chosen[:, list(self._models)] = True
        self._search(data, own, chosen, self._ends, fits)
        # After a crash in the stock or in the catch, last year's fit is too far off to start from.
        # An optimum that is impossible, as that of an emptied stock is, is found from any start.
        statuses = np.transpose([values["status"] for values in fits])
        chosen &= ~np.isin(statuses, [Status.CONVERGED, Status.IMPOSSIBLE])
        if chosen.any():
            starts = {
                at: self._fresh_starts(at, data, own, np.flatnonzero(chosen[:, at]))
                for at in self._models
            }
            self._search(data, own, chosen, starts, fits)

    def _one_by_one(
        self, caller: Caller, shared: Arrays, own: Arrays, known: int, fits: Arrays
    ) -> None:
        """Start each fit from the base fit, as a model's contract says."""
        is_likelihood = isinstance(caller.load()[0], LikelihoodModel)
        data = self.padded(shared, known) if is_likelihood else shared
        caller = replace(caller, data=data, rules=_RULES, keeps=_kept(caller))
        calls = [(0, "refit", {n: own[n][at] for n in own}, None) for at in range(self._trials)]
        call = in_process if caller.batched else in_child
        for at, (cell, _) in enumerate(call([caller], calls, np.inf)):
            if isinstance(cell, Failure) and cell.bad_input:
                raise InputError(f"Model {caller.name!r} refuses a later year: {cell.message}")
            for name in () if isinstance(cell, Failure) else fits.keys() & cell.keys():
                fits[name][at] = cell[name]

    def __call__(self, shared: Arrays, own: Arrays, known: int) -> tuple[list[Arrays], Array]:
        """Return each model's quantities, and which fits converged, on (trial, model)."""
        fits = list(map(self._blank, self._callers))
        if self._models:
            self._in_batches(shared, own, known, fits)
        for at, caller in enumerate(self._callers):
            if at not in self._models:
                self._one_by_one(caller, shared, own, known, fits[at])
        self._known = known
        return fits, np.transpose([own.pop("status") == Status.CONVERGED for own in fits])
