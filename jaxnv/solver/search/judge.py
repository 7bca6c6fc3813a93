"""How the last few plans of a search are told apart, to more digits than successive halving needs.

That is by the model's evaluator if it is quick, and else by the compiled profit without its smoothing.
"""

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine


def objectives(engine: Engine, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Of rows of plans, which may have different assortments."""
    if not engine.traits.quick_evaluator:
        return appraised(engine, stocked, orders).profit
    return np.array([engine.instance.evaluator(row).objective(its) for row, its in zip(stocked, orders, strict=True)])


def appraised(engine: Engine, stocked: np.ndarray, orders: np.ndarray) -> Candidates:
    held = np.ones(stocked.shape[1], bool)
    plans = Candidates.unevaluated(stocked, orders, engine.feasible.no_multipliers())
    return engine.run(plans, tuning.APPRAISE, "Comparing plans", held, finishing=True)


class Judge:
    """Of orders near one `relaxed` plan, which has the same assortment and may order any amounts."""

    def __init__(self, engine: Engine, relaxed: Candidates) -> None:
        self._engine, self._relaxed, self.stocked = engine, relaxed, relaxed.stocked[0]
        self._evaluator = engine.instance.evaluator(self.stocked) if engine.traits.quick_evaluator else None
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}
        count = self.stocked.sum()
        self.cells = engine.traits.rounding.work_per_cell * (
            engine.cells(tuning.APPRAISE)
            if self._evaluator is None
            else float(count * len(engine.instance.scenarios) * (1 + count / 50))  # A matrix product adds a little.
        )

    def objectives(self, orders: np.ndarray) -> np.ndarray:
        """Any shortfall of a fill rate outweighs all profit."""
        profit, shortfall = self._evaluated(orders)
        return profit - self._penalty(shortfall).sum(axis=1)

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The gain from moving each stocked product's order, alone, to each level in its row."""
        engine, own = self._engine, np.flatnonzero(self.stocked)
        if self._evaluator is not None and (gains := self._evaluator.gains_alone(orders, levels)) is not None:
            return gains
        if self._evaluator is None:
            affordable = engine.traits.whole_orders or engine.cells(tuning.APPRAISE) <= tuning.MOVES_TRIED_UP_TO
        else:
            affordable = levels.size * self.cells <= tuning.ALL_MOVES_TRIED_UP_TO
        if not affordable:
            return self._gains_on_a_parabola(orders, levels)
        moved = np.where(np.eye(len(orders), dtype=bool)[own, None], levels[:, :, None], orders)
        profit, shortfall = self._evaluated(np.vstack([orders, moved.reshape(-1, len(orders))]))
        # A move answers for its own fill rate only, as another product's move may make up for the rest.
        penalties = self._penalty(shortfall[1:]).reshape(*levels.shape, -1)[np.arange(len(own)), :, own]
        return (profit[1:] - profit[0]).reshape(levels.shape) - penalties + self._penalty(shortfall[0])[own, None]

    def _gains_on_a_parabola(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """It passes through the unrounded optimum, where each slope is the charge for resources."""
        surrogate, stocked, best = self._engine.surrogate, self.stocked, self._relaxed.orders[0]
        curvature = (tuning.DENSITY * surrogate.unit_profit / surrogate.demand_scale(stocked, best))[stocked, None]
        charge = (self._relaxed.multipliers[0] @ self._engine.feasible.usage)[stocked, None]
        then, now = (
            charge * at - curvature * (at - best[stocked, None]) ** 2 / 2 for at in (levels, orders[stocked, None])
        )
        return then - now

    def _evaluated(self, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's objective, and the shortfall of its fill rates."""
        if self._evaluator is not None:
            return self._evaluator.objectives(orders), np.zeros(orders.shape)
        new = {key: row for row in orders if (key := row.tobytes()) not in self._known}
        if new:
            run = appraised(self._engine, np.tile(self.stocked, (len(new), 1)), np.array(list(new.values())))
            self._known |= zip(new, zip(run.profit, run.shortfall, strict=True), strict=True)
        results = [self._known[row.tobytes()] for row in orders]
        return np.array([each[0] for each in results]), np.reshape([each[1] for each in results], orders.shape)

    def _penalty(self, shortfall: np.ndarray) -> np.ndarray:
        return tuning.SHORTFALL_PENALTY * self._engine.surrogate.unit_profit.max() * (shortfall + (shortfall > 0))
