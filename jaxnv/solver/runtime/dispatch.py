"""Hand rows of NumPy numbers to the compiled ascent, on one device or sharded over several."""

import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnv.arrays import XLA_OPTIONS
from jaxnv.core.runtime import Runtime
from jaxnv.solver.ascent.loop import Batching, ascend, dimensions_of, ends_in, starts_in
from jaxnv.solver.ascent.task import Ends, Starts, Task
from jaxnv.solver.runtime.layout import Layout
from jaxnv.solver.schedule import Schedule

_EVERYWHERE, _BY_ROWS = PartitionSpec(), PartitionSpec("rows")
_compile = functools.partial(jax.jit, static_argnames=("batching", "optimizer"), compiler_options=XLA_OPTIONS)
compiled_ascend = _compile(ascend)
_compiling = threading.Lock()
_compiled: set[int] = set()  # Hashes keep no user's model or optimiser alive.


def placed(task: Task, devices: Sequence[jax.Device]) -> Task:
    """A copy of the task on each device."""
    return jax.device_put(task, devices[0] if len(devices) == 1 else NamedSharding(_mesh(*devices), _EVERYWHERE))


def compile_once(task: Task, layout: Layout, runtime: Runtime) -> None:
    """A CPU's one program, so that no timing meets the compiler and no two threads compile a copy each."""
    leaves, structure = jax.tree.flatten(task)
    program = (structure, *(leaf.shape for leaf in leaves), layout, *runtime.devices, runtime.optimizer)
    if not layout.is_an_accelerators and hash(program) not in _compiled:
        size = products, resources = dimensions_of(task)
        nobody = starts_in(np.zeros((0, 5 * products + resources + 1)), size)
        with _compiling:
            ascend_rows(task, nobody, Schedule(steps=0), runtime.optimizer, layout, runtime.devices)
            _compiled.add(hash(program))


def ascend_rows(
    task: Task,
    starts: Starts,
    schedule: Schedule,
    optimizer: optax.GradientTransformation | None,
    layout: Layout,
    devices: Sequence[jax.Device],
) -> Ends:
    """One call, from NumPy to NumPy, with the rows shared evenly among the devices."""
    edges, size = np.arange(len(devices) + 1) * len(starts.orders) // len(devices), dimensions_of(task)
    counts = np.diff(edges).astype(np.int32)
    room, batching = layout.shapes(schedule, int(counts.max()))
    table = np.zeros((len(devices), room, 5 * size[0] + size[1] + 1), np.float32)
    for shard, (first, end) in zip(table, itertools.pairwise(edges), strict=True):
        for place, field in zip(starts_in(shard[: end - first], size), starts, strict=True):
            place[...] = field[first:end]
    run = compiled_ascend if len(devices) == 1 else _sharded(_mesh(*devices))
    # Neither the caller's own mode nor its thread's default device may change the plan or the compiled code.
    with jax.enable_x64(task.model.profit.needs_float64), jax.default_device(devices[0]):
        ends = run(task, table.reshape(-1, table.shape[2]), counts, np.array(schedule, np.float32), batching, optimizer)
    shards = np.asarray(ends).reshape(len(devices), room, -1)
    return ends_in(np.concatenate([own[:count] for own, count in zip(shards, counts, strict=True)], dtype=float), size)


@functools.cache
def _mesh(*devices: jax.Device) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


@functools.cache
def _sharded(mesh: Mesh) -> Callable[..., Any]:
    @_compile
    def sharded_ascend(task: Task, starts: Any, used: Any, numbers: Any, batching: Batching, optimizer: Any) -> Any:
        each = functools.partial(ascend, batching=batching, optimizer=optimizer)
        specs = (_EVERYWHERE, _BY_ROWS, _BY_ROWS, _EVERYWHERE)
        sharded = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=_BY_ROWS, check_vma=False)
        return sharded(task, starts, used, numbers)

    return sharded_ascend
