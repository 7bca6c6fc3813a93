"""What an instance of replenishment has besides one season's numbers. Its scenarios are this period's."""

from typing import NamedTuple

import numpy as np

from jaxnv.demand.paths import Paths
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.models.replenishment.stock import Stock
from jaxnv.models.replenishment.timetable import Timetable
from jaxnv.tables.products import Products


class ReplenishmentDetails(NamedTuple):
    keys: Replenishment
    stock: Stock
    paths: Paths
    margins: np.ndarray  # price less cost, as the periods of the paths' cycle × products
    timetable: Timetable
    fixed: np.ndarray | None = None  # today's orders that the planner has fixed, with NaN for the others
    has_sold: np.ndarray | None = None  # if it is one store of several, the products that it has ever sold

    def as_seen_by_a_rule(self, products: Products, limits_the_range: bool) -> Products:
        """What needs one margin for each product gets its mean over the coming sales. Today's cost is what is paid.

        To leave a product out would break the promise of a fill rate, so that is done only where the user has made the
        range a choice, by a fixed cost or a limit.
        """
        is_promised = (products["min_fill_rate"] > 0) & (products["max_order"] > 0) & self.paths.mean.any(axis=0)
        products = products.with_columns(
            on_hand=0 * products["on_hand"],  # That is in `stock` now.
            lead_time=1.0 * self.timetable.longest_leads,
            required=products["required"] | (is_promised & (products["fixed_cost"] == 0) & (not limits_the_range)),
        )
        if not np.ptp(self.margins, axis=0).any():
            return products
        mean = np.average(self.margins, axis=0, weights=self.paths.mean + 1e-300)
        return products.with_columns(price=np.maximum(products["cost"] + mean, 0))
