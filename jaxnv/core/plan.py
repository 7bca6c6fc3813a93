"""A plan, and the other records in which a solve returns its results."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from jaxnv.core.purchases import Purchases

FORMAT = 1
CONFIDENCE = 0.95
_MATRIX_IN_JSON = 200  # With more products than this, the JSON omits the products × products matrix of sales.
PRODUCT_FIELDS = ("direct_sales", "substitute_sales", "leftovers", "lost_demand", "fill_rate", "profit")


@dataclass(frozen=True)
class Estimate:
    """Expected profit on scenarios that the plan has not seen, with a confidence interval."""

    mean: float
    low: float
    high: float
    confidence: float
    scenarios: int

    @classmethod
    def of_sets(cls, means: Sequence[float] | np.ndarray, scenarios: int, least_reach: float = 0.0) -> "Estimate":
        """From the means of independent sets of equal size, by Student's t."""
        mean, error = float(np.mean(means)), np.std(means, ddof=1) / np.sqrt(len(means))
        reach = max(float(special.stdtrit(len(means) - 1, (1 + CONFIDENCE) / 2) * error), least_reach)
        return cls(mean, mean - reach, mean + reach, CONFIDENCE, scenarios)


@dataclass(frozen=True)
class Limit:
    """A constraint, by its name in the problem file, and the plan's `value` of what it limits."""

    constraint: str
    product: str | None
    limit: float
    value: float
    shadow_price: float | None = None  # what one more unit of the limit would add to the objective


class Rule(Protocol):
    """How a plan goes on ordering, where stock is carried from one period to the next."""

    @property
    def carried(self) -> np.ndarray:
        """Its range, which may hold products that need no order today."""

    @property
    def curve(self) -> tuple[tuple[str, np.ndarray], ...]:
        """Each stage of its training, with the profit of a period that was seen in each step."""

    @property
    def parameters(self) -> Mapping[str, np.ndarray]:
        """Those of a rule whose form the user wrote."""

    def saved(self) -> dict[str, Any] | None:
        """As plain numbers and names, if it can be rebuilt from those."""

    def __call__(self, state: Any, more: Any = None, /) -> Any: ...


class Found(NamedTuple):
    """What a solver decides for one problem. It becomes a `Plan` once it has been evaluated."""

    stocked: np.ndarray
    orders: np.ndarray
    multipliers: np.ndarray | None = None  # what a unit more of each resource would earn
    converged: bool | None = None  # None if the orders were given and not searched for
    search: str | None = None
    rule: Rule | None = None  # for the orders after these, if stock is carried over
    decisions: Mapping[str, np.ndarray] | None = None  # whatever else a user's model chooses
    at_stake: Limit | None = None  # if `most_at_stake` holds the plan back
    cut_short: bool = False  # whether the time limit ended the search

    @property
    def status(self) -> str:
        if self.converged is None:
            return "evaluated"
        return "time-limit" if self.cut_short else "converged" if self.converged else "not-converged"


