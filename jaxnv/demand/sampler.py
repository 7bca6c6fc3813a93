"""Scenarios drawn from a distribution with scrambled Sobol points."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxnv import limits
from jaxnv.demand.correlation import normal_correlations
from jaxnv.demand.distribution import Distribution, Regime, read_regimes
from jaxnv.demand.matching import matched
from jaxnv.demand.random import RandomValues
from jaxnv.demand.scenarios import Scenarios
from jaxnv.demand.slopes import CopulaSlopes, DemandSlopes, shift_and_stretch
from jaxnv.demand.sobol import BITS, as_levels, sobol_levels, sobol_points
from jaxnv.errors import InputError
from jaxnv.tables.products import Products

FRESH_SETS = 8
_REMEMBERED_CELLS = 2**14  # in a fresh set


class Sampler:
    """A distribution joined to its products.

    The states get equal numbers of scenarios, in turn, weighted by their probabilities. So a rare one is as well
    drawn as a likely one, and a new probability changes only the weights.
    """

    def __init__(self, distribution: Distribution, products: Products, random: RandomValues) -> None:
        """The `random` values are drawn with demand, from further dimensions of the same points."""
        random.check_rows(distribution.scenarios)
        limits.check_size(len(products), distribution.scenarios, "[demand] scenarios")
        if distribution.scenarios < len(distribution.states):
            raise InputError("should be at least the number of states", place="[demand] scenarios")
        self.distribution, self.regimes = distribution, read_regimes(distribution, products)
        self._products, self._random = len(products), random
        self._fresh: dict[int, list[Scenarios]] = {}

    @functools.cached_property
    def scenarios(self) -> Scenarios:
        own = enumerate(self.regimes)
        return self.with_demand([matched(self.independent(at)[: self._products], regime)[1] for at, regime in own])

    def with_demand(self, demands: list[np.ndarray]) -> Scenarios:
        """Its scenarios, from the demand in each state."""
        others = [self.independent(number)[self._products :] for number in range(len(demands))]
        return self._mixed(demands, others, balanced=True)

    def fresh(self, count: int) -> Iterator[Scenarios]:
        """Sets of `count` scenarios in each state that no plan has seen, each unbiased and independent of the others.

        They are random digital shifts of one new scrambling, which costs far less than a scrambling each.
        """
        if count * self._products * len(self.regimes) > _REMEMBERED_CELLS:
            return self._drawn_afresh(count)
        if count not in self._fresh:  # The points of a sweep may all ask for the same.
            self._fresh[count] = list(self._drawn_afresh(count))
        return iter(self._fresh[count])

    def _drawn_afresh(self, count: int) -> Iterator[Scenarios]:
        rng = np.random.default_rng([self.distribution.seed, 1])
        points = sobol_points(self._products + self._random.dimensions, count, rng)

        def correlated(levels: np.ndarray, regime: Regime) -> np.ndarray:
            if regime.copula.factor is None:
                return levels
            return np.clip(special.ndtr(regime.copula.factor @ special.ndtri(levels)), 1e-12, 1 - 1e-12)

        for _ in range(FRESH_SETS):
            every = [
                as_levels(points ^ rng.integers(2**BITS, size=(len(points), 1), dtype=np.int32)) for _ in self.regimes
            ]
            demands = [
                regime.marginals.quantiles(correlated(own[: self._products], regime))
                for own, regime in zip(every, self.regimes, strict=True)
            ]
            yield self._mixed(demands, [own[self._products :] for own in every], balanced=False)

    def extremes(self) -> Scenarios:
        """In each state, a scenario in which everything is very low and one in which everything is very high."""
        levels = np.tile([1e-9, 1 - 1e-9], (self._products + self._random.dimensions, 1))
        demands = [regime.marginals.quantiles(levels[: self._products]) for regime in self.regimes]
        return self._mixed(demands, [levels[self._products :]] * len(demands), balanced=False)

    def slopes(self) -> DemandSlopes:
        """How the scenarios move with each product's parameters, on the same random numbers."""
        if self.distribution.states:
            return shift_and_stretch(self.scenarios)
        marginals, copula, independent = (
            self.regimes[0].marginals,
            self.regimes[0].copula,
            self.independent(0)[: self._products],
        )
        levels, jumps, tuning = matched(independent, self.regimes[0])[0], {}, {}
        own = shift_and_stretch(self.scenarios).own if marginals.family == "fuzzy" else {}
        for parameter in marginals.parameters:
            lower, higher, step = marginals.around(parameter)
            low, high = lower.quantiles(levels), higher.quantiles(levels)
            own[parameter] = (high - low) / step[:, None]
            if marginals.counts:
                jumps[parameter] = low, high, step
            if copula.factor is not None and marginals.family != "normal":
                below, above = (normal_correlations(copula.wanted, each, marginals) for each in (lower, higher))
                tuning[parameter] = (above - below) / step[:, None]
        if copula.factor is None or not tuning:
            return DemandSlopes(own, jumps)
        normals, reach = special.ndtri(levels), 0.25 if marginals.counts else 1e-3
        below, above = (marginals.quantiles(special.ndtr(normals + move)) for move in (-reach, reach))
        through = CopulaSlopes(tuning, copula.factor, special.ndtri(independent), (above - below) / (2 * reach))
        return DemandSlopes(own, jumps, through)

    def independent(self, number: int) -> np.ndarray:
        """A state's uniform numbers: a row for each product, and then those of the other random values."""
        count = len(range(number, self.distribution.scenarios, len(self.regimes)))
        return sobol_levels(
            self._products + self._random.dimensions, count, self.distribution.seed, 2 * number
        )  # stream 1 is the fresh one

    def _mixed(self, demands: list[np.ndarray], other_levels: list[np.ndarray], balanced: bool) -> Scenarios:
        """From each state's demand, and the probabilities of its other random values."""
        regimes, count = self.regimes, sum(each.shape[1] for each in demands)
        continuous = all(regime.marginals.continuous for regime in regimes)
        others = np.empty((self._random.dimensions, count))
        for number, its_levels in enumerate(other_levels):
            others[:, number :: len(regimes)] = its_levels
        random = self._random.drawn(others) | self._random.given
        if len(regimes) == 1:
            return Scenarios(demands[0], np.full(count, 1 / count), balanced, continuous, random)
        demand, weights = np.empty((self._products, count)), np.empty(count)
        for number, (regime, own) in enumerate(zip(regimes, demands, strict=True)):
            demand[:, number :: len(regimes)] = own
            weights[number :: len(regimes)] = regime.probability / own.shape[1]
        return Scenarios(demand, weights, balanced and weights.min() == weights.max(), continuous, random)
