"""A trained rule at work, in NumPy: from the stock to orders that keep every limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnv.errors import InputError
from jaxnv.models.replenishment.funding import Turns, funded_in_turn, shared_out
from jaxnv.models.replenishment.rule import (
    Expected,
    Expiring,
    Reading,
    Weights,
    in_lots,
    needed,
)
from jaxnv.models.replenishment.shop import Shop
from jaxnv.models.replenishment.stock import Shelf, Stock


@dataclass(frozen=True, eq=False, repr=False)
class OrderingRule:
    """Call it with `on_shelf` and `on_order` for the orders in any state, on a period in which one is placed."""

    shop: Shop
    weights: Weights
    recovered: np.ndarray  # This and the next three are as in `Trained`.
    multipliers: np.ndarray
    settled: bool = True
    curve: tuple[tuple[str, np.ndarray], ...] = ()
    standing: np.ndarray | None = None  # If nothing is ever carried over, the same orders suit every period.
    turns: Turns | None = None  # If resources go to one product after another, and are not shared out.
    barred: np.ndarray | None = None  # the products that it may not order for now
    interim: "OrderingRule | None" = None  # If today's stock calls for another rule until its surplus has been sold.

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
        orders = self.orders(Shelf.of(shelf, self.shop.instance.products), due)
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
    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        """What the resources cost at their multipliers: for each unit ordered, and for each unit held for a period."""
        feasible = self.shop.feasible
        held = feasible.counts_stock * self.multipliers
        return (self.multipliers - held) @ feasible.usage, held @ feasible.usage

    def orders(self, shelf: Shelf, due: np.ndarray, period: int = 0, shift: Any = 0.0) -> np.ndarray:
        """Products × runs. `due` starts with next period's. `shift` adds to the needs."""
        shop, terms = self.shop, self.shop.terms
        reading = self.reading(shelf, due)
        need = self._needed(reading, period) + shift / shop.unit
        need = need if self.barred is None else np.where(self.barred[:, None], -np.inf, need)
        if terms.usage is None:
            orders = in_lots(np, terms, np.clip(need, 0, terms.ceiling))
        elif self.turns is None:
            orders = shared_out(self.weights, terms, reading, need)
        else:
            orders = funded_in_turn(self.turns, terms, reading, need)
        orders *= shop.unit
        return shop.feasible.in_packs(orders.T).T if (shop.feasible.packs % 1).any() else orders

    def needs(self, shelf: Shelf, due: np.ndarray) -> np.ndarray:
        """Today's, before any limit."""
        return self._needed(self.reading(shelf, due), 0) * self.shop.unit

    def taking_space(self, stock: Stock) -> np.ndarray:
        """The units that may still be there when an order placed now arrives."""
        return self.reading(*self.laid_out(stock)).taking_space[:, 0] * self.shop.unit

    def laid_out(self, stock: Stock) -> tuple[Shelf, np.ndarray]:
        """As the `shelf` and `due` of one run."""
        shelf, due = (each.T[..., None] for each in stock)
        return Shelf.of(shelf, self.shop.instance.products), due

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

    def reading(self, shelf: Shelf, due: np.ndarray) -> Reading:
        shop, products = self.shop, np.arange(len(self.shop.lead))
        is_late = np.arange(1, 1 + len(due))[:, None] >= shop.lead
        if due[is_late].any():
            on_time = self.reading(shelf, due * ~is_late[..., None])
            return on_time._replace(late=due * is_late[..., None] / shop.unit)
        # Each unit has its place in one queue: the last delivery that is due, and so on to the oldest on the shelf.
        units, ages = shelf
        from_here_on = running_sums(np.concatenate([0 * units[:1], units[::-1], due]) / shop.unit)
        arrived = from_here_on[
            np.minimum(len(units) + np.maximum(shop.stage_bounds[1:] - 1, 0), len(from_here_on) - 1), products
        ]
        if np.isinf(shop.life).all():
            return Reading(from_here_on[-1], arrived, None)
        places = (
            (ages >= (shop.life - dates)[..., None, :]).sum(axis=-2) + np.clip(dates - shop.life, 0, len(due))
            for dates in shop.expiry_dates
        )
        expiring = Expiring._make(from_here_on[each.astype(int), products] for each in places)
        return Reading(from_here_on[-1], arrived, expiring)


def running_sums(rows: np.ndarray) -> np.ndarray:
    """Along the first axis, in place. Where the rows are long, a loop over them is several times as fast as NumPy's."""
    if rows[0].size < 256:
        return np.cumsum(rows, axis=0, out=rows)
    for at in range(1, len(rows)):
        rows[at] += rows[at - 1]
    return rows


def _checked(given: Any, shape: tuple[int, ...], name: str, last_axis: str) -> np.ndarray:
    values = np.asarray(given, float)
    if values.shape[-2:] != shape:
        cause = f"should end in the shape {shape}, which is products × ({last_axis}), and it is {values.shape}"
        raise InputError(cause, place=name)
    if not np.isfinite(values).all() or (values < -1e-6 * max(values.max(initial=0), 1)).any():
        raise InputError("should hold finite numbers, 0 or more", place=name)
    return np.maximum(values, 0)
