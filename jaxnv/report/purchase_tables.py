"""Purchase orders and what needs attention, as tables for the terminal."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxnv.errors import counted
from jaxnv.models.replenishment.wording import amount, in_words
from jaxnv.report.layout import new_table, plain, print_table, print_text
from jaxnv.report.purchase_orders import NO_SUPPLIER, Buying, more_alerts

_MOST_OF_A_KIND = 5
_NOTABLE = 0.5  # A column with no more units than this in any line is left out.
HEADINGS = {"runs out": "Runs out before anything can come", "expires": "Will expire", "overstocked": "Overstocked"}


def print_alerts(buying: Buying) -> None:
    for kind, alerts in buying.alerts.groupby("kind", sort=False):
        print_text(f"{HEADINGS[str(kind)]} ({len(alerts):,})", "bold")
        for alert in alerts[:_MOST_OF_A_KIND].to_dict("records"):
            store = f"{buying.by} {alert[buying.store_column]}, " if buying.store_column else ""
            print_text(f"  {store}{alert['name']}: {alert['message']}".replace("\n", " "))
        if len(alerts) > _MOST_OF_A_KIND:
            print_text(f"  {more_alerts(alerts[_MOST_OF_A_KIND:])}")
        print_text("")


def print_orders(buying: Buying) -> None:
    """Of one store."""
    for supplier in buying.suppliers.to_dict("records"):
        print_text(f"{supplier['supplier'] or NO_SUPPLIER.capitalize()}: {summary_of(supplier)}", "bold")
        if (lines := buying.orders.get(supplier["supplier"])) is None:
            print_text("")
            continue
        figures = {
            "units": lines["units"],
            "cases": lines["cases"].where(lines["case_size"].fillna(1) > 1),
            "on\nhand": lines["on_hand"],
            "on\norder": lines["on_order"],
            "demand to the\nnext delivery": lines["expected_demand"],
            "missed\nfirst": -lines["missed_before_arrival"],
            "will\nexpire": lines["expiring"],
            "safety\nstock": lines["safety_stock"],
            "ordered\nahead": lines["ordered_ahead"],
            "to whole\nlots": lines["rounding"],
            "filled\nup": lines["filling_up"],
            "limit, or\nfixed": lines["your_change"] - lines["held_back"],
        }
        shown = {
            header: each.astype(float)
            for header, each in figures.items()
            if each.abs().fillna(0).max() >= _NOTABLE or header == "units"
        }
        table = new_table(("product", *shown, "cost"))
        for name, cost, *cells in zip(lines["name"], lines["line_cost"], *shown.values(), strict=True):
            table.add_row(plain(name), *("" if pd.isna(cell) else amount(cell) for cell in cells), f"{cost:,.2f}")
        print_table(table)


def summary_of(supplier: Mapping[Any, Any]) -> str:
    """A row of `Purchases.suppliers`, in words."""
    following = f"its next order can be placed {in_words(supplier['next_order'])}"
    if not supplier["lines"]:
        return f"no order. {supplier['note']}; {following}."
    minimum = "" if pd.isna(supplier["min_value"]) else f" against a minimum of {supplier['min_value']:,.2f}"
    fee = f", and {supplier['order_cost']:,.2f} for the order" if supplier["order_cost"] else ""
    fee = fee or ", with free delivery" * bool(pd.notna(supplier["free_from"]))
    order = f"{counted(supplier['lines'], 'line')} for {supplier['value']:,.2f}{minimum}{fee}"
    return f"{order}, to arrive {in_words(supplier['arrives'])}; {following}." + f" {supplier['note']}." * bool(
        supplier["note"]
    )


def print_totals(buying: Buying) -> None:
    totals = buying.totals
    formats = dict.fromkeys(("orders", "lines", "units"), "{:,.0f}") | dict.fromkeys(("value", "order_cost"), "{:,.2f}")
    table = new_table(
        ("supplier", *formats), ["total", *(form.format(totals[key].sum()) for key, form in formats.items())]
    )
    for row in totals.to_dict("records"):
        table.add_row(plain(row["supplier"] or NO_SUPPLIER), *(form.format(row[key]) for key, form in formats.items()))
    print_text("Totals by supplier", "bold")
    print_table(table)


def print_reorder_points(points: pd.DataFrame, by: str | None, profit: float) -> None:
    labels = [*filter(None, [by]), "name", *["supplier"] * bool(points["supplier"].any())]
    table = new_table((*labels, "reorder\npoint", "order\nup to", "gives up"))
    for row in points.to_dict("records"):
        figures = f"{row['reorder_point']:,.6g}", f"{row['level']:,.6g}", f"{row['gives_up']:z,.2f}"
        table.add_row(*(plain(row[label]) for label in labels), *figures)
    print_text("On an order day, order each product that is at or below its point, counting what is on order.", "bold")
    print_table(table)
    lost = max(points["gives_up"].sum(), 0)
    part = f", or {lost / profit:.1%} of the plan's {profit:,.2f}" if profit > 0 else ""
    print_text(f"Following these gives up about {lost:,.2f} of profit a period{part}.")
