"""Ma et al.'s equation 14: the first-order condition on the orders of an assortment."""

import numpy as np

from jaxnv.problem.season import Season
from jaxnv.reference.season import Arrivals, Shelf

BLUR = 0.01  # in spreads: how near an order must be to a kink or a bound to count as on it
_TOLERANCE = 0.01  # on a residual
_MOST_PROBES = 32


def residuals(
    shelf: Shelf,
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
    least, most = -shelf.overage - charge, -shelf.overage - charge
    rising = (shelf.sale >= 0)[:, None]
    for arrivals in blocks or shelf.arrivals():
        _, wanted = shelf.customers(orders, arrivals)
        surely_left, maybe_left = wanted < below, wanted <= above
        surely_short, maybe_short = arrivals.first > above, arrivals.first >= below
        for slope, if_rising, if_falling, sign in (
            (least, maybe_left, surely_left, -1),
            (most, surely_left, maybe_left, 1),
        ):
            left = (if_rising & rising | if_falling & ~rising).astype(float)
            serving = shelf.shortage[:, None] - (shelf.alpha * shelf.sale) @ left
            serving *= surely_short | maybe_short & (serving > 0 if sign > 0 else serving < 0)
            slope += serving @ arrivals.weights + shelf.sale * (arrivals.weights.sum() - left @ arrivals.weights)
    too_large = np.where(below[:, 0] > 0, np.maximum(-most, 0), 0)
    return (too_large - np.maximum(least, 0)) / np.maximum(shelf.sale, shelf.overage)


def is_stationary(
    season: Season,
    stocked: np.ndarray,
    orders: np.ndarray,
    spread: np.ndarray,
    charge: np.ndarray,
    floors: np.ndarray,
    ceilings: np.ndarray,
) -> bool:
    """Whether no order within its bounds would gain from a small move, once it has paid `charge` for resources."""
    orders, blur, charge = orders[stocked], BLUR * spread[stocked], charge[stocked]
    if season.customers.seller:
        return _seller_is_stationary(season, stocked, orders, blur, charge, floors[stocked], ceilings[stocked])
    shelf = Shelf(season, stocked)
    off = residuals(shelf.linearised(orders), orders, blur, charge=charge)
    blocked = np.where(off > 0, orders - blur <= floors[stocked], orders + blur >= ceilings[stocked])
    suspects = np.flatnonzero(~blocked & (np.abs(off) > _TOLERANCE))
    if season.risk is None or not len(suspects):
        return not len(suspects)
    # Scenarios that tie on the edge of the tail leave the slope open, so try the moves themselves.
    value, scale = shelf.objective(orders), np.maximum(shelf.sale, shelf.overage)
    for product in suspects[np.argsort(-np.abs(off[suspects]))][:_MOST_PROBES]:
        move = -np.sign(off[product]) * 5 * blur * (np.arange(len(orders)) == product)
        move = np.clip(orders + move, floors[stocked], ceilings[stocked]) - orders
        if shelf.objective(orders + move) - value - charge @ move > _TOLERANCE * scale @ np.abs(move):
            return False
    return True


def _seller_is_stationary(
    season: Season,
    stocked: np.ndarray,
    orders: np.ndarray,
    blur: np.ndarray,
    charge: np.ndarray,
    floors: np.ndarray,
    ceilings: np.ndarray,
) -> bool:
    """The objective is concave, so a slope that looks open must have closed a little further on."""
    from jaxnv.reference.seller import SellerShelf  # HiGHS is slow to import

    shelf, products = SellerShelf(season, stocked), season.products
    scale = (np.maximum(products["price"], products["cost"]) - products["salvage"])[stocked]
    slopes = (shelf.slopes(orders) - charge) / scale
    blocked = np.where(slopes < 0, orders - blur <= floors, orders + blur >= ceilings)
    move = np.sign(slopes) * 5 * blur * (~blocked & (np.abs(slopes) > _TOLERANCE))
    if not move.any():
        return True
    move = np.clip(orders + move, floors, ceilings) - orders
    gain = shelf.objective(orders + move) - shelf.objective(orders) - charge @ move
    return bool(gain <= _TOLERANCE * scale @ np.abs(move))
