"""The plan that Helvacıoğlu compares with: one fill rate for every product, as if nobody substituted."""

from dataclasses import replace

import numpy as np

from jaxnv.exact.plans import evaluated
from jaxnv.models.choice import instance_of
from jaxnv.problem.customers import Customers
from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem
from jaxnv.problem.review import baseline_levels

_NEARLY_ALL = 0.98


def baseline(problem: Problem, best: Plan) -> Plan:
    """At the highest fill rate that the same budget buys. If `best` leaves some unspent, so does the baseline."""
    assert problem.review is not None
    mean, cost = problem.products["rate"] * problem.review.period, problem.products["cost"]
    rate, budget, spent = problem.review.service_level, problem.constraints.limit_of("budget"), cost @ best.orders
    if rate is None:
        budget = budget if budget is not None and spent >= _NEARLY_ALL * budget else spent * (1 + 1e-13)
        rate, too_high = 1e-6, 1 - 1e-9
        for _ in range(40):
            middle = (rate + too_high) / 2
            rate, too_high = (middle, too_high) if cost @ baseline_levels(mean, middle) <= budget else (rate, middle)
    plan = evaluated(problem, baseline_levels(mean, rate), np.ones(len(mean), bool))
    alone = replace(instance_of(problem), customers=Customers.who_never_substitute(len(mean)))
    return replace(plan, policy="baseline", assumed_profit=alone.evaluator(plan.stocked).profit(plan.orders))
