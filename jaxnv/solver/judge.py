"""How the last few plans of a search are told apart, to more digits than the race needs."""

from typing import Protocol

import numpy as np

from jaxnv.reference.season import Shelf
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.engine import Engine
from jaxnv.solver.race import APPRAISE

_MOVES_TRIED_UP_TO = 20_000_000  # cells of work for one plan, beyond which single moves are estimated
_DENSITY = 0.4  # of demand near its best order, in spreads


class Judge(Protocol):
    """Of one assortment. Orders hold its stocked products only."""

    stocked: np.ndarray

    def objective(self, orders: np.ndarray) -> np.ndarray: ...

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray: ...


def judge_of(engine: Engine, plan: Candidates) -> Judge:
    """The reference where it is quick, and else the compiled model without smoothing."""
    return Shelf(engine.season, plan.stocked[0]) if engine.kind == "season" else _Appraiser(engine, plan)


def objectives(engine: Engine, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Of rows of plans, which may have different assortments."""
    if engine.kind == "season":
        return np.array(
            [Shelf(engine.season, row).objective(its[row]) for row, its in zip(stocked, orders, strict=True)]
        )
    held = np.ones(stocked.shape[1], bool)
    return engine.run(Candidates.unpriced(stocked, orders), APPRAISE, "Comparing plans", held, finishing=True).profit


class _Appraiser:
    def __init__(self, engine: Engine, relaxed: Candidates) -> None:
        self._engine, self._relaxed, self.stocked = engine, relaxed, relaxed.stocked[0]

    def objective(self, orders: np.ndarray) -> np.ndarray:
        every = np.zeros((len(orders), len(self.stocked)))
        every[:, self.stocked] = orders
        return objectives(self._engine, np.tile(self.stocked, (len(orders), 1)), every)

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray:
        engine, stocked = self._engine, self.stocked
        if engine.cells(APPRAISE) <= _MOVES_TRIED_UP_TO:
            moved = np.where(np.eye(len(orders), dtype=bool)[:, None], levels[:, :, None], orders)
            values = self.objective(np.vstack([orders, moved.reshape(-1, len(orders))]))
            return (values[1:] - values[0]).reshape(levels.shape)
        # A parabola through the unrounded optimum, where each slope is the price of the resources.
        best = self._relaxed.orders[0]
        curvature = (_DENSITY * engine.fluid.unit_stake / engine.fluid.spread(stocked, best))[stocked, None]
        charge = (self._relaxed.prices[0] @ engine.feasible.usage)[stocked, None]
        then, now = (charge * at - curvature * (at - best[stocked, None]) ** 2 / 2 for at in (levels, orders[:, None]))
        return then - now
