"""Run a small compiled program on many rows, each on its own problem's scenarios."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnv.arrays import XLA_OPTIONS
from jaxnv.solver.ascent.loop import dimensions_of, one_of
from jaxnv.solver.ascent.task import Task
from jaxnv.solver.runtime.layout import Layout

_ROWS_IN_A_CALL = 256  # on a CPU
_PLANS_IN_A_ROW = 64  # For each product, no program tries more than this many plans at once.

RowProgram = Callable[[Task, Any, Any, Any], Any]  # from a problem's task, a row, what all rows share, and the chunks


def each_row(
    program: RowProgram, task: Task, layout: Layout, problem: np.ndarray, rows: Any, shared: Any, chunks: int
) -> Any:
    """The program's results, in float64, for a pytree of rows. As in the ascent, an accelerator's counts are fixed."""
    room, lanes = _ROWS_IN_A_CALL, None
    if layout.chunks_at_once is not None:
        lanes = min(chunks, layout.chunks_at_once)
        most = max(layout.chunks_at_once // (lanes * _PLANS_IN_A_ROW * dimensions_of(task)[0]), 1)
        room = min(1 << (len(problem) - 1).bit_length(), 1 << most.bit_length() - 1)
    results = []
    for first in range(0, len(problem), room):
        count, taken = min(room, len(problem) - first), np.arange(first, first + room).clip(None, len(problem) - 1)
        some = jax.tree.map(lambda each, taken=taken: each[taken].astype(np.float32), rows)
        counts, fixed = (np.array([count, chunks], np.int32), None) if lanes is None else (None, (chunks, lanes))
        with jax.enable_x64(task.model.profit.needs_float64):
            results.append(compiled_rows(program, fixed, task, np.int32(problem[taken]), some, shared, counts))
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[: len(problem)], *results)


@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options=XLA_OPTIONS)
def compiled_rows(
    program: RowProgram, fixed: tuple[int, int] | None, tasks: Task, problem: Any, rows: Any, shared: Any, counts: Any
) -> Any:
    """Either the chunks and their lanes are `fixed`, or `counts` has the rows in use and the chunks."""
    chunks, lanes = fixed or (counts[1], None)

    def one(problem: Any, row: Any) -> Any:
        task = tasks if tasks.chunks.problem is None else one_of(tasks, problem)
        return program(task._replace(chunks=task.chunks._replace(lanes=lanes)), row, shared, chunks)

    def written(at: Any, results: Any) -> Any:
        new = one(*jax.tree.map(lambda each: each[at], (problem, rows)))
        return jax.tree.map(lambda old, each: old.at[at].set(each), results, new)

    if fixed:
        return jax.vmap(one)(problem, rows)
    shapes = jax.eval_shape(one, *jax.tree.map(lambda each: each[0], (problem, rows)))
    blank = jax.tree.map(lambda each: jax.numpy.zeros((len(problem), *each.shape), each.dtype), shapes)
    return jax.lax.fori_loop(0, counts[0], written, blank)
