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

from jaxnv.smooth.flow import PerProduct, PerScenario
from jaxnv.smooth.risk import SmoothRisk
from jaxnv.smooth.season import SmoothModel, order_gradient, scenario_profit
from jaxnv.solver.projection import Prices, Region

LANES = 32  # enough groups of scenarios to estimate a standard error from

# A short memory suits a few dozen steps on a surface that sharpens as it cools.
_DEFAULT_OPTIMIZER = optax.adam(1.0, b1=0.5, b2=0.9, eps=1e-12)
_NEWTON_STEP = 2.5  # in spreads, for a slope of one unit stake: the inverse of a newsvendor's curvature


class Chunks(NamedTuple):
    demand: Float[Array, "chunks products width"]
    weights: Float[Array, "chunks width"]  # those of an average chunk sum to 1
    used: Any  # the chunks after these are padding


class Task(NamedTuple):
    """What all candidates share. A part that is None is compiled out."""

    model: SmoothModel
    chunks: Chunks
    risk: SmoothRisk | None
    resources: tuple[Float[Array, "2 products"], Prices] | None  # usage and caps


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
    lower: Float[Array, "*batch products"]
    upper: Float[Array, "*batch products"]
    prices: Float[Array, "*batch 2"]  # of the resources; where one is above zero, the start is made to use it up


class Ends(NamedTuple):
    orders: Float[Array, "*batch products"]
    prices: Float[Array, "*batch 2"]
    lanes: Float[Array, "*batch lanes"]  # the weighted objective on the priced chunks, in interleaved groups


@functools.partial(jax.jit, static_argnames="optimizer")
def ascend(
    task: Task, starts: Starts, batches: Any, schedule: Schedule, optimizer: optax.GradientTransformation | None
) -> Ends:
    """Ascend the first `batches` batches of `starts`, whose leading axes are capacity × batch."""

    def one_candidate(start: Starts) -> Ends:
        orders, prices = _climb(task, start, schedule, optimizer)
        priced = functools.partial(_values, task.risk, orders=orders, stocked=start.stocked, width=None)
        values = _sum_chunks(priced, task, 0, schedule.chunks_priced, task.chunks.weights[0])
        return Ends(orders, prices, values.reshape(-1, LANES).sum(axis=0))

    # Under vmap, a line search's branches would copy every scenario for every candidate.
    each_candidate = (
        functools.partial(jax.lax.map, one_candidate) if _searches_lines(optimizer) else jax.vmap(one_candidate)
    )

    def one_batch(at: Array, ends: Ends) -> Ends:
        batch = each_candidate(jax.tree.map(lambda leaf: leaf[at], starts))
        return jax.tree.map(lambda every, new: every.at[at].set(new), ends, batch)

    lanes = jnp.zeros((*starts.orders.shape[:2], LANES), starts.orders.dtype)
    return jax.lax.fori_loop(0, batches, one_batch, Ends(starts.orders, starts.prices, lanes))


def _searches_lines(optimizer: optax.GradientTransformation | None) -> bool:
    calls: list[Array] = []

    def loss(at: Array) -> Array:
        calls.append(at)
        return at.sum()

    if optimizer is not None:
        rule = optax.with_extra_args_support(optimizer)
        jax.eval_shape(lambda at: rule.update(at, rule.init(at), at, value=at[0], grad=at, value_fn=loss), jnp.ones(2))
    return bool(calls)


def _sum_chunks(term: Callable[[SmoothModel], Array], task: Task, first: Any, count: Any, like: Array) -> Array:
    def add(offset: Array, total: Array) -> Array:
        at = jax.lax.rem(first + offset, task.chunks.used)
        demand, weights = (
            jax.lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)
            for array in (task.chunks.demand, task.chunks.weights)
        )
        return total + term(dataclasses.replace(task.model, demand=demand, weights=weights))

    return jax.lax.fori_loop(jnp.zeros_like(count), count, add, jnp.zeros_like(like))


def _unit_stakes(model: SmoothModel) -> PerProduct:
    return jnp.maximum(model.price, model.cost) + model.shortage_cost - model.salvage


def _money_width(model: SmoothModel, stocked: PerProduct, width: PerProduct) -> Array:
    return jnp.linalg.norm(stocked * width * _unit_stakes(model)) + 1e-12


def _values(
    risk: SmoothRisk | None, model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct | None
) -> PerScenario:
    """Terms that sum to the objective on one chunk."""
    profits = scenario_profit(model, orders, stocked, width)
    if risk is not None:
        profits = risk.values(profits, model.weights, None if width is None else _money_width(model, stocked, width))
    return profits * model.weights


