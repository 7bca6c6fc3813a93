"""Softplus and its derivative from one shared tanh, in place of two exponentials, a logarithm and a division."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# softplus(x) = max(x, 0) − log(1 − u / 2) with u = 1 − |tanh(x / 2)|. As u stays within [0, 1], a short
# polynomial gives that logarithm to float32's precision, several times sooner than the general routine.
_LOG_OVER_U = (
    np.polynomial.Chebyshev.interpolate(lambda u: -np.log1p(-u / 2) / u, deg=7, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_LEFT_OUT_SHARPNESS = 1e-4


def sharp_where_left_out(bandwidth: Array, stocked: Array) -> Array:
    """A left-out product turns away all of its demand, which needs no smoothing."""
    return jnp.where(stocked > 0, bandwidth, _LEFT_OUT_SHARPNESS * bandwidth)


def sigmoid(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)


@jax.custom_jvp
def softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + exp(x)), to the absolute precision of x's type."""
    u = 1 - jnp.abs(jnp.tanh(0.5 * x))
    if x.dtype == jnp.float64:
        return jnp.maximum(x, 0) - jnp.log1p(-u / 2)
    series = _LOG_OVER_U[-1]
    for coefficient in _LOG_OVER_U[-2::-1]:
        series = series * u + coefficient
    return jnp.maximum(x, 0) + series * u


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return softplus(x), sigmoid(x) * dx
