"""The warnings of a result's plans, as few enough lines to be read."""

from collections.abc import Iterator, Mapping

from jaxnv.core.plan import Plan, PlanWarning
from jaxnv.errors import counted, listing
from jaxnv.report.layout import day_and_date
from jaxnv.report.results import Comparison, OrderSheet, Stores

_MOST_OF_A_KIND = 5
# The gravest comes last, as that is what a terminal leaves in view.
_KINDS = {
    "best_seller": ("more best seller is left out", "more best sellers are left out"),
    "large_order": ("more order is far above past sales", "more orders are far above past sales"),
    "substitution": ("more plan rests on substitution", "more plans rest on substitution"),
    "unsettled": ("more rule has not settled", "more rules have not settled"),
    "drift": ("more state drifts", "more states drift"),
}


def of_periods(plans: Mapping[str, Plan]) -> list[PlanWarning]:
    """A warning that comes back in several periods is given for the first of them."""
    found: dict[tuple[str, str | None], PlanWarning] = {}
    for plan in plans.values():
        when = f"for {day_and_date(plan.period)}, " if plan.period and len(plans) > 1 else ""
        for each in plan.warnings:
            found.setdefault((each.kind, each.product), PlanWarning(each.kind, each.product, when + each.message))
    return list(found.values())


def warning_lines(result: object) -> Iterator[str]:
    warnings = [(place, each) for place, plans in _by_place(result).items() for each in of_periods(plans)]
    for kind, words in _KINDS.items():
        own = [(place, each) for place, each in warnings if each.kind == kind]
        yield from (f"{place}: " * bool(place) + each.message for place, each in own[:_MOST_OF_A_KIND])
        if rest := own[_MOST_OF_A_KIND:]:
            names = dict.fromkeys(each.product or place for place, each in rest)
            yield f"{counted(len(rest), *words)}: {listing(names)}; --json has each warning in full"


def _by_place(result: object) -> Mapping[str, Mapping[str, Plan]]:
    """The plans that a user may act on, by store and then by period."""
    if isinstance(result, OrderSheet):
        return {f"{result.by} {store}" if result.by else "": plans for store, plans in result.plans.items()}
    if isinstance(result, Stores):
        return {f"{result.by} {store}": {"": plan} for store, plan in result.plans.items()}
    plan = result.plans["global"] if isinstance(result, Comparison) else getattr(result, "plan", result)
    return {"": {"": plan}} if isinstance(plan, Plan) else {}
