"""The best orders of one assortment as a pure function, differentiated through its optimality conditions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike

from jaxnv.problem.problem import Problem
from jaxnv.smooth.flow import PerProduct, dot
from jaxnv.smooth.limits import order_bounds, resources
from jaxnv.smooth.model import SmoothModel, per_product, smooth_model
from jaxnv.smooth.objective import objective_slopes, unit_stakes
from jaxnv.smooth.season import first_choices
from jaxnv.solver.ascent import climb
from jaxnv.solver.primal_dual import allocate_and_climb
from jaxnv.solver.projection import Prices
from jaxnv.solver.task import Chunks, Schedule, Starts, Task, for_optimizer

Extra = Callable[[PerProduct], Array]

_STEPS = 50
_PRIMAL_DUAL_STEPS = 800
_MOST_ASCENTS = 4
_MOST_NEWTON_STEPS = 12
_LENGTHS = (1.0, 0.4, 0.1, 0.01)  # of a Newton step
_NEAR = 1e-3  # a residual above this calls for another ascent
_CELLS_AT_ONCE = 2**20


def optimal_orders(
    model: SmoothModel | Problem,
    stocked: ArrayLike | None = None,
    *,
    temperature: ArrayLike = 0.05,
    extra: Extra | None = None,
    start: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> PerProduct:
    """The orders that maximise an assortment's smooth objective, within its budget, space, limits and fill rates.

    It is pure, so it works under `jit`, `vmap` and `grad`. Derivatives come from the implicit function theorem
    and not from the steps taken. Packs are ignored. If the limits cannot all be met, the orders are NaN.

    Args:
        model: a problem, or `smooth_model(problem)` to vary or differentiate its numbers.
        stocked: true or 1 for each product in the assortment; all of them by default.
        temperature: as for `smooth_profit`.
        extra: a smooth function from the orders to a further profit. What it closes over is differentiable too.
        start: orders near the optimum that is wanted, as profit can have several. The default is the newsvendor's.
        optimizer: as for `solve`.

    >>> import jaxnv
    >>> bread = {"name": "bread", "price": 3, "cost": 1, "mean": 50, "std": 10}
    >>> model = smooth_model(Problem(bread, jaxnv.Distribution("normal")))
    >>> round(float(jax.grad(lambda model: optimal_orders(model)[0])(model).price[0]), 1)
    3.1
    """
    model = smooth_model(model) if isinstance(model, Problem) else model
    mask = jnp.ones_like(model.price) if stocked is None else per_product(model, stocked)
    start = None if start is None else per_product(model, start)
    return optimum(model, mask, temperature, start, extra=extra, optimizer=optimizer)[0]


@functools.partial(jax.jit, static_argnames=("extra", "optimizer"))
def optimum(
    model: SmoothModel,
    stocked: PerProduct,
    temperature: ArrayLike,
    start: PerProduct | None,
    extra: Extra | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[PerProduct, Prices]:
    """The orders, and the shadow prices of budget and space."""
    (lower, upper), (usage, caps) = order_bounds(model, stocked), resources(model)
    # The unknowns are orders in spreads and prices in typical stakes. The root does not depend on such units.
    usual, spread = jax.lax.stop_gradient(_newsvendor_orders(model, stocked))
    stakes = jax.lax.stop_gradient(unit_stakes(model))
    typical = stakes.mean() / jax.lax.stop_gradient(jnp.where(usage.any(axis=1), usage.mean(axis=1), 1))
    usage, caps, width = usage * typical[:, None], caps * typical, model.spread * temperature
    reach = jax.lax.stop_gradient(jnp.where(usage.any(axis=1), dot(usage, spread), caps))
    batch = max(_CELLS_AT_ONCE // model.demand.size, 1)

    def within(orders: PerProduct) -> PerProduct:
        return jnp.where(orders <= lower, lower, jnp.where(orders >= upper, upper, orders))

    def conditions(unknowns: Array) -> Array:
        """Karush, Kuhn and Tucker's, as the distance that a projected gradient step would move."""
        orders, prices = unknowns[:-2] * spread, unknowns[-2:]
        slopes = objective_slopes(model, orders, stocked, width) - dot(prices, usage)
        slopes += jax.grad(extra)(orders) if extra else 0
        step, excess = slopes / stakes, (dot(usage, orders) - caps) / reach
        target = orders + step * spread
        moved = jnp.where((target > lower) & (target < upper), step, (within(target) - orders) / spread)
        return jnp.concatenate([moved, jnp.where(prices + excess > 0, excess, -prices)])

    def solve(conditions: Callable[[Array], Array], unknowns: Array) -> Array:
        task = Task(model, Chunks(model.demand[None], model.weights[None], 1), None)
        task = task if model.budget is None and model.space is None else task._replace(resources=(usage, caps))
        fine = temperature * jnp.mean(model.spread / spread)
        first_step, warm = (0.5, jnp.maximum(fine, 0.25)) if start is None else (3 * fine, fine)
        schedule: Any = Schedule(_STEPS, 1, first_step, 0.05 * fine, warm, fine, 1)  # type: ignore[arg-type]

        def ascend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            unknowns, _, ascents = state
            at = Starts(unknowns[:-2] * spread, stocked, spread, lower, upper, unknowns[-2:])
            if model.kind == "seller" and extra is None and optimizer is None:
                orders, prices, _ = allocate_and_climb(task, at, schedule._replace(steps=_PRIMAL_DUAL_STEPS))
            else:
                orders, prices = climb(task, at, for_optimizer(schedule, optimizer), optimizer, extra)
            unknowns = jnp.concatenate([orders / spread, prices])
            if model.kind != "season":  # a Newton step would cost two gradients for each product
                return unknowns, jnp.zeros_like(unknowns[0]), ascents + 1
            return *_newton(conditions, unknowns, batch), ascents + 1

        state = (unknowns, jnp.asarray(jnp.inf, unknowns.dtype), jnp.asarray(0))
        return jax.lax.while_loop(lambda state: (state[1] > _NEAR) & (state[2] < _MOST_ASCENTS), ascend, state)[0]

    guess = jax.lax.stop_gradient(jnp.concatenate([(usual if start is None else start) / spread, jnp.zeros_like(caps)]))
    root = jax.lax.custom_root(conditions, guess, solve, functools.partial(_solve_linear, batch=batch))
    orders = root[:-2] * spread
    orders += jax.lax.stop_gradient(within(orders) - orders)  # rounding must not carry it past a bound
    possible = (lower <= upper).all() & (dot(usage, lower) <= caps * (1 + 1e-6)).all()
    return jnp.where(possible, orders, jnp.nan), root[-2:] * typical


