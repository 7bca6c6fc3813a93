"""How the last few plans of a search are told apart, to more digits than the race needs."""

from typing import Protocol

import numpy as np

from jaxnv.reference.season import Shelf
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.engine import Engine
from jaxnv.solver.race import APPRAISE

_MOVES_TRIED_UP_TO = 20_000_000  # cells of work for one plan, beyond which single moves are estimated
_PENALTY = 1e4  # in unit stakes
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
    return _appraised(engine, stocked, orders).profit


def meets_fill_rates(engine: Engine, stocked: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """For each product of one plan of periodic review."""
    return _appraised(engine, stocked[None], orders[None]).shortfall[0] == 0


def _appraised(engine: Engine, stocked: np.ndarray, orders: np.ndarray) -> Candidates:
    held = np.ones(stocked.shape[1], bool)
    return engine.run(Candidates.unpriced(stocked, orders), APPRAISE, "Comparing plans", held, finishing=True)


class _Appraiser:
    def __init__(self, engine: Engine, relaxed: Candidates) -> None:
        self._engine, self._relaxed, self.stocked = engine, relaxed, relaxed.stocked[0]
        self._known: dict[tuple[float, ...], np.ndarray] = {}

    def objective(self, orders: np.ndarray) -> np.ndarray:
        """Any shortfall of a fill rate outweighs all profit."""
        profit, shortfall = self._appraise(orders)
        return profit - self._penalty(shortfall).sum(axis=1)

    def _appraise(self, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = np.array(list(dict.fromkeys(row for row in map(tuple, orders) if row not in self._known)))
        if len(new):
            every = np.zeros((len(new), len(self.stocked)))
            every[:, self.stocked] = new
            run = _appraised(self._engine, np.tile(self.stocked, (len(new), 1)), every)
            self._known |= zip(
                map(tuple, new), np.column_stack([run.profit, run.shortfall[:, self.stocked]]), strict=True
            )
        results = np.array([self._known[tuple(row)] for row in orders]).reshape(len(orders), 1 + orders.shape[1])
        return results[:, 0], results[:, 1:]

    def _penalty(self, shortfall: np.ndarray) -> np.ndarray:
        return _PENALTY * self._engine.fluid.unit_stake.max() * (shortfall + (shortfall > 0))

    def gains_alone(self, orders: np.ndarray, levels: np.ndarray) -> np.ndarray:
        engine, stocked, own = self._engine, self.stocked, np.arange(len(orders))
        if engine.kind == "review" or engine.cells(APPRAISE) <= _MOVES_TRIED_UP_TO:
            moved = np.where(np.eye(len(orders), dtype=bool)[:, None], levels[:, :, None], orders)
            profit, shortfall = self._appraise(np.vstack([orders, moved.reshape(-1, len(orders))]))
            # A move answers for its own fill rate only, as another product's move may make up for the rest.
            penalties = self._penalty(shortfall[1:]).reshape(*levels.shape, -1)[own, :, own]
            return (profit[1:] - profit[0]).reshape(levels.shape) - penalties + self._penalty(shortfall[0])[:, None]
        # A parabola through the unrounded optimum, where each slope is the price of the resources.
        best = self._relaxed.orders[0]
        curvature = (_DENSITY * engine.fluid.unit_stake / engine.fluid.spread(stocked, best))[stocked, None]
        charge = (self._relaxed.prices[0] @ engine.feasible.usage)[stocked, None]
        then, now = (charge * at - curvature * (at - best[stocked, None]) ** 2 / 2 for at in (levels, orders[:, None]))
        return then - now
