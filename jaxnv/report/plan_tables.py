"""Plans as tables for the terminal."""

import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxnv.core.plan import Plan, entry_names, substitute_flows
from jaxnv.errors import listing
from jaxnv.report.layout import day_and_date, formatter, new_table, plain, print_fields, print_table, print_text
from jaxnv.report.purchase_orders import Buying
from jaxnv.report.purchase_tables import print_alerts, print_orders
from jaxnv.report.stock_tables import print_todays_order

_MOST_FLOWS = 15
_PERIODS_OF_A_RUN, _WIDEST_RUN = 10, 12  # A run with more columns than this is left to the saved plan.
_FILL_RATE = "fill\nrate"
_STATUS = {
    "converged": "converged",
    "not-converged": "not converged: these orders are evaluated exactly, but better ones lie nearby",
    "time-limit": "time limit reached: this is the best plan found so far",
    "evaluated": "evaluated as given",
}


def print_plan(plan: Plan) -> None:
    units, money = formatter([*plan.orders, *plan.lost_demand], 1), formatter(plan.profit, 2)
    money = money if np.isfinite(plan.profit).any() else formatter([plan.expected_profit], 2)
    if plan.runs is not None:
        _print_rule(plan)
    elif plan.ahead is None:
        _print_orders(plan, units, money)
        _print_named("decision", decision_rows(plan))
    elif buying := Buying.of(plan):
        print_alerts(buying)
        if buying.has_terms:
            when = " now" if plan.period is None else f" on {day_and_date(plan.period)}"
            print_text(f"Carry {plan.assortment_size} of {len(plan.names)} products, and order this{when}.\n", "bold")
            print_orders(buying)
        else:
            print_todays_order(plan, units, money)
    # In the plain season it is small beside the orders.
    if plan.priced_by != "scenarios" and plan.knows_sales and plan.ahead is None:
        _print_flows(plan, units)
    print_fields(_summary(plan, money))


def _print_orders(plan: Plan, units: Callable[[float], str], money: Callable[[float], str]) -> None:
    columns = {
        "order" if plan.mean_stock is None else "level": plan.orders,
        "on\nhand": plan.on_hand,
        "direct\nsales": plan.direct_sales,
        "substitute\nsales": plan.substitute_sales,
        "left\nover": plan.leftovers,
        "lost\ndemand": plan.lost_demand,
        "mean\nstock": plan.mean_stock,
        _FILL_RATE: plan.fill_rate,
        "profit": plan.profit,
    }
    # What a user's model cannot tell is left out, and demand is shown in its place.
    shown = {header: values for header, values in columns.items() if values is not None and np.isfinite(values).any()}
    shown |= {} if plan.knows_sales else {"mean\ndemand": plan.demand}
    formats = {header: {_FILL_RATE: "{:.0%}".format, "profit": money}.get(header, units) for header in shown}
    totals = {header: formats[header](values.sum()) for header, values in shown.items()}
    totals |= {
        header: total
        for header, total in ((_FILL_RATE, ""), ("profit", money(plan.expected_profit)))
        if header in shown
    }
    table = new_table(("product", *shown), ["total", *totals.values()])
    for at, name in enumerate(plan.names):
        cells = [
            formats[header](values[at]) if plan.stocked[at] or header.endswith(("demand", "profit")) else ""
            for header, values in shown.items()
        ]
        table.add_row(plain(name), cells[0] or "left out", *cells[1:], style=None if plan.stocked[at] else "dim")
    when = "" if plan.period is None else f" for {day_and_date(plan.period)}"
    print_text(f"Stock {plan.assortment_size} of {len(plan.names)} products{when}.", "bold")
    print_table(table)


def decision_rows(plan: Plan, named: Mapping[str, np.ndarray] | None = None) -> list[tuple[str, str, str]]:
    """Each entry of a user's other decisions, or of `named`: its name, its product or its place, and its value."""
    rows = []
    for name, values in (plan.decisions if named is None else named).items():
        is_for_products = values.shape == plan.orders.shape
        for at, (label, value) in enumerate(zip(entry_names(name, values.shape, plan.names), values.flat, strict=True)):
            left_out = " (left out)" * (is_for_products and not plan.stocked[at])
            rows.append(
                (name, label[len(name) + 1 :] + left_out, f"{value:z,.6g}" if abs(value) < 1e6 else f"{value:,.0f}")
            )
    return rows


def _print_named(header: str, rows: list[tuple[str, str, str]]) -> None:
    table = new_table((header, "for", "value"))
    for name, entry, value in rows:
        table.add_row(plain(name), plain(entry), value)
    if rows:
        print_table(table)


def first_run(plan: Plan, periods: int) -> tuple[list[str], list[tuple[str, ...]]]:
    """The headers and the rows of the first periods of a `Simulation`'s first run."""
    assert plan.runs is not None
    run = plan.runs[plan.runs["run"] == 0].drop(columns="run").head(periods)
    cells = (map(formatter(each, 1) if (each % 1).any() else "{:z,.0f}".format, each) for _, each in run.items())
    return list(run.columns), list(zip(*cells, strict=True))


def _print_rule(plan: Plan) -> None:
    assert plan.trained is not None
    print_text(f"A rule for {listing(plan.decisions)}. Every profit is for one period.", "bold")
    _print_named("parameter", decision_rows(plan, plan.trained.parameters))
    _print_named("first action", decision_rows(plan))
    headers, rows = first_run(plan, _PERIODS_OF_A_RUN)
    if len(headers) <= _WIDEST_RUN:
        table = new_table([header.replace(".", "\n", 1) for header in headers])
        for row in rows:
            table.add_row(*row)
        print_text("A run from the start", "bold")
        print_table(table)


def _print_flows(plan: Plan, units: Callable[[float], str]) -> None:
    wanted, bought, flows = substitute_flows(plan)
    count, table = int((flows > 1e-4 * plan.sales_matrix.max()).sum()), new_table(("wanted", "bought", "units"))
    for at in np.argsort(-flows, kind="stable")[: min(count, _MOST_FLOWS)]:
        table.add_row(plain(plan.names[wanted[at]]), plain(plan.names[bought[at]]), units(flows[at]))
    if count:
        print_text("Substitution" + f": the {_MOST_FLOWS} largest of {count} flows" * (count > _MOST_FLOWS), "bold")
        print_table(table)


def _summary(plan: Plan, money: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    yield "Expected profit", money(plan.expected_profit)
    if (without := plan.profit_if_nobody_substitutes) is not None:
        assumed = plan.expected_profit - without
        yield (
            "  no substitution",
            f"{money(without)} if nobody substitutes"
            + f"; the other {money(assumed)} is assumed" * (money(assumed) != money(0) and assumed > 0),
        )
    if within := plan.profit_interval:
        interval = f"{within.confidence:.0%} interval {money(within.low)} to {money(within.high)}"
        yield "Evaluated by", f"simulating {within.scenarios:,} periods ({interval})"
    elif plan.priced_by == "markov-chain":
        yield "Evaluated by", "the Markov chain, exactly"
    if plan.policy in ("independent", "assorted"):
        yield "Assumed profit", f"{money(plan.assumed_profit)} (by the {plan.policy} policy)"
    if fresh := plan.fresh_profit:
        interval = f"{fresh.confidence:.0%} interval {money(fresh.low)} to {money(fresh.high)}"
        yield "On fresh scenarios", f"{money(fresh.mean)} ({interval})"
    low, median, high = (money(plan.profit_quantiles[level]) for level in (0.05, 0.5, 0.95))
    yield "In one period", f"{low} (5%), {median} (median), {high} (95%); a loss in {plan.loss_probability:.1%}"
    for label, cost, span in buying.costs() if (buying := Buying.of(plan)) else ():
        yield label, f"give up about {money(cost)} of profit {span}"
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
        elif constraint == "most_at_stake":
            yield "Binds", f"{constraint}: if nobody substitutes, it earns {first.value:z.2%} less than it then could"
        else:
            worth = f"; one more unit would earn {first.shadow_price:.3g}" if first.shadow_price else ""
            yield "Binds", f"{constraint}: {first.value:,.6g} of {first.limit:,.6g}{worth}"
    yield from breaches(plan)
    bare = plan.stocked & (plan.quantities <= 1e-8 * plan.quantities.max()) & (plan.trained is None)
    if empty := [plan.names[at] for at in np.flatnonzero(bare)]:
        yield "Empty shelf", f"stocked, but with no real order: {listing(empty)}"
    if plan.runs is not None:
        yield "Status", "not converged: see the warning" if plan.status == "not-converged" else _STATUS[plan.status]
    else:
        yield "Status", _STATUS[plan.status] + (f" ({plan.policy} policy, {plan.search} search)" if plan.policy else "")


def without_substitution(plan: Plan) -> float:
    """NaN, which is shown as a blank, for a user's own model."""
    return np.nan if plan.profit_if_nobody_substitutes is None else plan.profit_if_nobody_substitutes


def breaches(plan: Plan) -> Iterator[tuple[str, str]]:
    for limit in plan.violations:
        what = limit.constraint + ("" if limit.product is None else f" of {limit.product!r}")
        if limit.constraint in ("required", "integer"):
            yield "Breaks", f"{what}: the order is {limit.value:,.12g}"
        elif limit.constraint == "most_at_stake":
            yield "Breaks", f"{what} is {limit.limit:g}, and this policy's range puts {limit.value:.3g} at stake"
        else:
            yield "Breaks", f"{what} is {limit.limit:,.12g}, and the plan has {limit.value:,.12g}"


def print_comparison(plans: Mapping[str, Plan]) -> None:
    best = plans["global"]
    units = formatter([order for plan in plans.values() for order in plan.orders], 1)
    money = formatter([plan.expected_profit for plan in plans.values()], 2)
    with_risk = best.cvar is not None
    figures = ("assumed\nprofit", "expected\nprofit", "if nobody\nsubstitutes", *["objective"] * with_risk, "forgone")
    summary = new_table(("policy", "stocked", "total\norder", *figures, "status"))
    for policy, plan in plans.items():
        profits = (
            plan.assumed_profit,
            plan.expected_profit,
            without_substitution(plan),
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
        if best.ahead is None:
            print_text(f"At the same budget, the global policy earns {lead} than the baseline.")
        else:
            print_text(f"The global policy earns {lead} than the baseline, which orders up to the best levels.")
        print_fields(("The baseline breaks", text) for _, text in breaches(baseline))
        print_text("")
    orders = new_table(("orders", *plans))
    for at, name in enumerate(best.names):
        orders.add_row(
            plain(name), *(units(plan.orders[at]) if plan.stocked[at] else "left out" for plan in plans.values())
        )
    print_table(orders)
