"""A model's constraints on the orders of one assortment, differentiable in its numbers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnv.arrays import PerProduct
from jaxnv.core.pytree import SmoothModel
from jaxnv.smooth.variables import as_variables, padded


def on_hand(model: SmoothModel) -> PerProduct:
    """Within the solver, each order includes it."""
    return jnp.zeros_like(model.price) if model.on_hand is None else model.on_hand


def order_bounds(model: SmoothModel, stocked: PerProduct) -> tuple[PerProduct, PerProduct]:
    lower = jnp.zeros_like(model.price) if model.min_order is None else model.min_order
    lower += on_hand(model)
    if model.min_fill_rate is not None and model.profit.fill_floors is not None:
        needed = model.profit.fill_floors(model, stocked)
        lower = jnp.where(needed > lower, needed, lower)
    upper = jnp.full_like(lower, jnp.inf) if model.max_order is None else model.max_order + on_hand(model)
    return jnp.where(stocked > 0, lower, 0), jnp.where(stocked > 0, upper, 0)


def resources(model: SmoothModel) -> tuple[Float[Array, "resources products"], Float[Array, " resources"]]:
    """What a unit uses of each resource, and how much there is. Stock on hand takes up only space."""
    given = [
        (model.cost, model.budget, True),
        (jnp.zeros_like(model.cost) if model.unit_space is None else model.unit_space, model.space, False),
    ]
    given += [(model.products[name], limit, True) for name, limit in sorted(model.resources.items())]
    limited = [
        (use, limit + is_free * jnp.sum(use * on_hand(model))) for use, limit, is_free in given if limit is not None
    ]
    usage = jnp.array([use for use, _ in limited], model.cost.dtype).reshape(len(limited), len(model.cost))
    return usage, jnp.array([limit for _, limit in limited], model.cost.dtype)


def most_affordable(model: SmoothModel) -> PerProduct:
    """The largest order of each product that its own limit and the resources allow."""
    usage, caps = resources(model)
    most = jnp.where(usage > 0, caps[:, None] / jnp.where(usage > 0, usage, 1), jnp.inf).min(axis=0, initial=jnp.inf)
    return most if model.max_order is None else jnp.minimum(most, model.max_order)


def variable_limits(model: SmoothModel, stocked: PerProduct) -> tuple[Array, Array, Array, Array]:
    """The lower and upper bounds of all the variables, what each uses of the resources, and how much there is."""
    (lower, upper), (usage, caps) = order_bounds(model, stocked), resources(model)
    lows, highs = ({name: bounds[side] for name, bounds in model.decision_bounds.items()} for side in (0, 1))
    return as_variables(lower, lows), as_variables(upper, highs), padded(model, usage, 0), caps
