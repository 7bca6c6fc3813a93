"""Look along each order for another peak of profit, which no ascent would reach: a quantity discount makes one.

It is a cyclic coordinate search. One order at a time is tried on a wide grid, with the others held but for what the
limits take from them. A peak that might win is located on the exact profit, and the other orders then ascend around it.
Such a peak may be a cliff's edge, which a gradient step would fall off, so its order is held from then on.
"""

from collections.abc import Iterator

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.choices import Choices
from jaxnv.solver.search.engine import Engine

_STAGE = "Looking for other peaks"


def on_higher_peaks(engine: Engine, choices: Choices, plan: Candidates) -> Candidates | None:
    """A better plan than this one, if there is one on another peak. It may order any amounts."""
    products = np.flatnonzero(choices.free | choices.pinned)
    rows, scan = len(products) * len(tuning.SCAN_MULTIPLES), tuning.SCAN
    if rows * engine.cells(scan) > tuning.QUICK_SCAN_CELLS:
        scan = scan._replace(chunks_evaluated=1)
    if rows * engine.cells(scan) > tuning.SCAN_CELLS:
        return None
    least_gain = tuning.POLISH_GAIN * engine.surrogate.profit_scale(plan.stocked, plan.orders)[0]
    best, value, held = plan, _exactly(engine, plan), np.zeros(len(choices.free), bool)
    for _ in range(tuning.SCAN_ROUNDS):
        before = best
        for product in products:
            own = np.arange(len(held)) == product
            for trial in _other_peaks(engine, choices, best, own, held, scan):
                for schedule in (tuning.FINE.schedule, tuning.POLISH):
                    trial = engine.run(trial, schedule, _STAGE, held | own)
                trial = _repaired(engine, trial, held | own)
                reached = _exactly(engine, trial) if engine.feasible.fits(trial.orders)[0] else -np.inf
                if reached > value + least_gain:
                    best, value, held[product] = trial, reached, trial.stocked[0, product]
        if best is before or engine.clock.expired():
            break
    return None if best is plan else best


def _other_peaks(
    engine: Engine, choices: Choices, plan: Candidates, own: np.ndarray, held: np.ndarray, scan: Schedule
) -> Iterator[Candidates]:
    """The plan with this one order moved to each other peak that might beat it."""
    feasible, surrogate, (product,) = engine.feasible, engine.surrogate, np.flatnonzero(own)
    stocked, now = plan.stocked[0] | own, plan.orders[0, product]
    if not feasible.allows(stocked[None])[0]:
        return
    floors = np.where(held & ~own, plan.orders[0], feasible.floors(stocked[None])[0])
    usual = max(now, surrogate.alone.orders[product], surrogate.alone.demand_scale[product])
    levels = np.unique(np.clip([now, *(usual * tuning.SCAN_MULTIPLES)], floors[product], feasible.ceilings[product]))
    levels = levels[feasible.fits(np.where(own, levels[:, None], floors))]
    without = plan.stocked & ~(own & choices.free)
    rows = np.where(own, levels[:, None], plan.orders)
    grid = Candidates.unevaluated(np.tile(stocked, (len(rows), 1)), rows, plan.multipliers)
    dropped = Candidates.unevaluated(without, plan.orders, plan.multipliers)
    run = engine.run(Candidates.joined(plan, dropped, grid), scan, _STAGE, held | own)
    if not len(levels) or not np.isfinite(run.profit).all():
        return
    gains, errors = run.gains_over(0)[2:], run.margins_of_error(0)[2:]
    padded = np.concatenate([[-np.inf], gains, [-np.inf]])
    peaks = np.flatnonzero((gains > padded[:-2]) & (gains >= padded[2:]) & (levels != now))
    # A cliff's edge may lie a whole step of the grid before the level that shows it.
    steps = np.diff(levels, prepend=levels[0])
    optimistic = gains + errors + steps * surrogate.unit_profit[product]
    # Beside the present order, only a clear gain is more than the sample's own error.
    beside = (np.abs(levels - now) <= 2 * steps.clip(np.diff(levels, append=levels[-1]))) & plan.stocked[0, product]
    peaks = peaks[np.where(beside, gains - errors, optimistic)[peaks] > 0]
    for at in peaks[np.argsort(-optimistic[peaks])][: tuning.SCAN_PEAKS]:
        yield _located(engine, run[[2 + at]], own, levels[max(at - 1, 0)], levels[min(at + 1, len(levels) - 1)])
    if held.any() and run.gains_over(0)[1] > 0 and feasible.allows(without)[0]:  # A rival's move may have displaced it.
        yield dropped


def _located(engine: Engine, plan: Candidates, own: np.ndarray, low: float, high: float) -> Candidates:
    """With this order at the best point between the two, by ever finer grids on the exact profit."""
    evaluator, charge = engine.instance.evaluator(plan.stocked[0]), (plan.multipliers[0] @ engine.feasible.usage)[own]

    def net_profits(levels: np.ndarray) -> np.ndarray:
        return evaluator.objectives(np.where(own, levels[:, None], plan.orders)) - charge * levels

    for _ in range(tuning.ZOOMS):
        levels = np.linspace(low, high, tuning.ZOOM_POINTS)
        at = int(net_profits(levels).argmax())
        low, high = levels[max(at - 1, 0)], levels[min(at + 1, len(levels) - 1)]
    levels = np.array([float(f"{levels[at]:.6g}"), levels[at]])  # A cliff usually stands at a round number.
    return Candidates.unevaluated(
        plan.stocked, np.where(own, levels[net_profits(levels).argmax()], plan.orders), plan.multipliers
    )


def _repaired(engine: Engine, plan: Candidates, held: np.ndarray) -> Candidates:
    """Within the limits to the last digit, at the expense of the orders that are not held."""
    floors = engine.feasible.floors(plan.stocked)
    orders = engine.feasible.repaired(
        plan.stocked, plan.orders, np.where(held, np.maximum(plan.orders, floors), floors)
    )
    return Candidates.unevaluated(plan.stocked, orders, plan.multipliers)


def _exactly(engine: Engine, plan: Candidates) -> float:
    return engine.instance.evaluator(plan.stocked[0]).objective(plan.orders[0])
