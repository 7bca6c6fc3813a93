"""What a search may decide about each product."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Choices:
    """A product that is neither pinned nor free is left out."""

    pinned: np.ndarray  # stocked whatever happens
    free: np.ndarray  # for the search to decide

    @classmethod
    def only(cls, stocked: np.ndarray) -> "Choices":
        return cls(stocked, np.zeros_like(stocked))


def subsets(varied: np.ndarray, rest: np.ndarray, block: int) -> Iterator[np.ndarray]:
    """Every setting of the `varied` products, with the others as in `rest`, `block` rows at a time."""
    count = int(varied.sum())
    for start in range(0, 2**count, block):
        codes = np.arange(start, min(start + block, 2**count))
        rows = np.tile(rest, (len(codes), 1))
        rows[:, varied] = codes[:, None] >> np.arange(count) & 1
        yield rows
