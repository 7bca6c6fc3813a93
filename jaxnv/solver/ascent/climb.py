"""One candidate's ascent: Optax's steps on the smooth objective, cooled as they go and kept within the limits."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxnv.arrays import PerProduct
from jaxnv.smooth.objective import objective_slopes, objective_terms, unit_profits_of
from jaxnv.solver import tuning
from jaxnv.solver.ascent.projection import Multipliers, Region
from jaxnv.solver.ascent.task import Starts, Task, blank_scenarios, repeated, sum_over_chunks
from jaxnv.solver.schedule import Schedule

_DEFAULT_OPTIMIZER = optax.adam(**tuning.ADAM)


class _Iterate(NamedTuple):
    orders: PerProduct
    multipliers: Multipliers
    mean_multipliers: Multipliers
    gradient: PerProduct
    state: Any  # the optimiser's


def climb(
    task: Task,
    start: Starts,
    schedule: Schedule,
    optimizer: optax.GradientTransformation | None,
    extra: Callable[[PerProduct], Array] | None = None,
) -> tuple[PerProduct, Multipliers, PerProduct]:
    """The orders reached, the resources' multipliers there, and the slopes that the last step followed.

    `extra` is a further term of profit.

    The optimiser sees orders in demand scales and a loss of about unit slope, whatever the problem's units. Projecting
    its steps is not enough under a budget: Adam rescales each coordinate, and would stop wherever all of them
    press on the limit. So it is given the Lagrangian's gradient, which vanishes only at an optimum.
    """
    stocked, scale, unit_profits = start.stocked, start.demand_scale, unit_profits_of(task.model)
    to_loss = -jnp.maximum(stocked.sum(), 1) / jnp.maximum(jnp.sum(stocked * scale * unit_profits), 1e-20)
    rule = optax.with_extra_args_support(optimizer or _DEFAULT_OPTIMIZER)
    region = None if task.resources is None else Region(start.lower, start.upper, *task.resources)
    newton = tuning.NEWTON_STEP * stocked * scale / unit_profits

    def position_of(orders: PerProduct) -> PerProduct:
        """In JAX's default precision, which is that of any constant in the optimiser's state."""
        return (orders / scale).astype(float)

    def stepped(
        orders: PerProduct, change: PerProduct, preconditioner: PerProduct, multipliers: Multipliers, rounds: int
    ) -> PerProduct:
        """The nearest feasible orders that still use up each resource that has a multiplier."""
        if region is not None:
            change, _ = region.around(orders).project(
                change + preconditioner * region.charge(multipliers), preconditioner, multipliers, rounds
            )
        return jnp.clip(orders + change, start.lower, start.upper)

    def step(number: Array, before: _Iterate) -> _Iterate:
        orders, multipliers, mean_multipliers, _, state = before
        progress = schedule.progress(jnp.asarray(number, orders.dtype))
        size, bandwidth = schedule.step_size(progress), schedule.temperature(progress) * scale
        preconditioner = 2 * size * newton

        def average(term: Callable[..., Array], at: PerProduct, like: Array) -> Array:
            count = schedule.chunks_per_step
            on_chunk = functools.partial(term, orders=at, stocked=stocked, bandwidth=bandwidth)
            return sum_over_chunks(on_chunk, task, number * count, count, like) / count

        def value_at(at: PerProduct) -> Array:
            return average(objective_terms, at, blank_scenarios(task)).sum() + (extra(at) if extra else 0)

        def slopes_at(at: PerProduct) -> PerProduct:
            return average(objective_slopes, at, at) + (stocked * jax.grad(extra)(at) if extra else 0)

        def unblocked(at: PerProduct, slopes: PerProduct) -> PerProduct:
            return jnp.where(jnp.where(slopes < 0, at <= start.lower, at >= start.upper), 0, to_loss * scale * slopes)

        slopes, charge = slopes_at(orders), jnp.zeros_like(orders)
        if region is not None:
            _, multipliers = region.around(orders).project(
                preconditioner * slopes, preconditioner, multipliers, rounds=2
            )
            charge = region.charge(multipliers)
        gradient, extras = unblocked(orders, slopes - charge).astype(float), {}
        if optimizer is not None:

            def within(position: PerProduct) -> PerProduct:
                return jnp.clip(position.astype(scale.dtype) * scale, start.lower, start.upper)

            # Line searches differentiate the loss, and a loop of run-time length has no reverse derivative.
            @jax.custom_jvp
            def loss(position: PerProduct) -> Array:
                at = within(position)
                return (to_loss * (value_at(at) - jnp.sum(charge * at))).astype(float)

            loss.defjvps(lambda change, _, x: jnp.sum(change * unblocked(within(x), slopes_at(within(x)) - charge)))
            extras = {"value": loss(position_of(orders)), "grad": gradient, "value_fn": loss}
        update, state = rule.update(gradient, state, position_of(orders), **extras)
        change = size * scale * jnp.asarray(update, orders.dtype)
        orders = stepped(orders, jnp.where(jnp.isfinite(change), change, 0), preconditioner, multipliers, rounds=1)
        # At a kink the multipliers swing from step to step, and it is their mean that is the shadow price.
        mean_multipliers += (multipliers - mean_multipliers) * 3 / (number + 3)
        return _Iterate(orders, multipliers, mean_multipliers, gradient.astype(orders.dtype), state)

    orders = stepped(start.orders, jnp.zeros_like(scale), newton, start.multipliers, rounds=4)
    first = _Iterate(orders, start.multipliers, start.multipliers, 0 * orders, rule.init(position_of(orders)))
    last = repeated(schedule.steps - schedule.steps_skipped, step, first)
    orders = last.orders if region is None else region.pulled_in(last.orders)
    return orders, last.mean_multipliers, last.gradient / (to_loss * scale)
