"""The trainer's rollouts, for orders in lots so coarse that a gradient misjudges them.

Every product tries its neighbouring lots at once, and is judged by its own profit. That is credited with what its
turned-away customers bring the others, and charged for the resources at their multipliers. Those are only averages, so
a few products that affect one another take turns instead, and are judged by the whole profit.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxnv.core.runtime import Clock
from jaxnv.models.replenishment.conversion import numbers_of
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import best_of, is_coarse
from jaxnv.models.replenishment.runs import has_whole_customers, long_run_shape
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.training import FEW_PRODUCTS, adam_for, first_states
from jaxnv.solver.training.ascent import Ascent, Position, Training, cosine
from jaxnv.solver.training.rollouts import Rollouts, fading

_CELLS = 2**14  # The products × runs × periods in a step, which bounds its time.
_LEAST_RUNS, _MOST_RUNS = 8, 1024  # limits on the number of runs that this gives
_MOST_CELLS = 2**16  # If even the fewest runs take more, the polish of the levels has to do.
_LONGEST_ROLLOUT = 64  # periods, unless the lead time needs more
_LARGE_LOT = 0.75  # of the spread
_STEPS, _RATE = 800, 0.04
_STEPS_OF_A_RANGE = 300  # With more than a few products, further steps gained nothing.
_BLURS = (0.2, 0.05)  # in the first step and the last, as parts of a lot
_TOSSES, _COINS = 4, 256  # the turned-away customers who each toss a coin to substitute, and the coins to pick from
_JUDGED_CELLS = 2**21  # products × periods on which the new weights are compared with the old


def _can_improve(shop: Shop) -> bool:
    """With a forecast, today's order is tried out by itself. A rollout must begin with every product's order."""
    few = len(shop.lot) <= FEW_PRODUCTS and is_coarse(shop).any()
    is_plain = shop.timetable.every is not None and not (shop.details.paths.is_forecast or shop.has_thresholds)
    return is_plain and bool(few or is_coarse(shop, _LARGE_LOT).any())


def improvement(rule: OrderingRule, effort: int, clock: Clock) -> Training[OrderingRule]:
    shop, rng = rule.shop, np.random.default_rng([rule.shop.seed, 6])
    count, every = len(shop.lot), shop.timetable.every or 1
    # The length is part of the compiled shape, so it is rounded up to share that among like problems.
    periods = min(-(-long_run_shape(rule, 1)[0] // 8) * 8, max(_LONGEST_ROLLOUT, 2 * (shop.lead.max() + every)))
    periods = int(-(-periods // every) * every)
    if not _can_improve(shop) or count * periods * _LEAST_RUNS > _MOST_CELLS or clock.expired():
        return rule
    numbers, money, (for_ordering, for_holding) = numbers_of(shop), shop.money, rule.charges
    if count > FEW_PRODUCTS or (shop.flows is None and not shop.feasible.has_resources):
        charges = -rule.recovered, every * for_ordering + (shop.lead + 1) * for_holding, for_holding
        numbers = numbers._replace(charges=tuple(each[:, None] / money for each in charges))
    if shop.flows is not None and has_whole_customers(rule):
        numbers = numbers._replace(
            coins=rng.permuted(np.tile((np.arange(_COINS) + 0.5) / _COINS, (_TOSSES, count, 1)), axis=2)
        )
    runs = 2 ** int(np.log2(np.clip(_CELLS / (count * periods), _LEAST_RUNS, _MOST_RUNS)))
    position = Position.at(rule.weights, first_states(shop, numbers, runs))
    steps = effort * (_STEPS if count <= FEW_PRODUCTS else _STEPS_OF_A_RANGE)
    adam = adam_for(shop, numbers)._replace(b1=0.9, b2=0.99)
    rates = cosine(_RATE, _RATE / 50, steps) * np.minimum(np.arange(steps) / 10, 1)
    blurs = np.linspace(*_BLURS, steps)
    ascended = yield Ascent(Rollouts(every), numbers, position, adam, fading(periods), rates, blurs, rng)
    weights = jax.tree.map(lambda each: np.asarray(each, float), ascended.position.parameters)
    rule = replace(rule, curve=(*rule.curve, ("rollouts", ascended.profits * money * shop.unit)))
    return best_of([rule, replace(rule, weights=weights)], _JUDGED_CELLS * effort // max(count, 2) // 2, rng)
