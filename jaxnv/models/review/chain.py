"""The exact Markov chain of Helvacıoğlu's Appendix B, whose state is every product's stock.

Uniformisation takes the place of its short time slices: the chain steps at each of a Poisson number of arrivals.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxnv.models.review.streams import Flows, Streams

_TAIL = 7.5  # in standard deviations of the arrivals: what lies beyond is below float64's rounding


def states(streams: Streams, levels: np.ndarray) -> int:
    return math.prod(int(level) + 1 for level in _reachable(streams, levels))


def work(streams: Streams, levels: np.ndarray) -> float:
    """In operations on one state."""
    return work_of_each_state(streams, levels) * float(min(states(streams, levels), 10**30))


def work_of_each_state(streams: Streams, levels: np.ndarray) -> int:
    return _most_arrivals(streams) * max(int(np.count_nonzero(levels)), 1)


class Chain:
    """Over every stock from nothing up to `levels`, with an axis for each product whose level is above zero."""

    def __init__(self, streams: Streams, levels: np.ndarray) -> None:
        self._streams, self._held = streams, np.flatnonzero(levels)
        self.stock = list(np.ix_(*(np.arange(int(level) + 1) for level in levels[self._held])))
        self._shape = tuple(int(level) + 1 for level in levels[self._held])
        self._pace = streams.first.sum() or 1.0
        self._rates = [self._sales_rate(axis, np.ones(len(levels))) / self._pace for axis in range(len(self._held))]
        self._staying = 1 - sum(self._rates, np.zeros(self._shape))
        # The expected time between each arrival and the next that lies within the period.
        self._durations = special.pdtrc(np.arange(_most_arrivals(streams)), self._pace) / self._pace

    def flows(self) -> Flows:
        """Of a period that starts with full shelves."""
        chances, time_spent = np.zeros(self._shape), np.zeros(self._shape)
        chances[(-1,) * len(self._shape)] = 1
        for duration in self._durations:
            time_spent += duration * chances
            before, chances = chances, chances * self._staying
            for rate, (more, less) in zip(self._rates, self._neighbours(), strict=True):
                chances[less] += rate[more] * before[more]
        count, held = len(self._streams.first), self._held
        available, mean_stock, both = np.zeros(count), np.zeros(count), np.zeros((count, count))
        for product, stock in zip(held, self.stock, strict=True):
            in_stock = time_spent * (stock > 0)
            available[product], mean_stock[product] = in_stock.sum(), (time_spent * stock).sum()
            both[held, product] = [(in_stock * (other > 0)).sum() for other in self.stock]
        return self._streams.flows(available, np.maximum(available - both, 0), mean_stock)

    def profits(self) -> np.ndarray:
        """Of a period that starts in each state: one backward pass evaluates every set of levels."""
        streams, holding = self._streams, self._streams.products["holding_cost"]
        values = streams.origins.T @ streams.value  # of a sale, by the product tried first and the one bought
        reward, outlay = np.zeros(self._shape), streams.unavoidable.sum() + streams.shortage @ streams.first
        for axis, (product, stock) in enumerate(zip(self._held, self.stock, strict=True)):
            served = values[:, product] + streams.shortage * (np.arange(len(values)) == product)
            reward = reward + self._sales_rate(axis, served) - holding[product] * stock
            outlay = outlay + streams.overage[product] * stock
        return self._over_the_period(reward) - outlay

    def fill_rates(self, product: int) -> np.ndarray:
        """Of a period that starts in each state."""
        in_stock = sum((stock > 0) * (held == product) for held, stock in zip(self._held, self.stock, strict=True))
        return self._over_the_period(in_stock + np.zeros(self._shape))

    def _over_the_period(self, reward: np.ndarray) -> np.ndarray:
        total = np.zeros(self._shape)
        for duration in self._durations:
            total += duration * reward
            later, reward = reward, reward * self._staying
            for rate, (more, less) in zip(self._rates, self._neighbours(), strict=True):
                reward[more] += rate[more] * later[less]
        return total

    def _sales_rate(self, axis: int, weights: np.ndarray) -> np.ndarray:
        """Equation B.1 in each state, with a weight on the customers of each first choice."""
        streams, product = self._streams, self._held[axis]
        overflow = weights * streams.first * streams.alpha[:, product]
        rate = weights[product] * streams.first[product] + overflow.sum()
        for other, stock in zip(self._held, self.stock, strict=True):
            rate = rate - overflow[other] * (stock > 0)
        return rate * (self.stock[axis] > 0)

    def _neighbours(self) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """For each product, the states that have some of it, and those with one unit less."""
        for axis in range(len(self._shape)):
            before = (slice(None),) * axis
            yield (*before, slice(1, None)), (*before, slice(None, -1))


def exact_flows(streams: Streams, levels: np.ndarray) -> Flows:
    reachable = _reachable(streams, levels)
    flows = Chain(streams, reachable).flows()
    return flows._replace(mean_stock=flows.mean_stock + levels - reachable)


def _reachable(streams: Streams, levels: np.ndarray) -> np.ndarray:
    """Stock beyond any plausible demand just sits there."""
    most = streams.first + streams.first @ streams.alpha
    return np.minimum(levels, np.ceil(most + _TAIL * np.sqrt(most) + 16))


def _most_arrivals(streams: Streams) -> int:
    return int(streams.first.sum() + _TAIL * np.sqrt(streams.first.sum())) + 16
