"""What the solver may assume of a model."""

from dataclasses import dataclass
from typing import NamedTuple

POLICIES = ("independent", "assorted", "substituted", "sequential", "global")


class Rounding(NamedTuple):
    """How finely the search for whole packs works. The first two are fractions of the objective."""

    least_gain: float = 1e-9  # A smaller gain is within the error of comparing two plans.
    worth_a_restart: float = 1e-4  # If rounding lost less than this, there is nothing to win back.
    work_per_cell: float = 1.0  # The cost of comparing plans, in NumPy passes over the scenarios.
    options: int = 5  # The number of quantities that a round tries for each order.


class Differentiation(NamedTuple):
    """How `sensitivity` and `optimal_orders` take derivatives at the best orders."""

    secant_reach: float | None = None  # The bandwidths that a secant spans, if all curvature is in kinks.
    cold_temperature: float = 1e-3  # Profit's own derivatives are taken at this temperature.
    smoothing: float = 1.0  # This multiple of the usual temperature is used for the derivatives of the orders.
    ambiguous_at_kinks: bool = False  # The envelope theorem fails there, so the moves of the orders count too.


@dataclass(frozen=True)
class Traits:
    """What the solver may assume of a model. Each default is safe for any.

    Attributes:
        concave: the objective is concave in the orders, and leaving a product out is just ordering none of it and
            saving its `fixed_cost`. The search then looks for no second optimum.
        pairwise: a scenario's work grows with the square of the products, so the search takes fewer steps.
        quick_evaluator: the evaluator can evaluate thousands of plans. If not, the smooth profit without its smoothing
            tells the last plans apart, and the evaluator sees only the winner.
        self_contained: its code reads no variable that can change, so it need not be traced before each call.
        whole_orders: a plan's orders have no meaning unless they are whole numbers.
        enumerated_products: the most optional products for which `search = "auto"` enumerates the assortments.
        fresh_scenarios: the size of each set of scenarios behind a plan's `fresh_profit`.
        policies: those that have a meaning under it.
        rounding: how finely the search for whole packs works.
        differentiation: how derivatives are taken at the best orders.
    """

    concave: bool = False
    pairwise: bool = False
    quick_evaluator: bool = True
    self_contained: bool = False
    whole_orders: bool = False
    enumerated_products: int = 12
    fresh_scenarios: int = 1024
    policies: tuple[str, ...] = ("substituted", "global")
    rounding: Rounding = Rounding()  # noqa: RUF009 (a tuple cannot change)
    differentiation: Differentiation = Differentiation()  # noqa: RUF009
