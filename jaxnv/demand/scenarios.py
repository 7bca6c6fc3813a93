"""The one form of demand that the rest of jaxnv sees."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_COARSE = 1 / 200  # the chance that two scenarios have the same demand
_BLOCK_CELLS = 2**16  # a few float64 arrays of this size stay in a core's cache


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Possible seasons. `demand` is products × scenarios, and `weights` sum to 1."""

    demand: np.ndarray
    weights: np.ndarray
    balanced: bool = False  # the order is such that any leading run of scenarios is a fair sample

    @classmethod
    def equally_likely(cls, demand: np.ndarray, balanced: bool = False) -> "Scenarios":
        return cls(demand, np.full(demand.shape[1], 1 / demand.shape[1]), balanced)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.demand @ self.weights

    @cached_property
    def std(self) -> np.ndarray:
        return np.sqrt([(row - mean) ** 2 @ self.weights for row, mean in zip(self.demand, self.mean, strict=True)])

    @cached_property
    def is_coarse(self) -> bool:
        """Whether some product's demand takes so few values that each makes a kink in profit that matters."""
        sample = slice(0, None, -(-len(self) // 1024))
        weights = self.weights[sample] / (self.weights[sample].sum() or 1.0)
        for demand in self.demand[:, sample]:
            order = np.argsort(demand)
            starts = np.flatnonzero(np.diff(demand[order], prepend=0))  # of each run of one value above zero
            if len(starts) and np.sum(np.add.reduceat(weights[order], starts) ** 2) > _COARSE:
                return True
        return False

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Demand and weights a few scenarios at a time, which bounds the memory that work on them needs."""
        width = max(256, _BLOCK_CELLS // len(self.demand))
        for start in range(0, len(self), width):
            yield self.demand[:, start : start + width], self.weights[start : start + width]
