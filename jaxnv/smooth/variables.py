"""A plan as one vector of *variables*: its orders, and then the entries of any other decisions, in order of name."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import PerProduct
from jaxnv.core.pytree import SmoothModel


def as_variables(orders: Any, decisions: Mapping[str, Any], xp: Any = jnp) -> Any:
    return xp.concatenate([orders, *(xp.ravel(decisions[name]) for name in sorted(decisions))])


def split_variables(variables: Any, like: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The orders, and decisions of the same shapes as these. It takes NumPy's arrays or JAX's."""
    first = products = len(variables) - sum(np.size(each) for each in like.values())
    decisions = {}
    for name in sorted(like):
        decisions[name] = variables[first : first + np.size(like[name])].reshape(np.shape(like[name]))
        first += np.size(like[name])
    return variables[:products], {name: decisions[name] for name in like}


def padded(model: SmoothModel, values: Array, filling: float) -> Array:
    """Values for the products on the last axis, followed by this for each entry of a decision that is free to move."""
    entries = sum(np.size(low) for low, _ in model.decision_bounds.values())
    return jnp.concatenate([values, jnp.full((*values.shape[:-1], entries), filling, values.dtype)], axis=-1)


def sizes_of(model: SmoothModel, variables: Array, demand: PerProduct) -> Array:
    """The rough magnitude of each variable. One that is zero takes that of its like, or else mean `demand` or 1."""

    def magnitude(values: Array, otherwise: Any) -> Array:
        values = jnp.abs(values)
        is_real = values > 1e-6 * values.max()
        return jnp.where(
            is_real, values, jnp.where(is_real.any(), values.sum() / jnp.maximum(is_real.sum(), 1), otherwise)
        )

    orders, decisions = split_variables(variables, model.decisions)
    sizes = {}
    for name, (low, high) in model.decision_bounds.items():
        sizes[name] = magnitude(decisions[name], jnp.where(jnp.isfinite(high - low), high - low, 1))
    return as_variables(
        magnitude(jnp.where(orders > 1e-9 * demand, orders, 0), jnp.where(demand > 0, demand, 1)), sizes
    )


def widths_for(model: SmoothModel, orders: PerProduct) -> PerProduct:
    """The unit of a temperature near orders of this size. Demand's own spread may be that of a whole market."""
    return jnp.minimum(model.spread, 0.5 * orders)
