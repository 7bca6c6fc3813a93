"""Ma et al.'s equation 14: the first-order condition on the orders of an assortment."""

import numpy as np

from jaxnv.matrices import scaled
from jaxnv.models.customer.assortment import Arrivals, Assortment


def residuals(
    assortment: Assortment,
    orders: np.ndarray,
    blur: np.ndarray | float = 0.0,
    blocks: list[Arrivals] | None = None,
    charge: np.ndarray | float = 0.0,
) -> np.ndarray:
    """How far each stocked product is from satisfying equation 14, as a probability.

    With v = price − salvage, the equation says that this slope of profit in Q_i, divided by v_i, is zero:

        v_i P(wanted_i > Q_i) − (cost_i − salvage_i) + shortage_i P(first_i > Q_i)
            − Σ_j α_ij v_j P(first_i > Q_i, wanted_j < Q_j)

    A sample average has kinks, where the slope is an interval; the residual is its distance from zero, positive
    if the order is too large. A kink counts if it is within `blur` of the order. An order of zero is not too large.
    `charge` is a further cost on each unit: the price of the budget and space that it uses.
    """
    slopes = Slopes(assortment, orders, blur)
    for arrivals in blocks or assortment.arrivals():
        slopes.add(arrivals, assortment.customers(orders, arrivals)[1])
    return slopes.residuals(charge)


class Slopes:
    """The least and the most that each slope can be. It is given the scenarios a block at a time."""

    def __init__(self, assortment: Assortment, orders: np.ndarray, blur: np.ndarray | float) -> None:
        self._assortment, self._below, self._above = assortment, (orders - blur)[:, None], (orders + blur)[:, None]
        self._least, self._most = -assortment.overage, -assortment.overage
        # This is what a customer who is turned away brings each rival that has stock.
        self._recovered = scaled(assortment.alpha, 1.0, assortment.sale)

    def add(self, arrivals: Arrivals, wanted: np.ndarray) -> None:
        sale, shortage, weights = self._assortment.sale, self._assortment.shortage, arrivals.weights
        surely_left, maybe_left, falling = wanted < self._below, wanted <= self._above, sale < 0
        surely_left[falling], maybe_left[falling] = maybe_left[falling], surely_left[falling]
        surely_short = arrivals.first > self._above
        ties = np.flatnonzero((arrivals.first >= self._below) ^ surely_short)
        tied, scenario = np.divmod(ties, len(weights))
        for slope, has_stock, counted in ((self._least, maybe_left, np.minimum), (self._most, surely_left, np.maximum)):
            left = has_stock.astype(float)
            serving = shortage[:, None] - self._recovered @ left
            # A customer who may or may not be short counts for whichever end of the interval that widens.
            slope += np.bincount(tied, counted(serving.take(ties), 0) * weights[scenario], len(slope))
            serving *= surely_short
            slope += serving @ weights + sale * (weights.sum() - left @ weights)

    def residuals(self, charge: np.ndarray | float = 0.0) -> np.ndarray:
        too_large = np.where(self._below[:, 0] > 0, np.maximum(charge - self._most, 0), 0)
        return (too_large - np.maximum(self._least - charge, 0)) / np.maximum(
            self._assortment.sale, self._assortment.overage
        )
