"""The shapes that smooth profits work in, and their one matrix product."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
PerProduct = Float[Array, " products"]
PerScenario = Float[Array, " scenarios"]
Grid = Float[Array, "products scenarios"]


def dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")  # A GPU would otherwise keep only ten bits of each factor.
