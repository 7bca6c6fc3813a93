"""The form that bounds are proved on: known first-choice demand, and one fixed matrix between the products."""

from dataclasses import dataclass

import numpy as np

from jaxnv.reference.season import Season, Shelf


@dataclass(frozen=True, eq=False)
class Network:
    first: np.ndarray  # products × scenarios
    weights: np.ndarray
    alpha: np.ndarray
    sale: np.ndarray  # price − salvage
    overage: np.ndarray  # cost − salvage
    shortage: np.ndarray
    fixed: np.ndarray  # paid for any order above zero
    sunk: float  # paid whatever is ordered

    @classmethod
    def of_matrix_rule(cls, season: Season) -> "Network":
        """The whole problem, since a product left out is an order of zero."""
        required, fixed = season.products["required"], season.products["fixed_cost"]
        return cls._of(Shelf(season, np.ones_like(required)), fixed * ~required, fixed @ required)

    @classmethod
    def of_assortment(cls, season: Season, stocked: np.ndarray) -> "Network":
        """One assortment under the market-share rule."""
        shelf = Shelf(season, stocked)
        return cls._of(shelf, np.zeros(stocked.sum()), shelf.unavoidable.sum())

    @classmethod
    def _of(cls, shelf: Shelf, fixed: np.ndarray, sunk: float) -> "Network":
        first = np.hstack([arrivals.first for arrivals in shelf.arrivals()])
        # A sale below the salvage value loses money; calling it worthless can only raise a bound.
        sale = np.maximum(shelf.sale, 0)
        weights = shelf.season.scenarios.weights
        return cls(first, weights, shelf.alpha, sale, shelf.overage, shelf.shortage, fixed, float(sunk))

    def most_substitutes(self) -> np.ndarray:
        """The customers who would try each product second if nothing else were ordered."""
        return self.alpha.T @ self.first
