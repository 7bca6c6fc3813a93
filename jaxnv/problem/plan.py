"""What is answered."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

FORMAT = 1
CONFIDENCE = 0.95
_MATRIX_IN_JSON = 200  # products
PRODUCT_FIELDS = ("direct_sales", "substitute_sales", "leftovers", "lost_demand", "fill_rate", "profit")


@dataclass(frozen=True)
class Estimate:
    """Expected profit on scenarios that the plan has not seen, with a confidence interval."""

    mean: float
    low: float
    high: float
    confidence: float
    scenarios: int


@dataclass(frozen=True)
class Limit:
    """A constraint, by its name in the problem file, and the plan's `value` of what it limits."""

    constraint: str
    product: str | None
    limit: float
    value: float
    shadow_price: float | None = None  # what one more unit of budget or space would add to the objective


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """An assortment and its orders, priced exactly. Arrays hold one value for each product, in the input's order.

    What a model of the user's own cannot tell, such as sales and fill rates, is NaN.

    Attributes:
        policy: the policy that chose it; None for a plan that was only evaluated.
        status: "converged" if no small feasible change of an order gains, under the policy's assumptions;
            "not-converged" if one does; "time-limit" if the search was cut short, or "evaluated".
        search: "exhaustive", "local", "closed-form", "concave" if there was no assortment to choose, or
            "integer-program" if certifying found a better plan;
            None for a plan that was only evaluated.
        expected_profit: under the full model, on the problem's scenarios, in float64.
        assumed_profit: under the policy's own assumptions.
        objective: expected profit or, with a `Risk`, its blend with `cvar`, the mean of the worst outcomes.
        profit_quantiles: by probability, from 0.05 to 0.95.
        binding: the constraints that hold the plan back.
        violations: the constraints that it breaks; none, unless it was only evaluated.
        optimality_residual: the largest residual of equation 14 under the full model, which knows no constraints;
            None where that equation does not apply.
        upper_bound: if certified, an objective that no plan can exceed on the problem's scenarios.
        bound_method: how the bound was proved, or why there is none.
        direct_sales: expected sales to customers who tried the product first.
        substitute_sales: expected sales to customers who tried it second.
        lost_demand: expected customers who tried it first, or wanted it though left out, and bought nothing.
        fill_rate: the part of the customers who tried it first that it served; 1 if there are none.
        priced_by: "scenarios", "linear-programs" for the seller, or "markov-chain" or "simulation" for periodic review.
        profit_interval: of `expected_profit`, if a simulation priced it.
        mean_stock: over a period of periodic review, where `orders` are the order-up-to levels.
        demand: the expected customers who want the product.
        period_profits: the profit in each scenario or simulated period, whose probabilities are `period_weights`.
        period: with a forecast, the date of the period that it is for.
        sales_matrix: expected sales to the customers who wanted the row's product, of the column's.
    """

    policy: str | None
    status: str
    search: str | None
    expected_profit: float
    assumed_profit: float
    objective: float
    cvar: float | None
    profit_quantiles: dict[float, float]
    loss_probability: float
    binding: tuple[Limit, ...]
    violations: tuple[Limit, ...]
    optimality_residual: float | None
    _fresh: Callable[[], Estimate] | None
    names: tuple[str, ...]
    stocked: np.ndarray
    orders: np.ndarray
    direct_sales: np.ndarray
    substitute_sales: np.ndarray
    leftovers: np.ndarray
    lost_demand: np.ndarray
    fill_rate: np.ndarray
    profit: np.ndarray
    sales_matrix: np.ndarray
    demand: np.ndarray
    period_profits: np.ndarray
    period_weights: np.ndarray
    priced_by: str = "scenarios"
    profit_interval: Estimate | None = None
    mean_stock: np.ndarray | None = None
    upper_bound: float | None = None
    bound_method: str | None = None
    period: str | None = None

    @cached_property
    def fresh_profit(self) -> Estimate | None:
        """For a distribution, the profit on new scenarios, which are drawn when this is first read."""
        return self._fresh() if self._fresh else None

    @property
    def assortment_size(self) -> int:
        return int(self.stocked.sum())

    @property
    def total_order(self) -> float:
        return float(self.orders.sum())

    @property
    def knows_sales(self) -> bool:
        """Whether its model says who bought what."""
        figures = (self.sales_matrix, *(getattr(self, field) for field in PRODUCT_FIELDS))
        return not any(np.isnan(figure).any() for figure in figures)

    @property
    def gap(self) -> float | None:
        """The most that any plan could gain on this one, as a part of the larger of its objective and the bound."""
        if self.upper_bound is None:
            return None
        size = max(abs(self.upper_bound), abs(self.objective))
        return (self.upper_bound - self.objective) / size if size else 0.0

    def to_frame(self) -> pd.DataFrame:
        """A row for each product."""
        columns = {"name": self.names, "stocked": self.stocked, "order": self.orders}
        fields = (*PRODUCT_FIELDS, "mean_stock")
        return pd.DataFrame(
            columns | {field: getattr(self, field) for field in fields if getattr(self, field) is not None}
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        summary = (
            "policy", "status", "search", "expected_profit", "assumed_profit", "upper_bound", "gap", "bound_method",
            "objective", "cvar", "loss_probability", "optimality_residual", "assortment_size", "total_order",
        )  # fmt: skip
        return {
            "format": FORMAT,
            **({} if self.period is None else {"period": self.period}),
            **{field: getattr(self, field) for field in summary},
            "fresh_profit": dataclasses.asdict(self.fresh_profit) if self.fresh_profit else None,
            "priced_by": self.priced_by,
            "profit_interval": dataclasses.asdict(self.profit_interval) if self.profit_interval else None,
            "profit_quantiles": {f"{level:g}": profit for level, profit in self.profit_quantiles.items()},
            "binding": [dataclasses.asdict(limit) for limit in self.binding],
            "violations": [dataclasses.asdict(limit) for limit in self.violations],
            "sales_matrix": self.sales_matrix.tolist()
            if self.knows_sales and len(self.names) <= _MATRIX_IN_JSON
            else None,
            "products": records(self.to_frame()),
        }

    def __repr__(self) -> str:
        stocks = f"stocks {self.assortment_size} of {len(self.names)} products"
        return f"<Plan: {stocks}, expected profit {self.expected_profit:.6g}, {self.status}>"


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Its rows, with None for a blank, as JSON has no NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
