"""The evaluator of a model that has none of its own: its profit without smoothing, compiled in float64."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.core.evaluator import Evaluator
from jaxnv.core.instance import Instance
from jaxnv.core.pytree import SmoothModel
from jaxnv.core.risk import objective
from jaxnv.devices import on_device
from jaxnv.models.own.blame import refuse_plan

# Work goes in a few fixed shapes, so that histories of any length and batches of any size share a compilation.
_PLANS_AT_ONCE = 32
_BLOCK_SIZES = (32, 128, 1024, 4096)
_BLOCK_CELLS = 2**17  # products × scenarios; a profit that works on pairs of products holds many times more


class UnsmoothedEvaluator(Evaluator):
    def __init__(self, instance: Instance, stocked: np.ndarray) -> None:
        super().__init__(instance, stocked)
        self._model = jax.tree.map(lambda leaf: np.asarray(leaf, float), instance.model.pytree(instance))

    def scenario_profits(self, orders: np.ndarray) -> np.ndarray:
        return self._of_rows(orders[None])[0]

    def objectives(self, orders: np.ndarray) -> np.ndarray:
        weights, risk, starts = (
            self.instance.scenarios.weights,
            self.instance.risk,
            range(0, len(orders), _PLANS_AT_ONCE),
        )
        parts = [objective(self._of_rows(orders[start : start + _PLANS_AT_ONCE]), weights, risk) for start in starts]
        return np.concatenate([np.zeros(0), *parts])

    def _of_rows(self, orders: np.ndarray) -> np.ndarray:
        products, count = self._model.demand.shape
        sizes = [size for size in _BLOCK_SIZES if size * products <= _BLOCK_CELLS] or _BLOCK_SIZES[:1]
        size = next((size for size in sizes if size >= count), sizes[-1])
        rows, profits = np.zeros((_PLANS_AT_ONCE, products)), np.empty((len(orders), count))
        rows[: len(orders)] = orders * self.stocked
        with jax.enable_x64(), on_device(self.instance.settings.device):
            for start in range(0, count, size):
                taken = partial(np.take, indices=np.arange(start, start + size), axis=-1, mode="clip")
                demand, random = jax.tree.map(taken, (self._model.demand, self._model.random))
                block = dataclasses.replace(self._model, demand=demand, weights=demand[0] * 0 + 1 / size, random=random)
                values = np.asarray(_profits(block, rows, self.stocked.astype(float), len(orders)))
                profits[:, start : start + size] = values[: len(orders), : count - start]
        for row in np.flatnonzero(~np.isfinite(profits).all(axis=1)):
            refuse_plan(self.instance, self.stocked, orders[row], slope=False)
        return profits


@jax.jit
def _profits(model: SmoothModel, rows: Array, stocked: Array, count: Any) -> Array:
    def one(at: Array, profits: Array) -> Array:
        return profits.at[at].set(model.profit.in_scenarios(model, rows[at], stocked, None))

    return jax.lax.fori_loop(0, count, one, jnp.zeros((len(rows), len(model.weights))))
