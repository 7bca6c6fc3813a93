"""A product that has stock on hand may go without an order, and any order that it does get is at least its `min_order`.

That gap is closed by branch and bound. A search ignores the gaps that are still open, so its objective bounds every
way of closing them. The likeliest way is tried first, and then the others, the closest calls first.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxnv.core.audit import check_required
from jaxnv.core.feasible import NO_ORDER, OPEN, ORDERED, Feasible
from jaxnv.core.instance import Instance, Job
from jaxnv.core.plan import Found
from jaxnv.core.runtime import Clock
from jaxnv.solver import tuning


def with_top_ups(search: Callable[[Job], Found], job: Job, clock: Clock) -> Found:
    instance, feasible, effort = job.instance, job.feasible, job.instance.settings.effort
    fallback = job.choices.fallback  # Every search may return to this assortment, so a branch must allow it.
    best, best_value, searches = None, -np.inf, 0
    branches = [(np.inf, np.full(len(fallback), OPEN))]
    while branches and (best is None or (searches < effort * tuning.TOP_UP_SEARCHES and not clock.expired())):
        bound, top_ups = branches.pop()
        branch = feasible.with_top_ups(top_ups)
        if bound <= best_value or not branch.allows(fallback[None])[0]:
            continue
        found, searches = search(job._replace(feasible=branch)), searches + 1
        value = instance.evaluator(found.stocked).objective(found.orders)
        bought = feasible.bought(found.orders)
        in_gap = (top_ups == OPEN) & (feasible.on_hand > 0) & (bought > 0) & (bought < feasible.least_order)
        if in_gap.any():
            branches += [(value, each) for each in _branches(instance, branch, found, top_ups, in_gap, fallback)]
        elif value > best_value:
            best, best_value = found, value
    if best is None:
        needed = feasible.floors(fallback[None])[0] > feasible.on_hand
        check_required(feasible.with_top_ups(np.where(needed, ORDERED, NO_ORDER)), fallback)
    assert best is not None
    return best


def _branches(
    instance: Instance, feasible: Feasible, found: Found, top_ups: np.ndarray, in_gap: np.ndarray, fallback: np.ndarray
) -> Iterator[np.ndarray]:
    """Between them they cover every way of closing these gaps. The last is the likeliest."""
    evaluator, products = instance.evaluator(found.stocked), np.flatnonzero(in_gap)
    assert found.multipliers is not None
    gains = -(found.multipliers @ feasible.usage) * feasible.least_order
    for at in products:
        none, least = found.orders.copy(), found.orders.copy()
        none[at], least[at] = feasible.on_hand[at], feasible.on_hand[at] + feasible.least_order[at]
        gains[at] += evaluator.objective(least) - evaluator.objective(none)
    gains[feasible.floors(found.stocked[None])[0] > feasible.on_hand] = np.inf  # A fill rate needs an order.
    likeliest = np.where(in_gap, np.where(gains > 0, ORDERED, NO_ORDER), top_ups)
    for at in products[np.argsort(gains[products])]:
        if gains[at] < np.inf and not feasible.with_top_ups(likeliest).allows(fallback[None])[0]:
            likeliest[at] = NO_ORDER
    settled = top_ups.copy()
    for at in products[np.argsort(-np.abs(gains[products]))]:
        other = settled.copy()
        other[at], settled[at] = ORDERED if likeliest[at] == NO_ORDER else NO_ORDER, likeliest[at]
        yield other
    yield settled
