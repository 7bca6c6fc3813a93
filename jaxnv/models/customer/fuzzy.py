"""Dutta and Chakraborty's closed forms, for two products with fuzzy demand and substitution one way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnv.tables.products import Products


@dataclass(frozen=True, eq=False)
class FuzzyPair:
    """The paper's figures. Arrays are in the products' order.

    Attributes:
        orders: each product's own best order (Proposition 1), unless others were given.
        profits_alone: without substitution (equations 6 and 7).
        shortage: the expected shortage of the product that is substituted for.
        threshold: the demand for the substitute above which it is taken to sell out (equation 14).
        profits: with substitution (equations 15 to 17). These put the mean shortage in place of the shortage, which
            overstates the gain; `evaluate` gives the true expectation.
        gain_percent: of the total of those over the total alone.
    """

    orders: np.ndarray
    profits_alone: np.ndarray
    shortage: float
    threshold: float
    profits: np.ndarray
    gain_percent: float


def closed_forms(
    products: Products, corners: np.ndarray, pair: tuple[int, int], fraction: float, orders: Any
) -> FuzzyPair:
    """`pair` is the product that runs short and then its substitute, which this `fraction` of its customers try."""
    scarce, substitute = pair
    sale, overage = products["price"] - products["salvage"], products["cost"] - products["salvage"]
    if orders is None:
        ratios = 1 - overage / np.maximum(sale, overage)
        # Twice the ratio is the order's membership on the rising side, and twice its complement on the falling.
        orders = [
            np.interp(ratio, [0, 0.5, 1], corner) * (ratio > 0) for ratio, corner in zip(ratios, corners, strict=True)
        ]
    orders = np.array(orders, float)
    sales = np.array([_mean_sales(order, *corner) for order, corner in zip(orders, corners, strict=True)])
    alone = sale * sales - overage * orders - products["fixed_cost"] * (orders > 0)
    shortage = float(corners[scarce] @ [0.25, 0.5, 0.25] - sales[scarce])
    threshold = float(orders[substitute] - fraction * shortage)
    # All three equations say this: it sells min(Q, D + τ ES), which is τ ES + min(threshold, D).
    more = fraction * shortage + _mean_sales(threshold, *corners[substitute]) - sales[substitute]
    profits = alone + (np.arange(2) == substitute) * sale * more
    gain = 100 * (profits.sum() / alone.sum() - 1) if alone.sum() else np.nan
    return FuzzyPair(orders, alone, shortage, threshold, profits, float(gain))


def _mean_sales(order: float, low: float, mode: float, high: float) -> float:
    """The mean over membership levels of min(order, demand), on each side of the triangle in turn."""
    total = 0.0
    for start, end in ((low, mode), (mode, high)):
        below = np.clip((order - start) / (end - start), 0, 1) if end > start else float(order >= end)
        total += (below * (start + below * (end - start) / 2) + (1 - below) * order) / 2
    return total
