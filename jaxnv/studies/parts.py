"""A problem's parts: each store of its history, and each period of its forecast."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from jaxnv.core.runtime import Progress
from jaxnv.demand.estimation.estimator import Estimator
from jaxnv.demand.forecast.forecaster import Forecaster, Prediction
from jaxnv.demand.history import History, Shelf, read_each
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, blaming, warn
from jaxnv.problem.count.locations import by_store
from jaxnv.problem.problem import Problem, check_problem
from jaxnv.problem.sources import WHOLE

_MOST_NOTES = 24


class Parts(NamedTuple):
    """In the estimate and in the forecast, the stores borrow from one another."""

    sales: dict[str, Periods]
    estimator: Estimator | None
    forecaster: Forecaster | None

    def demand(self, progress: Progress | None = None) -> dict[str, Periods]:
        return self.sales if self.estimator is None else self.estimator.demand(progress)


def split_history(problem: Problem, by: str | None) -> Parts:
    check_problem(problem)
    if by is None:
        return Parts({} if problem.periods is None else {WHOLE: problem.periods}, problem.estimator, problem.forecaster)
    if not isinstance(problem.demand, History):
        raise InputError("needs a history, with a column that tells the stores apart", problem.source, "by")
    estimator = None
    with blaming(problem.source):
        stores, notes = read_each(
            problem.demand, problem.names, by, problem.for_forecast, partial(_shelves, problem, by)
        )
        if problem.estimator is not None:
            estimator = Estimator(
                stores, problem.names, problem.estimator.rates, problem.forecast, problem.solver.device
            )
        forecaster = problem.sources.forecaster_of(stores, by)
        if forecaster is not None and estimator is not None:
            forecaster = forecaster.learning_from(estimator.demand)
    for note in notes[:_MOST_NOTES]:
        warn(note)
    if len(notes) > _MOST_NOTES:
        warn(f"and {len(notes) - _MOST_NOTES:,} more such notes; [demand] where shows one store's")
    for note in [*(estimator.notes if estimator else ()), *(forecaster.messages()[:_MOST_NOTES] if forecaster else ())]:
        warn(note)
    return Parts(stores, estimator, forecaster)


def _shelves(problem: Problem, by: str, stores: list[str]) -> list[Shelf | None]:
    """A forecast or a backtest needs no count for each store. What no store has is then out of stock in all."""
    if problem.count is not None and problem.replenishment is not None:
        with suppress(InputError):
            return [count.shelf for count in by_store(problem.count, by, stores, problem.replenishment)[0]]
    return [problem.sources.shelf for _ in stores]


def predictions_by_store(
    problem: Problem, by: str | None, progress: Progress | None = None
) -> dict[str, list[Prediction]]:
    parts = split_history(problem, by)
    if parts.forecaster is None:
        raise InputError(
            "is missing; add it, even if it is empty, to plan for given periods", problem.source, "[forecast]"
        )
    with blaming(problem.source):
        parts.demand(progress)
        return parts.forecaster.predictions
