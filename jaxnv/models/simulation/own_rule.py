"""A rule of the user's own form, once its parameters are known."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnv.models.simulation.blame import refuse_rule
from jaxnv.models.simulation.calling import Code
from jaxnv.models.simulation.layout import Layout
from jaxnv.models.simulation.rule import Arrays, SimulationRule

_LEAST_RUNS = 64  # The runs are padded to a power of two, so that few shapes are compiled.


class OwnRule(NamedTuple):
    code: Code
    parameters: Arrays
    products: Arrays

    def proposals(self, layout: Layout, state: Arrays, period: np.ndarray) -> np.ndarray:
        runs = len(period)
        if not runs:
            return np.zeros((layout.rows, 0))
        padded = np.arange(max(1 << (runs - 1).bit_length(), _LEAST_RUNS)).clip(None, runs - 1)
        with jax.enable_x64():
            arguments = self.parameters, jax.tree.map(lambda each: each[..., padded], (state, period)), self.products
            rows = np.asarray(_proposals(self.code, layout, *arguments))[:, :runs]
        for run in np.flatnonzero(~np.isfinite(rows).all(axis=0)):
            own = {name: each[..., run] for name, each in state.items()}
            refuse_rule(self.code.simulation, layout.actions, self.parameters, own, self.products, period[run])
        return rows

    def saved(self, rule: SimulationRule) -> dict[str, Any]:
        return {"form": "own", "numbers": {name: each.ravel().tolist() for name, each in self.parameters.items()}}


@partial(jax.jit, static_argnums=(0, 1))
def _proposals(code: Code, layout: Layout, parameters: Any, runs: Any, products: Any) -> jax.Array:
    state, period = runs
    parameters = {name: each[..., None].repeat(len(period), -1) for name, each in parameters.items()}
    return layout.rows_of(jax.numpy, code.rule(parameters, state, products, period, layout.actions))
