"""Reorder points and levels that imitate a rule, for a system that can follow nothing else.

They are first read off a simulation of the rule, and then tuned by trial. On a supplier's order days, each product at
or below its point is ordered up to its level, in whole lots, and the order is topped up to any minimum.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxnv.matrices import ratio
from jaxnv.models.replenishment.ordering import OrderingRule, ReorderPoints
from jaxnv.models.replenishment.polish import SHIFTS, best_shifts, in_turn, profits_of, scores
from jaxnv.models.replenishment.runs import long_run, long_run_demand, long_run_shelves, play, substituting

_CELLS, _LEAST_PERIODS, _MOST_PERIODS = 2**19, 2**9, 2**15  # products × periods in a trial, and limits on the periods
_STEPS = (0.5, 0.3, 0.15)  # of each trial of the levels, in their spreads
_WAYS = np.array([1, 0.6, 0.3, 0, -0.15])  # from the point at which a product is about to be short to its usual one


def reorder_points(rule: OrderingRule) -> pd.DataFrame:
    shop, rng = rule.shop, np.random.default_rng([rule.shop.seed, 16])
    periods, sourcing = int(np.clip(_CELLS // len(shop.lead), _LEAST_PERIODS, _MOST_PERIODS)), shop.timetable.sourcing
    plain = replace(rule, points=_imitating(rule, periods, rng), standing=None, interim=None)
    for step in _STEPS:
        plain = _with_better_levels(_with_better_points(plain, periods, rng), step, periods, rng)
    assert plain.points is not None
    point, level = (each.round(0 if shop.details.paths.is_whole else 3) + 0.0 for each in plain.points)
    # The point is never above the level, nor below 0 unless customers wait.
    level = np.maximum(level, shop.details.paths.is_whole)
    point = np.clip(point, -np.inf if shop.details.keys.customers_wait else 0, level - shop.details.paths.is_whole)
    rules = [
        replace(each, shop=shop.unpenalised) for each in (rule, replace(plain, points=ReorderPoints(point, level)))
    ]
    best, imitated = profits_of(rules, 4 * periods, rng)
    table = {
        "name": shop.instance.products.names,
        "supplier": np.array(sourcing.suppliers.names, object)[sourcing.supplier],
        **shop.instance.products.own_columns(taken=("reorder_point", "level", "gives_up")),
        "reorder_point": point[:, 0],
        "level": level[:, 0],
        "gives_up": best - imitated,
    }
    return pd.DataFrame(table)[rule.carried & (shop.rate > 0)].reset_index(drop=True)


def _imitating(rule: OrderingRule, periods: int, rng: np.random.Generator) -> ReorderPoints:
    """The level is the mean position after an order. The point is reached as often as the rule orders."""
    shop, (demand, counts) = rule.shop, long_run_demand(rule, periods, rng)
    shelves, positions, orders = long_run_shelves(rule, demand.shape[2]), [], []
    position = shelves.position
    for period, (placed, _) in enumerate(
        play(rule, shelves, demand, substituting(shop.instance, rule, rule.carried, rng))
    ):
        if counts[period]:
            positions.append(
                np.where(shop.timetable.ordering[period % shop.timetable.cycle, :, None], position, np.inf)
            )
            orders.append(placed)
        position = shelves.position
    before, placed = np.hstack(positions), np.hstack(orders)
    times = (placed > 0).sum(axis=1)
    level = ratio(np.where(placed > 0, before + placed, 0).sum(axis=1), times)
    point = np.sort(before, axis=1)[np.arange(len(times)), np.maximum(times - 1, 0)]
    level -= np.maximum(shop.feasible.packs - shop.details.paths.is_whole, 0) / 2  # Orders are rounded up.
    return ReorderPoints(np.where(times > 0, np.minimum(point, level), 0)[:, None], level[:, None])


def _with_better_points(rule: OrderingRule, periods: int, rng: np.random.Generator) -> OrderingRule:
    """Under an order cost, any product at its point brings an order about, so a supplier's points move together."""
    shop, (demand, counts) = rule.shop, long_run_demand(rule, periods, rng)
    assert rule.points is not None
    sourcing, expected, (point, level) = shop.timetable.sourcing, shop.expected, rule.points
    soon_short = (expected.in_lead_time + expected.to_cover).mean(axis=0) * shop.unit
    spread = np.maximum(expected.spread.mean(axis=0) * shop.unit, shop.lot[:, None] / 2)
    lower = np.minimum(soon_short, point - spread)
    points = lower + (point - lower) * np.append(_WAYS, 1.3)
    tried = replace(rule, points=ReorderPoints(np.minimum(points, level).repeat(demand.shape[2], axis=1), level))
    earned = scores(rule, long_run(tried, demand, points.shape[1], rule), counts).reshape(*points.shape, -1).sum(axis=2)
    earned = np.where(sourcing.has_thresholds[:, None], (sourcing.members @ earned)[sourcing.supplier], earned)
    return replace(rule, points=ReorderPoints(np.take_along_axis(points, earned.argmax(axis=1)[:, None], 1), level))


def _with_better_levels(rule: OrderingRule, step: float, periods: int, rng: np.random.Generator) -> OrderingRule:
    """Each product's point moves with its level, which leaves the times of its orders as they were."""
    shop, (demand, counts) = rule.shop, long_run_demand(rule, periods, rng)
    assert rule.points is not None
    steps = np.maximum(step * shop.expected.level_unit.mean(axis=0) * shop.unit, shop.details.paths.is_whole)
    tried = in_turn(len(steps), demand.shape[2], rng)
    shifted = ReorderPoints._make(each + steps * SHIFTS[tried].reshape(len(steps), -1) for each in rule.points)
    earned = scores(rule, long_run(replace(rule, points=shifted), demand, len(SHIFTS), rule), counts, fees=False)
    best = steps * best_shifts(earned, tried)[:, None]
    return replace(rule, points=ReorderPoints._make(each + best for each in rule.points))
