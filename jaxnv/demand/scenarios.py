"""The one form of demand that the rest of jaxnv sees."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

_ROUNDING = 1e-12  # of summed weights; of two equally good orders, the smaller is taken
_GRAIN_SAMPLE = 1024
_PASSES_IN_A_SORT = 8
_SORTED_CELLS = 2**19  # Up to this size, a sorted copy of demand is kept.
_BLOCK_CELLS = 2**16  # a few float64 arrays of this size stay in a core's cache


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Possible seasons. `demand` is products × scenarios, and `weights` sum to 1."""

    demand: np.ndarray
    weights: np.ndarray
    balanced: bool = False  # the order is such that any leading run of scenarios is a fair sample
    continuous: bool = False  # known to have no demand above zero twice
    random: Mapping[str, np.ndarray] = field(default_factory=dict)  # a user's other random values, scenarios last

    @classmethod
    def equally_likely(cls, demand: np.ndarray, balanced: bool = False, continuous: bool = False) -> "Scenarios":
        return cls(demand, np.full(demand.shape[1], 1 / demand.shape[1]), balanced, continuous)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.demand @ self.weights

    @cached_property
    def std(self) -> np.ndarray:
        return np.sqrt(sum((demand - self.mean[:, None]) ** 2 @ weights for demand, weights in self.blocks()))

    @cached_property
    def graininess(self) -> float:
        """The chance that two scenarios have the same demand above zero, for the product where it is highest."""
        if self.continuous and len(self) >= _GRAIN_SAMPLE:
            return 1 / _GRAIN_SAMPLE
        sample = self.sample(_GRAIN_SAMPLE)
        highest, weights = 0.0, sample.weights
        for demand in sample.demand:
            order = np.argsort(demand)
            starts = np.flatnonzero(np.diff(demand[order], prepend=0))  # of each run of one value
            highest = max(highest, np.sum(np.add.reduceat(weights[order], starts) ** 2) if len(starts) else 0.0)
        return highest

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Each product's demand at its own row of probability `levels`."""
        if self.weights.min() < self.weights.max():
            return np.array([quantiles(row, self.weights, at) for row, at in zip(self.demand, levels, strict=True)])
        ranks = _ranks(levels, len(self))
        if self.demand.size > _SORTED_CELLS:
            return np.array([np.sort(row)[at] for row, at in zip(self.demand, ranks, strict=True)])
        return np.take_along_axis(self._sorted, ranks, axis=1)

    def beyond(self, orders: np.ndarray) -> np.ndarray:
        """Each product's expected demand beyond its order. For many rows of orders, one sort saves a pass each."""
        if orders.size <= _PASSES_IN_A_SORT * len(self.demand):
            return np.sum([np.maximum(demand - orders[..., None], 0) @ weights for demand, weights in self.blocks()], 0)
        demand, chance, mean = self._tails
        ranks = np.array([np.searchsorted(*each) for each in zip(demand, orders.T, strict=True)])
        chance, mean = (np.take_along_axis(tail, ranks, axis=1).T for tail in (chance, mean))
        return np.maximum(mean - chance * orders, 0)

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Demand in rising order, and the weight and the weighted demand from each rank on."""
        order = np.argsort(self.demand, axis=1)
        demand, weights = np.take_along_axis(self.demand, order, axis=1), self.weights[order]
        chance, mean = (
            np.pad(part, ((0, 0), (0, 1)))[:, ::-1].cumsum(axis=1)[:, ::-1] for part in (weights, demand * weights)
        )
        return demand, chance, mean

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.demand, axis=1)

    def sample(self, count: int) -> "Scenarios":
        """A fair sample of at most `count` of them."""
        if count >= len(self):
            return self
        rows = np.arange(count)
        if not self.balanced:
            order = np.argsort(self.demand.sum(axis=0), kind="stable")
            rows = order[np.searchsorted(np.cumsum(self.weights[order]), (rows + 0.5) / count)]
        return self._equally_likely_rows(rows)

    def resampled(self, count: int, rng: np.random.Generator) -> "Scenarios":
        """Equally likely draws in a random order. The sampling is systematic, so their mean is all but exact."""
        # The shuffle keeps a stride from falling in step with the weekdays of a history, or with the states.
        order = rng.permutation(len(self))
        chosen = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + rng.random()) / count)
        return self._equally_likely_rows(rng.permutation(order[np.minimum(chosen, len(order) - 1)]))

    def _equally_likely_rows(self, rows: np.ndarray) -> "Scenarios":
        random = {name: values[..., rows] for name, values in self.random.items()}
        return Scenarios(self.demand[:, rows], np.full(len(rows), 1 / len(rows)), random=random)

    def blocks(self, plans: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Demand and weights a few scenarios at a time, to bound the memory needed to evaluate `plans` plans."""
        width = max(256, _BLOCK_CELLS // (plans * len(self.demand)))
        for start in range(0, len(self), width):
            yield self.demand[:, start : start + width], self.weights[start : start + width]


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The least values whose cumulative weight reaches each level."""
    if weights.min() == weights.max():
        return np.sort(values)[_ranks(levels, len(values))]
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(weights[order]), levels - _ROUNDING)
    return values[order[np.minimum(ranks, len(values) - 1)]]


def _ranks(levels: np.ndarray, count: int) -> np.ndarray:
    return np.clip(np.ceil((levels - _ROUNDING) * count).astype(int) - 1, 0, count - 1)
