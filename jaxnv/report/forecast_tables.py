"""A forecast and its plans as tables for the terminal."""

from collections.abc import Mapping

import pandas as pd

from jaxnv.core.plan import Plan
from jaxnv.report.layout import day_and_date, formatter, new_table, plain, print_table, print_text
from jaxnv.report.plan_tables import without_substitution

_MOST_ROWS = 200


def print_forecast(frame: pd.DataFrame) -> None:
    keys, shown = list(frame.columns[: frame.columns.get_loc("mean")]), ["mean", "q05", "q25", "q50", "q75", "q95"]
    table, units = (
        new_table((*keys[:-1], "product", "mean", *(f"{int(each[1:])}%" for each in shown[1:]))),
        formatter(frame["mean"], 1),
    )
    for row in frame.head(_MOST_ROWS).to_dict("records"):
        labels = (day_and_date(row[key]) if key == "period" else row[key] for key in keys)
        table.add_row(*map(plain, labels), *(units(row[each]) for each in shown))
    print_text("Demand: its mean, and what it stays below with each chance.", "bold")
    print_table(table)
    if len(frame) > _MOST_ROWS:
        print_text(f"These are the first {_MOST_ROWS} of {len(frame):,} rows. Save them all with --out.")


def print_order_sheet(plans: Mapping[str, Plan], title: str = "Orders") -> None:
    """For one store's periods."""
    every = list(plans.values())
    whole = all((plan.orders % 1 == 0).all() for plan in every)
    units = "{:,.0f}".format if whole else formatter([order for plan in every for order in plan.orders], 1)
    money = formatter([plan.expected_profit for plan in every], 2)
    profits = {"expected profit": [plan.expected_profit for plan in every]}
    if every[0].profit_if_nobody_substitutes is not None:
        profits["if nobody substitutes"] = list(map(without_substitution, every))
    table = new_table(
        ("product", *(day_and_date(period).replace(" ", "\n") for period in plans)),
        (
            "\n".join(["total", *profits]),
            *(
                "\n".join([units(plan.total_order), *(money(row[at]) for row in profits.values())])
                for at, plan in enumerate(every)
            ),
        ),
    )
    for at, name in enumerate(every[0].names):
        table.add_row(plain(name), *(units(plan.orders[at]) if plan.stocked[at] else "–" for plan in every))
    print_text(title, "bold")
    print_table(table)
    for status in sorted({plan.status for plan in every} - {"converged"}):
        print_text(f"{status}: {', '.join(period for period, plan in plans.items() if plan.status == status)}")
