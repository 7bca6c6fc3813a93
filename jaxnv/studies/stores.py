"""A plan for each store in one history, and for each period of its forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnv.core.plan import Found, Plan
from jaxnv.core.runtime import Progress, Runtime
from jaxnv.demand.history import History
from jaxnv.demand.history.sales import as_table
from jaxnv.errors import InputError, blaming, warn, warnings_held
from jaxnv.problem.count.locations import by_store
from jaxnv.problem.instances import checked
from jaxnv.problem.plans import plan_of
from jaxnv.problem.problem import Problem
from jaxnv.problem.sources import WHOLE
from jaxnv.studies.blocks import Study
from jaxnv.studies.parts import predictions_by_store, split_history

PERIOD = "period"


def solve_each(
    problem: Problem, by: str | Sequence[str], policy: str = "global", *, progress: Progress | None = None
) -> dict[Any, Plan]:
    """Solve for each value of the history's column `by`, or for each "period" of a forecast, in batches.

    Each part has the problem's products and its own copy of the constraints. With a forecast, a store's plan is its
    first period's; `by=["store", "period"]` gives all of them, with pairs for keys.

    >>> sales = {"store": ["north", "north", "south"], "bread": [10, 20, 7]}
    >>> plans = solve_each(Problem({"name": "bread", "price": 3, "cost": 1}, sales), by="store")
    >>> {store: plan.total_order for store, plan in plans.items()}
    {'north': 20.0, 'south': 7.0}
    """
    problem = checked(problem)
    parts, keys = _parts(problem, by, progress), [by] if isinstance(by, str) else list(by)
    points = [{"demand": demand} for demand in parts.values()]
    one_store = by == PERIOD and problem.forecast is not None
    stores = [WHOLE if one_store else part if isinstance(by, str) else part[0] for part in parts]
    for point, stock in zip(points, _stock_of_stores(problem, keys[0], stores), strict=True):
        point |= stock
    with warnings_held():
        study = Study.of(problem.changed(points[0]), policy)
    places = [", ".join(map(" ".join, zip(keys, np.atleast_1d(part), strict=True))) for part in parts]

    def evaluated(block: dict[int, dict[str, Found]], runtime: Runtime) -> dict[int, Plan]:
        with blaming(problem.source), warnings_held():
            return {at: plan_of(problem.changed(points[at]), found[policy], policy) for at, found in block.items()}

    return dict(zip(parts, study.find_all(points, places, "Solving", progress, evaluated), strict=True))


def _stock_of_stores(problem: Problem, by: str, stores: list[str]) -> list[dict[str, Any]]:
    """As changes to the problem, for each part. Stock on hand is there only in a store's first period."""
    if problem.replenishment is not None and problem.count is not None and stores != [WHOLE]:
        with blaming(problem.source):
            counts, messages = by_store(problem.count, by, stores, problem.replenishment)
        for message in (*problem.sources.stock_messages, *messages):
            if message not in problem.count.on_adding_up:
                warn(message)
        return [{"replenishment.stock": count} for count in counts]
    if not problem.products["on_hand"].any():
        return [{} for _ in stores]
    if len(set(stores)) > 1:
        remedy = f"; to tell them apart, give [replenishment] stock a column {by!r}" * (
            problem.replenishment is not None
        )
        warn(f"on_hand is taken to be the stock of every {by}{remedy}")
    return [{"products.on_hand": 0} if store in stores[:at] else {} for at, store in enumerate(stores)]


def _parts(problem: Problem, by: str | Sequence[str], progress: Progress | None) -> dict[Any, Any]:
    """Each one's demand."""
    if not isinstance(by, str):
        if not isinstance(by, Sequence) or len(by) != 2 or by[1] != PERIOD:
            raise InputError(f'should be a column, "{PERIOD}", or a column and then "{PERIOD}", not {by!r}', place="by")
        stores = predictions_by_store(problem, by[0], progress)
        return {(store, each.period): each for store, predictions in stores.items() for each in predictions}
    if by == PERIOD and (problem.forecast is not None or not _has_column(problem, by)):
        return {
            each.period: each
            for predictions in predictions_by_store(problem, None, progress).values()
            for each in predictions
        }
    if problem.forecast is not None:
        return {store: predictions[0] for store, predictions in predictions_by_store(problem, by, progress).items()}
    return split_history(problem, by).demand(progress)


def _has_column(problem: Problem, header: str) -> bool:
    history = problem.demand
    return isinstance(history, History) and as_table(history.history, None, "history").find(header) is not None
