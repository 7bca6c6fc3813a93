"""The orders that fill rates need. A fill rate depends only on the product's own order and on the assortment."""

import functools

import numpy as np

from jaxnv.core.feasible import FillFloors
from jaxnv.core.instance import Instance
from jaxnv.matrices import ratio

_ESTIMATE_CELLS = 4_000_000  # assortments × products × scenarios spent on estimating the floors
_ESTIMATE_ERROR = 0.12  # of such a floor, times the root of the scenarios used


def fill_floors(instance: Instance) -> FillFloors:
    rates, scenarios, customers = instance.products["min_fill_rate"], instance.scenarios, instance.customers
    alone = _least_orders(scenarios.demand[rates > 0], scenarios.weights, rates[rates > 0])
    if customers.matrix is not None or customers.never_substitute:
        return FillFloors(lambda stocked, roughly: alone, vary=False)
    return FillFloors(functools.partial(_with_transfers, instance, alone), vary=True)


def _with_transfers(instance: Instance, alone: np.ndarray, stocked: np.ndarray, roughly: bool) -> np.ndarray:
    """Under the market-share rule, the customers of left-out products become first-choice customers of the rest."""
    customers, scenarios = instance.customers, instance.scenarios
    filled = np.flatnonzero(instance.products["min_fill_rate"])
    moved = ratio(~stocked * (1 - customers.walk_away), customers.group_totals(stocked, customers.share))
    if customers.scaled:
        return (1 + np.broadcast_to(customers.group_totals(moved, customers.share), moved.shape)[:, filled]) * alone
    groups, own = np.unique(customers.groups[filled], return_inverse=True)
    members = customers.groups == groups[:, None]
    count = max(_ESTIMATE_CELLS // (len(stocked) * len(filled) or 1), 64) if roughly else len(scenarios)
    sample = scenarios.sample(count)
    demand, weights = sample.demand, sample.weights
    rates, share = instance.products["min_fill_rate"][filled], customers.share[filled, None]
    floors = np.empty((len(stocked), len(filled)))
    step = max(2**18 // (len(filled) * len(weights)), 1)
    for start in range(0, len(stocked), step):
        first = demand[filled] + share * ((moved[start : start + step, None] * members) @ demand)[:, own]
        floors[start : start + step] = _least_orders(first, weights, rates)
    if len(weights) == len(scenarios):
        return floors
    # Correct the sample by its error where nothing is transferred, and err on the side of allowing.
    return (floors + alone - _least_orders(demand[filled], weights, rates)) * (1 - _ESTIMATE_ERROR / count**0.5)


def _least_orders(first: np.ndarray, weights: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The least Q with E[min(Q, first)] ≥ rate × E[first]; scenarios are on the last axis.

    That mean is the least of the lines through each sorted scenario, so Q is the greatest of their solutions.
    """
    order = np.argsort(first, axis=-1)
    first, weights = np.take_along_axis(first, order, axis=-1), weights[order]
    mass_above = np.cumsum(weights[..., ::-1], axis=-1)
    demand_above = np.cumsum((first * weights)[..., ::-1], axis=-1)
    spare = (1 - rates[:, None]) * demand_above[..., -1:]
    return np.maximum((demand_above - spare) / np.where(mass_above > 0, mass_above, np.inf), 0).max(axis=-1)
