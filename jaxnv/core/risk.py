"""Exact CVaR, and the objective that it is part of. Profits have scenarios on their last axis."""

import numpy as np

from jaxnv.core.constraints import Risk


def tail_weights(profits: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
    """Weights that sum to 1 over the worst `tail` of outcomes. The scenario on its edge counts in part."""
    order = np.argsort(profits, axis=-1)
    within = np.diff(np.minimum(np.cumsum(weights[order], axis=-1), tail), axis=-1, prepend=0)
    result = np.empty_like(within)
    np.put_along_axis(result, order, within / tail, axis=-1)
    return result


def objective_weights(profits: np.ndarray, weights: np.ndarray, risk: Risk | None) -> np.ndarray:
    """The weights under which mean profit is the objective. Under them, no other plan's is below its own."""
    if risk is None:
        return weights
    return (1 - risk.weight) * weights + risk.weight * tail_weights(profits, weights, risk.tail)


def objective(profits: np.ndarray, weights: np.ndarray, risk: Risk | None) -> np.ndarray:
    if risk is None:
        return profits @ weights
    return (profits * objective_weights(profits, weights, risk)).sum(axis=-1)
