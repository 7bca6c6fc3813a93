"""The exact arithmetic of one season in which customers substitute once, on the stocked products alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnv.demand.scenarios import Scenarios
from jaxnv.exact.evaluator import Outcome
from jaxnv.exact.risk import objective, objective_weights
from jaxnv.problem.instance import Instance

_CACHED_CELLS = 2**15


class Arrivals(NamedTuple):
    """The customers who come whatever is ordered, as stocked products × a block of scenarios."""

    first: np.ndarray  # those who try the product first
    certain: np.ndarray  # and with them, those whose one substitution brings them from a left-out product
    left_out: np.ndarray  # the left-out products' demand
    weights: np.ndarray


class Assortment:
    """A season with its assortment chosen. Its arrays, `orders` among them, hold the stocked products only."""

    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        self.instance, self.stocked = instance, stocked
        products, customers = instance.products, instance.customers
        self.sale = (products["price"] - products["salvage"])[stocked]
        self.overage = (products["cost"] - products["salvage"])[stocked]
        self.shortage = products["shortage_cost"][stocked]
        self.unavoidable = np.where(
            stocked, products["fixed_cost"], products["shortage_cost"] * instance.scenarios.mean
        )
        if customers.matrix is None:
            rivals = customers.share[stocked] * (1 - np.eye(stocked.sum()))
            totals = rivals.sum(axis=1, keepdims=True)
            alpha = (1 - customers.walk_away[stocked, None]) * rivals / np.where(totals > 0, totals, 1)
        else:
            alpha = customers.matrix[np.ix_(stocked, stocked)]
        self.alpha = alpha * customers.after_stock_out

    def arrivals(self) -> Iterator[Arrivals]:
        customers, stocked = self.instance.customers, self.stocked
        share, staying = customers.share[stocked], 1 - customers.walk_away[~stocked]
        for demand, weights in self.instance.scenarios.blocks():
            first, left_out = demand[stocked], demand[~stocked]
            if customers.matrix is not None:
                yield Arrivals(
                    first, first + customers.matrix[np.ix_(~stocked, stocked)].T @ left_out, left_out, weights
                )
                continue
            if share.any() and customers.scaled:
                first *= 1 + staying @ customers.share[~stocked] / share.sum()
            elif share.any():
                first += np.outer(share / share.sum(), staying @ left_out)
            yield Arrivals(first, first, left_out, weights)

    def customers(self, orders: np.ndarray, arrivals: Arrivals) -> tuple[np.ndarray, np.ndarray]:
        """How many first-choice customers each product turns away, and how many customers want it in all."""
        short = arrivals.first - orders[..., None]
        wanted = self.alpha.T @ np.maximum(short, 0, out=short)
        wanted += arrivals.certain
        return short, wanted

    def profit(self, orders: np.ndarray, blocks: list[Arrivals] | None = None) -> float:
        """Expected profit. Pass `list(arrivals())` to price many orders without working those out again."""
        total = -self.overage @ orders - self.unavoidable.sum()
        for arrivals in blocks or self.arrivals():
            short, wanted = self.customers(orders, arrivals)
            total += (self.sale @ np.minimum(wanted, orders[:, None]) - self.shortage @ short) @ arrivals.weights
        return float(total)

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        """Profit in each scenario, for one row of orders or for many."""
        products, rows, blocks = self.instance.products, np.atleast_2d(orders), []
        for arrivals in self.arrivals():
            profits = np.empty((len(rows), len(arrivals.weights)))
            step = max(_CACHED_CELLS // (arrivals.first.size + 1), 1)
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                short, wanted = self.customers(some, arrivals)
                profits[start : start + step] = (
                    self.sale @ np.minimum(wanted, some[..., None], out=wanted) - self.shortage @ short
                )
            blocks.append(profits - products["shortage_cost"][~self.stocked] @ arrivals.left_out)
        profits = np.hstack(blocks) - (rows @ self.overage + products["fixed_cost"] @ self.stocked)[:, None]
        return profits.reshape(*orders.shape[:-1], profits.shape[1])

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
            turning_away = (self.alpha * self.sale) @ has_stock - self.shortage[:, None]
            now = self.sale[:, None] * np.minimum(wanted, orders[:, None]) + turning_away * short
            for column, level in enumerate(levels.T[:, :, None]):
                then = self.sale[:, None] * np.minimum(wanted, level) + turning_away * np.maximum(
                    arrivals.first - level, 0
                )
                gains[:, column] += (then - now) @ arrivals.weights
        return gains

    def outcome(self, orders: np.ndarray) -> Outcome:
        customers, stocked, mean = self.instance.customers, self.stocked, self.instance.scenarios.mean
        direct, substitute, leftovers, unserved = np.zeros((4, len(stocked)))
        matrix = np.zeros((len(stocked), len(stocked)))
        for arrivals in self.arrivals():
            short, wanted = self.customers(orders, arrivals)
            own, sold = np.minimum(arrivals.first, orders[:, None]), np.minimum(wanted, orders[:, None])
            direct[stocked] += own @ arrivals.weights
            substitute[stocked] += (sold - own) @ arrivals.weights
            leftovers[stocked] += (orders[:, None] - sold) @ arrivals.weights
            unserved[stocked] += short @ arrivals.weights
            # Everyone who tries a product second has the same chance of getting it.
            second = wanted - arrivals.first
            chance = (sold - own) / np.where(second > 0, second, 1)
            matrix[np.ix_(stocked, stocked)] += self.alpha * ((short * arrivals.weights) @ chance.T)
            matrix[np.ix_(~stocked, stocked)] += self._sales_to_left_out(arrivals, own, chance)
        rescued = matrix.sum(axis=1)
        moved_in = matrix[~stocked].sum(axis=0) * (customers.matrix is None)
        np.fill_diagonal(matrix, direct - moved_in)
        unserved[~stocked] = mean[~stocked]
        if customers.matrix is None and customers.share[stocked].any():
            # They are now first-choice customers of other products, and are counted there.
            rescued[~stocked] = ((1 - customers.walk_away) * mean)[~stocked]
        profit = 0.0 - self.unavoidable
        profit[stocked] += (
            self.sale * (direct + substitute)[stocked] - self.overage * orders - self.shortage * unserved[stocked]
        )
        asking = direct + unserved
        fill_rate = np.divide(direct, asking, out=np.ones(len(stocked)), where=asking > 0)
        return Outcome(direct, substitute, leftovers, np.maximum(unserved - rescued, 0), fill_rate, profit, matrix)

    def _sales_to_left_out(self, arrivals: Arrivals, own: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """Of each stocked product, to the customers of each left-out one who try it next."""
        customers, stocked, weights = self.instance.customers, self.stocked, arrivals.weights
        if customers.matrix is not None:
            return customers.matrix[np.ix_(~stocked, stocked)] * ((arrivals.left_out * weights) @ chance.T)
        share, staying = customers.share[stocked], 1 - customers.walk_away[~stocked]
        if customers.scaled:
            moved = staying * customers.share[~stocked]
            return np.outer(moved / (share.sum() + moved.sum() or 1), own @ weights) * share.any()
        served = own / np.where(arrivals.first > 0, arrivals.first, 1)
        return np.outer(staying, share / (share.sum() or 1)) * ((arrivals.left_out * weights) @ served.T)
