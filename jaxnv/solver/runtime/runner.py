"""Feed one problem's candidates through the compiled ascent, on every core, within the time limit."""

import time
from collections.abc import Iterator

import jax
import numpy as np
import optax

from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Ends, Task
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.runtime.devices import Layout, workers
from jaxnv.solver.runtime.dispatch import ascend_rows, placed
from jaxnv.solver.schedule import Schedule


class Runner:
    def __init__(
        self, device: jax.Device, optimizer: optax.GradientTransformation | None, clock: Clock, cells_per_pass: int
    ) -> None:
        self._devices, self._optimizer, self._clock, self._cells_per_pass = [device], optimizer, clock, cells_per_pass
        self._seconds_per_pass = 1e-9  # It is for one batch over one chunk, and is measured as work goes on.

    def prepare(self, task: Task, layout: Layout, no_rows: list[np.ndarray]) -> Task:
        """The task on its device. It compiles now, so that neither the threads nor the timings meet the compiler."""
        task = placed(task, self._devices)
        self._clock.report("Compiling", 0, 1)
        ascend_rows(task, no_rows, Schedule(steps=0), self._optimizer, layout, self._devices)
        return task

    def ascend(
        self, task: Task, layout: Layout, fields: list[np.ndarray], schedule: Schedule, stage: str, finishing: bool
    ) -> Iterator[tuple[slice, Ends]]:
        """The ends of the rows that time allows for, a call at a time. If `finishing`, time allows for all."""

        def call(rows: slice) -> Ends | None:
            some = [field[rows] for field in fields]
            if finishing:
                return ascend_rows(task, some, schedule, self._optimizer, layout, self._devices)
            return None if self._clock.expired() else self._timed(task, layout, some, schedule)

        count = len(fields[0])
        fair_share = -(-count // (layout.batch * layout.threads))
        affordable = int(tuning.CELLS_PER_CALL // (layout.batch * schedule.passes * self._cells_per_pass))
        size = layout.batch * max(min(layout.capacity, fair_share, affordable), 1)
        calls = [slice(start, start + size) for start in range(0, count, size)]
        self._clock.report(stage, 0, count)
        results = (workers(layout.threads).map if len(calls) > 1 else map)(call, calls)
        for rows, ends in zip(calls, results, strict=True):
            self._clock.report(stage, min(rows.stop, count), count)
            if ends is not None:
                yield rows, ends

    def _timed(self, task: Task, layout: Layout, fields: list[np.ndarray], schedule: Schedule) -> Ends:
        """One call, with fewer steps if all of them would run past the limit."""
        batches, clock = -(-len(fields[0]) // layout.batch), self._clock
        if self._seconds_per_pass * batches * schedule.passes > clock.remaining:
            affordable = clock.remaining / (self._seconds_per_pass * batches)
            steps = int((affordable - schedule.chunks_evaluated) // schedule.chunks_per_step)
            schedule, clock.cut_short = schedule._replace(steps=max(steps, 0)), True
        began = time.monotonic()
        ends = ascend_rows(task, fields, schedule, self._optimizer, layout, self._devices)
        if (seconds := time.monotonic() - began) > tuning.SHORTEST_TIMING:
            self._seconds_per_pass = seconds / (batches * schedule.passes)
        return ends
