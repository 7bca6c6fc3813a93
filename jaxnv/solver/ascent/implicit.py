"""The best orders of one assortment as a pure function, differentiated through its optimality conditions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike

from jaxnv.arrays import PerProduct, dot
from jaxnv.core.pytree import Guess, SmoothModel
from jaxnv.smooth.guess import first_guess
from jaxnv.smooth.limits import variable_limits
from jaxnv.smooth.objective import objective_slopes, smooth_objective
from jaxnv.smooth.starts import joint_starts
from jaxnv.smooth.tracing import Closure
from jaxnv.smooth.variables import padded, sizes_of, split_variables
from jaxnv.solver.ascent.climb import climb
from jaxnv.solver.ascent.projection import Multipliers, Region
from jaxnv.solver.ascent.quasi_newton import Ascended, maximise
from jaxnv.solver.ascent.task import Chunks, Starts, Task, for_optimizer
from jaxnv.solver.schedule import Schedule

_ASCENT_STEPS, _MOST_NEWTON_STEPS = 50, 12  # The ascent comes near enough for Newton's method to need few steps.
_NEWTON_LENGTHS = (1.0, 0.4, 0.1, 0.01)  # It tries these parts of its step, and takes the one with the least residual.
_NEAR_A_ROOT, _MOST_ASCENTS = 1e-3, 4  # A larger residual means that it began too far away, so the ascent runs again.
_LEVEL = 0.03  # In unit profits. An answer with a steeper slope than this is not stationary.
_JACOBIAN_CELLS = 2**20  # The Jacobian's columns are worked out this many cells at a time, which bounds the memory.


class Optimum(NamedTuple):
    variables: Array  # the orders, and then any other decisions
    multipliers: Multipliers
    is_stationary: Array
    bandwidth: Array  # what each variable's kinks were smoothed over


@functools.partial(jax.jit, static_argnames=("extra", "optimizer"))
def optimum(
    model: SmoothModel,
    stocked: PerProduct,
    temperature: ArrayLike,
    start: Array | None,
    extra: Closure | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Optimum:
    """`start` has all the variables, and `extra` is a further profit of the orders."""
    (lower, upper, usage, caps), products = variable_limits(model, stocked), len(stocked)
    is_measured, count = model.profit.first_guess is None, len(lower)
    starts, (_, scale, unit_profits), widths = jax.lax.stop_gradient(
        _guessed(jax.lax.stop_gradient(model), stocked, start)
    )
    model, stocked = dataclasses.replace(model, unit_profits=unit_profits), padded(model, stocked, 1)
    term = None if extra is None else lambda variables: extra.function(variables[:products])
    # The unknowns are variables in their scales and multipliers in typical unit profits. Units do not move a root.
    typical_use = jax.lax.stop_gradient(jnp.where(usage.any(axis=1), usage[:, :products].mean(axis=1), 1))
    typical = unit_profits[:products].mean() / typical_use
    widths *= padded(model, model.spread / jax.lax.stop_gradient(model.spread), 1)  # They follow demand, in slope too.
    usage, caps, bandwidth = usage * typical[:, None], caps * typical, widths * temperature
    reach = jax.lax.stop_gradient(jnp.where(usage.any(axis=1), dot(usage, scale), 1))
    batch = max(_JACOBIAN_CELLS // model.demand.size, 1)
    solve_linear = functools.partial(_solve_linear, batch=batch, is_scaled=not model.decisions)
    # Where curvature lies in kinks, a Newton step would cost two gradients for each variable.
    takes_newton_steps = model.profit.differentiation.secant_reach is None

    def within(variables: Array) -> Array:
        return jnp.where(variables <= lower, lower, jnp.where(variables >= upper, upper, variables))

    def shrinkage(variables: Array) -> Array:
        """The part of its starting scale that suits each positive decision at these values. It is 1 for the rest."""
        ratio = jnp.minimum(0.1 * jax.lax.stop_gradient(variables) / scale, 1)
        return jnp.where((lower >= 0) & (variables > lower), ratio, 1).at[:products].set(1)

    def conditions(unknowns: Array) -> Array:
        """Karush, Kuhn and Tucker's, as the distance that a projected gradient step would move."""
        variables, multipliers = unknowns[:count] * scale, unknowns[count:]
        slopes = objective_slopes(model, variables, stocked, bandwidth) - dot(multipliers, usage)
        slopes += jax.grad(term)(variables) if term else 0
        # Curvature rises as the square of a falling scale, and a step that ignored that could jump to a bound.
        step, excess = slopes / unit_profits * shrinkage(variables) ** 2, (dot(usage, variables) - caps) / reach
        target = variables + step * scale
        moved = jnp.where((target > lower) & (target < upper), step, (within(target) - variables) / scale)
        return jnp.concatenate([moved, jnp.where(multipliers + excess > 0, excess, -multipliers)])

    def by_quasi_newton(conditions: Callable[[Array], Array], _: Array) -> tuple[Array, Array]:
        def objective(variables: Array, temperature: Array) -> Array:
            return smooth_objective(model, variables, stocked, temperature * widths) + (term(variables) if term else 0)

        def ascended(start: Array) -> Ascended:
            sizes, region = sizes_of(model, start, dot(model.demand, model.weights)), Region(lower, upper, usage, caps)
            first = jnp.maximum(temperature, 0.05 * (len(starts) > 1))
            reached = maximise(jax.value_and_grad(objective), start, sizes, region, 0 * caps, first, temperature)
            if not model.decisions:
                return reached
            # At an absurd price the smoothing's rounding errors look like profit, which the exact profit exposes.
            orders, decisions = split_variables(reached.variables, model.decisions)
            at = dataclasses.replace(model, decisions=decisions)
            exact = dot(model.profit.in_scenarios(at, orders, stocked[:products], None), model.weights)
            return reached._replace(
                value=jnp.where((exact < 0) & (term is None), jnp.minimum(exact, reached.value), reached.value)
            )

        every = jax.lax.map(ascended, starts)
        best = jax.tree.map(lambda each: each[jnp.nan_to_num(every.value, nan=-jnp.inf).argmax()], every)
        orders = Region(lower[:products], upper[:products], usage[:, :products], caps).pulled_in(
            best.variables[:products]
        )
        unknowns = jnp.concatenate([best.variables.at[:products].set(orders) / scale, best.multipliers])
        if takes_newton_steps:
            # Newton's method seeks any root, so it may only add the last digits.
            refined = _newton(conditions, unknowns, solve_linear)[0]
            is_near = (jnp.abs(refined - unknowns)[:count] < 0.1 * shrinkage(best.variables)).all()
            unknowns = jnp.where(is_near, refined, unknowns)
        return unknowns, jnp.where(best.is_stationary, 0, 1).astype(unknowns.dtype)

    def by_ascent(conditions: Callable[[Array], Array], unknowns: Array) -> tuple[Array, Array]:
        chunks = Chunks(model.demand[None], model.weights[None], 1, jax.tree.map(lambda each: each[None], model.random))
        task, own_ascent = Task(model, chunks, (usage, caps) if len(caps) else None), model.profit.ascent
        fine = temperature * jnp.mean(widths / scale)
        first_step, warm = (0.5, jnp.maximum(fine, 0.25)) if start is None else (3 * fine, fine)
        schedule = Schedule(_ASCENT_STEPS, 1, first_step, 0.05 * fine, first_temperature=warm, last_temperature=fine)

        def ascend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            unknowns, _, ascents = state
            at = Starts(unknowns[:count] * scale, stocked, scale, lower, upper, unknowns[count:])
            if own_ascent is not None and extra is None and optimizer is None:
                orders, multipliers, _ = own_ascent.run(task, at, schedule._replace(steps=own_ascent.steps_to_converge))
            else:
                orders, multipliers, _ = climb(task, at, for_optimizer(schedule, optimizer), optimizer, term)
            unknowns = jnp.concatenate([orders / scale, multipliers])
            if takes_newton_steps:
                return *_newton(conditions, unknowns, solve_linear), ascents + 1
            residual = jnp.abs(conditions(unknowns)).max()
            return unknowns, jnp.where(residual > _LEVEL, residual, 0), ascents + 1

        state = (unknowns, jnp.asarray(jnp.inf, unknowns.dtype), jnp.asarray(0))
        return jax.lax.while_loop(lambda state: (state[1] > _NEAR_A_ROOT) & (state[2] < _MOST_ASCENTS), ascend, state)[
            :2
        ]

    root, residual = jax.lax.custom_root(
        conditions,
        jax.lax.stop_gradient(jnp.concatenate([starts[0] / scale, jnp.zeros_like(caps)])),
        by_quasi_newton if is_measured and (optimizer is None or model.decisions) else by_ascent,
        solve_linear,
        has_aux=True,
    )
    variables = root[:count] * scale
    # Rounding must neither carry a variable past its bound, nor leave it just short.
    rounding = 4 * jnp.finfo(variables.dtype).eps * jnp.abs(variables)
    exact = jnp.where(variables <= lower + rounding, lower, jnp.where(variables >= upper - rounding, upper, variables))
    variables += jax.lax.stop_gradient(exact - variables)
    possible = (lower <= upper).all() & (dot(usage[:, :products], lower[:products]) <= caps * (1 + 1e-6)).all()
    variables = jnp.where(possible, variables, jnp.nan)
    return Optimum(variables, root[count:] * typical, (residual <= _LEVEL) | ~possible, bandwidth)


