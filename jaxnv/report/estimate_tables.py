"""An estimate of demand as a table for the terminal."""

import math
from typing import TYPE_CHECKING

from jaxnv.report.layout import formatter, new_table, plain, print_table, print_text

if TYPE_CHECKING:
    from jaxnv.studies.estimate import DemandEstimate


def print_estimate(result: "DemandEstimate") -> None:
    frame = result.products
    keys, learnt = ["group"] * ("group" in frame) + ["name"], (frame["walk_away_low"] < frame["walk_away_high"]).any()
    units, money = formatter(frame["mean_demand"], 1), formatter(frame["lost_margin"], 2)
    drawn = [key for key in ("mean_demand", "walk_away") if frame[f"{key}_effective_size"].notna().any()]
    headers = [
        "sold\nout",
        "mean\nsales",
        "mean\ndemand",
        "95% interval",
        "walk\naway",
        *["95% interval"] * int(learnt),
    ]
    table = new_table((*["store"] * (len(keys) - 1), "product", *headers, "margin\nlost", *["ESS"] * bool(drawn)))
    for row in frame.to_dict("records"):
        table.add_row(
            *(plain(row[key]) for key in keys),
            f"{row['sold_out_share']:.0%}",
            units(row["mean_sales"]),
            units(row["mean_demand"]),
            f"{units(row['mean_demand_low'])} to {units(row['mean_demand_high'])}",
            f"{row['walk_away']:.2f}",
            *[f"{row['walk_away_low']:.2f} to {row['walk_away_high']:.2f}"] * int(learnt),
            money(row["lost_margin"]),
            *[", ".join(_size(row[f"{key}_effective_size"]) for key in drawn)] * bool(drawn),
        )
    print_text("First-choice demand in a period, as estimated from the sales and the sell-outs.", "bold")
    print_table(table)
    if drawn:
        print_text(f"ESS is the effective sample size of {' and of '.join(drawn)}.")
    if not learnt:
        print_text("The rates were taken as given. [substitution] estimate = true learns them too.")


def _size(size: float) -> str:
    return "-" if math.isnan(size) else f"{size:.0f}"
