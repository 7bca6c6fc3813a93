"""A user's function with its scenarios on the last axis, against JAX's own vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnv.smooth.vectorising import over_last_axis

MATRIX = np.arange(16.0, dtype=np.float32).reshape(4, 4) / 16
FUNCTIONS = {
    "sums and broadcasts": lambda q, d: (q * (d.sum() - d) / (q.sum() + 1)).sum(),
    "a matrix": lambda q, d: jnp.minimum(q, d + jnp.maximum(d - q, 0) @ MATRIX) @ q,
    "indices and sorting": lambda q, d: jnp.sort(d * q)[1] + jnp.cumsum(d)[2] * q[jnp.argmax(d)],
    "counts and flags": lambda q, d: jnp.where((d > q).sum() > 1, q[0], q[1] * d[0]) + (d > 2).all(),
    "a loop": lambda q, d: jax.lax.scan(lambda left, each: (jnp.maximum(left - each, 0) + 1, left), q.sum(), d)[
        1
    ].sum(),
    "a branch": lambda q, d: jax.lax.cond(d[0] > 2, lambda: q @ d, lambda: jax.nn.softplus(q - d).mean()),
    "no demand": lambda q, d: q.prod(),
    "pairs": lambda q, d: jnp.minimum(q[:, None], d).sum(axis=0).max(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_are_those_of_vmap(name):
    rng = np.random.default_rng(0)
    orders, demand = rng.uniform(1, 4, (3, 4)), rng.uniform(0, 5, (4, 32))

    def results(mapped):
        def total(own):
            return mapped(lambda each: FUNCTIONS[name](own, each), demand) @ jnp.arange(32.0)

        return jax.jit(jax.vmap(jax.value_and_grad(total)))(orders)

    theirs = results(lambda function, values: jax.vmap(function, -1)(values))
    for ours, wanted in zip(results(over_last_axis), theirs, strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=1e-4, atol=1e-3)


def test_a_lone_product_sends_itself_no_customers_however_small_the_guard():
    stocked, demand = jnp.array([0.0, 1, 0]), np.random.default_rng(0).uniform(5, 9, (3, 32))

    def arrivals(order, wanted):
        moving = 0.7 * stocked * (wanted - order) / (stocked.sum() - stocked + 1e-9)
        return stocked @ (moving.sum() - moving)

    value, slope = jax.jit(jax.value_and_grad(lambda q: over_last_axis(lambda d: arrivals(q, d), demand).sum()))(1.3)
    assert (value, slope) == (0, 0)
