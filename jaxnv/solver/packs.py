"""Whole units and case packs: round, then improve by batches of moves priced exactly."""

from typing import NamedTuple

import numpy as np

from jaxnv.solver.candidates import Candidates
from jaxnv.solver.engine import Engine
from jaxnv.solver.judge import Judge, judge_of, objectives
from jaxnv.solver.knapsack import best_choices, priced_gains
from jaxnv.solver.race import APPRAISE
from jaxnv.solver.shake import SETTLE

_PACK_STEPS = np.array([0, -1, 1, -2, 2])
_LOOSE_STEPS = np.array([0, -0.3, 0.3, -1, 1])  # in spreads, for products in the same plan that have no pack
_FIRST_STRIDE, _LAST_STRIDE = 0.03, 1e-5  # in spreads: packs finer than this move several at a time
_ONWARD = np.array([[1], [3]])
_PAIRED_MOVES = 48
_MOST_ROUNDS = 50
_JOLTS = 24

# Work is counted in products × scenarios priced, so that the plan does not depend on the machine's speed.
_WORK = 20_000_000
_WORK_OF_A_BATCH = 600_000
_WORK_OF_A_ROUND = 150_000  # besides its pricing
_RELAXATION_ERROR = 0.002  # of the stake: how far below its optimum a plan from the race may be


class _Manner(NamedTuple):
    least_gain: float  # of the objective: what the judge can vouch for
    worth_a_jolt: float  # of the objective, lost in rounding
    work_per_cell: float
    options: int = len(_PACK_STEPS)  # for each order, in a round


_MANNERS = {
    "season": _Manner(1e-9, 1e-4, 1),
    "seller": _Manner(2e-5, 1e-4, 0.1),
    "review": _Manner(1e-5, 2e-3, 0.7, options=3),
}


class Packed(NamedTuple):
    value: float
    orders: np.ndarray
    relaxed: Candidates  # the plan that was rounded
    settled: bool  # whether no move that was tried improves it


