"""What the smooth and the exact models both start from. A policy changes it to say what it assumes."""

from dataclasses import dataclass

import numpy as np

from jaxnv.demand.scenarios import Scenarios
from jaxnv.problem.constraints import Risk
from jaxnv.problem.problem import Problem
from jaxnv.problem.products import Products
from jaxnv.problem.review import Review
from jaxnv.problem.substitution import Customers

_COARSE = 1 / 200


@dataclass(frozen=True, eq=False)
class Season:
    """All that the objective depends on, besides the plan."""

    products: Products
    customers: Customers
    scenarios: Scenarios
    risk: Risk | None = None
    review: Review | None = None  # then the scenarios only roughly describe a period's demand

    @property
    def kind(self) -> str:
        return "review" if self.review else "seller" if self.customers.seller else "season"

    def as_one_season(self) -> "Season":
        """The nearest problem in which customers choose for themselves in a single season."""
        products, review = self.products, self.review
        if review is not None:
            # A unit that is sold has been held for half of the period, and one that is left over for all of it.
            salvage = products["salvage" if review.leftovers == "salvaged" else "cost"] - products["holding_cost"]
            salvage = np.minimum(salvage, products["cost"] - 1e-6 * (products["price"] + products["cost"]))
            products = products.with_columns(price=products["price"] - products["holding_cost"] / 2, salvage=salvage)
        return Season(products, self.customers.choosing_for_themselves(), self.scenarios, self.risk)

    @property
    def is_coarse(self) -> bool:
        """Whether demand takes so few values that each makes a kink in the objective that matters."""
        return self.scenarios.graininess > _COARSE or (
            self.risk is not None and self.risk.tail * len(self.scenarios) < 1 / _COARSE
        )


def full_season(problem: Problem) -> Season:
    averse = problem.risk is not None and problem.risk.weight > 0 and problem.risk.tail < 1
    products = problem.products
    if problem.periods is not None and problem.periods.dropped is not None:
        products = products.with_columns(max_order=np.where(problem.periods.dropped, 0, products["max_order"]))
    return Season(products, problem.customers, problem.scenarios, problem.risk if averse else None, problem.review)
