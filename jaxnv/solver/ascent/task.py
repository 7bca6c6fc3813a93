"""What the compiled ascent is given, and what it gives back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxnv.arrays import PerProduct, PerScenario
from jaxnv.core.pytree import SmoothModel
from jaxnv.solver import tuning
from jaxnv.solver.ascent.projection import Multipliers
from jaxnv.solver.schedule import Schedule


class Chunks(NamedTuple):
    demand: Float[Array, "chunks products chunk_size"]
    weights: Float[Array, "chunks chunk_size"]  # Those of an average chunk sum to 1.
    used: Any  # The chunks after these are padding.
    random: Any  # a dict of the other random values, each with chunks on its first axis and scenarios on its last
    group_weights: Any = (
        None  # those of each interleaved group of scenarios, summed over this chunk and the earlier ones
    )
    problem: Any = None  # whose they are, if the arrays hold those of many problems
    lanes: int | None = None  # Where their count is known when compiling, this many are vmapped together.


class Task(NamedTuple):
    """What a problem's candidates share. A part that is None is compiled out."""

    model: SmoothModel
    chunks: Chunks
    resources: tuple[Float[Array, "resources products"], Multipliers] | None  # usage and caps


class Starts(NamedTuple):
    orders: Float[Array, "*batch products"]
    stocked: Float[Array, "*batch products"]
    demand_scale: Float[Array, "*batch products"]
    lower: Float[Array, "*batch products"]
    upper: Float[Array, "*batch products"]
    multipliers: Float[Array, "*batch resources"]  # Where one is above zero, the start is made to use that resource up.
    problem: Any = None  # which problem each belongs to, if the task is a stack of many


class Ends(NamedTuple):
    """Where a candidate stood after its ascent."""

    orders: Float[Array, "*batch products"]
    multipliers: Float[Array, "*batch resources"]
    deviations: Float[Array, "*batch groups"]  # This and the next four are described at `Candidates`.
    shortfall: Float[Array, "*batch products"]
    profit: Float[Array, "*batch"]
    profit_scale: Float[Array, "*batch"]
    residual: Float[Array, "*batch"]


class Ascent(NamedTuple):
    """A model's own steps, in place of Optax's."""

    # It gives the orders reached, the multipliers, and the objective's unsmoothed terms summed over the chunks.
    run: Callable[[Task, Starts, Schedule], tuple[PerProduct, Multipliers, PerScenario]]
    # It gives its own schedule for Optax's, from the chunks in use, the cells in one, and whether there is a risk.
    fitted: Callable[[Schedule, int, int, bool], Schedule]
    steps_to_converge: int  # from a cold start, for `optimal_orders`
    kept_bytes: int = 0  # for each cell of all the scenarios, which it holds from one step to the next


def for_optimizer(schedule: Schedule, optimizer: optax.GradientTransformation | None) -> Schedule:
    """A caller's own learning rate sets the size of the first steps."""
    if optimizer is None:
        return schedule
    steps = tuning.OWN_OPTIMIZER_PATIENCE * max(schedule.steps, tuning.OWN_OPTIMIZER_LEAST_STEPS)
    return schedule._replace(steps=steps, first_step=1.0, delay=tuning.OWN_OPTIMIZER_DELAY)


def chunk_of(task: Task, at: Any) -> SmoothModel:
    """The model on one chunk of its scenarios."""
    chunks = task.chunks

    def fetched(array: Array) -> Array:
        if chunks.problem is None:
            return jax.lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)
        return array.at[chunks.problem, at].get(mode="promise_in_bounds", wrap_negative_indices=False)

    demand, weights, random = jax.tree.map(fetched, (chunks.demand, chunks.weights, chunks.random))
    return dataclasses.replace(task.model, demand=demand, weights=weights, random=random)


def repeated(count: Any, body: Callable[[Array, Any], Any], first: Any) -> Any:
    """A loop from 0. XLA knows a count that is a Python number, and a GPU need not then ask the host at each turn."""
    return jax.lax.fori_loop(0 if isinstance(count, int) else jnp.zeros_like(count), count, body, first)


def sum_over_chunks(term: Callable[[SmoothModel], Any], task: Task, first: Any, count: Any, like: Any) -> Any:
    def on_chunk(offset: Any) -> Any:
        return term(
            chunk_of(task, jax.lax.rem(*(jnp.asarray(at, "int32") for at in (first + offset, task.chunks.used))))
        )

    if isinstance(count, int) and count == 1:
        return on_chunk(0)
    if isinstance(count, int) and task.chunks.lanes:
        terms = jax.lax.map(on_chunk, jnp.arange(count), batch_size=min(task.chunks.lanes, count))
        return jax.tree.map(lambda each: each.sum(axis=0), terms)
    nothing = jax.tree.map(jnp.zeros_like, like)
    return repeated(count, lambda offset, total: jax.tree.map(jnp.add, total, on_chunk(offset)), nothing)


def blank_scenarios(task: Task) -> PerScenario:
    return jnp.zeros(task.chunks.weights.shape[-1], task.chunks.weights.dtype)
