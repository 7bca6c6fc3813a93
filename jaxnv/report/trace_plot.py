"""Ascents side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxnv.errors import InputError
from jaxnv.report.figures import COLOURS, literal, panels

_COLUMNS = ("step", "objective", "step_size", "temperature", "move")


def trace(traces: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Figure:
    """One table from `jaxnv.trace`, or a dict of them by name, such as one for each optimiser."""
    named = traces if isinstance(traces, Mapping) else {"": traces}
    if not named or not all(isinstance(each, pd.DataFrame) and set(_COLUMNS) <= set(each) for each in named.values()):
        raise InputError("should be a table from jaxnv.trace, or a dict of them", place="traces")
    figure, (objective, gap, steps, temperature) = panels(4, size=(6.4, 3.4))
    best = max(each["objective"].max() for each in named.values())
    for at, (name, each) in enumerate(named.items()):
        colour, behind = COLOURS[at % len(COLOURS)], best - each["objective"]
        objective.plot(each["step"], each["objective"], color=colour, label=literal(name))
        # A logarithmic axis has no place for a gap or a move of nothing.
        gap.plot(each["step"], behind.where(behind > 0), color=colour)
        steps.plot(each["step"], each["move"].where(each["move"] > 0), color=colour)
        steps.plot(each["step"], each["step_size"], color=colour, linestyle=":")
        temperature.plot(each["step"], each["temperature"], color=colour)
    objective.set_ylabel("objective")
    for axes, label in (
        (gap, "below the best objective"),
        (steps, "largest move (dotted: step size)"),
        (temperature, "temperature"),
    ):
        drawn = any(np.isfinite(line.get_ydata()).any() for line in axes.get_lines())
        axes.set(ylabel=label, yscale="log" if drawn else "linear")
    for axes in (objective, gap, steps, temperature):
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(axis="y", color="0.9")
    if isinstance(traces, Mapping):
        labels = list(map(literal, named))
        figure.legend(
            objective.get_lines(), labels, loc="outside upper center", ncols=min(len(named), 4), frameon=False
        )
    return figure
