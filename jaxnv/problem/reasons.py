"""Why a plan leaves each product out, in a buyer's words."""

from collections.abc import Callable

import numpy as np

from jaxnv.core.instance import Instance
from jaxnv.core.newsvendor import newsvendors
from jaxnv.core.plan import Plan

_LIMITS = {
    "budget": "The budget earns more when it is spent on other products.",
    "space": "The space earns more when it holds other products.",
    "max_products": "The number of products is limited, and others earn more.",
}
_DOES_NOT_FIT = "Its smallest allowed order does not fit within the limits."
_NO_ORDER = "The plan that was given has no order for it."
_TOO_SELDOM = "It sells too seldom for even a small order to pay."


def reasons(
    instance: Instance, plan: Plan, withdrawn: np.ndarray | None, money: Callable[[float], str], which: np.ndarray
) -> dict[int, str]:
    """The plainest fact that tells against each product marked in `which`. The plan weighed them all together."""
    feasible, stockable = instance.feasible, instance.feasible.stockable()
    products, nearest = instance.products, instance.model.hints.nearest_season(instance)
    causes = {each.name: f"The {each.name} earns more when other products use it." for each in feasible.resources}
    causes |= _LIMITS
    binding = [causes[limit.constraint] for limit in plan.binding if limit.constraint in causes]
    if (nearest is None and plan.ahead is None) or not plan.knows_sales:
        # The model may not use the table's prices and costs, so they cannot give the reason.
        usual = _NO_ORDER if plan.policy is None else binding[0] if binding else "The model earns more without it."
        return {int(at): usual if stockable[at] else _DOES_NOT_FIT for at in np.flatnonzero(which)}
    margin, fixed = products["price"] - products["cost"], products["fixed_cost"]
    # Under replenishment, a product can earn no more than its margin on all of its demand.
    worth, about = (margin * plan.demand, "at most") if nearest is None else (newsvendors(nearest).worth, "about")
    elsewhere = plan.sales_matrix @ margin - plan.sales_matrix.diagonal() * margin

    def reason(at: int) -> str:
        alone = f"On its own it would earn {about} {money(worth[at] - fixed[at])}"
        if plan.policy is None:
            return f"{_NO_ORDER} {alone}."
        if withdrawn is not None and withdrawn[at]:
            return "It has stopped selling."
        if not plan.demand[at]:
            return "Nobody asks for it." if plan.period is None else "No demand is forecast for it."
        if margin[at] <= 0:
            return "It sells for no more than it costs."
        if not stockable[at]:
            return _DOES_NOT_FIT
        if worth[at] <= 0:
            return _TOO_SELDOM
        if worth[at] <= fixed[at]:
            return f"It would earn {about} {money(worth[at])}, and it costs {money(fixed[at])} to carry."
        if worth[at] - fixed[at] <= elsewhere[at]:
            return f"{alone}. Without it, its customers are assumed to bring {money(elsewhere[at])} by buying others."
        if binding:
            return f"{alone}. {binding[0]}"
        if plan.purchases is not None and instance.details.timetable.sourcing.has_thresholds[at]:
            return f"{alone}, and too little of that is left after waste, holding and its supplier's terms."
        if nearest is None:
            return f"{alone}, and too little of that is left after waste, holding and what its customers buy instead."
        if feasible.packs[at] and not elsewhere[at] > worth[at] / 2:
            return _TOO_SELDOM
        return f"{alone}, but the rest of the range gains more than that from its customers and from its absence."

    return {int(at): reason(int(at)) for at in np.flatnonzero(which)}
