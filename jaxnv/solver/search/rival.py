"""The best assortment other than a plan's own."""

import numpy as np

from jaxnv.exact.feasible import Feasible
from jaxnv.exact.plans import evaluated
from jaxnv.models.choice import instance_of
from jaxnv.problem.plan import Plan
from jaxnv.solver import tuning
from jaxnv.solver.policies import Planner
from jaxnv.solver.runtime.clock import Clock
from jaxnv.solver.runtime.devices import find_device, one_blas_thread
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.choices import Choices, subsets
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.moves import Neighbourhood
from jaxnv.solver.search.race import contenders
from jaxnv.solver.tuning import FAIR, FINE, ROUGH


def nearest_rival(planner: Planner, plan: Plan, multipliers: np.ndarray, clock: Clock) -> Plan | None:
    """Among every assortment if they are few, and else among those an add, a drop or a swap away.

    The `planner` is the one that made the plan.
    """
    problem = planner.problem
    instance, device = instance_of(problem), find_device(problem.solver.device)
    feasible = Feasible(instance, problem.constraints)
    choices = Choices.any_feasible(feasible)
    with one_blas_thread():
        engine = Engine(instance, feasible, None, device, clock)
        candidates = _others(
            engine, choices, Candidates.unevaluated(plan.stocked[None], plan.quantities[None], multipliers)
        )
        if planner.stake is not None and planner.stake.is_quick:
            # Each product's own best order is the most that an assortment can earn if nobody substitutes.
            alone = feasible.bought(engine.surrogate.alone.orders) * candidates.stocked
            candidates = candidates[np.array([planner.is_safe(orders, None) for orders in alone], bool)]
        for rung in (ROUGH, FAIR, FINE._replace(least=tuning.RIVALS_SOLVED)):
            if len(candidates):
                candidates = _in_earnest(
                    engine, choices, engine.run(candidates, rung.schedule, "Finding the nearest rival"), rung is ROUGH
                )
                candidates = contenders(engine, candidates, rung) if len(candidates) else candidates
        rivals = []
        for stocked in candidates.stocked[feasible.allows(candidates.stocked)][: tuning.RIVALS_SOLVED]:
            if planner.is_safe((found := planner.within(stocked, clock)).orders, None):
                rivals.append(evaluated(problem, found.orders, found.stocked))
    return max(rivals, key=lambda rival: rival.objective, default=None)


def _others(engine: Engine, choices: Choices, plan: Candidates) -> Candidates:
    if choices.free.sum() <= tuning.RIVALS_ENUMERATED:
        stocked = next(subsets(choices.free, choices.pinned, 2**tuning.RIVALS_ENUMERATED))
        candidates = engine.surrogate.starts(stocked, stocked)
    else:
        around = Neighbourhood(plan, choices, engine.surrogate, engine.feasible)
        products, gains = (
            np.flatnonzero(choices.free),
            engine.surrogate.at(plan.multipliers[0]).flip_gains(around.served),
        )
        pairs = around.chains(gains, products, least=len(products), most=len(products))
        candidates = around.after(np.vstack([around.flips(products), around.swaps(gains), pairs]))
    wanted = (candidates.stocked != plan.stocked).any(axis=1) & engine.feasible.allows(candidates.stocked, roughly=True)
    return engine.within_reach(candidates[wanted], "Finding the nearest rival")


def _in_earnest(engine: Engine, choices: Choices, run: Candidates, unsettled: bool) -> Candidates:
    """An assortment that orders none of an optional product is just a smaller one, at a needless cost."""
    if unsettled or engine.surrogate.empty_shelf_may_pay:
        return run
    empty = (
        run.stocked
        & choices.free
        & (run.orders <= tuning.EMPTY * engine.surrogate.demand_scale(run.stocked, run.orders))
    )
    return run[~(empty & (engine.feasible.least_floors <= engine.feasible.token)).any(axis=1)]
