"""Hand rows of NumPy numbers to the compiled race, on one device or sharded over several."""

import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnv.solver import tuning
from jaxnv.solver.ascent.loop import Batching, Entrants, as_numbers, ascend
from jaxnv.solver.ascent.pruning import Heats, heats_of
from jaxnv.solver.ascent.task import Ends, Starts, Task
from jaxnv.solver.runtime.layout import Layout
from jaxnv.solver.schedule import Rung, Schedule

_EVERYWHERE, _BY_ROWS = PartitionSpec(), PartitionSpec("rows")
_XLA_OPTIONS: dict[str, Any] = {
    # Each core has a call of its own. If XLA also splits each small operation among them, they mostly wait.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,  # It saves a quarter of the time on a processor that has such vectors.
}
_compile = functools.partial(jax.jit, static_argnames=("batchings", "optimizer"), compiler_options=_XLA_OPTIONS)
compiled_ascend = _compile(ascend)
_compiling = threading.Lock()
_compiled: set[int] = set()  # Hashes keep no user's model or optimiser alive.


class Rows(NamedTuple):
    """Candidates in NumPy, heat after heat. A heat must fit in one call."""

    starts: Starts
    heat: np.ndarray
    shares: np.ndarray  # as in `Heats`

    def part(self, rows: slice) -> "Rows":
        starts: Any = (None if field is None else field[rows] for field in self.starts)
        return Rows(Starts(*starts), self.heat[rows], self.shares[rows])


def placed(task: Task, devices: Sequence[jax.Device]) -> Task:
    """A copy of the task on each device."""
    return jax.device_put(task, devices[0] if len(devices) == 1 else NamedSharding(_mesh(*devices), _EVERYWHERE))


def compile_once(
    task: Task,
    no_rows: Rows,
    optimizer: optax.GradientTransformation | None,
    layout: Layout,
    devices: Sequence[jax.Device],
) -> None:
    """A CPU's one program, so that no timing meets the compiler and no two threads compile a copy each."""
    leaves, structure = jax.tree.flatten(task)
    program = (structure, *(leaf.shape for leaf in leaves), layout, *devices, optimizer)
    if layout.chunks_at_once is None and hash(program) not in _compiled:
        with _compiling:
            ascend_rows(task, [no_rows] * len(devices), [Rung(Schedule(steps=0))], optimizer, layout, devices)
            _compiled.add(hash(program))


def split_evenly(heat: np.ndarray, room: int, multiple: int = 1) -> list[slice]:
    """Runs of whole heats of about equal length, none longer than `room`. Their number is a multiple of `multiple`."""
    if len(heat) <= room and multiple == 1:
        return [slice(0, len(heat))]
    edges = np.append(np.flatnonzero(np.diff(heat, prepend=-1)), len(heat))
    for count in itertools.count(multiple * max(-(-len(heat) // (room * multiple)), 1), multiple):
        cuts = edges[np.searchsorted(edges, np.arange(count + 1) * len(heat) // count)]
        if np.diff(cuts).max() <= room:
            break
    return [slice(*pair) for pair in itertools.pairwise(cuts.tolist())]


def ascend_rows(
    task: Task,
    shards: Sequence[Rows],
    rungs: Sequence[Rung],
    optimizer: optax.GradientTransformation | None,
    layout: Layout,
    devices: Sequence[jax.Device],
) -> Ends:
    """One call, with a shard for each device. The `Ends` are in NumPy, one shard's after another's."""
    counts = [len(shard.heat) for shard in shards]
    heats = max(len(np.unique(shard.heat)) // shard.shares.max(initial=1) for shard in shards) if len(rungs) > 1 else 1
    room, batchings = layout.shapes(rungs, max(counts), max(int(heats), 1))

    def padded(*fields: np.ndarray) -> np.ndarray:
        rows = np.zeros(
            (len(shards), room, *fields[0].shape[1:]), np.int32 if fields[0].dtype.kind == "i" else np.float32
        )
        for own, field in zip(rows, fields, strict=True):
            own[: len(field)] = field
        return rows.reshape(-1, *rows.shape[2:])

    def unpadded(end: jax.Array) -> np.ndarray:
        rows = np.asarray(end)
        parts = [rows[at * room : at * room + count] for at, count in enumerate(counts)]
        return np.concatenate(parts, dtype=bool if rows.dtype == bool else float)

    starts = jax.tree.map(padded, *(shard.starts for shard in shards))
    places = jax.tree.map(padded, *(_heats(shard, room) for shard in shards))
    table = np.zeros((tuning.MOST_RUNGS, len(as_numbers(rungs[0]))), np.float32)
    table[: len(rungs)] = list(map(as_numbers, rungs))
    run = compiled_ascend if len(shards) == 1 else _sharded(_mesh(*devices))
    # The caller's own mode must change neither the plan nor the compiled code.
    with jax.enable_x64(task.model.definition._needs_float64):
        entrants = Entrants(starts, places, np.array(counts, np.int32))
        return Ends._make(map(unpadded, run(task, entrants, table, batchings, optimizer)))


def _heats(shard: Rows, room: int) -> Heats:
    """The padding is a last heat, in which nobody runs."""
    (first, end, shares), count = heats_of(shard.heat, shard.shares), len(shard.heat)
    return Heats(np.append(first, np.full(room - count, count)), end, shares)


@functools.cache
def _mesh(*devices: jax.Device) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


@functools.cache
def _sharded(mesh: Mesh) -> Callable[..., Ends]:
    @_compile
    def sharded_ascend(
        task: Task, entrants: Entrants, rungs: Any, batchings: tuple[Batching, ...], optimizer: Any
    ) -> Ends:
        each = functools.partial(ascend, batchings=batchings, optimizer=optimizer)
        specs = (_EVERYWHERE, _BY_ROWS, _EVERYWHERE)
        return jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=_BY_ROWS, check_vma=False)(
            task, entrants, rungs
        )

    return sharded_ascend
