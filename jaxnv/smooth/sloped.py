"""Exact values with smooth slopes, for gradients through a simulation.

Softplus in the values too would put a little stock on every empty shelf, which for a slow mover is more than its
demand, and the error would add up from period to period.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxnv.smooth.softplus import sigmoid


def sloped_plus(excess: Array, bandwidth: Array) -> Array:
    """max(excess, 0), with the slope of a softplus."""
    return with_slope(jnp.maximum(excess, 0), excess, sigmoid(excess * (1 / bandwidth)))


def with_slope(value: Array, of: Array, slope: Array | float) -> Array:
    """`value`, whose derivative with respect to `of` is taken to be `slope`."""
    return _sloped(jax.lax.stop_gradient(value), of, jax.lax.stop_gradient(slope))


@jax.custom_jvp
def _sloped(value: Array, of: Array, slope: Array) -> Array:
    return value


@_sloped.defjvp
def _sloped_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    return primals[0], primals[2] * tangents[1]
