"""Each product alone: the textbook newsvendor, solved exactly on the scenarios."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxnv.core.by_problem import ByProblem
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance


@dataclass(frozen=True, eq=False)
class Newsvendors(ByProblem):
    AXES: ClassVar = dict.fromkeys(("orders", "unserved", "worth", "demand_scale", "spread"), 1)

    orders: np.ndarray
    unserved: np.ndarray  # expected demand beyond the order
    worth: np.ndarray  # what stocking the product earns over leaving it out, before its fixed cost
    demand_scale: np.ndarray  # the size of a meaningful change to its order; zero only if it never sells
    spread: np.ndarray  # like `demand_scale`, but independent of prices and costs


def critical_ratios(instance: Instance) -> np.ndarray:
    products = instance.products
    underage = np.maximum(products["price"] + products["shortage_cost"] - products["cost"], 0)
    return underage / (underage + products["cost"] - products["salvage"])


def newsvendors(instance: Instance) -> Newsvendors:
    """Q = F⁻¹(underage / (underage + overage)) for each product (Ma et al.'s equations 9 and 16)."""
    products, scenarios, ratios = instance.products, instance.scenarios, critical_ratios(instance)
    levels = np.column_stack([np.tile((0.1, 0.5, 0.9), (len(products), 1)), np.atleast_2d(ratios).T])
    quantiles = scenarios.quantiles(levels).T
    (low, median, high), best = quantiles[:3], quantiles[3:].reshape(ratios.shape)
    # Quantiles cap the spread, as one outlier inflates the standard deviation. Steady demand needs a floor.
    spread = np.maximum(np.minimum(scenarios.std, (high - low) / 2), 0.1 * median)
    orders = np.where(ratios > 0, best, 0)
    unserved, demand_scale = scenarios.beyond(orders), np.maximum(spread, 0.1 * best)
    demand_scale, spread = (np.where(scale > 0, scale, scenarios.mean) for scale in (demand_scale, spread))
    sale = products["price"] + products["shortage_cost"] - products["salvage"]
    worth = sale * (scenarios.mean - unserved) - (products["cost"] - products["salvage"]) * orders
    return Newsvendors(orders, unserved, worth, demand_scale, spread)


def bounded_newsvendors(instance: Instance, feasible: Feasible) -> tuple[np.ndarray, np.ndarray]:
    """Each product's best order within its own limits and packs, and its worth as for `Newsvendors`.

    Profit is concave in the order, so the best one is a neighbour of the unconstrained best.
    """
    products, alone = instance.products, newsvendors(instance)
    if not feasible.bounds_orders:
        return alone.orders, alone.worth
    free = alone.orders
    nearest = np.array([feasible.rounded_down(free), feasible.rounded_up(free)])
    options = np.clip(nearest, feasible.least_floors, np.maximum(feasible.ceilings, feasible.least_floors))
    sold = sum(
        np.minimum(demand, options[..., None]) @ weights
        for demand, weights in instance.scenarios.blocks(instance.problems)
    )
    sale = products["price"] + products["shortage_cost"] - products["salvage"]
    worth = sale * sold - (products["cost"] - products["salvage"]) * options
    return np.where(worth[1] > worth[0], options[1], options[0]), worth.max(axis=0)
