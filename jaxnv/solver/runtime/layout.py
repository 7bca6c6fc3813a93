"""How much work a device is handed at a time, and in what shapes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax

from jaxnv.solver import tuning
from jaxnv.solver.ascent.loop import Batching, counts_of
from jaxnv.solver.runtime.threads import cores
from jaxnv.solver.schedule import Schedule


class Size(NamedTuple):
    """What a layout depends on. These are shapes alone, so that new numbers never recompile."""

    products: int
    scenarios: int
    has_matrix: bool = False
    has_risk: bool = False
    depth: int = 1  # the numbers that each product holds in each scenario
    kept_bytes: int = 0  # what a candidate keeps for each of those numbers between its steps
    problems: int = 1  # those that are on the device together
    one_by_one: bool = False  # whether most calls hold the few candidates of just one of them


@dataclass(frozen=True)
class Layout:
    chunk_size: int  # scenarios in a chunk
    batch: int  # the most candidates that are vmapped together
    capacity: int  # the most candidates in one call
    threads: int  # calls in flight
    # On an accelerator, the most chunks that a whole batch may work on at once. Its counts are then compiled in.
    chunks_at_once: int | None = None

    @property
    def is_an_accelerators(self) -> bool:
        return self.chunks_at_once is not None

    def shapes(self, schedule: Schedule, rows: int) -> tuple[int, Batching]:
        """The rows that a call has room for, and how they are batched.

        An accelerator's are sized to the work, in powers of two, so at least half of its rows do real work.
        """
        if self.chunks_at_once is None or schedule.steps_skipped:
            return self.capacity, Batching(self.batch)
        chunks = max(schedule.chunks_per_step * (schedule.steps > 0), schedule.chunks_evaluated)
        room, lanes = _power_above(rows), min(chunks, self.chunks_at_once)
        width = min(room, self.batch, _power_below(self.chunks_at_once // lanes))
        return room, Batching(width, lanes, counts_of(schedule))


def layout_for(device: jax.Device, size: Size) -> Layout:
    cells = size.products * size.depth
    if size.has_risk:
        chunk_size = min(max(_power_above(size.scenarios), tuning.SMALL_CHUNK), tuning.CHUNK_FOR_RISK)
    else:
        chunk_size = tuning.SMALL_CHUNK if size.scenarios <= tuning.SMALL_CHUNK else tuning.CHUNK
    if device.platform == "cpu":
        # XLA splits one small operation across cores badly; a call on each core does far better.
        in_cache, widest = tuning.CPU_BATCH if size.problems == 1 or size.one_by_one else tuning.CPU_BATCH_OF_A_STUDY
        batch = _power_below(min(in_cache // (chunk_size * cells), widest))
        capacity = max(_power_below(tuning.CPU_CALL_CELLS // size.products), batch)
        return Layout(chunk_size, batch, capacity, threads=cores() if size.problems == 1 else 1)

    # Scenarios of unequal weight may be dealt into twice their number of places.
    places, pairs = 2 * max(_power_above(size.scenarios), chunk_size), size.products**2 * size.has_matrix
    tasks = 4 * size.problems * (places * (size.products + 1) + pairs)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    # What the tasks leave is shared by the chunks in flight, the batch's own state, and the rows that wait.
    share = max(int(tuning.GPU_MEMORY * memory) - tasks, 0) // 3
    chunks_at_once = min(
        share // (tuning.BYTES_PER_CELL * cells * chunk_size), tuning.GPU_CELLS // (cells * chunk_size)
    )
    batch = _power_below(
        min(share // (size.kept_bytes * cells * places + tuning.BYTES_PER_CELL * pairs + 1), chunks_at_once)
    )
    waiting = share // (tuning.BYTES_PER_CELL * (size.products + tuning.BATCH_MEANS))
    capacity = max(_power_below(min(waiting, tuning.GPU_CALL_CELLS // size.products)), batch)
    return Layout(chunk_size, batch, capacity, threads=1, chunks_at_once=max(chunks_at_once, 1))


def _power_above(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def _power_below(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1
