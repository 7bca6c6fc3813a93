"""A plan's plots. Where products are many, the largest are drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from jaxnv.core.plan import Plan
from jaxnv.report.figures import COLOURS, literal, panels
from jaxnv.report.flows import diversions

_MOST_PRODUCTS = 25
_GREY, _LIGHT = "#b9bec6", "#9dc0e6"
_WIDTH = 7.6
_THOUSANDS = StrMethodFormatter("{x:,.10g}")


def orders(plan: Plan) -> Figure:
    """Each order, split into what is expected to become of it if the model says."""
    rows = _largest(plan.quantities)
    own = plan.sales_matrix.diagonal()
    parts = {
        "sold to its own customers": own,
        "sold as a substitute": plan.sales_matrix.sum(axis=0) - own,
        "left over": plan.leftovers,
    }
    parts = parts if plan.knows_sales and plan.ahead is None else {"ordered": plan.orders}
    colours = (COLOURS[0], COLOURS[1], _GREY)[: len(parts)]
    figure, axes = _bars(plan, rows, {label: part[rows] for label, part in parts.items()}, colours)
    label = "units" + ", with those on hand" * (plan.on_hand is not None and plan.ahead is None)
    axes.set_xlabel(label + _of_how_many(rows, plan.quantities, "largest orders"))
    axes.xaxis.set_major_formatter(_THOUSANDS)
    return figure


def substitution(plan: Plan) -> Figure:
    """What the customers who miss each product do."""
    flows = diversions(plan)
    missed = np.array([flow.missed for flow in flows])
    rows = _largest(missed)
    favourite, elsewhere = (
        np.array([(flows[at].to[0][1] if flows[at].to else 0, flows[at].kept) for at in rows]).reshape(-1, 2).T
        / missed[rows]
    )
    parts = {
        "buy the favourite substitute": favourite,
        "buy another": elsewhere - favourite,
        "buy nothing": 1 - elsewhere,
    }
    figure, axes = _bars(plan, rows, parts, (COLOURS[0], _LIGHT, _GREY))
    for place, at in enumerate(rows):
        axes.annotate(
            literal(flows[at].to[0][0]) if flows[at].to else "",
            (1.01, place),
            va="center",
            fontsize=9,
            color=COLOURS[0],
            annotation_clip=False,
        )
    axes.set(xlim=(0, 1), xlabel="of the customers who miss it" + _of_how_many(rows, missed, "most missed"))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def profit_spread(plan: Plan) -> Figure:
    """How profit varies from one period to another."""
    figure, (axes,) = panels(size=(_WIDTH, 2.9))
    profits, weights = plan.period_profits, plan.period_weights
    reach = np.ptp(profits) or abs(profits[0]) / 10 or 1
    edges = np.linspace(
        profits.min() - reach / 100, profits.max() + reach / 100, int(np.clip(np.sqrt(len(profits)), 8, 40)) + 1
    )
    chances = np.histogram(profits, edges, weights=weights)[0]
    axes.bar(
        edges[:-1],
        chances,
        np.diff(edges) * 0.94,
        align="edge",
        color=np.where(edges[1:] + edges[:-1] < 0, COLOURS[3], _LIGHT),
    )
    axes.axvline(plan.expected_profit, color=COLOURS[0], label="average")
    axes.axvline(plan.profit_quantiles[0.05], color="0.25", linestyle=":", label="1 period in 20 is worse")
    axes.set(xlabel="profit in one period", ylabel="of periods")
    axes.xaxis.set_major_formatter(_THOUSANDS)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def profits(plans: Mapping[str, Plan]) -> Figure:
    """The expected profit of each of some plans, such as those of `compare`."""
    figure, (axes,) = panels(size=(_WIDTH, 0.8 + 0.36 * len(plans)))
    values = np.array([plan.expected_profit for plan in plans.values()])
    bars = axes.barh(range(len(plans)), values, color=np.where(values == values.max(), COLOURS[0], _GREY))
    axes.bar_label(bars, [f"{value:z,.2f}" for value in values], padding=4)
    axes.set_yticks(range(len(plans)), map(literal, plans))
    axes.set(xlabel="average profit in a period", ylim=(len(plans) - 0.45, -0.55), xmargin=0.18)
    axes.xaxis.set_major_formatter(_THOUSANDS)
    return figure


def sales_and_demand(products: pd.DataFrame) -> Figure:
    """Each product's mean sales beside its estimated demand, from the table of `estimate`."""
    shown = products.iloc[_largest(products["mean_demand"].to_numpy())]
    figure, (axes,) = panels(size=(_WIDTH, 1.2 + 0.36 * max(len(shown), 2)))
    rows, demand = np.arange(len(shown)), shown["mean_demand"].to_numpy()
    reach = np.abs(shown[["mean_demand_low", "mean_demand_high"]].to_numpy().T - demand)
    axes.barh(rows - 0.2, shown["mean_sales"], 0.38, color=_GREY, label="sales")
    axes.barh(
        rows + 0.2, demand, 0.38, xerr=reach, color=_LIGHT, ecolor=COLOURS[0], label="demand, with its 95% interval"
    )
    axes.set_yticks(rows, map(literal, shown["name"]))
    label = "units in a period" + _of_how_many(rows, products["mean_demand"].to_numpy(), "largest")
    axes.set(ylim=(max(len(shown), 1) - 0.4, -0.6), xlabel=label)
    axes.tick_params(axis="y", length=0)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _largest(sizes: np.ndarray) -> np.ndarray:
    return np.argsort(-sizes, kind="stable")[: min(_MOST_PRODUCTS, int((sizes > 0).sum()))]


def _of_how_many(rows: np.ndarray, sizes: np.ndarray, what: str) -> str:
    return f" (the {len(rows)} {what}, of {(sizes > 0).sum()})" * bool(len(rows) < (sizes > 0).sum())


def _bars(
    plan: Plan, rows: np.ndarray, parts: Mapping[str, np.ndarray], colours: tuple[str, ...]
) -> tuple[Figure, Any]:
    figure, (axes,) = panels(size=(_WIDTH, 1.2 + 0.26 * max(len(rows), 2)))
    left = np.zeros(len(rows))
    for (label, part), colour in zip(parts.items(), colours, strict=True):
        axes.barh(range(len(rows)), part, left=left, color=colour, label=label)
        left = left + part
    axes.set_yticks(range(len(rows)), [literal(plan.names[at]) for at in rows])
    axes.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    figure.legend(loc="outside upper center", ncols=len(parts), frameon=False)
    return figure, axes
