"""One job of a batch, prepared for the compiled ascent."""

import copy
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnv.core.instance import Instance, Job
from jaxnv.core.pytree import SmoothModel, Units
from jaxnv.core.runtime import Runtime
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Starts, Task
from jaxnv.solver.runtime.chunks import deal
from jaxnv.solver.runtime.layout import Size, layout_for
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.surrogate import Surrogate


class Stack:
    """A job's problems, which share their scenarios and limits, or else several such stacks `joined` into one.

    The ascent works in each problem's typical quantity and price, so that float32 sees the same numbers in any units.

    Attributes:
        instance: if stacks were joined, the first one's. Its model and its number of products are those of all.
        quantity, money, typical_multipliers: the ascent's units. The second has one for each problem.
        trusts_slopes: whether profit is taken to have no jump, ridge or second peak that an ascent would miss.
    """

    def __init__(self, job: Job, runtime: Runtime, measured: Instance | None = None) -> None:
        """A stack that is given its `measured` season is part of a study, and its slopes are checked later."""
        self.instance, self.feasible, self.choices = instance, feasible, choices = job
        traits, self.surrogate = instance.model.traits, Surrogate(instance, feasible, measured)
        self.choices = choices.where_concave(feasible) if traits.concave else choices
        self.optional = choices.free  # It includes those that a concave model pins, which may yet get no order.
        self.coarse, self.trusts_slopes = instance.is_coarse, measured is not None or not self.surrogate.is_measured
        self.is_smooth = self.trusts_slopes and not self.coarse  # No kink is then worth looking for.
        model, (quantity, price, _) = self._in_units()
        ascent, products = model.profit.ascent, len(instance.products)
        self.suits_a_lattice = ascent is None and runtime.optimizer is None and self._suits_a_lattice()
        size = Size(
            products,
            len(instance.scenarios),
            has_matrix=instance.customers.matrix is not None or instance.customers.group is not None,
            has_risk=instance.risk is not None,
            depth=products if traits.pairwise else 1,
            kept_bytes=0 if ascent is None else ascent.kept_bytes,
            problems=runtime.capacity,
            one_by_one=choices.free.sum() > traits.enumerated_products
            or not (self.suits_a_lattice or self.rounds_easily),
        )
        self.layout = layout_for(runtime.devices[0], size)
        self.cells_per_pass = self.layout.chunk_size * products * size.depth
        self.quantity, self.money = quantity, np.ravel(quantity * price)
        typical_use = np.where(feasible.usage.any(axis=1), feasible.usage.mean(axis=1), 1)
        self.typical_multipliers = price / typical_use
        self.tasks, self._parts = [self._task(model, price, typical_use)], list[tuple[Stack, int]]()

    def _suits_a_lattice(self) -> bool:
        """Orders in any amounts cannot follow two limits at once on it, nor the ridges that a few scenarios make."""
        instance, feasible, model = self.instance, self.feasible, self.instance.model
        is_plain = self.trusts_slopes and model.traits.quick_evaluator and model.hints.rounding is None
        is_usual = instance.risk is None and instance.settings.effort == 1 and instance.settings.search == "auto"
        all_in_packs = feasible.packs[self.choices.pinned | self.choices.free].all()
        has_few = self.coarse and len(instance.scenarios) < tuning.LEAST_SCENARIOS_FOR_A_LATTICE
        return bool(
            is_plain
            and is_usual
            and (self.coarse or feasible.has_packs)
            and len(instance.products) <= tuning.MOST_JOINED
            and (all_in_packs or not (len(feasible.resources) > 1 or has_few))
        )

    @property
    def kind(self) -> Hashable:
        """Stacks of one kind share a compiled call, and all that the search branches on. They can be joined."""
        instance, feasible, (task,) = self.instance, self.feasible, self.tasks
        if len(instance.products) > tuning.MOST_JOINED or instance.model.hints.start is not None:
            return self
        leaves, structure = jax.tree.flatten((task.model, task.resources))
        chunks = (int(task.chunks.used), *map(np.shape, jax.tree.leaves(task.chunks)))
        limits = feasible.has_packs, feasible.bounds_orders, feasible.constrains, feasible.has_fill_floors
        traits = self.coarse, self.suits_a_lattice, self.surrogate.kind, *limits
        return structure, *(leaf.shape[1:] for leaf in leaves), chunks, self.layout, traits

    @classmethod
    def joined(cls, stacks: Sequence["Stack"]) -> "Stack":
        if len(stacks) == 1:
            return stacks[0]
        every, counts = copy.copy(stacks[0]), list(map(len, stacks))
        for name in ("feasible", "choices", "surrogate"):
            setattr(every, name, type(getattr(every, name)).joined([getattr(each, name) for each in stacks], counts))
        units = (each.units(np.arange(len(each))) for each in stacks)
        every.quantity, every.money, every.typical_multipliers = map(np.concatenate, zip(*units, strict=True))
        every.tasks = [task for each in stacks for task in each.tasks]
        every._parts = [(each, problem) for each in stacks for problem in range(len(each))]
        return every

    def units(self, problem: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of these problems: that of quantity as a column, that of money, and those of the multipliers."""
        quantity, typical = self.quantity, self.typical_multipliers
        return (
            quantity[problem] if np.ndim(quantity) else np.full((len(problem), 1), quantity),
            self.money[problem],
            typical[problem] if typical.ndim > 1 else typical[None].repeat(len(problem), 0),
        )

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
        feasible, scenarios = self.feasible, self.instance.scenarios
        if model.demand is not scenarios.demand:
            scenarios = dataclasses.replace(scenarios, demand=np.asarray(model.demand))
        caps = np.minimum(feasible.caps / typical_use / self.quantity, tuning.BOUNDLESS)
        usage = feasible.usage / typical_use[:, None]
        resources = (usage[None] if self.instance.is_stack else usage, caps) if feasible.has_resources else None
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
        if self._parts:
            part, its_problem = self._parts[problem]
            return part.only(its_problem)
        if not self.instance.is_stack:
            return self
        one = copy.copy(self)
        one.surrogate, one.money = self.surrogate.of(problem), self.money[[problem]]
        one.instance, one.typical_multipliers = self.instance.of(problem), self.typical_multipliers[problem]
        return one

    @property
    def rounds_easily(self) -> bool:
        """Where no limit ties the orders together and a pack is small beside demand, rounding is a local matter."""
        feasible, surrogate = self.feasible, self.surrogate
        is_large = feasible.packs > np.maximum(surrogate.alone.demand_scale, 1)
        is_dear = self.instance.model.traits.pairwise or surrogate.is_measured
        return not feasible.has_packs or not (feasible.links_products or is_dear or is_large.any())

    def sampled_model(self, chunks: int) -> SmoothModel:
        """One problem's, in NumPy and in the ascent's units, on its first chunks of scenarios."""
        dealt, count = self.tasks[0].chunks, min(chunks, self.tasks[0].chunks.used)
        weights = dealt.weights[:count].ravel()
        sample: dict[str, Any] = {"demand": np.hstack(list(dealt.demand[:count])), "weights": weights / weights.sum()}
        return dataclasses.replace(jax.tree.map(lambda leaf: leaf[0], self.tasks[0].model), **sample)

    def in_units(self, candidates: Candidates, held: np.ndarray | None = None) -> Starts:
        """The candidates as the compiled ascent takes them."""
        stocked, orders, problem = candidates.stocked, candidates.orders, candidates.problem
        (quantity, _, typical_multipliers), feasible = self.units(problem), self.feasible.of(problem)
        scale, lower = self.surrogate.of(problem).demand_scale(stocked, orders), feasible.floors(stocked, roughly=True)
        upper = np.maximum(stocked * np.minimum(feasible.ceilings, tuning.BOUNDLESS * quantity), lower)
        if held is not None:
            lower, upper = np.where(held, orders, lower), np.where(held, orders, upper)
        orders, scale, lower, upper = (
            np.divide(array, quantity, out=np.empty(array.shape, np.float32)) for array in (orders, scale, lower, upper)
        )
        multipliers = candidates.multipliers / typical_multipliers
        return Starts._make((orders, stocked, scale, lower, upper, multipliers, problem))
