"""What the compiled ascent is given, and what it gives back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxnv.smooth.flow import PerScenario
from jaxnv.smooth.model import SmoothModel
from jaxnv.solver.projection import Prices

LANES = 32  # enough groups of scenarios to estimate a standard error from

_PATIENCE_WITH_OWN_OPTIMIZER = 6


class Chunks(NamedTuple):
    demand: Float[Array, "chunks products width"]
    weights: Float[Array, "chunks width"]  # those of an average chunk sum to 1
    used: Any  # the chunks after these are padding
    problem: Any = None  # whose they are, if the arrays hold those of many problems


class Task(NamedTuple):
    """What a problem's candidates share. A part that is None is compiled out."""

    model: SmoothModel
    chunks: Chunks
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


def for_optimizer(schedule: Schedule, optimizer: optax.GradientTransformation | None) -> Schedule:
    """A caller's own learning rate sets the size of the first steps, and may be a cautious one."""
    if optimizer is None:
        return schedule
    return schedule._replace(steps=_PATIENCE_WITH_OWN_OPTIMIZER * max(schedule.steps, 8), first_step=1.0, delay=3.0)


class Starts(NamedTuple):
    orders: Float[Array, "*batch products"]
    stocked: Float[Array, "*batch products"]
    spread: Float[Array, "*batch products"]
    lower: Float[Array, "*batch products"]
    upper: Float[Array, "*batch products"]
    prices: Float[Array, "*batch 2"]  # of the resources; where one is above zero, the start is made to use it up
    problem: Any = None  # which problem each belongs to, if the task is a stack of many


class Ends(NamedTuple):
    orders: Float[Array, "*batch products"]
    prices: Float[Array, "*batch 2"]
    lanes: Float[Array, "*batch lanes"]  # the weighted objective on the priced chunks, in interleaved groups
    shortfall: Float[Array, "*batch products"]  # of periodic review's fill rates there, in customers


def chunk_of(task: Task, at: Any) -> SmoothModel:
    """The model on one chunk of its scenarios."""
    demand, weights = (
        jax.lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)
        if task.chunks.problem is None
        else array.at[task.chunks.problem, at].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for array in (task.chunks.demand, task.chunks.weights)
    )
    return dataclasses.replace(task.model, demand=demand, weights=weights)


def blank_scenarios(task: Task) -> PerScenario:
    return jnp.zeros(task.chunks.weights.shape[-1], task.chunks.weights.dtype)
