"""What is on the shelf and on order, once this period's delivery is in."""

from typing import NamedTuple

import numpy as np

from jaxnv.tables.products import Products


class Stock(NamedTuple):
    on_shelf: np.ndarray  # products × (the longest shelf life, or 1): by life left, oldest first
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
