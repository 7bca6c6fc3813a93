"""Meet each product's `min_fill_rate` in the long run, at the least cost.

The Lagrangian of that constraint is the profit with a penalty on each unit short. So the rule is trained again with the
penalty at which a newsvendor would reach the fill rate, which gives it the right shape. Each level is then moved by
bisection, on the independent simulation, to the lowest that keeps the promise.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from jaxnv.core.runtime import Clock
from jaxnv.errors import InfeasibleError
from jaxnv.matrices import ratio
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import mixed, profits_of, with_polished_levels
from jaxnv.models.replenishment.runs import fill_rate_error, long_run, long_run_demand
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.training import by_gradients
from jaxnv.solver.training.ascent import Training

_CELLS, _LEAST_PERIODS, _MOST_PERIODS = 2**21, 2**11, 2**19  # products × periods in a trial, and limits on the periods
_STANDARD_ERRORS = 1.5  # The simulated fill rate must be this far above the promise.
_FIRST_STEP, _PRECISION, _FURTHEST = 0.25, 0.02, 100.0  # in the levels' units
_MOST_TRIALS, _MOST_REPAIRS = 16, 8
_SCORES = np.linspace(-3, 6, 361)
_LOSSES = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi) - _SCORES * special.ndtr(-_SCORES)


def with_fill_rates(free: OrderingRule, clock: Clock) -> Training[OrderingRule]:
    """`free` is the best rule without them. It raises `InfeasibleError` if one cannot be reached."""
    shop, effort = free.shop, free.shop.instance.settings.effort
    promised = shop.instance.products["min_fill_rate"] * shop.carried
    if not promised.any():
        return free
    periods = effort * int(
        np.clip(_CELLS // len(promised) // (8 if shop.is_one_of_many else 1), _LEAST_PERIODS, _MOST_PERIODS)
    )
    rng = np.random.default_rng([shop.seed, 15])
    binds = _least_fill_rates(free, *long_run_demand(free, periods, rng))[0] < promised
    if not binds.any():
        return replace(free, promise_costs=np.zeros(len(promised)))
    rule = free
    if free.turns is None:
        rule = yield from by_gradients(replace(shop, penalty=_penalties(shop, promised) * binds), clock)
        if shop.is_coupled:
            rule = with_polished_levels(rule, effort, clock)
        else:
            rule = replace(rule, weights=mixed([free.weights, rule.weights], 1 * binds))
    rule = _calibrated(rule, promised, binds, *long_run_demand(rule, periods, rng), clock)
    with_promises, without = profits_of([replace(rule, shop=rule.shop.unpenalised), free], periods // 2, rng)
    return replace(rule, promise_costs=without - with_promises, curve=(*free.curve, *rule.curve))


def _penalties(shop: Shop, promised: np.ndarray) -> np.ndarray:
    """With normal demand, the units short in a cycle are its spread times the loss function of the safety factor."""
    spread = shop.expected.level_unit.mean(axis=0)[:, 0]
    safety = np.interp(-(1 - promised) * shop.rate * shop.order_cycle / spread, -_LOSSES, _SCORES)
    underage = shop.cost_of_a_spare_unit * special.ndtr(safety) / special.ndtr(-safety)
    return np.maximum(underage - shop.underage, 0.2 * np.abs(shop.underage))


def _least_fill_rates(rule: OrderingRule, demand: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each product's is all but sure to reach, and what it was in this simulation."""
    first, short = np.zeros((2, *demand.shape[1:]))
    for count, (_, period) in zip(counts, long_run(rule, demand), strict=True):
        if count:
            first, short = first + period.first, short + period.short
    reached = 1 - ratio(short.sum(axis=1), first.sum(axis=1))
    return reached - _STANDARD_ERRORS * fill_rate_error(first, short), reached


def _calibrated(
    rule: OrderingRule, promised: np.ndarray, binds: np.ndarray, demand: np.ndarray, counts: np.ndarray, clock: Clock
) -> OrderingRule:
    """A level is lowered only where its promise `binds`, as the others are already where profit is highest."""

    def shifted(shifts: np.ndarray) -> OrderingRule:
        return replace(rule, weights=rule.weights.raised_by(shifts[:, None]))

    shifts, low, high = np.zeros(len(promised)), np.full(len(promised), -np.inf), np.full(len(promised), np.inf)
    for trial in range(_MOST_TRIALS):
        clock.report("Meeting the fill rates", trial, _MOST_TRIALS)
        is_met = _least_fill_rates(shifted(shifts), demand, counts)[0] >= promised
        low, high = np.where(is_met, np.where(binds, low, np.maximum(low, 0)), shifts), np.where(is_met, shifts, high)
        is_open = (high - low > _PRECISION) & (low < _FURTHEST)
        further = np.where(is_met, np.minimum(3 * shifts, -_FIRST_STEP), np.maximum(3 * shifts, _FIRST_STEP))
        is_bracketed, best = np.isfinite(high - low), np.where(np.isfinite(high), high, shifts)
        shifts = np.where(is_open, np.where(is_bracketed, (np.nan_to_num(low) + best) / 2, further), best)
        if not is_open.any():
            break
    # Products affect one another, so the levels that were each enough in some trial are now tried together.
    shifts = best
    for repair in range(_MOST_REPAIRS):
        least, reached = _least_fill_rates(shifted(shifts), demand, counts)
        if (least >= promised).all():
            break
        shifts = shifts + (least < promised) * _PRECISION * 2.5**repair
    else:
        _refuse_unreached(rule.shop, reached, promised)
    return shifted(shifts)


def _refuse_unreached(shop: Shop, reached: np.ndarray, promised: np.ndarray) -> None:
    products, worst = shop.instance.products, int((promised - reached).argmax())
    if reached[worst] >= promised[worst]:
        return
    if shop.life[worst] < shop.timetable.covers[:, worst].max():
        why = "it expires before the next delivery can come; order more often"
    elif shop.feasible.ceilings[worst] < np.inf:
        why = "its max_order is {max_order:g}; raise that"
    elif shop.feasible.has_resources:
        why = f"the {' or the '.join(each.name for each in shop.feasible.resources)} is too small; raise that"
    else:
        why = "no level does better; give it a longer shelf_life or a surer lead_time"
    cause = f"a min_fill_rate of {{min_fill_rate:g}} cannot be reached. About {reached[worst]:.1%} can, as {why}"
    products.forbid(np.arange(len(reached)) == worst, "min_fill_rate", f"{cause}, or promise less", InfeasibleError)
