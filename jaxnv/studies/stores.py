"""A plan for each store in one history, and for each period of its forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnv.core.plan import Found, Plan
from jaxnv.core.runtime import Progress, Runtime
from jaxnv.demand.forecast.forecaster import Prediction
from jaxnv.demand.history import History
from jaxnv.demand.history.sales import as_table
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, blaming, suggestion, warn, warnings_held
from jaxnv.problem.count.locations import by_store
from jaxnv.problem.instances import checked
from jaxnv.problem.plans import plan_of
from jaxnv.problem.problem import Problem
from jaxnv.problem.purchasing.fixed import fixed_table
from jaxnv.problem.sources import WHOLE
from jaxnv.studies.blocks import Study
from jaxnv.studies.parts import predictions_by_store, split_history
from jaxnv.studies.store_limits import limits_by_store
from jaxnv.tables.table import positions_among

PERIOD = "period"


def solve_each(
    problem: Problem, by: str | Sequence[str], policy: str = "global", *, progress: Progress | None = None
) -> dict[Any, Plan]:
    """Solve for each value of the history's column `by`, or for each "period" of a forecast, in batches.

    Each part has the problem's products and its own copy of the constraints, unless `[constraints] stores` gives it
    others. Where stock keeps, a store is planned on the products that it has sold or holds. With a forecast, a
    store's plan is its first period's; `by=["store", "period"]` gives all of them, with pairs for keys.

    >>> sales = {"store": ["north", "north", "south"], "bread": [10, 20, 7]}
    >>> plans = solve_each(Problem({"name": "bread", "price": 3, "cost": 1}, sales), by="store")
    >>> {store: plan.total_order for store, plan in plans.items()}
    {'north': 20.0, 'south': 7.0}
    """
    problem = checked(problem)
    parts, keys = _parts(problem, by, progress), [by] if isinstance(by, str) else list(by)
    one_store = by == PERIOD and problem.forecast is not None
    stores = [WHOLE if one_store else part if isinstance(by, str) else part[0] for part in parts]
    ranges = [(each if isinstance(each, Periods) else each.history).demand.sum(axis=1) > 0 for each in parts.values()]
    with blaming(problem.source):
        limits = {} if one_store else limits_by_store(problem, keys[0], list(dict.fromkeys(stores)))
        stock, purchases = (
            _stock_of_stores(problem, keys[0], stores, ranges),
            _purchases_of_stores(problem, keys[0], stores),
        )
    points = [
        {"demand": demand if one_store else _with_its_range(demand, has_sold)} | own | bought
        for demand, has_sold, own, bought in zip(parts.values(), ranges, stock, purchases, strict=True)
    ]
    for point, store in zip(points, stores, strict=True) if limits else ():
        point["constraints"] = limits[store]
    with warnings_held():
        study = Study.of(problem.changed(points[0]), policy)
    places = [", ".join(map(" ".join, zip(keys, np.atleast_1d(part), strict=True))) for part in parts]

    def evaluated(block: dict[int, dict[str, Found]], runtime: Runtime) -> dict[int, Plan]:
        with blaming(problem.source), warnings_held():
            return {at: plan_of(problem.changed(points[at]), found[policy], policy) for at, found in block.items()}

    return dict(zip(parts, study.find_all(points, places, "Solving", progress, evaluated), strict=True))


def _with_its_range(demand: Periods | Prediction, has_sold: np.ndarray) -> Periods | Prediction:
    if isinstance(demand, Periods):
        return replace(demand, has_sold=has_sold)
    return replace(demand, history=replace(demand.history, has_sold=has_sold))


def _purchases_of_stores(problem: Problem, by: str, stores: list[str]) -> list[dict[str, Any]]:
    """Each one's orders that are on the way, and its fixed lines, as changes to the problem."""
    changes: list[dict[str, Any]] = [{} for _ in stores]
    keys, placed, timetable = problem.replenishment, problem.sources.placed, problem.sources.timetable
    if keys is None or timetable is None or stores == [WHOLE]:
        return changes
    if placed is not None and timetable.sourcing.days is not None:
        placed.check_stores(by, timetable.sourcing.days[0])
        for own, store in zip(changes, stores, strict=True):
            own["replenishment.orders"] = placed.of_store(by, store, keys.names or {})
    if keys.fixed is not None and (table := fixed_table(keys.fixed)).find(by) is None:
        warn(f"the fixed lines are taken to be those of every {by}; to tell them apart, give them a column {by!r}")
    elif keys.fixed is not None:
        whose = np.array(positions_among(table.texts(by), stores))
        for row in np.flatnonzero(whose < 0)[:1].tolist():
            table.fail(f"is not a {by} of the history; {suggestion(table.texts(by).iloc[row], stores)}", row, by)
        for at, own in enumerate(changes):
            own["replenishment.fixed"] = table.rows(whose == at)
    return changes


def _stock_of_stores(problem: Problem, by: str, stores: list[str], ranges: list[np.ndarray]) -> list[dict[str, Any]]:
    """As changes to the problem, for each part. Stock on hand is there only in a store's first period."""
    if problem.replenishment is not None and problem.count is not None and stores != [WHOLE]:
        counts, messages = by_store(problem.count, by, stores, problem.replenishment, ranges)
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
