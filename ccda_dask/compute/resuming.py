"""Deciding whether a run may add to a store. Fits from two different studies must never mix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccda_dask.compute.base import Base
from ccda_dask.core.errors import InputError, StoreRefusedError, listing, warn
from ccda_dask.cube.integrity import Inspection
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Fingerprint, read_manifest
from ccda_dask.cube.store import Store

# Far above the noise between machines, and far below any change that matters.
_TOLERANCE = 1e-5


def continued(models: Any, location: Location) -> Any:
    """Return the models, or the former default ensemble if that is what their store holds."""
    former = getattr(models, "former", None)
    if former is None or (manifest := read_manifest(location)) is None:
        return models
    if not set(manifest.names) <= {model.name for model in former}:
        return models
    warn(
        "newer_default",
        f"{location} holds an earlier release's default ensemble, and goes on with it. Its "
        "intervals are too narrow, and its buffer too small. A newer default exists: to use it, "
        "run into another store (--store).",
    )
    return former


def _refuse(
    store: Store, changes: Sequence[str], kind: type[InputError] = StoreRefusedError
) -> None:
    if changes:
        raise kind(
            f"{store.location} holds the fits of a different study: {'; '.join(changes)}. It is "
            "left as it is. Choose another store (--store), or undo the change."
        )


def _differing(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return sorted(name for name in {*stored, *now} if stored.get(name) != now.get(name))


def check_study(
    store: Store,
    seed: int,
    redraw: str,
    data: Mapping[str, str],
    fingerprints: Mapping[str, Fingerprint],
    series: Sequence[str],
    versions: Mapping[str, str],
) -> None:
    """Refuse a change of seed, rules, data, settings or code, naming it."""
    manifest = store.manifest
    if manifest.seed is None:
        _refuse(store, ["it was imported from a table"])
    changes = []
    if seed != manifest.seed:
        changes.append(f"the seed changed from {manifest.seed} to {seed}")
    if redraw != manifest.redraw:
        changes.append(f"redraw changed from {manifest.redraw!r} to {redraw!r}")
    if revised := _differing(manifest.data, data):
        changes.append(f"the data changed in {listing(revised)}")
    if names := sorted(set(series) - set(manifest.series)):
        changes.append(f"it does not keep the series {listing(names)}")
    missing = [name for name in manifest.names if name not in fingerprints]
    if missing and fingerprints.keys() - set(manifest.names):
        changes.append(f"it has the models {listing(missing)}, and new ones can only join them all")
    pythons = [each.get("python", "").rpartition(".")[0] for each in (manifest.versions, versions)]
    for record in manifest.models:
        stored = record.fingerprint
        now = fingerprints.get(record.name, stored)
        if now.type != stored.type:
            changes.append(f"model {record.name!r} changed type from {stored.type} to {now.type}")
            continue
        if names := _differing(stored.settings, now.settings):
            changes.append(f"the settings of model {record.name!r} changed in {listing(names)}")
        if now.code != stored.code:
            why = "" if len(set(pythons)) == 1 else f" (or Python did, from {pythons[0]})"
            changes.append(f"the code of model {record.name!r} changed{why}")
    # Under new data alone, it is the store that is out of date, and not the call that is wrong.
    _refuse(store, changes, InputError if revised and len(changes) == 1 else StoreRefusedError)


def check_behaviour(store: Store, found: Inspection, bases: Sequence[Base]) -> None:
    """Refuse models that no longer give the stored base fit and the stored first data set.

    This catches what fingerprints cannot see: a new library, an edited input file, a new release.
    """
    manifest, changes = store.manifest, []
    for base in bases:
        name = base.record.name
        if name not in manifest.names:
            continue
        pivot = manifest.names.index(name)
        stored, now = manifest.models[pivot], base.record
        moved = [
            quantity
            for quantity, value in stored.quantities.items()
            if quantity not in now.quantities or not is_close(value, now.quantities[quantity])
        ]
        if moved:
            changes.append(f"the base fit of model {name!r} now gives another {listing(moved[:3])}")
        elif now.simulates and (
            stored.simulates != now.simulates
            or ((pivot, 0) in found.statuses and not _draws_again(store, pivot, base))
        ):
            changes.append(f"model {name!r} now simulates other data from the same seed")
    _refuse(store, changes)


def is_close(stored: object, now: object) -> bool:
    """Say whether a result is what a store holds, but for the noise between machines."""
    first, second = np.asarray(stored), np.asarray(now)
    if first.shape != second.shape or first.dtype.kind != "f":
        return np.array_equal(first, second)
    floor = _TOLERANCE * np.abs(first[np.isfinite(first)]).mean() if np.isfinite(first).any() else 0
    return np.allclose(first, second, rtol=_TOLERANCE, atol=floor, equal_nan=True)


def _draws_again(store: Store, pivot: int, base: Base) -> bool:
    for name, values in base.drawn.items():
        stored = store.read(store.manifest.simulated[name][0].name, (pivot, slice(1)))[0]
        # Replicate 0 may not have been reached. Text may hold a date, so it is not compared.
        if values.dtype.kind != "U" and np.isfinite(stored).any() and not is_close(stored, values):
            return False
    return True
