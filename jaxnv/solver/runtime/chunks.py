"""Deal scenarios into chunks, any leading few of which are a fair sample of them all."""

import functools

import numpy as np

from jaxnv.demand.scenarios import Scenarios
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Chunks

_DEALT_CELLS = 2**18  # Scenarios are dealt this many cells at a time, which bounds the memory.


def deal(scenarios: Scenarios, chunk_size: int, unit: float, dtype: type = np.float32) -> Chunks:
    """In NumPy, with demand counted in `unit`s. They may be shared, and must not be changed."""
    return (_remembered if scenarios.demand.size <= _DEALT_CELLS else _dealt)(scenarios, chunk_size, unit, dtype)


def _dealt(scenarios: Scenarios, chunk_size: int, unit: float, dtype: type) -> Chunks:
    """The number of chunks is padded to a power of two, so that histories of similar length share a compilation."""
    count, weights = len(scenarios), scenarios.weights
    rows = np.arange(count)
    room = count
    if count > chunk_size and weights.min() < weights.max():
        # A heavy period is split into light copies, or most chunks would miss it.
        copies = np.ceil(weights * count).astype(int)
        rows, weights, room = np.repeat(rows, copies), weights / np.maximum(copies, 1), 2 * count
    used = -(-len(rows) // chunk_size)
    places: np.ndarray = np.full(used * chunk_size, -1)
    if scenarios.balanced:
        places[: len(rows)] = rows
        places = places.reshape(used, chunk_size)
    else:
        # A history's first rows may all be winter's. Give each chunk one row from every band of total demand.
        rng = np.random.default_rng(0)
        places[: len(rows)] = rows[np.argsort(scenarios.demand.sum(axis=0)[rows], kind="stable")]
        places = rng.permuted(rng.permuted(places.reshape(chunk_size, used), axis=1).T, axis=1)

    padded = 1 << ((room - 1) // chunk_size).bit_length()
    demand: np.ndarray = np.zeros((padded, len(scenarios.demand), chunk_size), dtype)
    step = max(_DEALT_CELLS // (len(scenarios.demand) * chunk_size), 1)
    for start in range(0, used, step):
        some = slice(start, min(start + step, used))
        demand[some] = scenarios.demand.take(places[some], axis=1).transpose(1, 0, 2) / unit
    chunk_weights: np.ndarray = np.zeros((padded, chunk_size), dtype)
    chunk_weights[:used] = np.where(places >= 0, weights[places], 0) * used
    everywhere = np.pad(places, ((0, padded - used), (0, 0)))
    random: dict[str, np.ndarray] = {
        name: np.moveaxis(each[..., everywhere], -2, 0).astype(dtype) for name, each in scenarios.random.items()
    }
    by_group = chunk_weights.reshape(padded, -1, tuning.BATCH_MEANS).sum(axis=1, dtype=float).cumsum(axis=0)
    return Chunks._make((demand, chunk_weights, np.int32(used), random, by_group.astype(dtype), None, None))


_remembered = functools.lru_cache(maxsize=4)(_dealt)  # The points of a sweep often have the same scenarios.
