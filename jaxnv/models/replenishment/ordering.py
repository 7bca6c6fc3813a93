"""A trained rule at work, in NumPy: from the stock to orders that keep every limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnv.errors import InputError
from jaxnv.models.replenishment.rule import (
    Expected,
    Expiring,
    Reading,
    Terms,
    Weights,
    in_lots,
    needed,
    rationed,
    rooms,
)
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.stock import Stock, shelf_slots

_ROUNDING = 1e-12
_TOP_UPS = 3


@dataclass(frozen=True, eq=False, repr=False)
class OrderingRule:
    """Call it with `on_shelf` and `on_order` for the orders in any state, on a period in which one is placed."""

    shop: Shop
    weights: Weights
    recovered: np.ndarray  # This and the next two are as in `Trained`.
    multipliers: np.ndarray
    settled: bool = True
    standing: np.ndarray | None = None  # If nothing is ever carried over, the same orders suit every period.

    def __call__(self, on_shelf: Any, on_order: Any = None) -> np.ndarray:
        stock = Stock.empty(self.shop.instance.products)
        on_shelf = _checked(on_shelf, stock.on_shelf.shape, "on_shelf", "the longest shelf_life, or 1")
        on_order = np.zeros(stock.on_order.shape) if on_order is None else on_order
        on_order = _checked(on_order, stock.on_order.shape, "on_order", "the longest lead_time − 1")
        leading = np.broadcast_shapes(on_shelf.shape[:-2], on_order.shape[:-2])
        shelf, due = (
            np.broadcast_to(each, leading + each.shape[-2:]).reshape(int(np.prod(leading)), *each.shape[-2:]).T
            for each in (on_shelf, on_order)
        )
        orders = self.orders(by_age(shelf, shelf_slots(self.shop.instance.products)), due)
        return orders.T.reshape(*leading, len(orders))

    def __repr__(self) -> str:
        return f"<{'Ordering rule' if self.shop.projects else 'Order-up-to levels'} for {len(self.shop.lead)} products>"

    @property
    def carried(self) -> np.ndarray:
        return self.shop.carried

    @property
    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        """What the resources cost at their multipliers: for each unit ordered, and for each unit held for a period."""
        feasible = self.shop.feasible
        held = feasible.counts_stock * self.multipliers
        return (self.multipliers - held) @ feasible.usage, held @ feasible.usage

    def orders(self, shelf: np.ndarray, due: np.ndarray, period: int = 0, shift: Any = 0.0) -> np.ndarray:
        """Products × runs. `shelf` starts with the newest, and `due` with next period's. `shift` adds to the needs."""
        shop, terms = self.shop, self.shop.terms
        reading = self.reading(shelf, due)
        need = self._needed(reading, period) + shift / shop.unit
        wanted = np.minimum(np.maximum(need, 0), terms.ceiling)
        orders = in_lots(np, terms, wanted)
        if terms.usage is not None:
            orders = _within_resources(self.weights, terms, reading, wanted, orders)
        orders *= shop.unit
        return shop.feasible.in_packs(orders.T).T if (shop.feasible.packs % 1).any() else orders

    def needs(self, shelf: np.ndarray, due: np.ndarray) -> np.ndarray:
        """Today's, before any limit."""
        return self._needed(self.reading(shelf, due), 0) * self.shop.unit

    def taking_space(self, stock: Stock) -> np.ndarray:
        """The units that may still be there when an order placed now arrives."""
        return self.reading(*self.laid_out(stock)).taking_space[:, 0] * self.shop.unit

    def laid_out(self, stock: Stock) -> tuple[np.ndarray, np.ndarray]:
        """As the `shelf` and `due` of one run."""
        shelf, due = (each.T[..., None] for each in stock)
        return by_age(shelf, shelf_slots(self.shop.instance.products)), due

    def _needed(self, reading: Reading, period: int) -> np.ndarray:
        expected = Expected._make(each[period % len(each)] for each in self.shop.expected)
        if self.standing is None:
            need = needed(np, self.weights, self.shop.terms, expected, reading)
        else:
            need = self.standing[:, None] / self.shop.unit - reading.position * (self.shop.lead == 0)[:, None]
        return need if reading.late is None else need - self._relief(reading.late, expected.to_cover)

    def _relief(self, late: np.ndarray, to_cover: np.ndarray) -> np.ndarray:
        """What late deliveries spare today's order: all that comes with it, or else the demand that follows them."""
        every = self.shop.details.keys.every
        after = (1 + np.arange(len(late))[:, None] - self.shop.lead)[..., None]  # periods after today's order arrives
        relief = np.zeros(late.shape[1:])
        for at in range(len(late) - 1, -1, -1):
            most = np.where(after[at] > 0, to_cover * np.maximum(1 - after[at] / every, 0), np.inf)
            relief = np.minimum(relief + late[at], most)
        return relief

    def reading(self, shelf: np.ndarray, due: np.ndarray) -> Reading:
        shop, products = self.shop, np.arange(len(self.shop.lead))
        is_late = np.arange(1, 1 + len(due))[:, None] >= shop.lead
        if due[is_late].any():
            on_time = self.reading(shelf, due * ~is_late[..., None])
            return on_time._replace(late=due * is_late[..., None] / shop.unit)
        # Each unit has its place in one queue: the last delivery that is due, and so on to the oldest on the shelf.
        from_here_on = running_sums(np.concatenate([0 * shelf[:1], shelf[::-1], due]) / shop.unit)
        arrived = from_here_on[
            np.minimum(len(shelf) + np.maximum(shop.stage_bounds[1:] - 1, 0), len(from_here_on) - 1), products
        ]
        if np.isinf(shop.life).all():
            return Reading(from_here_on[-1], arrived, None)
        places = (np.clip(len(shelf) + dates - shop.life, 0, len(from_here_on) - 1) for dates in shop.expiry_dates)
        expiring = Expiring._make(from_here_on[each.astype(int), products] for each in places)
        return Reading(from_here_on[-1], arrived, expiring)


