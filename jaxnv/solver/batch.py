"""Run many problems' searches in step, so that their ascents are vmapped together and sharded over the devices.

Each search is the ordinary one, run as a coroutine. It pauses whenever it wants an ascent, and when all have
paused, the candidates that ask for the same schedule go through the compiled loop as one batch.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax
from greenlet import getcurrent, greenlet

from jaxnv.solver.devices import Layout
from jaxnv.solver.dispatch import ascend_rows, placed
from jaxnv.solver.task import Schedule, Task

Result = TypeVar("Result")

# Threads that share the interpreter hand it over at every NumPy call, which costs more than the calls do. So one
# batch at a time runs its searches, while the others are in compiled code.
_searching = threading.Lock()
_compiling = threading.Lock()
_compiled: set[Hashable] = set()


class _Request(NamedTuple):
    task: Task
    layout: Layout
    fields: list[np.ndarray]
    schedule: Schedule


class Batch:
    """`seats` is the most problems at once. It is part of the compiled shape, however many are there."""

    def __init__(
        self, seats: int, devices: Sequence[jax.Device], optimizer: optax.GradientTransformation | None
    ) -> None:
        self.devices, self._seats, self._optimizer = tuple(devices), seats, optimizer
        self._tasks: dict[int, tuple[Task, Hashable]] = {}  # by seat, with its shape
        self._stacks: dict[Hashable, Task] = {}  # by shape, on the devices

    def run(self, jobs: Sequence[Callable[[], Result]], stop: threading.Event) -> list[Result] | None:
        """Each job's result, or None if told to `stop` first."""
        coroutines = [greenlet(job) for job in jobs]
        with _searching:
            latest: list[Any] = [coroutine.switch() for coroutine in coroutines]
        while waiting := [seat for seat, coroutine in enumerate(coroutines) if not coroutine.dead]:
            groups: dict[Hashable, list[int]] = {}
            for seat in waiting:
                groups.setdefault((self._seated(seat, latest[seat]), latest[seat].schedule), []).append(seat)
            answers: dict[int, list[np.ndarray]] = {}
            for seats in groups.values():
                if stop.is_set():
                    return None
                answers |= self._ascend(seats, [latest[seat] for seat in seats])
            with _searching:
                for seat in waiting:
                    latest[seat] = coroutines[seat].switch(answers[seat])
        return latest

    def ascend(self, task: Task, layout: Layout, fields: list[np.ndarray], schedule: Schedule) -> list[np.ndarray]:
        """`ascend_rows` for a job, which waits here until the others are ready too."""
        driver: Any = getcurrent().parent
        return driver.switch(_Request(task, layout, fields, schedule))

    def _seated(self, seat: int, request: _Request) -> Hashable:
        if seat not in self._tasks or self._tasks[seat][0] is not request.task:
            leaves, structure = jax.tree.flatten(request.task)
            shape = (structure, *(leaf.shape for leaf in leaves), request.layout)
            self._tasks[seat] = request.task, shape
            self._stacks.pop(shape, None)
        return self._tasks[seat][1]

    def _ascend(self, seats: list[int], requests: list[_Request]) -> dict[int, list[np.ndarray]]:
        (task, shape), (_, layout, _, schedule) = self._tasks[seats[0]], requests[0]
        if shape not in self._stacks:
            alike = {seat: each for seat, (each, its_shape) in self._tasks.items() if its_shape == shape}
            tasks = [alike.get(seat, task) for seat in range(self._seats)]
            self._stacks[shape] = placed(jax.tree.map(lambda *leaves: np.stack(leaves), *tasks), self.devices)

        def call(fields: list[np.ndarray]) -> list[np.ndarray]:
            return ascend_rows(self._stacks[shape], fields, schedule, self._optimizer, layout, self.devices)

        counts = [len(request.fields[0]) for request in requests]
        fields = [np.concatenate(field) for field in zip(*(request.fields for request in requests), strict=True)]
        fields.append(np.repeat(seats, counts))
        if (program := (shape, self._seats, self.devices, self._optimizer)) not in _compiled:
            with _compiling:  # or each core's batch would compile its own copy
                call([field[:0] for field in fields])
                _compiled.add(program)
        size = layout.capacity * layout.batch * len(self.devices)
        parts = [call([field[start : start + size] for field in fields]) for start in range(0, sum(counts) or 1, size)]
        ends, edges = [np.concatenate(end) for end in zip(*parts, strict=True)], np.cumsum([0, *counts])
        return {seat: [end[edges[at] : edges[at + 1]] for end in ends] for at, seat in enumerate(seats)}
