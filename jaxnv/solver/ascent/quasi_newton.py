"""A quasi-Newton ascent within bounds and shared limits, for a profit of which nothing is known.

Adam moves each variable by its own slope, which is slow along a ridge: a price and its order, or the parts of one
assembly, gain only by moving together. BFGS learns such directions. With a weak Wolfe line search it does so at kinks
too (Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", 2013). Bounds are kept by projection, and the
shared limits by an augmented Lagrangian (Nocedal and Wright, "Numerical Optimization", chapter 17).

It runs in rounds. Each measures every variable's scale afresh, takes a lower temperature than the last, and updates the
multipliers. The answer is stationary if a whole round from a slightly disturbed start gains nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import dot
from jaxnv.solver.ascent.projection import Region

Objective = Callable[[Array, Array], tuple[Array, Array]]  # from the variables and a temperature, the value and slopes

_MOST_ROUNDS = 12
_COOLING = 0.03  # Each round's temperature is this part of the one before, until it reaches the last.
_PROBES, _PROBE_LENGTH = 6, 0.05  # The length is a part of each variable's size.
_PENALTY = (
    100.0  # A limit's penalty is this many times as curved as profit, so its multiplier gains two digits a round.
)
_MOST_TRIALS = 24  # in one line search
_STATIONARY = 1e-6  # A round that gains less than this part of the profit at stake has found nothing.


class Ascended(NamedTuple):
    variables: Array
    multipliers: Array
    value: Array
    is_stationary: Array


def maximise(
    objective: Objective, start: Array, sizes: Array, region: Region, multipliers: Array, first: Any, last: Any
) -> Ascended:
    """`sizes` are the variables' rough magnitudes. The temperature falls from `first` to `last`."""
    lower, upper, usage, caps = region
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(start))).astype(start.dtype)
    rounding = jnp.finfo(start.dtype).eps

    def one_round(state: tuple[Ascended, Array]) -> tuple[Ascended, Array]:
        (x, multipliers, _, _), number = state
        temperature = jnp.maximum(first * _COOLING**number, last).astype(x.dtype)
        size = jnp.minimum(jnp.maximum(jnp.abs(x), 0.05 * sizes), upper - lower)
        steps = _inward(x, _PROBE_LENGTH * size * jnp.roll(signs, number, axis=0), lower, upper)
        values, slopes = jax.lax.map(lambda step: objective(x + step, temperature), jnp.vstack([0 * x, steps]))
        scale, money = _scales(slopes, size)
        # Only the variables that are off their bounds can answer to a multiplier.
        answering = (usage * scale) ** 2 * jnp.where((x > lower) & (x < upper), 1, 1e-2)
        penalty = _PENALTY * money / jnp.where(answering.any(axis=1), answering.sum(axis=1), jnp.inf)

        def charged(at: Array, value: Array) -> tuple[Array, Array]:
            """The augmented Lagrangian, and the multipliers that it implies."""
            excess = jnp.maximum(region.used(at) - caps, -multipliers / jnp.where(penalty > 0, penalty, 1))
            return value - jnp.sum(excess * (multipliers + penalty * excess / 2)), multipliers + penalty * excess

        def loss(position: Array) -> tuple[Array, Array]:
            value, slopes = objective(at := placed(position), temperature)
            value, implied = charged(at, value)
            return -value / money, -(slopes - region.charge(implied)) * scale / money

        def placed(position: Array) -> Array:
            return jnp.where(position <= low, lower, jnp.where(position >= high, upper, x + position * scale))

        low, high = ((bound - x) / jnp.where(scale > 0, scale, 1) for bound in (lower, upper))
        at_stake = jnp.maximum((size > 0).sum(), 1) * money
        noise = 30 * rounding * (jnp.nan_to_num(jnp.abs(values[0]), posinf=0) + at_stake)
        # Exactly on a kink the slopes can point nowhere useful, so the round starts a little off its point.
        disturbed = 1e-3 * steps[0] / jnp.where(scale > 0, scale, 1)
        position, least = _bfgs(loss, disturbed, low, high, jnp.maximum(0.01 * _STATIONARY * at_stake, noise) / money)
        before = jnp.nan_to_num(charged(x, values[0])[0], nan=-jnp.inf, neginf=-jnp.inf)
        gain = -least * money - before
        x, value = jnp.where(gain > 0, placed(position), x), jnp.where(gain > 0, -least * money, before)
        implied = jnp.maximum(charged(x, value)[1], 0)
        unsettled = jnp.sum((implied - multipliers) ** 2 / jnp.where(penalty > 0, penalty, 1)) * _PENALTY
        is_done = (temperature <= last) & (jnp.fmax(gain, 0) + unsettled <= _STATIONARY * at_stake + 10 * noise)
        return Ascended(x, implied, value, is_done), number + 1

    last = jnp.asarray(last, start.dtype)
    begun = Ascended(jnp.clip(start, lower, upper), multipliers, jnp.zeros((), start.dtype), jnp.asarray(False))
    ended = jax.lax.while_loop(
        lambda state: ~state[0].is_stationary & (state[1] < _MOST_ROUNDS), one_round, (begun, jnp.asarray(0))
    )[0]
    return ended._replace(is_stationary=ended.is_stationary & jnp.isfinite(ended.value))


