"""Feed one problem's candidates through the compiled ascent, on every core, within the time limit."""

import time
from collections.abc import Iterator, Sequence

import jax
import optax

from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Task
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.runtime.devices import workers
from jaxnv.solver.runtime.dispatch import Raced, Rows, ascend_rows, compile_once, placed, split_evenly
from jaxnv.solver.runtime.layout import Layout
from jaxnv.solver.schedule import Rung, Schedule


class Runner:
    def __init__(
        self, device: jax.Device, optimizer: optax.GradientTransformation | None, clock: Clock, cells_per_pass: int
    ) -> None:
        self._devices, self._optimizer, self._clock, self._cells_per_pass = [device], optimizer, clock, cells_per_pass
        self._seconds_per_pass = 1e-9  # It is for one batch over one chunk, and is measured as work goes on.

    def prepare(self, task: Task, layout: Layout, no_rows: Rows) -> Task:
        """The task on its device, ready to run."""
        task = placed(task, self._devices)
        self._clock.report("Compiling", 0, 1)
        compile_once(task, no_rows, self._optimizer, layout, self._devices)
        return task

    def ascend(
        self, task: Task, layout: Layout, rows: Rows, rungs: Sequence[Rung], stage: str, finishing: bool
    ) -> Iterator[Raced]:
        """The survivors among the rows that time allows for, a call at a time. If `finishing`, time allows for all."""
        count, room = len(rows.heat), layout.capacity
        may_be_cut = not layout.runs_races
        if may_be_cut:
            cells = rungs[0].schedule.passes * self._cells_per_pass
            threads = max(min(layout.threads, count * cells // tuning.CELLS_FOR_A_THREAD), 1)
            batches = min(-(-count // (layout.batch * threads)), int(tuning.CELLS_PER_CALL // (layout.batch * cells)))
            room = min(room, layout.batch * max(batches, 1))

        def call(some: slice) -> Raced | None:
            if not finishing and self._clock.expired():
                return None
            if may_be_cut and not finishing:
                return self._timed(task, layout, rows.part(some), rungs[0].schedule)
            return ascend_rows(task, [rows.part(some)], rungs, self._optimizer, layout, self._devices)

        calls = [slice(at, at + room) for at in range(0, count, room)] if may_be_cut else split_evenly(rows.heat, room)
        self._clock.report(stage, 0, count)
        results = (workers(layout.threads).map if len(calls) > 1 else map)(call, calls)
        for some, ends in zip(calls, results, strict=True):
            self._clock.report(stage, min(some.stop, count), count)
            if ends is not None:
                yield ends._replace(rows=ends.rows + some.start)

    def _timed(self, task: Task, layout: Layout, rows: Rows, schedule: Schedule) -> Raced:
        """One call, with fewer steps if all of them would run past the limit."""
        batches, clock = -(-len(rows.heat) // layout.batch), self._clock
        if self._seconds_per_pass * batches * schedule.passes > clock.remaining:
            affordable = clock.remaining / (self._seconds_per_pass * batches)
            steps = int((affordable - schedule.chunks_evaluated) // schedule.chunks_per_step)
            schedule, clock.cut_short = schedule._replace(steps=max(steps, 0)), True
        began = time.monotonic()
        ends = ascend_rows(task, [rows], [Rung(schedule)], self._optimizer, layout, self._devices)
        if (seconds := time.monotonic() - began) > tuning.SHORTEST_TIMING:
            self._seconds_per_pass = seconds / (batches * schedule.passes)
        return ends
