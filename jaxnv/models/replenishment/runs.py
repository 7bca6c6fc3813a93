"""Play a rule in the simulation, for the long run or from today's stock."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.matrices import ratio
from jaxnv.models.replenishment.customers import Substituting
from jaxnv.models.replenishment.keys import periods_affected
from jaxnv.models.replenishment.ordering import OrderingRule
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.simulation import Period, Shelves
from jaxnv.models.replenishment.stock import Stock

_LONGEST_MEMORY = 400  # periods
_LEAST_PERIODS = 48
_GOLDEN = 0.6180339887  # The fractional parts of its multiples are spread evenly.


def listed_now(rule: OrderingRule) -> np.ndarray:
    """A product that is no longer carried is on sale while it has stock."""
    stock = rule.shop.details.stock
    return rule.carried | (stock.on_shelf > 0).any(axis=1) | stock.on_order.any(axis=1)


def substituting(
    instance: Instance,
    rule: OrderingRule,
    listed: np.ndarray,
    rng: np.random.Generator,
    copies: int = 1,
    counted: bool = True,
) -> Substituting | None:
    if instance.customers.never_substitute:
        return None
    return Substituting(instance, listed, counted and has_whole_customers(rule), rng, copies)


def has_whole_customers(rule: OrderingRule) -> bool:
    """They are followed one by one if both they and the orders are whole. A season moves them in fractions."""
    packs = rule.shop.feasible.packs
    are_whole = bool(((packs > 0) & (packs % 1 == 0) | ~rule.carried).all())
    return are_whole and rule.shop.details.paths.is_whole and rule.standing is None


def play(
    rule: OrderingRule,
    shelves: Shelves,
    demand: np.ndarray,
    customers: Substituting | None,
    shift: Any = 0.0,
    first_orders: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, Period]]:
    """Each period's orders and what came of them. `demand` is periods × products × runs.

    The `shelves` may hold several copies of the runs, which then meet the same demand.
    """
    copies, ordering = shelves.runs // demand.shape[2], rule.shop.timetable.ordering
    for period, wanted in enumerate(demand):
        orders = np.zeros((len(wanted), shelves.runs))
        if period == 0 and first_orders is not None:
            orders += first_orders
        elif ordering[period % len(ordering)].any():
            orders = rule.orders(shelves.shelf, shelves.due, period, shift)
        shelves.order(orders, period, copies)
        first = wanted if customers is None else customers.first_choices(wanted)
        yield orders, shelves.trade(np.tile(first, copies) if copies > 1 else first, customers, period)


def periods_ahead(shop: Shop) -> int:
    """Those that today's order affects, or all of a forecast's."""
    paths = shop.details.paths
    return paths.cycle if paths.is_forecast else periods_affected(shop.instance.products, shop.timetable.sourcing)


def demand_ahead(shop: Shop, runs: int, rng: np.random.Generator, periods: int) -> np.ndarray:
    paths = shop.details.paths
    return np.concatenate([paths.drawn(runs, rng) for _ in range(-(-periods // paths.cycle))])


def long_run_shelves(rule: OrderingRule, runs: int, copies: int = 1, stream: int = 0) -> Shelves:
    """To start from. A level would fill an empty pipeline with one order, and repeat that burst almost for ever."""
    shop, empty = rule.shop, Stock.empty(rule.shop.instance.products)
    if shop.has_thresholds:
        return _out_of_step(rule, Shelves(shop.instance, rule.carried, runs * copies, stream=stream), copies)
    if shop.projects and rule.points is None:
        return Shelves(shop.instance, rule.carried, runs * copies, stream=stream)
    under_way = shop.timetable.earlier_orders_arrive(1 + np.arange(empty.on_order.shape[1])[:, None])
    level = np.maximum(rule.needs(*rule.laid_out(empty))[:, 0], 0) * rule.carried
    each = shop.feasible.rounded_down(np.minimum(level / (under_way.sum(axis=0) + 1), shop.feasible.ceilings))
    return Shelves(shop.instance, rule.carried, runs * copies, empty._replace(on_order=(under_way * each).T), stream)


def _out_of_step(rule: OrderingRule, shelves: Shelves, copies: int) -> Shelves:
    """Runs that all began with an order would go on ordering together, so they begin all over the cycles."""
    shop, sourcing = rule.shop, rule.shop.timetable.sourcing
    parts = (
        np.arange(shelves.runs) % (shelves.runs // copies) * _GOLDEN
        + np.arange(len(sourcing.suppliers))[:, None] * _GOLDEN**2
    ) % 1
    periods = np.minimum(shop.order_cycle[:, None] * parts[sourcing.supplier] + shop.lead[:, None], shop.life[:, None])
    stock = (shop.rate * shop.unit * rule.carried * sourcing.has_thresholds)[:, None] * periods
    shelves.shelf.units[0] = np.floor(stock) if shop.details.paths.is_whole else stock
    return shelves


def long_run_shape(rule: OrderingRule, periods: int) -> tuple[int, int, int]:
    """The periods in which a run forgets its start, those that then count, and the runs that make about `periods`."""
    shop, options = rule.shop, rule.shop.details.keys
    mean, spread = shop.certain.mean(axis=(0, 2)) * shop.unit, shop.expected.spread.mean(axis=0)[:, 0] * shop.unit
    turnover = np.where(mean > 0, (shop.lot + 2 * spread) / np.maximum(mean, 1e-300), 0)
    cycle = np.maximum(shop.timetable.covers.max(axis=0), shop.order_cycle * shop.carried)
    # If the newest sell first, the oldest may lie there for their whole life.
    lying = np.where(
        np.isfinite(shop.life) & (options.sold_first == "newest"), shop.life, np.minimum(turnover, shop.life)
    )
    memory = (shop.lead + np.minimum(cycle, _LONGEST_MEMORY) + np.minimum(lying, _LONGEST_MEMORY) * shop.carried).max()
    rounds = shop.timetable.cycle
    warm_up, counted = (
        int(-(-length // rounds) * rounds) for length in (2 * memory + 4, max(4 * memory, _LEAST_PERIODS))
    )
    return warm_up, counted, max(periods // counted, 1)


def in_runs(cycles: np.ndarray, warm_up: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Cycles × products × paths as periods × products × runs, each path once, after `warm_up` periods of any."""
    length, products, paths = cycles.shape
    chosen = np.concatenate([rng.integers(paths, size=(warm_up // length, runs)), np.arange(paths).reshape(-1, runs)])
    return cycles[:, :, chosen].transpose(2, 0, 1, 3).reshape(-1, products, runs)


def long_run_demand(rule: OrderingRule, periods: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `periods` of it in all, as periods × products × runs, and whether each period counts."""
    (warm_up, counted, runs), paths = long_run_shape(rule, periods), rule.shop.details.paths
    demand = in_runs(paths.drawn(counted * runs // paths.cycle, rng), warm_up, runs, rng)
    return demand, np.arange(len(demand)) >= warm_up


def long_run(
    rule: OrderingRule, demand: np.ndarray, copies: int = 1, start: OrderingRule | None = None
) -> Iterator[tuple[np.ndarray, Period]]:
    """As `play`, with the same substitutes for every rule, and from the stock that suits the rule `start`."""
    rng = np.random.default_rng([rule.shop.seed, 7])
    customers = substituting(rule.shop.instance, rule, rule.carried, rng, copies)
    return play(rule, long_run_shelves(start or rule, demand.shape[2], copies), demand, customers)


def fill_rate_error(first: np.ndarray, short: np.ndarray) -> np.ndarray:
    """Its standard error, as a ratio's. Both are products × runs: the customers, and those who were not served."""
    unmet = ratio(short.sum(axis=1), first.sum(axis=1))
    return ratio(np.linalg.norm(short - unmet[:, None] * first, axis=1), first.sum(axis=1))
