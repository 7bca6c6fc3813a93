"""Projection onto bounds and any number of resources, which Optax does not have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.arrays import PerProduct
from jaxnv.solver import tuning

Multipliers = Float[Array, " resources"]


class Region(NamedTuple):
    """lower ≤ x ≤ upper and usage @ x ≤ caps."""

    lower: PerProduct
    upper: PerProduct
    usage: Float[Array, "resources products"]
    caps: Multipliers

    def used(self, x: Array) -> Array:
        return jnp.sum(self.usage * x[..., None, :], axis=-1)

    def charge(self, multipliers: Array) -> Array:
        return jnp.sum(multipliers[..., None] * self.usage, axis=-2)

    def around(self, x: PerProduct) -> "Region":
        """The steps that may be taken from x. Small steps keep their digits this way."""
        return Region(self.lower - x, self.upper - x, self.usage, self.caps - self.used(x))

    def project(
        self, point: PerProduct, preconditioner: PerProduct, multipliers: Multipliers, rounds: int
    ) -> tuple[PerProduct, Multipliers]:
        """The x that minimises Σ (x − point)² / preconditioner, and the resources' multipliers, from a first guess.

        For given multipliers the problem falls apart by product, and x is a clip. What is left is the dual, which is
        concave and piecewise quadratic in the multipliers. Each round is a step of Newton's method on it, with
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
        """The multipliers, all at least zero, that maximise the dual's quadratic piece at x.

        That piece is pull · m − m · H m / 2. It is solved by primal-dual active sets: solve H m = pull for the
        resources that are taken to bind, release those whose multiplier is negative, and add any that is overspent.
        """
        # Only orders between their bounds respond to a multiplier. The rest count a little, to keep H regular.
        responding = self.usage * preconditioner * (((x > self.lower) & (x < self.upper)) + 1e-3)
        identity = jnp.eye(len(multipliers), dtype=x.dtype)
        hessian = jnp.sum(responding[:, None] * self.usage, axis=-1) * (1 + 1e-4 * identity) + 1e-30 * identity
        excess = self.used(x) - self.caps
        pull = excess + jnp.sum(hessian * multipliers, axis=1)

        def revised(_: Array, guess: tuple[Array, Multipliers]) -> tuple[Array, Multipliers]:
            binds = guess[0]
            target = _solved(jnp.where(binds[:, None] & binds, hessian, identity), binds * pull)
            return jnp.where(binds, target > 0, pull > jnp.sum(hessian * target, axis=1)), target

        count = len(multipliers)
        if count <= 2:  # Every case is then settled in as many revisions as there are resources.
            target = jax.lax.fori_loop(0, count, revised, (pull > 0, multipliers), unroll=True)[1]
        else:
            target = jax.lax.fori_loop(0, count + 2, revised, ((multipliers > 0) | (excess > 0), multipliers))[1]
            # Revisions can cycle. If they end downhill, each multiplier moves by itself, which is always uphill.
            is_uphill = jnp.sum(excess * (jnp.maximum(target, 0) - multipliers)) > 0
            target = jnp.where(is_uphill, target, multipliers + excess / jnp.diagonal(hessian))
        return jnp.clip(target, 0, tuning.HIGHEST_MULTIPLIER)

    def pulled_in(self, x: PerProduct) -> PerProduct:
        """x moved towards the floors until it is surely within every resource."""
        room, wanted = self.caps - self.used(self.lower), self.used(x - self.lower)
        kept = jnp.where(wanted > room, jnp.maximum(room, 0) / jnp.maximum(wanted, 1e-30), 1)
        return self.lower + (x - self.lower) * jnp.where(self.usage > 0, kept[:, None], 1).min(axis=0, initial=1)


def _solved(matrix: Array, values: Array) -> Array:
    """Gauss-Jordan elimination on a small positive definite matrix. Written out, it fuses with the rest of a step."""
    table, rows = jnp.column_stack([matrix, values]), jnp.arange(len(values))[:, None]

    def eliminate(at: Array, table: Array) -> Array:
        pivot_row = table[at] / table[at, at]
        return jnp.where(rows == at, pivot_row, table - table[:, at, None] * pivot_row)

    return jax.lax.fori_loop(0, len(values), eliminate, table, unroll=len(values) <= 4)[:, -1]