def by_age(on_shelf: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """From life left × products × runs, as ages × products × runs, without the ages that no unit has."""
    left, products, runs = np.nonzero(on_shelf)
    ages = np.maximum(slots[products] - 1 - left, 0)
    shelf = np.zeros((ages.max(initial=0) + 1, *on_shelf.shape[1:]))
    np.add.at(shelf, (ages, products, runs), on_shelf[left, products, runs])
    return shelf


def running_sums(rows: np.ndarray) -> np.ndarray:
    """Along the first axis, in place. Where the rows are long, a loop over them is several times as fast as NumPy's."""
    if rows[0].size < 256:
        return np.cumsum(rows, axis=0, out=rows)
    for at in range(1, len(rows)):
        rows[at] += rows[at - 1]
    return rows


def _within_resources(
    weights: Weights, terms: Terms, reading: Reading, wanted: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """The nearest lots if they fit. If not, the rationed orders rounded down, and then up while there is room."""
    room, usage = rooms(np, terms, reading), terms.usage
    assert usage is not None
    assert terms.caps is not None
    # Whole lots may fit to the cent, and other amounts must fit however their costs are added up.
    whole = (terms.pack > 0) | (terms.ceiling == 0)
    room = room + _ROUNDING * (1 if whole.all() else -1) * np.minimum(terms.caps[:, None], 1e15 * room)
    room = np.maximum(room, 0)
    fits = ((usage * nearest).sum(axis=1) <= room).all(axis=0)
    if fits.all():
        return nearest
    shares = rationed(np, weights, terms, reading, wanted)
    orders = in_lots(np, terms, shares * (1 - 10 * _ROUNDING), rounding=0)
    runs = np.arange(orders.shape[1])
    for _ in range(_TOP_UPS):
        spare = room - (usage * orders).sum(axis=1)
        step = np.where(orders > 0, terms.pack, terms.least)
        step *= (orders + step <= nearest * (1 + _ROUNDING)) & (usage * step <= spare[:, None]).all(axis=0)
        if not step.any():
            break
        # Those that rounding took the most from come first.
        queue = np.argsort(np.divide(orders - shares, step, out=np.full(step.shape, np.inf), where=step > 0), axis=0)
        taken = ((usage * step)[:, queue, runs].cumsum(axis=1) <= spare[:, None]).all(axis=0)
        orders[queue, runs] += step[queue, runs] * taken
    return np.where(fits, nearest, orders)


def _checked(given: Any, shape: tuple[int, ...], name: str, last_axis: str) -> np.ndarray:
    values = np.asarray(given, float)
    if values.shape[-2:] != shape:
        cause = f"should end in the shape {shape}, which is products × ({last_axis}), and it is {values.shape}"
        raise InputError(cause, place=name)
    if not np.isfinite(values).all() or (values < -1e-6 * max(values.max(initial=0), 1)).any():
        raise InputError("should hold finite numbers, 0 or more", place=name)
    return np.maximum(values, 0)
