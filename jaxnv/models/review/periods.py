"""The random numbers behind the periods that periodic review is optimised on."""

import functools

import numpy as np
from scipy import special

from jaxnv.demand.scenarios import Scenarios
from jaxnv.demand.sobol import sobol_levels


@functools.lru_cache(maxsize=4)
def review_normals(products: int) -> np.ndarray:
    """The random numbers of the simulated periods that periodic review is optimised on."""
    count = 2048 if products <= 12 else 1024
    middles = (np.floor(sobol_levels(products, count, 0) * count) + 0.5) / count
    return special.ndtri(middles)


def rough_demand(mean: np.ndarray) -> Scenarios:
    """A period's Poisson demand by the normal approximation. It only guides where a search starts."""
    demand = np.maximum(mean[:, None] + np.sqrt(mean)[:, None] * review_normals(len(mean)), 0)
    return Scenarios.equally_likely(demand, balanced=True, continuous=True)
