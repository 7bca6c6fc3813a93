"""What the smooth and the exact profit both start from. A policy changes it to say what it assumes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxnv.demand.paths import Paths
from jaxnv.demand.scenarios import Scenarios
from jaxnv.problem.constraints import Risk
from jaxnv.problem.customers import Customers
from jaxnv.problem.problem import Problem
from jaxnv.problem.replenishment import Replenishment
from jaxnv.problem.review import Review
from jaxnv.problem.stock import Stock
from jaxnv.tables.products import Products

if TYPE_CHECKING:
    from jaxnv.exact.evaluator import Evaluator
    from jaxnv.models.base import Model, Rule

_COARSE = 1 / 200  # A value that has more of the probability than this makes a kink that matters.
STACKED_COLUMNS = ("price", "cost", "salvage", "fixed_cost", "shortage_cost", "walk_away")


class Keeping(NamedTuple):
    """What a problem has besides, if its stock is carried from one period to the next."""

    replenishment: Replenishment
    stock: Stock
    paths: Paths
    margins: np.ndarray  # price less cost, as the periods of the paths' cycle × products


@dataclass(frozen=True, eq=False)
class Instance:
    """All that the objective depends on, besides the plan.

    A *stack* is many problems on the same scenarios, whose prices, costs and rates of substitution have a leading axis.
    Only a model that defines `profits_of_a_stack` is ever given one.

    Attributes:
        model: what a plan earns.
        products: the product table; `products["price"]` is a column.
        customers: the substitution rule, in numbers.
        scenarios: their `demand` is products × scenarios, and their `weights` sum to 1.
        risk: None if the objective is expected profit.
        review: under periodic review. The scenarios then only roughly describe a period's demand.
        keeping: for stock that keeps. The scenarios are then this period's.
        rule: with `keeping`, how later orders are placed, once a plan has chosen that.
        on_hand: in a built-in model of one season, the stock that is there already, if there is any. The solver and
            the evaluator then count it as part of each order, and its cost is taken off the product's `fixed_cost`.
    """

    model: "Model"
    products: Products
    customers: Customers
    scenarios: Scenarios
    risk: Risk | None = None
    review: Review | None = None
    keeping: Keeping | None = None
    rule: "Rule | None" = None
    on_hand: np.ndarray | None = None

    @classmethod
    def of(cls, problem: Problem, model: "Model") -> "Instance":
        averse = problem.risk is not None and problem.risk.weight > 0 and problem.risk.tail < 1
        products, customers, scenarios = problem.products, problem.customers, problem.scenarios
        coming = problem.predictions[0].with_following if problem.predictions else []
        priced = [each.priced(products) for each in coming] or [products]
        products = priced[0]
        if problem.periods is not None and problem.periods.dropped is not None:
            products = products.with_columns(max_order=np.where(problem.periods.dropped, 0, products["max_order"]))
        if problem.model is not None:
            products = with_derived_columns(problem, products, customers, scenarios.mean)
        keeping = on_hand = None
        if products["on_hand"].any() and problem.model is problem.review is problem.replenishment is None:
            on_hand = products["on_hand"]
            fixed_cost, required = (
                products["fixed_cost"] - products["cost"] * on_hand,
                products["required"] | (on_hand > 0),
            )
            products = products.with_columns(fixed_cost=fixed_cost, required=required)
        if problem.replenishment is not None and problem.stock is not None:
            paths = Paths(scenarios, problem.sampler, coming)
            margins = np.array([each["price"] - each["cost"] for each in priced])
            keeping = Keeping(problem.replenishment, problem.stock, paths, margins)
            if np.ptp(margins, axis=0).any():
                # What needs one margin for each product gets its mean over the coming sales. Today's cost is paid.
                mean = np.average(margins, axis=0, weights=paths.mean + 1e-300)
                products = products.with_columns(price=np.maximum(products["cost"] + mean, 0))
        risk = problem.risk if averse else None
        return cls(model, products, customers, scenarios, risk, problem.review, keeping, on_hand=on_hand)

    def evaluator(self, stocked: np.ndarray) -> "Evaluator":
        return self.model.evaluator(self, stocked)

    @property
    def is_stack(self) -> bool:
        return self.products["price"].ndim > 1

    def part_of_stack(self, problems: np.ndarray) -> "Instance":
        products, customers = self.products, self.customers
        columns = {column: products[column][problems] for column in STACKED_COLUMNS}
        matrix = None if customers.matrix is None else customers.matrix[problems]
        customers = replace(customers, walk_away=customers.walk_away[problems], matrix=matrix)
        return replace(self, products=products.with_columns(**columns), customers=customers)

    @property
    def is_coarse(self) -> bool:
        """Whether demand takes so few values that each makes a kink in the objective that matters."""
        return self.scenarios.graininess > _COARSE or (
            self.risk is not None and self.risk.tail * len(self.scenarios) < 1 / _COARSE
        )


def with_derived_columns(problem: Problem, products: Products, customers: Customers, mean: np.ndarray) -> Products:
    """A user's model sees only columns, so the default shares and any rates that were estimated become columns."""
    if not products.has("share"):
        products = products.with_columns(share=mean / (mean.sum() or 1.0))
    if problem.substitution.estimate and customers.given_matrix is None:
        products = products.with_columns(walk_away=customers.walk_away)
    return products