def _slopes(
    risk: SmoothRisk | None, model: SmoothModel, orders: PerProduct, stocked: PerProduct, width: PerProduct
) -> PerProduct:
    if risk is not None:
        profits = scenario_profit(model, orders, stocked, width)
        weights = risk.weights(profits, model.weights, _money_width(model, stocked, width))
        model = dataclasses.replace(model, weights=weights)
    return order_gradient(model, orders, stocked, width)


def _climb(
    task: Task, start: Starts, schedule: Schedule, optimizer: optax.GradientTransformation | None
) -> tuple[PerProduct, Prices]:
    """The orders reached, and the resources' shadow prices there.

    The optimiser sees orders in spreads and a loss of about unit slope, whatever the problem's units. Projecting
    its steps is not enough under a budget: Adam rescales each coordinate, and would stop wherever all of them
    press on the limit. So it is given the Lagrangian's gradient, which vanishes only at an optimum.
    """
    stocked, spread, stakes = start.stocked, start.spread, _unit_stakes(task.model)
    to_loss = -jnp.maximum(stocked.sum(), 1) / jnp.maximum(jnp.sum(stocked * spread * stakes), 1e-20)
    rule = optax.with_extra_args_support(optimizer or _DEFAULT_OPTIMIZER)
    region = None if task.resources is None else Region(start.lower, start.upper, *task.resources)
    newton = _NEWTON_STEP * stocked * spread / stakes

    def stepped(orders: PerProduct, change: PerProduct, ease: PerProduct, prices: Prices, rounds: int) -> PerProduct:
        """The nearest feasible orders that still use up each resource that has a price."""
        if region is not None:
            change, _ = region.around(orders).project(change + ease * region.charge(prices), ease, prices, rounds)
        return jnp.clip(orders + change, start.lower, start.upper)

    def step(number: Array, carry: tuple[PerProduct, Prices, Prices, Any]) -> tuple[PerProduct, Prices, Prices, Any]:
        orders, prices, mean_prices, state = carry
        progress = number.astype(orders.dtype) / jnp.maximum(schedule.steps - 1, 1)
        size = schedule.first_step * (schedule.last_step / schedule.first_step) ** progress**schedule.delay
        cooling = (schedule.last_temperature / schedule.first_temperature) ** progress
        width, ease = schedule.first_temperature * cooling * spread, 2 * size * newton

        def average(term: Callable[..., Array], at: PerProduct, like: Array) -> Array:
            count = schedule.chunks_per_step
            on_chunk = functools.partial(term, task.risk, orders=at, stocked=stocked, width=width)
            return _sum_chunks(on_chunk, task, number * count, count, like) / count

        def unblocked(at: PerProduct, slopes: PerProduct) -> PerProduct:
            return jnp.where(jnp.where(slopes < 0, at <= start.lower, at >= start.upper), 0, to_loss * spread * slopes)

        slopes, charge = average(_slopes, orders, orders), jnp.zeros_like(orders)
        if region is not None:
            _, prices = region.around(orders).project(ease * slopes, ease, prices, rounds=2)
            charge = region.charge(prices)
        gradient, extras = unblocked(orders, slopes - charge), {}
        if optimizer is not None:

            def within(position: PerProduct) -> PerProduct:
                return jnp.clip(position * spread, start.lower, start.upper)

            # Line searches differentiate the loss, and a loop of run-time length has no reverse derivative.
            @jax.custom_jvp
            def loss(position: PerProduct) -> Array:
                at = within(position)
                return to_loss * (average(_values, at, task.chunks.weights[0]).sum() - jnp.sum(charge * at))

            loss.defjvps(
                lambda change, _, x: jnp.sum(change * unblocked(within(x), average(_slopes, within(x), x) - charge))
            )
            extras = {"value": loss(orders / spread), "grad": gradient, "value_fn": loss}
        update, state = rule.update(gradient, state, orders / spread, **extras)
        change = size * spread * jnp.asarray(update, orders.dtype)
        orders = stepped(orders, jnp.where(jnp.isfinite(change), change, 0), ease, prices, rounds=1)
        # At a kink the prices swing from step to step, and it is their mean that is the shadow price.
        return orders, prices, mean_prices + (prices - mean_prices) * 3 / (number + 3), state

    orders = stepped(start.orders, jnp.zeros_like(spread), newton, start.prices, rounds=4)
    carry = (orders, start.prices, start.prices, rule.init(orders / spread))
    orders, _, prices, _ = jax.lax.fori_loop(jnp.zeros_like(schedule.steps), schedule.steps, step, carry)
    return orders if region is None else region.pulled_in(orders), prices
