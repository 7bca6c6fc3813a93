"""Today's order: the rule's own, or better where it can be tried out from the real stock."""

from dataclasses import replace

import numpy as np

from jaxnv.models.replenishment.ordering import OrderingRule, Steps
from jaxnv.models.replenishment.polish import SHIFTS, best_shifts, in_turn, scores
from jaxnv.models.replenishment.runs import (
    demand_ahead,
    listed_now,
    periods_ahead,
    play,
    substituting,
)
from jaxnv.models.replenishment.simulation import Shelves

_TODAYS_CELLS = 2**17  # Divided by products × periods, this sets the demand paths on which today's order is tried.
_LEAST_PATHS, _MOST_PATHS = 256, 2048  # limits on the number of those paths


def todays_steps(rule: OrderingRule, fixed: np.ndarray | None) -> Steps:
    """With any lines that the planner has `fixed`, for a rule that has been through `with_todays_shift`."""
    steps = rule.steps(*rule.laid_out(rule.shop.details.stock), 0, np.reshape(rule.todays_shift, (-1, 1)), fixed)
    return Steps._make(each[:, 0] for each in steps)


def with_todays_shift(rule: OrderingRule) -> OrderingRule:
    """Today's needs are the rule's own, unless there is a forecast, or stock of a product that is no longer carried.

    One rule has to suit all of a forecast's periods, and knows nothing of such stock. Today's order can do better, by
    trying other amounts from the real stock and leaving the later orders to the rule. A product's own profit in the
    coming periods cannot judge an order that shares a cost or a minimum, or that keeps a promise, so those stay.
    """
    shop, rng = rule.shop, np.random.default_rng([rule.shop.seed, 3])
    instance, stock, paths, fixed = shop.instance, shop.details.stock, shop.details.paths, shop.details.fixed
    is_tried = (
        shop.timetable.ordering[0] & ~shop.timetable.sourcing.has_thresholds & (instance.products["min_fill_rate"] == 0)
    )
    shelf, due = rule.laid_out(stock)
    orders = rule.orders(shelf, due)[:, 0]
    has_leftovers = shop.flows is not None and rule.standing is None and (listed_now(rule) & ~rule.carried).any()
    if not (paths.is_forecast or has_leftovers) or not shop.projects or not is_tried.any():
        return rule
    count, copies = len(orders), len(SHIFTS)
    runs = int(np.clip(_TODAYS_CELLS // (count * periods_ahead(shop)) * 8, _LEAST_PATHS, _MOST_PATHS))
    demand, spread = demand_ahead(shop, runs, rng, periods_ahead(shop)), shop.expected.spread[0, :, 0] * shop.unit
    shelves, dues = shelf.tiled(runs * copies), np.tile(due, runs * copies)
    # A shift is counted from the order and not from the need, which may be far below zero.
    shift = (orders - rule.needs(shelf, due)[:, 0]) * (not shop.feasible.has_resources) * is_tried
    for part in (3.6, 1.2, 0.4, 0.13) if has_leftovers else (0.4, 0.13):
        step = np.maximum(shop.feasible.rounded_down(part * spread), shop.feasible.packs)
        step = np.where(shift + rule.needs(shelf, due)[:, 0] <= shop.lot, np.maximum(step, shop.lot), step) * is_tried
        tried = in_turn(count, runs, rng)
        first = rule.orders(shelves, dues, 0, shift[:, None] + step[:, None] * SHIFTS[tried].reshape(count, -1), fixed)
        customers = substituting(instance, rule, listed_now(rule), rng, copies)
        periods_played = play(
            rule, Shelves(instance, rule.carried, runs * copies, stock), demand, customers, first_orders=first
        )
        shift = shift + step * best_shifts(scores(rule, periods_played, np.ones(len(demand))), tried, doubt=0)
    return replace(rule, todays_shift=shift)
