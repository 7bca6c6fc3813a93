"""Projection onto bounds and two weighted budgets, which Optax does not have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.smooth.arrays import PerProduct
from jaxnv.solver import tuning

Multipliers = Float[Array, " 2"]


class Region(NamedTuple):
    """lower ≤ x ≤ upper and usage @ x ≤ caps."""

    lower: PerProduct
    upper: PerProduct
    usage: Float[Array, "2 products"]
    caps: Multipliers

    def used(self, x: Array) -> Array:
        return jnp.sum(self.usage * x[..., None, :], axis=-1)

    def charge(self, multipliers: Array) -> Array:
        return multipliers[..., :1] * self.usage[0] + multipliers[..., 1:] * self.usage[1]

    def around(self, x: PerProduct) -> "Region":
        """The steps that may be taken from x. Small steps keep their digits this way."""
        return Region(self.lower - x, self.upper - x, self.usage, self.caps - self.used(x))

    def project(
        self, point: PerProduct, preconditioner: PerProduct, multipliers: Multipliers, rounds: int
    ) -> tuple[PerProduct, Multipliers]:
        """The x that minimises Σ (x − point)² / preconditioner, and the budgets' multipliers, from a first guess.

        For given multipliers the problem falls apart by product, and x is a clip. What is left is the dual, which is
        concave and piecewise quadratic in just two multipliers. Each round is a step of Newton's method on it, with
        a line search, as in Cominetti, Mascarenhas and Silva's method for the continuous quadratic knapsack (2014).
        """
        lengths = jnp.array(tuning.PROJECTION_LENGTHS, point.dtype)

        def nearest(multipliers: Array) -> Array:
            return jnp.clip(point - preconditioner * self.charge(multipliers), self.lower, self.upper)

        def improve(_: Array, multipliers: Multipliers) -> Multipliers:
            direction = self._newton_target(nearest(multipliers), preconditioner, multipliers) - multipliers
            # The dual's slope falls along the step. Go to where it crosses zero, or all the way.
            excess = self.used(nearest(multipliers + lengths[:, None] * direction)) - self.caps
            slopes = jnp.sum(excess * direction, axis=1)
            rising = jnp.clip(slopes[:-1] / jnp.maximum(slopes[:-1] - slopes[1:], 1e-30), 0, 1)
            return jnp.maximum(multipliers + jnp.sum(rising * jnp.diff(lengths)) * direction, 0)

        multipliers = jax.lax.fori_loop(0, rounds, improve, multipliers)
        return nearest(multipliers), multipliers

    def _newton_target(self, x: PerProduct, preconditioner: PerProduct, multipliers: Multipliers) -> Multipliers:
        """The multipliers, both at least zero, that maximise the dual's quadratic piece at x.

        That piece is pull · m − m · H m / 2. With two multipliers the active sets can be listed: both budgets bind,
        if solving H m = pull leaves both above zero, and else only the one that gains more by itself.
        """
        # Only orders between their bounds respond to a multiplier. The rest count a little, to keep H regular.
        responding = self.usage * preconditioner * (((x > self.lower) & (x < self.upper)) + 1e-3)
        diagonal = jnp.sum(responding * self.usage, axis=1) * 1.0001 + 1e-30
        off_diagonal = jnp.sum(responding[0] * self.usage[1])
        pull = self.used(x) - self.caps + diagonal * multipliers + off_diagonal * multipliers[::-1]

        coupling = off_diagonal / diagonal
        if_both_bind = (pull / diagonal - coupling * (pull / diagonal)[::-1]) / (1 - coupling[0] * coupling[1])
        each_alone = jnp.maximum(pull, 0) / diagonal
        gains = each_alone * pull
        if_one_binds = each_alone * jnp.stack([gains[0] >= gains[1], gains[0] < gains[1]])
        return jnp.minimum(jnp.where((if_both_bind >= 0).all(), if_both_bind, if_one_binds), tuning.HIGHEST_MULTIPLIER)

    def pulled_in(self, x: PerProduct) -> PerProduct:
        """x moved towards the floors until it is surely within both budgets."""
        room, wanted = self.caps - self.used(self.lower), self.used(x - self.lower)
        kept = jnp.where(wanted > room, jnp.maximum(room, 0) / jnp.maximum(wanted, 1e-30), 1)
        return self.lower + (x - self.lower) * jnp.where(self.usage > 0, kept[:, None], 1).min(axis=0)
