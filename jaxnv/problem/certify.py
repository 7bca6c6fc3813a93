"""Attach to a plan the model's proven upper bound on what any plan can earn."""

from dataclasses import replace

import numpy as np

from jaxnv.core.model import Solved
from jaxnv.core.plan import Found, Plan
from jaxnv.core.runtime import Clock
from jaxnv.errors import InputError
from jaxnv.problem.instances import instance_of
from jaxnv.problem.plans import plan_of
from jaxnv.problem.problem import Problem
from jaxnv.solver import tuning


def certified(problem: Problem, plan: Plan, multipliers: np.ndarray, clock: Clock) -> Plan:
    """The plan with its bound; or a better plan, if the proof came across one."""
    instance = instance_of(problem)
    feasible, name = instance.feasible, instance.model.name
    bound = instance.model.bound(instance, Solved(plan, multipliers, feasible, clock))
    # The proof ignores `most_at_stake`. Its bound still holds, but the plan that it found may break that limit.
    if bound.orders is not None and plan.policy == "global" and problem.substitution.most_at_stake is None:
        stocked = (bound.orders > tuning.NO_REAL_ORDER * feasible.negligible_order) | instance.products["required"]
        orders = feasible.repaired(stocked, feasible.in_packs(bound.orders)[None], feasible.floors(stocked[None]))[0]
        proved = plan_of(problem, Found(stocked, feasible.bought(orders), multipliers, decisions=plan.decisions))
        if not proved.violations and proved.objective > plan.objective + 1e-9 * abs(plan.objective):
            plan = replace(proved.in_place_of(plan), search="integer-program")
    # A tight bound and the plan that attains it are summed in different orders, and may cross by rounding.
    size = abs(bound.value) + max(np.nansum(np.abs(plan.profit)), abs(plan.objective))
    value = bound.value + tuning.SUM_ROUNDING * size
    # A simulated profit may lie above the truth, and so above a true bound.
    if not value >= plan.objective and not plan.violations and plan.profit_interval is None:
        cause = (
            f"its bound of {bound.value:.10g} is below the {plan.objective:.10g} that a plan earns, so it is no bound"
        )
        raise InputError(cause, place=f"model {name}")
    return replace(plan, upper_bound=float(value) if np.isfinite(value) else None, bound_method=bound.method)
