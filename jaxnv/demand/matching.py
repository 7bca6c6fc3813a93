"""Arrange a sample so that its own means, spreads and correlations are those asked for."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnv.demand.correlation import square_root
from jaxnv.demand.distribution import Regime

_TOP = 0.33  # of the highest stratum's width, from its top: about where a long tail has its root mean square
TOO_FAR = 0.015  # A sample is corrected only if some correlation misses its target by more than this.
_NEAR_ENOUGH = 0.008  # The correction stops once every correlation is within this of its target.
_MOST_ROUNDS = 40
_SCENARIOS_PER_PRODUCT = 32  # with fewer, there are too many correlations for the scenarios to match
_MOST_PRODUCTS, _MOST_CELLS = 128, 2**20


class Dealing(NamedTuple):
    """How a sample is made from independent levels, whatever the marginals' parameters are.

    Attributes:
        levels: the evenly spread ones that each product gets, dealt by rank. If `ranks` is None, each product has
            its own row of them, and they are used as they are.
        normals: the independent levels' normal scores, which a copula mixes.
        ranks: of those scores.
        is_tuned: whether a sample whose correlations are off is paired again.
    """

    levels: np.ndarray
    normals: np.ndarray | None = None
    ranks: np.ndarray | None = None
    is_tuned: bool = False

    @classmethod
    def of(cls, independent: np.ndarray, regime: Regime) -> "Dealing":
        is_normal, (products, count) = regime.marginals.family == "normal", independent.shape
        if is_normal and regime.copula.factor is None:
            return cls(independent)
        is_small = independent.size <= _MOST_CELLS
        scores = _remembered_scores(independent.tobytes(), products) if is_small else _scores(independent)
        if is_normal:
            return cls(np.sort(independent[0]), *scores)
        # One value drawn far out in a long tail would throw the spread off, so each stratum gives its middle.
        strata = np.append(np.arange(count - 1) + 0.5, count - _TOP) / count
        return cls(strata, *scores, is_small and 1 < products <= min(_MOST_PRODUCTS, count // _SCENARIOS_PER_PRODUCT))


def matched(independent: np.ndarray, regime: Regime) -> tuple[np.ndarray, np.ndarray]:
    """Probability levels, paired as the copula says, and the demand at them."""
    (levels, normals, ranks, is_tuned), copula = Dealing.of(independent, regime), regime.copula
    values = regime.marginals.quantiles(np.broadcast_to(levels, independent.shape))
    if normals is None or ranks is None:
        return levels, values
    ranks = ranks if copula.factor is None else ranks_of(copula.factor @ normals)
    ranks = _tuned(ranks, values, normals, copula.wanted, copula.factor) if is_tuned else ranks
    return levels[ranks], np.take_along_axis(values, ranks, axis=1)


def _scores(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (normals := special.ndtri(levels)), ranks_of(normals)


@functools.lru_cache(maxsize=2)
def _remembered_scores(levels: bytes, products: int) -> tuple[np.ndarray, np.ndarray]:
    """Every point of a sweep has the same levels."""
    return _scores(np.frombuffer(levels).reshape(products, -1))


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
        if least <= (_NEAR_ENOUGH if number else TOO_FAR):
            break
        leaning = leaning + miss * 6 / (6 + number)
        ranks = ranks_of(square_root(leaning) @ normals)
    return best


def ranks_of(values: np.ndarray) -> np.ndarray:
    ranks = np.empty(values.shape, np.int32)
    for row, order in zip(ranks, map(np.argsort, values), strict=True):
        row[order] = np.arange(len(row))
    return ranks
