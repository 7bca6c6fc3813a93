"""The one compiled loop: anneal and ascend the orders of many candidates, then price them unsmoothed.

Scenarios come in chunks of one width, and every count is a run-time value. So a single compilation serves
each stage of a search, and the working set stays in cache however many scenarios there are.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxnv.smooth.flow import PerProduct
from jaxnv.smooth.model import SmoothModel
from jaxnv.smooth.objective import objective_slopes, objective_terms, unit_stakes, unsmoothed
from jaxnv.solver.primal_dual import allocate_and_climb
from jaxnv.solver.projection import Prices, Region
from jaxnv.solver.task import LANES, Ends, Schedule, Starts, Task, blank_scenarios, chunk_of

# A short memory suits a few dozen steps on a surface that sharpens as it cools.
_DEFAULT_OPTIMIZER = optax.adam(1.0, b1=0.5, b2=0.9, eps=1e-12)
_NEWTON_STEP = 2.5  # in spreads, for a slope of one unit stake: the inverse of a newsvendor's curvature


def ascend(
    tasks: Task, starts: Starts, batches: Any, schedule: Schedule, optimizer: optax.GradientTransformation | None
) -> Ends:
    """Ascend the first `batches` batches of `starts`, whose leading axes are capacity × batch."""

    def one_candidate(start: Starts) -> Ends:
        task = tasks if start.problem is None else _one_of(tasks, start.problem)
        values, short = blank_scenarios(task), jnp.zeros_like(start.orders)
        if task.model.kind == "seller":
            orders, prices, values = allocate_and_climb(task, start, schedule)
        else:
            orders, prices = climb(task, start, schedule, optimizer)
            priced = functools.partial(unsmoothed, orders=orders, stocked=start.stocked)
            values, short = _sum_chunks(priced, task, 0, schedule.chunks_priced, (values, short))
        return Ends(orders, prices, values.reshape(-1, LANES).sum(axis=0), short / schedule.chunks_priced)

    # Under vmap, a line search's branches would copy every scenario for every candidate.
    in_turn = _searches_lines(optimizer) or starts.orders.shape[1] == 1
    each_candidate = functools.partial(jax.lax.map, one_candidate) if in_turn else jax.vmap(one_candidate)

    def one_batch(at: Array, ends: Ends) -> Ends:
        batch = each_candidate(jax.tree.map(lambda leaf: leaf[at], starts))
        return jax.tree.map(lambda every, new: every.at[at].set(new), ends, batch)

    lanes = jnp.zeros((*starts.orders.shape[:2], LANES), starts.orders.dtype)
    return jax.lax.fori_loop(
        0, batches, one_batch, Ends(starts.orders, starts.prices, lanes, jnp.zeros_like(starts.orders))
    )


def _one_of(tasks: Task, problem: Array) -> Task:
    """The scenarios stay where they are, to be fetched a chunk at a time."""
    model, resources, used = jax.tree.map(lambda leaf: leaf[problem], (tasks.model, tasks.resources, tasks.chunks.used))
    return Task(model, tasks.chunks._replace(used=used, problem=problem), resources)


def _searches_lines(optimizer: optax.GradientTransformation | None) -> bool:
    calls: list[Array] = []

    def loss(at: Array) -> Array:
        calls.append(at)
        return at.sum()

    if optimizer is not None:
        rule = optax.with_extra_args_support(optimizer)
        jax.eval_shape(lambda at: rule.update(at, rule.init(at), at, value=at[0], grad=at, value_fn=loss), jnp.ones(2))
    return bool(calls)


def _sum_chunks(term: Callable[[SmoothModel], Any], task: Task, first: Any, count: Any, like: Any) -> Any:
    def add(offset: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(chunk_of(task, jax.lax.rem(first + offset, task.chunks.used))))

    return jax.lax.fori_loop(jnp.zeros_like(count), count, add, jax.tree.map(jnp.zeros_like, like))


def climb(
    task: Task,
    start: Starts,
    schedule: Schedule,
    optimizer: optax.GradientTransformation | None,
    extra: Callable[[PerProduct], Array] | None = None,
) -> tuple[PerProduct, Prices]:
    """The orders reached, and the resources' shadow prices there. `extra` is a further term of profit.

    The optimiser sees orders in spreads and a loss of about unit slope, whatever the problem's units. Projecting
    its steps is not enough under a budget: Adam rescales each coordinate, and would stop wherever all of them
    press on the limit. So it is given the Lagrangian's gradient, which vanishes only at an optimum.
    """
    stocked, spread, stakes = start.stocked, start.spread, unit_stakes(task.model)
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
        progress = jnp.asarray(number, orders.dtype) / jnp.maximum(schedule.steps - 1, 1)
        size = schedule.first_step * (schedule.last_step / schedule.first_step) ** progress**schedule.delay
        cooling = (schedule.last_temperature / schedule.first_temperature) ** progress
        width, ease = schedule.first_temperature * cooling * spread, 2 * size * newton

        def average(term: Callable[..., Array], at: PerProduct, like: Array) -> Array:
            count = schedule.chunks_per_step
            on_chunk = functools.partial(term, orders=at, stocked=stocked, width=width)
            return _sum_chunks(on_chunk, task, number * count, count, like) / count

        def value_at(at: PerProduct) -> Array:
            return average(objective_terms, at, blank_scenarios(task)).sum() + (extra(at) if extra else 0)

        def slopes_at(at: PerProduct) -> PerProduct:
            return average(objective_slopes, at, at) + (stocked * jax.grad(extra)(at) if extra else 0)

        def unblocked(at: PerProduct, slopes: PerProduct) -> PerProduct:
            return jnp.where(jnp.where(slopes < 0, at <= start.lower, at >= start.upper), 0, to_loss * spread * slopes)

        slopes, charge = slopes_at(orders), jnp.zeros_like(orders)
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
                return to_loss * (value_at(at) - jnp.sum(charge * at))

            loss.defjvps(lambda change, _, x: jnp.sum(change * unblocked(within(x), slopes_at(within(x)) - charge)))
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
