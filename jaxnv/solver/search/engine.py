"""The search's one way to the compiled ascent: candidates in, and the same candidates ascended and evaluated out."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxnv.errors import InputError
from jaxnv.exact.feasible import Feasible
from jaxnv.problem.instance import Instance
from jaxnv.smooth.blame import refuse_plan
from jaxnv.smooth.model import SmoothModel, Units, numpy_model
from jaxnv.solver import tuning
from jaxnv.solver.ascent.task import Chunks, Starts, Task, for_optimizer
from jaxnv.solver.runtime.batch import Batch
from jaxnv.solver.runtime.chunks import deal
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.runtime.dispatch import Rows
from jaxnv.solver.runtime.layout import Size, layout_for
from jaxnv.solver.runtime.runner import Runner
from jaxnv.solver.schedule import Rung, Schedule
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.measured import refuse_unbounded
from jaxnv.solver.search.surrogate import Surrogate


class Engine:
    """It works in the problem's own typical quantity and price, so that float32 sees the same numbers in any units.

    The instance may be a stack of problems. Each candidate then says which of them it is for.
    """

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
        many = self.in_batch or len(instance.scenarios) >= tuning.KINKS_BLUR_FROM
        self.is_smooth = many and not (self.coarse or self.surrogate.is_measured)  # No kink is worth looking for.
        # Where no limit ties the orders together and a pack is small beside demand, rounding is a local matter.
        self.rounds_easily = self.in_batch and not (
            feasible.links_products
            or self.traits.pairwise
            or self.surrogate.is_measured
            or (feasible.packs > np.maximum(self.surrogate.alone.demand_scale, 1)).any()
        )
        products, device = len(instance.products), where.devices[0] if isinstance(where, Batch) else where
        size = Size(
            products,
            len(instance.scenarios),
            has_matrix=instance.customers.matrix is not None or instance.customers.group is not None,
            has_risk=instance.risk is not None,
            depth=products if self.traits.pairwise else 1,
            kept_bytes=0 if self._own_ascent is None else self._own_ascent.kept_bytes,
            problems=where.size if isinstance(where, Batch) else 1,
        )
        self.layout = layout_for(device, size)
        self._cells_per_pass = self.layout.chunk_size * products * size.depth
        self._task = self._compiled_task()
        self._on_host = self._task[:2]
        self._runner = where if isinstance(where, Batch) else Runner(where, optimizer, clock, self._cells_per_pass)
        if isinstance(self._runner, Runner):
            nobody = Candidates.unevaluated(
                np.zeros((0, products), bool), np.zeros((0, products)), feasible.no_multipliers()
            )
            no_rows = Rows(self.in_units(nobody), nobody.problem, nobody.problem)
            self._task = self._runner.prepare(self._task, self.layout, no_rows)

    def _compiled_task(self) -> Task:
        instance, feasible, surrogate = self.instance, self.feasible, self.surrogate
        typical = Units(surrogate.typical_quantity, surrogate.unit_profit.mean(axis=-1, keepdims=instance.is_stack))
        model = numpy_model(instance)
        if surrogate.is_measured:
            # If orders are counted in smaller units than demand, a bandwidth of orders would blur demand far too much.
            typical = typical._replace(smoothed=np.minimum(model.spread / surrogate.alone.demand_scale, 1))
        model, (quantity, price, _) = instance.model.in_units(model, instance, typical)
        self.quantity, self.money = quantity, np.ravel(quantity * price)  # The second is by problem.
        scenarios = dataclasses.replace(instance.scenarios, demand=np.asarray(model.demand))
        demand, weights, self.chunks = deal(scenarios, self.layout.chunk_size, quantity)
        by_group = weights.reshape(len(weights), -1, tuning.BATCH_MEANS).sum(axis=1, dtype=float).cumsum(axis=0)
        resource = np.where(feasible.usage.any(axis=1), feasible.usage.mean(axis=1), 1)
        self.typical_multipliers = np.mean(price) / resource  # A stack has no resources.
        caps = np.minimum(feasible.caps / resource / quantity, tuning.BOUNDLESS)
        resources = (feasible.usage / resource[:, None], caps) if feasible.has_resources else None
        changes: dict[str, Any] = {"demand": None, "weights": None, "spread": None}
        if not instance.model.defines("unit_profits"):
            changes["unit_profits"] = surrogate.unit_profit / price

        def in_float32(leaf: Any) -> np.ndarray:
            """In a batch, each has a leading axis of problems."""
            array = np.asarray(leaf, np.float32)
            if instance.is_stack:
                return np.broadcast_to(array, (len(self.money), *(array.shape[1:] if array.ndim > 1 else array.shape)))
            return array[None] if self.in_batch else array

        task = Task._make((dataclasses.replace(model, **changes), None, resources, surrogate.unit_profit / price))
        whose = np.zeros(len(self.money), np.int32) if self.in_batch else None
        chunks = Chunks._make((demand, weights, np.int32(self.chunks), by_group.astype(np.float32), whose, None))
        return jax.tree.map(in_float32, task)._replace(chunks=chunks)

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

    def starts(self, served: np.ndarray, stocked: np.ndarray, stage: str, problem: np.ndarray | int = 0) -> Candidates:
        """Orders to race these assortments from. A product that is stocked but not `served` starts with none."""
        candidates, model = self.surrogate.of(problem).starts(served, stocked), self.instance.model
        candidates.problem[:] = problem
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
        alone = np.arange(len(candidates))
        return self._through([Rung(schedule)], candidates, alone, np.ones_like(alone), stage, held, finishing)

    def race(self, candidates: Candidates, rungs: Sequence[Rung], stage: str) -> Candidates:
        """Those that survive all of these rungs, which run as one compiled program.

        A problem with more candidates than a call holds has several heats, which take its candidates in turn.
        """
        order = np.argsort(candidates.problem, kind="stable")
        candidates = candidates[order] if (np.diff(order) < 0).any() else candidates
        first, end = (np.searchsorted(candidates.problem, candidates.problem, side) for side in ("left", "right"))
        shares = -(-(end - first) // self.layout.capacity)
        heat = first + (np.arange(len(candidates)) - first) % shares
        if (shares > 1).any():
            order = np.argsort(heat, kind="stable")
            candidates, heat = candidates[order], heat[order]
        fitted = [rung._replace(schedule=self.fitted(rung.schedule)) for rung in rungs]
        return self._through(fitted, candidates, heat, shares, stage, None, finishing=False)

    def sampled_model(self, chunks: int) -> SmoothModel:
        """In NumPy and in the engine's units, on the first so many chunks of scenarios."""
        model, dealt = self._on_host
        model, count = jax.tree.map(lambda leaf: leaf[0], model) if self.in_batch else model, min(chunks, self.chunks)
        weights = dealt.weights[:count].ravel()
        sample: dict[str, Any] = {"demand": np.hstack(list(dealt.demand[:count])), "weights": weights / weights.sum()}
        return dataclasses.replace(model, **sample)

    def _through(
        self,
        rungs: Sequence[Rung],
        candidates: Candidates,
        heat: np.ndarray,
        shares: np.ndarray,
        stage: str,
        held: np.ndarray | None,
        finishing: bool,
    ) -> Candidates:
        rows = Rows(self.in_units(candidates, held), heat, shares)
        reached = list(self._runner.ascend(self._task, self.layout, rows, rungs, stage, finishing))
        for numbers, ends in reached:
            for row in np.flatnonzero(~np.isfinite(ends.profit))[:1]:
                refuse_plan(self.instance, candidates.stocked[numbers[row]], ends.orders[row] * self.quantity)
        # Where nobody is dropped every row comes back, whether or not there was time for it.
        prunes = bool(reached) and any(rung.prunes for rung in rungs)
        kept = np.concatenate([numbers for numbers, _ in reached]) if prunes else np.arange(len(candidates))
        run = Candidates.joined(candidates[kept] if prunes else candidates)
        run = dataclasses.replace(run, deviations=np.zeros((len(run), tuning.BATCH_MEANS)))
        for numbers, ends in reached:
            at = np.searchsorted(kept, numbers)
            money = self.money[run.problem[at]]
            run.orders[at], run.multipliers[at] = (
                ends.orders * self.quantity,
                ends.multipliers * self.typical_multipliers,
            )
            run.profit[at], run.deviations[at] = ends.profit * money, ends.deviations * money[:, None]
            run.profit_scale[at], run.shortfall[at] = ends.profit_scale * money, ends.shortfall * self.quantity
            run.residual[at] = ends.residual
        if held is not None:
            run.orders[:, held] = candidates.orders[:, held]  # to the last digit
        return run

    def in_units(self, candidates: Candidates, held: np.ndarray | None = None) -> Starts:
        """The candidates as the compiled ascent takes them."""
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
        return Starts._make((orders, stocked, scale, lower, upper, multipliers, problem if self.in_batch else None))


def _checked_start(orders: Any, products: int, model: str) -> np.ndarray:
    orders = np.asarray(orders, float)
    if orders.shape != (products,) or not np.isfinite(orders).all():
        cause = f"its start must be a finite order for each of the {products} products, or None, and not {orders}"
        raise InputError(cause, place=f"model {model}")
    return np.maximum(orders, 0)
