"""The one compiled loop: anneal and ascend the orders of many candidates, then price them unsmoothed.

Scenarios come in chunks of one width, and every count is a run-time value. So a single compilation serves
each stage of a search, and the working set stays in cache however many scenarios there are.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxnv.smooth.flow import PerProduct
from jaxnv.smooth.season import SmoothModel, expected_profit, order_gradient, scenario_profit

LANES = 32  # enough groups of scenarios to estimate a standard error from

# A short memory suits a few dozen steps on a surface that sharpens as it cools.
_DEFAULT_OPTIMIZER = optax.adam(1.0, b1=0.5, b2=0.9, eps=1e-12)


class Chunks(NamedTuple):
    demand: Float[Array, "chunks products width"]
    weights: Float[Array, "chunks width"]  # those of an average chunk sum to 1
    used: Any  # the chunks after these are padding


class Schedule(NamedTuple):
    """One ascent. Step sizes and temperatures are in spreads, and fall geometrically from first to last."""

    steps: int
    chunks_per_step: int  # each step takes the next ones, so that all steps together see many scenarios
    first_step: float
    last_step: float
    first_temperature: float
    last_temperature: float
    chunks_priced: int
    delay: float = 1.0  # above 1, the step size stays large for longer


class Starts(NamedTuple):
    orders: Float[Array, "*batch products"]
    stocked: Float[Array, "*batch products"]
    spread: Float[Array, "*batch products"]


@functools.partial(jax.jit, static_argnames="optimizer")
def ascend(
    model: SmoothModel,
    chunks: Chunks,
    starts: Starts,
    batches: Any,
    schedule: Schedule,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Float[Array, "capacity batch products"], Float[Array, "capacity batch lanes"]]:
    """Ascend the first `batches` batches of `starts`, which are capacity × batch × products.

    Returns the orders, and their weighted profit on the priced chunks, summed in `LANES` interleaved groups.
    """

    def one_candidate(start: Starts) -> tuple[Array, Array]:
        orders = _climb(model, chunks, start, schedule, optimizer)

        def priced(part: SmoothModel) -> Array:
            return scenario_profit(part, orders, start.stocked, None) * part.weights

        profits = _sum_chunks(priced, model, chunks, 0, schedule.chunks_priced, chunks.weights[0])
        return orders, profits.reshape(-1, LANES).sum(axis=0)

    # Under vmap, a line search's branches would copy every scenario for every candidate.
    each_candidate = (
        functools.partial(jax.lax.map, one_candidate) if _searches_lines(optimizer) else jax.vmap(one_candidate)
    )

    def one_batch(at: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        batch = each_candidate(jax.tree.map(lambda leaf: leaf[at], starts))
        return jax.tree.map(lambda every, new: every.at[at].set(new), results, batch)

    profits = jnp.zeros((*starts.orders.shape[:2], LANES), starts.orders.dtype)
    return jax.lax.fori_loop(0, batches, one_batch, (starts.orders, profits))


def _searches_lines(optimizer: optax.GradientTransformation | None) -> bool:
    calls: list[Array] = []

    def loss(at: Array) -> Array:
        calls.append(at)
        return at.sum()

    if optimizer is not None:
        rule = optax.with_extra_args_support(optimizer)
        jax.eval_shape(lambda at: rule.update(at, rule.init(at), at, value=at[0], grad=at, value_fn=loss), jnp.ones(2))
    return bool(calls)


def _sum_chunks(
    term: Callable[[SmoothModel], Array], model: SmoothModel, chunks: Chunks, first: Any, count: Any, like: Array
) -> Array:
    def add(offset: Array, total: Array) -> Array:
        at = jax.lax.rem(first + offset, chunks.used)
        demand, weights = (
            jax.lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)
            for array in (chunks.demand, chunks.weights)
        )
        return total + term(dataclasses.replace(model, demand=demand, weights=weights))

    return jax.lax.fori_loop(jnp.zeros_like(count), count, add, jnp.zeros_like(like))


def _climb(
    model: SmoothModel,
    chunks: Chunks,
    start: Starts,
    schedule: Schedule,
    optimizer: optax.GradientTransformation | None,
) -> PerProduct:
    """The optimiser sees orders in spreads and a loss of about unit slope, whatever the problem's units."""
    stocked, spread = start.stocked, start.spread
    stakes = stocked * spread * (jnp.maximum(model.price, model.cost) + model.shortage_cost - model.salvage)
    to_loss = -jnp.maximum(stocked.sum(), 1) / jnp.maximum(stakes.sum(), 1e-20) / schedule.chunks_per_step
    rule = optax.with_extra_args_support(optimizer or _DEFAULT_OPTIMIZER)

    def step(number: Array, carry: tuple[PerProduct, Any]) -> tuple[PerProduct, Any]:
        position, state = carry
        progress = number.astype(position.dtype) / jnp.maximum(schedule.steps - 1, 1)
        size = schedule.first_step * (schedule.last_step / schedule.first_step) ** progress**schedule.delay
        cooling = (schedule.last_temperature / schedule.first_temperature) ** progress
        width = schedule.first_temperature * cooling * spread

        def total(term: Callable[..., Array], at: PerProduct, like: Array) -> Array:
            first, count = number * schedule.chunks_per_step, schedule.chunks_per_step
            orders = jnp.maximum(at, 0) * spread
            return to_loss * _sum_chunks(
                lambda part: term(part, orders, stocked, width), model, chunks, first, count, like
            )

        def slope(at: PerProduct) -> PerProduct:
            gradient = total(order_gradient, at, at) * spread
            return jnp.where((at <= 0) & (gradient > 0), 0, gradient)

        gradient, extras = slope(position), {}
        if optimizer is not None:
            # Line searches differentiate the loss, and a loop of run-time length has no reverse derivative.
            loss = jax.custom_jvp(lambda at: total(expected_profit, at, to_loss))
            loss.defjvps(lambda change, _, at: jnp.sum(slope(at) * change))
            extras = {"value": loss(position), "grad": gradient, "value_fn": loss}
        update, state = rule.update(gradient, state, position, **extras)
        moved = position + size * jnp.asarray(update, position.dtype)
        return stocked * jnp.maximum(jnp.where(jnp.isfinite(moved), moved, position), 0), state

    position = start.orders / spread
    carry = (position, rule.init(position))
    return jax.lax.fori_loop(jnp.zeros_like(schedule.steps), schedule.steps, step, carry)[0] * spread
