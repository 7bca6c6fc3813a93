"""The gradient of long-run profit, by trying neighbouring actions: for whole units, and for costs that jump.

A derivative cannot tell which of two whole numbers is the better, and it does not see a cost for each order at all. So
in each run one entry of the action is tried at the two values that its proposal lies between. Both copies then follow
the rule on the same demand, and the difference in profit pushes the proposal toward the better value. The push is
strongest where the proposal is near to changing sides, and linear in the difference, so that noise averages out. This
is the policy gradient of a rule whose rounding is blurred, estimated by paired rollouts (the "vine" of Schulman et
al., 2015). As the blur fades, the rule becomes its own greedy improvement, which is the condition for an optimum.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.solver.training.ascent import Gradient
from jaxnv.solver.training.system import Grid, Parameters, States, System

_STEP = 1.0  # Times the blur and the spread, this is the distance between the two values, if it is more than a unit.
_OFF_THE_RULE = 4  # One run in this many goes on from just after its trial, so that the rule learns such states too.
_WHILE_SHUT = 0.02  # An entry behind a gate that is firmly shut is still tried, at this part of the usual rate.

_Carry = tuple[States, Array, States]  # both copies' states and proposals, and where the next rollouts will start


def fading(periods: int) -> np.ndarray:
    """What each period of a rollout counts for, and a last 0. Fading keeps a trial's last echo from deciding it."""
    return np.minimum(np.linspace(2, 0, periods + 1), 1)


@dataclass(frozen=True)
class Rollouts:
    """Its `counted` comes from `fading`. If the rule acts once in `every` periods, a rollout lasts whole rounds."""

    every: int = 1

    def __call__(
        self, system: System, parameters: Parameters, states: States, draws: Array, counted: Array, blur: Array
    ) -> Gradient:
        proposed, pull_back = jax.vjp(lambda each: system.propose(each, states, jnp.zeros((), int)), parameters)
        grid, runs = system.grid, proposed.shape[1]
        lower, step, nearness = _neighbours(grid, proposed, blur)
        # The first row of draws is spent on choosing the entries to try.
        tried, total = _chosen(nearness, system.parts, (draws[0] + 0.5) / system.scenarios)
        opened = proposed if grid.gates is None else _with_gates_open(grid.gates, proposed, tried)
        first = jnp.concatenate([jnp.where(tried, each, opened) for each in (lower, lower + step)], axis=1)

        # Each run goes on from one of its copies, with the lower and the higher taking turns.
        is_higher, is_off = jnp.arange(runs) // _OFF_THE_RULE % 2 > 0, jnp.arange(runs) % _OFF_THE_RULE == 0

        def one_period(carry: _Carry, now: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, Array]]:
            (both, proposed, next_start), (period, drawn) = carry, now
            drawn = jnp.tile(drawn, 2)
            transition = system.advance(parameters, both, proposed, period, drawn, system.probes, None)
            credits = transition.credits
            next_start = jax.tree.map(
                lambda new, old: jnp.where(
                    is_off & (period >= self.every), old, jnp.where(is_higher, new[..., runs:], new[..., :runs])
                ),
                transition.states,
                next_start,
            )
            carry = transition.states, system.propose(parameters, transition.states, period + 1), next_start
            return carry, (credits[:, runs:] - credits[:, :runs], transition.profit)

        both = jax.tree.map(lambda each: jnp.concatenate([each, each], axis=-1), states)
        (_, _, next_start), (gains, profits) = jax.lax.scan(
            one_period, (both, first, states), (jnp.arange(len(draws) - 1), draws[1:])
        )
        gain = jnp.tile(jnp.tensordot(counted[:-1], gains, 1) * total, (len(proposed) // system.parts, 1))
        (slopes,) = pull_back(jnp.where(tried, gain / step, 0) / runs)
        return Gradient(slopes, next_start, profits[len(profits) // 2 :].mean(), None)


def _neighbours(grid: Grid, proposed: Array, blur: Array) -> tuple[Array, Array, Array]:
    """The lower of the two values to try, the step to the higher, and how near the proposal is to changing sides."""

    def on_the_grid(amounts: Array) -> Array:
        return jnp.where(
            grid.unit > 0, jnp.round(amounts / jnp.where(grid.unit > 0, grid.unit, 1)) * grid.unit, amounts
        )

    step = jnp.minimum(jnp.maximum(on_the_grid(_STEP * blur * grid.spread), grid.unit), grid.high - grid.low)
    lower = jnp.clip(on_the_grid(proposed - step / 2), grid.low, grid.high - step)
    is_first = (proposed < grid.low + grid.least) & (grid.least > step)
    lower = jnp.where(is_first, grid.low, jnp.maximum(lower, grid.low + grid.least * (grid.least > step)))
    step = jnp.where(is_first, grid.least, step) * (grid.high > grid.low)
    is_free, step = step > 0, jnp.where(step > 0, step, 1)
    # The width is the blur for a step of one unit. A longer step stands for all the values that it spans.
    width = jnp.where((step > 1.5 * grid.unit) & ~is_first, 0.5, blur)
    distance = ((proposed - lower) / step - 0.5) / width
    nearness = is_free * jax.lax.rsqrt(1 + distance * distance) ** 3 / (2 * width)
    if grid.gates is not None:
        beyond = (proposed - 0.5) / blur
        chance_open = jnp.maximum((1 + beyond * jax.lax.rsqrt(1 + beyond * beyond)) / 2, _WHILE_SHUT)
        has_gate = (grid.gates != jnp.arange(len(proposed)))[..., None]
        nearness *= jnp.where(has_gate, chance_open[grid.gates], 1).prod(axis=0)
    return lower, step, nearness


def _chosen(nearness: Array, parts: int, uniform: Array) -> tuple[Array, Array]:
    """One entry of each part, drawn in proportion to its nearness, and the part's total, which undoes that choice."""
    by_part = nearness.reshape(-1, parts, nearness.shape[1])
    up_to = jnp.cumsum(by_part, axis=0)
    # Each part's number is turned by the golden ratio, so that the parts do not all try the same kind of entry.
    point = (uniform + 0.618034 * jnp.arange(parts)[:, None]) % 1 * up_to[-1]
    tried = jnp.arange(len(by_part))[:, None, None] == (up_to[:-1] <= point).sum(axis=0)
    return tried.reshape(nearness.shape), up_to[-1]


def _with_gates_open(gates: Array, proposed: Array, tried: Array) -> Array:
    has_gate = (gates != jnp.arange(len(proposed)))[..., None]
    needed = jnp.zeros_like(proposed).at[gates].add(has_gate * tried * 1.0)
    return jnp.where(needed > 0, 1, proposed)
