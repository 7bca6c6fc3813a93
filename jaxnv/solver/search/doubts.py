"""Whether ascents alone can be trusted with a model of which nothing is known. Both checks run as arrays."""

import numpy as np

from jaxnv.core.plan import Found
from jaxnv.solver import tuning
from jaxnv.solver.ascent.pattern import single_gains
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine

_STAGE = "Checking the search"


def beyond_doubt(engine: Engine, plans: dict[int, Found]) -> dict[int, Found]:
    """Those whose problems show neither a ridge nor a second peak."""
    if not (plans := {at: found for at, found in plans.items() if found.converged}):
        return plans
    fields = zip(*((found.stocked, found.orders, found.multipliers) for found in plans.values()), strict=True)
    stocked, orders, multipliers = map(np.array, fields)
    best = Candidates.unevaluated(stocked, orders, multipliers, np.array(list(plans)))
    doubted = _has_a_ridge(engine, best.problem) | _has_other_peaks(engine, best)
    return {at: plans[at] for at in best.problem[~doubted].tolist()}


def _has_a_ridge(engine: Engine, problem: np.ndarray) -> np.ndarray:
    """Whether the whole range is still on a slope after the steps that a leader takes.

    Orders that gain only by moving together, as the parts of one assembly do, are then too slow to be compared.
    """
    choices, shape = engine.choices.of(problem), (len(problem), len(engine.instance.products))
    stocked = np.broadcast_to(choices.pinned | choices.free, shape)
    run = engine.starts(stocked, stocked, _STAGE, problem)
    for schedule in (*(each.schedule for each in tuning.QUICK_ROUNDS), tuning.RIDGE_CHECK):
        run = engine.run(run, schedule, _STAGE)
    return run.residual > tuning.STILL_ON_A_SLOPE


def _has_other_peaks(engine: Engine, plans: Candidates) -> np.ndarray:
    """Whether profit along some order, with the others held, has another peak that is nearly as high or higher."""
    surrogate, feasible = engine.surrogate.of(plans.problem), engine.feasible.of(plans.problem)
    (quantity, money, _), scale = engine.stack.units(plans.problem), surrogate.alone.demand_scale
    usual = np.maximum(np.maximum(plans.orders, surrogate.alone.orders), scale)
    levels = np.clip(usual * tuning.SCAN_MULTIPLES[::2, None, None], feasible.least_floors, feasible.ceilings)
    rows = plans.orders / quantity, plans.stocked, (levels / quantity).swapaxes(0, 1)
    gains = engine.each_row(single_gains, plans.problem, rows, chunks=2).swapaxes(0, 1) * money[:, None]
    gains = np.nan_to_num(gains - feasible.charge(plans.multipliers) * levels, nan=-1e300, neginf=-1e300)
    # A peak at no order is that of an under-stocked product, which the search has tried, so it is levelled.
    falls = np.logical_and.accumulate(np.diff(gains, axis=0, prepend=np.inf) <= 0)
    gains = np.where(falls, np.where(falls, gains, np.inf).min(axis=0), gains)
    # A level has a valley between it and the highest, if it stands above a lower level on the way there.
    is_before = np.arange(len(gains))[:, None, None] < gains.argmax(axis=0)
    lowest_after = np.minimum.accumulate(np.where(is_before, gains, np.inf)[::-1])[::-1]
    lowest_before = np.minimum.accumulate(np.where(is_before, np.inf, gains))
    height = gains - np.where(is_before, lowest_after, lowest_before)
    own, leeway = -feasible.charge(plans.multipliers) * plans.orders, tuning.NEARLY_AS_HIGH * surrogate.unit_profit
    is_near = gains + leeway * np.maximum(levels, scale) > np.minimum(gains.max(axis=0), own)
    is_a_peak = height > tuning.LEAST_VALLEY * surrogate.unit_profit * scale
    return ((is_near & is_a_peak) | (plans.stocked & (gains > own + leeway * scale))).any(axis=(0, 2))
