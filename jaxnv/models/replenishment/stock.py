"""What is on the shelf and on order, once this period's delivery is in."""

from typing import NamedTuple

import numpy as np

from jaxnv.tables.products import Products


class Stock(NamedTuple):
    on_shelf: np.ndarray  # products × (the longest shelf life, or 1): by life left, oldest first; backorders below 0
    on_order: np.ndarray  # products × periods from the next: the longest lead time − 1, or more if an order is late

    @classmethod
    def empty(cls, products: Products) -> "Stock":
        longest_life, longest_lead = int(shelf_slots(products).max()), int(products["lead_time"].max())
        return cls(np.zeros((len(products), longest_life)), np.zeros((len(products), max(longest_lead - 1, 0))))

    @classmethod
    def delivering(cls, each_period: np.ndarray, products: Products) -> "Stock":
        """With `each_period` units arriving now, and in each later period that an order placed now is too late for."""
        stock, lead = cls.empty(products), products["lead_time"]
        stock.on_shelf[np.arange(len(products)), shelf_slots(products) - 1] = each_period * (lead > 0)
        stock.on_order[:] = each_period[:, None] * (np.arange(1, 1 + stock.on_order.shape[1]) < lead[:, None])
        return stock


def shelf_slots(products: Products) -> np.ndarray:
    """Each shelf life. What keeps has one slot, as its age does not matter."""
    return np.where(np.isfinite(products["shelf_life"]), products["shelf_life"], 1).astype(int)


class Shelf(NamedTuple):
    """The stock on the shelves of many runs, in lots of one age, the newest first.

    Only ages that some unit has take up a row, so a long life costs nothing. The first row is always of age 0.
    """

    units: np.ndarray  # lots × products × runs
    ages: np.ndarray  # lots × products
    owed: np.ndarray  # products × runs: the backorders

    @classmethod
    def of(cls, on_shelf: np.ndarray, products: Products) -> "Shelf":
        """From life left × products × runs."""
        owed, on_shelf = np.maximum(-on_shelf, 0).sum(axis=0), np.maximum(on_shelf, 0)
        slots, (left, which) = shelf_slots(products), np.nonzero(on_shelf.any(axis=2))
        ages = np.maximum(slots[which] - 1 - left, 0)
        has_age = np.zeros((ages.max(initial=0) + 1, len(slots)), bool)
        has_age[0] = has_age[ages, which] = True
        rows = (has_age.cumsum(axis=0) - 1)[ages, which]
        units = np.zeros((has_age.sum(axis=0).max(), *on_shelf.shape[1:]))
        np.add.at(units, (rows, which), on_shelf[left, which])
        # A product with fewer lots than the others has empty ones, which are older than anything can be.
        every_age = np.full(units.shape[:2], slots.max())
        every_age[0], every_age[rows, which] = 0, ages
        return cls(units, every_age, owed)

    def tiled(self, copies: int) -> "Shelf":
        return self._replace(units=np.tile(self.units, copies), owed=np.tile(self.owed, copies))
