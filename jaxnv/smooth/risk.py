"""Mean-CVaR by Rockafellar and Uryasev: CVaR is the most that edge − E[(edge − profit)⁺] / tail can be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.smooth.flow import PerScenario
from jaxnv.smooth.softplus import sigmoid, softplus

_HALVINGS = 24  # float32's digits


class SmoothRisk(NamedTuple):
    tail: Array
    weight: Array

    def values(self, profits: PerScenario, weights: PerScenario, width: Array | None) -> PerScenario:
        """Terms whose weighted sum is the objective, smoothed over `width` of money, or exact if that is None."""
        edge = self._edge(profits, weights, width)
        shortfall = jax.nn.relu(edge - profits) if width is None else width * softplus((edge - profits) / width)
        return (1 - self.weight) * profits + self.weight * (edge - shortfall / self.tail)

    def weights(self, profits: PerScenario, weights: PerScenario, width: Array) -> PerScenario:
        """The objective's derivative with respect to each scenario's profit."""
        in_tail = weights * sigmoid((self._edge(profits, weights, width) - profits) / width)
        # The tail's mass is `tail`, but for rounding; dividing by what it really is keeps that error out.
        return (1 - self.weight) * weights + self.weight * in_tail * weights.sum() / jnp.maximum(in_tail.sum(), 1e-30)

    def _edge(self, profits: PerScenario, weights: PerScenario, width: Array | None) -> Array:
        """The profit below which lies `tail` of the weight, by bisection."""
        margin = 0 if width is None else 16 * width

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            below = profits <= middle if width is None else sigmoid((middle - profits) / width)
            enough = jnp.sum(weights * below) >= self.tail * weights.sum()
            return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

        edge = jax.lax.fori_loop(0, _HALVINGS, halve, (profits.min() - margin, profits.max() + margin))[1]
        edge = jax.lax.stop_gradient(edge)
        if width is None:
            return edge
        # Bisection has no derivative. This adds nothing to the edge, but gives it that of the root that it is.
        below = sigmoid((edge - profits) / width)
        excess = jnp.sum(weights * (below - self.tail))
        density = jax.lax.stop_gradient(jnp.maximum(jnp.sum(weights * below * (1 - below)), 1e-12) / width)
        return edge - (excess - jax.lax.stop_gradient(excess)) / density
