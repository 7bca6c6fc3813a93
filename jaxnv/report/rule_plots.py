"""A trained rule: how it was learnt, and what it does in each state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxnv.core.plan import Plan, entry_labels
from jaxnv.errors import InputError, suggestion
from jaxnv.models.simulation.rule import SimulationRule
from jaxnv.report.figures import COLOURS, literal, panels

_SMOOTHED_STEPS = 25
_POINTS = 81  # along each axis, unless the state is whole and has fewer values
_MOST_COMPARED = 200  # parts of the state, when choosing which to draw against
_MARGIN = 0.2  # The plot reaches beyond the states that were seen by this part of their range.


def learning_curve(plan: Plan) -> Figure:
    """The profit of a period in each step of training, with its running mean, and that of the finished rule."""
    if not isinstance(plan, Plan) or (curve := plan.learning_curve) is None:
        raise InputError("has no learning curve, as no rule was trained for it", place="plan")
    figure, (axes,) = panels(size=(7.2, 3.6))
    colours = dict(zip(curve["stage"].unique(), COLOURS, strict=False))
    for _, steps in curve.groupby("round"):
        stage, profits = steps["stage"].iloc[0], steps["profit"]
        axes.plot(steps["step"], profits, color=colours[stage], linewidth=0.6, alpha=0.25)
        smoothed = profits.rolling(_SMOOTHED_STEPS, min_periods=1, center=True).mean()
        axes.plot(steps["step"], smoothed, "o" if len(steps) == 1 else "-", color=colours[stage], label=stage)
    axes.axhline(plan.expected_profit, color="0.15", linestyle="--", linewidth=1, label="the finished rule, evaluated")
    # A few poor first steps would otherwise flatten all the rest.
    low, high = np.quantile([*curve["profit"].dropna(), plan.expected_profit], [0.005, 1])
    low, margin = min(low, plan.expected_profit), 0.08 * (high - low) or 1.0
    axes.set(xlabel="step", ylabel="profit of a period", ylim=(low - margin, high + margin))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once.keys(), loc="outside upper center", ncols=len(once), frameon=False)
    return figure


def rule(
    plan: Plan,
    action: str | None = None,
    against: str | Sequence[str] | None = None,
    *,
    at: Mapping[str, float] | None = None,
    period: int | None = None,
) -> Figure:
    """One action of a `Simulation`'s rule, as a line against one part of the state, or as a map against two.

    Parts are named as in `plan.runs`, such as "shelf" or "due.0.0". The defaults are the first action, and the two
    parts that move it most.

    Args:
        plan: a `Simulation`'s.
        action: the one to draw.
        against: one part of the state, or two.
        at: values for other parts. Those that are not given are held at their medians in `plan.runs`.
        period: with a horizon, the one to draw. The default is the middle one.
    """
    if not isinstance(plan, Plan) or plan.runs is None or not isinstance(trained := plan.rule, SimulationRule):
        raise InputError("should be the plan of a Simulation", place="plan")
    horizon = trained.layout.horizon
    period = horizon // 2 if horizon and period is None else period
    runs = plan.runs if horizon else plan.runs[plan.runs["period"] >= plan.runs["period"].max() // 2]
    parts, actions = (_entries(shapes, plan.names) for shapes in (trained.state, trained.layout.actions))
    seen = runs[[f"state.{label}" for label in parts]].set_axis(list(parts), axis=1)
    action = _known(action or next(iter(actions)), actions, "action", "action")
    held = dict(seen.quantile(0.5, interpolation="nearest"))
    held |= {_known(label, parts, "state", "at"): value for label, value in (at or {}).items()}

    def action_in(grid: Mapping[str, np.ndarray]) -> np.ndarray:
        """With these parts of the state at these values, and the rest held."""
        leading = next(iter(grid.values())).shape
        state: dict[str, Any] = {name: np.zeros((*leading, *shape)) for name, shape in trained.state}
        for label, (name, place) in parts.items():
            state[name][..., *place] = grid.get(label, held[label])
        taken: Any = trained(state, period)[actions[action][0]]
        return taken[..., *actions[action][1]]

    if against is None:
        varying = [label for label in parts if np.ptp(seen[label]) > 0][:_MOST_COMPARED] or list(parts)[:2]
        effects = [np.ptp(action_in({label: seen[label].quantile([0.05, 0.95]).to_numpy()})) for label in varying]
        against = [varying[place] for place in np.sort(np.argsort(np.negative(effects), kind="stable")[:2])]
    chosen = [_known(each, parts, "state", "against") for each in ([against] if isinstance(against, str) else against)]
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise InputError(f"should name one part of the state, or two different ones, not {against!r}", place="against")
    ticks = [_values_to_draw(seen[label]) for label in chosen]
    values = action_in(dict(zip(chosen, np.meshgrid(*ticks), strict=True)))

    figure, (axes,) = panels()
    if len(chosen) == 1:
        axes.plot(ticks[0], values, color=COLOURS[0], drawstyle="default" if (ticks[0] % 1).any() else "steps-mid")
        axes.axvspan(*seen[chosen[0]].quantile([0.05, 0.95]), color="0.93", zorder=0, label="where the runs mostly are")
        axes.set_ylabel(literal(action))
    else:
        colours = axes.pcolormesh(*ticks, values, cmap="Blues", shading="nearest", rasterized=True)
        figure.colorbar(colours, label=literal(action))
        axes.plot(*seen[chosen].drop_duplicates().to_numpy().T, ".", color=COLOURS[1], ms=3, label="seen in the runs")
        axes.set_ylabel(literal(chosen[1]))
    others = [f"{literal(label)} = {value:.3g}" for label, value in held.items() if label not in chosen]
    others = [f"period {period}"] * bool(horizon) + others[:3] + ["…"] * (len(others) > 3)
    axes.set_title(", ".join(others), loc="left", fontsize=9)
    axes.set_xlabel(literal(chosen[0]))
    for axis, each in zip((axes.xaxis, axes.yaxis), (*ticks, values), strict=False):
        axis.set_major_locator(MaxNLocator(integer=not (each % 1).any()))
    figure.legend(loc="outside upper right", frameon=False, fontsize=9)
    return figure


def _entries(shapes: Any, products: Sequence[str]) -> dict[str, tuple[str, tuple[int, ...]]]:
    """By its label, each entry's array and its place in that."""
    return {
        label: (name, place)
        for name, shape in shapes
        for label, place in zip(entry_labels(name, shape, products), np.ndindex(shape), strict=True)
    }


def _known(given: object, labels: Mapping[str, Any], kind: str, argument: str) -> str:
    for label in (str(given), str(given).removeprefix(f"{kind}.")):
        if label in labels:
            return label
    raise InputError(f"the {kind} has no part {given!r}; {suggestion(str(given), list(labels))}", place=argument)


def _values_to_draw(seen: pd.Series) -> np.ndarray:
    """A part that is never below zero is not drawn there, as it may have no meaning."""
    margin = _MARGIN * (np.ptp(seen) or abs(seen.iloc[0]) or 5)
    low, high = max(seen.min() - margin, 0 if seen.min() >= 0 else -np.inf), seen.max() + margin
    if (seen % 1).any() or high - low > _POINTS:
        return np.linspace(low, high, _POINTS)
    return np.arange(np.floor(low), np.ceil(high) + 1)
