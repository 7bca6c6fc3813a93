"""Look along each order for another peak of profit, which no ascent would reach: a quantity discount makes one.

It is a cyclic coordinate search. One order at a time is tried on a wide grid, with the others held but for what the
limits take from them. A peak that might win is located on the exact profit, and the other orders then ascend around it.
Such a peak may be a cliff's edge, which a gradient step would fall off, so its order is held from then on.
"""

from collections.abc import Iterator

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.solver import tuning
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.knapsack import best_choices, net_of_resources

_STAGE = "Looking for other peaks"


def on_higher_peaks(engine: Engine, choices: Choices, plan: Candidates) -> list[Candidates]:
    """A better plan than this one, if there is one on another peak. It may order any amounts.

    With packs the runners-up follow, as rounding may cost the best of them its peak.
    """
    products = np.flatnonzero(choices.free | choices.pinned)
    rows, scan = len(products) * len(tuning.SCAN_MULTIPLES), tuning.SCAN
    if rows * engine.cells(scan) > tuning.QUICK_SCAN_CELLS:
        scan = scan._replace(chunks_evaluated=1)
    if rows * engine.cells(scan) > tuning.SCAN_CELLS:
        return []
    least_gain = tuning.POLISH_GAIN * engine.surrogate.profit_scale(plan.stocked, plan.orders)[0]
    best, value, held = plan, _exactly(engine, plan), np.zeros(len(choices.free), bool)
    tried: list[Candidates] = []

    def consider(trial: Candidates, holding: np.ndarray) -> None:
        nonlocal best, value, held
        for schedule in (tuning.FINE.schedule, tuning.POLISH):
            trial = engine.run(trial, schedule, _STAGE, holding)
        trial = _repaired(engine, trial, holding)
        if not engine.feasible.fits(trial.orders)[0]:
            return
        tried.append(trial)
        if (reached := _exactly(engine, trial)) > value + least_gain:
            best, value, held = trial, reached, holding & trial.stocked[0]

    for _ in range(tuning.SCAN_ROUNDS):
        before = best
        for own in np.eye(len(held), dtype=bool)[products]:
            for trial in _other_peaks(engine, choices, best, own, held, scan):
                consider(trial, held | own)
        for trial, on_edges in _edges_that_fit_together(engine, choices, best):
            consider(trial, on_edges)
        if best is before or engine.clock.expired():
            break
    return [best] * (best is not plan) + tried * engine.feasible.has_packs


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


def _edges_that_fit_together(
    engine: Engine, choices: Choices, plan: Candidates
) -> Iterator[tuple[Candidates, np.ndarray]]:
    """Under a budget, one peak may be affordable only if another is given up, which no single move shows.

    So each order's grid is an option in a multiple-choice knapsack, as if their gains simply added up. Each of its
    best answers comes with the orders that it puts just past a jump.
    """
    feasible, surrogate, products = engine.feasible, engine.surrogate, np.flatnonzero(choices.free | choices.pinned)
    cells = len(products) ** 2 * len(tuning.SCAN_MULTIPLES) * len(engine.instance.scenarios)
    if not feasible.has_resources or not 0 < cells <= tuning.QUICK_SCAN_CELLS:
        return
    orders, owns = plan.orders[0], np.eye(len(choices.free), dtype=bool)[products]
    usual = np.maximum(surrogate.alone.orders, surrogate.alone.demand_scale)[products, None]
    low, high = feasible.least_floors[products, None], feasible.ceilings[products, None]
    levels = np.hstack([low * choices.pinned[products, None], np.clip(usual * tuning.SCAN_MULTIPLES, low, high)])
    gains = np.empty(levels.shape)
    for row, own in enumerate(owns):
        trials, stocked = np.where(own, levels[row, :, None], orders), plan.stocked[0] | own
        gains[row] = engine.instance.evaluator(stocked).objectives(trials)
        gains[row, 0] = engine.instance.evaluator(stocked & ~(own & choices.free)).objective(trials[0])
    slopes = np.diff(gains[:, 1:]) / np.maximum(np.diff(levels[:, 1:]), 1e-300)
    past_a_jump = np.pad(np.diff(slopes) > tuning.JUMP * surrogate.unit_profit[products, None], ((0, 0), (3, 0)))
    if not past_a_jump.any():
        return
    for row, at in np.argwhere(past_a_jump):
        whole = Candidates.unevaluated(plan.stocked | owns[row], plan.orders, plan.multipliers)
        edge = _located(engine, whole, owns[row], levels[row, at - 1], levels[row, at])
        edge.orders[0, products[row]] = feasible.rounded_up(edge.orders[0])[products[row]]
        levels[row, at], gains[row, at] = edge.orders[0, products[row]], _exactly(engine, edge)
    uses, every = levels[:, :, None] * feasible.usage.T[products, None], np.arange(len(products))
    direction, found = plan.multipliers[0] + 0.01 * engine.stack.typical_multipliers, []
    # A beam would fill with small variations on one answer, so each jump is insisted on in turn.
    for row, at in np.argwhere(past_a_jump):
        insisting = np.where((every[:, None] == row) & (np.arange(levels.shape[1]) != at), -np.inf, gains)
        net_gains = net_of_resources(insisting, uses, feasible.caps, direction)
        found.append(best_choices(insisting, net_gains, uses, feasible.caps, most=1))
    answers = np.vstack(found)
    answers = answers[np.argsort(-gains[every, answers].sum(axis=1), kind="stable")]
    firsts = np.unique(answers * past_a_jump[every, answers], axis=0, return_index=True)[1]
    for chosen in answers[np.sort(firsts)][: tuning.EDGE_SETS]:
        stocked = choices.pinned | owns[chosen > 0].any(axis=0)
        if feasible.allows(stocked[None])[0]:
            trial = Candidates.unevaluated(stocked[None], (levels[every, chosen] @ owns)[None], plan.multipliers)
            yield trial, owns[past_a_jump[every, chosen]].any(axis=0)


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
    floors = np.where(held, np.maximum(plan.orders, floors), floors)
    orders = engine.feasible.repaired(plan.stocked, plan.orders, floors, keep_packs=False)
    return Candidates.unevaluated(plan.stocked, orders, plan.multipliers)


def _exactly(engine: Engine, plan: Candidates) -> float:
    return engine.instance.evaluator(plan.stocked[0]).objective(plan.orders[0])
