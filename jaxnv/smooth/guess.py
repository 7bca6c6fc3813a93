"""Where to start, and in what steps, for a model of which nothing is known but its profit.

All the orders are scaled together, from a thousandth of mean demand to thousands of times it, and the gradient is
taken at each scale. That gives every product's slope as a function of its order, at a cost that does not depend on
their number. Its integral is the product's profit curve, whose peak is the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnv.arrays import PerProduct, dot
from jaxnv.core.pytree import Guess, SmoothModel
from jaxnv.smooth.limits import most_affordable

# Orders as multiples of mean demand: in steps of 9% within a factor of eight, and doubling beyond.
MULTIPLES = 2.0 ** np.concatenate([np.arange(-10, -3), np.arange(-24, 25) / 8, np.arange(4, 13)])
_TEMPERATURE = 0.05
_LEAST_UNIT_PROFIT = 1e-3  # Of the products' mean. A flat curve must not make a step infinite.

Curve = Float[Array, "points products"]


class Curves(NamedTuple):
    """Each product's profit against its order, and the newsvendor that is like it near its peak."""

    orders: Curve
    gains: Curve  # over an order of zero
    best: PerProduct
    underage: PerProduct  # what a unit earns, well below the best order
    overage: PerProduct  # what a unit loses, well above it
    failed: Float[Array, " points"]  # whether the profit or its slope was not a number there

    def orders_at(self, slopes: PerProduct) -> PerProduct:
        """Where each curve's concave envelope has this slope, looking no further than where `overage` was taken."""
        near = self.orders <= 3 * jnp.maximum(self.best, self.orders[len(MULTIPLES) // 2])
        peaks = jnp.where(near, self.gains - slopes * self.orders, -jnp.inf).argmax(axis=0)
        return jnp.take_along_axis(self.orders, peaks[None], axis=0)[0]


def profit_curves(model: SmoothModel, stocked: PerProduct) -> Curves:
    mean = dot(model.demand, model.weights)
    mean = jnp.where(mean > 0, mean, jnp.where(mean.any(), mean.mean(), 1))
    orders = jnp.minimum(jnp.asarray(MULTIPLES, mean.dtype)[:, None] * mean, most_affordable(model))

    def expected_profit(orders: PerProduct) -> Array:
        return dot(model.profit.in_scenarios(model, orders, stocked, _TEMPERATURE * model.spread), model.weights)

    values, slopes = jax.lax.map(jax.value_and_grad(expected_profit), stocked * orders)
    slopes = jnp.where(stocked * orders > 0, slopes, 0)
    failed = ~(jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1))
    slopes = jnp.where(failed[:, None], 0, slopes)
    # The trapezoid rule, from an order of zero.
    orders, slopes = jnp.vstack([0 * mean, orders]), jnp.vstack([slopes[0], slopes])
    gains = jnp.vstack([0 * mean, jnp.cumsum(jnp.diff(orders, axis=0) * (slopes[1:] + slopes[:-1]) / 2, axis=0)])
    best = jnp.take_along_axis(orders, gains.argmax(axis=0)[None], axis=0)[0]

    def mean_slope(low: PerProduct, high: PerProduct) -> PerProduct:
        rise = jax.vmap(lambda ends, x, y: jnp.diff(jnp.interp(ends, x, y))[0], 1)(
            jnp.stack([low, high]), orders, gains
        )
        return rise / (high - low)

    size = jnp.where(best > 0, best, mean)
    underage, overage = mean_slope(0 * size, size / 2), -mean_slope(2 * size, 3 * size)
    span = jnp.maximum(underage, 0) + jnp.maximum(overage, 0)
    least = _LEAST_UNIT_PROFIT * jnp.where(span.any(), span.mean(), 1)
    return Curves(orders, gains, best, underage, jnp.maximum(overage, jnp.maximum(least, -underage)), failed)


def first_guess(model: SmoothModel, stocked: PerProduct) -> Guess:
    """The model's own, or else measured from its profit curves."""
    if model.profit.first_guess is not None:
        return model.profit.first_guess(model, stocked)
    curves = profit_curves(model, stocked)
    span = jnp.maximum(curves.underage, 0) + curves.overage
    # A newsvendor's slope falls from underage to −overage as demand's probability rises from 0 to 1.
    low, high = (curves.orders_at(curves.underage - level * span) for level in (0.16, 0.84))
    scale = jnp.where(curves.best > 0, jnp.maximum((high - low) / 2, 0.05 * curves.best), model.spread)
    return Guess(stocked * curves.best, scale, span)