def _inward(x: Array, steps: Array, lower: Array, upper: Array) -> Array:
    return jnp.where((x + steps < lower) | (x + steps > upper), -steps, steps)


def _scales(slopes: Array, size: Array) -> tuple[Array, Array]:
    """Each variable's unit, in which profit is about equally curved in all of them, and the profit that rides on one.

    The first row of `slopes` is at the point, and the rest are at random steps from it. How far a slope moves between
    them estimates the length of its row of the Hessian (Dauphin, de Vries and Bengio, "Equilibrated adaptive learning
    rates for non-convex optimization", 2015).
    """
    slopes = jnp.nan_to_num(slopes * size, posinf=0, neginf=0)
    bend = jnp.maximum(jnp.abs(slopes[1:] - slopes[0]).mean(axis=0) / _PROBE_LENGTH, 0.1 * jnp.abs(slopes[0]))
    typical = jnp.where(bend.any(), bend.sum() / jnp.maximum((bend > 0).sum(), 1), 1)
    bend = jnp.where(bend > 0, jnp.maximum(bend, 1e-12 * typical), typical)
    return 0.1 * size * jnp.sqrt(typical / bend), 0.01 * typical


class _Iterate(NamedTuple):
    position: Array
    loss: Array
    gradient: Array
    inverse: Array  # of the Hessian
    direction: Array
    bracket: Array  # a length of step that is known to be too short, the one to try, and one that is too long
    trials: Array  # in this line search
    record: Array  # the loss when it last fell by more than the tolerance
    idle: Array  # the evaluations since then


def _bfgs(
    loss: Callable[[Array], tuple[Array, Array]], start: Array, lower: Array, upper: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The least point and its loss. Each turn of the loop is one evaluation, so the loss is compiled only once."""
    patience, most = 30 + 2 * min(len(start), 30), 300 + 20 * min(len(start), 60)
    whole_step = jnp.array([0, 1, jnp.inf], start.dtype)

    def turn(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        old, number = state
        short, length, long = old.bracket
        unbounded = old.position + length * old.direction
        position = jnp.clip(unbounded, lower, upper)
        value, gradient = loss(position)
        # A root's slope at zero is infinite, and must not spread.
        gradient, step = jnp.nan_to_num(gradient, posinf=1e3, neginf=-1e3), position - old.position
        slope = jnp.sum(old.gradient * step)
        falls = jnp.isfinite(value) & (value <= old.loss + 1e-4 * jnp.minimum(slope, 0))
        levels_out = (jnp.sum(gradient * step) >= 0.7 * slope) | (position != unbounded).any()

        def accepted() -> _Iterate:
            change = (gradient - old.gradient) * (step != 0)
            curvature = jnp.sum(step * change)
            weight, bent = jnp.where(curvature > 1e-30, 1 / curvature, 0), dot(old.inverse, change) * (step != 0)
            lever = (1 + weight * jnp.sum(change * bent)) / 2 * step - bent
            inverse = old.inverse + weight * (jnp.outer(lever, step) + jnp.outer(step, lever))
            is_free = jnp.where(gradient > 0, position > lower, position < upper)
            direction = -dot(inverse, gradient * is_free) * is_free
            direction *= jnp.where(direction < 0, position > lower, position < upper)
            # Where the step promises next to nothing, there is no line to search.
            trials = jnp.where(-jnp.sum(gradient * direction) > 1e-3 * tolerance, 0, _MOST_TRIALS)
            is_record = value < old.record - tolerance
            record, idle = jnp.where(is_record, value, old.record), jnp.where(is_record, 0, old.idle + 1)
            return _Iterate(position, value, gradient, inverse, direction, whole_step, trials, record, idle)

        def rejected() -> _Iterate:
            low, high = jnp.where(falls, length, short), jnp.where(falls, long, length)
            middle = jnp.where(jnp.isinf(high), 4 * low, jnp.where(low > 0, (low + high) / 2, high / 4))
            return old._replace(bracket=jnp.stack([low, middle, high]), trials=old.trials + 1, idle=old.idle + 1)

        return jax.lax.cond(falls & (levels_out | (old.trials >= _MOST_TRIALS // 2)), accepted, rejected), number + 1

    def goes_on(state: tuple[_Iterate, Array]) -> Array:
        return (state[0].trials < _MOST_TRIALS) & (state[0].idle < patience) & (state[1] < most)

    # The first turn takes no step, and only evaluates the start.
    unknown, none, identity = jnp.asarray(jnp.inf, start.dtype), jnp.asarray(0), jnp.eye(len(start), dtype=start.dtype)
    first = _Iterate(
        jnp.clip(start, lower, upper), unknown, 0 * start, identity, 0 * start, whole_step, none, unknown, none
    )
    last = jax.lax.while_loop(goes_on, turn, (first, none))[0]
    return last.position, last.loss
