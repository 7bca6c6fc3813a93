"""Mean-CVaR by Rockafellar and Uryasev: CVaR is the most that v − E[(v − profit)⁺] / tail can be.

That most is reached where v is the value at risk, the profit below which lies `tail` of the weight.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.arrays import PerScenario
from jaxnv.core.pytree import SmoothRisk
from jaxnv.smooth.softplus import sigmoid, softplus

_HALVINGS = 24  # float32's digits


def objective_values(
    risk: SmoothRisk, profits: PerScenario, weights: PerScenario, bandwidth: Array | None
) -> PerScenario:
    """Terms whose weighted sum is the objective, smoothed over `bandwidth` of money, or exact if that is None."""
    value_at_risk = _value_at_risk(risk, profits, weights, bandwidth)
    shortfall = (
        jax.nn.relu(value_at_risk - profits)
        if bandwidth is None
        else bandwidth * softplus((value_at_risk - profits) / bandwidth)
    )
    return (1 - risk.weight) * profits + risk.weight * (value_at_risk - shortfall / risk.tail)


def scenario_weights(risk: SmoothRisk, profits: PerScenario, weights: PerScenario, bandwidth: Array) -> PerScenario:
    """The objective's derivative with respect to each scenario's profit."""
    in_tail = weights * sigmoid((_value_at_risk(risk, profits, weights, bandwidth) - profits) / bandwidth)
    # The tail's mass is `tail`, but for rounding; dividing by what it really is keeps that error out.
    return (1 - risk.weight) * weights + risk.weight * in_tail * weights.sum() / jnp.maximum(in_tail.sum(), 1e-30)


def _value_at_risk(risk: SmoothRisk, profits: PerScenario, weights: PerScenario, bandwidth: Array | None) -> Array:
    """The profit below which lies `tail` of the weight, by bisection."""
    margin = 0 if bandwidth is None else 16 * bandwidth

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = profits <= middle if bandwidth is None else sigmoid((middle - profits) / bandwidth)
        enough = jnp.sum(weights * below) >= risk.tail * weights.sum()
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    value_at_risk = jax.lax.fori_loop(0, _HALVINGS, halve, (profits.min() - margin, profits.max() + margin))[1]
    value_at_risk = jax.lax.stop_gradient(value_at_risk)
    if bandwidth is None:
        return value_at_risk
    # Bisection has no derivative. This adds nothing, but gives the root the derivative that it has.
    below = sigmoid((value_at_risk - profits) / bandwidth)
    excess = jnp.sum(weights * (below - risk.tail))
    density = jax.lax.stop_gradient(jnp.maximum(jnp.sum(weights * below * (1 - below)), 1e-12) / bandwidth)
    return value_at_risk - (excess - jax.lax.stop_gradient(excess)) / density
