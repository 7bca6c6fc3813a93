"""Where to start, and in what steps, for a model of which nothing is known but its profit.

All the orders are scaled together, from a billionth of mean demand to billions of times it, and the gradient is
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
from jaxnv.smooth.variables import widths_for

# Orders as multiples of mean demand: in steps of 9% within a factor of eight, and in longer steps beyond.
MULTIPLES = 2.0 ** np.concatenate(
    [[-30, -25, -20, -16, -12, -9, -6, -4], np.arange(-24, 25) / 8, [4, 6, 9, 12, 16, 20, 25, 30]]
)
_TEMPERATURE, _MOST_MEASUREMENTS = 0.05, 3
_LEVELLED_OFF = 1e-5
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

    def measured(state: tuple[Curves, PerProduct, Array]) -> tuple[Curves, PerProduct, Array]:
        """An order can be far from its demand, as when that is a whole market's. It is then measured again there."""
        _, usual, times = state
        curves = _curves_around(model, stocked, usual)
        is_far = (curves.best > 0) & (jnp.abs(jnp.log2(curves.best / usual)) > 3) & (curves.best < curves.orders[-1])
        return curves, jnp.where(is_far, curves.best, usual), jnp.where(is_far.any(), times + 1, _MOST_MEASUREMENTS)

    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(_curves_around, model, stocked, mean)
    )
    return jax.lax.while_loop(lambda state: state[2] < _MOST_MEASUREMENTS, measured, (blank, mean, jnp.asarray(0)))[0]


def _curves_around(model: SmoothModel, stocked: PerProduct, usual: PerProduct) -> Curves:
    orders = jnp.minimum(jnp.array(MULTIPLES.tolist(), usual.dtype)[:, None] * usual, most_affordable(model))

    def expected_profit(orders: PerProduct) -> Array:
        bandwidth = _TEMPERATURE * widths_for(model, jnp.where(orders > 0, jax.lax.stop_gradient(orders), usual))
        return dot(model.profit.in_scenarios(model, orders, stocked, bandwidth), model.weights)

    values, slopes = jax.lax.map(jax.value_and_grad(expected_profit), stocked * orders)
    slopes = jnp.where(stocked * orders > 0, slopes, 0)
    failed = ~(jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1))
    slopes = jnp.where(failed[:, None], 0, slopes)
    # The trapezoid rule, from an order of zero.
    orders, slopes = jnp.vstack([0 * usual, orders]), jnp.vstack([slopes[0], slopes])
    gains = jnp.vstack([0 * usual, jnp.cumsum(jnp.diff(orders, axis=0) * (slopes[1:] + slopes[:-1]) / 2, axis=0)])
    # Where profit levels off, as when a spare unit is free, the best is the least order that all but reaches the top.
    is_top = gains >= (1 - _LEVELLED_OFF) * gains.max(axis=0)
    best = jnp.take_along_axis(orders, is_top.argmax(axis=0)[None], axis=0)[0]

    def mean_slope(low: PerProduct, high: PerProduct) -> PerProduct:
        rise = jax.vmap(lambda ends, x, y: jnp.diff(jnp.interp(ends, x, y))[0], 1)(
            jnp.stack([low, high]), orders, gains
        )
        return rise / (high - low)

    size = jnp.where(best > 0, best, usual)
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
