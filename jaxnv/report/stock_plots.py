"""Each product's expected stock over the coming periods."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxnv.core.plan import Plan
from jaxnv.errors import InputError
from jaxnv.report.figures import COLOURS, literal, panels
from jaxnv.report.forecast_plots import MOST_PRODUCTS


def stock_ahead(plan: Plan) -> Figure:
    """Under replenishment: what becomes of each period's stock, beside its demand. Of the best sellers, if many."""
    if (ahead := plan.ahead) is None:
        raise InputError("has no coming periods, as its problem has no [replenishment]", place="plan")
    shown = np.sort(np.argsort(-ahead.sales.sum(axis=0), kind="stable")[:MOST_PRODUCTS])
    figure, every = panels(len(shown), (7.6, 3.0) if len(shown) == 1 else (5.6, 2.3), across=2)
    periods = np.arange(len(ahead.periods))
    parts = (("sold", ahead.sales, COLOURS[0]), ("kept", ahead.stock, "#9dc0e6"), ("expires", ahead.waste, COLOURS[3]))
    for axes, product in zip(every, shown, strict=True):
        below = np.zeros(len(periods))
        for label, units, colour in parts:
            axes.bar(periods, units[:, product], 0.8, below, color=colour, label=label)
            below = below + units[:, product]
        axes.plot(periods, ahead.demand[:, product], "o", color="0.15", mfc="white", markersize=4, label="demand")
        axes.plot(ahead.lead_time[product], 0, "^", color=COLOURS[1], clip_on=False, label="today's order arrives")
        axes.set_title(literal(plan.names[product]), fontsize=10, loc="left")
        axes.set_ylim(0, 1.08 * max(below.max(), ahead.demand[:, product].max()) or 1)
        axes.set_xlabel("periods from now", fontsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.tick_params(labelsize=8)
    figure.legend(*every[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    return figure
