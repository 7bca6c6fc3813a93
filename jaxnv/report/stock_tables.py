"""Today's order and the coming periods, for stock that keeps, as tables for the terminal."""

from collections.abc import Callable

import numpy as np

from jaxnv.core.plan import Plan, StockAhead
from jaxnv.errors import listing
from jaxnv.report.layout import day_and_date, formatter, new_table, plain, print_table, print_text

_MOST_PERIODS = 14


def period_names(plan: Plan) -> list[str]:
    """Of the plan's coming periods."""
    assert plan.ahead is not None
    if plan.period is not None:
        return list(map(day_and_date, plan.ahead.periods))
    return ["now", *(f"in {later}" for later in plan.ahead.periods[1:])]


def in_all(ahead: StockAhead) -> dict[str, np.ndarray]:
    """For each coming period, over all the products."""
    demand = ahead.demand.sum(axis=1)
    served = np.divide((ahead.fill_rate * ahead.demand).sum(axis=1), demand, np.ones(len(demand)), where=demand > 0)
    figures = {"orders": ahead.orders, "demand": ahead.demand, "sales": ahead.sales, "waste": ahead.waste}
    return {name: values.sum(axis=1) for name, values in (figures | {"stock": ahead.stock}).items()} | {
        "served": served
    }


def print_todays_order(plan: Plan, units: Callable[[float], str], money: Callable[[float], str]) -> None:
    assert plan.ahead is not None
    assert plan.mean_stock is not None
    now = {"on\nhand": plan.ahead.on_hand, "on\norder": plan.ahead.on_order, "to\norder": plan.orders}
    usual = {"sales": plan.direct_sales + plan.substitute_sales, "waste": plan.leftovers, "stock": plan.mean_stock}
    counted = "{:,.0f}".format if not any((each % 1).any() for each in now.values()) else units
    table = new_table(
        ("product", *now, "lead\ntime", *usual, "fill\nrate", "profit"),
        (
            "total",
            *(counted(each.sum()) for each in now.values()),
            "",
            *(units(each.sum()) for each in usual.values()),
            "",
            money(plan.expected_profit),
        ),
    )
    for at, name in enumerate(plan.names):
        held, due, order = (counted(each[at]) for each in now.values())
        figures = [str(plan.ahead.lead_time[at]), *(units(each[at]) for each in usual.values())]
        figures = (
            [order, *figures, f"{plan.fill_rate[at]:.0%}"]
            if plan.stocked[at]
            else [order if plan.orders[at] else "left out", *[""] * 5]
        )
        table.add_row(
            plain(name),
            held,
            due,
            *figures,
            money(plan.profit[at]),
            style=None if plan.stocked[at] or plan.orders[at] else "dim",
        )
    when = "now" if plan.period is None else f"on {day_and_date(plan.period)}"
    print_text(f"Carry {plan.assortment_size} of {len(plan.names)} products, and order this {when}.", "bold")
    print_table(table)
    if meanwhile := [plan.names[at] for at in np.flatnonzero(~plan.stocked & (plan.orders > 0))]:
        print_text(f"The long run leaves out {listing(meanwhile)}, which pays only while others have stock to spare.")
    print_text("Sales, waste, stock, fill rate and profit are for one period in the long run.\n")
    _print_coming_periods(plan)


def _print_coming_periods(plan: Plan) -> None:
    assert plan.ahead is not None
    *amounts, served = in_all(plan.ahead).values()
    units, names = formatter(np.ravel(amounts), 1), period_names(plan)
    table = new_table(("period", "order", "demand", "sales", "waste", "stock at\nits end", "fill\nrate"))
    for at, name in enumerate(names[:_MOST_PERIODS]):
        table.add_row(name, *(units(each[at]) for each in amounts), f"{served[at]:.0%}")
    shown = f": the first {_MOST_PERIODS} of {len(names)}" * (len(names) > _MOST_PERIODS)
    print_text(f"What to expect of the coming periods, over all products{shown}", "bold")
    print_table(table)