def _guessed(model: SmoothModel, stocked: PerProduct, start: Array | None) -> tuple[Array, Guess, Array]:
    """Rows of variables to start from, the variables' scales, and the unit of each one's temperature."""
    if model.profit.first_guess is not None:
        guess = model.profit.first_guess(model, stocked)
        return (guess.orders if start is None else start)[None], guess, model.spread
    starts = joint_starts(model, stocked) if start is None else start[None]
    likeliest = starts[-1]
    orders, scale, unit_profits = first_guess(
        dataclasses.replace(model, decisions=split_variables(likeliest, model.decisions)[1]), stocked
    )
    if start is None and not model.decisions:
        starts = jnp.vstack([orders, starts])
    # A decision's scale is a tenth of its size, and it is taken to have as much profit riding on it as an order.
    theirs = 0.1 * sizes_of(model, likeliest, dot(model.demand, model.weights))[len(stocked) :]
    unit_profits = jnp.concatenate([unit_profits, jnp.mean(unit_profits * scale) / theirs])
    widths = jnp.concatenate([jnp.minimum(model.spread, 2 * scale), theirs])
    return starts, Guess(orders, jnp.concatenate([scale, theirs]), unit_profits), widths


def _solve_linear(linear: Callable[[Array], Array], value: Array, batch: int, is_scaled: bool) -> Array:
    """Where profit is flat in a variable the matrix is singular, so a small ridge is added to its diagonal.

    Unless it `is_scaled`, its rows may be of any size, as the answer can lie far from where the scales were measured.
    The ridge is then in proportion to each diagonal entry, or it would swamp the small ones.
    """
    identity = jnp.eye(len(value), dtype=value.dtype)
    matrix, ridge = jax.lax.map(linear, identity, batch_size=min(batch, len(value))).T, identity
    if not is_scaled:
        sizes = jnp.abs(matrix).max(axis=1)
        is_flat, sizes = sizes < 1e-25, jnp.where(sizes < 1e-25, 1, sizes)
        matrix, value = matrix / sizes[:, None], value / sizes
        ridge = jnp.diag(jnp.where(is_flat, 1, jnp.abs(jnp.diagonal(matrix)) + 1e-12))
    return jnp.linalg.solve(matrix - jnp.finfo(value.dtype).eps ** 0.75 * ridge, value)


