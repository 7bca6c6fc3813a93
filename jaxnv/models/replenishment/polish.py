"""Settle by trial what gradients see only roughly: the levels, where orders are in lots or have a minimum.

Every product tries a few shifts at once, on the same demand, and is judged by its own profit. That is credited with
what its turned-away customers bring the others, and charged for the resources at their multipliers.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxnv.core.runtime import Clock
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.rule import Weights
from jaxnv.models.replenishment.runs import (
    in_runs,
    long_run,
    long_run_demand,
    long_run_shape,
    long_run_shelves,
    play,
    substituting,
)
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.simulation import Period

SHIFTS = np.array([0, -1, 1, -2, 2])  # in steps. Of equally good ones, the first is taken.
_COARSE_LOT = 0.2  # of the spread
_COARSE_FOR_A_RULE = 0.5  # A rule rounds differently from state to state, which evens out sooner than a level does.
_FEW_TO_POLISH = 16  # products. With more, a supplier's own error is a small part of the whole.
_STEADY = 0.3  # units
_CELLS = 2**18  # The products × periods in one trial of levels, which bounds its time.
_LEAST_PERIODS, _MOST_PERIODS = 1024, 2**16  # limits on the number of periods that this gives
_MOST_ROUNDS, _CELLS_IN_ALL = 5, 2**26  # A large shop has fewer rounds, to keep within these cells.
_STANDARD_ERRORS = 1.0  # A level is shifted only if the gain exceeds this number of standard errors.


def is_coarse(shop: Shop, part: float = _COARSE_LOT) -> np.ndarray:
    """The products whose lots are more than this part of their spread."""
    return shop.carried & (shop.lot > part * shop.expected.spread.mean(axis=0)[:, 0] * shop.unit)


def with_polished_levels(rule: OrderingRule, effort: int, clock: Clock) -> OrderingRule:
    shop, rng = rule.shop, np.random.default_rng([rule.shop.seed, 2])
    instance, paths = shop.instance, shop.details.paths
    unit = shop.expected.level_unit.mean(axis=0)[:, 0] * shop.unit
    coarse = is_coarse(shop, _COARSE_FOR_A_RULE if shop.projects else _COARSE_LOT)
    step = np.where(coarse, np.minimum(shop.lot, 2 * unit) / 4, 0)
    # Where demand hardly varies, smaller steps than this would not change any order in whole units.
    step = np.where(coarse & paths.is_whole & (unit < _STEADY), np.minimum(shop.lot, 1) / 2, step)
    periods = effort * int(
        np.clip(_CELLS // len(step) // (4 if shop.is_one_of_many else 1), _LEAST_PERIODS, _MOST_PERIODS)
    )
    warm_up, counted, runs = long_run_shape(rule, periods)
    runs, trained = max(runs, 8), rule
    affordable = effort * _CELLS_IN_ALL // (len(step) * (warm_up + counted) * runs * len(SHIFTS))
    # Deciding on each supplier's order makes a period several times as slow, and its levels matter less.
    for _ in range(min(affordable // 4 if shop.has_thresholds else max(affordable, 1), _MOST_ROUNDS)):
        if not step.any() or clock.expired():
            break
        clock.report("Polishing", 0, 1)
        demand = in_runs(paths.drawn(counted * runs // paths.cycle, rng), warm_up, runs, rng)
        tried = in_turn(len(step), runs, rng)
        customers = substituting(instance, rule, shop.carried, rng, len(SHIFTS))
        shifts = step[:, None] * SHIFTS[tried].reshape(len(step), -1)
        periods_played = play(rule, long_run_shelves(rule, runs, len(SHIFTS)), demand, customers, shifts)
        best = best_shifts(scores(rule, periods_played, np.arange(len(demand)) >= warm_up, fees=False), tried)
        rule = replace(rule, weights=rule.weights.raised_by((best * step / unit)[:, None]))
        step = step * (np.abs(best) == SHIFTS.max())  # The best of the rest may lie further on.
    # Shifts that each pay alone may lose together, as when rivals all leave their customers to one another.
    moved = (rule.weights.level != trained.weights.level).any()
    return best_of([trained, rule], periods, rng) if shop.is_coupled and moved else rule


def with_polished_suppliers(rule: OrderingRule, effort: int, clock: Clock) -> OrderingRule:
    """A supplier's levels move together, and then the stock at which it gets an order, judged by its whole profit.

    A gradient takes the times of orders as given, and so sets the levels too high where an order is often filled up.
    """
    shop, rng, first = rule.shop, np.random.default_rng([rule.shop.seed, 18]), rule
    sourcing, periods = shop.timetable.sourcing, effort * _CELLS // len(shop.lead)
    if (
        rule.weights.switches is None
        or len(shop.lead) > _FEW_TO_POLISH
        or shop.is_one_of_many
        or shop.details.paths.is_forecast
    ):
        return rule
    sooner = np.eye(len(rule.weights.switches))[1, :, None, None]
    has_threshold = np.array([each.has_a_threshold for each in sourcing.suppliers])[:, None]

    def moved(steps: np.ndarray, of_levels: float) -> OrderingRule:
        level = rule.weights.level + of_levels * steps[sourcing.supplier]
        return replace(
            rule,
            weights=rule.weights._replace(
                level=level, switches=rule.weights.switches + sooner * steps * (not of_levels)
            ),
        )

    for size, of_levels in ((0.5, True), (0.4, False), (0.25, True)):
        if clock.expired():
            break
        (demand, counts), steps = long_run_demand(rule, periods, rng), size * SHIFTS * has_threshold
        played = long_run(moved(steps.repeat(demand.shape[2], axis=1), of_levels), demand, len(SHIFTS), rule)
        earned = sourcing.members @ scores(rule, played, counts)
        in_order = np.broadcast_to(np.arange(len(SHIFTS))[:, None], (*steps.shape, demand.shape[2]))
        rule = moved(size * best_shifts(earned, in_order)[:, None] * has_threshold, of_levels)
    return best_of([first, rule], periods, rng) if shop.flows is not None or shop.feasible.has_resources else rule


def best_of(rules: list[OrderingRule], periods: int, rng: np.random.Generator) -> OrderingRule:
    """On the same new demand. Products that do not affect one another each take their own best weights."""
    earned = profits_of(rules, periods, rng)
    if rules[0].shop.is_coupled:
        return rules[earned.sum(axis=1).argmax()]
    return replace(rules[0], weights=mixed([rule.weights for rule in rules], earned.argmax(axis=0)))


def profits_of(rules: list[OrderingRule], periods: int, rng: np.random.Generator) -> np.ndarray:
    """Rules × products: the profit of a period as training counts it, on the same new demand."""
    demand, counts = long_run_demand(rules[0], periods, rng)
    played = ((rule.uncharged, long_run(rule, demand, start=rules[0])) for rule in rules)
    return np.array([scores(*each, counts / counts.sum()).mean(axis=1) for each in played])


def mixed(weights: list[Weights], chosen: np.ndarray) -> Weights:
    """Each product's own choice among them, where no supplier has weights."""
    every = zip(*weights, strict=True)
    return Weights._make(None if each[0] is None else np.choose(chosen[:, None], each) for each in every)


