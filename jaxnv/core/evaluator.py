"""The evaluator, which gives the exact profit of one assortment's orders in any model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv.core.instance import Instance
from jaxnv.core.plan import Estimate, Limit, PlanWarning, StockAhead
from jaxnv.core.purchases import Purchases
from jaxnv.core.risk import objective

BLUR = 0.01  # In demand scales. An order this near to a kink or a bound counts as on it.
TOLERANCE = 0.01  # A slope below this fraction of the unit profit counts as zero.
PROBE = 5  # A trial move is this multiple of `BLUR`, so that it steps past the kinks that an order is on.


@dataclass(frozen=True, eq=False)
class Outcome:
    """What becomes of a plan, on average. Arrays have a value for each product, and what is None is left blank.

    The first seven are the fields of a `Plan` that have the same names.
    """

    direct_sales: np.ndarray | None = None
    substitute_sales: np.ndarray | None = None
    leftovers: np.ndarray | None = None
    lost_demand: np.ndarray | None = None
    fill_rate: np.ndarray | None = None
    profit: np.ndarray | None = None
    sales_matrix: np.ndarray | None = None  # row = wanted, column = bought
    priced_by: str = "scenarios"
    optimality_residual: float | None = None
    mean_stock: np.ndarray | None = None
    # The rest are for a model that simulates its periods, in place of using the instance's scenarios.
    demand: np.ndarray | None = None
    weights: np.ndarray | None = None  # of `scenario_profits`
    interval: Estimate | None = None
    fill_error: np.ndarray | float = 0.0
    fill_per_unit: np.ndarray | None = None  # about what one unit less would take from each fill rate
    ahead: StockAhead | None = None
    runs: pd.DataFrame | None = None
    warnings: tuple[PlanWarning, ...] = ()
    purchases: Purchases | None = None
    limits: tuple[Limit, ...] = ()  # lower limits of the model's own, which the plan has just reached or falls short of


class Surroundings(NamedTuple):
    """What holds each order where it is, and the scales on which that is judged."""

    floors: np.ndarray
    ceilings: np.ndarray
    charge: np.ndarray  # for the resources that a unit uses
    blur: np.ndarray  # in units
    unit_profits: np.ndarray


class Evaluator:
    """Evaluates the orders of one assortment. A subclass must define `scenario_profits`, and may define the rest.

    `orders` has an entry for every product, which is 0 for one that is left out. To be a check on the smooth
    profit, an evaluator should share no formula with it.

    Attributes:
        instance: the products and the scenarios.
        stocked: true for each product in the assortment.
    """

    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        self.instance, self.stocked = instance, stocked

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        """The whole profit in each of the instance's scenarios, in float64."""
        raise NotImplementedError(f"{type(self).__name__} must define scenario_profits")

    def outcome(self, orders: np.ndarray) -> Outcome:
        """What it can tell of sales, leftovers and fill rates."""
        return Outcome()

    def profit(self, orders: np.ndarray) -> float:
        return float(self.scenario_profits(orders) @ self.instance.scenarios.weights)

    def objective(self, orders: np.ndarray) -> float:
        return float(self.objectives(orders[None])[0])

    def objectives(self, orders: np.ndarray) -> np.ndarray:
        """Of each row of orders: expected profit, or its blend with CVaR."""
        weights, risk = self.instance.scenarios.weights, self.instance.risk
        return np.array([objective(self.scenario_profits(row), weights, risk) for row in orders])

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
        """Estimates of the gain from moving one order to each of its `levels`, if that is quicker than trying."""
        return None

    def nearest_kinks(self, orders: np.ndarray, moving: bool) -> np.ndarray | None:
        """The kink of profit nearest to each order, if known. `moving` adds those that move with other orders."""
        return None

    def is_stationary(self, orders: np.ndarray, around: Surroundings) -> bool:
        """Whether no order within its bounds gains from a small move, once it has paid for resources."""
        one_each = np.eye(len(orders))[self.stocked] * PROBE * around.blur
        return not self.gains_from(np.vstack([one_each, -one_each]), orders, around)

    def gains_from(self, moves: np.ndarray, orders: np.ndarray, around: Surroundings) -> bool:
        """Whether any row of moves, cut to the bounds, gains more than a level slope would."""
        moves = np.where(moves != 0, np.clip(orders + moves, around.floors, around.ceilings) - orders, 0)
        # An order within a blur of its bound counts as on it.
        moves = moves[(np.abs(moves) > around.blur).any(axis=1)]
        if not len(moves):
            return False
        gains = self.objectives(orders + moves) - self.objective(orders) - moves @ around.charge
        return bool((gains > TOLERANCE * np.abs(moves) @ around.unit_profits).any())
