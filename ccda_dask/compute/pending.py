"""Finding the fits that a run asks for and its store lacks."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccda_dask.compute.base import Base
from ccda_dask.compute.planning import Planner
from ccda_dask.compute.request import Request
from ccda_dask.core.arrays import Array
from ccda_dask.core.status import Status
from ccda_dask.cube.integrity import Inspection
from ccda_dask.cube.manifest import Block, Manifest

_RETRIED = (Status.ERROR, Status.TIMEOUT, Status.CRASHED)


class PendingWork:
    """The cells that a request asks for and the store lacks."""

    def __init__(self, request: Request, found: Inspection | None, retry: bool) -> None:
        self._request = request
        self._statuses = {} if found is None else found.statuses
        self._undone = (Status.PENDING, *(_RETRIED if retry else ()))

    def _blocks(self, manifest: Manifest) -> Iterator[tuple[Block, Array]]:
        pivots = np.isin(manifest.names, self._request.pivots)
        candidates = np.isin(manifest.names, self._request.candidates)
        for block in manifest.blocks():
            wanted = np.arange(block.start, block.stop) < self._request.replicates
            cells = candidates[:, None] & wanted & pivots[block.pivot]
            status = self._statuses.get((block.pivot, block.start))
            if status is not None:
                cells[: len(status), : status.shape[1]] &= np.isin(status, self._undone)
            if cells.any():
                yield block, cells

    def count(self, manifest: Manifest) -> Array:
        """Return the number of fits for each candidate."""
        none = np.zeros(len(manifest.models), int)
        return sum((cells.sum(axis=1) for _, cells in self._blocks(manifest)), none)

    def planner(self, manifest: Manifest, bases: Sequence[Base]) -> Planner:
        """Return a planner of these fits."""
        seconds = {base.record.name: base.seconds for base in bases}
        guess = np.array([seconds.get(name, 0.0) for name in manifest.names])
        together = max((base.together for base in bases), default=1)
        return Planner(self._blocks(manifest), self.count(manifest), guess, together)