class PackSearch:
    def __init__(self, engine: Engine, rng: np.random.Generator, effort: int) -> None:
        self._engine, self._feasible, self._rng = engine, engine.feasible, rng
        self._work_left, self._jolts = float(effort * _WORK), effort * _JOLTS
        if engine.rounds_easily and not engine.coarse and effort == 1:
            self._jolts = 0
        self._manner = _MANNERS[engine.kind]
        self._visited: set[bytes] = set()

    def best(self, field: Candidates) -> Packed:
        """Round each plan whose unrounded value could still win, then jolt those plans while work remains."""
        bounds = objectives(self._engine, field.stocked, field.orders)
        stakes = (
            field.stocked * self._engine.fluid.spread(field.stocked, field.orders)
        ) @ self._engine.fluid.unit_stake
        order, hopes = np.argsort(-bounds), bounds + _RELAXATION_ERROR * stakes
        best = self._descend(field[order[:1]], field.orders[order[0]])
        reached = [(best, bounds[order[0]])]
        for row in order[1:]:
            if hopes[row] > best.value and self._may_go_on():
                reached.append((self._descend(field[[row]], field.orders[row]), bounds[row]))
                best = max(best, reached[-1][0], key=lambda packed: packed.value)
        for _ in range(self._jolts):
            # Where rounding lost next to nothing there is nothing to win back.
            open_rows = [
                at
                for at, (_, bound) in enumerate(reached)
                if bound > best.value + self._manner.worth_a_jolt * abs(best.value)
            ]
            if not open_rows or not self._may_go_on():
                break
            open_rows.sort(key=lambda at: -reached[at][0].value)
            at = open_rows[(self._rng.geometric(0.4) - 1) % len(open_rows)]
            packed, bound = reached[at]
            jolted = self._descend(packed.relaxed, self._jolted(packed))
            reached[at] = max(packed, jolted, key=lambda each: each.value), bound
            best = max(best, jolted, key=lambda each: each.value)
        return best

    def _may_go_on(self) -> bool:
        return self._work_left > 0 and not self._engine.clock.expired()

    def _jolted(self, packed: Packed) -> np.ndarray:
        stocked = packed.relaxed.stocked[0]
        reach = np.maximum(2 * self._feasible.packs, self._engine.fluid.spread(stocked, packed.orders))
        chosen = self._rng.random(len(stocked)) < 3 / max(stocked.sum(), 1)
        return stocked * np.maximum(packed.orders + chosen * reach * self._rng.standard_normal(len(stocked)), 0)

    def _descend(self, relaxed: Candidates, orders: np.ndarray) -> Packed:
        engine, feasible, stocked = self._engine, self._feasible, relaxed.stocked[0]
        judge, floors = judge_of(engine, relaxed), feasible.floors(relaxed.stocked)[0]
        cells = float(stocked.sum() * len(engine.season.scenarios) * (1 + stocked.sum() / 50))
        cells = cells if engine.kind == "season" else engine.cells(APPRAISE) * self._manner.work_per_cell
        batch = int(np.clip(_WORK_OF_A_BATCH // (cells + 1), 4, 400))
        orders, value = feasible.repaired(stocked, orders[None], floors, keep_packs=False)[0], -np.inf
        spread, stride = engine.fluid.spread(stocked, orders), _FIRST_STRIDE
        path: list[np.ndarray] = []
        for _ in range(_MOST_ROUNDS):
            engine.clock.report("Rounding to packs", 0, 1)
            trials = (
                self._proposals(judge, orders, floors, stride * spread, relaxed.prices[0], batch)
                if stocked.any()
                else orders[None]
            )
            if value == -np.inf:
                trials = np.vstack([trials, np.maximum(feasible.rounded_down(orders), floors), floors])
            elif len(path) > 2:  # on a ridge, what has paid twice may pay many times over
                onward = feasible.in_packs(orders + _ONWARD * (orders - path[-3]))
                trials = np.vstack([trials, onward[((onward >= floors) & (onward <= feasible.ceilings)).all(axis=1)]])
            trials = self._completed(relaxed, trials, floors)
            self._work_left -= _WORK_OF_A_ROUND + cells * (len(trials) + len(_PACK_STEPS))
            values = judge.objective(trials[:, stocked])
            if not len(trials) or (value > -np.inf and values.max() <= value + self._manner.least_gain * abs(value)):
                if (
                    stride < _LAST_STRIDE
                    or not (stocked & (feasible.packs > 0) & (2 * feasible.packs <= stride * spread)).any()
                ):
                    return Packed(value, orders, relaxed, True)
                stride /= 5
                continue
            orders, value = trials[values.argmax()], float(values.max())
            path.append(orders)
            key = stocked.tobytes() + (orders * (feasible.packs > 0)).tobytes()
            if key in self._visited or engine.clock.expired():
                return Packed(value, orders, relaxed, key in self._visited)
            self._visited.add(key)
        return Packed(value, orders, relaxed, False)

    def _proposals(
        self, judge: Judge, orders: np.ndarray, floors: np.ndarray, strides: np.ndarray, prices: np.ndarray, most: int
    ) -> np.ndarray:
        """The best changes to many orders at once, then single moves and exchanges, by their estimated gains."""
        feasible, stocked = self._feasible, judge.stocked
        packs, spread = feasible.packs[stocked, None], self._engine.fluid.spread(stocked, orders)[stocked, None]
        own, low, high = orders[stocked, None], floors[stocked, None], feasible.ceilings[stocked, None]
        step = np.maximum(feasible.rounded_down(strides), feasible.packs)
        on_packs = feasible.in_packs(feasible.in_packs(orders) + _PACK_STEPS[: self._manner.options, None] * step).T[
            stocked
        ]
        levels = np.where(packs > 0, on_packs, np.clip(own + _LOOSE_STEPS[: self._manner.options] * spread, low, high))
        gains = np.where(
            (levels >= low) & (levels <= high), judge.gains_alone(own[:, 0], np.maximum(levels, 0)), -np.inf
        )
        uses = (levels - own)[:, :, None] * feasible.usage.T[stocked, None]
        room = feasible.caps * (1 + 1e-12) - feasible.usage @ orders
        priced = priced_gains(gains, uses, room, prices + 0.01 * self._engine.typical_prices)
        together = best_choices(gains, priced, uses, room, most)

        # The estimates miss what two substitutes gain from moving together, so pairs are tried as well.
        movable = np.where(packs > 0, priced - priced[:, :1], -np.inf)[:, 1:]
        ranked = np.argsort(-movable, axis=None)[: min(_PAIRED_MOVES, np.isfinite(movable).sum())]
        products, options = ranked // movable.shape[1], ranked % movable.shape[1] + 1
        first, second = np.triu_indices(len(ranked))
        pairs, rows = np.zeros((len(first), len(levels)), int), np.arange(len(first))
        pairs[rows, products[first]], pairs[rows, products[second]] = options[first], options[second]
        pairs = pairs[(first == second) | (products[first] != products[second])]
        every = np.arange(len(levels))
        spare = feasible.usage @ ((orders - floors) * (feasible.packs == 0))
        pairs = pairs[(uses[every, pairs].sum(axis=1) <= room + spare).all(axis=1)]
        pairs = pairs[np.argsort(-(priced if spare.any() else gains)[every, pairs].sum(axis=1))[:most]]

        trials = np.zeros((len(together) + len(pairs), len(orders)))
        trials[:, stocked] = levels[every, np.vstack([together, pairs])]
        return trials

    def _completed(self, relaxed: Candidates, trials: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """The distinct trials that are feasible, with any products that have no pack ordered to suit the rest."""
        feasible, stocked = self._feasible, relaxed.stocked[0]
        held = feasible.packs > 0
        least = np.where(held, trials, floors)
        fitting = np.flatnonzero(feasible.fits(least))
        trials = trials[list({least[row].tobytes(): row for row in fitting[::-1]}.values())]
        if not (stocked & ~held).any() or not len(trials):
            return trials
        rows = relaxed[np.zeros(len(trials), int)]
        self._work_left -= len(trials) * self._engine.cells(SETTLE) // 10
        run = self._engine.run(
            Candidates.unpriced(rows.stocked, trials, rows.prices), SETTLE, "Rounding to packs", held
        )
        trials = feasible.repaired(stocked, run.orders, floors)
        return trials[feasible.fits(trials)]
