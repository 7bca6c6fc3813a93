"""A trained rule at work, in NumPy: from the stock to orders that keep every limit."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxnv.errors import InputError
from jaxnv.models.replenishment.baskets import basket
from jaxnv.models.replenishment.funding import Turns, funded_in_turn, room_for_lots, shared_out
from jaxnv.models.replenishment.minimums import ROUNDING, admitted, filled_up, value_of
from jaxnv.models.replenishment.rule import (
    Expected,
    Expiring,
    Reading,
    Terms,
    Weights,
    in_lots,
    in_period,
    needed,
    ordered_ahead,
)
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.stock import Shelf, Stock


class ReorderPoints(NamedTuple):
    """If on hand and on order are at or below the `point`, order up to the `level`. Both end in products × runs."""

    point: np.ndarray
    level: np.ndarray


class Steps(NamedTuple):
    """How the orders came about. Each is products × runs."""

    need: np.ndarray  # before any limit; it is negative if there is stock to spare
    wanted: np.ndarray  # in lots, and then filled up or left for later, as each supplier's terms make best
    orders: np.ndarray  # within the resources


@dataclass(frozen=True, eq=False, repr=False)
class OrderingRule:
    """Call it with `on_shelf` and `on_order` for the orders in any state: today, or a number of periods from now."""

    shop: Shop
    weights: Weights
    recovered: np.ndarray  # what a customer whom a product turns away brings the others
    multipliers: np.ndarray  # what a unit more of each resource would earn in a period
    settled: bool = True  # whether the levels had stopped moving when training ended
    curve: tuple[tuple[str, np.ndarray], ...] = ()
    standing: np.ndarray | None = None  # If nothing is ever carried over, the same orders suit every period.
    turns: Turns | None = None  # If resources go to one product after another, and are not shared out.
    barred: np.ndarray | None = None  # the products that it may not order for now
    interim: "OrderingRule | None" = None  # If today's stock calls for another rule until its surplus has been sold.
    points: ReorderPoints | None = None  # If it is a plain imitation of a rule, for another system to follow.
    todays_shift: np.ndarray | float = 0.0  # what trials from today's stock added to today's needs
    promise_costs: np.ndarray | None = None  # what the fill rates take from each product's profit in a period

    def __call__(self, on_shelf: Any, on_order: Any = None, period: int = 0) -> np.ndarray:
        stock, waits = Stock.empty(self.shop.instance.products), self.shop.details.keys.customers_wait
        on_shelf = _checked(on_shelf, stock.on_shelf.shape, "on_shelf", "the longest shelf_life, or 1", waits)
        on_order = np.zeros(stock.on_order.shape) if on_order is None else on_order
        on_order = _checked(on_order, stock.on_order.shape, "on_order", "the longest lead_time − 1")
        leading = np.broadcast_shapes(on_shelf.shape[:-2], on_order.shape[:-2])
        shelf, due = (
            np.broadcast_to(each, leading + each.shape[-2:]).reshape(int(np.prod(leading)), *each.shape[-2:]).T
            for each in (on_shelf, on_order)
        )
        orders = self.orders(Shelf.of(shelf, self.shop.instance.products), due, period)
        return orders.T.reshape(*leading, len(orders))

    def __repr__(self) -> str:
        return f"<{'Ordering rule' if self.shop.projects else 'Order-up-to levels'} for {len(self.shop.lead)} products>"

    @property
    def carried(self) -> np.ndarray:
        return self.shop.carried

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return {}

    def saved(self) -> None:
        """It needs its shop's demand too, and is soon trained again."""

    @property
    def for_now(self) -> "OrderingRule":
        return self.interim or self

    @property
    def spans(self) -> np.ndarray:
        """The periods that each product's order may have to cover, from now."""
        return self.shop.lead + np.maximum(self.shop.timetable.covers[0], np.ceil(self.shop.order_cycle))

    @property
    def ordered_ahead(self) -> np.ndarray:
        """The units in each product's level that let its supplier's next orders be skipped."""
        if (suppliers := self.shop.terms.suppliers) is None:
            return np.zeros(len(self.carried))
        return ordered_ahead(np, self.weights, suppliers)[:, 0] * self.shop.unit

    @property
    def uncharged(self) -> "OrderingRule":
        """For judging by the plain profit."""
        return replace(self, recovered=0 * self.recovered, multipliers=0 * self.multipliers)

    @property
    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        """What the resources cost at their multipliers: for each unit ordered, and for each unit held for a period."""
        feasible = self.shop.feasible
        held = feasible.counts_stock * self.multipliers
        return (self.multipliers - held) @ feasible.usage, held @ feasible.usage

    def orders(
        self, shelf: Shelf, due: np.ndarray, period: int = 0, shift: Any = 0.0, fixed: np.ndarray | None = None
    ) -> np.ndarray:
        """Products × runs. `due` starts with next period's. `shift` adds to the needs. `fixed` has any set lines."""
        return self.steps(shelf, due, period, shift, fixed).orders

    def steps(self, shelf: Shelf, due: np.ndarray, period: int, shift: Any, fixed: np.ndarray | None) -> Steps:
        shop, expected, reading = self.shop, self.shop.expected.at(period), self.reading(shelf, due, period)
        need, is_free = self._needed(reading, period) + shift / shop.unit, expected.ordering > 0
        is_free = is_free if self.barred is None else is_free & ~self.barred[:, None]
        given = np.zeros(is_free.shape)
        if fixed is not None:
            is_free, given = is_free & np.isnan(fixed)[:, None], np.nan_to_num(fixed)[:, None] / shop.unit
        terms = shop.terms._replace(ceiling=shop.terms.ceiling * is_free)
        if terms.usage is not None and terms.caps is not None and given.any():
            terms = terms._replace(caps=np.maximum(terms.caps - (terms.usage * given).sum(axis=(1, 2)), 0))
        if terms.suppliers is not None:
            wanted, orders = self._from_suppliers(terms, expected, reading, need, value_of(terms.suppliers, given))
        else:
            wanted = in_lots(np, terms, np.clip(need, 0, terms.ceiling))
            orders = wanted if terms.usage is None else self._funded(terms, reading, need)
        orders = orders * shop.unit
        orders = shop.feasible.in_packs(orders.T).T if (shop.feasible.packs % 1).any() else orders
        return Steps(need * shop.unit, wanted * shop.unit, orders if fixed is None else orders + given * shop.unit)

    def _funded(self, terms: Terms, reading: Reading, need: np.ndarray) -> np.ndarray:
        if self.turns is None:
            return shared_out(self.weights, terms, reading, need)
        return funded_in_turn(self.turns, terms, reading, need)

    def _from_suppliers(
        self, terms: Terms, expected: Expected, reading: Reading, need: np.ndarray, fixed_value: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The orders before the resources are looked at, and after. What secures a minimum is funded first."""
        suppliers, filled = terms.suppliers, basket(np, self.weights, terms, expected, reading, need, fixed_value)
        assert suppliers is not None
        if self.points is not None:
            is_due = suppliers.members @ ((need > 0) & (terms.ceiling > 0))
            filled = filled._replace(gain=is_due, least_value=suppliers.min_value + 0 * is_due)
        wanted, reached = filled_up(terms, filled, need, fixed_value)
        if terms.usage is None or terms.caps is None:
            return wanted, wanted
        aims = reached, np.clip(suppliers.min_value - fixed_value, 0, reached)
        filled = filled._replace(gain=np.where(fixed_value > 0, np.inf, filled.gain))
        placed, floors = admitted(terms, filled, need, wanted, aims, room_for_lots(terms, reading))
        rest = terms._replace(
            ceiling=placed - floors,
            least=np.where(floors > 0, terms.pack, terms.least),
            caps=terms.caps[:, None] - (terms.usage * floors).sum(axis=1),
        )
        orders = floors + self._funded(rest, reading, placed - floors)
        # An order that fits only to the last digit may have lost a hair to the margin for rounding.
        is_short = value_of(suppliers, orders) + fixed_value < suppliers.min_value * (1 - 2 * ROUNDING)
        return wanted, orders * ~(is_short & (fixed_value == 0))[suppliers.supplier]

    def needs(self, shelf: Shelf, due: np.ndarray) -> np.ndarray:
        """Today's, before any limit."""
        return self._needed(self.reading(shelf, due, 0), 0) * self.shop.unit

    def taking_space(self, stock: Stock) -> np.ndarray:
        """The units that may still be there when an order placed now arrives."""
        return self.reading(*self.laid_out(stock), 0).taking_space[:, 0] * self.shop.unit

    def laid_out(self, stock: Stock) -> tuple[Shelf, np.ndarray]:
        """As the `shelf` and `due` of one run."""
        shelf, due = (each.T[..., None] for each in stock)
        return Shelf.of(shelf, self.shop.instance.products), due

    def _needed(self, reading: Reading, period: int) -> np.ndarray:
        expected, terms = self.shop.expected.at(period), self.shop.terms
        if self.points is not None:
            point, level = (each / self.shop.unit for each in self.points)
            position = reading.net_position
            # Other systems round up to whole lots.
            lots = in_lots(np, terms, np.maximum(level - position, terms.least), 1 - 1e-9)
            return np.where(position <= point + 1e-9, lots, point - position)
        if self.standing is None:
            need = needed(np, self.weights, terms, expected, reading)
        else:
            need = self.standing[:, None] / self.shop.unit - reading.position * (self.shop.lead == 0)[:, None]
        return need if reading.late is None else need - self._relief(reading.late, expected, period)

    def _relief(self, late: np.ndarray, expected: Expected, period: int) -> np.ndarray:
        """What late deliveries spare today's order: all that comes with it, or else the demand that follows them."""
        lead = in_period(self.shop.timetable.usual_leads, period)
        after = (1 + np.arange(len(late))[:, None] - lead)[..., None]  # periods after today's order arrives
        relief = np.zeros(late.shape[1:])
        for at in range(len(late) - 1, -1, -1):
            most = np.where(after[at] > 0, expected.to_cover * np.maximum(1 - after[at] / expected.cover, 0), np.inf)
            relief = np.minimum(relief + late[at], most)
        return relief

    def reading(self, shelf: Shelf, due: np.ndarray, period: int) -> Reading:
        shop, timetable, products = self.shop, self.shop.timetable, np.arange(len(self.shop.lead))
        lead = np.where(timetable.varies, shop.lead, in_period(timetable.usual_leads, period))
        is_late, late = np.arange(1, 1 + len(due))[:, None] >= lead, None
        if due[is_late].any():
            due, late = due * ~is_late[..., None], due * is_late[..., None] / shop.unit
        if timetable.varies.any() and len(due):
            parts = np.pad(timetable.expected_due, ((0, len(due)), (0, 0)))[: len(due), :, None]
            due = np.where(timetable.varies[:, None], parts * due.sum(axis=0), due)
        # Each unit has its place in one queue: the last delivery that is due, and so on to the oldest on the shelf.
        units, ages, owed = shelf
        from_here_on = running_sums(np.concatenate([0 * units[:1], units[::-1], due]) / shop.unit)
        stage_ends = np.maximum(in_period(shop.stage_bounds, period)[1:] - 1, 0)
        arrived = from_here_on[np.minimum(len(units) + stage_ends, len(from_here_on) - 1), products]
        reading = Reading(
            from_here_on[-1], arrived, None, late, owed / shop.unit if shop.details.keys.customers_wait else None
        )
        if np.isinf(shop.life).all():
            return reading
        places = (
            (ages >= (shop.life - dates)[..., None, :]).sum(axis=-2) + np.clip(dates - shop.life, 0, len(due))
            for dates in (in_period(each, period) for each in shop.expiry_dates)
        )
        return reading._replace(expiring=Expiring._make(from_here_on[each.astype(int), products] for each in places))


def running_sums(rows: np.ndarray) -> np.ndarray:
    """Along the first axis, in place. Where the rows are long, a loop over them is several times as fast as NumPy's."""
    if rows[0].size < 256:
        return np.cumsum(rows, axis=0, out=rows)
    for at in range(1, len(rows)):
        rows[at] += rows[at - 1]
    return rows


def _checked(given: Any, shape: tuple[int, ...], name: str, last_axis: str, is_signed: bool = False) -> np.ndarray:
    values = np.asarray(given, float)
    if values.shape[-2:] != shape:
        cause = f"should end in the shape {shape}, which is products × ({last_axis}), and it is {values.shape}"
        raise InputError(cause, place=name)
    if not np.isfinite(values).all() or ((values < -1e-6 * max(values.max(initial=0), 1)).any() and not is_signed):
        raise InputError("should hold finite numbers" + ", 0 or more" * (not is_signed), place=name)
    return values if is_signed else np.maximum(values, 0)