def _newsvendor_orders(model: SmoothModel, stocked: PerProduct) -> tuple[PerProduct, PerProduct]:
    """By the normal approximation, for the customers who come whatever is ordered; and the unit of their steps."""
    overage = model.cost - model.salvage
    if model.review is not None:
        wanted = (model.review.rate * model.review.period)[:, None]
        overage = model.review.salvaged * overage + model.review.holding_cost
        model = dataclasses.replace(model, demand=wanted + jnp.sqrt(wanted) * model.demand)
    first, flow = first_choices(model, stocked)
    certain = first + flow.send(first * (1 - stocked)[:, None])
    mean = dot(certain, model.weights)
    std = jnp.sqrt(dot((certain - mean[:, None]) ** 2, model.weights))
    ratio = 1 - overage / unit_stakes(model)
    orders = stocked * (ratio > 0) * jnp.maximum(mean + std * ndtri(jnp.clip(ratio, 0.01, 0.999)), 0)
    return orders, jnp.maximum(jnp.maximum(std, model.spread), 0.05 * mean)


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
        trials = unknowns - jnp.array(_LENGTHS, unknowns.dtype)[:, None] * change / jnp.maximum(
            jnp.abs(change).max(), 1
        )
        sizes = jnp.nan_to_num(jax.lax.map(lambda trial: jnp.linalg.norm(conditions(trial)), trials), nan=jnp.inf)
        size = jnp.linalg.norm(residual)
        better = sizes.min() < size
        steps = jnp.where(better, steps + 1, _MOST_NEWTON_STEPS)
        return jnp.where(better, trials[sizes.argmin()], unknowns), jnp.minimum(sizes.min(), size), steps

    state = (unknowns, jnp.asarray(jnp.inf, unknowns.dtype), jnp.asarray(0))
    return jax.lax.while_loop(lambda state: (state[1] > enough) & (state[2] < _MOST_NEWTON_STEPS), step, state)[:2]
