"""Adding finished fits to a block, by writing only the chunks that they change."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.cube import schema
from ccda_dask.cube.layout import block_arrays
from ccda_dask.cube.manifest import Block
from ccda_dask.cube.schema import Variable
from ccda_dask.cube.store import Store

Piece = tuple[Variable, Block]
"""One variable, in a run of replicates that has chunks of its own."""


@dataclass
class Cells:
    """Finished fits of one block, in any order, and the data sets that they were fitted to.

    ``values`` maps a variable of the cube to one entry for each fit, and ``simulated`` maps an
    array of the data to one entry for each replicate in ``drawn``.
    """

    candidate: Array
    replicate: Array
    values: dict[str, Array]
    drawn: Array = field(default_factory=lambda: np.zeros(0, int))
    simulated: dict[str, Array] = field(default_factory=dict)


class BlockWriter:
    """A block's only writer, which therefore never has to read anything twice.

    If ``only`` names some arrays, it leaves all the others as they are.
    """

    def __init__(self, store: Store, block: Block, only: Collection[str] = ()) -> None:
        self._store, self._block, self._only = store, block, only
        self._arrays = {array[0].name: array for array in block_arrays(store.manifest)}
        self._held: dict[Piece, Array] = {}

    def _changes(
        self, results: Sequence[Cells]
    ) -> Iterator[tuple[Piece, tuple[Array, ...], Array]]:
        """Yield each piece that the results touch, with the places in it and their values."""
        block, simulated = self._block, self._store.manifest.simulated
        for cells in results:
            places = cells.candidate, cells.replicate - block.start
            # A model may give a quantity that it did not give when the store was made.
            for name in cells.values.keys() & self._arrays.keys():
                yield (self._arrays[name][0], block), places, cells.values[name]
            for name, values in cells.simulated.items():
                variable, _, (_, length, *_) = self._arrays[simulated[name][0].name]
                starts = cells.drawn // length * length
                for start in np.unique(starts).tolist():
                    part = Block(block.pivot, start, min(start + length, block.stop))
                    mine = starts == start
                    yield (variable, part), (cells.drawn[mine] - start,), values[mine]

    def _stored(self, piece: Piece, status: Array) -> Array:
        """Read a piece, unless no fit has been finished there. It is then taken as blank."""
        variable, (_, start, stop) = piece
        if status[:, start - self._block.start : stop - self._block.start].any():
            return self._store.read_block(*piece)
        sizes = dict(zip(variable.dims, self._arrays[variable.name][1], strict=True))
        dtype = np.dtypes.StringDType() if variable.dtype == "str" else variable.dtype
        _, *shape = (sizes | {"replicate": stop - start}).values()
        return np.full(shape, variable.fill, dtype)

    def add(self, results: Sequence[Cells]) -> None:
        """Write some finished fits."""
        store, statuses = self._store, (schema.STATUS, self._block)
        changes = list(self._changes(results))
        if self._only:
            changes = [change for change in changes if change[0][0].name in self._only]
        # If a write is cut short, nothing is taken as known.
        held, self._held = self._held, {}
        if statuses not in held:
            held[statuses] = store.read_block(*statuses)
        pieces = {piece for piece, _, _ in changes}
        new = [piece for piece in pieces if piece not in held]
        stored = store.location.each(lambda piece: self._stored(piece, held[statuses]), new)
        held |= zip(new, stored, strict=True)
        changed = set()
        for piece, places, values in changes:
            is_number = piece[0].dtype != "str"
            if not np.array_equal(held[piece][places], values, equal_nan=is_number):
                held[piece][places] = values
                changed.add(piece)

        def write(piece: Piece) -> None:
            store.write(piece[0].name, store.region(*piece), held[piece][None])

        store.location.each(write, changed - {statuses})
        # A write is atomic for one chunk only, so the statuses go last and vouch for the rest.
        write(statuses)
        self._held = {p: v for p, v in held.items() if p in pieces or p[1] == self._block}
