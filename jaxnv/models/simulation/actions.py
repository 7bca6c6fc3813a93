"""From a rule's proposals to actions that are whole where they must be, and within their bounds. For NumPy and JAX."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxnv.models.own.decisions import Variable
from jaxnv.models.simulation.layout import Array, Layout


class Bounds(NamedTuple):
    """Rows × 1. A gate is a whole number from 0 to 1."""

    low: Array
    high: Array
    unit: Array  # 1 for a whole number, or else 0

    @classmethod
    def of(cls, layout: Layout, actions: Mapping[str, Variable]) -> "Bounds":
        def rows(field: str, gates: float) -> np.ndarray:
            values = {name: np.broadcast_to(getattr(each, field), each.low.shape) for name, each in actions.items()}
            return layout.rows_of(np, {name: 1.0 * each[..., None] for name, each in values.items()}, gates)

        return cls(rows("low", 0), rows("high", 1), rows("whole", 1))


def taken(xp: Any, layout: Layout, bounds: Bounds, proposed: Array) -> tuple[Array, Array]:
    """The rows that are acted on, and whether their gates are open. An open gate orders at least a unit."""
    amounts = xp.where(bounds.unit > 0, xp.round(proposed), proposed)
    if layout.gates is None:
        return xp.minimum(xp.maximum(amounts, bounds.low), bounds.high), True
    is_open = ~layout.is_gated | (proposed[layout.gates[0]] > 0.5)
    if layout.blocks[-1].action is None:
        is_open &= ~layout.is_gated | (proposed[-1] > 0.5)
    amounts = xp.minimum(xp.maximum(amounts, bounds.low + layout.is_gated * bounds.unit), bounds.high)
    return xp.where(is_open, amounts, bounds.low), is_open
