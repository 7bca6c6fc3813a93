"""Run many problems' searches in step, so that their races are vmapped together and sharded over the devices.

Each search runs as a coroutine, for one problem or for a stack of them. It pauses whenever it wants a race, and when
all have paused, the candidates that ask for the same rungs go through the compiled program together.
"""

import mmap
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax
from greenlet import getcurrent, greenlet

from jaxnv.solver.ascent.task import Chunks, Ends, Task
from jaxnv.solver.runtime.dispatch import Raced, Rows, ascend_rows, compile_once, placed, split_evenly
from jaxnv.solver.runtime.layout import Layout
from jaxnv.solver.schedule import Rung

Result = TypeVar("Result")

# Threads that share the interpreter hand it over at every NumPy call, which costs more than the calls do. So one
# batch at a time runs its searches, while the others are in compiled code.
_searching = threading.Lock()


class _Request(NamedTuple):
    task: Task  # All but its chunks have a leading axis of problems.
    layout: Layout
    rows: Rows
    rungs: tuple[Rung, ...]


class _Together(NamedTuple):
    """The tasks of one shape, on the devices."""

    tasks: Task
    offsets: dict[int, int]  # where each job's problems begin


class Batch:
    """`size` is the most problems at once. It is part of the compiled shape, however many are there."""

    def __init__(
        self, size: int, devices: Sequence[jax.Device], optimizer: optax.GradientTransformation | None
    ) -> None:
        self.devices, self.size, self._optimizer = tuple(devices), size, optimizer
        self._tasks: dict[int, tuple[Task, Hashable]] = {}  # by job, with its shape
        self._together: dict[Hashable, _Together] = {}  # by shape

    def run(self, jobs: Iterable[Callable[[], Result]], stop: threading.Event) -> list[Result] | None:
        """Each job's result, or None if told to `stop` first."""
        self._tasks, self._together = {}, {}
        with _searching:
            coroutines = [greenlet(job) for job in jobs]
            latest: list[Any] = [coroutine.switch() for coroutine in coroutines]
        while waiting := [job for job, coroutine in enumerate(coroutines) if not coroutine.dead]:
            groups: dict[Hashable, list[int]] = {}
            for job in waiting:
                groups.setdefault((self._shape_in(job, latest[job]), latest[job].rungs), []).append(job)
            answers: dict[int, Raced] = {}
            for alike in groups.values():
                if stop.is_set():
                    return None
                answers |= self._ascend(alike, [latest[job] for job in alike])
            with _searching:
                for job in waiting:
                    latest[job] = coroutines[job].switch(answers[job])
        return latest

    def ascend(
        self, task: Task, layout: Layout, rows: Rows, rungs: Sequence[Rung], stage: str, finishing: bool
    ) -> list[Raced]:
        """`Runner.ascend` for a job, which waits here until the others are ready too."""
        driver: Any = getcurrent().parent
        return [driver.switch(_Request(task, layout, rows, tuple(rungs)))]

    def _shape_in(self, job: int, request: _Request) -> Hashable:
        if job not in self._tasks or self._tasks[job][0] is not request.task:
            leaves, structure = jax.tree.flatten(request.task)
            shape = (structure, request.task.chunks.demand.shape, *(leaf.shape[1:] for leaf in leaves), request.layout)
            self._tasks[job] = request.task, shape
            self._together.pop(shape, None)
        return self._tasks[job][1]

    def _joined(self, shape: Hashable) -> _Together:
        tasks = {job: task for job, (task, its_shape) in self._tasks.items() if its_shape == shape}
        counts = [len(task.chunks.problem) for task in tasks.values()]

        def padded(*leaves: np.ndarray) -> np.ndarray:
            """Most of the scenarios' room is padding if the problems share theirs."""
            whole = _untouched_zeros((self.size, *leaves[0].shape[1:]), leaves[0].dtype)
            np.concatenate(leaves, out=whole[: sum(map(len, leaves))])
            return whole

        each = []
        for number, task in enumerate(tasks.values()):
            scenarios = (np.asarray(leaf)[None] for leaf in task.chunks[:4])
            each.append(task._replace(chunks=Chunks._make((*scenarios, task.chunks.problem + number, None))))
        offsets = dict(zip(tasks, np.cumsum([0, *counts]).tolist(), strict=False))
        return _Together(placed(jax.tree.map(padded, *each), self.devices), offsets)

    def _ascend(self, jobs: list[int], requests: list[_Request]) -> dict[int, Raced]:
        shape, (_, layout, _, rungs), shards = self._tasks[jobs[0]][1], requests[0], len(self.devices)
        if shape not in self._together:
            self._together[shape] = self._joined(shape)
        tasks, offsets = self._together[shape]
        edges, each = np.cumsum([0, *(len(request.rows.heat) for request in requests)]), []
        for job, first, (starts, heat, shares) in zip(
            jobs, edges, (request.rows for request in requests), strict=False
        ):
            each.append(Rows(starts._replace(problem=starts.problem + offsets[job]), heat + first, shares))
        rows = jax.tree.map(lambda *fields: np.concatenate(fields), *each)

        def call(slices: Sequence[slice]) -> Raced:
            raced = ascend_rows(tasks, list(map(rows.part, slices)), rungs, self._optimizer, layout, self.devices)
            return raced._replace(rows=raced.rows + slices[0].start)

        compile_once(tasks, rows.part(slice(0)), self._optimizer, layout, self.devices)
        slices = split_evenly(rows.heat, layout.capacity, shards)
        parts = [call(slices[at : at + shards]) for at in range(0, len(slices), shards)]
        kept, ends = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
        owns = map(slice, np.searchsorted(kept, edges), np.searchsorted(kept, edges[1:]))
        return {
            job: Raced(kept[own] - first, Ends._make(field[own] for field in ends))
            for job, first, own in zip(jobs, edges, owns, strict=False)
        }


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Fresh pages cost nothing until they are written, and a CPU device takes them without a copy."""
    count = int(np.prod(shape))
    return np.frombuffer(mmap.mmap(-1, count * dtype.itemsize + 1), dtype, count).reshape(shape)
