"""Vaagen, Wallace and Kaut (2011): their studies, on synthetic cases, since the company's data are not printed.

python -m experiments.vaagen2011
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxnv
from experiments.findings import Claim, draw_lines, plot_folder, print_claims, print_table, save
from jaxnv.report.figures import panels

SCENARIOS = 512
FRACTIONS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5)
BELIEFS = (0.5, 0.7, 0.9, 0.97)
SIMPLER = {"LogN-c=0": 0.0, "LogN-c=0.5": 0.5, "LogN-c=true": None}
VARIATION = {"low": 0.15, "medium": 0.4, "high": 0.8, "mixed": np.linspace(0.15, 0.8, 7)}
TRIMMED = 20  # units; the paper leaves smaller orders out of its table


def apparel() -> jaxnv.Problem:
    """Five styles in three colours, at one price. Four dark items are hits in one state, four bright in the other.

    Within a state, items of one colour or style move together. Customers accept another style of their colour far
    more readily than another colour. The mean fraction is 0.15, as in the paper.
    """
    rng, colour, style = np.random.default_rng(2011), np.repeat(np.arange(3), 5), np.tile(np.arange(5), 3)
    side = np.array([1, -1, 0])[colour] * (style < 4)  # the state in which it is a hit
    hit, steady = rng.uniform(280, 380, 15), rng.uniform(110, 170, 15)
    same_style, same_colour = style[:, None] == style, colour[:, None] == colour
    correlation = np.where(np.eye(15), 1, 0.4 * same_colour + 0.2 * same_style)
    liking = (same_colour + 0.05 * same_style) * rng.uniform(0.3, 1.7, (15, 15)) * (1 - np.eye(15))
    means = [np.where(side == 0, steady, np.where(side == sign, hit, 0.1 * hit)) for sign in (1, -1)]
    states = [jaxnv.State(chance, mean=mean, std=0.35 * mean) for chance, mean in zip((0.5, None), means, strict=True)]
    return jaxnv.Problem(
        {"name": [str(number) for number in range(1, 16)], "price": 100, "cost": 40, "salvage": 10},
        jaxnv.Distribution(states=states, correlation=correlation, scenarios=SCENARIOS),
        jaxnv.Substitution("matrix", np.minimum(liking * 0.15 * 15 * 14 / liking.sum(), 1), directed_by="seller"),
    )


def seven_items(variation: float | np.ndarray) -> jaxnv.Problem:
    mean = np.linspace(70, 130, 7)
    return jaxnv.Problem(
        {"name": list("ABCDEFG"), "price": 100, "cost": 40, "salvage": 10, "mean": mean, "std": variation * mean},
        jaxnv.Distribution("lognormal", correlation=-0.1, scenarios=SCENARIOS),
        jaxnv.Substitution("matrix", 0.4, directed_by="seller"),
    )


def substitution_error() -> pd.DataFrame:
    """For each model of demand: what it expects with the true matrix and with its mean, and what the latter earns."""
    truth, rows = apparel(), {}
    models = {"Bimodal": truth} | {
        name: jaxnv.simplified(truth, one_mode=True, correlation=c) for name, c in SIMPLER.items()
    }
    for name, model in models.items():
        mixed, averaged = jaxnv.solve(model), jaxnv.solve(jaxnv.simplified(model, average_substitution=True))
        earned = jaxnv.evaluate(truth, averaged).expected_profit
        rows[name] = (mixed.expected_profit, averaged.expected_profit, earned, mixed.total_order, averaged.total_order)
    columns = (
        "expected, true matrix",
        "expected, its mean",
        "earned, its mean",
        "units, true matrix",
        "units, its mean",
    )
    return pd.DataFrame(rows, columns).T


def distribution_error() -> pd.DataFrame:
    """The percentage forgone by each one-mode model, by belief in the first state and by substitution fraction."""
    rows = []
    for belief in BELIEFS:
        for fraction in FRACTIONS if belief == 0.5 else (0.0, 0.1, 0.3):
            truth = apparel().changed({"demand.states.1.probability": belief, "substitution.matrix": fraction})
            best = jaxnv.solve(truth).expected_profit
            for name, correlation in SIMPLER.items():
                if belief == 0.5 or correlation != 0.5:
                    plan = jaxnv.solve(jaxnv.simplified(truth, one_mode=True, correlation=correlation))
                    rows.append(
                        (belief, fraction, name, 100 * (1 - jaxnv.evaluate(truth, plan).expected_profit / best))
                    )
    return (
        pd.DataFrame(rows, columns=["belief", "fraction", "model", "forgone"])
        .set_index(["model", "belief", "fraction"])
        .sort_index()
    )


def trimming(price_step: float) -> pd.DataFrame:
    """The orders by substitution fraction, when each style sells for `price_step` more than the one before."""
    problem = apparel().changed({f"products.{at + 1}.price": 100 + price_step * (at % 5 - 2) for at in range(15)})
    table = jaxnv.sweep(problem, {"substitution.matrix": np.arange(11) / 20}).set_index("substitution.matrix")
    orders = table.filter(like="order_").set_axis(problem.names, axis="columns")
    return pd.concat([pd.DataFrame([jaxnv.solve(problem).orders], ["mix"], orders.columns), orders])


def profit_of_seven() -> pd.Series:
    """By variation, correlation and substitution fraction."""
    correlation, fraction = "demand.correlation", "substitution.matrix"
    points = [(each, 0.4) for each in (-0.1, 0.1, 0.4, 0.7, 1)] + [(-0.1, each) for each in (0, 0.1, 0.2, 0.7, 1)]
    points = pd.DataFrame([*points, (0.4, 0), (0.4, 0.2)], columns=[correlation, fraction])
    tables = {
        name: jaxnv.sweep(seven_items(variation).changed({"demand.nearest_correlation": True}), points)
        for name, variation in VARIATION.items()
    }
    return pd.concat(
        {name: t.set_index([correlation, fraction])["expected_profit"] for name, t in tables.items()}
    ).sort_index()


def rises(seven: pd.Series) -> pd.DataFrame:
    return (100 * (seven.xs(0.2, level=2) / seven.xs(0, level=2) - 1)).unstack().loc[list(VARIATION)]


def draw(substitution: pd.DataFrame, forgone: pd.Series, seven: pd.Series) -> Figure:
    fraction = "substitution fraction"
    plots = (
        (substitution.iloc[:, :3] / 1000, "Figure 2", "", "profit, thousands"),
        (substitution.iloc[:, 3:], "Figure 3", "", "units ordered"),
        (forgone.xs(0.5, level="belief").unstack("model"), "Figure 4", fraction, "profit forgone, %"),
        (
            forgone["LogN-c=true"].unstack().dropna(axis=1).add_prefix("fraction "),
            "Figure 5: LogN-c=true",
            "belief in state 1",
            "profit forgone, %",
        ),
        (
            forgone["LogN-c=0"].unstack().dropna(axis=1).add_prefix("fraction "),
            "Figure 6: LogN-c=0",
            "belief in state 1",
            "profit forgone, %",
        ),
        (rises(seven).add_prefix("correlation "), "Figure 7: fraction 0 to 0.2", "variation", "rise in profit, %"),
        (
            seven.xs(-0.1, level=1).unstack(0)[list(VARIATION)] / 1000,
            "Figure 8: correlation −0.1",
            fraction,
            "profit, thousands",
        ),
        (
            seven.xs(0.4, level=2).unstack(0)[list(VARIATION)] / 1000,
            "Seven items, fraction 0.4",
            "correlation",
            "profit, thousands",
        ),
    )
    figure, every = panels(len(plots), size=(6.2, 3.8))
    for axes, (lines, title, x, y) in zip(every, plots, strict=True):
        draw_lines(axes, lines, title=title, xlabel=x, ylabel=y)
        axes.legend(frameon=False, fontsize=8)
    return figure


def claims(
    substitution: pd.DataFrame, forgone: pd.Series, orders: pd.DataFrame, priced_apart: pd.DataFrame, seven: pd.Series
) -> Iterator[Claim]:
    def span(values: pd.Series) -> str:
        return f"{values.min():.1f}% to {values.max():.1f}%"

    mixed, averaged, earned, units, fewer = (substitution.iloc[:, at] for at in range(5))
    yield Claim(
        "A mean fraction promises more than the true matrix",
        (averaged > mixed).all(),
        span(100 * (averaged / mixed - 1)) + " more",
    )
    short = 100 * (1 - earned / averaged)
    yield Claim("Its plan earns over 30% less than it expects", short["Bimodal"] > 30, f"{short['Bimodal']:.1f}% less")
    yield Claim(
        "It orders too little",
        fewer["Bimodal"] < units["Bimodal"],
        f"{fewer['Bimodal']:.0f} units for {units['Bimodal']:.0f}",
    )
    yield Claim(
        "Its shortfall in profit is least with correlation 0.5",
        short.abs().idxmin() == "LogN-c=0.5",
        f"{short['LogN-c=0.5']:.1f}%",
    )
    even = forgone.xs(0.5, level="belief").unstack("model")
    text = f"{span(even.iloc[0])} forgone with none, {span(even.iloc[-1])} at 0.5"
    yield Claim("Substitution partly makes up for a wrong distribution", (even.iloc[-1] < even.iloc[0]).all(), text)
    wins = (even["LogN-c=true"] <= even.min(axis=1) + 0.01).sum()
    yield Claim(
        "The true correlations mostly give the least error", wins > len(even) / 2, f"at {wins} of {len(even)} fractions"
    )
    sure = forgone["LogN-c=true"][0.9]
    yield Claim("At a belief of 0.9, one mode still costs up to 16%", sure.max() > 10, span(sure))
    alone = forgone["LogN-c=true"].xs(0.0, level="fraction")
    yield Claim(
        "The error rises as belief nears certainty",
        alone.iloc[-1] > alone.iloc[:-1].max(),
        "without substitution: " + ", ".join(f"{each:.1f}%" for each in alone),
    )
    for text, table in (
        ("Substitution trims the line", orders),
        ("The same, with prices from 96 to 104", priced_apart),
    ):
        kept = (table >= TRIMMED).sum(axis=1)
        yield Claim(
            text, kept[0.5] < kept[0.0], f"{kept[0.0]} items with none, {kept[0.15]} at 0.15, {kept[0.5]} at 0.5"
        )
    moved = 100 * (orders.loc["mix"] - orders.loc[0.15]).abs().sum() / orders.loc["mix"].sum()
    yield Claim(
        "The mean fraction gives a quite different plan",
        moved > 20,
        f"the orders differ by {moved:.0f}% of their total",
    )
    by_correlation = seven.xs(0.4, level=2).unstack(0)
    falls = 100 * (1 - by_correlation.iloc[-1] / by_correlation.iloc[0])
    yield Claim(
        "Profit falls as correlation rises",
        (by_correlation.diff().iloc[1:] < 0).all().all(),
        f"by {span(falls)} from −0.1 to 1",
    )
    yield Claim("It falls most when variation is high", falls.idxmax() == "high", f"{falls['high']:.1f}%")
    rise = rises(seven)
    yield Claim(
        "Substitution is worth more under negative correlation",
        (rise[-0.1] > rise[0.4]).all(),
        f"{span(rise[-0.1])} against {span(rise[0.4])}",
    )


if __name__ == "__main__":
    folder = plot_folder(__doc__)
    warnings.simplefilter("ignore", jaxnv.InputWarning)  # lognormals cannot reach some of the mixture's correlations
    substitution, forgone, seven = substitution_error(), distribution_error()["forgone"], profit_of_seven()
    orders, priced_apart = trimming(0), trimming(2)
    save(draw(substitution, forgone, seven), folder / "vaagen2011.png")
    cells = [
        (label, *(f"{each:.0f}" if each >= TRIMMED else "–" for each in row), f"{row.sum():.0f}")
        for label, row in priced_apart.iterrows()
    ]
    print_table(("fraction", *orders.columns, "total"), cells)
    print_claims(claims(substitution, forgone, orders, priced_apart, seven))
