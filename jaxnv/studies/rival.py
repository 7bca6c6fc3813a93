"""The best assortment other than a plan's own."""

import dataclasses

import numpy as np

from jaxnv.core.choices import Choices, subsets
from jaxnv.core.instance import Job
from jaxnv.core.plan import Found, Plan
from jaxnv.core.runtime import Runtime
from jaxnv.problem.instances import instance_of
from jaxnv.problem.plans import plan_of
from jaxnv.problem.problem import Problem
from jaxnv.solver.policies import Planner
from jaxnv.solver.search.candidates import Candidates
from jaxnv.solver.search.engine import Engine
from jaxnv.solver.search.halving import contenders
from jaxnv.solver.search.moves import Neighbourhood
from jaxnv.solver.tuning import FAIR, FINE, ROUGH

_ENUMERATED = 12  # Up to this many optional products, every assortment is a candidate.
_SOLVED = 3  # the best candidates, which are solved in full
_EMPTY = 0.02  # In demand scales. A product with a smaller order is in effect left out.


def nearest_rival(problem: Problem, planner: Planner, best: Found, runtime: Runtime) -> Plan | None:
    """Among every assortment if they are few, and else among those an add, a drop or a swap away.

    The `planner` is the one that found the `best` plan.
    """
    instance = dataclasses.replace(instance_of(problem), decisions=best.decisions)
    job, (evaluator, quantities), stake = Job.of(instance), instance.under(best), planner.stake(0)
    engine, stage = Engine.of(job, runtime), "Finding the nearest rival"
    assert best.multipliers is not None
    candidates = _others(
        engine, job.choices, Candidates.unevaluated(evaluator.stocked[None], quantities[None], best.multipliers)
    )
    if stake is not None and stake.is_quick:
        # Each product's own best order is the most that an assortment can earn if nobody substitutes.
        alone = job.feasible.bought(engine.surrogate.alone.orders) * candidates.stocked
        candidates = candidates[np.array([planner.are_safe([Found(row > 0, row)])[0] for row in alone], bool)]
    for round_ in (ROUGH, FAIR, FINE._replace(least=_SOLVED)):
        if len(candidates):
            candidates = _in_earnest(
                engine, job.choices, engine.run(candidates, round_.schedule, stage), round_ is ROUGH
            )
            candidates = contenders(engine, candidates, round_) if len(candidates) else candidates
    rivals = []
    for stocked in candidates.stocked[job.feasible.allows(candidates.stocked)][:_SOLVED]:
        if planner.are_safe(plans := planner.within(stocked, runtime.clock))[0]:
            rivals.append(plan_of(problem, Found(stocked, plans[0].orders, decisions=plans[0].decisions)))
    return max(rivals, key=lambda rival: rival.objective, default=None)


def _others(engine: Engine, choices: Choices, plan: Candidates) -> Candidates:
    if choices.free.sum() <= _ENUMERATED:
        stocked = subsets(choices.free, choices.pinned)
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
    empty = run.stocked & choices.free & (run.orders <= _EMPTY * engine.surrogate.demand_scale(run.stocked, run.orders))
    return run[~(empty & (engine.feasible.least_floors <= engine.feasible.negligible_order)).any(axis=1)]
