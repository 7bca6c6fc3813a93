"""An assortment under periodic review, as Poisson streams of customers and what each kind of sale is worth."""

from typing import NamedTuple

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.matrices import ratio, scaled
from jaxnv.models.customer.assortment import Assortment


class Flows(NamedTuple):
    """What happens in a period, on average."""

    sales: np.ndarray  # row = wanted, column = bought
    direct: np.ndarray  # sales to the customers who tried the product first
    turned_away: np.ndarray  # of those customers
    second_sales: np.ndarray  # of other products, to those who were turned away
    mean_stock: np.ndarray


class Streams:
    """Arrays hold every product, and time is counted in periods."""

    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        products, customers, review = instance.products, instance.customers, instance.details
        self.products, self.stocked, self.wanted = products, stocked, products["rate"] * review.period
        self.tries = np.eye(len(stocked))  # the part of the row's customers who try the column's product first
        self.alpha = np.zeros((len(stocked), len(stocked)))
        assortment = Assortment(instance, stocked)
        self.alpha[np.ix_(stocked, stocked)] = np.asarray(assortment.alpha)
        if customers.matrix is None:
            part = ratio(customers.share * stocked, assortment.stocked_share)
            self.tries[~stocked] = np.asarray(scaled(customers.peers, 1 - customers.walk_away, part))[~stocked]
        else:
            self.alpha[~stocked] = np.asarray(customers.matrix)[~stocked] * stocked
        self.first = self.wanted @ self.tries
        self.origins = self.wanted[:, None] * self.tries / np.where(self.first > 0, self.first, 1)
        salvage = products["salvage"] if review.leftovers == "salvaged" else products["cost"]
        self.sale, self.overage = products["price"] - salvage, products["cost"] - salvage
        self.value = self.sale - products["substitution_cost"][:, None] * (1 - np.eye(len(stocked)))  # of each sale
        self.shortage = products["shortage_cost"] * stocked
        self.unavoidable = np.where(stocked, products["fixed_cost"], products["shortage_cost"] * self.wanted)

    def flows(self, available: np.ndarray, standing_in: np.ndarray, mean_stock: np.ndarray) -> Flows:
        """From the time that each product is in stock, and that the column's is while the row's is not."""
        direct, second = self.first * available, self.first[:, None] * self.alpha * standing_in
        sales = self.origins @ (np.diag(direct) + second)
        return Flows(sales, direct, self.first - direct, second.sum(axis=1), mean_stock)

    def profits(self, levels: np.ndarray, flows: Flows) -> np.ndarray:
        """Each product's. A substitution cost falls on the product that was wanted."""
        products, substituted = self.products, flows.sales.sum(axis=1) - flows.sales.diagonal()
        return (
            self.sale * flows.sales.sum(axis=0)
            - self.overage * levels
            - products["holding_cost"] * flows.mean_stock
            - products["substitution_cost"] * substituted
            - self.shortage * flows.turned_away
            - self.unavoidable
        )
