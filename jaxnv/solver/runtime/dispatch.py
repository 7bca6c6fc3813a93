"""Hand rows of NumPy numbers to the compiled ascent, on one device or sharded over several."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnv.solver.ascent.loop import ascend
from jaxnv.solver.ascent.task import Ends, Starts, Task
from jaxnv.solver.runtime.devices import Layout
from jaxnv.solver.schedule import Schedule

_EVERYWHERE, _BY_ROWS = PartitionSpec(), PartitionSpec("rows")
# Each core has a call of its own. If XLA also splits each small operation among them, they mostly wait.
_compile = functools.partial(
    jax.jit, static_argnames="optimizer", compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
)
compiled_ascend = _compile(ascend)


def placed(task: Task, devices: Sequence[jax.Device]) -> Task:
    """A copy of the task on each device."""
    return jax.device_put(task, devices[0] if len(devices) == 1 else NamedSharding(_mesh(*devices), _EVERYWHERE))


def ascend_rows(
    task: Task,
    fields: Sequence[np.ndarray],
    schedule: Schedule,
    optimizer: optax.GradientTransformation | None,
    layout: Layout,
    devices: Sequence[jax.Device],
) -> Ends:
    """The `Ends` for the fields of `Starts`, in NumPy, with a row for each candidate, as many as one call holds."""
    count, shards = len(fields[0]), len(devices)
    batches = -(-count // (layout.batch * shards))

    def padded(field: np.ndarray) -> np.ndarray:
        fill, kind = (0, np.int32) if field.dtype.kind == "i" else (1, np.float32)
        rows = np.full((shards * batches * layout.batch, *field.shape[1:]), fill, kind)
        rows[:count] = field
        room = np.full((shards, layout.capacity, layout.batch, *field.shape[1:]), fill, kind)
        room[:, :batches] = rows.reshape(room[:, :batches].shape)
        return room.reshape(-1, *room.shape[2:])

    def unpadded(end: jax.Array) -> np.ndarray:
        width = end.shape[-1]
        return (
            np.asarray(end).reshape(shards, layout.capacity, -1)[:, :batches].reshape(-1, width)[:count].astype(float)
        )

    typed = Schedule._make(np.int32(v) if isinstance(v, int) else np.float32(v) for v in schedule)
    starts: Any = map(padded, fields)
    run = compiled_ascend if shards == 1 else _sharded(_mesh(*devices))
    # The caller's own mode must change neither the plan nor the compiled code.
    with jax.enable_x64(task.model.definition._needs_float64):
        return Ends._make(map(unpadded, run(task, Starts(*starts), np.int32(batches), typed, optimizer)))


@functools.cache
def _mesh(*devices: jax.Device) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


@functools.cache
def _sharded(mesh: Mesh) -> Callable[..., Ends]:
    @_compile
    def sharded_ascend(task: Task, starts: Starts, batches: Any, schedule: Schedule, optimizer: Any) -> Ends:
        specs = (_EVERYWHERE, _BY_ROWS, _EVERYWHERE, _EVERYWHERE)
        each = functools.partial(ascend, optimizer=optimizer)
        on_every_device = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=_BY_ROWS, check_vma=False)
        return on_every_device(task, starts, batches, schedule)

    return sharded_ascend
