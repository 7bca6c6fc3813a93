"""The shop, period by period, in float64 and in whole customers where they are whole. It shares nothing with training.

Arrays end in products × runs.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.models.replenishment.customers import Substituting
from jaxnv.models.replenishment.ordering import running_sums
from jaxnv.models.replenishment.stock import Shelf, Stock, shelf_slots
from jaxnv.models.replenishment.timetable import Sourcing

_ROUNDING = 1e-9  # An order of exactly the value for free delivery may add up to a hair less.


class Period(NamedTuple):
    """What happened in one."""

    first: np.ndarray  # the customers who tried each product first
    short: np.ndarray  # those of them whom it turned away
    second: np.ndarray | float  # those who tried it next
    substitute_sales: np.ndarray | float
    waste: np.ndarray
    carried: np.ndarray  # into the next period
    profit: np.ndarray  # before fixed costs
    late_sales: np.ndarray | float  # to customers who had been waiting
    owed: np.ndarray | float  # at its end
    fees: np.ndarray | float  # each product's part of its supplier's order cost, by value. The profit is net of it.


class Shelves:
    """The stock of many runs, once this period's delivery is in.

    Where customers wait, they do so only for the products that are `carried`. `stream` seeds the lead times that vary.
    """

    def __init__(
        self, instance: Instance, carried: np.ndarray, runs: int, stock: Stock | None = None, stream: int = 0
    ) -> None:
        self._timetable, self._rng = (
            instance.details.timetable,
            np.random.default_rng([instance.settings.seed, 13, stream]),
        )
        self._awaited = carried[:, None] if instance.details.keys.customers_wait else None
        self._fees: np.ndarray | float = 0.0
        products = self._products = instance.products
        stock = stock or Stock.empty(products)
        self._margins = instance.details.margins
        self._oldest_first = instance.details.keys.sold_first == "oldest"
        self._perishes = np.isfinite(products["shelf_life"])
        self._slots, self._each = shelf_slots(products), np.arange(len(products))
        self.shelf = Shelf.of(stock.on_shelf.T[..., None], products).tiled(runs)
        latest = max(
            self._timetable.leads.max(),
            int(products["lead_time"].max()),
            1 + stock.on_order.shape[1] if stock.on_order.size else 0,
        )
        self._due = np.zeros((latest + 2, len(products), runs))  # by the periods until it arrives
        self._due[1 : 1 + stock.on_order.shape[1]] = stock.on_order.T[..., None]

    @property
    def runs(self) -> int:
        return self._due.shape[2]

    @property
    def due(self) -> np.ndarray:
        return self._due[1:-2]

    @property
    def position(self) -> np.ndarray:
        """All that is on hand and on order, less the backorders."""
        return self.shelf.units.sum(axis=0) + self._due.sum(axis=0) - self.shelf.owed

    def stock(self) -> Stock:
        """The first run's."""
        stock = Stock.empty(self._products)
        for units, age in zip(self.shelf.units[:, :, 0], self.shelf.ages, strict=True):
            stock.on_shelf[self._each, np.maximum(self._slots - 1 - age, 0)] += units
        stock.on_shelf[:, 0] -= self.shelf.owed[:, 0]
        return stock._replace(on_order=self.due[:, :, 0].T.copy())

    def order(self, orders: np.ndarray, period: int = 0, copies: int = 1) -> None:
        """Each of the `copies` of the runs meets the same lead times."""
        sourcing, leads = self._timetable.sourcing, self._timetable.leads[:, period % self._timetable.leads.shape[1]]
        if len(leads) == 1:
            self._due[leads[0], self._each] += orders
        else:
            draws = np.tile(self._rng.random((len(sourcing.suppliers), self.runs // copies)), copies)[sourcing.supplier]
            which = (draws > sourcing.chances.cumsum(axis=0)[:-1, :, None]).sum(axis=0)
            for number, lead in enumerate(leads):
                self._due[lead, self._each] += orders * (which == number)
        if sourcing.has_thresholds.any():
            self._fees = fees_of(sourcing, self._products["cost"], orders)
        self.shelf.units[0] += self._due[0]
        self._due[0] = 0

    def trade(self, first: np.ndarray, substitution: Substituting | None, period: int = 0) -> Period:
        """Customers buy, what is too old goes, the rest ages, and the next period's delivery comes in."""
        (shelf, ages, owed), products = self.shelf, self._products
        this_and_newer = running_sums(shelf.copy())
        stock = this_and_newer[-1]
        late_sales: np.ndarray | float = 0.0
        if self._awaited is None:
            sold = np.minimum(first, stock)
            short = unserved = first - sold
        else:
            late_sales, sold = np.minimum(owed, stock), np.minimum(owed + first, stock)
            short = first - (sold - late_sales)
            unserved = owed + first - sold
            owed = unserved * self._awaited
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
        self._age(shelf, owed)
        # A unit is paid for as it leaves. In the long run that is the same, and a run's last stock is no loss.
        profit = (
            self._margins[period % len(self._margins), :, None] * sold - products["holding_cost"][:, None] * carried
        )
        profit -= (products["cost"] - products["salvage"])[:, None] * waste + products["shortage_cost"][
            :, None
        ] * unserved
        waiting = 0.0 if self._awaited is None else owed
        return Period(
            first, short, second, substitute_sales, waste, carried, profit - self._fees, late_sales, waiting, self._fees
        )

    def _age(self, shelf: np.ndarray, owed: np.ndarray) -> None:
        delivery = self._due[1] + shelf[0] * ~self._perishes[:, None]
        shelf[0] *= self._perishes[:, None]
        first, last = int(not shelf[0].any()), len(shelf)
        while last > first and not shelf[last - 1].any():
            last -= 1
        ages = np.concatenate([0 * self.shelf.ages[:1], self.shelf.ages[first:last] + 1])
        self.shelf = Shelf(np.concatenate([delivery[None], shelf[first:last]]), ages, owed)
        self._due[1:-1] = self._due[2:]


def fees_of(sourcing: Sourcing, costs: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Each supplier's order cost, shared among the lines of its order by their value."""
    values = (costs[:, None] + 1e-200) * orders  # Goods that cost nothing still make an order.
    totals = sourcing.members @ values
    pays = (totals > 0) & (totals < sourcing.terms("free_from")[:, None] * (1 - _ROUNDING))
    each = np.divide(sourcing.terms("order_cost")[:, None], totals, out=np.zeros(totals.shape), where=pays)
    return values * each[sourcing.supplier]
