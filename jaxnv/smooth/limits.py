"""A model's constraints on the orders of one assortment, differentiable in its numbers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.smooth.flow import PerProduct, dot
from jaxnv.smooth.model import SmoothModel
from jaxnv.smooth.season import first_choices

_NEWTON_STEPS = 24  # each at least halves the shortfall or the slope


def order_bounds(model: SmoothModel, stocked: PerProduct) -> tuple[PerProduct, PerProduct]:
    lower = jnp.zeros_like(model.price) if model.min_order is None else model.min_order
    if model.min_fill_rate is not None and model.kind != "review":
        needed = _fill_floors(model, stocked, model.min_fill_rate)
        lower = jnp.where(needed > lower, needed, lower)
    upper = jnp.full_like(lower, jnp.inf) if model.max_order is None else model.max_order
    return jnp.where(stocked > 0, lower, 0), jnp.where(stocked > 0, upper, 0)


def resources(model: SmoothModel) -> tuple[Float[Array, "2 products"], Float[Array, " 2"]]:
    """What a unit uses of the budget and of the space, and how much there is. Nothing uses one that is absent."""
    pairs = ((model.cost, model.budget), (model.unit_space, model.space))
    usage = [jnp.zeros_like(model.cost) if cap is None or each is None else each for each, cap in pairs]
    return jnp.stack(usage), jnp.array([1.0 if cap is None else cap for _, cap in pairs], model.cost.dtype)


def _fill_floors(model: SmoothModel, stocked: PerProduct, rates: PerProduct) -> PerProduct:
    """The least Q with E[min(Q, first)] ≥ rate × E[first]. Newton's method climbs to it from below."""
    first, _ = first_choices(model, stocked)

    def step(orders: PerProduct, first: Array, weights: Array, rates: Array) -> PerProduct:
        reached = first >= orders[:, None]
        shortfall = dot(rates[:, None] * first - jnp.where(reached, orders[:, None], first), weights)
        slope = dot(reached.astype(first.dtype), weights)
        return orders + jnp.where(slope > 0, shortfall, 0) / jnp.where(slope > 0, slope, 1)

    fixed = jax.lax.stop_gradient((first, model.weights, rates))
    orders = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, orders: step(orders, *fixed), jnp.zeros_like(rates))
    return step(orders, first, model.weights, rates)  # at the root, one more step has the root's derivative
