"""Batched local search: try many moves at once from warm starts, and make all those that pay together."""

import numpy as np

from jaxnv.solver.ascent import Schedule
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices
from jaxnv.solver.engine import Engine
from jaxnv.solver.moves import Neighbourhood, flippable
from jaxnv.solver.race import FAIR, FINE, ROUGH, contenders, distinct, race

_TRIAL = Schedule(6, 1, 0.2, 0.04, 0.15, 0.08, chunks_priced=8)
_LEAST_GAIN = 1e-5  # of the stake; float32 cannot vouch for less
_MOST_ROUNDS = 60
_MOVES_PER_ROUND = 128  # of each kind
_STARTS = 16
_DESCENTS = 2


class LocalSearch:
    def __init__(self, engine: Engine, choices: Choices, rng: np.random.Generator, effort: int) -> None:
        self._engine, self._choices, self._rng, self._effort = engine, choices, rng, effort
        self._flippable = flippable(choices, engine.fluid)
        self._field_size = max(4, 512 // len(choices.free))  # how many plans are worth a closer look at once
        self._dead_ends: set[bytes] = set()

    def search(self) -> Candidates:
        """Improve the best of many starts. Returns the plans reached, best first."""
        field = race(self._engine, self._starts(), [ROUGH._replace(least=_STARTS * self._effort)], "Choosing starts")
        return self.improve(field)

    def improve(self, field: Candidates) -> Candidates:
        if not self._flippable.any():
            return field
        reached = [self._descend(field[[row]]) for row in range(min(len(field), _DESCENTS * self._effort))]
        return race(self._engine, Candidates.joined(*reached, field[:4]), [FINE], "Comparing plans")

    def _starts(self) -> Candidates:
        """Local optima of the fluid model, from assortments of every size."""
        fluid, choices = self._engine.fluid, self._choices
        count, products = _STARTS * self._effort, len(choices.free)
        density = np.geomspace(1, 1 / products, count)[:, None]
        served = np.where(self._flippable, self._rng.random((count, products)) < density, choices.pinned)
        climbing, floor = np.arange(count), 1e-9 * np.abs(fluid.alone.worth).max()
        for _ in range(4 * products):
            gains = np.where(self._flippable, fluid.flip_gains(served[climbing]), -np.inf)
            rising = gains.max(axis=1) > floor
            climbing = climbing[rising]
            if not len(climbing) or self._engine.clock.expired():
                break
            served[climbing, gains[rising].argmax(axis=1)] ^= True
        served = served[np.argsort(-fluid.value(served), kind="stable")]
        return distinct(self._engine, Candidates.unpriced(served | choices.pinned, fluid.orders(served)))

    def _descend(self, plan: Candidates) -> Candidates:
        engine, products = self._engine, len(self._flippable)
        plan = race(engine, plan, [FAIR], "Improving")
        correction = np.full(products, np.nan)  # what serving a product earns beyond the fluid model's estimate
        for number in range(1, _MOST_ROUNDS + 1):
            around = Neighbourhood(plan, self._choices, engine.fluid)
            key = plan.stocked.tobytes() + around.served.tobytes()
            if key in self._dead_ends or engine.clock.expired():
                break
            self._dead_ends.add(key)
            better = self._round(plan, around, correction, f"Improving, round {number}")
            if better is None:
                break
            plan = better
        return plan

    def _round(self, plan: Candidates, around: Neighbourhood, correction: np.ndarray, stage: str) -> Candidates | None:
        """A better plan nearby, if one is found. Updates `correction` with what it measures."""
        engine = self._engine
        sign, fluid_gains = 1.0 - 2 * around.served, engine.fluid.flip_gains(around.served)

        def most_promising() -> np.ndarray:
            promise = np.nan_to_num(fluid_gains + sign * correction, nan=np.inf)
            order = np.argsort(-promise, kind="stable")
            return order[around.flippable[order]]

        unmeasured = int(np.isnan(correction[around.flippable]).sum())
        flipped = most_promising()[: max(_MOVES_PER_ROUND, unmeasured)]
        restarts = self._rng.permutation(around.restarts())[: 2 * self._field_size]
        moves = np.vstack([around.flips(flipped), restarts])
        tried, gains = self._try(around, moves, stage)
        if engine.clock.cut_short:
            return None
        correction[flipped] = sign[flipped] * (gains[: len(flipped)] - fluid_gains[flipped])
        flip_gains = np.nan_to_num(fluid_gains + sign * correction)
        chains = around.chains(flip_gains, most_promising()[: 2 * _MOVES_PER_ROUND], _MOVES_PER_ROUND)
        tried_chains, chain_gains = self._try(around, chains, stage)

        moves, gains = np.vstack([moves, chains]), np.concatenate([gains, chain_gains])
        order = np.argsort(-gains, kind="stable")
        hopeful = order[gains[order] > -ROUGH.slack * plan.stake[0]]
        singly = Candidates.joined(tried, tried_chains)[hopeful]
        field = Candidates.joined(plan, around.after(around.combined(moves, gains)), singly)
        field = distinct(engine, field, self._field_size + 4)
        run = engine.run(field, FAIR.schedule, stage)
        rivals = contenders(engine, run[1:], FAIR._replace(least=1), self._field_size // 2) if len(run) > 1 else run
        final = engine.run(Candidates.joined(run[:1], rivals), FINE.schedule, stage)
        best = int(final.profit.argmax())
        if np.isfinite(final.profit[0]) and final.profit[best] > final.profit[0] + _LEAST_GAIN * final.stake[0]:
            return final[[best]]
        return None

    def _try(self, around: Neighbourhood, moves: np.ndarray, stage: str) -> tuple[Candidates, np.ndarray]:
        """Each move's plan, and its gain over making no move. Both take the same steps, so their noise cancels."""
        control = np.zeros((1, moves.shape[1]), np.int8)
        run = self._engine.run(around.after(np.vstack([control, moves])), _TRIAL, stage)
        return run[1:], run.profit[1:] - np.nan_to_num(run.profit[0], neginf=0.0)
