"""Feeds any number of candidates through the compiled ascent, on every core, within the time limit."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

from jaxnv.demand.sampler import review_normals
from jaxnv.problem.season import Season
from jaxnv.reference.feasible import Feasible
from jaxnv.reference.review import fill_margin
from jaxnv.smooth.model import numpy_model
from jaxnv.solver.batch import Batch
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.chunks import deal
from jaxnv.solver.clock import Clock
from jaxnv.solver.devices import layout_for, workers
from jaxnv.solver.dispatch import ascend_rows, placed
from jaxnv.solver.fluid import Fluid
from jaxnv.solver.primal_dual import for_primal_dual
from jaxnv.solver.task import LANES, Chunks, Schedule, Task, for_optimizer

_CELLS_PER_CALL = 5e7  # about a tenth of a second, so that the clock and the progress bar are consulted often
_SHORTEST_TIMING = 0.02  # seconds; a shorter call is mostly overhead
_SMALLEST_SHARE = 1e-6  # of the largest: float32 cannot tell a smaller rival from none
_NEAR_A_FILL_RATE = 0.3  # in spreads
_FAR_SHORT = 20.0  # the further stakes that a customer beyond that costs
_BOUNDLESS = 1e15  # in typical quantities


class Engine:
    def __init__(
        self,
        season: Season,
        feasible: Feasible,
        optimizer: optax.GradientTransformation | None,
        where: jax.Device | Batch,
        clock: Clock,
    ) -> None:
        self.season, self.feasible, self.clock, self._optimizer = season, feasible, clock, optimizer
        self._batch = where if isinstance(where, Batch) else None
        self._device = where.devices[0] if isinstance(where, Batch) else where
        self.in_batch = self._batch is not None
        self.fluid, self.coarse = Fluid(season, feasible), season.is_coarse
        # Where no limit ties the orders together and a pack is small beside demand, rounding is a local matter.
        self.rounds_easily = self.in_batch and not feasible.links_products and season.kind == "season"
        self.rounds_easily &= bool((feasible.packs <= np.maximum(self.fluid.alone.spread, 1)).all())
        products, has_matrix = len(season.products), season.customers.matrix is not None
        self.kind = season.kind
        depth = 1 if self.kind == "season" else products  # the others work on pairs of products
        self.layout = layout_for(
            self._device, products, len(season.scenarios), has_matrix, season.risk is not None, depth
        )
        # Working in the problem's own typical quantity and price makes float32 see the same numbers in any units.
        self._quantity, self._price = self.fluid.alone.spread.mean() or 1.0, self.fluid.unit_stake.mean()
        scenarios = season.scenarios
        if self.kind == "review":  # a customer is a unit, so its quantities have no free scale
            self._quantity, scenarios = 1.0, dataclasses.replace(scenarios, demand=review_normals(products))
        self._resource = np.where(feasible.usage.any(axis=1), feasible.usage.mean(axis=1), 1)
        self.typical_prices = self._price / self._resource
        demand, weights, self.chunks = deal(scenarios, self.layout.width, self._quantity)
        self._lane_weights = weights.reshape(len(weights), -1, LANES).sum(axis=1, dtype=float).cumsum(axis=0)
        self._task = self._in_own_units()._replace(chunks=Chunks._make((demand, weights, np.int32(self.chunks), None)))
        self._cells_per_pass = self.layout.width * products * depth
        if self.in_batch:
            return
        self._task = placed(self._task, [self._device])
        self._seconds_per_pass = 1e-9  # for one batch over one chunk; measured as work goes on
        # Compile now, on no candidates, so that neither the threads nor the timings meet the compiler.
        clock.report("Compiling", 0, 1)
        nobody = Candidates.unpriced(np.zeros((0, products), bool), np.zeros((0, products)))
        self._call(self._starts(nobody, nobody.orders, None), Schedule(0, 1, 1.0, 1.0, 1.0, 1.0, 1))

    def _in_own_units(self) -> Task:
        season, feasible = self.season, self.feasible
        model: Any = numpy_model(season)
        model = dataclasses.replace(
            model,
            price=(model.price - model.salvage) / self._price,
            cost=(model.cost - model.salvage) / self._price,
            salvage=0 * model.salvage,
            shortage_cost=model.shortage_cost / self._price,
            fixed_cost=np.minimum(model.fixed_cost / self._price / self._quantity, 1e30),
            share=np.maximum(model.share, _SMALLEST_SHARE * model.share.max()) * (model.share > 0),
            demand=None,
            weights=None,
            spread=None,
        )
        if model.review is not None:
            costs = {name: getattr(model.review, name) / self._price for name in ("holding_cost", "substitution_cost")}
            aimed = model.min_fill_rate + fill_margin(season)
            model = dataclasses.replace(model, review=model.review._replace(**costs), min_fill_rate=aimed)
        caps = np.minimum(feasible.caps / self._resource / self._quantity, _BOUNDLESS)
        resources = (feasible.usage / self._resource[:, None], caps) if feasible.has_resources else None
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), Task._make((model, None, resources)))

    def fitted(self, schedule: Schedule) -> Schedule:
        """The schedule for these scenarios, and for the caller's optimiser if there is one."""
        if self.kind == "seller":
            return for_primal_dual(schedule, self.chunks, self._cells_per_pass, self.season.risk is not None)
        # A kinked surface needs more steps, which few scenarios make cheap.
        per_step = min(schedule.chunks_per_step, self.chunks)
        schedule = schedule._replace(
            steps=schedule.steps * min(schedule.chunks_per_step // per_step, 8 if self.coarse else 1),
            chunks_per_step=per_step,
            chunks_priced=min(schedule.chunks_priced, self.chunks),
        )
        return for_optimizer(schedule, self._optimizer)

    def cells(self, schedule: Schedule) -> int:
        """The work of one candidate, as products × scenarios × passes."""
        return _passes(self.fitted(schedule)) * self._cells_per_pass

    def run(
        self,
        candidates: Candidates,
        schedule: Schedule,
        stage: str,
        held: np.ndarray | None = None,
        finishing: bool = False,
    ) -> Candidates:
        """Ascend and price each candidate. Those that time does not allow for come back unpriced, unless `finishing`.

        The `held` products keep their orders. An assortment that the constraints forbid is priced all the same.
        """
        count, schedule = len(candidates), self.fitted(schedule)
        spread = self.fluid.spread(candidates.stocked, candidates.orders)
        starts = self._starts(candidates, spread, held)
        orders, prices, lanes = candidates.orders.copy(), candidates.prices.copy(), np.zeros((count, LANES))
        done, shortfall = np.zeros(count, bool), np.zeros(orders.shape)

        if self._batch is None:
            ascended = list(self._ascend_alone(starts, schedule, stage, finishing))
        else:
            ascended = [(slice(None), self._batch.ascend(self._task, self.layout, starts, schedule))]
        for rows, (reached, priced, lanes[rows], shortfall[rows]) in ascended:
            orders[rows], prices[rows], done[rows] = reached * self._quantity, priced * self.typical_prices, True

        lane_weights = self._lane_weights[schedule.chunks_priced - 1]
        weight = lane_weights.sum()
        lanes *= self._quantity * self._price / weight
        profit = lanes.sum(axis=1)
        if schedule.chunks_priced == self.chunks:
            lanes = lanes[:, :0]  # every scenario was priced, so there is no sampling error
        else:
            lanes -= profit[:, None] * (lane_weights / weight)
        if held is not None:
            orders[:, held] = candidates.orders[:, held]  # to the last digit
        stake = (candidates.stocked * spread) @ self.fluid.unit_stake
        if self.kind == "review":
            # An ascent ends near a fill rate, on either side. One that ends far short probably cannot meet it.
            shortfall = np.maximum(shortfall, 0)
            far = np.maximum(shortfall - _NEAR_A_FILL_RATE * spread, 0)
            profit -= self.fluid.unit_stake.max() * (shortfall + _FAR_SHORT * far).sum(axis=1)
        return Candidates(candidates.stocked, orders, prices, np.where(done, profit, -np.inf), lanes, stake, shortfall)

    def _starts(self, candidates: Candidates, spread: np.ndarray, held: np.ndarray | None) -> list[np.ndarray]:
        """The fields of `Starts`, in the engine's units."""
        stocked, orders = candidates.stocked, candidates.orders
        lower = self.feasible.floors(stocked, roughly=True)
        upper = np.maximum(stocked * np.minimum(self.feasible.ceilings, _BOUNDLESS * self._quantity), lower)
        if held is not None:
            lower, upper = np.where(held, orders, lower), np.where(held, orders, upper)
        orders, spread, lower, upper = (array / self._quantity for array in (orders, spread, lower, upper))
        return [orders, stocked, spread, lower, upper, candidates.prices / self.typical_prices]

    def _ascend_alone(
        self, starts: list[np.ndarray], schedule: Schedule, stage: str, finishing: bool
    ) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """The ends of the rows that time allows for, a call at a time."""
        layout, count = self.layout, len(starts[0])

        def work(rows: slice) -> list[np.ndarray] | None:
            if finishing:
                return ascend_rows(
                    self._task, [array[rows] for array in starts], schedule, self._optimizer, layout, [self._device]
                )
            return None if self.clock.expired() else self._call([array[rows] for array in starts], schedule)

        fair_share = -(-count // (layout.batch * layout.threads))
        affordable = int(_CELLS_PER_CALL // (layout.batch * _passes(schedule) * self._cells_per_pass))
        size = layout.batch * max(min(layout.capacity, fair_share, affordable), 1)
        calls = [slice(start, start + size) for start in range(0, count, size)]
        self.clock.report(stage, 0, count)
        for rows, ends in zip(
            calls, (workers(layout.threads).map if len(calls) > 1 else map)(work, calls), strict=True
        ):
            self.clock.report(stage, min(rows.stop, count), count)
            if ends is not None:
                yield rows, ends

    def _call(self, fields: list[np.ndarray], schedule: Schedule) -> list[np.ndarray]:
        batches = -(-len(fields[0]) // self.layout.batch)
        if batches and self._seconds_per_pass * batches * _passes(schedule) > self.clock.remaining:
            affordable = self.clock.remaining / (self._seconds_per_pass * batches)
            steps = int((affordable - schedule.chunks_priced) // schedule.chunks_per_step)
            schedule, self.clock.cut_short = schedule._replace(steps=max(steps, 0)), True
        began = time.monotonic()
        ends = ascend_rows(self._task, fields, schedule, self._optimizer, self.layout, [self._device])
        seconds = time.monotonic() - began
        if batches and seconds > _SHORTEST_TIMING:
            self._seconds_per_pass = seconds / (batches * _passes(schedule))
        return ends


def _passes(schedule: Schedule) -> int:
    return schedule.steps * schedule.chunks_per_step + schedule.chunks_priced
