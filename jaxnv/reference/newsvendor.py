"""Each product alone: the textbook newsvendor, solved exactly on the scenarios."""

from dataclasses import dataclass

import numpy as np

from jaxnv.reference.season import Season

_ROUNDING = 1e-12  # of summed weights; of two equally good orders, the smaller is taken


@dataclass(frozen=True, eq=False)
class Newsvendors:
    orders: np.ndarray
    unserved: np.ndarray  # expected demand beyond the order
    worth: np.ndarray  # what stocking the product earns over leaving it out, before its fixed cost
    spread: np.ndarray  # the size of a meaningful change to its order; zero only if it never sells


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The least values whose cumulative weight reaches each level."""
    if weights.min() == weights.max():
        ranks = np.ceil((levels - _ROUNDING) * len(values)).astype(int) - 1
        return np.sort(values)[np.clip(ranks, 0, len(values) - 1)]
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(weights[order]), levels - _ROUNDING)
    return values[order[np.minimum(ranks, len(values) - 1)]]


def critical_ratios(season: Season) -> np.ndarray:
    products = season.products
    underage = np.maximum(products["price"] + products["shortage_cost"] - products["cost"], 0)
    return underage / (underage + products["cost"] - products["salvage"])


def newsvendors(season: Season) -> Newsvendors:
    """Q = F⁻¹(underage / (underage + overage)) for each product (Ma et al.'s equations 9 and 16)."""
    products, scenarios, ratios = season.products, season.scenarios, critical_ratios(season)
    orders, unserved, spread = np.zeros((3, len(products)))
    for at, (demand, ratio) in enumerate(zip(scenarios.demand, ratios, strict=True)):
        low, median, high, best = quantiles(demand, scenarios.weights, np.array([0.1, 0.5, 0.9, ratio]))
        orders[at] = best if ratio > 0 else 0
        unserved[at] = np.maximum(demand - orders[at], 0) @ scenarios.weights
        # One freak period inflates the standard deviation, and steady demand has none.
        spread[at] = max(min(scenarios.std[at], (high - low) / 2), 0.1 * max(median, best)) or scenarios.mean[at]
    sale = products["price"] + products["shortage_cost"] - products["salvage"]
    worth = sale * (scenarios.mean - unserved) - (products["cost"] - products["salvage"]) * orders
    return Newsvendors(orders, unserved, worth, spread)
