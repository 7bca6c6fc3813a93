"""A plan for each store in one history."""

import dataclasses

import numpy as np

from jaxnv.demand.history import History, read_history, selected_rows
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
    check_problem(problem)
    if not isinstance(problem.demand, History):
        raise InputError("needs a history, with a column that tells the stores apart", problem.source, "by")
    table, parts, notes = selected_rows(problem.demand, problem.names), {}, []
    codes, stores = table.distinct(by, needed=by)
    for store, rows in zip(
        stores, np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]), strict=True
    ):
        own = dataclasses.replace(table.rows(rows), title=f"{by} {store}")
        parts[store] = read_history(
            dataclasses.replace(problem.demand, history=own, where=None), problem.names, complete=False
        )
        notes += parts[store].messages()
    for note in notes[:_MOST_NOTES]:
        warn(note)
    if len(notes) > _MOST_NOTES:
        warn(f"and {len(notes) - _MOST_NOTES:,} more such notes; [demand] where shows one store's")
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
