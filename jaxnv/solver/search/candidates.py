"""Plans in the running."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxnv.solver import tuning


@dataclass(frozen=True, eq=False)
class Candidates:
    """One row for each plan. The last five fields come from an ascent, and compare only within that ascent."""

    stocked: np.ndarray
    orders: np.ndarray
    multipliers: np.ndarray  # of the resources
    problem: np.ndarray  # which of its engine's problems it is for
    profit: np.ndarray  # the objective, unsmoothed, on the scenarios evaluated; -inf if there was no time for it
    deviations: np.ndarray  # the norm of two rows' difference is the standard error of their difference in profit
    profit_scale: np.ndarray  # the profit that rides on a move of one demand scale in every order
    shortfall: np.ndarray  # of each fill rate that is not a floor, in customers; `profit` has paid for it
    residual: np.ndarray  # the steepest slope that its last step could follow, in unit profits

    @classmethod
    def unevaluated(
        cls,
        stocked: np.ndarray,
        orders: np.ndarray,
        multipliers: np.ndarray,
        problem: np.ndarray | int = 0,
    ) -> "Candidates":
        count = len(stocked)
        return cls(
            stocked,
            orders * stocked,
            multipliers + np.zeros((count, 1)),
            problem + np.zeros(count, int),
            np.full(count, -np.inf),
            np.broadcast_to(0.0, (count, tuning.BATCH_MEANS)),
            np.zeros(count),
            np.zeros(orders.shape),
            np.full(count, np.inf),
        )

    @classmethod
    def joined(cls, *groups: "Candidates") -> "Candidates":
        """The groups' plans, to be evaluated afresh."""
        fields = ("stocked", "orders", "multipliers", "problem")
        return cls.unevaluated(*(np.concatenate([getattr(group, field) for group in groups]) for field in fields))

    @classmethod
    def concatenated(cls, *groups: "Candidates") -> "Candidates":
        """All as they were evaluated."""
        return cls(*map(np.concatenate, zip(*(vars(group).values() for group in groups), strict=True)))

    @classmethod
    def merged(cls, *groups: "Candidates") -> "Candidates":
        """The plans of different problems, in order of problem, and all as they were evaluated."""
        if len(groups) == 1:
            return groups[0]
        every = cls.concatenated(*groups)
        return every[np.argsort(every.problem, kind="stable")] if (np.diff(every.problem) < 0).any() else every

    def renumbered(self, by: int) -> "Candidates":
        return replace(self, problem=self.problem + by) if by else self

    def of(self, problem: int) -> "Candidates":
        """One problem's, numbered as for an engine that has only that one."""
        return self[self.problem == problem].renumbered(-problem)

    def __len__(self) -> int:
        return len(self.stocked)

    def __getitem__(self, rows: Any) -> "Candidates":
        return Candidates(*[field[rows] for field in vars(self).values()])

    def gains_over(self, row: int) -> np.ndarray:
        return self.profit - self.profit[row] if np.isfinite(self.profit[row]) else np.full(len(self), -np.inf)

    def margins_of_error(self, row: int) -> np.ndarray:
        return margins_of_error(self.deviations, self.deviations[row])

    def ranks(self) -> np.ndarray:
        """Each one's place among its own problem's, if those are in order."""
        return np.arange(len(self)) - np.searchsorted(self.problem, self.problem)

    def keys(self) -> np.ndarray:
        """A number for each problem and assortment, where there are few products."""
        return self.stocked @ 2 ** np.arange(self.stocked.shape[1]) + (self.problem << self.stocked.shape[1])

    def ranked(self) -> "Candidates":
        """Best first; among equals, in their present order."""
        return self[np.argsort(-self.profit, kind="stable")]

    def one_for_each_assortment(self) -> "Candidates":
        """The first of each."""
        return self[np.sort(np.unique(self.stocked, axis=0, return_index=True)[1])]


def margins_of_error(deviations: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far sampling may have put each difference in profit from its value on all the scenarios."""
    differences = deviations - others
    return tuning.STANDARD_ERRORS * np.sqrt(np.einsum("...i,...i", differences, differences))
