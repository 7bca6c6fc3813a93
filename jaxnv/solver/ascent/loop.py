"""The search's main compiled program: many candidates, of many problems, each ascended and then evaluated.

Scenarios come in chunks of one size, so the working set stays in cache however many there are. On a CPU every count
is a run-time value, and a single compilation serves each stage of a search. A GPU would have to ask the host whether
each such loop goes on, so there the same code is given its counts when it is compiled.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxnv.smooth.objective import unit_profits_of, unsmoothed
from jaxnv.solver import tuning
from jaxnv.solver.ascent.climb import climb
from jaxnv.solver.ascent.task import Ends, Starts, Task, blank_scenarios, repeated, sum_over_chunks
from jaxnv.solver.schedule import Schedule

_COUNTS = ("steps", "chunks_per_step", "chunks_evaluated", "steps_skipped")


class Batching(NamedTuple):
    """What is fixed when the program is compiled."""

    width: int  # candidates vmapped together
    lanes: int | None = None  # chunks vmapped together
    counts: Schedule | None = None  # If they are given, every row is ascended. If not, this serves every schedule.


def ascend(
    tasks: Task,
    starts: Array,
    used: Array,
    numbers: Array,
    batching: Batching,
    optimizer: optax.GradientTransformation | None,
) -> Array:
    """The `Ends` of the first `used[0]` rows of `Starts`, on the schedule that has these `numbers`.

    Fields go side by side in one array, as XLA would compile a kernel for each operation on each.
    """
    size, width, schedule = dimensions_of(tasks), batching.width, _from_numbers(numbers, batching.counts)

    def one_candidate(row: Array) -> Array:
        start = starts_in(row, size)
        start = start._replace(problem=None if tasks.chunks.problem is None else start.problem.astype("int32"))
        return jnp.hstack(_ascended(tasks, schedule, batching.lanes, optimizer, start))

    # Under vmap, a line search's branches would copy every scenario for every candidate.
    in_turn = _searches_lines(optimizer) or width == 1
    each_candidate = functools.partial(jax.lax.map, one_candidate) if in_turn else jax.vmap(one_candidate)

    def one_batch(at: Array, ends: Array) -> Array:
        """Padding repeats the last candidate."""
        some = jnp.minimum(at * width + jnp.arange(width, dtype="int32"), jnp.maximum(used[0] - 1, 0))
        new = each_candidate(_rows_of(starts, some)).astype(ends.dtype)
        return jax.lax.dynamic_update_slice_in_dim(ends, new, at * width, 0, allow_negative_indices=False)

    batches = len(starts) // width if batching.counts else jax.lax.div(used[0] + width - 1, np.int32(width))
    return repeated(batches, one_batch, jnp.zeros_like(starts, shape=(len(starts), sum(_widths_of_ends(size)))))


def dimensions_of(task: Task) -> tuple[int, int]:
    """The numbers of products and of resources."""
    return task.model.price.shape[-1], 0 if task.resources is None else task.resources[1].shape[-1]


def starts_in(array: Any, size: tuple[int, int]) -> Starts:
    """Views of an array that holds them side by side, in NumPy or in JAX."""
    orders, multipliers, stocked, scale, lower, upper, problem = _split(array, (*size, *[size[0]] * 4, 1))
    return Starts(orders, stocked, scale, lower, upper, multipliers, problem[..., 0])


def ends_in(array: Any, size: tuple[int, int]) -> Ends:
    orders, multipliers, deviations, shortfall, *numbers = _split(array, _widths_of_ends(size))
    return Ends(orders, multipliers, deviations, shortfall, *(number[..., 0] for number in numbers))


def _widths_of_ends(size: tuple[int, int]) -> tuple[int, ...]:
    return *size, tuning.BATCH_MEANS, size[0], 1, 1, 1


def _split(array: Any, widths: tuple[int, ...]) -> list[Any]:
    return [array[..., end - width : end] for width, end in zip(widths, itertools.accumulate(widths), strict=True)]


def counts_of(schedule: Schedule) -> Schedule:
    """The schedule without the numbers that can change with no new compilation."""
    return Schedule(**{name: int(getattr(schedule, name)) for name in _COUNTS})


def _from_numbers(numbers: Array, known: Schedule | None) -> Schedule:
    schedule = Schedule._make(jnp.unstack(numbers))
    return schedule._replace(
        **{name: getattr(known, name) if known else getattr(schedule, name).astype("int32") for name in _COUNTS}
    )


def _rows_of(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)


def _ascended(
    tasks: Task, schedule: Schedule, lanes: int | None, optimizer: optax.GradientTransformation | None, start: Starts
) -> Ends:
    """One candidate's ascent, and its objective without smoothing on the first chunks.

    The errors come by the method of batch means. All candidates meet the same groups of scenarios, so the difference
    of two rows of deviations measures the sampling error of their difference, which is far below that of either.
    """
    task = tasks if start.problem is None else one_of(tasks, start.problem)
    task, evaluated = task._replace(chunks=task.chunks._replace(lanes=lanes)), schedule.chunks_evaluated
    values, short, slopes = blank_scenarios(task), jnp.zeros_like(start.orders), jnp.zeros_like(start.orders)
    if (own := task.model.profit.ascent) is not None:
        orders, multipliers, values = own.run(task, start, schedule)
    else:
        orders, multipliers, slopes = climb(task, start, schedule, optimizer)
        terms = functools.partial(unsmoothed, orders=orders, stocked=start.stocked)
        values, short = sum_over_chunks(terms, task, 0, evaluated, (values, short))

    whose = () if task.chunks.problem is None else (task.chunks.problem,)
    weights, unit_profits = task.chunks.group_weights[(*whose, evaluated - 1)], unit_profits_of(task.model)
    parts = values.reshape(-1, tuning.BATCH_MEANS).sum(axis=0) / weights.sum()
    profit, shortfall = parts.sum(), jnp.maximum(short / evaluated, 0)
    # If every scenario was used, there is no sampling error.
    deviations = jnp.where(evaluated < task.chunks.used, parts - profit * weights / weights.sum(), 0)
    far = jnp.maximum(shortfall - tuning.NEAR_A_FILL_RATE * start.demand_scale, 0)
    profit -= unit_profits.max() * jnp.sum(shortfall + tuning.FAR_SHORT * far)
    profit_scale = jnp.sum(start.stocked * start.demand_scale * unit_profits)
    residual = jnp.max(start.stocked * jnp.abs(slopes) / unit_profits)
    return Ends(orders, multipliers, deviations, shortfall, profit, profit_scale, residual)


def one_of(tasks: Task, problem: Array) -> Task:
    """The scenarios stay where they are, to be fetched a chunk at a time. Many problems may share them."""
    model, resources, whose = _rows_of((tasks.model, tasks.resources, tasks.chunks.problem), problem)
    return Task(model, tasks.chunks._replace(used=tasks.chunks.used[whose], problem=whose), resources)


def _searches_lines(optimizer: optax.GradientTransformation | None) -> bool:
    calls: list[Array] = []

    def loss(at: Array) -> Array:
        calls.append(at)
        return at.sum()

    if optimizer is not None:
        rule = optax.with_extra_args_support(optimizer)
        jax.eval_shape(lambda at: rule.update(at, rule.init(at), at, value=at[0], grad=at, value_fn=loss), jnp.ones(2))
    return bool(calls)
