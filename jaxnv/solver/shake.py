"""Escape the small local optima that few scenarios or whole-numbered demand create.

Each distinct demand value puts a kink in the profit, some of them convex. With thousands of values they blur
into a curve. With dozens, the smoothed optimum can lie a few kinks away from the exact one.
"""

import numpy as np

from jaxnv.solver.candidates import Candidates
from jaxnv.solver.engine import Engine
from jaxnv.solver.task import Schedule

SETTLE = Schedule(30, 4, 0.1, 0.003, 0.03, 0.002, chunks_priced=32)
_CELLS_PER_ROUND = 40_000_000
_MOST_COPIES = 256
_PARENTS = 4
_MOST_ROUNDS = 8
_PATIENCE = 2


def shake(engine: Engine, field: Candidates, rng: np.random.Generator) -> Candidates:
    """Jolt a few orders of the leading plans in many ways, and let each settle while already cold."""
    products = field.orders.shape[1]
    copies = min(_MOST_COPIES, _CELLS_PER_ROUND // engine.cells(SETTLE))
    best, stalled = -np.inf, 0
    for _ in range(_MOST_ROUNDS if copies >= 2 * _PARENTS else 0):
        parents = field[:_PARENTS]
        children = parents[np.minimum(rng.geometric(0.5, copies), len(parents)) - 1]
        jolted = rng.random((copies, products)) < rng.uniform(1, 4, (copies, 1)) / products
        size = np.exp(rng.uniform(np.log(0.1), np.log(3), (copies, 1))) * rng.standard_normal((copies, products))
        orders = children.orders + jolted * size * engine.fluid.spread(children.stocked, children.orders)
        children = Candidates.unpriced(children.stocked, np.maximum(orders, 0), children.prices)
        run = engine.run(Candidates.joined(parents, children), SETTLE, "Shaking").ranked()
        if engine.clock.cut_short:
            break
        field = one_for_each_assortment(run)
        stalled = 0 if run.profit[0] > best + 1e-5 * run.stake[0] else stalled + 1
        best = max(best, run.profit[0])
        if stalled == _PATIENCE:
            break
    return field


def one_for_each_assortment(ranked: Candidates) -> Candidates:
    return ranked[np.sort(np.unique(ranked.stocked, axis=0, return_index=True)[1])]
