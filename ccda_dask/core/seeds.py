"""Random streams that depend on names, so that order, chunking and workers change nothing."""

import hashlib

import numpy as np


def generator(seed: int, name: str, number: int) -> np.random.Generator:
    """Return the stream of one thing, such as a pivot's replicate, from these three alone."""
    digest = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16], "little")
    stream = np.random.SeedSequence(seed, spawn_key=(digest, number))
    return np.random.Generator(np.random.PCG64(stream))
