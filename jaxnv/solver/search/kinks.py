"""Move orders onto the kinks and bounds beside them, where the exact optimum lies: 56 units, and not 55.998."""

import numpy as np

from jaxnv.core.evaluator import BLUR, Evaluator
from jaxnv.core.feasible import Feasible
from jaxnv.solver import tuning
from jaxnv.solver.search.engine import Engine


def onto_kinks(
    engine: Engine, stocked: np.ndarray, orders: np.ndarray, floors: np.ndarray, scale: np.ndarray, kinked: bool
) -> np.ndarray:
    """A move is kept only if the evaluator finds that it loses nothing. Orders in packs stay where they are.

    If the evaluator cannot say where the kinks are, they are searched for: in full, if profit is known to be `kinked`.
    """
    feasible = engine.feasible
    scale = scale * (feasible.packs == 0) * stocked
    if not engine.traits.quick_evaluator:  # No trial can be afforded, and a bound is all that matters.
        orders = np.where(orders - floors <= tuning.ON_A_BOUND * scale, floors, orders)
        return feasible.repaired(stocked, orders[None], floors)[0]
    bounds_only, reach = engine.is_smooth, 2 * BLUR * scale
    if bounds_only and (np.minimum(orders - floors, feasible.ceilings - orders) > reach)[stocked].all():
        return orders
    evaluator = engine.instance.evaluator(stocked)
    best, value = orders, evaluator.objective(orders)
    # First the bounds alone, then with the kinks that stay put, and then with those that move with other orders.
    for moving in (None,) if bounds_only else (None, False, True):
        kinks = None if moving is None else evaluator.nearest_kinks(best, moving)
        if moving is not None and kinks is None:
            return _by_compass(evaluator, feasible, best, floors, scale, kinked)
        targets = np.array([floors, feasible.ceilings, *([] if kinks is None else [kinks])])
        nearest = targets[np.abs(targets - best).argmin(axis=0), np.arange(len(best))]
        trial = feasible.repaired(stocked, np.where(np.abs(nearest - best) <= reach, nearest, best)[None], floors)[0]
        reached = evaluator.objective(trial) if (trial != best).any() else -np.inf
        if reached >= value - tuning.SUM_ROUNDING * abs(value):
            best, value = trial, reached
    return best


def _by_compass(
    evaluator: Evaluator, feasible: Feasible, orders: np.ndarray, floors: np.ndarray, scale: np.ndarray, kinked: bool
) -> np.ndarray:
    """Compass search (Kolda, Lewis and Torczon, 2003), which needs to know nothing of where the kinks are.

    It tries each order a stride up and down, and all of the gaining moves together. If none gains, the stride shrinks.
    """
    stocked, one_each = evaluator.stocked, np.diag(scale)[scale > 0]
    if not 0 < 2 * one_each.size * len(evaluator.instance.scenarios) <= tuning.COMPASS_CELLS:
        return orders
    value, stride = evaluator.objective(orders), tuning.FIRST_COMPASS_STRIDE
    for _ in range(tuning.COMPASS_ROUNDS):
        trials = feasible.repaired(stocked, orders + stride * np.vstack([one_each, -one_each]), floors)
        values = evaluator.objectives(trials)
        # A surface that seemed smooth is left alone, unless a short stride finds a slope that the smoothing hid.
        kinked |= values.max() > value + tuning.LEAST_GAIN * abs(value)
        if not kinked and stride < tuning.FIRST_COMPASS_STRIDE / 8:
            return orders
        gaining = kinked & (values > value + tuning.SUM_ROUNDING * abs(value))
        if gaining.any():
            together = feasible.repaired(stocked, (orders + (trials[gaining] - orders).sum(axis=0))[None], floors)
            trials, values = np.vstack([trials, together]), np.append(values, evaluator.objectives(together))
            orders, value = trials[values.argmax()], values.max()
        elif (stride := stride / 4) < tuning.LAST_COMPASS_STRIDE:
            break
    # A kink usually lies on a round number, which strides only approach.
    tidy = np.where(scale > 0, [float(f"{order:.6g}") for order in orders], orders)
    tidy = feasible.repaired(stocked, tidy[None], floors)[0]
    return tidy if evaluator.objective(tidy) >= value - tuning.SUM_ROUNDING * abs(value) else orders
