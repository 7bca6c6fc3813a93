"""Ma et al.'s equation 14: the first-order condition on the orders of an assortment."""

import numpy as np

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
    below, above = (orders - blur)[:, None], (orders + blur)[:, None]
    least, most = -assortment.overage - charge, -assortment.overage - charge
    rising = (assortment.sale >= 0)[:, None]
    for arrivals in blocks or assortment.arrivals():
        _, wanted = assortment.customers(orders, arrivals)
        surely_left, maybe_left = wanted < below, wanted <= above
        surely_short, maybe_short = arrivals.first > above, arrivals.first >= below
        for slope, if_rising, if_falling, sign in (
            (least, maybe_left, surely_left, -1),
            (most, surely_left, maybe_left, 1),
        ):
            left = (if_rising & rising | if_falling & ~rising).astype(float)
            serving = assortment.shortage[:, None] - (assortment.alpha * assortment.sale) @ left
            serving *= surely_short | maybe_short & (serving > 0 if sign > 0 else serving < 0)
            slope += serving @ arrivals.weights + assortment.sale * (arrivals.weights.sum() - left @ arrivals.weights)
    too_large = np.where(below[:, 0] > 0, np.maximum(-most, 0), 0)
    return (too_large - np.maximum(least, 0)) / np.maximum(assortment.sale, assortment.overage)
