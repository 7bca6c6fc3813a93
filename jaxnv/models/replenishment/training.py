"""The rounds of gradient steps in which the shared trainer improves the rule."""

import jax
import numpy as np

from jaxnv.core.runtime import Clock
from jaxnv.models.replenishment.conversion import LARGE_RANGE, longest_cycle, numbers_of
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.polish import best_of
from jaxnv.models.replenishment.rule import Weights
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.smooth import Held, Numbers
from jaxnv.solver.training.ascent import STEPS_IN_A_CALL, Adam, Ascended, Ascent, Position, Training, cosine
from jaxnv.solver.training.pathwise import Pathwise

_STEPS = 160  # gradient steps in a full round of training
_FEW_STEPS = 40  # gradient steps in a short first round, where the starting weights are nearly right
FEW_PRODUCTS, _MANY_PRODUCTS = 4, 16  # Up to the first there is no short round, and up to the second it is doubled.
_MOST_WORK = 2**30  # With order costs or minimums: the cells of all the steps, beyond which the steps are fewer.
_LEARNING_RATE, _LAST_LEARNING_RATE = 0.153, 0.003
_BLURS = 0.4, 0.2  # how far the suppliers' switches are moved to try them, in a round's first step and its last
_STEP_OF_A_SWITCH = 0.6  # Their slopes are noisier, so their steps are this part of the others'.
_SKIPPING = 1.2  # Orders that last less than this many times as long as they must are seldom skipped.
_JUDGED_CELLS = 2**19  # products × periods on which two rules are compared
_LEVEL_GRADIENT = 1e-4  # In profit for each unit at stake. A weight whose gradient is smaller stays where it began.
_STILL_MOVING = 0.9  # The part of its steps' length that a level covers, if its gradient keeps one sign.
_AT_REST = 0.4  # A level that covers less than this part of the last steps' length needs no more of them.
_MOST_RUNS, _LEAST_RUNS = 256, 8
_MOST_RUNS_IF_PLAIN = 64  # Further runs add only some 0.003% to the profit.
_CELLS = 2**18  # products × runs × periods × (ledger entries + 8) in a step, beyond which the runs are fewer
_STORED_CELLS = 2**20  # Beyond this, each period is worked out again for the gradient, which bounds the memory.


def by_gradients(shop: Shop, clock: Clock, near: Weights | None = None) -> Training[OrderingRule]:
    """How long a supplier's orders last can be left to its levels' slopes, or to its switch.

    Either may stop at a poor whole number of periods where products are few, so a small shop tries both.
    """
    rule = yield from _trained(shop, clock, near, by_switch=False)
    if near or not shop.has_thresholds or not _is_small(shop) or not _skips_orders(shop).any() or clock.expired():
        return rule
    other = yield from _trained(shop, clock, near, by_switch=True)
    return best_of([rule, other], _JUDGED_CELLS // len(shop.lead), np.random.default_rng([shop.seed, 17]))


def _trained(shop: Shop, clock: Clock, near: Weights | None, by_switch: bool) -> Training[OrderingRule]:
    """From the weights of a `near` shop, if there is one, a short round may be enough."""
    if not shop.carried.any():
        return OrderingRule(shop, shop.first_weights(), np.zeros(len(shop.carried)), shop.feasible.no_multipliers())
    effort = shop.instance.settings.effort
    numbers, money, rng, curve = (
        numbers_of(shop),
        shop.money,
        np.random.default_rng([shop.seed, 1, *[1] * by_switch]),
        [],
    )
    if shop.has_thresholds:
        numbers = numbers._replace(timed=by_switch * _skips_orders(shop)[:, None])
    runs = _runs(shop, numbers)
    position = Position.at(near or shop.first_weights(), first_states(shop, numbers, runs))
    adam = adam_for(shop, numbers)
    estimator = Pathwise(_cells(numbers) * _LEAST_RUNS > _STORED_CELLS, shop.has_thresholds)
    for steps in [_FEW_STEPS * effort, _STEPS * effort] if near else _rounds(shop, effort, runs * _cells(numbers)):
        rates, cycle = cosine(_LEARNING_RATE, _LAST_LEARNING_RATE, steps), len(numbers.demand)
        rates = rates / (2 if shop.has_thresholds and runs < _MOST_RUNS_IF_PLAIN else 1)  # Its runs are few.
        blurs = np.geomspace(*_BLURS, steps) * shop.has_thresholds
        ascended = yield Ascent(estimator, numbers, position, adam, numbers.counted, rates, blurs, rng, cycle)
        position, covered = ascended.position, _covered(ascended, rates)
        curve.append(("gradient", ascended.profits * money * shop.unit))
        if _at_rest(covered) or clock.expired():
            break
    weights, ((sent, caps), short) = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), (position.parameters, ascended.notes)
    )
    multipliers = np.maximum(caps, 0) * money / np.maximum(shop.feasible.usage.mean(axis=1), 1e-300)
    settled = bool(covered.max() < _STILL_MOVING)
    return OrderingRule(shop, weights, _recovered(shop, money * sent, short), multipliers, settled, tuple(curve))


