"""The one compiled loop: anneal and ascend the orders of many candidates, then evaluate them unsmoothed.

Scenarios come in chunks of one size, and every count is a run-time value. So a single compilation serves
each stage of a search, and the working set stays in cache however many scenarios there are.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxnv.smooth.objective import unsmoothed
from jaxnv.solver.ascent.climb import climb
from jaxnv.solver.ascent.task import Ends, Starts, Task, blank_scenarios, sum_over_chunks
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.tuning import BATCH_MEANS


def ascend(
    tasks: Task, starts: Starts, batches: Any, schedule: Schedule, optimizer: optax.GradientTransformation | None
) -> Ends:
    """Ascend the first `batches` batches of `starts`, whose leading axes are capacity × batch."""

    def one_candidate(start: Starts) -> Ends:
        task = tasks if start.problem is None else _one_of(tasks, start.problem)
        values, short = blank_scenarios(task), jnp.zeros_like(start.orders)
        if (own := task.model.definition.ascent()) is not None:
            orders, multipliers, values = own.run(task, start, schedule)
        else:
            orders, multipliers = climb(task, start, schedule, optimizer)
            evaluated = functools.partial(unsmoothed, orders=orders, stocked=start.stocked)
            values, short = sum_over_chunks(evaluated, task, 0, schedule.chunks_evaluated, (values, short))
        return Ends(orders, multipliers, values.reshape(-1, BATCH_MEANS).sum(axis=0), short / schedule.chunks_evaluated)

    # Under vmap, a line search's branches would copy every scenario for every candidate.
    in_turn = _searches_lines(optimizer) or starts.orders.shape[1] == 1
    each_candidate = functools.partial(jax.lax.map, one_candidate) if in_turn else jax.vmap(one_candidate)

    def one_batch(at: Array, ends: Ends) -> Ends:
        batch = each_candidate(jax.tree.map(lambda leaf: leaf[at], starts))
        return jax.tree.map(lambda every, new: every.at[at].set(new), ends, batch)

    batch_means = jnp.zeros((*starts.orders.shape[:2], BATCH_MEANS), starts.orders.dtype)
    return jax.lax.fori_loop(
        0, batches, one_batch, Ends(starts.orders, starts.multipliers, batch_means, jnp.zeros_like(starts.orders))
    )


def _one_of(tasks: Task, problem: Array) -> Task:
    """The scenarios stay where they are, to be fetched a chunk at a time."""
    model, resources, used = jax.tree.map(lambda leaf: leaf[problem], (tasks.model, tasks.resources, tasks.chunks.used))
    return Task(model, tasks.chunks._replace(used=used, problem=problem), resources)


def _searches_lines(optimizer: optax.GradientTransformation | None) -> bool:
    calls: list[Array] = []

    def loss(at: Array) -> Array:
        calls.append(at)
        return at.sum()

    if optimizer is not None:
        rule = optax.with_extra_args_support(optimizer)
        jax.eval_shape(lambda at: rule.update(at, rule.init(at), at, value=at[0], grad=at, value_fn=loss), jnp.ones(2))
    return bool(calls)
