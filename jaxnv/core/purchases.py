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
        has_terms: whether the problem lists its suppliers.
    """

    suppliers: pd.DataFrame
    lines: pd.DataFrame
    alerts: pd.DataFrame
    cost_of_fixed_lines: float | None
    cost_of_fill_rates: float | None
    has_terms: bool
    _reorder_points: Callable[[], pd.DataFrame]

    @cached_property
    def reorder_points(self) -> pd.DataFrame:
        """For another system: at or below its `reorder_point`, each product is ordered up to its `level`.

        `gives_up` is the profit of a period that this loses against the plan's rule. They are found when first read.
        """
        return self._reorder_points()

    @property
    def lines_with_totals(self) -> pd.DataFrame:
        """With each order's `order_total` and its supplier's `min_value`, after the line's own cost."""
        terms, lines = self.suppliers.set_index("supplier").reindex(self.lines["supplier"]), self.lines.copy()
        for header, column in (("min_value", "min_value"), ("order_total", "value")):
            lines.insert(list(lines).index("line_cost") + 1, header, terms[column].to_numpy())
        return lines

    def order_for(self, supplier: str) -> pd.DataFrame:
        """Its lines as they can be sent on, without the reasons."""
        return to_send(self.lines_with_totals[self.lines["supplier"] == supplier])

    def __repr__(self) -> str:
        ordering = self.lines["supplier"].nunique()
        return f"<Purchases: {len(self.lines)} lines from {ordering} of {len(self.suppliers)} suppliers>"


def to_send(lines: pd.DataFrame) -> pd.DataFrame:
    return lines.drop(columns=[*REASONS, "next_delivery", "reason"]).reset_index(drop=True)
