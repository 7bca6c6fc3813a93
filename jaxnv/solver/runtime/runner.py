"""Feed a batch's candidates through the compiled ascent, on every core or device, within the time limit."""

import mmap
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxnv.core.runtime import Runtime
from jaxnv.solver.ascent.task import Ends, Starts, Task
from jaxnv.solver.runtime.dispatch import ascend_rows, compile_once, placed
from jaxnv.solver.runtime.layout import Layout
from jaxnv.solver.runtime.rows import RowProgram, each_row
from jaxnv.solver.runtime.threads import workers
from jaxnv.solver.schedule import Schedule

_CELLS_FOR_A_THREAD = 400_000  # Less work than this is not worth handing to another thread.
_CELLS_PER_CALL = 5e7  # About a tenth of a second, so that the clock and the progress bar are consulted often.
_SHORTEST_TIMING = 0.02  # A call of fewer seconds is mostly overhead, and says nothing of the pace.


class Runner:
    def __init__(self, tasks: Sequence[Task], layout: Layout, runtime: Runtime, cells_per_pass: int) -> None:
        """Each task is a stack's, in NumPy. All but its chunks have a leading axis of problems."""
        self._layout, self._runtime, self._cells_per_pass = layout, runtime, cells_per_pass
        self._seconds_per_pass = 1e-9  # It is for one batch over one chunk, and is measured as work goes on.
        self._task = placed(_joined(tasks, runtime.capacity), runtime.devices)
        runtime.clock.report("Compiling", 0, 1)
        compile_once(self._task, layout, runtime)

    def ascend(self, starts: Starts, schedule: Schedule, stage: str, finishing: bool) -> Iterator[tuple[slice, Ends]]:
        """The rows that time allows for, a call at a time, with their ends. If `finishing`, time allows for all."""
        layout, clock, count = self._layout, self._runtime.clock, len(starts.orders)
        room = self._rows_in_a_call(count, schedule) * len(self._runtime.devices)

        def call(rows: slice) -> Ends | None:
            some = Starts._make(field[rows] for field in starts)
            if finishing or clock.remaining == np.inf:
                return self._call(some, schedule)
            if clock.expired():
                return None
            return self._call(some, schedule) if layout.is_an_accelerators else self._timed(some, schedule)

        calls = [slice(at, min(at + room, count)) for at in range(0, count, room)]
        clock.report(stage, 0, count)
        results = (workers(layout.threads).map if min(len(calls), layout.threads) > 1 else map)(call, calls)
        for rows, ends in zip(calls, results, strict=True):
            clock.report(stage, rows.stop, count)
            if ends is not None:
                yield rows, ends

    def each_row(self, program: RowProgram, problem: np.ndarray, rows: Any, shared: Any, chunks: int) -> Any:
        return each_row(program, self._task, self._layout, problem, rows, shared, chunks)

    def _rows_in_a_call(self, count: int, schedule: Schedule) -> int:
        layout, cells = self._layout, schedule.passes * self._cells_per_pass
        if layout.is_an_accelerators or len(self._runtime.devices) > 1:
            return layout.capacity
        threads = max(min(layout.threads, count * cells // _CELLS_FOR_A_THREAD), 1)
        batches = min(-(-count // (layout.batch * threads)), int(_CELLS_PER_CALL // (layout.batch * cells)))
        return min(layout.capacity, layout.batch * max(batches, 1))

    def _call(self, starts: Starts, schedule: Schedule) -> Ends:
        return ascend_rows(self._task, starts, schedule, self._runtime.optimizer, self._layout, self._runtime.devices)

    def _timed(self, starts: Starts, schedule: Schedule) -> Ends:
        """One call, with fewer steps if all of them would run past the limit."""
        batches, clock = -(-len(starts.orders) // self._layout.batch), self._runtime.clock
        if self._seconds_per_pass * batches * schedule.passes > clock.remaining:
            affordable = clock.remaining / (self._seconds_per_pass * batches)
            steps = int((affordable - schedule.chunks_evaluated) // schedule.chunks_per_step)
            schedule, clock.cut_short = schedule._replace(steps=max(steps, 0)), True
        began = time.monotonic()
        ends = self._call(starts, schedule)
        if (seconds := time.monotonic() - began) > _SHORTEST_TIMING:
            self._seconds_per_pass = seconds / (batches * schedule.passes)
        return ends


def _joined(tasks: Sequence[Task], capacity: int) -> Task:
    """One task with room for `capacity` problems, however many there are, so that every batch shares a compilation."""
    if capacity == 1:  # All the candidates then read one copy of a chunk, in place of each fetching its own.
        model, chunks, resources = tasks[0]
        return jax.tree.map(lambda leaf: leaf[0], Task._make((model, None, resources)))._replace(chunks=chunks)

    def padded(*leaves: np.ndarray) -> np.ndarray:
        """Most of the scenarios' room is padding if the problems share theirs."""
        whole = _untouched_zeros((capacity, *leaves[0].shape[1:]), leaves[0].dtype)
        np.concatenate(leaves, out=whole[: sum(map(len, leaves))])
        return whole

    distinct = list({id(task.chunks): task.chunks for task in tasks}.values())
    numbers = {id(chunks): np.int32(number) for number, chunks in enumerate(distinct)}
    whose = padded(*(numbers[id(task.chunks)].repeat(len(task.model.price)) for task in tasks))
    chunks = jax.tree.map(lambda *leaves: padded(*(np.asarray(leaf)[None] for leaf in leaves)), *distinct)
    model, resources = jax.tree.map(padded, *((task.model, task.resources) for task in tasks))
    return Task(model, chunks._replace(problem=whose), resources)


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Fresh pages cost nothing until they are written, and a CPU device takes them without a copy."""
    count = int(np.prod(shape))
    return np.frombuffer(mmap.mmap(-1, count * dtype.itemsize + 1), dtype, count).reshape(shape)