def in_turn(products: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Products × copies × runs: which shift each tries. The turns differ, so that the others' shifts cancel."""
    choices = len(SHIFTS)
    return (np.arange(choices)[:, None] + rng.integers(choices, size=(products, 1, runs))) % choices


def scores(
    rule: OrderingRule, periods: Iterator[tuple[np.ndarray, Period]], counts: np.ndarray, fees: bool = True
) -> np.ndarray:
    """Products × runs: the sum over the periods, weighted by `counts`. A level's shift leaves the `fees` alone."""
    for_ordering, for_holding = (charge[:, None] for charge in rule.charges)
    every, instance = rule.shop.timetable.between_orders, rule.shop.instance
    for_short = (rule.recovered - rule.shop.penalty)[:, None]
    tie_break = (rule.shop.holding_cost - instance.products["holding_cost"])[:, None]
    total: np.ndarray | float = 0.0
    for count, (orders, period) in zip(counts, periods, strict=True):
        if count:
            earned = period.profit + for_short * period.short - tie_break * period.carried
            earned += 0 if fees else period.fees
            if rule.multipliers.any():
                in_lead_time = orders * (rule.shop.lead[:, None] + 1)
                earned -= every * for_ordering * orders + for_holding * (period.carried + in_lead_time)
            total = total + count * earned
    return np.asarray(total)


def best_shifts(earned: np.ndarray, tried: np.ndarray, doubt: float = _STANDARD_ERRORS) -> np.ndarray:
    """Each product's best shift, in steps."""
    by_shift = np.take_along_axis(earned.reshape(tried.shape), np.argsort(tried, axis=1), axis=1)
    gains = by_shift - by_shift[:, :1]
    sure = gains.mean(axis=2) - doubt * gains.std(axis=2) / np.sqrt(gains.shape[2])
    return SHIFTS[sure.argmax(axis=1)]
