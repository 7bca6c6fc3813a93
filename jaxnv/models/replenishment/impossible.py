"""Refuse what no rule could ever do within the limits, before one is trained."""

import numpy as np

from jaxnv.errors import InfeasibleError
from jaxnv.matrices import ratio
from jaxnv.models.replenishment.shop import Shop


def check_minimums(shop: Shop) -> None:
    """Refuse one that no order can reach, even if it has each resource to itself and takes the best value from it."""
    sourcing, feasible, cost = shop.timetable.sourcing, shop.feasible, shop.instance.products["cost"]
    for number in np.flatnonzero(sourcing.terms("min_value")).tolist():
        is_sold = (shop.instance.products["max_order"] > 0) & (shop.details.paths.mean.any(axis=0)) & (cost > 0)
        own, minimum = np.flatnonzero((sourcing.supplier == number) & is_sold), sourcing.suppliers[number].min_value
        most = {"its products' max_order": cost[own] @ feasible.ceilings[own]} if len(own) else {}
        for resource, usage in zip(feasible.resources if len(own) else (), feasible.usage, strict=False):
            best_first = own[np.argsort(usage[own] / cost[own], kind="stable")]
            units = np.minimum(feasible.ceilings[best_first], minimum / cost[best_first])
            left = np.maximum(resource.limit - np.append(0, (usage[best_first] * units).cumsum()[:-1]), 0)
            units = np.where(usage[best_first] > 0, np.minimum(units, ratio(left, usage[best_first])), units)
            most[f"the {resource.name} of {resource.limit:,.10g}"] = cost[best_first] @ units
        for limit, value in most.items():
            if value < minimum * (1 - 1e-9):
                cause = f"no order can reach the minimum of {minimum:,.10g}, as {limit} allows at most {value:,.6g}"
                sourcing.suppliers.fail(number, "min_value", f"{cause}; raise that, or lower this", InfeasibleError)


def check_backorders(shop: Shop) -> None:
    """If the required products' demand is more than can be ordered, what is owed grows without end."""
    if not shop.details.keys.customers_wait:
        return
    products, feasible, timetable = shop.instance.products, shop.feasible, shop.timetable
    demand, endless = (
        shop.details.paths.mean.mean(axis=0) * products["required"],
        "so backorders would grow without end",
    )
    cause = f"a max_order of {{max_order:g}} is less than the demand between two orders, {endless}; raise it"
    products.forbid(demand * timetable.mean_covers > feasible.ceilings, "max_order", cause, InfeasibleError)
    for resource, used in zip(feasible.resources, feasible.usage @ demand * timetable.between_orders, strict=True):
        if used > resource.limit:
            cause = f"the required products' demand takes {used:,.6g} of it for each order, {endless}; raise it"
            raise InfeasibleError(cause, place=f"[constraints] {resource.key}")
