"""The search's one way to the compiled ascent: candidates in, and the same candidates ascended and evaluated out."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from jaxnv.errors import InputError
from jaxnv.exact.feasible import Feasible
from jaxnv.problem.instance import Instance
from jaxnv.smooth.blame import refuse_plan
from jaxnv.smooth.model import Units, numpy_model
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Chunks, Task, for_optimizer
from jaxnv.solver.runtime.batch import Batch
from jaxnv.solver.runtime.chunks import deal
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.runtime.devices import layout_for
from jaxnv.solver.runtime.runner import Runner
from jaxnv.solver.schedule import Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.measured import refuse_unbounded
from jaxnv.solver.search.surrogate import Surrogate


class Engine:
    """It works in the problem's own typical quantity and price, so that float32 sees the same numbers in any units."""

    def __init__(
        self,
        instance: Instance,
        feasible: Feasible,
        optimizer: optax.GradientTransformation | None,
        where: jax.Device | Batch,
        clock: Clock,
    ) -> None:
        self.instance, self.feasible, self.clock, self._optimizer = instance, feasible, clock, optimizer
        self.traits, self._own_ascent = instance.model.traits, instance.model.ascent()
        self.in_batch, self.coarse = isinstance(where, Batch), instance.is_coarse
        self.surrogate = Surrogate(instance, feasible)
        # Where no limit ties the orders together and a pack is small beside demand, rounding is a local matter.
        self.rounds_easily = self.in_batch and not (
            feasible.links_products
            or self.traits.pairwise
            or self.surrogate.is_measured
            or (feasible.packs > np.maximum(self.surrogate.alone.demand_scale, 1)).any()
        )
        products, device = len(instance.products), where.devices[0] if isinstance(where, Batch) else where
        depth, has_matrix = products if self.traits.pairwise else 1, instance.customers.matrix is not None
        self.layout = layout_for(
            device, products, len(instance.scenarios), has_matrix, instance.risk is not None, depth
        )
        self._cells_per_pass = self.layout.chunk_size * products * depth
        self._task = self._compiled_task()
        self._runner = where if isinstance(where, Batch) else Runner(where, optimizer, clock, self._cells_per_pass)
        if isinstance(self._runner, Runner):
            nobody = Candidates.unevaluated(np.zeros((0, products), bool), np.zeros((0, products)))
            self._task = self._runner.prepare(self._task, self.layout, self._fields(nobody, nobody.orders, None))

    def _compiled_task(self) -> Task:
        instance, feasible, surrogate = self.instance, self.feasible, self.surrogate
        typical = Units(surrogate.alone.demand_scale.mean() or 1.0, surrogate.unit_profit.mean())
        model = numpy_model(instance)
        if surrogate.is_measured:
            # If orders are counted in smaller units than demand, a bandwidth of orders would blur demand far too much.
            typical = typical._replace(smoothed=np.minimum(model.spread / surrogate.alone.demand_scale, 1))
        model, self._units = instance.model.in_units(model, instance, typical)
        quantity, price, _ = self._units
        scenarios = dataclasses.replace(instance.scenarios, demand=np.asarray(model.demand))
        demand, weights, self.chunks = deal(scenarios, self.layout.chunk_size, quantity)
        by_group = weights.reshape(len(weights), -1, tuning.BATCH_MEANS).sum(axis=1, dtype=float)
        self._group_weights = by_group.cumsum(axis=0)  # of the first so many chunks
        resource = np.where(feasible.usage.any(axis=1), feasible.usage.mean(axis=1), 1)
        self.typical_multipliers = price / resource
        caps = np.minimum(feasible.caps / resource / quantity, tuning.BOUNDLESS)
        resources = (feasible.usage / resource[:, None], caps) if feasible.has_resources else None
        changes: dict[str, Any] = {"demand": None, "weights": None, "spread": None}
        if not instance.model.defines("unit_profits"):
            changes["unit_profits"] = surrogate.unit_profit / price
        task = Task._make((dataclasses.replace(model, **changes), None, resources))
        task = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), task)
        return task._replace(chunks=Chunks._make((demand, weights, np.int32(self.chunks), None)))

    def fitted(self, schedule: Schedule) -> Schedule:
        """The schedule for these scenarios, and for the caller's optimiser or the model's ascent if there is one."""
        if self._own_ascent is not None:
            return self._own_ascent.fitted(schedule, self.chunks, self._cells_per_pass, self.instance.risk is not None)
        per_step = min(schedule.chunks_per_step, self.chunks)
        more = min(schedule.chunks_per_step // per_step, tuning.MOST_EXTRA_STEPS_AMONG_KINKS if self.coarse else 1)
        evaluated = min(schedule.chunks_evaluated, self.chunks)
        schedule = schedule._replace(steps=schedule.steps * more, chunks_per_step=per_step, chunks_evaluated=evaluated)
        return for_optimizer(schedule, self._optimizer)

    def cells(self, schedule: Schedule) -> int:
        """The work of one candidate, as products × scenarios × passes."""
        return self.fitted(schedule).passes * self._cells_per_pass

    def starts(self, served: np.ndarray, stocked: np.ndarray, stage: str) -> Candidates:
        """Orders to race these assortments from. A product that is stocked but not `served` starts with none."""
        candidates, model = self.surrogate.starts(served, stocked), self.instance.model
        for row in range(len(candidates) * model.defines("start")):
            if (own := model.start(self.instance, stocked[row].copy())) is not None:
                candidates.orders[row] = served[row] * _checked_start(own, len(stocked[row]), model.name)
        return self.within_reach(candidates, stage)

    def within_reach(self, candidates: Candidates, stage: str) -> Candidates:
        """The candidates near their optima, if the surrogate cannot put them there.

        A schedule's steps add up to only a few demand scales. So each candidate travels in long steps, and one that
        used most of them goes again with longer ones, which covers any distance in a time that grows as its logarithm.
        """
        if not self.surrogate.is_measured or self._own_ascent is not None:
            return candidates
        reached, rows, stride = Candidates.joined(candidates), np.arange(len(candidates)), 1.0
        for _ in range(tuning.MOST_JOURNEYS):
            if not len(rows):
                break
            before, longer = reached[rows], {"first_step": stride * tuning.TRAVEL.first_step}
            after = self.run(before, tuning.TRAVEL._replace(**longer), stage)
            covered = np.abs(after.orders - before.orders) / self.surrogate.demand_scale(before.stocked, before.orders)
            reached.orders[rows], reached.multipliers[rows] = after.orders, after.multipliers
            rows, stride = rows[(covered > stride * tuning.STILL_TRAVELLING).any(axis=1)], min(2 * stride, 8.0)
        for row in rows[:1]:
            refuse_unbounded(self.instance, reached.stocked[row] & (reached.orders[row] == reached.orders[row].max()))
        return reached

    def run(
        self,
        candidates: Candidates,
        schedule: Schedule,
        stage: str,
        held: np.ndarray | None = None,
        finishing: bool = False,
    ) -> Candidates:
        """Ascend and evaluate each candidate. Those that time does not allow for are left as they are.

        The `held` products keep their orders, and a run that is `finishing` ignores the time limit. An assortment
        that the constraints forbid is evaluated all the same.
        """
        return self.run_as_given(candidates, self.fitted(schedule), stage, held, finishing)

    def run_as_given(
        self, candidates: Candidates, schedule: Schedule, stage: str, held: np.ndarray | None, finishing: bool
    ) -> Candidates:
        """`run`, for a schedule that has been `fitted`."""
        count, scale = len(candidates), self.surrogate.demand_scale(candidates.stocked, candidates.orders)
        orders, multipliers, done = candidates.orders.copy(), candidates.multipliers.copy(), np.zeros(count, bool)
        sums, shortfall = np.zeros((count, tuning.BATCH_MEANS)), np.zeros(orders.shape)
        fields = self._fields(candidates, scale, held)
        for rows, ends in self._runner.ascend(self._task, self.layout, fields, schedule, stage, finishing):
            orders[rows], multipliers[rows] = ends.orders * self._units.quantity, ends.multipliers
            sums[rows], shortfall[rows], done[rows] = ends.batch_means, ends.shortfall, True
        multipliers[done] *= self.typical_multipliers
        if held is not None:
            orders[:, held] = candidates.orders[:, held]  # to the last digit
        profit, deviations = self._means(sums, schedule.chunks_evaluated)
        for row in np.flatnonzero(~np.isfinite(profit))[:1]:
            refuse_plan(self.instance, candidates.stocked[row], orders[row])
        if shortfall.any():
            shortfall = np.maximum(shortfall * self._units.quantity, 0)
            far = np.maximum(shortfall - tuning.NEAR_A_FILL_RATE * scale, 0)
            profit -= self.surrogate.unit_profit.max() * (shortfall + tuning.FAR_SHORT * far).sum(axis=1)
        profit_scale = (candidates.stocked * scale) @ self.surrogate.unit_profit
        profit = np.where(done, profit, -np.inf)
        return Candidates(candidates.stocked, orders, multipliers, profit, deviations, profit_scale, shortfall)

    def _means(self, sums: np.ndarray, chunks: int) -> tuple[np.ndarray, np.ndarray]:
        """Each objective, and how far each group of scenarios is from its part of that.

        This is the method of batch means. All candidates meet the same groups, so the difference of two rows of
        deviations measures the sampling error of their difference, which is far below that of either.
        """
        weights = self._group_weights[chunks - 1]
        parts = sums * (self._units.quantity * self._units.price / weights.sum())
        profit = parts.sum(axis=1)
        if chunks == self.chunks:  # Every scenario was used, so there is no sampling error.
            return profit, parts[:, :0]
        return profit, parts - profit[:, None] * (weights / weights.sum())

    def _fields(self, candidates: Candidates, scale: np.ndarray, held: np.ndarray | None) -> list[np.ndarray]:
        """Those of `Starts`, in the engine's units."""
        stocked, orders, quantity = candidates.stocked, candidates.orders, self._units.quantity
        lower = self.feasible.floors(stocked, roughly=True)
        upper = np.maximum(stocked * np.minimum(self.feasible.ceilings, tuning.BOUNDLESS * quantity), lower)
        if held is not None:
            lower, upper = np.where(held, orders, lower), np.where(held, orders, upper)
        orders, scale, lower, upper = (array / quantity for array in (orders, scale, lower, upper))
        return [orders, stocked, scale, lower, upper, candidates.multipliers / self.typical_multipliers]


def _checked_start(orders: Any, products: int, model: str) -> np.ndarray:
    orders = np.asarray(orders, float)
    if orders.shape != (products,) or not np.isfinite(orders).all():
        cause = f"its start must be a finite order for each of the {products} products, or None, and not {orders}"
        raise InputError(cause, place=f"model {model}")
    return np.maximum(orders, 0)
