"""Arrange a sample so that its own means, spreads and correlations are those asked for."""

import numpy as np
from scipy import special

from jaxnv.demand.correlation import square_root
from jaxnv.demand.distribution import Regime

_TOP = 0.33  # of the highest stratum's width, from its top: about where a long tail has its root mean square
_TOO_FAR = 0.015  # A sample is corrected only if some correlation misses its target by more than this.
_NEAR_ENOUGH = 0.008  # The correction stops once every correlation is within this of its target.
_MOST_ROUNDS = 40
_SCENARIOS_PER_PRODUCT = 32  # with fewer, there are too many correlations for the scenarios to match
_MOST_PRODUCTS = 128


def matched_levels(independent: np.ndarray, regime: Regime) -> np.ndarray:
    """Probability levels, paired as the copula says. Each product gets the same evenly spread ones, dealt by rank."""
    marginals, copula, (products, count) = regime.marginals, regime.copula, independent.shape
    if marginals.family == "normal":
        if copula.factor is None:
            return independent
        return np.sort(independent[0])[_ranks(copula.factor @ special.ndtri(independent))]
    # One value drawn far out in a long tail would throw the spread off, so each stratum gives its middle.
    strata = np.append(np.arange(count - 1) + 0.5, count - _TOP) / count
    normals = special.ndtri(independent)
    ranks = _ranks(normals if copula.factor is None else copula.factor @ normals)
    if 1 < products <= min(_MOST_PRODUCTS, count // _SCENARIOS_PER_PRODUCT) and count * products <= 2**20:
        values = marginals.quantiles(np.tile(strata, (products, 1)))
        ranks = _tuned(ranks, values, normals, copula.wanted, copula.factor)
    return strata[ranks]


def _tuned(
    ranks: np.ndarray, values: np.ndarray, normals: np.ndarray, wanted: np.ndarray, factor: np.ndarray | None
) -> np.ndarray:
    """A few pairings in the tails can put a sample's correlation off. Lean the copula the other way until not."""
    varies = np.ptp(values, axis=1) > 0
    values = values - values.mean(axis=1, keepdims=True)
    values /= np.where(varies, np.linalg.norm(values, axis=1), 1)[:, None]
    leaning = np.eye(len(ranks)) if factor is None else factor @ factor.T
    best, least = ranks, np.inf
    for number in range(_MOST_ROUNDS):
        demand = np.take_along_axis(values, ranks, axis=1)
        miss = (wanted - demand @ demand.T) * np.outer(varies, varies)
        if np.abs(miss).max() < least:
            best, least = ranks, np.abs(miss).max()
        if least <= (_NEAR_ENOUGH if number else _TOO_FAR):
            break
        leaning = leaning + miss * 6 / (6 + number)
        ranks = _ranks(square_root(leaning) @ normals)
    return best


def _ranks(values: np.ndarray) -> np.ndarray:
    ranks = np.empty(values.shape, np.int32)
    for row, order in zip(ranks, map(np.argsort, values), strict=True):
        row[order] = np.arange(len(row))
    return ranks
