"""The one compiled program: a race, in which the candidates that survive each rung ascend further in the next.

Scenarios come in chunks of one size, so the working set stays in cache however many there are. On a CPU every count
is a run-time value, and a single compilation serves each stage of a search. A GPU would have to ask the host whether
each such loop goes on, so there the same code is given its counts when it is compiled.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxnv.smooth.objective import unsmoothed
from jaxnv.solver import tuning
from jaxnv.solver.ascent.climb import climb
from jaxnv.solver.ascent.pruning import Heats, pruned
from jaxnv.solver.ascent.task import Ends, Starts, Task, blank_scenarios, repeated, sum_over_chunks
from jaxnv.solver.schedule import Rung, Schedule

_COUNTS = ("steps", "chunks_per_step", "chunks_evaluated", "steps_skipped")


class Batching(NamedTuple):
    """What is fixed about a rung when it is compiled."""

    width: int  # candidates vmapped together
    lanes: int | None = None  # chunks vmapped together
    rung: Rung | None = None  # If it is given, then so are its counts. If not, this serves every rung.


class Entrants(NamedTuple):
    """A row for each candidate. Those after `count` are padding."""

    starts: Starts
    heats: Heats
    count: Any


def ascend(
    tasks: Task,
    entrants: Entrants,
    rungs: Array,
    batchings: tuple[Batching, ...],
    optimizer: optax.GradientTransformation | None,
) -> Ends:
    """Race the entrants through the `rungs`, a table with a row of `as_numbers` for each, and then rows of zeros."""
    starts, heats, count = entrants
    rows, nothing = len(starts.orders), jnp.zeros_like(starts.orders[:, 0])

    def one_rung(rung: Rung, batching: Batching, before: Ends) -> Ends:
        width, running = batching.width, before.survives
        # The survivors move to the front, so that the batches are full however few of them each heat has.
        queue = jnp.argsort(~running, stable=True)
        waiting = starts._replace(orders=before.orders, multipliers=before.multipliers)
        one_candidate = functools.partial(_ascended, tasks, rung.schedule, batching.lanes, optimizer)
        # Under vmap, a line search's branches would copy every scenario for every candidate.
        in_turn = _searches_lines(optimizer) or width == 1
        each_candidate = functools.partial(jax.lax.map, one_candidate) if in_turn else jax.vmap(one_candidate)

        def one_batch(at: Array, ends: Ends) -> Ends:
            some = jax.lax.dynamic_slice_in_dim(queue, at * width, width)
            new = each_candidate(_rows_of(waiting, jnp.where(running[some], some, some[0])))
            return jax.tree.map(
                lambda every, its: jax.lax.dynamic_update_slice_in_dim(every, its, at * width, 0), ends, new
            )

        batches = 1 if width == rows else (running.sum() + width - 1) // width
        queued = repeated(batches, one_batch, before)
        places = jnp.argsort(queue)
        ends = jax.tree.map(lambda new, old: jnp.where(running, new.T, old.T).T, _rows_of(queued, places), before)

        def survivors() -> Array:
            order, goes_on = pruned(starts.stocked, ends, running, heats, rung)
            return goes_on[jnp.argsort(order)]

        if batching.rung is not None:
            return ends._replace(survives=survivors() if batching.rung.prunes else running)
        return ends._replace(survives=jax.lax.cond(rung.prunes, survivors, lambda: running))

    deviations = jnp.zeros((rows, tuning.BATCH_MEANS), nothing.dtype)
    ends = Ends(
        starts.orders,
        starts.multipliers,
        nothing,
        deviations,
        nothing,
        0 * starts.orders,
        nothing,
        jnp.arange(rows) < count,
    )
    if batchings[0].rung is None:
        used = jnp.count_nonzero(rungs.any(axis=1))
        return repeated(used, lambda at, ends: one_rung(_from_numbers(rungs[at]), batchings[0], ends), ends)
    for numbers, batching in zip(rungs, batchings, strict=False):
        ends = one_rung(_from_numbers(numbers, batching.rung), batching, ends)
    return ends


def as_numbers(rung: Rung) -> list[float]:
    return [*rung.schedule, *rung[1:]]


def counts_of(rung: Rung) -> Rung:
    """The rung without the numbers that can change with no new compilation."""
    counts = Schedule(**{name: int(getattr(rung.schedule, name)) for name in _COUNTS})
    return Rung(counts, slack=0.0) if rung.prunes else Rung(counts)


def _from_numbers(numbers: Array, known: Rung | None = None) -> Rung:
    schedule = Schedule._make(numbers[: len(Schedule._fields)])
    slack, least, most = numbers[len(Schedule._fields) :]
    if known is None:
        counts = {name: getattr(schedule, name).astype("int32") for name in _COUNTS}
    else:
        counts = {name: getattr(known.schedule, name) for name in _COUNTS}
    return Rung._make((schedule._replace(**counts), slack, least, most))


def _rows_of(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)


def _ascended(
    tasks: Task, schedule: Schedule, lanes: int | None, optimizer: optax.GradientTransformation | None, start: Starts
) -> Ends:
    """One candidate's ascent, and its objective without smoothing on the first chunks.

    The errors come by the method of batch means. All candidates meet the same groups of scenarios, so the difference
    of two rows of deviations measures the sampling error of their difference, which is far below that of either.
    """
    task = tasks if start.problem is None else _one_of(tasks, start.problem)
    task, evaluated = task._replace(chunks=task.chunks._replace(lanes=lanes)), schedule.chunks_evaluated
    values, short, slopes = blank_scenarios(task), jnp.zeros_like(start.orders), jnp.zeros_like(start.orders)
    if (own := task.model.definition.ascent()) is not None:
        orders, multipliers, values = own.run(task, start, schedule)
    else:
        orders, multipliers, slopes = climb(task, start, schedule, optimizer)
        terms = functools.partial(unsmoothed, orders=orders, stocked=start.stocked)
        values, short = sum_over_chunks(terms, task, 0, evaluated, (values, short))

    whose = () if task.chunks.problem is None else (task.chunks.problem,)
    weights, unit_profits = task.chunks.group_weights[(*whose, evaluated - 1)], task.unit_profits
    assert unit_profits is not None
    parts = values.reshape(-1, tuning.BATCH_MEANS).sum(axis=0) / weights.sum()
    profit, shortfall = parts.sum(), jnp.maximum(short / evaluated, 0)
    # If every scenario was used, there is no sampling error.
    deviations = jnp.where(evaluated < task.chunks.used, parts - profit * weights / weights.sum(), 0)
    far = jnp.maximum(shortfall - tuning.NEAR_A_FILL_RATE * start.demand_scale, 0)
    profit -= unit_profits.max() * jnp.sum(shortfall + tuning.FAR_SHORT * far)
    profit_scale = jnp.sum(start.stocked * start.demand_scale * unit_profits)
    residual = jnp.max(start.stocked * jnp.abs(slopes) / unit_profits)
    return Ends(orders, multipliers, profit, deviations, profit_scale, shortfall, residual, jnp.array(True))


def _one_of(tasks: Task, problem: Array) -> Task:
    """The scenarios stay where they are, to be fetched a chunk at a time. Many problems may share them."""
    each = (tasks.model, tasks.resources, tasks.unit_profits, tasks.chunks.problem)
    model, resources, unit_profits, whose = _rows_of(each, problem)
    return Task(model, tasks.chunks._replace(used=tasks.chunks.used[whose], problem=whose), resources, unit_profits)


def _searches_lines(optimizer: optax.GradientTransformation | None) -> bool:
    calls: list[Array] = []

    def loss(at: Array) -> Array:
        calls.append(at)
        return at.sum()

    if optimizer is not None:
        rule = optax.with_extra_args_support(optimizer)
        jax.eval_shape(lambda at: rule.update(at, rule.init(at), at, value=at[0], grad=at, value_fn=loss), jnp.ones(2))
    return bool(calls)
