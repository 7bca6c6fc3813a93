"""What all compiled code shares: the shapes of arrays, the matrix product and the compiler's options."""

from importlib.util import find_spec
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
PerProduct = Float[Array, " products"]
PerScenario = Float[Array, " scenarios"]
Grid = Float[Array, "products scenarios"]


XLA_OPTIONS: dict[str, Any] = {
    # Each core has a call of its own. If XLA also splits each small operation among them, they mostly wait.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,  # It saves a quarter of the time on a processor that has such vectors.
}
# On a CPU this compiles a tenth sooner, and the code runs no slower. What it does to a GPU's code is not known.
if find_spec("jax_plugins") is None:
    XLA_OPTIONS["xla_backend_optimization_level"] = 1


def dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")  # A GPU would otherwise keep only ten bits of each factor.
