"""Random streams that depend on names, so that order, chunking and workers change nothing."""

import hashlib
from functools import lru_cache

import numpy as np


def _words(number: int, least: int = 1) -> bytes:
    return int(number).to_bytes(4 * max(least, (int(number).bit_length() + 31) // 32), "little")


@lru_cache(maxsize=256)
def _named(seed: int, name: str) -> bytes:
    digest = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16], "little")
    return _words(seed, 4) + _words(digest)


def generator(seed: int, name: str, number: int) -> np.random.Generator:
    """Return the stream of one thing, such as a pivot's replicate, from these three alone."""
    # These are the words that SeedSequence(seed, spawn_key=(digest, number)) is slow to find.
    entropy = np.frombuffer(_named(seed, name) + _words(number), "<u4")
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(entropy)))
