"""Roll through a history: the steps of a backtest, each with only what was known before it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxnv.core.constraints import Constraints
from jaxnv.demand.dates import weekday
from jaxnv.demand.estimation.estimator import Estimator
from jaxnv.demand.forecast.forecaster import Forecaster, Prediction, joined
from jaxnv.demand.periods import Periods

_ESTIMATES = 6


class Roll(NamedTuple):
    periods: Periods
    window: int  # the periods before the first that is scored
    every: int
    growing: bool  # a forecast learns from all the earlier periods, and not only from a window of them


class Step(NamedTuple):
    """One set of plans, and the periods that they are scored on."""

    store: str
    demand: Periods | Prediction
    later: Periods
    recent: Periods  # what the mean is taken from
    alike: Periods | None = None  # with a forecast, what the spreadsheet's quantile is taken from
    fit: int = 0  # It changes when the store's demand is fitted again.
    constraints: Constraints | None = None  # if the stores have limits of their own

    def point(self, demand: Periods | Prediction) -> dict[str, Any]:
        """As changes to the problem."""
        return {"demand": demand} | ({} if self.constraints is None else {"constraints": self.constraints})


class AsKnown:
    """Each store's demand as it could be estimated at the time. That is slow, so it is done only a few times."""

    def __init__(self, rolls: Mapping[str, Roll], estimator: Estimator | None) -> None:
        self._rolls, self._estimator = rolls, estimator
        self._times = {
            store: np.arange(len(roll.periods)) if roll.periods.days is None else roll.periods.days.astype(int)
            for store, roll in rolls.items()
        }
        origins = np.unique(np.concatenate([self._times[store][roll.window - 1 : -1] for store, roll in rolls.items()]))
        self._refits = origins[:: max(-(-len(origins) // _ESTIMATES), *(roll.every for roll in rolls.values()))]
        self._fitted: dict[int, Mapping[str, Periods]] = {}

    def after(self, store: str, last: int) -> Mapping[str, Periods]:
        """Once this period of this store was over."""
        if self._estimator is None:
            return {name: roll.periods for name, roll in self._rolls.items()}
        refit = self._refits[np.searchsorted(self._refits, self._times[store][last], "right") - 1]
        if refit not in self._fitted:
            ends = {name: int(np.searchsorted(times, refit, "right")) - 1 for name, times in self._times.items()}
            starts = {name: 0 if roll.growing else ends[name] + 1 - roll.window for name, roll in self._rolls.items()}
            found = self._estimator.demand_as_known(starts, ends)
            self._fitted[refit] = found | {
                name: replace(found[name], dropped=roll.periods.dropped) for name, roll in self._rolls.items()
            }
        return self._fitted[refit]


def steps_on_history(rolls: Mapping[str, Roll], demand: AsKnown) -> Iterator[Step]:
    for store, (periods, window, every, _) in rolls.items():
        for start in range(window, len(periods), every):
            known = slice(start - window, start)
            estimated = demand.after(store, start - 1)[store][known]
            yield Step(store, estimated, periods[start : start + every], periods[known], fit=start)


def steps_on_forecast(
    rolls: Mapping[str, Roll], demand: AsKnown, forecaster: Forecaster, together: int
) -> Iterator[Step]:
    """Orders are placed for `together` periods at a time. The stores are fitted again on the same dates.

    If the forecaster has a `span`, each prediction has that many periods' predictions following it.
    """
    span = 1 if forecaster.span is None else forecaster.span[1]
    numbers = {store: forecaster.numbers(store) for store in rolls}
    scored = {store: np.arange(roll.window, len(roll.periods)) for store, roll in rolls.items()}
    # The last period whose sales were known when each was ordered for.
    known = {store: at - (at - at[0]) % together - 1 for store, at in scored.items()}
    longest = max(rolls, key=lambda store: len(scored[store]))
    window, every, growing = rolls[longest][1:]
    first = min(numbers[store][at[0]] for store, at in known.items())
    refits = np.unique([first, *numbers[longest][known[longest][::every]]])
    for refit, following in zip(refits, [*refits[1:], np.inf], strict=True):
        due = {store: (numbers[store][at] >= refit) & (numbers[store][at] < following) for store, at in known.items()}
        reach = {store: forecaster.within_reach(store) for store in rolls}
        targets = {store: [reach[store][at : at + span] for at in scored[store][due[store]]] for store in rolls}
        asked = {
            store: (np.concatenate(own), np.repeat(numbers[store][known[store][due[store]]], list(map(len, own))))
            for store, own in targets.items()
            if own
        }
        start = 0 if growing else numbers[longest][max(np.searchsorted(numbers[longest], refit, "right") - window, 0)]
        whose = next(store for store in rolls if refit in numbers[store][known[store]])
        histories = {**forecaster.stores, **demand.after(whose, int(np.searchsorted(numbers[whose], refit)))}
        for store, predictions in forecaster.learning_from(histories.copy).predict(asked, int(start), int(refit) + 1):
            periods, in_turn = rolls[store].periods, iter(predictions)
            for own, at, last in zip(targets[store], scored[store][due[store]], known[store][due[store]], strict=True):
                prediction = joined([next(in_turn) for _ in own])
                past = periods[max(last + 1 - rolls[store].window, 0) : last + 1]
                alike = _alike(
                    periods[0 if growing else last + 1 - len(past) : last + 1], periods[at : at + 1], forecaster
                )
                yield Step(store, prediction, periods[at : at + 1], past, alike, int(refit))


def _alike(past: Periods, target: Periods, forecaster: Forecaster) -> Periods:
    """The last year's periods, and in a daily history only those of the same weekday."""
    assert past.days is not None
    assert target.days is not None
    kept = past.days > past.days[-1] - np.timedelta64(364, "D")
    same = kept & (weekday(past.days) == weekday(target.days))
    return past[same if forecaster.calendar.unit == "day" and same.any() else kept]
