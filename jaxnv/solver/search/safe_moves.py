"""Improve a plan by changing one or two orders at a time, while it keeps to `most_at_stake`.

A limit on a plan that changes in jumps has a duality gap: the best safe plan need not be the best at any multiplier.
The gap is large only where a few products make most of the profit, and there these moves are cheap to evaluate exactly.
"""

from itertools import combinations

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.core.runtime import Clock
from jaxnv.solver import tuning


def objectives_of(instance: Instance, bought: np.ndarray) -> np.ndarray:
    """The exact objective of each row of orders, whatever its assortment."""
    quantities = bought if instance.on_hand is None else bought + instance.on_hand
    assortments, which = np.unique((bought > 0) | instance.products["required"], axis=0, return_inverse=True)
    values = np.zeros(len(bought))
    for number, stocked in enumerate(assortments):
        rows = which.ravel() == number
        values[rows] = instance.evaluator(stocked).objectives(quantities[rows])
    return values


def after_safe_moves(
    instance: Instance,
    nobody: Instance,
    least: float,
    feasible: Feasible,
    choices: Choices,
    orders: np.ndarray,
    known: np.ndarray,
    clock: Clock,
) -> np.ndarray:
    """The best orders reached that still earn `least` in `nobody`, the instance without substitution.

    `known` has a row for each plan that the searches found, safe or not. Their orders are among the levels tried.
    """
    scenarios, value = instance.scenarios, objectives_of(instance, orders[None])[0]
    spread = np.maximum(scenarios.std, 0.1 * scenarios.mean)
    contested = (np.ptp(known, axis=0) + 0.01 * spread) * instance.products["price"] * (choices.pinned | choices.free)
    products = np.argsort(-contested, kind="stable")[: min(tuning.SAFE_MOVE_PRODUCTS, np.count_nonzero(contested))]
    rows_left, step = tuning.SAFE_MOVE_WORK // scenarios.demand.size, tuning.FIRST_SAFE_STEP
    while step >= tuning.LAST_SAFE_STEP and len(products) and not clock.expired():
        steps = np.outer([-2, -1, 1, 2], np.maximum(feasible.packs, feasible.in_packs(step * spread, 0.0)))
        levels = np.vstack([feasible.in_packs(np.maximum(orders + steps, 0), 0.0), known, 0 * orders])
        changed = np.concatenate([np.full(len(levels), product) for product in products])
        singles = np.where(np.arange(len(orders)) == changed[:, None], np.tile(levels, (len(products), 1)), orders)
        singles = np.unique(singles[(singles != orders).any(axis=1)], axis=0)
        if (rows_left := rows_left - 2 * len(singles)) < 0:
            break
        moves = _safe_and_allowed(instance, nobody, least, feasible, choices, orders, singles)[: rows_left // 2 + 1]
        rows_left, values = rows_left - len(moves), objectives_of(instance, moves)
        gaining = np.flatnonzero(values > value + tuning.LEAST_GAIN * abs(value))
        gaining = gaining[np.argsort(-values[gaining], kind="stable")][: tuning.FINALISTS]
        if len(safe := gaining[objectives_of(nobody, moves[gaining]) >= least]):
            orders, value = moves[safe[0]], values[safe[0]]
        elif (np.abs(steps[2]) <= feasible.packs)[products].all():
            break
        else:
            step /= 4
    return orders


def _safe_and_allowed(
    instance: Instance,
    nobody: Instance,
    least: float,
    feasible: Feasible,
    choices: Choices,
    orders: np.ndarray,
    singles: np.ndarray,
) -> np.ndarray:
    """Of the moves of one order and their pairs, those that keep to every limit, the most promising first.

    Without substitution the products' profits add up, so what a pair puts at stake follows from its two moves.
    """
    plans = np.vstack([orders, singles])
    (earned, *own), gains = objectives_of(nobody, plans), objectives_of(instance, plans)
    losses, differs = earned - np.array([earned, *own]), plans != orders
    first, second = np.array(list(combinations(range(len(plans)), 2))).reshape(-1, 2).T
    kept = (earned - losses[first] - losses[second] >= least) & ~(differs[first] & differs[second]).any(axis=1)
    ranked = np.argsort(-(gains[first] + gains[second])[kept], kind="stable")
    first, second = first[kept][ranked], second[kept][ranked]
    moves = np.where(differs[first], plans[first], plans[second])
    stocked, quantities = (moves > 0) | choices.pinned, moves + feasible.on_hand
    within = (quantities >= feasible.floors(stocked)) & (quantities <= feasible.ceilings)
    within &= (moves == 0) | (moves >= feasible.least_order)
    return moves[within.all(axis=1) & (stocked.sum(axis=1) <= feasible.most_products) & feasible.fits(quantities)]
