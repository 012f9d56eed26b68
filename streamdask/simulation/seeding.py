"""Random numbers that depend on a star's place in its realisation alone, never on chunks or workers."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

# Changing this changes every mock, so it belongs to the stores' format.
BLOCK_STARS = 32_768


class Purpose(IntEnum):
    """Each purpose has its own random numbers, so that a grid shares none with a mock of the same seed."""

    STRIPPING = 0
    OBSERVING = 1
    GRID = 2
    FIELD = 3
    CHECKS = 4
    DRAWS = 20
    SEARCH = 21


def generator(seed: int, realisation: int, block: int, purpose: Purpose) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(realisation, block, int(purpose))))


def blocks(stars: range) -> Iterator[tuple[int, range]]:
    """The number and the stars of each block in a range that starts on a block's edge."""
    for start in range(stars.start, stars.stop, BLOCK_STARS):
        yield start // BLOCK_STARS, range(start, min(start + BLOCK_STARS, stars.stop))
