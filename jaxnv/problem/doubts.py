"""What a planner should look at before acting on a plan of a built-in model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxnv.core.feasible import Feasible
from jaxnv.core.instance import Instance
from jaxnv.core.plan import Plan, PlanWarning, substitute_flows
from jaxnv.errors import counted
from jaxnv.problem.reasons import reasons
from jaxnv.problem.substitution import Substitution

_MUCH = 0.2  # A plan gets a warning if more than this fraction of its profit depends on substitution.
_ONE_PRICE = 1.25  # Variants of one article differ in price by less than this factor, on average.
_FAR_ABOVE = 2.0  # An order gets a warning if it exceeds the most that ever sold by this factor.
_FEW_UNITS = 3  # Where sales are whole, the order must also exceed that most by more than this number of units.
_BEST_SELLERS = 20
_ALL_BUT_LEFT_OUT = 0.1  # A fill rate below this is as good as none.


class Past(NamedTuple):
    """What a plan is compared with, where there is a history."""

    sales: np.ndarray  # products × periods
    withdrawn: np.ndarray | None
    spans: np.ndarray  # the periods that each product's order may have to cover


def warnings_of(
    instance: Instance, substitution: Substitution, past: Past | None, plan: Plan
) -> tuple[PlanWarning, ...]:
    return (
        *_on_substitution(instance, substitution, plan),
        *(_on_large_orders(instance, past, plan) if past else ()),
        *_on_best_sellers(instance, past, plan),
    )


def _on_substitution(instance: Instance, substitution: Substitution, plan: Plan) -> Iterator[PlanWarning]:
    """Among variants at one price, substitution is what the model is for. Across prices, relying on it is risky."""
    without, profit = plan.profit_if_nobody_substitutes, plan.expected_profit
    if without is None or profit - without <= _MUCH * abs(profit) or not _crosses_prices(instance, plan):
        return
    much = "all" if without <= 0 else f"{(profit - without) / profit:.0%}"
    outcome = f"lose {_amount(-without)}" if without < 0 else f"earn {_amount(without)}"
    if substitution.most_at_stake is not None and substitution.most_at_stake <= _MUCH and plan.policy is not None:
        remedy = "The order itself is held to most_at_stake, but count on the lower figure until you have measured it"
    else:
        keys = ['rule = "similar"'] * (substitution.rule == "market-share")
        keys += ['within = "category"'] * (not substitution.within and substitution.rule != "matrix")
        remedy = f"Unless you have measured that, set {', '.join([*keys, 'most_at_stake = 0.02'])} under [substitution]"
    yield PlanWarning(
        "substitution",
        None,
        f"{much} of this plan's profit of {_amount(profit)} rests on customers who substitute between products of "
        f"unlike prices. If nobody substituted, it would {outcome}. {remedy}",
    )


def _crosses_prices(instance: Instance, plan: Plan) -> bool:
    price = np.log(np.maximum(instance.products["price"], 1e-300))
    wanted, bought, units = substitute_flows(plan)
    takings = units * instance.products["price"][bought]
    return bool(takings @ np.abs(price[wanted] - price[bought]) > np.log(_ONE_PRICE) * takings.sum())


def _on_large_orders(instance: Instance, past: Past, plan: Plan) -> Iterator[PlanWarning]:
    """Under replenishment, an order may have to cover both the lead time and the time between orders."""
    products, (sales, _, spans) = instance.products, past
    for at in np.argsort(-plan.orders * products["cost"], kind="stable")[: np.count_nonzero(plan.orders)]:
        span = min(spans[at], sales.shape[1])
        most, order = np.convolve(sales[at], np.ones(span), "valid").max() * spans[at] / span, plan.orders[at]
        if order > _FAR_ABOVE * most and (order > most + _FEW_UNITS or (sales[at] % 1).any()):
            periods = "a period" if spans[at] == 1 else counted(spans[at], "period")
            sold = f"it never sold more than {most:,.6g} in {periods}" if most else "it has never sold"
            why = _why_so_many(instance.feasible, plan, at, most / spans[at])
            yield PlanWarning(
                "large_order", plan.names[at], f"{plan.names[at]!r}: the order is {order:,.6g}, and {sold}. {why}"
            )


def _why_so_many(feasible: Feasible, plan: Plan, at: int, most_in_a_period: float) -> str:
    its_own = np.arange(len(plan.names)) == at
    others = (plan.sales_matrix @ (1.0 * its_own)) * ~its_own
    if plan.policy is None:
        return "That is the order that was given"
    if plan.orders[at] <= feasible.least_order[at]:
        return "That is its smallest order, by its pack or its min_order"
    lines = None if plan.purchases is None else plan.purchases.lines.set_index("name").loc[plan.names[at]]
    if lines is not None and (lines["your_change"] or lines["filling_up"] > plan.orders[at] / 3):
        return "You fixed that line" if lines["your_change"] else "It fills up its supplier's order"
    if others.sum() > plan.sales_matrix[at, at] / 2:
        return f"It is for customers who are assumed to substitute, most of them for {plan.names[others.argmax()]!r}"
    if plan.period is not None and plan.demand[at] > most_in_a_period:
        return "The forecast is above all its past sales"
    if plan.ahead is not None:
        return "It costs little to keep beside what a lost sale costs; check its holding_cost and shelf_life"
    return "Its demand is uncertain, and a leftover costs little beside a lost sale; check its cost and salvage"


def _on_best_sellers(instance: Instance, past: Past | None, plan: Plan) -> Iterator[PlanWarning]:
    """They are the first twenty by units, and sell more than the average product does."""
    sold = plan.demand if past is None else past.sales.mean(axis=1)
    ranked = np.argsort(-sold, kind="stable")[:_BEST_SELLERS]
    ranked = ranked[sold[ranked] > sold.sum() / max(np.count_nonzero(sold), 1)]  # A store may sell few of its chain's.
    under_stocked = (plan.fill_rate < _ALL_BUT_LEFT_OUT) & (plan.demand > 0)
    missing = np.isin(np.arange(len(sold)), ranked) & (~plan.stocked | under_stocked)
    why = reasons(instance, plan, past and past.withdrawn, _amount, missing) if missing.any() else {}
    for at in ranked[missing[ranked]]:
        fate = "is all but left out" if plan.stocked[at] else "is left out"
        message = f"{plan.names[at]!r} is a best seller, at {_amount(sold[at], 1)} a period, and {fate}. {why[at]}"
        yield PlanWarning("best_seller", plan.names[at], message.removesuffix("."))


def _amount(value: float, decimals: int = 2) -> str:
    return f"{value:z,.{decimals}f}" if abs(value) >= 1 or not value else f"{value:.2g}"