@dataclass(frozen=True)
class PlanWarning:
    """What to look at. Its `kind` is "substitution", "large_order" or "best_seller"; or "drift" or "unsettled"."""

    kind: str
    product: str | None
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class StockAhead:
    """Today's stock, and what is expected of the coming periods if the plan's rule is followed.

    The first five arrays have a value for each product, and the rest are periods × products.

    Attributes:
        taking_space: the units on hand and on order that may still be there when today's order arrives.
        periods: their dates if there is a forecast, or else their numbers from 0, which is this one.
        demand: the customers who try the product first.
        stock: what is carried into the next period.
    """

    names: tuple[str, ...]
    on_hand: np.ndarray
    on_order: np.ndarray
    lead_time: np.ndarray
    taking_space: np.ndarray
    periods: tuple[str, ...]
    orders: np.ndarray
    demand: np.ndarray
    sales: np.ndarray
    waste: np.ndarray
    stock: np.ndarray
    fill_rate: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """A row for each period and product."""
        labels = {"period": np.repeat(self.periods, len(self.names)), "name": self.names * len(self.periods)}
        figures = {field: getattr(self, field).ravel() for field in ("demand", "sales", "waste", "stock", "fill_rate")}
        return pd.DataFrame(labels | {"order": self.orders.ravel()} | figures)

    def __repr__(self) -> str:
        return f"<StockAhead: {len(self.names)} products, {len(self.periods)} periods>"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """An assortment and its orders, evaluated exactly. Arrays hold one value for each product, in the input's order.

    What a model of the user's own cannot tell, such as sales and fill rates, is NaN. Where stock keeps, `orders` are
    today's, `stocked` is the range that is carried, `leftovers` are what expires, and every figure is for one period
    in the long run.

    Attributes:
        policy: the policy that chose it; None for a plan that was only evaluated.
        status: "converged" if no small feasible change of an order gains, under the policy's assumptions;
            "not-converged" if one does; "time-limit" if the search was cut short, or "evaluated".
        search: "exhaustive", "local", "closed-form", "concave" if there was no assortment to choose, or
            "integer-program" if certifying found a better plan; "trained-rule" or "one-season" where stock keeps;
            None for a plan that was only evaluated.
        expected_profit: under the full model, on the problem's scenarios, in float64.
        assumed_profit: under the policy's own assumptions.
        objective: expected profit or, with a `Risk`, its blend with `cvar`, the mean of the worst outcomes.
        profit_quantiles: by probability, from 0.05 to 0.95.
        binding: the constraints that hold the plan back.
        shared_limits: the budget and every other limit on all the products together, with what it uses of each.
        violations: the constraints that it breaks; none, unless it was only evaluated.
        optimality_residual: the largest residual of equation 14 under the full model, which knows no constraints;
            None where that equation does not apply.
        upper_bound: if certified, an objective that no plan can exceed on the problem's scenarios.
        bound_method: how the bound was proved, or why there is none.
        direct_sales: expected sales to customers who tried the product first.
        substitute_sales: expected sales to customers who tried it second.
        lost_demand: expected customers who tried it first, or wanted it though left out, and bought nothing.
        fill_rate: the part of the customers who tried it first that it served; 1 if there are none.
        priced_by: "scenarios", "linear-programs" for the seller, "markov-chain", or "simulation".
        profit_interval: of `expected_profit`, if a simulation evaluated it.
        mean_stock: over a period of periodic review, where `orders` are the order-up-to levels; or, where stock
            keeps, what is carried into the next period.
        demand: the expected customers who want the product.
        period_profits: the profit in each scenario or simulated period, whose probabilities are `period_weights`.
        period: with a forecast, the date of the period that it is for.
        sales_matrix: expected sales to the customers who wanted the row's product, of the column's. Past 2,000
            products it is a SciPy sparse array.
        on_hand: the stock that `orders` come on top of, if there is any or if stock keeps.
        ahead: where stock keeps, the coming periods.
        purchases: where stock keeps, the purchase orders with their reasons, and what needs attention.
        decisions: under a model of your own, the value of each of the problem's `decisions`. Under a `Simulation`
            they are its actions at the start, and `orders` are the first of those that has one entry for each product.
        runs: under a `Simulation`, a few runs of the rule from the start, with a row for each period.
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
    on_hand: np.ndarray | None = None
    ahead: StockAhead | None = None
    decisions: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    runs: pd.DataFrame | None = None
    trained: Rule | None = dataclasses.field(default=None, repr=False)  # `rule`, even where that is not public
    _without_substitution: Callable[[], float] | None = None
    _warnings: Callable[["Plan"], tuple[PlanWarning, ...]] | None = None
    purchases: Purchases | None = None
    shared_limits: tuple[Limit, ...] = ()

    @property
    def rule(self) -> Rule | None:
        """Under replenishment with the same demand in every period, `rule(on_shelf, on_order)` orders in any state.

        `on_shelf` is (..., products, the longest shelf_life or 1), by life left and oldest first. `on_order` is
        (..., products, the longest lead_time − 1), soonest first. Both are once the period's delivery is in. Backorders
        are negative stock. It orders for today, and `rule(on_shelf, on_order, period)` for a later period.

        Under a `Simulation`, `rule(state)` gives the actions by name, or `rule(state, period)` with a horizon.
        """
        return self.trained if self.period is None else None

    @property
    def learning_curve(self) -> pd.DataFrame | None:
        """If a rule was trained, a row for each step: its `stage`, its `round`, and the `profit` that it saw.

        That is a period's profit in the step's few runs, which try other actions too. It is noisy, and a little low.
        """
        if self.trained is None or not self.trained.curve:
            return None
        rounds = [
            pd.DataFrame({"round": number, "stage": stage, "profit": np.asarray(profits, float)})
            for number, (stage, profits) in enumerate(self.trained.curve)
        ]
        return pd.concat(rounds, ignore_index=True).rename_axis("step").reset_index()

    @property
    def quantities(self) -> np.ndarray:
        """In one season, what there is to sell: the orders and any stock on hand."""
        return self.orders if self.on_hand is None or self.trained is not None else self.orders + self.on_hand

    @property
    def found(self) -> Found:
        """What was decided, without its figures."""
        return Found(self.stocked, self.orders, rule=self.trained, decisions=self.decisions)

    def in_place_of(self, other: "Plan") -> "Plan":
        """This plan as the answer of the search that found `other`, which missed it."""
        labels: dict[str, Any] = {name: getattr(other, name) for name in ("policy", "status", "search")}
        return dataclasses.replace(self, assumed_profit=self.expected_profit, **labels)

    @cached_property
    def fresh_profit(self) -> Estimate | None:
        """For a distribution, the profit on new scenarios, which are drawn when this is first read."""
        return self._fresh() if self._fresh else None

    @cached_property
    def profit_if_nobody_substitutes(self) -> float | None:
        """What its orders, or its rule, earn if all who miss their choice leave. None for a user's own model."""
        return self._without_substitution() if self._without_substitution else None

    @cached_property
    def warnings(self) -> tuple[PlanWarning, ...]:
        """Of profit that rests on substitution, orders far above all past sales, and best sellers that are left out."""
        return self._warnings(self) if self._warnings else ()

    @property
    def assortment_size(self) -> int:
        return int(self.stocked.sum())

    @property
    def total_order(self) -> float:
        return float(self.orders.sum())

    @property
    def knows_sales(self) -> bool:
        """Whether its model says who bought what."""
        figures = (self.sales_matrix.sum(), *(getattr(self, field) for field in PRODUCT_FIELDS))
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
        columns: dict[str, Any] = {"name": self.names, "stocked": self.stocked}
        columns |= {} if self.on_hand is None else {"on_hand": self.on_hand}
        columns |= ({} if self.ahead is None else {"on_order": self.ahead.on_order}) | {"order": self.orders}
        fields = (*PRODUCT_FIELDS, "mean_stock")
        columns |= {field: getattr(self, field) for field in fields if getattr(self, field) is not None}
        for name, values in self.decisions.items():
            labels = decision_columns(name, values.shape, self.names)
            columns |= dict(zip(labels, [values] if values.shape == self.orders.shape else values.ravel(), strict=True))
        return pd.DataFrame(columns)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        summary = (
            "policy", "status", "search", "expected_profit", "assumed_profit", "upper_bound", "gap", "bound_method",
            "objective", "cvar", "loss_probability", "optimality_residual", "assortment_size", "total_order",
            "profit_if_nobody_substitutes",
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
            "warnings": [dataclasses.asdict(warning) for warning in self.warnings],
            "sales_matrix": self.sales_matrix.tolist()
            if self.knows_sales and len(self.names) <= _MATRIX_IN_JSON
            else None,
            **({"decisions": {name: each.tolist() for name, each in self.decisions.items()}} if self.decisions else {}),
            "products": records(self.to_frame()),
            **({} if self.ahead is None else {"ahead": records(self.ahead.to_frame())}),
            **({} if self.purchases is None else {"purchases": _as_records(self.purchases)}),
            **({"rule": saved} if (saved := self.trained and self.trained.saved()) else {}),
        }

    def __repr__(self) -> str:
        stocks = f"stocks {self.assortment_size} of {len(self.names)} products"
        return f"<Plan: {stocks}, expected profit {self.expected_profit:.6g}, {self.status}>"


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Its rows, with None for a blank, as JSON has no NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _as_records(purchases: Purchases) -> dict[str, Any]:
    tables = {name: records(getattr(purchases, name)) for name in ("alerts", "suppliers", "lines")}
    return tables | {name: getattr(purchases, name) for name in ("cost_of_fixed_lines", "cost_of_fill_rates")}


def substitute_flows(plan: "Plan") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The product wanted, the one bought and the units, wherever those differ and some were sold. In order of row."""
    wanted, bought = plan.sales_matrix.nonzero()
    wanted, bought = wanted[wanted != bought], bought[wanted != bought]
    return wanted, bought, plan.sales_matrix[wanted, bought] if len(wanted) else np.zeros(0)


def entry_names(name: str, shape: tuple[int, ...], products: Sequence[str]) -> list[str]:
    """A label for each entry of a decision or a random value: "tag.navy" for a product's, or else as "split.0.1"."""
    if shape == (len(products),):
        return [f"{name}.{product}" for product in products]
    return [".".join([name, *map(str, place)]) for place in np.ndindex(shape)]


def entry_labels(name: str, shape: tuple[int, ...], products: Sequence[str]) -> list[str]:
    """As `entry_names`, but an array of one number needs no more than its name."""
    return [name] if np.prod(shape) == 1 else entry_names(name, shape, products)


def decision_columns(name: str, shape: tuple[int, ...], products: Sequence[str]) -> list[str]:
    """In a table with a row for each product. A decision of any other shape is the same in every row."""
    return [
        f"decision.{each}" for each in ([name] if shape == (len(products),) else entry_names(name, shape, products))
    ]
