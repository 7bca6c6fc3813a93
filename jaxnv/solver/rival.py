"""The best assortment other than a plan's own."""

import numpy as np

from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem
from jaxnv.problem.season import full_season
from jaxnv.reference.feasible import Feasible
from jaxnv.reference.pricing import priced
from jaxnv.solver.candidates import Candidates
from jaxnv.solver.choices import Choices, subsets
from jaxnv.solver.clock import Clock
from jaxnv.solver.devices import find_device, one_blas_thread
from jaxnv.solver.engine import Engine
from jaxnv.solver.moves import Neighbourhood
from jaxnv.solver.race import FAIR, FINE, ROUGH, contenders
from jaxnv.solver.search import search

_ENUMERATED = 12  # optional products
_FINALISTS = 3
_EMPTY = 0.02  # in spreads


def nearest_rival(problem: Problem, plan: Plan, prices: np.ndarray, clock: Clock) -> Plan | None:
    """Among every assortment if they are few, and else among those an add, a drop or a swap away."""
    season, device = full_season(problem), find_device(problem.solver.device)
    feasible = Feasible(season, problem.constraints)
    choices = Choices.any_feasible(feasible)
    with one_blas_thread():
        engine = Engine(season, feasible, None, device, clock)
        field = _others(engine, choices, Candidates.unpriced(plan.stocked[None], plan.orders[None], prices))
        for rung in (ROUGH, FAIR, FINE._replace(least=_FINALISTS)):
            if len(field):
                field = _in_earnest(
                    engine, choices, engine.run(field, rung.schedule, "Finding the nearest rival"), rung is ROUGH
                )
                field = contenders(engine, field, rung) if len(field) else field
        rivals = []
        for stocked in field.stocked[feasible.allows(field.stocked)][:_FINALISTS]:
            found = search(season, feasible, Choices.only(stocked), problem.solver, None, device, clock)
            rivals.append(priced(problem, found.orders, found.stocked))
    return max(rivals, key=lambda rival: rival.objective, default=None)


def _others(engine: Engine, choices: Choices, plan: Candidates) -> Candidates:
    if choices.free.sum() <= _ENUMERATED:
        stocked = next(subsets(choices.free, choices.pinned, 2**_ENUMERATED))
        field = engine.fluid.starts(stocked, stocked)
    else:
        around = Neighbourhood(plan, choices, engine.fluid, engine.feasible)
        products, gains = np.flatnonzero(choices.free), engine.fluid.at(plan.prices[0]).flip_gains(around.served)
        pairs = around.chains(gains, products, least=len(products), most=len(products))
        field = around.after(np.vstack([around.flips(products), around.swaps(gains), pairs]))
    return field[(field.stocked != plan.stocked).any(axis=1) & engine.feasible.allows(field.stocked, roughly=True)]


def _in_earnest(engine: Engine, choices: Choices, run: Candidates, unsettled: bool) -> Candidates:
    """An assortment that orders none of an optional product is just a smaller one, at a needless cost."""
    if unsettled or engine.fluid.empty_shelf_may_pay:
        return run
    empty = run.stocked & choices.free & (run.orders <= _EMPTY * engine.fluid.spread(run.stocked, run.orders))
    return run[~(empty & (engine.feasible.least_floors <= engine.feasible.token)).any(axis=1)]
