"""Plans as tables for the terminal."""

import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxnv.errors import listing
from jaxnv.problem.plan import Plan
from jaxnv.report.layout import day_and_date, formatter, new_table, plain, print_fields, print_table, print_text

_MOST_FLOWS = 15
_STATUS = {
    "converged": "converged",
    "not-converged": "not converged: these orders are priced exactly, but better ones lie nearby",
    "time-limit": "time limit reached: this is the best plan found so far",
    "evaluated": "evaluated as given",
}


def print_plan(plan: Plan) -> None:
    quantities: tuple[np.ndarray, ...] = (
        plan.orders,
        plan.direct_sales,
        plan.substitute_sales,
        plan.leftovers,
        plan.lost_demand,
    )
    stock = [] if plan.mean_stock is None else [plan.mean_stock]
    quantities += tuple(stock)
    units, money = formatter([*plan.orders, *plan.lost_demand], 1), formatter(plan.profit, 2)
    headers = (
        "product",
        "level" if stock else "order",
        "direct\nsales",
        "substitute\nsales",
        "left\nover",
        "lost\ndemand",
        *["mean\nstock"] * len(stock),
        "fill\nrate",
        "profit",
    )
    table = new_table(
        headers, ["total", *(units(column.sum()) for column in quantities), "", money(plan.expected_profit)]
    )
    for at, name in enumerate(plan.names):
        cells = [*(units(column[at]) for column in quantities), f"{plan.fill_rate[at]:.0%}"]
        if not plan.stocked[at]:
            cells = ["left out", "", "", "", cells[4], *[""] * (1 + len(stock))]
        table.add_row(plain(name), *cells, money(plan.profit[at]), style=None if plan.stocked[at] else "dim")
    when = "" if plan.period is None else f" for {day_and_date(plan.period)}"
    print_text(f"Stock {plan.assortment_size} of {len(plan.names)} products{when}.", "bold")
    print_table(table)
    if plan.priced_by != "scenarios":  # in the plain season it is small beside the orders
        _print_flows(plan, units)
    print_fields(_summary(plan, money))


def _print_flows(plan: Plan, units: Callable[[float], str]) -> None:
    flows = plan.sales_matrix * (1 - np.eye(len(plan.names)))
    count, table = int((flows > 1e-4 * plan.sales_matrix.max()).sum()), new_table(("wanted", "bought", "units"))
    for flat in np.argsort(-flows, axis=None, kind="stable")[: min(count, _MOST_FLOWS)]:
        wanted, bought = divmod(flat, len(plan.names))
        table.add_row(plain(plan.names[wanted]), plain(plan.names[bought]), units(flows[wanted, bought]))
    if count:
        print_text("Substitution" + f": the {_MOST_FLOWS} largest of {count} flows" * (count > _MOST_FLOWS), "bold")
        print_table(table)


def _summary(plan: Plan, money: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    yield "Expected profit", money(plan.expected_profit)
    if within := plan.profit_interval:
        interval = f"{within.confidence:.0%} interval {money(within.low)} to {money(within.high)}"
        yield "Priced by", f"simulating {within.scenarios:,} periods ({interval})"
    elif plan.priced_by == "markov-chain":
        yield "Priced by", "the Markov chain, exactly"
    if plan.policy in ("independent", "assorted"):
        yield "Assumed profit", f"{money(plan.assumed_profit)} (by the {plan.policy} policy)"
    if fresh := plan.fresh_profit:
        interval = f"{fresh.confidence:.0%} interval {money(fresh.low)} to {money(fresh.high)}"
        yield "On fresh scenarios", f"{money(fresh.mean)} ({interval})"
    low, median, high = (money(plan.profit_quantiles[level]) for level in (0.05, 0.5, 0.95))
    yield "In one period", f"{low} (5%), {median} (median), {high} (95%); a loss in {plan.loss_probability:.1%}"
    if plan.cvar is not None:
        yield "CVaR", f"{money(plan.cvar)} (the objective is {money(plan.objective)})"
    if plan.upper_bound is not None:
        yield "Upper bound", f"{money(plan.upper_bound)} (gap {plan.gap:.2%}; {plan.bound_method})"
    elif plan.bound_method:
        yield "Upper bound", plan.bound_method
    for constraint, limits in itertools.groupby(plan.binding, lambda limit: limit.constraint):
        first, *rest = limits
        if first.product is not None:
            yield "Binds", f"{constraint}: {listing(str(limit.product) for limit in (first, *rest))}"
        else:
            worth = f"; one more unit would earn {first.shadow_price:.3g}" if first.shadow_price else ""
            yield "Binds", f"{constraint}: {first.value:,.6g} of {first.limit:,.6g}{worth}"
    yield from breaches(plan)
    if empty := [plan.names[at] for at in np.flatnonzero(plan.stocked & (plan.orders <= 1e-8 * plan.orders.max()))]:
        yield "Empty shelf", f"stocked, but with no real order: {listing(empty)}"
    yield "Status", _STATUS[plan.status] + (f" ({plan.policy} policy, {plan.search} search)" if plan.policy else "")


def breaches(plan: Plan) -> Iterator[tuple[str, str]]:
    for limit in plan.violations:
        what = limit.constraint + ("" if limit.product is None else f" of {limit.product!r}")
        if limit.constraint in ("required", "integer"):
            yield "Breaks", f"{what}: the order is {limit.value:,.12g}"
        else:
            yield "Breaks", f"{what} is {limit.limit:,.12g}, and the plan has {limit.value:,.12g}"


def print_comparison(plans: Mapping[str, Plan]) -> None:
    best = plans["global"]
    units = formatter([order for plan in plans.values() for order in plan.orders], 1)
    money = formatter([plan.expected_profit for plan in plans.values()], 2)
    with_risk = best.cvar is not None
    figures = ("assumed\nprofit", "expected\nprofit", *["objective"] * with_risk, "forgone")
    summary = new_table(("policy", "stocked", "total\norder", *figures, "status"))
    for policy, plan in plans.items():
        profits = (
            plan.assumed_profit,
            plan.expected_profit,
            *[plan.objective] * with_risk,
            best.objective - plan.objective,
        )
        summary.add_row(policy, str(plan.assortment_size), units(plan.total_order), *map(money, profits), plan.status)
    print_table(summary)
    print_text("Assumed profit is what the policy believes. Expected profit is what it would earn.\n")
    if baseline := plans.get("baseline"):
        gain = best.expected_profit - baseline.expected_profit
        part = f" ({abs(gain) / baseline.expected_profit:.2%})" if baseline.expected_profit > 0 else ""
        lead = f"{money(abs(gain))}{part} {'less' if gain < 0 else 'more'}"
        print_text(f"At the same budget, the global policy earns {lead} than the baseline.")
        print_fields(("The baseline breaks", text) for _, text in breaches(baseline))
        print_text("")
    orders = new_table(("orders", *plans))
    for at, name in enumerate(best.names):
        orders.add_row(
            plain(name), *(units(plan.orders[at]) if plan.stocked[at] else "left out" for plan in plans.values())
        )
    print_table(orders)
