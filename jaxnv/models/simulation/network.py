"""The default rule: a straight line in the state, and a small network that bends it. It is for NumPy and for JAX.

The line alone can be an order-up-to rule. The network's output is bounded, so far from the states that it was trained
on, the rule follows the line.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxnv.models.simulation.layout import Array, Layout
from jaxnv.models.simulation.rule import SimulationRule


class Hidden(NamedTuple):
    """Two layers. Each unit has a first bias of its own, and they share the rest."""

    first_bias: Array  # width × units × 1
    first: Array  # width × inputs
    second_bias: Array  # width × 1
    second: Array  # width × width
    last: Array  # outputs × width


class Weights(NamedTuple):
    """What is trained. Each unit has a line of its own."""

    level: Array  # rows × 1: the proposals in the usual state
    linear: Array  # outputs × inputs × units × 1: the line's slopes, in the problem's own units
    hidden: Hidden | None


class Scales(NamedTuple):
    """They make the network see the same numbers, whatever the problem's units."""

    centre: Array  # inputs × units × 1
    state_spread: Array  # the same
    action_spread: Array  # outputs × units × 1


class Network(NamedTuple):
    """A trained one, as the form of a rule."""

    weights: Weights
    scales: Scales

    def proposals(self, layout: Layout, state: dict[str, np.ndarray], period: np.ndarray) -> np.ndarray:
        return proposals(np, layout, self.weights, self.scales, layout.features(np, state, period))

    def saved(self, rule: SimulationRule) -> dict[str, Any]:
        layout, (level, linear, hidden) = rule.layout, self.weights
        assert hidden is not None
        numbers = {"level": level, "linear": linear} | hidden._asdict() | self.scales._asdict()
        return {
            "form": "network",
            "state": {name: list(shape) for name, shape in rule.state},
            "actions": {name: list(shape) for name, shape in layout.actions},
            "products": rule.products,
            "horizon": layout.horizon,
            "reads": [name for name, _ in layout.state],
            "writes": [name for name, _ in layout.actions],  # JSON need not keep the order of a table's keys.
            "units": layout.units,
            "separable": layout.separable,
            "gated": list(layout.gated),
            "bounds": {
                name: [bound if math.isfinite(bound) else None for bound in each.ravel().tolist()]
                for name, each in rule.bounds._asdict().items()
            },
            "numbers": {name: each.ravel().tolist() for name, each in numbers.items()},
        }


def first_weights(layout: Layout, level: np.ndarray, width: int, rng: np.random.Generator) -> Weights:
    """They propose `level` in every state."""
    inputs, outputs, units = layout.inputs, layout.outputs, layout.units
    hidden = Hidden(
        first_bias=np.tile(rng.normal(0, 0.5, (width, 1, 1)), (units, 1)),
        first=rng.normal(0, 0.7 / np.sqrt(max(inputs, 1)), (width, inputs)),
        second_bias=np.zeros((width, 1)),
        second=rng.normal(0, 1 / np.sqrt(width), (width, width)),
        last=np.zeros((outputs, width)),
    )
    return Weights(level, np.zeros((outputs, inputs, units, 1)), hidden)


def _squashed(value: np.ndarray) -> np.ndarray:
    """Its shape is that of tanh, at a part of the cost."""
    return value / np.sqrt(1 + value * value)


def proposals(
    xp: Any,
    layout: Layout,
    weights: Weights,
    scales: Scales,
    features: Array,
    squash: Callable[[Array], Array] = _squashed,
) -> Array:
    """Rows × runs. JAX is given a `squash` with the same values, and a quicker derivative."""
    moved, (inputs, units, runs) = features - scales.centre, features.shape
    outputs = (weights.linear * moved).sum(axis=1)
    if (hidden := weights.hidden) is not None:
        width, cells = len(hidden.first), units * runs
        first = hidden.first @ (moved * (1 / scales.state_spread)).reshape(inputs, cells)
        first = squash(first.reshape(width, units, runs) + hidden.first_bias).reshape(width, cells)
        second = squash(hidden.second @ first + hidden.second_bias)
        outputs += scales.action_spread * (hidden.last @ second).reshape(layout.outputs, units, runs)
    return weights.level + layout.as_rows(xp, outputs)
