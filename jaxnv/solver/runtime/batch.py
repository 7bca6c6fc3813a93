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

from jaxnv.solver.ascent.task import Ends, Task
from jaxnv.solver.runtime.devices import Layout
from jaxnv.solver.runtime.dispatch import ascend_rows, placed
from jaxnv.solver.schedule import Schedule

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
    """`size` is the most problems at once. It is part of the compiled shape, however many are there."""

    def __init__(
        self, size: int, devices: Sequence[jax.Device], optimizer: optax.GradientTransformation | None
    ) -> None:
        self.devices, self._size, self._optimizer = tuple(devices), size, optimizer
        self._tasks: dict[int, tuple[Task, Hashable]] = {}  # by slot, with its shape
        self._stacks: dict[Hashable, Task] = {}  # by shape, on the devices

    def run(self, jobs: Sequence[Callable[[], Result]], stop: threading.Event) -> list[Result] | None:
        """Each job's result, or None if told to `stop` first."""
        coroutines = [greenlet(job) for job in jobs]
        with _searching:
            latest: list[Any] = [coroutine.switch() for coroutine in coroutines]
        while waiting := [slot for slot, coroutine in enumerate(coroutines) if not coroutine.dead]:
            groups: dict[Hashable, list[int]] = {}
            for slot in waiting:
                groups.setdefault((self._shape_in(slot, latest[slot]), latest[slot].schedule), []).append(slot)
            answers: dict[int, Ends] = {}
            for slots in groups.values():
                if stop.is_set():
                    return None
                answers |= self._ascend(slots, [latest[slot] for slot in slots])
            with _searching:
                for slot in waiting:
                    latest[slot] = coroutines[slot].switch(answers[slot])
        return latest

    def ascend(
        self, task: Task, layout: Layout, fields: list[np.ndarray], schedule: Schedule, stage: str, finishing: bool
    ) -> list[tuple[slice, Ends]]:
        """`Runner.ascend` for a job, which waits here until the others are ready too."""
        driver: Any = getcurrent().parent
        return [(slice(None), driver.switch(_Request(task, layout, fields, schedule)))]

    def _shape_in(self, slot: int, request: _Request) -> Hashable:
        if slot not in self._tasks or self._tasks[slot][0] is not request.task:
            leaves, structure = jax.tree.flatten(request.task)
            shape = (structure, *(leaf.shape for leaf in leaves), request.layout)
            self._tasks[slot] = request.task, shape
            self._stacks.pop(shape, None)
        return self._tasks[slot][1]

    def _ascend(self, slots: list[int], requests: list[_Request]) -> dict[int, Ends]:
        (task, shape), (_, layout, _, schedule) = self._tasks[slots[0]], requests[0]
        if shape not in self._stacks:
            alike = {slot: each for slot, (each, its_shape) in self._tasks.items() if its_shape == shape}
            tasks = [alike.get(slot, task) for slot in range(self._size)]
            self._stacks[shape] = placed(jax.tree.map(lambda *leaves: np.stack(leaves), *tasks), self.devices)

        def call(fields: list[np.ndarray]) -> Ends:
            return ascend_rows(self._stacks[shape], fields, schedule, self._optimizer, layout, self.devices)

        counts = [len(request.fields[0]) for request in requests]
        fields = [np.concatenate(field) for field in zip(*(request.fields for request in requests), strict=True)]
        fields.append(np.repeat(slots, counts))
        if (program := (shape, self._size, self.devices, self._optimizer)) not in _compiled:
            with _compiling:  # or each core's batch would compile its own copy
                call([field[:0] for field in fields])
                _compiled.add(program)
        size = layout.capacity * layout.batch * len(self.devices)
        parts = [call([field[start : start + size] for field in fields]) for start in range(0, sum(counts) or 1, size)]
        ends, edges = [np.concatenate(end) for end in zip(*parts, strict=True)], np.cumsum([0, *counts])
        return {slot: Ends._make(end[edges[at] : edges[at + 1]] for end in ends) for at, slot in enumerate(slots)}
