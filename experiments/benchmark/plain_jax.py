"""What the author of a profit function could write in JAX: Adam on every assortment, mapped over a sweep's points."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

STEPS, MINIBATCH = 40, 256


def best_orders(profit: Callable[..., Any], columns: dict[str, np.ndarray], demand: np.ndarray) -> np.ndarray:
    """`columns` are points × products, and `demand` is scenarios × products. Each of two threads takes half."""
    halves = [{name: np.array_split(each, 2)[half] for name, each in columns.items()} for half in range(2)]
    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(lambda own: np.array(_best_orders(profit, own, demand), float), halves)))


@partial(jax.jit, static_argnums=0)
def _best_orders(profit: Callable[..., Any], columns: dict[str, jax.Array], demand: jax.Array) -> jax.Array:
    assortments = jnp.array(list(itertools.product([0.0, 1.0], repeat=demand.shape[1]))[1:])
    mean, spread, adam = (
        demand.mean(axis=0),
        demand.std(axis=0),
        optax.adam(optax.cosine_decay_schedule(1.0, STEPS), b1=0.5, b2=0.9),
    )
    minibatches = demand[jnp.arange(STEPS * MINIBATCH) % len(demand)].reshape(STEPS, MINIBATCH, -1)

    def solved(products: dict[str, jax.Array], stocked: jax.Array) -> tuple[jax.Array, jax.Array]:
        def orders_at(position: jax.Array) -> jax.Array:
            return stocked * jnp.maximum(mean + spread * position, 0)

        def mean_profit(position: jax.Array, some: jax.Array, plus: Any) -> jax.Array:
            return jax.vmap(lambda each: profit(orders_at(position), stocked, each, products, plus))(some).mean()

        def step(carry: Any, some: jax.Array) -> tuple[Any, None]:
            slope = jax.grad(mean_profit)(
                carry[0], some, lambda x: 0.05 * spread * jax.nn.softplus(x / (0.05 * spread))
            )
            update, state = adam.update(-slope, carry[1])
            return (carry[0] + update, state), None

        position = jax.lax.scan(step, (0 * mean, adam.init(mean)), minibatches)[0][0]
        return orders_at(position), mean_profit(position, demand, jax.nn.relu)

    def at_a_point(products: dict[str, jax.Array]) -> jax.Array:
        orders, profits = jax.vmap(partial(solved, products))(assortments)
        return orders[profits.argmax()]

    return jax.lax.map(at_a_point, columns)
