"""The coming periods, simulated from today's stock."""

from collections.abc import Iterator

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.plan import StockAhead
from jaxnv.matrices import ratio
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.runs import demand_ahead, listed_now, long_run_shape, periods_ahead, play, substituting
from jaxnv.models.replenishment.simulation import Period, Shelves

_CELLS, _LEAST_RUNS, _MOST_RUNS = 2**22, 64, 1024  # products × periods × runs, and limits on the runs
_LONGEST = 400  # periods in which a change of today's order is followed


def stock_ahead(instance: Instance, rule: OrderingRule, orders: np.ndarray) -> tuple[StockAhead, np.ndarray]:
    """With the chance that each product has turned a customer away by the end of each period."""
    stock, paths, means, chances = instance.details.stock, instance.details.paths, [], []
    has_run_out: np.ndarray | bool = False
    for placed, each in _played(instance, rule, orders, periods_ahead(rule.shop)):
        other_sales = each.substitute_sales + each.late_sales + 0 * placed
        means.append(np.mean([placed, each.first, each.short, other_sales, each.waste, each.carried], axis=2))
        has_run_out = has_run_out | (each.short > 1e-9 * each.first)
        chances.append(np.mean(has_run_out, axis=1))
    placed, first, short, other_sales, waste, carried = np.swapaxes(means, 0, 1)
    ahead = StockAhead(
        names=instance.products.names,
        on_hand=stock.on_shelf.sum(axis=1),
        on_order=stock.on_order.sum(axis=1),
        lead_time=rule.shop.timetable.usual_leads[0],
        taking_space=rule.taking_space(stock),
        periods=tuple(each.period for each in paths.predictions) or tuple(map(str, range(len(placed)))),
        orders=placed,
        demand=first,
        sales=first - short + other_sales,
        waste=waste,
        stock=carried,
        fill_rate=np.divide(first - short, first, out=np.ones(first.shape), where=first > 0),
    )
    return ahead, np.array(chances)


def cost_of_change(instance: Instance, rule: OrderingRule, best: np.ndarray, orders: np.ndarray) -> float:
    """The profit that today's `orders` give up against the `best`, over all the periods that they affect.

    Both meet the same demand. The last periods count less and less, so that it does not matter on which side of the
    end a later order falls.
    """
    shop = rule.shop
    surplus = np.minimum(ratio(np.maximum(orders - best, 0), shop.rate * shop.unit), shop.life).max()
    felt = int(min(long_run_shape(rule, 1)[0] + surplus, _LONGEST))
    counts = np.minimum(np.linspace(2, 0, 2 * felt), 1)
    before, after = (
        sum(count * each.profit.sum(axis=0).mean() for count, (_, each) in zip(counts, played, strict=False))
        for played in (_played(instance, rule, first, len(counts)) for first in (best, orders))
    )
    return float(before - after)


def _played(
    instance: Instance, rule: OrderingRule, orders: np.ndarray, periods: int
) -> Iterator[tuple[np.ndarray, Period]]:
    rng = np.random.default_rng([rule.shop.seed, 11])
    runs = int(np.clip(_CELLS // (len(orders) * periods), _LEAST_RUNS, _MOST_RUNS))
    demand, customers = demand_ahead(rule.shop, runs, rng, periods), substituting(instance, rule, listed_now(rule), rng)
    shelves = Shelves(instance, rule.carried, runs, instance.details.stock)
    return play(rule, shelves, demand, customers, first_orders=orders[:, None])
