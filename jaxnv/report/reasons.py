"""Why a plan leaves each product out, in a buyer's words."""

from collections.abc import Callable

import numpy as np

from jaxnv.exact.feasible import Feasible
from jaxnv.exact.newsvendor import newsvendors
from jaxnv.models.choice import instance_of
from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem

_LIMITS = {
    "budget": "The budget earns more when it is spent on other products.",
    "space": "The space earns more when it holds other products.",
    "max_products": "The number of products is limited, and others earn more.",
}
_DOES_NOT_FIT = "Its smallest allowed order does not fit within the limits."


def reasons(problem: Problem, plan: Plan, money: Callable[[float], str]) -> dict[int, str]:
    """The plainest fact that tells against each. The plan weighed all of them together."""
    instance, products = instance_of(problem), problem.products
    nearest, stockable = instance.model.nearest_season(instance), Feasible(instance, problem.constraints).stockable()
    binding = [_LIMITS[limit.constraint] for limit in plan.binding if limit.constraint in _LIMITS]
    if nearest is None or not plan.knows_sales:  # The table's prices and costs may not be what the model weighs.
        usual = (
            "The plan that was given has no order for it."
            if plan.policy is None
            else "The model earns more without it."
        )
        usual = binding[0] if binding and plan.policy is not None else usual
        return {int(at): usual if stockable[at] else _DOES_NOT_FIT for at in np.flatnonzero(~plan.stocked)}
    worth = newsvendors(nearest).worth
    margin, fixed = products["price"] - products["cost"], products["fixed_cost"]
    elsewhere = plan.sales_matrix @ margin

    def reason(at: int) -> str:
        alone = f"On its own it would earn about {money(worth[at] - fixed[at])}"
        if plan.policy is None:
            return f"The plan that was given has no order for it. {alone}."
        if not plan.demand[at]:
            return "Nobody asks for it."
        if margin[at] <= 0:
            return "It sells for no more than it costs."
        if not stockable[at]:
            return _DOES_NOT_FIT
        if worth[at] <= 0:
            return "It sells too seldom for even a small order to pay."
        if worth[at] <= fixed[at]:
            return f"It would earn about {money(worth[at])}, and it costs {money(fixed[at])} to carry."
        if worth[at] - fixed[at] <= elsewhere[at]:
            return f"{alone}. Without it, its customers bring {money(elsewhere[at])} by buying other products."
        if binding:
            return f"{alone}. {binding[0]}"
        return f"{alone}, but the rest of the range gains more than that from its customers and from its absence."

    return {int(at): reason(int(at)) for at in np.flatnonzero(~plan.stocked)}