def _newton(
    conditions: Callable[[Array], Array], unknowns: Array, solve_linear: Callable[..., Array]
) -> tuple[Array, Array]:
    """The root, and the size of its residual. The ascent ends near it, and derivatives need it exactly."""
    enough = 10 * jnp.finfo(unknowns.dtype).eps ** 0.85

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        unknowns, _, steps = state
        residual, linear = jax.linearize(conditions, unknowns)
        change = solve_linear(linear, residual)
        trials = unknowns - jnp.array(_NEWTON_LENGTHS, unknowns.dtype)[:, None] * change / jnp.maximum(
            jnp.abs(change).max(), 1
        )
        sizes = jnp.nan_to_num(jax.lax.map(lambda trial: jnp.linalg.norm(conditions(trial)), trials), nan=jnp.inf)
        size = jnp.linalg.norm(residual)
        better = sizes.min() < size
        steps = jnp.where(better, steps + 1, _MOST_NEWTON_STEPS)
        return jnp.where(better, trials[sizes.argmin()], unknowns), jnp.minimum(sizes.min(), size), steps

    state = (unknowns, jnp.asarray(jnp.inf, unknowns.dtype), jnp.asarray(0))
    return jax.lax.while_loop(lambda state: (state[1] > enough) & (state[2] < _MOST_NEWTON_STEPS), step, state)[:2]
