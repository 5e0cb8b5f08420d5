"""Creating and growing a store, in a way that can be cut short at any point and repeated.

The whole hierarchy is built in memory and copied out with the root last. Readers go by the root's
consolidated metadata alone, so that one atomic write commits the change.
"""

import itertools
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.errors import ZarrUserWarning
from zarr.storage import MemoryStore

from ccda_dask.cube import schema
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import ROOT, Block, Manifest, mark_as_ours, node_name
from ccda_dask.cube.schema import Variable

Shape = tuple[int, ...]

# Without this, Zarr deletes a chunk that holds only the fill value, and loss could not be told
# from emptiness.
WRITE_ALL: Any = {"write_empty_chunks": True}
# Chunks of a fixed length keep their meaning for a reader that opened the store before it grew.
_LENGTHS = {"pivot": 256, "candidate": 256, "replicate": 1 << 16, "parameter": 1024}
_filters_lock = threading.Lock()


def block_arrays(manifest: Manifest) -> list[tuple[Variable, Shape, Shape]]:
    """List the arrays that blocks of fits write to, with their shapes and chunks."""
    models, length = len(manifest.models), manifest.replicate_chunk
    arrays = []
    for variable in (*manifest.estimates, *schema.DIAGNOSTICS, schema.MESSAGE, schema.STATUS):
        each = manifest.series_shape(variable)
        shape = (models, models, manifest.replicates, *each)
        arrays.append((variable, shape, (1, manifest.candidate_chunk, length, *each)))
    for variable, one in manifest.simulated.values():
        own = manifest.text_chunk if variable.dtype == "str" else 0
        arrays.append((variable, (models, manifest.replicates, *one), (1, own or length, *one)))
    return arrays


def _small_arrays(manifest: Manifest, data: Mapping[str, Any]) -> Iterator[tuple[Variable, Any]]:
    models = manifest.models
    pivot, candidate, replicate = schema.COORDINATES
    yield candidate, manifest.names
    for group, coordinates in {"": 2, "simulated/": 2, "parameters/": 1, "fitted/": 1}.items():
        pairs = (pivot, manifest.names), (replicate, np.arange(manifest.replicates))
        for variable, values in pairs[:coordinates]:
            yield replace(variable, name=group + variable.name), values
    for dim, axis in manifest.series_axes.items():
        yield Variable(dim, (dim,), np.array(axis).dtype.name, ""), axis
    yield from manifest.base_values.items()

    labels = list(dict.fromkeys(label for model in models for label in model.parameters))
    yield Variable("parameters/parameter", ("parameter",), "str", ""), labels
    table = [[model.parameters.get(label, np.nan) for label in labels] for model in models]
    yield Variable("parameters/value", ("pivot", "parameter"), "float64", "base parameters"), table
    for name, example in {n: v for model in models for n, v in model.fitted.items()}.items():
        absent = np.full(np.shape(example), np.nan)
        variable = (schema.FITTED | schema.NEXT_FITTED)[name]
        yield variable, [model.fitted.get(name, absent) for model in models]
    for name, values in data.items():
        dtype = "str" if values.dtype.kind == "U" else values.dtype.name
        dims = manifest.data_dims(name, values.shape)
        yield Variable(f"observed/{node_name(name)}", dims, dtype, name), values


def create_array(store: MemoryStore, variable: Variable, shape: Shape, chunks: Shape) -> Any:
    """Declare an array, compressed and with a checksum."""
    return zarr.create_array(
        store,
        name=variable.name,
        shape=shape,
        chunks=tuple(max(length, 1) for length in chunks),
        dtype=str if variable.dtype == "str" else variable.dtype,
        fill_value=variable.fill,
        dimension_names=variable.dims,
        attributes=variable.attrs if variable.meaning else {},
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        config=WRITE_ALL,
    )


def _chunk_keys(manifest: Manifest, blocks: Iterable[Block]) -> Iterator[tuple[str, str]]:
    """Yield the array and the key of each chunk of these blocks."""
    arrays = block_arrays(manifest)
    columns = -(-len(manifest.models) // manifest.candidate_chunk)
    for block in blocks:
        for variable, _, chunks in arrays:
            length = chunks[variable.dims.index("replicate")]
            where = {
                "pivot": [block.pivot],
                "candidate": range(columns),
                "replicate": range(block.start // length, -(-block.stop // length)),
            }
            for position in itertools.product(*(where.get(dim, [0]) for dim in variable.dims)):
                yield variable.name, "/".join((variable.name, "c", *map(str, position)))


def consolidated_root(files: dict[str, Any]) -> bytes:
    """Take the root out of a hierarchy in memory, with all of its metadata."""
    with _filters_lock, warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        zarr.consolidate_metadata(MemoryStore(files))  # It warns that Zarr 3 lacks this as yet.
    return files.pop(ROOT).to_bytes()


def write_layout(
    location: Location,
    manifest: Manifest,
    data: Mapping[str, Any],
    previous: Manifest | None,
    damaged: Collection[Block] = (),
) -> None:
    """Make the store match ``manifest``.

    Every fit that it holds under ``previous`` is kept, but for the ``damaged`` blocks, which
    become pending again.
    """
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    root = zarr.create_group(memory, attributes=manifest.attrs())
    for group in schema.GROUPS:
        attributes = {"manifest": manifest.model_dump_json()} if group == "log" else {}
        root.create_group(group, attributes=attributes)
    for variable, content in _small_arrays(manifest, data):
        values = np.asarray(content, dtype=object if variable.dtype == "str" else variable.dtype)
        chunks = tuple(
            _LENGTHS.get(dim, size) for dim, size in zip(variable.dims, values.shape, strict=True)
        )
        create_array(memory, variable, values.shape, chunks)[...] = values

    blank = {}
    for variable, shape, chunks in block_arrays(manifest):
        create_array(memory, variable, shape, chunks)[(slice(0, 1),) * len(shape)] = variable.fill
        blank[variable.name] = files.pop(variable.name + "/c" + "/0" * len(shape)).to_bytes()
    kept = set()
    if previous is not None:
        kept = set(_chunk_keys(previous, set(previous.blocks()) - set(damaged)))
    new = [chunk for chunk in _chunk_keys(manifest, manifest.blocks()) if chunk not in kept]
    commit = consolidated_root(files)
    with location.reaching():
        if previous is None:
            mark_as_ours(location)
        # Statuses go first, so that none vouches for a chunk that has been emptied.
        location.write({key: blank[name] for name, key in new if name == schema.STATUS.name})
        location.write({key: blank[name] for name, key in new if name != schema.STATUS.name})
        location.write({key: buffer.to_bytes() for key, buffer in files.items()})
        location.write({ROOT: commit})
