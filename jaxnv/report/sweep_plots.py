"""A sweep's table as lines or as heat maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxnv.errors import InputError, listing, suggestion
from jaxnv.report.figures import COLOURS, MARKERS, literal, panels

_MOST_LINES = len(COLOURS)
_MOST_PANELS = 12
_MOST_TICKS = 11


def sweep_lines(
    table: pd.DataFrame, value: str = "expected_profit", x: str | None = None, by: str | None = None
) -> Figure:
    """`value` against the key `x`, with a line for each value of `by` and a panel for each of any other keys'.

    By default `x` is the key with the most values, and `by` is the policy or else the key with the next most.
    """
    keys = _keys(table, value, x, by)
    x = x or next((key for key in keys if key not in (by, "policy")), keys[0] if keys else table.columns[0])
    others = [key for key in keys if key != x]
    by = by or ("policy" if "policy" in others else next(iter(others), None))
    parts = _parts(table, [key for key in others if key != by])
    figure, every = panels(len(parts), shared=True)
    for axes, (title, part) in zip(every, parts, strict=True):
        lines = list(part.groupby(by, sort=by != "policy")) if by else [("", part)]
        colours = COLOURS if len(lines) <= _MOST_LINES else colormaps["viridis"](np.linspace(0, 0.95, len(lines)))
        for at, (label, line) in enumerate(lines):
            line = (
                line.sort_values(x)
                if pd.api.types.is_numeric_dtype(line[x])
                else line.assign(**{x: line[x].map(literal)})
            )
            marker = MARKERS[at % len(MARKERS)] if len(line) <= 30 else None
            # Hollow markers of different shapes still show where lines coincide.
            axes.plot(
                line[x], _numbers(line[value]), color=colours[at], marker=marker, fillstyle="none", label=literal(label)
            )
        axes.set(xlabel=literal(x), ylabel=_label(value), title=title)
        axes.grid(axis="y", color="0.9")
        if value == "assortment_size":
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if by:
        handles = every[0].get_lines()[:: -(-len(every[0].get_lines()) // _MOST_TICKS)]
        figure.legend(handles=handles, title=literal(by), loc="outside right center", frameon=False)
    return figure


def sweep_heat_map(
    table: pd.DataFrame, value: str = "expected_profit", x: str | None = None, y: str | None = None
) -> Figure:
    """`value` over the keys `x` and `y`, by default the two with the most values. Infeasible points are blank."""
    spare = [key for key in _keys(table, value, x, y) if key not in (x, y)]
    if len(spare) < (x is None) + (y is None):
        raise InputError("a heat map needs two keys that vary; draw lines instead", place="plot")
    x, y = x or spare.pop(0), y or spare.pop(0)
    parts, values = _parts(table, spare), _numbers(table[value]).dropna()
    figure, every = panels(len(parts), size=(6.4, 4.8))
    for axes, (title, part) in zip(every, parts, strict=True):
        grid = part.assign(**{value: _numbers(part[value])}).pivot_table(value, y, x, dropna=False)
        limits = {"vmin": values.min(), "vmax": values.max()} if len(values) else {}
        image = axes.imshow(grid.to_numpy(float), origin="lower", aspect="auto", interpolation="nearest", **limits)
        for axis, labels in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
            ticks = range(0, len(labels), -(-len(labels) // (_MOST_TICKS if len(parts) == 1 else 6)))
            axis.set_ticks(ticks, [literal(_short(labels[at])) for at in ticks])
        axes.set(xlabel=literal(x), ylabel=literal(y), title=title)
    figure.colorbar(image, ax=every, label=_label(value), ticks=MaxNLocator(integer=value == "assortment_size"))
    return figure


def sweep_plot(table: pd.DataFrame, value: str = "expected_profit") -> Figure:
    """Lines, or heat maps if there would be too many of them."""
    keys = [key for key in _keys(table, value) if key != "policy"]
    crowded = len(keys) > 1 and table[keys[1]].nunique() > _MOST_LINES
    return sweep_heat_map(table, value) if crowded else sweep_lines(table, value)


def _keys(table: pd.DataFrame, *named: str | None) -> list[str]:
    """The keys that vary, those with the most values first."""
    for name in filter(None, ("expected_profit", *named)):
        if name not in table.columns:
            raise InputError(f"the sweep has no column {name!r}; {suggestion(name, table.columns)}", place="plot")
    counts = table.iloc[:, : table.columns.get_loc("expected_profit")].nunique()
    return list(counts[counts > 1].sort_values(ascending=False, kind="stable").index)


def _parts(table: pd.DataFrame, keys: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    if not keys:
        return [("", table)]
    groups = table.groupby(list(keys), sort=False)
    if len(groups) > _MOST_PANELS:
        cause = f"{listing(keys)} would need {len(groups):,} panels, past the limit of {_MOST_PANELS}; plot fewer rows"
        raise InputError(cause, place="plot")
    return [
        ("\n".join(f"{literal(key)} = {literal(_short(each))}" for key, each in zip(keys, values, strict=True)), part)
        for values, part in groups
    ]


def _numbers(column: pd.Series) -> pd.Series:
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f"the column {column.name!r} does not hold numbers; choose another", place="plot")
    return column.astype(float)


def _short(value: Any) -> Any:
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _label(column: str) -> str:
    return literal(f"order of {column[6:]}" if column.startswith("order_") else column.replace("_", " "))
