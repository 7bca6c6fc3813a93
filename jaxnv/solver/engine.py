"""Feeds any number of candidates through the compiled ascent, on every core, within the time limit."""

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import optax

from jaxnv.reference.season import Season
from jaxnv.smooth.season import SmoothModel, numpy_model
from jaxnv.solver.ascent import LANES, Chunks, Schedule, Starts, ascend
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.chunks import deal
from jaxnv.solver.clock import Clock
from jaxnv.solver.devices import layout_for
from jaxnv.solver.fluid import Fluid

_CELLS_PER_CALL = 5e7  # about a tenth of a second, so that the clock and the progress bar are consulted often
_SHORTEST_TIMING = 0.02  # seconds; a shorter call is mostly overhead
_SMALLEST_SHARE = 1e-6  # of the largest: float32 cannot tell a smaller rival from none
_PATIENCE_WITH_OWN_OPTIMIZER = 6


class Engine:
    def __init__(
        self, season: Season, optimizer: optax.GradientTransformation | None, device: jax.Device, clock: Clock
    ) -> None:
        self.fluid, self.clock, self._optimizer = Fluid(season), clock, optimizer
        products, self.coarse = season.products, season.scenarios.is_coarse
        self.layout = layout_for(device, len(products), len(season.scenarios), season.customers.matrix is not None)
        # Working in the problem's own typical quantity and price makes float32 see the same numbers in any units.
        self._quantity, self._price = self.fluid.alone.spread.mean() or 1.0, self.fluid.unit_stake.mean()
        demand, self._weights, self.chunks = deal(season.scenarios, self.layout.width, self._quantity)
        self._operands = jax.device_put(
            (self._model(season), Chunks._make((demand, self._weights, np.int32(self.chunks)))), device
        )
        self._seconds_per_pass = 1e-9  # for one batch over one chunk; measured as work goes on
        # Compile now, on no candidates, so that neither the threads nor the timings meet the compiler.
        clock.report("Compiling", 0, 1)
        self._call([np.ones((0, len(products)))] * len(Starts._fields), Schedule(0, 1, 1.0, 1.0, 1.0, 1.0, 1))

    def _model(self, season: Season) -> SmoothModel:
        model: Any = numpy_model(season.products, season.customers, season.scenarios)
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
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), model)

    def fitted(self, schedule: Schedule) -> Schedule:
        """The schedule for these scenarios, and for the caller's optimiser if there is one."""
        # A kinked surface needs more steps, which few scenarios make cheap.
        per_step = min(schedule.chunks_per_step, self.chunks)
        schedule = schedule._replace(
            steps=schedule.steps * min(schedule.chunks_per_step // per_step, 8 if self.coarse else 1),
            chunks_per_step=per_step,
            chunks_priced=min(schedule.chunks_priced, self.chunks),
        )
        if self._optimizer is None:
            return schedule
        # Its own learning rate sets the size of the first steps, and may be a cautious one.
        steps = _PATIENCE_WITH_OWN_OPTIMIZER * max(schedule.steps, 8)
        return schedule._replace(steps=steps, first_step=1.0, delay=3.0)

    def cells(self, schedule: Schedule) -> int:
        """The work of one candidate, as products × scenarios × passes."""
        return _passes(self.fitted(schedule)) * self.layout.width * len(self.fluid.unit_stake)

    def run(self, candidates: Candidates, schedule: Schedule, stage: str) -> Candidates:
        """Ascend and price each candidate. Those that time does not allow for come back unpriced."""
        layout, count = self.layout, len(candidates)
        cells, schedule = layout.batch * self.cells(schedule), self.fitted(schedule)
        spread = self.fluid.spread(candidates.stocked, candidates.orders)
        inputs = (candidates.orders / self._quantity, candidates.stocked, spread / self._quantity)
        orders, lanes = candidates.orders.copy(), np.zeros((count, LANES))
        done = np.zeros(count, bool)

        def work(rows: slice) -> None:
            if not self.clock.expired():
                ascended, lanes[rows] = self._call([array[rows] for array in inputs], schedule)
                orders[rows], done[rows] = ascended * self._quantity, True

        fair_share = -(-count // (layout.batch * layout.threads))
        size = layout.batch * max(min(layout.capacity, fair_share, int(_CELLS_PER_CALL // cells)), 1)
        calls = [slice(start, start + size) for start in range(0, count, size)]
        self.clock.report(stage, 0, count)
        with ThreadPoolExecutor(layout.threads) as pool:
            for rows, _ in zip(calls, (pool.map if len(calls) > 1 else map)(work, calls), strict=True):
                self.clock.report(stage, min(rows.stop, count), count)

        lane_weights = self._weights[: schedule.chunks_priced].reshape(-1, LANES).sum(axis=0, dtype=float)
        lanes *= self._quantity * self._price / lane_weights.sum()
        profit = lanes.sum(axis=1)
        if schedule.chunks_priced == self.chunks:
            lanes = lanes[:, :0]  # every scenario was priced, so there is no sampling error
        else:
            lanes -= np.outer(profit, lane_weights / lane_weights.sum())
        stake = (candidates.stocked * spread) @ self.fluid.unit_stake
        return Candidates(candidates.stocked, orders, np.where(done, profit, -np.inf), lanes, stake)

    def _call(self, inputs: list[np.ndarray], schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        layout, (count, products) = self.layout, inputs[0].shape
        batches = -(-count // layout.batch)
        padded = np.ones((len(inputs), layout.capacity * layout.batch, products), np.float32)
        padded[:, :count] = inputs
        starts = Starts(*padded.reshape(len(inputs), layout.capacity, layout.batch, products))

        if batches and self._seconds_per_pass * batches * _passes(schedule) > self.clock.remaining:
            affordable = self.clock.remaining / (self._seconds_per_pass * batches)
            steps = int((affordable - schedule.chunks_priced) // schedule.chunks_per_step)
            schedule, self.clock.cut_short = schedule._replace(steps=max(steps, 0)), True
        began = time.monotonic()
        typed = Schedule._make(np.int32(v) if isinstance(v, int) else np.float32(v) for v in schedule)
        results = ascend(*self._operands, starts, np.int32(batches), typed, self._optimizer)
        orders, lanes = (np.asarray(result).reshape(-1, result.shape[-1])[:count].astype(float) for result in results)
        seconds = time.monotonic() - began
        if batches and seconds > _SHORTEST_TIMING:
            self._seconds_per_pass = seconds / (batches * _passes(schedule))
        return orders, lanes


def _passes(schedule: Schedule) -> int:
    return schedule.steps * schedule.chunks_per_step + schedule.chunks_priced
