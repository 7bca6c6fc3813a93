"""The one compiled program: successive halving, in which each round's survivors ascend further in the next.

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
from jaxnv.solver.ascent.pruning import Brackets, pruned
from jaxnv.solver.ascent.task import Ends, Starts, Task, blank_scenarios, repeated, sum_over_chunks
from jaxnv.solver.schedule import Round, Schedule

_COUNTS = ("steps", "chunks_per_step", "chunks_evaluated", "steps_skipped")


class Batching(NamedTuple):
    """What is fixed about a round when it is compiled."""

    width: int  # candidates vmapped together
    lanes: int | None = None  # chunks vmapped together
    round_: Round | None = None  # If it is given, then so are its counts. If not, this serves every round.


class Entrants(NamedTuple):
    """A row for each candidate. Those after `size` are padding."""

    starts: Array  # the fields of `Starts`, side by side
    brackets: Brackets | None  # If None, there is one round, and nobody is dropped.
    size: Any


class Results(NamedTuple):
    ends: Array  # the fields of `Ends`, side by side
    queue: Array  # rows, of which the first `size` are still running
    size: Array


def ascend(
    tasks: Task,
    entrants: Entrants,
    rounds: Array,
    batchings: tuple[Batching, ...],
    optimizer: optax.GradientTransformation | None,
) -> Results:
    """Run the entrants through the `rounds`, a table with a row of `as_numbers` for each.

    Fields go side by side in one array, as XLA would compile a kernel for each operation on each.
    """
    rows, size = len(entrants.starts), dimensions_of(tasks)

    def one_round(round_: Round, batching: Batching, before: Results) -> Results:
        width = batching.width

        def one_candidate(row: Array) -> Array:
            start, end = _rows_of((entrants.starts, before.ends), row)
            start, end = starts_in(start, size), ends_in(end, size)
            problem = None if tasks.chunks.problem is None else start.problem.astype("int32")
            start = start._replace(orders=end.orders, multipliers=end.multipliers, problem=problem)
            new = _ascended(tasks, round_.schedule, batching.lanes, optimizer, start)
            return jnp.hstack(new._replace(rounds_run=end.rounds_run + 1))

        # Under vmap, a line search's branches would copy every scenario for every candidate.
        in_turn = _searches_lines(optimizer) or width == 1
        each_candidate = functools.partial(jax.lax.map, one_candidate) if in_turn else jax.vmap(one_candidate)

        def one_batch(at: Array, ends: Array) -> Array:
            """Padding repeats the last candidate, and writes the same answer again."""
            some = before.queue[jnp.minimum(at * width + jnp.arange(width, dtype="int32"), before.size[0] - 1)]
            return ends.at[some].set(each_candidate(some), mode="promise_in_bounds", wrap_negative_indices=False)

        ends = repeated(
            1 if width == rows else jax.lax.div(before.size[0] + width - 1, np.int32(width)), one_batch, before.ends
        )

        def survivors() -> tuple[Array, Array]:
            """They move to the front, so that the batches are full however few of them each bracket has."""
            assert entrants.brackets is not None
            standing = ends_in(ends, size)
            running = standing.rounds_run == standing.rounds_run[before.queue[0]]
            order, goes_on = pruned(standing, running & (before.size > 0), entrants.brackets, round_)
            return jax.lax.sort((~goes_on, order.astype("int32")), num_keys=1)[1], goes_on.sum(
                keepdims=True, dtype="int32"
            )

        prunes = batching.round_ is not None and batching.round_.prunes
        return Results(ends, *(survivors() if prunes else before[1:]))

    # Orders and multipliers come first in both, and the rest of the ends begin at zero.
    blank = sum(_widths_of_ends(size)) - sum(size)
    ends = jnp.pad(entrants.starts[:, : sum(size)], ((0, 0), (0, blank)))
    results = Results(ends, jnp.arange(rows, dtype="int32"), entrants.size)
    for at, batching in enumerate(batchings):
        results = one_round(_from_numbers(rounds[at], batching.round_), batching, results)
    return results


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
    return *size, tuning.BATCH_MEANS, size[0], 1, 1, 1, 1


def _split(array: Any, widths: tuple[int, ...]) -> list[Any]:
    return [array[..., end - width : end] for width, end in zip(widths, itertools.accumulate(widths), strict=True)]


def as_numbers(round_: Round) -> list[float]:
    return [*round_.schedule, *round_[1:]]


def counts_of(round_: Round) -> Round:
    """The round without the numbers that can change with no new compilation."""
    counts = Schedule(**{name: int(getattr(round_.schedule, name)) for name in _COUNTS})
    return Round(counts, slack=0.0) if round_.prunes else Round(counts)


def _from_numbers(numbers: Array, known: Round | None = None) -> Round:
    *own, slack, least, most = jnp.unstack(numbers)
    schedule = Schedule._make(own)
    if known is None:
        counts = {name: getattr(schedule, name).astype("int32") for name in _COUNTS}
    else:
        counts = {name: getattr(known.schedule, name) for name in _COUNTS}
    return Round._make((schedule._replace(**counts), slack, least, most))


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
    return Ends(orders, multipliers, deviations, shortfall, profit, profit_scale, residual, 0)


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
