"""Reading and writing blocks of fits. Every chunk exists from the start, so a gap is damage."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from zarr.storage import WrapperStore

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError
from ccda_dask.core.status import Status
from ccda_dask.cube import schema
from ccda_dask.cube.layout import WRITE_ALL, block_arrays
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import holder
from ccda_dask.cube.manifest import ROOT, Block, Manifest, read_manifest
from ccda_dask.cube.schema import Variable

_STORES_KEPT = 16
# A Zarr that can refuse a missing chunk itself does so on any path around `NoGaps`.
_CONFIG = (
    WRITE_ALL | {"read_missing_chunks": False}
    if "read_missing_chunks" in zarr.config.get("array")
    else WRITE_ALL
)
_groups: dict[tuple[Any, ...], tuple[zarr.Group, dict[str, Any]]] = {}


@lru_cache(_STORES_KEPT)
def _holds(folder: str, store_id: str, version: tuple[int, ...]) -> bool:
    """Read each ``version`` of a local store's root only once."""
    return store_id.encode() in (Location(folder).read(ROOT) or b"")


def _is_visible(location: Location, store_id: str) -> bool:
    with suppress(OSError):
        if location.is_local:
            root = Path(location.url, ROOT).stat()
            return _holds(location.url, store_id, (root.st_ino, root.st_ctime_ns, root.st_size))
    return store_id.encode() in (location.read(ROOT) or b"")


def check_visible(location: Location, store_id: str) -> None:
    """Refuse to read in a process that does not find this very store at its location."""
    with location.reaching(RunError):
        if not _is_visible(location, store_id):
            raise RunError(
                f"This process cannot see the store {location.url}: it was moved or "
                "replaced, or it is on a disk that this Dask worker does not share. Use shared "
                "or object storage, or compute on the client: result.compute(scheduler='threads')."
            )


class DamageError(RunError):
    """A chunk is missing, or fails its checksum."""


class MissingChunkError(Exception):
    """A chunk that should have been written is not there."""


class NoGaps(WrapperStore[Any]):
    """Raises where Zarr would read a missing chunk as the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return _present(key, await super().get(key, prototype, byte_range))

    if hasattr(WrapperStore, "get_sync"):

        def get_sync(self, key: str, **options: Any) -> Any:
            return _present(key, super().get_sync(key, **options))  # type: ignore[misc,unused-ignore]


def _present(key: str, content: Any) -> Any:
    if content is None and key.rpartition("/")[2] not in (ROOT, ".zgroup", ".zattrs"):
        raise MissingChunkError(f"chunk {key} is missing")
    return content


@dataclass(frozen=True, repr=False)
class Store:
    """A store as its manifest describes it. It can be pickled, and used in any process."""

    location: Location
    manifest: Manifest

    @classmethod
    def open(cls, location: Location) -> "Store":
        """Open an existing store."""
        manifest = read_manifest(location)
        if manifest is None:
            raise InputError(f"There is no store at {location}. Check the path, or run the study.")
        return cls(location, manifest)

    def __repr__(self) -> str:
        return f"Store({self.location})"

    def is_locked_by(self, token: str) -> bool:
        """Say whether this process sees the store locked by the run that holds ``token``."""
        return (holder(self.location) or {}).get("token") == token

    def _opened(self) -> tuple[zarr.Group, dict[str, Any]]:
        """Open the root once in each process for each extent of the store, and each array too."""
        manifest = self.manifest
        by_age = len(manifest.adding), sum(len(model.carried) for model in manifest.models)
        extent = len(manifest.models), manifest.replicates, *by_age
        key = self.location.identity, manifest.store_id, *extent
        if (found := _groups.get(key)) is None:
            if len(_groups) >= _STORES_KEPT:
                _groups.clear()
            store = NoGaps(self.location.zarr_store())
            group = self.location.patiently(
                zarr.open_group, store, mode="r+", zarr_format=3, use_consolidated=True
            )
            found = _groups[key] = group, {}
        return found

    def group(self) -> zarr.Group:
        """Return the root group."""
        return self._opened()[0]

    def _array(self, name: str) -> Any:
        group, arrays = self._opened()
        if name not in arrays:
            arrays[name] = cast(Any, group[name]).with_config(_CONFIG)
        return arrays[name]

    def read(self, name: str, region: Any = ...) -> Array:
        """Read part of an array, or raise DamageError."""
        with self.location.reaching(RunError):
            array = self._array(name)
            try:
                return self.location.patiently(array.__getitem__, region)
            except (MissingChunkError, ValueError, RuntimeError) as error:
                raise self.damage(name, str(error)) from error

    def damage(self, name: str, cause: str) -> DamageError:
        """Word the discovery of damage."""
        remedy = "Import the table" if self.manifest.seed is None else "Run the study"
        return DamageError(
            f"{self.location} is damaged: in {name!r}, {cause}. {remedy} again to repair it."
        )

    def region(self, variable: Variable, block: Block) -> tuple[Any, ...]:
        """Index a block's part of an array."""
        candidates = (slice(len(self.manifest.models)),) * ("candidate" in variable.dims)
        return (slice(block.pivot, block.pivot + 1), *candidates, slice(block.start, block.stop))

    def read_block(self, variable: Variable, block: Block) -> Array:
        """Read a block's part of an array, with axes (candidate, replicate, ...)."""
        return self.read(variable.name, self.region(variable, block))[0]

    def check_estimates(self, name: str, values: Array, status: Array) -> None:
        """Refuse a block whose statuses outlived their estimates, as after a power cut."""
        reported = np.array([self.manifest.keeps(model, name) for model in self.manifest.models])
        expected = (status == Status.CONVERGED.value) & reported[:, None]
        if values.ndim == 3:
            # A series has the years of its base fit, which may start later than the data.
            absent = np.full(values.shape[-1], np.nan)
            bases = np.array([model.quantities.get(name, absent) for model in self.manifest.models])
            expected = expected[..., None] & ~np.isnan(bases)[:, None]
        if (expected & ~np.isfinite(values)).any():
            raise self.damage(name, "a converged fit has lost its estimate")

    def write(self, name: str, region: Any, values: Array) -> None:
        """Write whole chunks of an array."""
        with self.location.reaching(RunError):
            self.location.patiently(self._array(name).set_basic_selection, region, values)

    def inspect(self, block: Block) -> Array:
        """Read all of a block, and return its statuses, or raise DamageError."""
        status = self.read_block(schema.STATUS, block)
        estimates = self.manifest.estimates

        def check(variable: Variable) -> None:
            values = self.read_block(variable, block)
            if variable in estimates:
                self.check_estimates(variable.name, values, status)

        self.location.each(check, (variable for variable, _, _ in block_arrays(self.manifest)))
        return status
