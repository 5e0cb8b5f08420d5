"""Feeding any number of points to a program that is compiled for a fixed number of lanes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.xla.libraries import jax


def batched(
    width: int, points: Array, data: Mapping[str, Array], lanes: Array | None = None
) -> Iterator[tuple[Array, Arrays]]:
    """Yield ``width`` points at a time with their lanes of data. The last point fills any gap."""
    count = points.shape[-1]
    lanes = np.arange(count) if lanes is None else lanes
    for first in range(0, count, width):
        at = np.minimum(np.arange(first, first + width), count - 1)
        own = lanes[at]
        yield points.take(at, axis=-1), {name: data[name].take(own, axis=-1) for name in data}


def joined(results: Sequence[Any], count: int) -> Any:
    """Join the batches' results, for the first ``count`` points."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *results)


def in_batches(
    function: Any, width: int, points: Array, data: Mapping[str, Array], lanes: Array | None = None
) -> Any:
    """Apply a function of ``width`` lanes to any number of points, each with its lane of data."""
    results = [function(*batch) for batch in batched(width, points, data, lanes)]
    return joined(results, points.shape[-1])
