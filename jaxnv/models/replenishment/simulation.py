"""The shop, period by period, in float64 and in whole customers where they are whole. It shares nothing with training.

Arrays end in products × runs.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.models.replenishment.customers import Substituting
from jaxnv.models.replenishment.ordering import running_sums
from jaxnv.models.replenishment.stock import Shelf, Stock, shelf_slots


class Period(NamedTuple):
    """What happened in one."""

    first: np.ndarray  # the customers who tried each product first
    short: np.ndarray  # those of them whom it turned away
    second: np.ndarray | float  # those who tried it next
    substitute_sales: np.ndarray | float
    waste: np.ndarray
    carried: np.ndarray  # into the next period
    profit: np.ndarray  # before fixed costs


class Shelves:
    """The stock of many runs, once this period's delivery is in."""

    def __init__(self, instance: Instance, runs: int, stock: Stock | None = None) -> None:
        products = self._products = instance.products
        stock = stock or Stock.empty(products)
        self._margins = instance.details.margins
        self._oldest_first = instance.details.keys.sold_first == "oldest"
        self._lead, self._perishes = products["lead_time"].astype(int), np.isfinite(products["shelf_life"])
        self._slots, self._each = shelf_slots(products), np.arange(len(products))
        self.shelf = Shelf.of(stock.on_shelf.T[..., None], products).tiled(runs)
        latest = max(self._lead.max(), 1 + stock.on_order.shape[1] if stock.on_order.size else 0)
        self._due = np.zeros((latest + 2, len(products), runs))  # by the periods until it arrives
        self._due[1 : 1 + stock.on_order.shape[1]] = stock.on_order.T[..., None]

    @property
    def runs(self) -> int:
        return self._due.shape[2]

    @property
    def due(self) -> np.ndarray:
        return self._due[1:-2]

    def stock(self) -> Stock:
        """The first run's."""
        stock = Stock.empty(self._products)
        for units, age in zip(self.shelf.units[:, :, 0], self.shelf.ages, strict=True):
            stock.on_shelf[self._each, np.maximum(self._slots - 1 - age, 0)] += units
        return stock._replace(on_order=self.due[:, :, 0].T.copy())

    def order(self, orders: np.ndarray) -> None:
        self._due[self._lead, self._each] += orders
        self.shelf.units[0] += self._due[0]
        self._due[0] = 0

    def trade(self, first: np.ndarray, substitution: Substituting | None, period: int = 0) -> Period:
        """Customers buy, what is too old goes, the rest ages, and the next period's delivery comes in."""
        (shelf, ages), products = self.shelf, self._products
        this_and_newer = running_sums(shelf.copy())
        stock = this_and_newer[-1]
        sold = np.minimum(first, stock)
        short = first - sold
        second: np.ndarray | float = 0.0
        substitute_sales: np.ndarray | float = 0.0
        if substitution is not None:
            second = substitution.second_choices(short)
            substitute_sales = np.minimum(second, stock - sold)
            sold = np.minimum(first + second, stock)
        left = stock - sold
        if len(shelf) == 1:
            shelf = left[None].copy()
        elif self._oldest_first:
            shelf = np.minimum(shelf, np.maximum(left - (this_and_newer - shelf), 0))
        else:
            shelf = np.minimum(shelf, np.maximum(this_and_newer - sold, 0))
        waste, (lots, ending) = np.zeros(stock.shape), np.nonzero(self._perishes & (ages == self._slots - 1))
        waste[ending], shelf[lots, ending] = shelf[lots, ending], 0
        carried = np.maximum(left - waste, 0)
        self._age(shelf)
        # A unit is paid for as it leaves. In the long run that is the same, and a run's last stock is no loss.
        profit = (
            self._margins[period % len(self._margins), :, None] * sold - products["holding_cost"][:, None] * carried
        )
        profit -= (products["cost"] - products["salvage"])[:, None] * waste + products["shortage_cost"][:, None] * short
        return Period(first, short, second, substitute_sales, waste, carried, profit)

    def _age(self, shelf: np.ndarray) -> None:
        delivery = self._due[1] + shelf[0] * ~self._perishes[:, None]
        shelf[0] *= self._perishes[:, None]
        first, last = int(not shelf[0].any()), len(shelf)
        while last > first and not shelf[last - 1].any():
            last -= 1
        ages = np.concatenate([0 * self.shelf.ages[:1], self.shelf.ages[first:last] + 1])
        self.shelf = Shelf(np.concatenate([delivery[None], shelf[first:last]]), ages)
        self._due[1:-1] = self._due[2:]
