"""What an instance of replenishment has besides one season's numbers. Its scenarios are this period's."""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.paths import Paths
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.models.replenishment.stock import Stock
from jaxnv.tables.products import Products


class ReplenishmentDetails(NamedTuple):
    keys: Replenishment
    stock: Stock
    paths: Paths
    margins: np.ndarray  # price less cost, as the periods of the paths' cycle × products

    def as_seen_by_a_rule(self, products: Products) -> Products:
        """What needs one margin for each product gets its mean over the coming sales. Today's cost is what is paid."""
        products = products.with_columns(on_hand=0 * products["on_hand"])  # That is in `stock` now.
        if not np.ptp(self.margins, axis=0).any():
            return products
        mean = np.average(self.margins, axis=0, weights=self.paths.mean + 1e-300)
        return products.with_columns(price=np.maximum(products["cost"] + mean, 0))
