"""One job of a batch, prepared for the compiled ascent."""

import copy
import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxnv.core.instance import Job
from jaxnv.core.pytree import SmoothModel, Units
from jaxnv.core.runtime import Runtime
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Starts, Task
from jaxnv.solver.runtime.chunks import deal
from jaxnv.solver.runtime.layout import Size, layout_for
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.surrogate import Surrogate


class Stack:
    """A job's problems, which share their scenarios and limits. A lone problem is a stack of one.

    The ascent works in each problem's typical quantity and price, so that float32 sees the same numbers in any units.
    """

    def __init__(self, job: Job, runtime: Runtime) -> None:
        self.instance, self.feasible, self.choices = instance, feasible, choices = job
        traits, self.surrogate = instance.model.traits, Surrogate(instance, feasible)
        self.choices = choices.where_concave(feasible) if traits.concave else choices
        self.optional = choices.free  # It includes those that a concave model pins, which may yet get no order.
        self.coarse = instance.is_coarse
        self.is_smooth = not (self.coarse or self.surrogate.is_measured)  # No kink is then worth looking for.
        model, (quantity, price, _) = self._in_units()
        ascent, products = model.profit.ascent, len(instance.products)
        size = Size(
            products,
            len(instance.scenarios),
            has_matrix=instance.customers.matrix is not None or instance.customers.group is not None,
            has_risk=instance.risk is not None,
            depth=products if traits.pairwise else 1,
            kept_bytes=0 if ascent is None else ascent.kept_bytes,
            problems=runtime.capacity,
            one_by_one=choices.free.sum() > traits.enumerated_products or not self.rounds_easily,
        )
        self.layout = layout_for(runtime.devices[0], size)
        self.cells_per_pass = self.layout.chunk_size * products * size.depth
        self.quantity, self.money = quantity, np.ravel(quantity * price)  # The second has one for each problem.
        typical_use = np.where(feasible.usage.any(axis=1), feasible.usage.mean(axis=1), 1)
        self.typical_multipliers = np.mean(price) / typical_use  # Problems with resources are never stacked together.
        self.task = self._task(model, price, typical_use)

    def _in_units(self) -> tuple[SmoothModel, Units]:
        instance, surrogate = self.instance, self.surrogate
        typical = Units(surrogate.typical_quantity, surrogate.unit_profit.mean(axis=-1, keepdims=instance.is_stack))
        if (own := instance.model.hints.in_units) is not None:
            return own(instance, typical)
        # A power of two loses no digit, so the profit sees whole numbers of customers as whole.
        model, units = instance.model.pytree(instance), typical._replace(quantity=2.0 ** np.round(np.log2(typical[0])))
        if surrogate.is_measured:
            # If orders are counted in smaller units than demand, a bandwidth of orders would blur demand far too much.
            units = units._replace(smoothed=np.minimum(model.spread / surrogate.alone.demand_scale, 1))
        return dataclasses.replace(model, units=units), units

    def _task(self, model: SmoothModel, price: Any, typical_use: np.ndarray) -> Task:
        """In float32. All but its chunks have a leading axis of problems."""
        feasible, scenarios = (
            self.feasible,
            dataclasses.replace(self.instance.scenarios, demand=np.asarray(model.demand)),
        )
        caps = np.minimum(feasible.caps / typical_use / self.quantity, tuning.BOUNDLESS)
        resources = (feasible.usage / typical_use[:, None], caps) if feasible.has_resources else None
        model = dataclasses.replace(model.without_scenarios(), unit_profits=self.surrogate.unit_profit / price)

        def for_each_problem(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf, np.float32)
            if not self.instance.is_stack:
                return array[None]
            return np.broadcast_to(array, (len(self.money), *(array.shape[1:] if array.ndim > 1 else array.shape)))

        model, resources = jax.tree.map(for_each_problem, (model, resources))
        return Task._make((model, deal(scenarios, self.layout.chunk_size, self.quantity), resources))

    def __len__(self) -> int:
        return len(self.money)

    def only(self, problem: int) -> "Stack":
        if not self.instance.is_stack:
            return self
        one = copy.copy(self)
        one.surrogate, one.money = self.surrogate.of(problem), self.money[[problem]]
        one.instance = self.instance.of(problem)
        return one

    @property
    def shape(self) -> Hashable:
        """Stacks of one shape can share a compiled call."""
        leaves, structure = jax.tree.flatten((self.task.model, self.task.resources))
        chunks = (int(self.task.chunks.used), *map(np.shape, jax.tree.leaves(self.task.chunks)))
        return structure, *(leaf.shape[1:] for leaf in leaves), chunks, self.layout

    @property
    def rounds_easily(self) -> bool:
        """Where no limit ties the orders together and a pack is small beside demand, rounding is a local matter."""
        feasible, surrogate = self.feasible, self.surrogate
        is_large = feasible.packs > np.maximum(surrogate.alone.demand_scale, 1)
        is_dear = self.instance.model.traits.pairwise or surrogate.is_measured
        return not feasible.has_packs or not (feasible.links_products or is_dear or is_large.any())

    def sampled_model(self, chunks: int) -> SmoothModel:
        """One problem's, in NumPy and in the ascent's units, on its first chunks of scenarios."""
        dealt, count = self.task.chunks, min(chunks, self.task.chunks.used)
        weights = dealt.weights[:count].ravel()
        sample: dict[str, Any] = {"demand": np.hstack(list(dealt.demand[:count])), "weights": weights / weights.sum()}
        return dataclasses.replace(jax.tree.map(lambda leaf: leaf[0], self.task.model), **sample)

    def in_units(self, candidates: Candidates, held: np.ndarray | None = None) -> Starts:
        """Its own candidates as the compiled ascent takes them."""
        stocked, orders, quantity = candidates.stocked, candidates.orders, self.quantity
        scale = self.surrogate.of(candidates.problem).demand_scale(stocked, orders)
        lower = self.feasible.floors(stocked, roughly=True)
        upper = np.maximum(stocked * np.minimum(self.feasible.ceilings, tuning.BOUNDLESS * quantity), lower)
        if held is not None:
            lower, upper = np.where(held, orders, lower), np.where(held, orders, upper)
        orders, scale, lower, upper = (
            np.divide(array, quantity, out=np.empty(array.shape, np.float32)) for array in (orders, scale, lower, upper)
        )
        multipliers, problem = candidates.multipliers / self.typical_multipliers, candidates.problem
        return Starts._make((orders, stocked, scale, lower, upper, multipliers, problem))
