"""Scenarios drawn from a distribution with scrambled Sobol points."""

import functools
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from scipy import special

from jaxnv import limits
from jaxnv.demand.correlation import copula_factor, normal_correlations, read_correlation
from jaxnv.demand.marginals import Marginals, checked_marginals
from jaxnv.demand.scenarios import Scenarios
from jaxnv.demand.slopes import CopulaSlopes, DemandSlopes
from jaxnv.errors import InputError, warn
from jaxnv.options import Amount, Count, Seed, options
from jaxnv.problem.products import Products

DEMAND_COLUMNS = ("mean", "std", "low", "high", "share")

_REMEMBERED_CELLS = 2**20
_BITS = 30
_FRESH_SETS = 8
_FRESH_SIZE = 1024


@options("demand")
class Distribution:
    """Demand from a distribution, whose parameters are the products' `mean` and `std` columns.

    Attributes:
        distribution: the family. A normal is clipped at zero; a uniform may give `low` and `high` instead.
        mean: the whole category's mean, of which each product gets its `share`, in place of the columns.
        std: the whole category's standard deviation, shared out in the same way.
        correlation: between the products' demands: one number for every pair, an array or a DataFrame.
        scenarios: how many to draw. A power of two balances the Sobol points best.
        seed: for their scrambling.
    """

    distribution: Literal["normal", "lognormal", "gamma", "uniform", "poisson", "negative-binomial"]
    mean: Amount | None = None
    std: Amount | None = None
    correlation: Any = 0.0
    scenarios: Count = 4096
    seed: Seed = 0


class Sampler:
    """A distribution joined to its products."""

    def __init__(self, distribution: Distribution, products: Products) -> None:
        limits.check_size(len(products), distribution.scenarios, "[demand] scenarios")
        self.distribution = distribution
        self.marginals = _marginals(distribution, products)
        self._wanted, fail = read_correlation(distribution.correlation, products.names)
        self._factor = copula_factor(self._wanted, products.names, self.marginals, fail)

    @functools.cached_property
    def scenarios(self) -> Scenarios:
        demand = self.marginals.quantiles(self._correlated(self._independent()))
        continuous = not self.marginals.counts and bool((self.marginals.std > 1e-6 * self.marginals.mean).all())
        return Scenarios.equally_likely(demand, balanced=True, continuous=continuous)

    def _independent(self) -> np.ndarray:
        count, products = self.distribution.scenarios, len(self.marginals.mean)
        draw = _remembered_levels if count * products <= _REMEMBERED_CELLS else _first_levels
        return draw(products, count, self.distribution.seed)

    def _correlated(self, levels: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return levels
        # Mixing the columns spoils the even spread that each had; dealing out one by rank restores it.
        spread, dealt = np.sort(levels[0]), self._factor @ special.ndtri(levels)
        for row in dealt:
            row[np.argsort(row)] = spread
        return dealt

    def slopes(self) -> DemandSlopes:
        """How the scenarios move with each product's mean and std, on the same random numbers."""
        marginals, independent = self.marginals, self._independent()
        levels, own, jumps, tuning = self._correlated(independent), {}, {}, {}
        for parameter in marginals.parameters:
            lower, higher, step = marginals.around(parameter)
            low, high = lower.quantiles(levels), higher.quantiles(levels)
            own[parameter] = (high - low) / step[:, None]
            if marginals.counts:
                jumps[parameter] = low, high, step
            if self._factor is not None and marginals.family != "normal":
                below, above = (normal_correlations(self._wanted, each, marginals) for each in (lower, higher))
                tuning[parameter] = (above - below) / step[:, None]
        if self._factor is None or not tuning:
            return DemandSlopes(own, jumps)
        normals, reach = special.ndtri(levels), 0.25 if marginals.counts else 1e-3
        below, above = (marginals.quantiles(special.ndtr(normals + move)) for move in (-reach, reach))
        return DemandSlopes(
            own, jumps, CopulaSlopes(tuning, self._factor, special.ndtri(independent), (above - below) / (2 * reach))
        )

    def fresh(self) -> Iterator[Scenarios]:
        """Sets of scenarios that no plan has seen, each unbiased and independent of the others.

        They are random digital shifts of one new scrambling, which costs far less than a scrambling each.
        """
        rng = np.random.default_rng([self.distribution.seed, 1])
        points = _points(len(self.marginals.mean), _FRESH_SIZE, rng)
        for _ in range(_FRESH_SETS):
            levels = _levels(points ^ rng.integers(2**_BITS, size=(len(points), 1), dtype=np.int32))
            if self._factor is not None:
                levels = np.clip(special.ndtr(self._factor @ special.ndtri(levels)), 1e-12, 1 - 1e-12)
            yield Scenarios.equally_likely(self.marginals.quantiles(levels))


def _points(products: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sobol points as whole numbers below 2**_BITS, products × scenarios."""
    from scipy.stats import qmc  # slow to import, and a history never needs it

    points = qmc.Sobol(products, bits=_BITS, rng=rng).random_base2((count - 1).bit_length())[:count]
    return np.ascontiguousarray((points.T * 2**_BITS).astype(np.int32))


def _first_levels(products: int, count: int, seed: int) -> np.ndarray:
    return _levels(_points(products, count, np.random.default_rng([seed, 0])))


_remembered_levels = functools.lru_cache(maxsize=4)(_first_levels)  # every point of a sweep asks for the same


def _levels(points: np.ndarray) -> np.ndarray:
    return (points + 0.5) / 2**_BITS  # never 0 or 1, where quantiles are infinite


def _marginals(distribution: Distribution, products: Products) -> Marginals:
    family = distribution.distribution
    if family == "uniform" and (products.has("low") or products.has("high")):
        if products.has("mean") or distribution.mean is not None:
            raise InputError("a uniform takes low and high, or mean and std; remove one pair", place="[demand]")
        low, high = (products.need(column, "a uniform needs both ends") for column in ("low", "high"))
        products.forbid(low > high, "low", "low {low:g} is above high {high:g}; swap them")
        return Marginals(family, (low + high) / 2, (high - low) / np.sqrt(12))

    share = None
    if distribution.mean is not None or distribution.std is not None:
        share = products.shares("each product gets its share of the mean and std in [demand]")
        if abs(share.sum() - 1) > 1e-6:
            warn(f"the shares sum to {share.sum():g}, not 1; each is taken as a part of that sum")
        share = share / share.sum()

    def parameter(name: str, total: float | None) -> np.ndarray:
        if total is None or share is None:
            return products.need(name, f"the {family} distribution needs it")
        if products.has(name):
            raise InputError(f"the products give their own {name} too; keep one of the two", place=f"[demand] {name}")
        return total * share

    mean = parameter("mean", distribution.mean)
    if family != "poisson":
        return checked_marginals(family, mean, parameter("std", distribution.std), products)
    if distribution.std is not None or products.has("std"):
        warn("std is not used, as a Poisson's spread follows from its mean; negative-binomial takes both")
    return checked_marginals(family, mean, np.sqrt(mean), products)
