"""The best orders of one assortment as a pure function, differentiated through its optimality conditions."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike

from jaxnv.arrays import PerProduct, dot
from jaxnv.core.pytree import SmoothModel
from jaxnv.smooth.guess import first_guess
from jaxnv.smooth.limits import order_bounds, resources
from jaxnv.smooth.objective import objective_slopes
from jaxnv.smooth.tracing import Closure
from jaxnv.solver import tuning
from jaxnv.solver.ascent.climb import climb
from jaxnv.solver.ascent.projection import Multipliers
from jaxnv.solver.ascent.task import Chunks, Starts, Task, for_optimizer
from jaxnv.solver.schedule import Schedule

Extra = Callable[[PerProduct], Array]


@functools.partial(jax.jit, static_argnames=("extra", "optimizer"))
def optimum(
    model: SmoothModel,
    stocked: PerProduct,
    temperature: ArrayLike,
    start: PerProduct | None,
    extra: Closure | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[PerProduct, Multipliers]:
    """The orders, and the resources' multipliers."""
    (lower, upper), (usage, caps) = order_bounds(model, stocked), resources(model)
    # The unknowns are orders in demand scales and multipliers in typical unit profits. Units do not move a root.
    usual, demand_scale, unit_profits = jax.lax.stop_gradient(first_guess(model, stocked))
    model, own_ascent = dataclasses.replace(model, unit_profits=unit_profits), model.profit.ascent
    term = None if extra is None else extra.function
    typical = unit_profits.mean() / jax.lax.stop_gradient(jnp.where(usage.any(axis=1), usage.mean(axis=1), 1))
    usage, caps, bandwidth = usage * typical[:, None], caps * typical, model.spread * temperature
    reach = jax.lax.stop_gradient(jnp.where(usage.any(axis=1), dot(usage, demand_scale), 1))
    batch, count = max(tuning.JACOBIAN_CELLS // model.demand.size, 1), len(stocked)

    def within(orders: PerProduct) -> PerProduct:
        return jnp.where(orders <= lower, lower, jnp.where(orders >= upper, upper, orders))

    def conditions(unknowns: Array) -> Array:
        """Karush, Kuhn and Tucker's, as the distance that a projected gradient step would move."""
        orders, multipliers = unknowns[:count] * demand_scale, unknowns[count:]
        slopes = objective_slopes(model, orders, stocked, bandwidth) - dot(multipliers, usage)
        slopes += jax.grad(term)(orders) if term else 0
        step, excess = slopes / unit_profits, (dot(usage, orders) - caps) / reach
        target = orders + step * demand_scale
        moved = jnp.where((target > lower) & (target < upper), step, (within(target) - orders) / demand_scale)
        return jnp.concatenate([moved, jnp.where(multipliers + excess > 0, excess, -multipliers)])

    def solve(conditions: Callable[[Array], Array], unknowns: Array) -> Array:
        task = Task(
            model,
            Chunks(model.demand[None], model.weights[None], 1, jax.tree.map(lambda each: each[None], model.random)),
            None,
        )
        task = task._replace(resources=(usage, caps)) if len(caps) else task
        fine = temperature * jnp.mean(model.spread / demand_scale)
        first_step, warm = (0.5, jnp.maximum(fine, 0.25)) if start is None else (3 * fine, fine)
        schedule = Schedule(
            steps=tuning.IMPLICIT_STEPS,
            first_step=first_step,
            last_step=0.05 * fine,
            first_temperature=warm,
            last_temperature=fine,
        )

        def ascend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            unknowns, _, ascents = state
            at = Starts(unknowns[:count] * demand_scale, stocked, demand_scale, lower, upper, unknowns[count:])
            if own_ascent is not None and extra is None and optimizer is None:
                orders, multipliers, _ = own_ascent.run(task, at, schedule._replace(steps=own_ascent.steps_to_converge))
            else:
                orders, multipliers, _ = climb(task, at, for_optimizer(schedule, optimizer), optimizer, term)
            unknowns = jnp.concatenate([orders / demand_scale, multipliers])
            if model.profit.differentiation.secant_reach is not None:
                # A Newton step would cost two gradients for each product.
                return unknowns, jnp.zeros_like(unknowns[0]), ascents + 1
            return *_newton(conditions, unknowns, batch), ascents + 1

        state = (unknowns, jnp.asarray(jnp.inf, unknowns.dtype), jnp.asarray(0))
        return jax.lax.while_loop(
            lambda state: (state[1] > tuning.NEAR_A_ROOT) & (state[2] < tuning.MOST_ASCENTS), ascend, state
        )[0]

    guess = jax.lax.stop_gradient(
        jnp.concatenate([(usual if start is None else start) / demand_scale, jnp.zeros_like(caps)])
    )
    root = jax.lax.custom_root(conditions, guess, solve, functools.partial(_solve_linear, batch=batch))
    orders = root[:count] * demand_scale
    orders += jax.lax.stop_gradient(within(orders) - orders)  # rounding must not carry it past a bound
    possible = (lower <= upper).all() & (dot(usage, lower) <= caps * (1 + 1e-6)).all()
    return jnp.where(possible, orders, jnp.nan), root[count:] * typical


def _solve_linear(linear: Callable[[Array], Array], value: Array, batch: int) -> Array:
    identity = jnp.eye(len(value), dtype=value.dtype)
    matrix = jax.lax.map(linear, identity, batch_size=min(batch, len(value))).T
    # Where profit is flat in an order, the conditions do not fix it, and the matrix is singular.
    return jnp.linalg.solve(matrix - jnp.finfo(value.dtype).eps ** 0.75 * identity, value)


def _newton(conditions: Callable[[Array], Array], unknowns: Array, batch: int) -> tuple[Array, Array]:
    """The root, and the size of its residual. The ascent ends near it, and derivatives need it exactly."""
    enough = 10 * jnp.finfo(unknowns.dtype).eps ** 0.85

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        unknowns, _, steps = state
        residual, linear = jax.linearize(conditions, unknowns)
        change = _solve_linear(linear, residual, batch)
        trials = unknowns - jnp.array(tuning.NEWTON_LENGTHS, unknowns.dtype)[:, None] * change / jnp.maximum(
            jnp.abs(change).max(), 1
        )
        sizes = jnp.nan_to_num(jax.lax.map(lambda trial: jnp.linalg.norm(conditions(trial)), trials), nan=jnp.inf)
        size = jnp.linalg.norm(residual)
        better = sizes.min() < size
        steps = jnp.where(better, steps + 1, tuning.MOST_NEWTON_STEPS)
        return jnp.where(better, trials[sizes.argmin()], unknowns), jnp.minimum(sizes.min(), size), steps

    state = (unknowns, jnp.asarray(jnp.inf, unknowns.dtype), jnp.asarray(0))
    return jax.lax.while_loop(lambda state: (state[1] > enough) & (state[2] < tuning.MOST_NEWTON_STEPS), step, state)[
        :2
    ]
