"""Plots, as Matplotlib figures. Users' names stay text in them, and no global setting changes."""

from jaxnv.report.plan_plots import orders, profit_spread, profits, substitution
from jaxnv.report.rule_plots import learning_curve, rule
from jaxnv.report.stock_plots import stock_ahead
from jaxnv.report.sweep_plots import sweep_heat_map, sweep_lines
from jaxnv.report.trace_plot import trace

__all__ = [
    "learning_curve",
    "orders",
    "profit_spread",
    "profits",
    "rule",
    "stock_ahead",
    "substitution",
    "sweep_heat_map",
    "sweep_lines",
    "trace",
]
