"""The exact arithmetic of one season in which customers substitute once, on the stocked products alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.risk import objective, objective_weights
from jaxnv.demand.scenarios import Scenarios
from jaxnv.matrices import ratio, scaled, submatrix

_CACHED_CELLS = 2**15


class Arrivals(NamedTuple):
    """The customers who come whatever is ordered, as stocked products × a block of scenarios."""

    first: np.ndarray  # those who try the product first
    certain: np.ndarray  # and with them, those whose one substitution brings them from a left-out product
    left_out: np.ndarray  # the left-out products' demand
    weights: np.ndarray


class Assortment:
    """A season with its assortment chosen. Its arrays, `orders` among them, hold the stocked products only.

    For a stack they have a leading axis of problems, and only `profits` applies.
    """

    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        self.instance, self.stocked = instance, stocked
        products, customers = instance.products, instance.customers
        self.sale = (products["price"] - products["salvage"])[..., stocked]
        self.overage = (products["cost"] - products["salvage"])[..., stocked]
        self.shortage = products["shortage_cost"][..., stocked]
        self.unavoidable = np.where(
            stocked, products["fixed_cost"], products["shortage_cost"] * instance.scenarios.mean
        )
        if customers.matrix is None:
            peers, share = submatrix(customers.peers, stocked, stocked), customers.share[stocked]
            staying = (1 - customers.walk_away[..., stocked]) * customers.after_stock_out
            self.alpha = scaled(peers, ratio(staying, peers @ share), share)
        else:
            self.alpha = scaled(submatrix(customers.matrix, stocked, stocked), float(customers.after_stock_out))

    @cached_property
    def stocked_share(self) -> np.ndarray:
        """For every product, stocked or not, the market share that is stocked in its group."""
        customers = self.instance.customers
        return customers.group_totals(self.stocked, customers.share) + np.zeros(len(self.stocked))

    def arrivals(self) -> Iterator[Arrivals]:
        customers, stocked = self.instance.customers, self.stocked
        if customers.matrix is not None:
            moving = submatrix(customers.matrix, ~stocked, stocked).mT
        else:
            staying, total = 1 - customers.walk_away[..., ~stocked], self.stocked_share[stocked, None]
            moving = scaled(customers.same_group(stocked, ~stocked), 1.0, staying)
        for demand, weights in self.instance.scenarios.blocks(len(np.atleast_2d(self.sale))):
            first, left_out = demand[stocked], demand[~stocked]
            if customers.matrix is not None:
                yield Arrivals(first, first + moving @ left_out if left_out.size else first, left_out, weights)
                continue
            if left_out.size and customers.scaled:
                first = first * (1 + ratio(moving @ customers.share[~stocked, None], total))
            elif left_out.size:
                first = first + ratio(customers.share[stocked, None], total) * (moving @ left_out)
            yield Arrivals(first, first, left_out, weights)

    def customers(self, orders: np.ndarray, arrivals: Arrivals) -> tuple[np.ndarray, np.ndarray]:
        """How many first-choice customers each product turns away, and how many customers want it in all."""
        short = arrivals.first - orders[..., None]
        wanted = self.alpha.mT @ np.maximum(short, 0, out=short)
        wanted += arrivals.certain
        return short, wanted

    def profit(self, orders: np.ndarray, blocks: list[Arrivals] | None = None) -> float:
        """Expected profit. Pass `list(arrivals())` to price many orders without working those out again."""
        return float(self.profits(orders, blocks))

    def profits(self, orders: np.ndarray, blocks: list[Arrivals] | None = None) -> np.ndarray:
        sold, turned_away = np.zeros((2, *orders.shape))
        for arrivals in blocks or self.arrivals():
            short, wanted = self.customers(orders, arrivals)
            sold += np.minimum(wanted, orders[..., None], out=wanted) @ arrivals.weights
            turned_away += short @ arrivals.weights if self.shortage.any() else 0
        each = self.sale * sold - self.overage * orders - self.shortage * turned_away
        return each.sum(axis=-1) - self.unavoidable.sum(axis=-1)

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        """Profit in each scenario, for one row of orders or for many."""
        rows, blocks = np.atleast_2d(orders), []
        for arrivals in self.arrivals():
            profits = np.empty((len(rows), len(arrivals.weights)))
            step = max(_CACHED_CELLS // (arrivals.first.size + 1), 1)
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                profits[start : start + step] = self.block_profits(some, arrivals, *self.customers(some, arrivals))
            blocks.append(profits)
        return np.hstack(blocks).reshape(*orders.shape[:-1], len(self.instance.scenarios))

    def block_profits(
        self, orders: np.ndarray, arrivals: Arrivals, short: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """It overwrites `wanted` with what is sold."""
        products = self.instance.products
        profits = self.sale @ np.minimum(wanted, orders[..., None], out=wanted)
        if products["shortage_cost"].any():
            profits -= self.shortage @ short + products["shortage_cost"][~self.stocked] @ arrivals.left_out
        return profits - (orders @ self.overage + products["fixed_cost"] @ self.stocked)[..., None]

    def objective(self, orders: np.ndarray) -> np.ndarray:
        return objective(self.scenario_profits(orders), self.instance.scenarios.weights, self.instance.risk)

    def linearised(self, orders: np.ndarray) -> "Assortment":
        """One without risk, whose expected profit is this one's objective at `orders` and above it elsewhere."""
        instance = self.instance
        if instance.risk is None:
            return self
        weights = objective_weights(self.scenario_profits(orders), instance.scenarios.weights, instance.risk)
        return Assortment(
            replace(instance, scenarios=Scenarios(instance.scenarios.demand, weights), risk=None), self.stocked
        )

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The gain from moving one product's order to each of its `levels`: exact in that product's own profit,
        and to first order in what the customers whom it turns away bring the others."""
        gains = -self.overage[:, None] * (levels - orders[:, None])
        for arrivals in self.linearised(orders).arrivals():
            short, wanted = self.customers(orders, arrivals)
            has_stock = 0.5 + 0.5 * np.sign(orders[:, None] - wanted)
            turning_away = scaled(self.alpha, 1.0, self.sale) @ has_stock - self.shortage[:, None]
            now = self.sale[:, None] * np.minimum(wanted, orders[:, None]) + turning_away * short
            for column, level in enumerate(levels.T[:, :, None]):
                then = self.sale[:, None] * np.minimum(wanted, level) + turning_away * np.maximum(
                    arrivals.first - level, 0
                )
                gains[:, column] += (then - now) @ arrivals.weights
        return gains
