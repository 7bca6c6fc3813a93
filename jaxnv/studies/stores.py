"""A plan for each store in one history."""

import dataclasses

import numpy as np

from jaxnv.demand.history import History, read_each
from jaxnv.demand.periods import Periods
from jaxnv.errors import InfeasibleError, InputError, blaming, warn
from jaxnv.problem.plan import Plan
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.reference.pricing import priced
from jaxnv.solver.clock import Progress
from jaxnv.studies.blocks import Study

_MOST_NOTES = 24


def solve_each(
    problem: Problem, by: str, policy: str = "global", *, progress: Progress | None = None
) -> dict[str, Plan]:
    """Split the history by the values of its column `by`, and solve all the parts in one batched run.

    Each part has the problem's products and its own copy of the constraints.

    >>> sales = {"store": ["north", "north", "south"], "bread": [10, 20, 7]}
    >>> plans = solve_each(Problem({"name": "bread", "price": 3, "cost": 1}, sales), by="store")
    >>> {store: plan.total_order for store, plan in plans.items()}
    {'north': 20.0, 'south': 7.0}
    """
    parts = split_history(problem, by)
    points = [{"demand": periods} for periods in parts.values()]
    plans = {}
    for store, point, (answer,) in zip(
        parts, points, Study.of(problem, policy).solve_all(points, "Solving", progress), strict=True
    ):
        if answer.cause:
            raise InfeasibleError(answer.cause, problem.source, f"{by} {store}")
        with blaming(problem.source):
            plan = priced(problem.changed(point), np.array(answer.orders), problem.products["required"])
        plans[store] = dataclasses.replace(
            plan, policy=policy, status=answer.status, search=answer.search, assumed_profit=answer.assumed_profit or 0.0
        )
    return plans


def split_history(problem: Problem, by: str) -> dict[str, Periods]:
    check_problem(problem)
    if not isinstance(problem.demand, History):
        raise InputError("needs a history, with a column that tells the stores apart", problem.source, "by")
    parts, notes = read_each(problem.demand, problem.names, by)
    for note in notes[:_MOST_NOTES]:
        warn(note)
    if len(notes) > _MOST_NOTES:
        warn(f"and {len(notes) - _MOST_NOTES:,} more such notes; [demand] where shows one store's")
    return parts
