"""Escape the small local optima that few scenarios or whole-numbered demand create.

Each distinct demand value puts a kink in the profit, some of them convex. With thousands of values they blur
into a curve. With dozens, the smoothed optimum can lie a few kinks away from the exact one.
"""

import numpy as np

from jaxnv.solver import tuning
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.tuning import SETTLE


def after_perturbing(engine: Engine, candidates: Candidates, rng: np.random.Generator) -> Candidates:
    """Perturb a few orders of the leading plans in many ways, and let each settle while already cold."""
    products = candidates.orders.shape[1]
    copies = min(tuning.MOST_COPIES, tuning.PERTURBATION_CELLS // engine.cells(SETTLE))
    instance = engine.instance
    is_usual = instance.risk is None and instance.settings.effort == 1 and not engine.surrogate.is_measured
    if (
        is_usual
        and len(instance.scenarios) >= tuning.LEAST_SCENARIOS_FOR_A_LATTICE
        and not engine.feasible.has_resources
    ):
        copies = min(copies, tuning.COPIES_WITH_MANY_SCENARIOS)
    best, stalled = -np.inf, 0
    for _ in range(tuning.MOST_PERTURBATION_ROUNDS if copies >= 2 * tuning.PARENTS else 0):
        parents = candidates[: tuning.PARENTS]
        children = parents[np.minimum(rng.geometric(0.5, copies), len(parents)) - 1]
        perturbed = rng.random((copies, products)) < rng.uniform(1, 4, (copies, 1)) / products
        size = np.exp(rng.uniform(np.log(0.1), np.log(3), (copies, 1))) * rng.standard_normal((copies, products))
        orders = children.orders + perturbed * size * engine.surrogate.demand_scale(children.stocked, children.orders)
        children = Candidates.unevaluated(children.stocked, np.maximum(orders, 0), children.multipliers)
        run = engine.run(Candidates.joined(parents, children), SETTLE, "Perturbing").ranked()
        if engine.clock.cut_short:
            break
        candidates = run.one_for_each_assortment()
        stalled = 0 if run.profit[0] > best + tuning.LEAST_GAIN * run.profit_scale[0] else stalled + 1
        best = max(best, run.profit[0])
        if stalled == tuning.PERTURBATION_PATIENCE:
            break
    return candidates
