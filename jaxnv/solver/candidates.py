"""Plans in the running."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Candidates:
    """One row for each plan. The last three fields come from an ascent, and compare only within that ascent."""

    stocked: np.ndarray
    orders: np.ndarray
    profit: np.ndarray  # unsmoothed, in float32, on the scenarios priced; -inf if there was no time for it
    deviations: np.ndarray  # the norm of two rows' difference is the standard error of their difference in profit
    stake: np.ndarray  # the profit that rides on a move of one spread in every order

    @classmethod
    def unpriced(cls, stocked: np.ndarray, orders: np.ndarray) -> "Candidates":
        count = len(stocked)
        return cls(stocked, orders * stocked, np.full(count, -np.inf), np.zeros((count, 0)), np.zeros(count))

    @classmethod
    def joined(cls, *groups: "Candidates") -> "Candidates":
        """The groups' plans, to be priced afresh."""
        return cls.unpriced(np.vstack([g.stocked for g in groups]), np.vstack([g.orders for g in groups]))

    def __len__(self) -> int:
        return len(self.stocked)

    def __getitem__(self, rows: Any) -> "Candidates":
        return Candidates(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    def ranked(self) -> "Candidates":
        """Best first; among equals, in their present order."""
        return self[np.argsort(-self.profit, kind="stable")]