def adam_for(shop: Shop, numbers: Numbers) -> Adam:
    """Where a supplier's orders are too far apart for a run to hold a few, its first weights stay as they are."""
    weights, suppliers = shop.first_weights(), shop.terms.suppliers
    slope_unit, step_size = (jax.tree.map(lambda _, each=each: each, weights) for each in (numbers.at_stake, 1.0))
    if suppliers is not None and weights.switches is not None:
        learns = 1.0 * (suppliers.cycle <= np.maximum(longest_cycle(shop), suppliers.cover))
        step_size = jax.tree.map(lambda _: learns[suppliers.supplier], weights)
        switches = np.ones((len(weights.switches), 1, 1)) * _STEP_OF_A_SWITCH * learns * suppliers.has_threshold
        switches[0] *= numbers.timed
        # Unless sales can be lost while it is on its way, a bend would only be a second level for such an order.
        is_level = (
            suppliers.has_threshold[suppliers.supplier] * ((shop.lead == 0) | shop.details.keys.customers_wait)[:, None]
        )
        step_size = step_size._replace(bend=step_size.bend * (1 - is_level), raised=0.0, switches=switches)
        holding = suppliers.members @ (suppliers.holding_cost * suppliers.rate)
        slope_unit = slope_unit._replace(switches=holding * suppliers.cycle + 1e-20)
    return Adam(slope_unit, step_size, b1=0.8, b2=0.95, eps=_LEVEL_GRADIENT)


def _covered(ascended: Ascended, rates: np.ndarray) -> np.ndarray:
    """The part of the last steps' length that each level moved."""
    levels = ascended.levels
    calls = 1 if len(levels) <= 3 else 2
    return np.abs(levels[-1] - levels[-1 - calls]) / rates[: len(ascended.profits)][-calls * STEPS_IN_A_CALL :].sum()


def _at_rest(covered: np.ndarray) -> bool:
    """Noise alone moves one level in some hundreds further, so a large shop is not held to its worst."""
    return bool((covered >= _AT_REST).mean() < 0.01 and covered.max() < _STILL_MOVING)


def _recovered(shop: Shop, sent: np.ndarray, short: np.ndarray) -> np.ndarray:
    """A product that is hardly ever short gives no evidence, so its customers are taken to bring the rivals' margin."""
    if shop.flows is None:
        return np.zeros(len(short))
    margin = (np.maximum(shop.underage, 0) * shop.carried)[:, None]
    usual, most = shop.flows.backward(margin), shop.flows.backward(margin + shop.overage[:, None])
    doubt = 1e-3 * shop.certain.mean(axis=(0, 2))[:, None] + 1e-12
    return np.clip((sent + doubt * usual) / (short + doubt), 0, most)[:, 0]


def _rounds(shop: Shop, effort: int, cells: int) -> list[int]:
    """The steps of each. The first weights are far off if the newest sell first."""
    if shop.has_thresholds:
        # A large shop's first weights are good, and its steps cost more.
        is_large = len(shop.lead) > LARGE_RANGE or shop.is_one_of_many
        steps = 3 * _STEPS if _is_small(shop) else _STEPS // 2 if is_large else _STEPS
        affordable = _MOST_WORK // cells // STEPS_IN_A_CALL * STEPS_IN_A_CALL
        return [effort * min(steps, max(affordable, _FEW_STEPS))]
    if _ages_matter(shop):
        return [2 * _STEPS * effort]
    if _is_plain(shop):
        return [_FEW_STEPS * (1 if len(shop.lead) > _MANY_PRODUCTS else 2), _STEPS]
    return [_STEPS * effort]


def _skips_orders(shop: Shop) -> np.ndarray:
    return shop.cycles.lasts > _SKIPPING * shop.cycles.cover


def _is_small(shop: Shop) -> bool:
    """Whether tenths of a percent are worth more training. A forecast's own errors are far larger than those."""
    return len(shop.lead) <= FEW_PRODUCTS and not (shop.is_one_of_many or shop.details.paths.is_forecast)


def _ages_matter(shop: Shop) -> bool:
    return shop.details.keys.sold_first == "newest" and bool(shop.ageing.any())


def _is_plain(shop: Shop) -> bool:
    """Whether it is a range whose first weights are nearly right. In a small one, lots make them less so."""
    lasts = (shop.life > np.maximum(shop.lead, 2)).all() and shop.timetable.every == 1 and not _ages_matter(shop)
    is_usual = shop.instance.settings.effort == 1 and not (
        shop.feasible.has_resources or shop.details.paths.is_forecast or shop.has_thresholds
    )
    return bool(lasts and is_usual and len(shop.lead) > (_MANY_PRODUCTS if shop.lot.any() else FEW_PRODUCTS))


def _cells(numbers: Numbers) -> int:
    """Of one run."""
    entries, products, _ = numbers.on_shelf.shape
    return products * len(numbers.counted) * (entries + 8)


def _runs(shop: Shop, numbers: Numbers) -> int:
    most = _MOST_RUNS_IF_PLAIN if _is_plain(shop) or (shop.has_thresholds and not _is_small(shop)) else _MOST_RUNS
    return 2 ** int(
        np.log2(
            np.clip(_CELLS * (4 if shop.has_thresholds and _is_small(shop) else 1) / _cells(numbers), _LEAST_RUNS, most)
        )
    )


def first_states(shop: Shop, numbers: Numbers, runs: int) -> Held:
    """The earlier orders are each of the mean demand that they cover."""
    due = np.arange(len(numbers.on_shelf))[:, None] - np.maximum(shop.ageing, 1) + 1
    under_way = (
        shop.timetable.earlier_orders_arrive(due).cumsum(axis=0)
        * shop.carried
        * shop.expected.to_cover.mean(axis=(0, 2))
    )
    ledger = np.repeat(under_way[..., None], runs, axis=2)
    return Held(ledger, 0 * ledger[0] if shop.details.keys.customers_wait else None)
