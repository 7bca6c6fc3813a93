"""Under tight limits and large packs, search the assortment and the packs together.

What is left of the budget and the space after rounding can then be worth more than the gap between two assortments,
so the best plan may have one that looks poor in any amounts. This is a best-first search among whole plans. To expand
one, every small change to one product is evaluated, adding and dropping it too. Sets of changes that fit together are
ranked as if their gains added up, and the best are evaluated in turn.
"""

from typing import NamedTuple

import numpy as np

from jaxnv.core.choices import Choices
from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.judge import appraised
from jaxnv.solver.search.knapsack import best_exchanges
from jaxnv.solver.search.moves import Neighbourhood
from jaxnv.solver.search.packs import Packed

_STAGE = "Exchanging packs"


class _Tried(NamedTuple):
    orders: np.ndarray
    values: np.ndarray

    def joined(self, orders: np.ndarray, values: np.ndarray) -> "_Tried":
        """The best of both, best first."""
        orders, values = np.vstack([self.orders, orders]), np.append(self.values, values)
        kept = np.argsort(-values, kind="stable")[: tuning.OPEN_PLANS]
        return _Tried(orders[kept], values[kept])


def exchanged(engine: Engine, choices: Choices, packed: Packed, leaders: Candidates, effort: int) -> Packed:
    """`packed`, or a better plan. `leaders` are the best in any amounts, which it also starts from."""
    feasible, products = engine.feasible, len(choices.free)
    cells = (len(tuning.PACK_STEPS) * products + tuning.EXCHANGES_TRIED) * engine.cells(tuning.APPRAISE)
    expansions = min(tuning.MOST_EXPANSIONS, tuning.EXCHANGE_WORK // cells) * effort
    applies = feasible.has_resources and engine.traits.quick_evaluator and not feasible.floors_vary
    if not applies or choices.free.sum() <= engine.traits.enumerated_products or expansions < tuning.LEAST_EXPANSIONS:
        return packed
    # Where rounding lost next to nothing, there is nothing to win back.
    leaders = appraised(engine, leaders.stocked, leaders.orders)
    if leaders.profit.max() - packed.value <= engine.traits.rounding.worth_a_restart * abs(packed.value):
        return packed

    search = _Search(engine, choices, packed, leaders)
    for turn in range(expansions):
        if engine.clock.expired():
            break
        engine.clock.report(_STAGE, turn, expansions)
        orders = search.new_assortment() if turn % 3 and not search.is_climbing else None
        if (orders := search.most_promising() if orders is None else orders) is None:
            break
        search.expand(orders)
    stocked = search.stocked(search.best)
    if (value := engine.instance.evaluator(stocked).objective(search.best)) <= packed.value:
        return packed
    return Packed(value, search.best, search.relaxed(), packed.settled)


class _Search:
    """Plans are told by their orders. Products that have no pack keep theirs."""

    def __init__(self, engine: Engine, choices: Choices, packed: Packed, leaders: Candidates) -> None:
        self._engine, self._choices, self._feasible = engine, choices, engine.feasible
        self._surrogate = engine.surrogate.at(packed.relaxed.multipliers[0])
        self.best, self.best_value = packed.orders, self._values(packed.orders[None])[0]
        self._open = _Tried(self.best[None], np.array([self.best_value]))
        self._expanded: set[bytes] = set()
        self._visits: dict[bytes, int] = {}  # by assortment
        self._unrounded, self._flipped = _Tried(leaders.orders, leaders.profit), set[bytes]()
        self._multipliers = packed.relaxed.multipliers

    @property
    def is_climbing(self) -> bool:
        return self.best.tobytes() not in self._expanded

    def stocked(self, orders: np.ndarray) -> np.ndarray:
        return (orders > 0) | self._choices.pinned

    def relaxed(self) -> Candidates:
        """The best plan's assortment, in any amounts."""
        plan = Candidates.unevaluated(self.stocked(self.best)[None], self.best[None], self._multipliers)
        return self._engine.run(plan, tuning.ALONG_A_RIDGE, _STAGE)

    def new_assortment(self) -> np.ndarray | None:
        """Of those not yet visited, the best in any amounts, rounded. Its rivals' orders have already made room."""
        engine = self._engine
        if (key := self.stocked(self.best).tobytes()) not in self._flipped:
            self._flipped.add(key)
            around = Neighbourhood(self.relaxed(), self._choices, engine.surrogate, self._feasible)
            flips = around.flips(np.flatnonzero(self._choices.free))
            run = engine.run(around.after(flips[around.allows(flips)]), tuning.FAIR.schedule, _STAGE)
            self._unrounded = self._unrounded.joined(run.orders, appraised(engine, run.stocked, run.orders).profit)
        for orders in self._feasible.in_packs(self._unrounded.orders[self._unrounded.values > self.best_value]):
            if self.stocked(orders).tobytes() not in self._visits:
                return orders
        return None

    def most_promising(self) -> np.ndarray | None:
        """The best plan not yet expanded, in an assortment that has not had its share of attention."""
        if self.is_climbing:
            return self.best
        for orders in self._open.orders:
            visits = self._visits.get(self.stocked(orders).tobytes(), 0)
            if visits < tuning.VISITS_TO_AN_ASSORTMENT and orders.tobytes() not in self._expanded:
                return orders
        return None

    def expand(self, orders: np.ndarray) -> None:
        """The plan itself need not fit the limits."""
        feasible, stocked = self._feasible, self.stocked(orders)
        self._expanded.add(orders.tobytes())
        self._visits[stocked.tobytes()] = self._visits.get(stocked.tobytes(), 0) + 1
        products, levels = self._changes(orders, stocked)
        singly = np.where(np.arange(len(orders)) == products[:, None], levels[:, None], orders)
        values = self._values(np.vstack([orders, singly]))
        uses = np.vstack(
            [
                feasible.usage[:, products] * (levels - orders[products]),
                self.stocked(singly).sum(axis=1) - stocked.sum(),
            ]
        )
        room = np.append(feasible.caps * (1 + 1e-12) - feasible.usage @ orders, feasible.most_products - stocked.sum())
        scales = self._engine.stack.typical_multipliers / 3
        binds = feasible.most_products < len(orders)
        scales = np.append(scales, binds * np.abs(values - values[0]).mean())
        made = best_exchanges(products, values[1:] - values[0], uses.T, room, scales)
        trials = np.tile(orders, (len(made), 1))
        rows, changes = np.nonzero(made)
        trials[rows, products[changes]] = levels[changes]
        within = ((trials >= feasible.floors(self.stocked(trials))) & (trials <= feasible.ceilings)).all(axis=1)
        if not len(trials := trials[within & feasible.fits(trials)]):
            return
        values = self._values(trials)
        if values.max() > self.best_value + tuning.LEAST_GAIN / 10 * abs(self.best_value):
            self.best, self.best_value = trials[values.argmax()], values.max()
        self._open = self._open.joined(trials, values)

    def _changes(self, orders: np.ndarray, stocked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The product and the new level of each. One that is left out comes in near its usual order."""
        feasible, choices = self._feasible, self._choices
        usual = np.diag(self._surrogate.orders(stocked | np.eye(len(orders), dtype=bool)))
        middle = np.where(stocked, orders, np.maximum(feasible.in_packs(usual), feasible.least_floors))
        levels = feasible.in_packs(middle + np.array(tuning.PACK_STEPS)[:, None] * feasible.packs)
        possible = (levels >= feasible.least_floors) & (levels <= feasible.ceilings) & (choices.free | choices.pinned)
        levels, possible = np.vstack([levels, 0 * orders]), np.vstack([possible, choices.free])
        options, products = np.nonzero(possible & (feasible.packs > 0) & (levels != orders))
        return products, levels[options, products]

    def _values(self, orders: np.ndarray) -> np.ndarray:
        return appraised(self._engine, self.stocked(orders), orders).profit
