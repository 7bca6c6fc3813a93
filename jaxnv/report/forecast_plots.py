"""Each product's recent sales, with the forecast's band and the orders."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from jaxnv.core.plan import Plan
from jaxnv.demand.forecast.forecaster import Prediction
from jaxnv.report.figures import COLOURS, literal, panels

MOST_PRODUCTS = 24
_RECENT = 28  # periods
_BANDS = {"demand, 9 times in 10": (0.05, 0.95, "#d3e2f4"), "half of the time": (0.25, 0.75, "#9dc0e6")}


def outlook(predictions: Sequence[Prediction], plans: Mapping[str, Plan], estimated: bool) -> Figure:
    """Of the best sellers, if there are many. Each period has a bar of its own, as closed days leave gaps."""
    history, names = predictions[0].history[-_RECENT:], next(iter(plans.values())).names
    assert history.days is not None
    past = "demand, as estimated" if estimated else "sales"
    days = np.array([prediction.period for prediction in predictions], "datetime64[D]")
    step = np.diff(np.concatenate([history.days, days])).min().astype(float)
    means = np.array([prediction.scenarios.mean for prediction in predictions])
    shown = np.sort(np.argsort(-means.sum(axis=0), kind="stable")[:MOST_PRODUCTS])
    figure, every = panels(len(shown), (7.6, 3.0) if len(shown) == 1 else (5.6, 2.3), across=2)
    for axes, product in zip(every, shown, strict=True):
        sales = np.where(history.known[product], history.demand[product], np.nan)
        axes.plot(history.days, sales, color="0.35", marker=".", markersize=4, linewidth=0.9, label=past)
        for label, (*levels, colour) in _BANDS.items():
            low, high = np.array([np.quantile(each.scenarios.demand[product], levels) for each in predictions]).T
            axes.bar(days, high - low, 0.9 * step, low, color=colour, label=label)
        # Under replenishment, an order is not for one period's demand.
        if orders := [plan.orders[product] for plan in plans.values() if plan.ahead is None]:
            when = np.array(list(plans), "datetime64[D]")
            axes.plot(when, orders, "D", color=COLOURS[1], markersize=4, label="order")
        axes.set_title(literal(names[product]), fontsize=10, loc="left")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.xaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=6))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%d %b" if step < 28 else "%b %Y"))
        axes.tick_params(labelsize=8)
    figure.legend(*every[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure
