"""The calendar that some stores' histories lie on, and the periods of it that each is to be planned for."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxnv import limits
from jaxnv.demand.forecast import checks
from jaxnv.demand.forecast.calendar import Calendar, closed_every_year, usually_closed
from jaxnv.demand.forecast.future import Future
from jaxnv.demand.forecast.keys import Forecast
from jaxnv.demand.history.keys import History
from jaxnv.demand.holidays import public_holidays
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, counted, listing


class Schedule:
    """Its arguments are a `Forecaster`'s.

    Attributes:
        days: on which each of the calendar's periods starts.
        numbers: for each store, the calendar's number of each period of its history. The latest of all is `last`.
        planned: for each store, the numbers of the periods to plan.
        recorded: for each store, the days and the features of its history, and then those of its future table.
        notes: on the periods that are not planned.
    """

    def __init__(
        self,
        forecast: Forecast,
        history: History,
        names: Sequence[str],
        stores: Mapping[str, Periods],
        by: str | None,
        span: tuple[int, int] | None,
    ) -> None:
        self._forecast, self._history, self._names, self._stores, self._span = forecast, history, names, stores, span
        self.calendar = Calendar.of(np.unique(np.concatenate([checks.dates_of(each) for each in stores.values()])))
        self.numbers = {store: self.calendar.numbers(checks.dates_of(each)) for store, each in stores.items()}
        self.last = max(int(numbers[-1]) for numbers in self.numbers.values())
        self.days = self.calendar.days(self.last + 8 * limits.PERIODS_AHEAD)
        self.holidays = public_holidays(forecast.country, self.days[: self.last + limits.PERIODS_AHEAD + 1])
        self.recorded = {
            store: [(each.details.days, each.details.columns)] for store, each in stores.items() if each.details
        }
        self.notes: list[str] = []
        self.planned = self._planned_by_count() if forecast.future is None else self._planned_by_table(by)

    def _is_open(self, store: str) -> np.ndarray:
        return np.isin(np.arange(self.last + 1), self.numbers[store])

    def _usually_closed(self, store: str) -> np.ndarray:
        return usually_closed(self._history, self.calendar.unit, self.days, self._is_open(store))

    def _closed_every_year(self, store: str) -> np.ndarray:
        yearly, near = np.zeros(len(self.days), bool), slice(self.last + limits.PERIODS_AHEAD + 1)
        if self.calendar.unit == "day" and not self._is_open(store).all():
            yearly[near] = closed_every_year(self.days[near], self._is_open(store), self.holidays)
        return yearly

    def _planned_by_count(self) -> dict[str, np.ndarray]:
        planned = {}
        for store in self._stores:
            closed, yearly = self._usually_closed(store), self._closed_every_year(store)
            planned[store] = (np.flatnonzero(~(closed | yearly)[self.last + 1 :]) + self.last + 1)[
                : max(self._forecast.periods or 1, self._span[1] if self._span else 1)
            ]
            if not len(planned[store]):
                raise InputError("leaves no open day to plan for", place="[demand] closed_on")
            ahead = np.arange(self.last + 1, planned[store][-1])
            self._note_closed(
                ahead[(yearly & ~closed)[ahead]], "in earlier years; to plan for it, list it in [forecast] future"
            )
        return planned

    def _planned_by_table(self, by: str | None) -> dict[str, np.ndarray]:
        details, labels = next(iter(self._stores.values())).details, self._history.labels(list(self._names))
        assert details is not None
        whole, planned = Future.of(self._forecast.future, self._history, details, labels), {}
        whole.periods(self.calendar, self.last)
        for store in self._stores:
            future, (past_days, past) = whole.for_store(by, store), self.recorded[store][0]
            if not len(future.days):
                self.notes.append(f"the future table has no row for {by} {store}, which was not planned")
                planned[store] = np.empty(0, int)
                continue
            days, coming = future.recorded(past, labels, self._names, self._forecast.given)
            self.recorded[store].append((days, coming))
            numbers, was_open = (
                self.calendar.numbers(days),
                np.isin(self.calendar.numbers(past_days), self.numbers[store]),
            )
            closed = self._usually_closed(store)[numbers] | checks.flagged_as_closed(past, coming, was_open, len(days))
            planned[store] = np.unique(numbers[~closed])
            self._note_closed(np.setdiff1d(numbers, planned[store]), "on such days in the history")
            self._note_gaps(store, numbers)
            self.notes += future.on_repeats(details.roles.get("outlet", ()))
            if self._span and 0 < len(planned[store]) < self._span[0]:
                has, whose = counted(len(planned[store]), "open period"), f" for {by} {store}" * bool(by)
                whole.table.fail(
                    f"has {has}{whose}, and needs {self._span[0]}: the longest lead time, and those between orders"
                )
            if self._span and len(numbers) and not self._usually_closed(store)[self.last + 1 : numbers.min()].all():
                first = self.days[numbers.min()]
                self.notes.append(f"the future table starts on {first}, so the stock is taken to be that of then")
            self.notes += checks.never_seen(past, coming, was_open, ~closed)
        if not any(map(len, planned.values())):
            whole.table.fail("has no period in which the shop is open; add one")
        return planned

    def _note_gaps(self, store: str, listed: np.ndarray) -> None:
        """Under replenishment, the period after a gap is taken to follow the one before it."""
        between = np.setdiff1d(np.arange(listed.min(), listed.max()), listed)
        between = between[~(self._usually_closed(store) | self._closed_every_year(store))[between]]
        if len(between):
            which = listing(self.days[between].astype(str).tolist(), 5)
            so = (
                "the shop is taken to be closed then, with no demand and no delivery"
                if self._span
                else "no plan is made for that"
            )
            self.notes.append(f"the future table skips {which}, so {so}; add it, or list it in [demand] closed_on")

    def _note_closed(self, numbers: np.ndarray, when: str) -> None:
        if len(numbers):
            which = (
                f"{counted(len(numbers), self.calendar.unit)} ({listing(self.days[numbers].astype(str).tolist(), 3)})"
            )
            self.notes = list(dict.fromkeys([*self.notes, f"not planned: {which}, as the shop was closed {when}"]))
