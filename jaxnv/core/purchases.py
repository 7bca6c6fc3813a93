"""What a planner acts on where stock keeps: the purchase orders, their reasons, and what needs attention."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

# The columns of a line that say how it came about. With these signs, they add up to its units.
REASONS = {
    "expected_demand": 1,
    "missed_before_arrival": -1,
    "on_hand": -1,
    "on_order": -1,
    "expiring": 1,
    "safety_stock": 1,
    "ordered_ahead": 1,
    "rounding": 1,
    "filling_up": 1,
    "held_back": -1,
    "your_change": 1,
}


@dataclass(frozen=True, eq=False, repr=False)
class Purchases:
    """Today's orders by supplier. Dates are text, such as "2025-06-02", or else periods from now.

    Attributes:
        suppliers: a row for each, with its order's `value` against its `min_value`, and a `note` if it has none.
        lines: a row for each product that is ordered, with the product table's own columns, and its `reason`.
        alerts: what `runs out` before anything can arrive, what `expires` and what is `overstocked`, gravest first.
        cost_of_fixed_lines: the profit that the planner's fixed lines give up, in all, if there are any.
        cost_of_fill_rates: the profit that `min_fill_rate` gives up in each period, if any is promised.
    """

    suppliers: pd.DataFrame
    lines: pd.DataFrame
    alerts: pd.DataFrame
    cost_of_fixed_lines: float | None
    cost_of_fill_rates: float | None
    _reorder_points: Callable[[], pd.DataFrame]

    @cached_property
    def reorder_points(self) -> pd.DataFrame:
        """For another system: at or below its `reorder_point`, each product is ordered up to its `level`.

        `gives_up` is the profit of a period that this loses against the plan's rule. They are found when first read.
        """
        return self._reorder_points()

    def order_for(self, supplier: str) -> pd.DataFrame:
        """Its lines as they can be sent on: without the reasons, and with the order's total and its minimum."""
        terms = self.suppliers[self.suppliers["supplier"] == supplier].iloc[0]
        lines = self.lines[self.lines["supplier"] == supplier].drop(columns=[*REASONS, "next_delivery", "reason"])
        return lines.assign(order_total=terms["value"], min_value=terms["min_value"])

    @property
    def ordering_from(self) -> list[str]:
        return self.suppliers["supplier"][self.suppliers["lines"] > 0].tolist()

    def __repr__(self) -> str:
        return f"<Purchases: {len(self.lines)} lines from {len(self.ordering_from)} of {len(self.suppliers)} suppliers>"
