"""Whole units and case packs: round, then improve by batches of moves that are evaluated exactly."""

from typing import NamedTuple

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.judge import Judge, objectives
from jaxnv.solver.search.knapsack import best_choices, net_of_resources


class Packed(NamedTuple):
    value: float
    orders: np.ndarray
    relaxed: Candidates  # the plan that was rounded
    settled: bool  # whether no move that was tried improves it


class PackSearch:
    def __init__(self, engine: Engine, rng: np.random.Generator, effort: int) -> None:
        self.engine, self._feasible, self._rng, self._effort = engine, engine.feasible, rng, effort
        self._work_left, self._rounding = float(effort * tuning.PACK_WORK), engine.traits.rounding
        self._restarts = (
            0 if engine.stack.rounds_easily and not engine.coarse and effort == 1 else effort * tuning.PACK_RESTARTS
        )
        self._visited: set[bytes] = set()

    def afresh(self) -> "PackSearch":
        """Another search, with all of its work still to spend."""
        return PackSearch(self.engine, self._rng, self._effort)

    def best(self, candidates: Candidates) -> Packed:
        """Round each plan whose unrounded value could still win, then perturb those plans while work remains."""
        bounds = objectives(self.engine, candidates.stocked, candidates.orders)
        scales = self.engine.surrogate.profit_scale(candidates.stocked, candidates.orders)
        order, optimistic_values = np.argsort(-bounds), bounds + tuning.RELAXATION_ERROR * scales
        best = self._descend(candidates[order[:1]], candidates.orders[order[0]])
        reached = [(best, bounds[order[0]])]
        for row in order[1:]:
            if optimistic_values[row] > best.value and self._may_go_on():
                reached.append((self._descend(candidates[[row]], candidates.orders[row]), bounds[row]))
                best = max(best, reached[-1][0], key=lambda packed: packed.value)
        for _ in range(self._restarts):
            # Where rounding lost next to nothing there is nothing to win back.
            open_rows = [
                at
                for at, (_, bound) in enumerate(reached)
                if bound > best.value + self._rounding.worth_a_restart * abs(best.value)
            ]
            if not open_rows or not self._may_go_on():
                break
            open_rows.sort(key=lambda at: -reached[at][0].value)
            at = open_rows[(self._rng.geometric(0.4) - 1) % len(open_rows)]
            packed, bound = reached[at]
            perturbed = self._descend(packed.relaxed, self._perturbed(packed))
            reached[at] = max(packed, perturbed, key=lambda each: each.value), bound
            best = max(best, perturbed, key=lambda each: each.value)
        return best

    def _may_go_on(self) -> bool:
        return self._work_left > 0 and not self.engine.clock.expired()

    def _perturbed(self, packed: Packed) -> np.ndarray:
        stocked = packed.relaxed.stocked[0]
        reach = np.maximum(2 * self._feasible.packs, self.engine.surrogate.demand_scale(stocked, packed.orders))
        chosen = self._rng.random(len(stocked)) < 3 / max(stocked.sum(), 1)
        return stocked * np.maximum(packed.orders + chosen * reach * self._rng.standard_normal(len(stocked)), 0)

    def _descend(self, relaxed: Candidates, orders: np.ndarray) -> Packed:
        engine, feasible, stocked = self.engine, self._feasible, relaxed.stocked[0]
        judge, floors = Judge(engine, relaxed), feasible.floors(relaxed.stocked)[0]
        batch = int(np.clip(tuning.PACK_BATCH_WORK // (judge.cells + 1), 4, 400))
        orders, value = feasible.repaired(stocked, orders[None], floors, keep_packs=False)[0], -np.inf
        demand_scale, stride = engine.surrogate.demand_scale(stocked, orders), tuning.FIRST_STRIDE
        path: list[np.ndarray] = []
        for _ in range(tuning.MOST_PACK_ROUNDS):
            engine.clock.report("Rounding to packs", 0, 1)
            trials = (
                self._proposals(judge, orders, floors, stride * demand_scale, relaxed.multipliers[0], batch)
                if stocked.any()
                else orders[None]
            )
            if value == -np.inf:
                trials = np.vstack([trials, np.maximum(feasible.rounded_down(orders), floors), floors])
            elif len(path) > 2:  # on a ridge, what has paid twice may pay many times over
                onward = feasible.in_packs(orders + np.array([[1], [3]]) * (orders - path[-3]))
                trials = np.vstack([trials, onward[((onward >= floors) & (onward <= feasible.ceilings)).all(axis=1)]])
            trials = self._completed(relaxed, trials, floors)
            self._work_left -= tuning.PACK_ROUND_WORK + judge.cells * (len(trials) + len(tuning.PACK_STEPS))
            values = judge.objectives(trials)
            if not len(trials) or (value > -np.inf and values.max() <= value + self._rounding.least_gain * abs(value)):
                if (
                    stride < tuning.LAST_STRIDE
                    or not (stocked & (feasible.packs > 0) & (2 * feasible.packs <= stride * demand_scale)).any()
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
        self,
        judge: Judge,
        orders: np.ndarray,
        floors: np.ndarray,
        strides: np.ndarray,
        multipliers: np.ndarray,
        most: int,
    ) -> np.ndarray:
        """The best changes to many orders at once, then single moves and exchanges, by their estimated gains."""
        feasible, stocked = self._feasible, judge.stocked
        packs, demand_scale = (
            feasible.packs[stocked, None],
            self.engine.surrogate.demand_scale(stocked, orders)[stocked, None],
        )
        own, low, high = orders[stocked, None], floors[stocked, None], feasible.ceilings[stocked, None]
        step = np.maximum(feasible.rounded_down(strides, start=0.0), feasible.packs)
        in_packs, loose = (
            np.array(steps[: self._rounding.options]) for steps in (tuning.PACK_STEPS, tuning.LOOSE_STEPS)
        )
        on_packs = feasible.in_packs(feasible.in_packs(orders) + in_packs[:, None] * step).T[stocked]
        levels = np.where(packs > 0, on_packs, np.clip(own + loose * demand_scale, low, high))
        gains = np.where((levels >= low) & (levels <= high), judge.gains_alone(orders, np.maximum(levels, 0)), -np.inf)
        uses = (levels - own)[:, :, None] * feasible.usage.T[stocked, None]
        room = feasible.caps * (1 + 1e-12) - feasible.usage @ orders
        net_gains = net_of_resources(gains, uses, room, multipliers + 0.01 * self.engine.stack.typical_multipliers)
        together = best_choices(gains, net_gains, uses, room, most)

        # The estimates miss what two substitutes gain from moving together, so pairs are tried as well.
        movable = np.where(packs > 0, net_gains - net_gains[:, :1], -np.inf)[:, 1:]
        ranked = np.argsort(-movable, axis=None)[: min(tuning.PAIRED_MOVES, np.isfinite(movable).sum())]
        products, options = ranked // movable.shape[1], ranked % movable.shape[1] + 1
        first, second = np.triu_indices(len(ranked))
        pairs, rows = np.zeros((len(first), len(levels)), int), np.arange(len(first))
        pairs[rows, products[first]], pairs[rows, products[second]] = options[first], options[second]
        pairs = pairs[(first == second) | (products[first] != products[second])]
        every = np.arange(len(levels))
        spare = feasible.usage @ ((orders - floors) * (feasible.packs == 0))
        pairs = pairs[(uses[every, pairs].sum(axis=1) <= room + spare).all(axis=1)]
        pairs = pairs[np.argsort(-(net_gains if spare.any() else gains)[every, pairs].sum(axis=1))[:most]]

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
        self._work_left -= len(trials) * self.engine.cells(tuning.SETTLE) // 10
        run = self.engine.run(
            Candidates.unevaluated(rows.stocked, trials, rows.multipliers), tuning.SETTLE, "Rounding to packs", held
        )
        trials = feasible.repaired(stocked, run.orders, floors)
        return trials[feasible.fits(trials)]
