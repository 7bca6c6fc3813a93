"""Hand rows of NumPy numbers to the compiled ascent, on one device or sharded over several."""

import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnv.arrays import XLA_OPTIONS
from jaxnv.core.runtime import Runtime
from jaxnv.solver.ascent.loop import Batching, Entrants, Results, as_numbers, ascend, dimensions_of, ends_in, starts_in
from jaxnv.solver.ascent.pruning import Brackets, brackets_of
from jaxnv.solver.ascent.task import Ends, Starts, Task
from jaxnv.solver.runtime.layout import Layout
from jaxnv.solver.schedule import Round, Schedule

_EVERYWHERE, _BY_ROWS = PartitionSpec(), PartitionSpec("rows")
_compile = functools.partial(jax.jit, static_argnames=("batchings", "optimizer"), compiler_options=XLA_OPTIONS)
compiled_ascend = _compile(ascend)
_compiling = threading.Lock()
_compiled: set[int] = set()  # Hashes keep no user's model or optimiser alive.


class Rows(NamedTuple):
    """Candidates in NumPy, bracket after bracket. A bracket must fit in one call."""

    starts: Starts
    bracket: np.ndarray
    shares: np.ndarray  # as in `Brackets`

    def part(self, rows: slice) -> "Rows":
        starts: Any = (None if field is None else field[rows] for field in self.starts)
        return Rows(Starts(*starts), self.bracket[rows], self.shares[rows])


def placed(task: Task, devices: Sequence[jax.Device]) -> Task:
    """A copy of the task on each device."""
    return jax.device_put(task, devices[0] if len(devices) == 1 else NamedSharding(_mesh(*devices), _EVERYWHERE))


def compile_once(task: Task, layout: Layout, runtime: Runtime) -> None:
    """A CPU's one program, so that no timing meets the compiler and no two threads compile a copy each."""
    leaves, structure = jax.tree.flatten(task)
    program = (structure, *(leaf.shape for leaf in leaves), layout, *runtime.devices, runtime.optimizer)
    if not layout.prunes_on_device and hash(program) not in _compiled:
        (products, resources), nobody = dimensions_of(task), np.zeros(0, int)
        starts = starts_in(np.zeros((0, 5 * products + resources + 1)), (products, resources))
        shards = [Rows(starts, nobody, nobody)] * len(runtime.devices)
        with _compiling:
            ascend_rows(task, shards, [Round(Schedule(steps=0))], runtime.optimizer, layout, runtime.devices)
            _compiled.add(hash(program))


def split_evenly(bracket: np.ndarray, room: int, multiple: int = 1) -> list[slice]:
    """About equal runs of whole brackets, none longer than `room`. Their number is a multiple of `multiple`."""
    if len(bracket) <= room and multiple == 1:
        return [slice(0, len(bracket))]
    edges = np.append(np.flatnonzero(np.diff(bracket, prepend=-1)), len(bracket))
    for count in itertools.count(multiple * max(-(-len(bracket) // (room * multiple)), 1), multiple):
        cuts = edges[np.searchsorted(edges, np.arange(count + 1) * len(bracket) // count)]
        if np.diff(cuts).max() <= room:
            break
    return [slice(*pair) for pair in itertools.pairwise(cuts.tolist())]


class Survivors(NamedTuple):
    """In NumPy. A row whose profit is not a number is here too, so that its model can be blamed."""

    rows: np.ndarray  # those that survived, in order
    ends: Ends


def ascend_rows(
    task: Task,
    shards: Sequence[Rows],
    rounds: Sequence[Round],
    optimizer: optax.GradientTransformation | None,
    layout: Layout,
    devices: Sequence[jax.Device],
) -> Survivors:
    """One call, with a shard for each device. Their rows are numbered one shard after another."""
    counts, size = np.array([len(shard.bracket) for shard in shards], np.int32), dimensions_of(task)
    problems = (
        max(len(np.unique(shard.bracket)) // shard.shares.max(initial=1) for shard in shards) if rounds[1:] else 1
    )
    room, batchings = layout.shapes(rounds, int(counts.max()), max(int(problems), 1))
    starts, brackets = (
        np.zeros((len(shards), room, 5 * size[0] + size[1] + 1), np.float32),
        np.zeros((len(Brackets._fields), len(shards), room), np.int32),
    )
    for at, (shard, count) in enumerate(zip(shards, counts, strict=True)):
        for place, field in zip(starts_in(starts[at, :count], size), shard.starts, strict=True):
            place[...] = 0 if field is None else field
        # The padding is a last bracket, in which nobody runs.
        brackets[:, at, :count], brackets[0, at, count:] = brackets_of(shard.bracket, shard.shares), count
    table = np.array(list(map(as_numbers, rounds)), np.float32)
    in_brackets = Brackets(*brackets.reshape(len(brackets), -1)) if layout.prunes_on_device else None
    entrants = Entrants._make((starts.reshape(len(shards) * room, -1), in_brackets, counts))
    run = compiled_ascend if len(shards) == 1 else _sharded(_mesh(*devices))
    # The caller's own mode must change neither the plan nor the compiled code.
    with jax.enable_x64(task.model.profit.needs_float64):
        ends, queue, survivors = map(np.asarray, run(task, entrants, table, batchings, optimizer))
    kept = ~np.isfinite(ends_in(ends, size).profit).reshape(-1, room)
    for own, its_queue, count in zip(kept, queue.reshape(-1, room), survivors, strict=True):
        own[its_queue[:count]] = True
    real = np.arange(room) < counts[:, None]
    return Survivors(np.flatnonzero(kept[real]), ends_in(ends[(kept & real).ravel()].astype(float), size))


@functools.cache
def _mesh(*devices: jax.Device) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


@functools.cache
def _sharded(mesh: Mesh) -> Callable[..., Results]:
    @_compile
    def sharded_ascend(
        task: Task, entrants: Entrants, rounds: Any, batchings: tuple[Batching, ...], optimizer: Any
    ) -> Results:
        each = functools.partial(ascend, batchings=batchings, optimizer=optimizer)
        specs = (_EVERYWHERE, _BY_ROWS, _EVERYWHERE)
        return jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=_BY_ROWS, check_vma=False)(
            task, entrants, rounds
        )

    return sharded_ascend
