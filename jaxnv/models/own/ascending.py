"""The joint ascent of one job's orders and other decisions, compiled in float64."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnv.arrays import XLA_OPTIONS, PerProduct, dot
from jaxnv.core.instance import Job
from jaxnv.core.pytree import SmoothModel
from jaxnv.core.runtime import Runtime
from jaxnv.errors import InputError
from jaxnv.smooth.objective import smooth_objective
from jaxnv.smooth.starts import joint_starts
from jaxnv.smooth.variables import as_variables, sizes_of, split_variables, widths_for
from jaxnv.solver.ascent.projection import Region
from jaxnv.solver.ascent.quasi_newton import Ascended, maximise
from jaxnv.solver.ascent.task import Task, chunk_of, sum_over_chunks
from jaxnv.solver.runtime.chunks import deal
from jaxnv.solver.search.measured import refuse_unbounded

_CHUNK = 256  # scenarios
# The first and last temperatures of an ascent that compares plans, and of one that makes a plan exact.
_ROUGHLY, _EXACTLY = (0.03, 0.03), (1e-3, 1e-6)
_BOUNDLESS = 1e25  # A variable that comes near this has no best value.


class JointPlan(NamedTuple):
    stocked: np.ndarray
    variables: np.ndarray  # the orders, and then the other decisions' entries
    multipliers: np.ndarray
    value: float = -np.inf  # the objective, on the scenarios that it was ascended or evaluated on
    is_stationary: bool = False


class JointAscent:
    """Its scenarios are dealt into chunks, so that one program ascends on a fair sample of them or on them all."""

    def __init__(self, job: Job, runtime: Runtime) -> None:
        self.instance, self.feasible, self.choices = instance, _, _ = job
        self._device, variables = runtime.devices[0], instance.details
        self.products, self.starts_at = len(instance.products), {name: each.start for name, each in variables.items()}

        def each_entry(of_orders: Any, field: str) -> np.ndarray:
            values = {name: getattr(each, field) + np.zeros(each.low.shape) for name, each in variables.items()}
            return as_variables(of_orders + np.zeros(self.products), values, np)

        self.lowest, self.highest = each_entry(0, "low"), each_entry(self.feasible.ceilings, "high")
        self.steps = each_entry(self.feasible.packs, "whole")  # 0 for a variable that may be any amount
        self.is_order = np.arange(len(self.steps)) < self.products
        self._usage = np.pad(self.feasible.usage, ((0, 0), (0, len(self.steps) - self.products)))
        limits: dict[str, Any] = {
            "decision_bounds": {name: (each.low, each.high) for name, each in variables.items()},
            "max_order": self.feasible.most_affordable,
        }
        model = jax.tree.map(
            partial(np.asarray, dtype=float), dataclasses.replace(instance.model.pytree(instance), **limits)
        )
        # CVaR is not a mean, so it needs all the scenarios in one chunk.
        size = _CHUNK if instance.risk is None else max(1 << (len(instance.scenarios) - 1).bit_length(), _CHUNK)
        chunks = deal(instance.scenarios, size, 1.0, np.float64)
        self.chunks, self.cells = int(chunks.used), size * self.products
        with jax.enable_x64():
            model = dataclasses.replace(model.without_scenarios(), spread=model.spread)
            self._task = jax.device_put(Task(model, chunks, None), self._device)

    def starts(self, stocked: np.ndarray) -> np.ndarray:
        with jax.enable_x64():
            return np.array(_starts(self._task, stocked.astype(float)))

    def ascended(
        self, point: JointPlan, held: np.ndarray, chunks: int, exactly: bool = False, relaxed: bool = False
    ) -> JointPlan:
        """The `held` variables stay as they are. If `relaxed`, no order has a floor."""
        stocked, x = point.stocked, point.variables
        lower, upper = np.maximum(self.lowest, -_BOUNDLESS), np.minimum(self.highest, _BOUNDLESS)
        lower[self.is_order] = 0 if relaxed else self.feasible.floors(stocked[None])[0]
        upper[self.is_order] *= stocked
        limits = np.where(held, x, lower), np.where(held, x, upper), self._usage, self.feasible.caps
        with jax.enable_x64():
            arguments = stocked.astype(float), x, point.multipliers, Region._make(limits), min(chunks, self.chunks)
            x, multipliers, value, is_stationary = map(
                np.array, _ascend(self._task, *arguments, *(_EXACTLY if exactly else _ROUGHLY))
            )
        if (runaway := np.abs(x) >= 1e-3 * _BOUNDLESS).any():
            self._refuse_unbounded(runaway)
        floors = np.where(held, x, lower)[self.is_order]
        x[self.is_order] = self.feasible.repaired(stocked, x[None, self.is_order], floors, keep_packs=False)[0]
        return JointPlan(
            stocked, x, multipliers, float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)), bool(is_stationary)
        )

    def evaluated(self, point: JointPlan) -> JointPlan:
        """With its exact objective on all the scenarios, or minus infinity if it breaks a limit."""
        orders, decisions = split_variables(point.variables, self.starts_at)
        feasible, stocked = self.feasible, point.stocked
        is_within = (orders >= feasible.floors(stocked[None])[0]).all() and (orders <= feasible.ceilings).all()
        if not (is_within and feasible.allows(stocked[None])[0] and feasible.fits(orders[None])[0]):
            return point._replace(value=-np.inf)
        evaluator = dataclasses.replace(self.instance, decisions=decisions).evaluator(stocked)
        return point._replace(value=evaluator.objective(orders))

    def _refuse_unbounded(self, runaway: np.ndarray) -> NoReturn:
        orders, decisions = split_variables(runaway, self.starts_at)
        for name in (name for name, entries in decisions.items() if entries.any()):
            cause = f"profit keeps rising as the decision {name!r} moves; charge for it, or give it a low and a high"
            raise InputError(cause, place=f"model {self.instance.model.name}")
        refuse_unbounded(self.instance, orders)


@jax.jit
def _starts(task: Task, stocked: PerProduct) -> Array:
    return joint_starts(chunk_of(task, 0), stocked)


@partial(jax.jit, compiler_options=XLA_OPTIONS)
def _ascend(
    task: Task,
    stocked: PerProduct,
    start: Array,
    multipliers: Array,
    region: Region,
    chunks: Any,
    first: Any,
    last: Any,
) -> Ascended:
    sample = chunk_of(task, 0)
    sizes = sizes_of(sample, start, dot(sample.demand, sample.weights))
    widths = widths_for(sample, sizes[: len(stocked)])
    if sample.risk is not None:
        # CVaR's kink is smoothed over the same part of profit's spread as each product's is of its own.
        profits = sample.profit.in_scenarios(sample, start[: len(stocked)], stocked, None)
        unit_profits = jnp.nan_to_num(profits.std()) / widths / len(widths) ** 0.5
        task = task._replace(model=dataclasses.replace(task.model, unit_profits=unit_profits))

    def objective(variables: Array, temperature: Array) -> tuple[Array, Array]:
        def on_chunk(model: SmoothModel) -> tuple[Array, Array]:
            return jax.value_and_grad(smooth_objective, 1)(model, variables, stocked, temperature * widths)

        value, slopes = sum_over_chunks(on_chunk, task, 0, chunks, (variables[0], variables))
        weight = task.chunks.group_weights[chunks - 1].sum()
        return value / weight, jnp.where(region.lower < region.upper, slopes, 0) / weight

    return maximise(objective, start, sizes, region, multipliers, first, last)
