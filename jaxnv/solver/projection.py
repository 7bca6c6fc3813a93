"""Projection onto bounds and two weighted budgets, which Optax does not have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.smooth.flow import PerProduct

Prices = Float[Array, " 2"]

_LENGTHS = (0.0, 0.001, 0.01, 0.06, 0.25, 0.6, 1.0)  # of a Newton step
_HIGHEST_PRICE = 1e3  # in typical selling prices; it is reached only where the floors alone overspend


class Region(NamedTuple):
    """lower ≤ x ≤ upper and usage @ x ≤ caps."""

    lower: PerProduct
    upper: PerProduct
    usage: Float[Array, "2 products"]
    caps: Prices

    def used(self, x: Array) -> Array:
        return jnp.sum(self.usage * x[..., None, :], axis=-1)

    def charge(self, prices: Array) -> Array:
        return prices[..., :1] * self.usage[0] + prices[..., 1:] * self.usage[1]

    def around(self, x: PerProduct) -> "Region":
        """The steps that may be taken from x. Small steps keep their digits this way."""
        return Region(self.lower - x, self.upper - x, self.usage, self.caps - self.used(x))

    def project(self, point: PerProduct, ease: PerProduct, prices: Prices, rounds: int) -> tuple[PerProduct, Prices]:
        """The x that minimises Σ (x − point)² / ease, and the budgets' multipliers, starting from `prices`.

        It is Newton's method on the dual, which is piecewise quadratic in the two multipliers.
        """
        lengths = jnp.array(_LENGTHS, point.dtype)

        def nearest(prices: Array) -> Array:
            return jnp.clip(point - ease * self.charge(prices), self.lower, self.upper)

        def improve(_: Array, prices: Prices) -> Prices:
            x = nearest(prices)
            yielding = self.usage * ease * (((x > self.lower) & (x < self.upper)) + 1e-3)
            own, shared = jnp.sum(yielding * self.usage, axis=1) * 1.0001 + 1e-30, jnp.sum(yielding[0] * self.usage[1])
            pull = self.used(x) - self.caps + own * prices + shared * prices[::-1]
            singly = jnp.maximum(pull, 0) / own
            coupling = shared / own
            both = (pull / own - coupling * (pull / own)[::-1]) / (1 - coupling[0] * coupling[1])
            better = singly * pull
            one = singly * jnp.stack([better[0] >= better[1], better[0] < better[1]])
            direction = jnp.minimum(jnp.where((both >= 0).all(), both, one), _HIGHEST_PRICE) - prices
            # The dual's slope falls along the step. Go to where it crosses zero, or all the way.
            slopes = jnp.sum(
                (self.used(nearest(prices + lengths[:, None] * direction)) - self.caps) * direction, axis=1
            )
            rising = jnp.clip(slopes[:-1] / jnp.maximum(slopes[:-1] - slopes[1:], 1e-30), 0, 1)
            return jnp.maximum(prices + jnp.sum(rising * jnp.diff(lengths)) * direction, 0)

        prices = jax.lax.fori_loop(0, rounds, improve, prices)
        return nearest(prices), prices

    def pulled_in(self, x: PerProduct) -> PerProduct:
        """x moved towards the floors until it is surely within both budgets."""
        room, wanted = self.caps - self.used(self.lower), self.used(x - self.lower)
        kept = jnp.where(wanted > room, jnp.maximum(room, 0) / jnp.maximum(wanted, 1e-30), 1)
        return self.lower + (x - self.lower) * jnp.where(self.usage > 0, kept[:, None], 1).min(axis=0)
