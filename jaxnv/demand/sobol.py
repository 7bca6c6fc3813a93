"""Scrambled Sobol points, as probabilities."""

import functools

import numpy as np

_REMEMBERED_CELLS = 2**20
BITS = 30


def sobol_levels(dimensions: int, count: int, seed: int, stream: int = 0) -> np.ndarray:
    """Evenly spread probabilities, dimensions × scenarios. They may be shared, and must not be changed."""
    return (_remembered if count * dimensions <= _REMEMBERED_CELLS else _drawn)(dimensions, count, seed, stream)


def _drawn(dimensions: int, count: int, seed: int, stream: int) -> np.ndarray:
    return as_levels(sobol_points(dimensions, count, np.random.default_rng([seed, stream])))


_remembered = functools.lru_cache(maxsize=4)(_drawn)  # every point of a sweep asks for the same


def sobol_points(dimensions: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sobol points as whole numbers below 2**BITS."""
    from scipy.stats import qmc  # slow to import, and a history never needs it

    points = qmc.Sobol(dimensions, bits=BITS, rng=rng).random_base2((count - 1).bit_length())[:count]
    return np.ascontiguousarray((points.T * 2**BITS).astype(np.int32))


def as_levels(points: np.ndarray) -> np.ndarray:
    return (points + 0.5) / 2**BITS  # never 0 or 1, where quantiles are infinite
