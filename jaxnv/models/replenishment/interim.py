"""The rule for today, where some products have stock to last long after today's order arrives.

The long-run rule expects each product to take its usual part of the budget, and a product that is left out, or kept
short, to send its customers elsewhere. One with a surplus does neither. If that changes much for the others, their
range and rule are found again for a shop in which it is always in stock and needs no money. Today's order, and the
periods ahead, follow that rule.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.matrices import scaled
from jaxnv.models.replenishment.exact import LongRun, most_periods
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.shop import Shop
from jaxnv.solver.training.ascent import Training

_MATERIAL = 0.1  # of a product's sales, or of a budget


def with_interim(
    rule: OrderingRule, whole: Shop, choices: Choices, best: Callable[[Shop, Choices], Training[OrderingRule]]
) -> Training[OrderingRule]:
    """`best` finds a range and its rule, for a shop that carries every product that may be."""
    instance, feasible, every = whole.instance, whole.feasible, whole.timetable.between_orders
    if instance.customers.never_substitute and not feasible.has_resources:
        return rule
    surplus = _with_a_surplus(rule)
    if not surplus.any() or not (whole.carried & ~surplus).any() or not _matters(rule, whole, surplus):
        return rule
    customers, needed = instance.customers, feasible.usage @ (surplus * whole.details.paths.mean.mean(axis=0)) * every
    limits = {
        each.name: each.limit + more
        for each, more in zip(feasible.resources, needed, strict=True)
        if not each.counts_stock
    }
    constraints = feasible.constraints.with_limits(limits)
    if constraints.max_products is not None:
        constraints = replace(constraints, max_products=constraints.max_products + int((surplus & ~rule.carried).sum()))
    matrix = None if customers.matrix is None else scaled(customers.matrix, 1.0 * ~surplus)
    meanwhile = replace(
        instance,
        products=instance.products.with_columns(max_order=np.where(surplus, np.inf, instance.products["max_order"])),
        customers=replace(customers, walk_away=np.where(surplus, 1.0, customers.walk_away), matrix=matrix),
        constraints=constraints,
    )
    shop = Shop(meanwhile, meanwhile.feasible, whole.carried | surplus, whole.seed)
    found = yield from best(
        shop, Choices(choices.pinned | surplus, choices.free & ~surplus, choices.fallback | surplus)
    )
    # It orders within the true limits, and does not buy again what the long run leaves out.
    interim = replace(found, shop=replace(found.shop, feasible=feasible), barred=surplus & ~rule.carried)
    return replace(rule, interim=interim)


def _with_a_surplus(rule: OrderingRule) -> np.ndarray:
    """The products whose stock, less what expires, outlasts the periods that any order placed today serves."""
    shop, stock, paths = rule.shop, rule.shop.details.stock, rule.shop.details.paths
    served = shop.timetable.sourcing.served
    # A unit counts if it can still be sold in the last of those periods.
    lasting = np.isinf(shop.life)[:, None] | (np.arange(stock.on_shelf.shape[1]) + 1 >= served)
    arriving = np.arange(1, 1 + stock.on_order.shape[1])
    coming = (arriving < served) & (arriving + shop.life[:, None] >= served)
    units = (stock.on_shelf * lasting).sum(axis=1) + (stock.on_order * coming).sum(axis=1)
    is_ample = units > np.resize(paths.mean, (served, len(units))).sum(axis=0)
    # A product that is carried has a surplus only if it needs no order now, nor next time.
    next_need = rule.needs(*rule.laid_out(stock))[:, 0] + shop.expected.to_cover[0, :, 0] * shop.unit
    return is_ample & (~rule.carried | (next_need < 0))


def _matters(rule: OrderingRule, whole: Shop, surplus: np.ndarray) -> bool:
    """Whether those products usually send the others many customers, or take much of a budget that binds."""
    feasible, run = whole.feasible, LongRun(whole.instance, rule, most_periods(whole) // 16, False, 9)
    sales, bought = run.sales_matrix, run.mean("first") - run.mean("short") + run.mean("substitute_sales")
    if (~surplus & (sales[surplus].sum(axis=0) > _MATERIAL * sales.sum(axis=0))).any():
        return True
    freed = feasible.usage @ (surplus * bought) * whole.timetable.between_orders > _MATERIAL * feasible.caps
    is_held_back = (whole.carried & ~surplus & (run.fill_rate < 1 - _MATERIAL)).any() or rule.multipliers.any()
    return bool((freed & ~feasible.counts_stock).any() and is_held_back)
