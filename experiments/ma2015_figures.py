"""Ma, Sahin, Dallery and Jemai (2015): Figures 3 to 10 from three sweeps, and the claims made of them.

python -m experiments.ma2015_figures
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import jaxnv
from experiments.cases import MA_SHARES, ma_example
from experiments.findings import Claim, draw_lines, plot_folder, print_claims, save
from jaxnv.report.figures import panels

STD, LOST, FIXED = "demand.std", "defaults.walk_away", "defaults.fixed_cost"
ORDERS = [f"order_p{number}" for number in range(1, 7)]
TIE = 0.01  # in money or in units: well above the solver's error


def sweeps() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    problem, spreads = ma_example(25), [10, 25, 40]
    return (
        jaxnv.sweep(problem, {STD: [10, 20, 25, 30, 40]}, "all"),
        jaxnv.sweep(problem, {STD: spreads, LOST: np.arange(11) / 10}),
        jaxnv.sweep(problem, {STD: spreads, FIXED: range(0, 31, 5)}),
    )


def wide(table: pd.DataFrame, value: str, down: str, across: str = STD) -> pd.DataFrame:
    return table.pivot_table(value, down, across, sort=False).astype(float)


def draw(policies: pd.DataFrame, lost: pd.DataFrame, fixed: pd.DataFrame) -> Figure:
    orders = policies[policies[STD] == 30].set_index("policy")[ORDERS].T.set_axis(MA_SHARES)
    plots = (
        (wide(policies, "assumed_profit", STD, "policy"), "assumed profit", "σ"),
        (wide(policies, "total_order", STD, "policy"), "total order", "σ"),
        (orders, "order at σ = 30", "market share"),
        (wide(lost, "assortment_size", LOST), "assortment size", "L"),
        (wide(lost, "total_order", LOST), "total order", "L"),
        (wide(lost, "expected_profit", LOST), "expected profit", "L"),
        (wide(fixed, "assortment_size", FIXED), "assortment size", "K"),
        (wide(fixed, "expected_profit", FIXED), "expected profit", "K"),
    )
    figure, every = panels(len(plots), size=(5.6, 3.6))
    for number, (axes, (lines, value, x)) in enumerate(zip(every, plots, strict=True), start=3):
        draw_lines(
            axes, lines if number < 6 else lines.add_prefix("σ = "), title=f"Figure {number}", xlabel=x, ylabel=value
        )
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        if number in (3, 6, 9):
            axes.legend(frameon=False, fontsize=9)
    return figure


def everywhere(text: str, true: pd.DataFrame | pd.Series, where: str) -> Claim:
    cells = true.stack() if isinstance(true, pd.DataFrame) else true
    wrong = ", ".join(str(place).replace("'", "") for place in cells.index[~cells])
    return Claim(text, not wrong, f"not at {where} = {wrong}" if wrong else f"at all {len(cells)} points")


def claims(policies: pd.DataFrame, lost: pd.DataFrame, fixed: pd.DataFrame) -> Iterator[Claim]:
    profit, total = (wide(policies, value, STD, "policy") for value in ("assumed_profit", "total_order"))
    yield everywhere("The global policy earns the most", profit["global"] >= profit.max(axis=1) - TIE, "σ")
    part = profit["sequential"] / profit["global"]
    listed = ", ".join(f"{each:.2%}" for each in part)
    yield Claim("The sequential policy earns 100% of that, but 99.9% at σ = 25", round(part[25], 3) == 0.999, listed)
    yield everywhere("Profit falls with σ under every policy", profit.diff().iloc[1:] < 0, "(σ, policy)")
    simple = ["assorted", "substituted"]
    yield everywhere(
        "Assortment and substitution each lower the total order",
        total[simple].lt(total["independent"], axis=0),
        "(σ, policy)",
    )
    yield everywhere(
        "The sequential policy orders less than either", total["sequential"] < total[simple].min(axis=1), "σ"
    )
    rising = (np.diff(policies[ORDERS]) >= 0).all(axis=1)
    yield everywhere(
        "Orders rise with share, and the smallest products go first", pd.Series(rising, policies[STD]), "σ"
    )

    size, total, profit = (wide(lost, value, LOST) for value in ("assortment_size", "total_order", "expected_profit"))
    yield everywhere("The assortment grows with L", size.diff().iloc[1:] >= 0, "(L, σ)")
    yield everywhere("Profit falls with L", profit.diff().iloc[1:] < 0, "(L, σ)")
    yield everywhere("At σ = 10 and L = 0 or 0.1, one product is stocked", size[10].iloc[:2] == 1, "L")
    largest = (size[10] >= size.max(axis=1)).drop([0, 0.1])
    yield everywhere("Otherwise σ = 10 has the largest assortment", largest, "L")
    yield everywhere("At L = 1 all six are stocked", size.loc[1.0] == 6, "σ")
    totals = ", ".join(f"{each:.2f}" for each in total.loc[1.0])
    yield Claim("At L = 1 the total order rises with σ", bool((total.loc[1.0].diff().iloc[1:] > TIE).all()), totals)
    least = ", ".join(f"L = {at:g} for σ = {std}" for std, at in total.idxmin().items())
    yield Claim("The total order is least at L = 0.3", bool((total.idxmin() == 0.3).all()), least)
    yield everywhere("It is greatest at L = 0 or 1", total.idxmax().isin([0, 1]), "σ")

    size, total, profit = (wide(fixed, value, FIXED) for value in ("assortment_size", "total_order", "expected_profit"))
    yield everywhere("The assortment shrinks with K", size.diff().iloc[1:] <= 0, "(K, σ)")
    yield everywhere("At one K it shrinks with σ", size.diff(axis=1).iloc[:, 1:] <= 0, "(K, σ)")
    yield everywhere("Profit falls with K", profit.diff().iloc[1:] < 0, "(K, σ)")
    yield everywhere("The total order falls with K", total.diff().iloc[1:] <= 5 * TIE, "(K, σ)")


if __name__ == "__main__":
    folder, tables = plot_folder(__doc__), sweeps()
    save(draw(*tables), folder / "ma2015.png")
    print_claims(claims(*tables))
