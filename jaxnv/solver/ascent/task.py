"""What the compiled ascent is given, and what it gives back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxnv.smooth.arrays import PerProduct, PerScenario
from jaxnv.smooth.model import SmoothModel
from jaxnv.solver import tuning
from jaxnv.solver.ascent.projection import Multipliers
from jaxnv.solver.schedule import Schedule


class Chunks(NamedTuple):
    demand: Float[Array, "chunks products chunk_size"]
    weights: Float[Array, "chunks chunk_size"]  # Those of an average chunk sum to 1.
    used: Any  # The chunks after these are padding.
    problem: Any = None  # whose they are, if the arrays hold those of many problems


class Task(NamedTuple):
    """What a problem's candidates share. A part that is None is compiled out."""

    model: SmoothModel
    chunks: Chunks
    resources: tuple[Float[Array, "2 products"], Multipliers] | None  # usage and caps


class Starts(NamedTuple):
    orders: Float[Array, "*batch products"]
    stocked: Float[Array, "*batch products"]
    demand_scale: Float[Array, "*batch products"]
    lower: Float[Array, "*batch products"]
    upper: Float[Array, "*batch products"]
    multipliers: Float[Array, "*batch 2"]  # Where one is above zero, the start is made to use that resource up.
    problem: Any = None  # which problem each belongs to, if the task is a stack of many


class Ends(NamedTuple):
    orders: Float[Array, "*batch products"]
    multipliers: Float[Array, "*batch 2"]
    batch_means: Float[Array, "*batch groups"]  # the weighted objective on the evaluated chunks, in interleaved groups
    shortfall: Float[Array, "*batch products"]  # of any fill rates that are not floors, in customers


class Ascent(NamedTuple):
    """A model's own steps, in place of Optax's."""

    # It gives the orders reached, the multipliers, and the objective's unsmoothed terms summed over the chunks.
    run: Callable[[Task, Starts, Schedule], tuple[PerProduct, Multipliers, PerScenario]]
    # It gives its own schedule for Optax's, from the chunks in use, the cells in one, and whether there is a risk.
    fitted: Callable[[Schedule, int, int, bool], Schedule]
    steps_to_converge: int  # from a cold start, for `optimal_orders`


def for_optimizer(schedule: Schedule, optimizer: optax.GradientTransformation | None) -> Schedule:
    """A caller's own learning rate sets the size of the first steps."""
    if optimizer is None:
        return schedule
    steps = tuning.OWN_OPTIMIZER_PATIENCE * max(schedule.steps, tuning.OWN_OPTIMIZER_LEAST_STEPS)
    return schedule._replace(steps=steps, first_step=1.0, delay=tuning.OWN_OPTIMIZER_DELAY)


def chunk_of(task: Task, at: Any) -> SmoothModel:
    """The model on one chunk of its scenarios."""
    demand, weights = (
        jax.lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)
        if task.chunks.problem is None
        else array.at[task.chunks.problem, at].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for array in (task.chunks.demand, task.chunks.weights)
    )
    return dataclasses.replace(task.model, demand=demand, weights=weights)


def sum_over_chunks(term: Callable[[SmoothModel], Any], task: Task, first: Any, count: Any, like: Any) -> Any:
    def add(offset: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(chunk_of(task, jax.lax.rem(first + offset, task.chunks.used))))

    return jax.lax.fori_loop(jnp.zeros_like(count), count, add, jax.tree.map(jnp.zeros_like, like))


def blank_scenarios(task: Task) -> PerScenario:
    return jnp.zeros(task.chunks.weights.shape[-1], task.chunks.weights.dtype)
