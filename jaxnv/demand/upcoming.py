"""The open periods from the first that is planned, which turn a date into a number of periods from now."""

from dataclasses import dataclass

import numpy as np

from jaxnv.demand.forecast.calendar import Calendar, usually_closed
from jaxnv.demand.history.keys import History

_SPARE_PERIODS = 400  # The calendar runs this far past the last date, so that an open period follows any closure.


@dataclass(frozen=True, eq=False)
class Upcoming:
    calendar: Calendar
    now: int  # the calendar's number of the first period that is not past, which may be a closed one
    opened: np.ndarray  # the calendar's numbers of the open periods from then on

    @classmethod
    def after(
        cls, past: np.ndarray, history: History, planned: np.ndarray, today: np.datetime64 | None, until: np.datetime64
    ) -> "Upcoming":
        """`past` holds the history's days, and `planned` those that a forecast covers. `today` may be later."""
        calendar = Calendar.of(np.unique(past))
        seen, ahead = calendar.numbers(past), calendar.numbers(planned)
        now = int(max(seen.max() + 1, 0 if today is None else calendar.numbers(np.array([today]))[0]))
        last = max(now, calendar.numbers(np.array([until]))[0], *ahead[-1:]) + _SPARE_PERIODS
        was_open = np.isin(np.arange(seen.max() + 1), seen)
        is_open = ~usually_closed(history, calendar.unit, calendar.days(last), was_open)
        if len(ahead):  # A forecast also knows of holidays, and of the days that its future table leaves out.
            is_open[: ahead[-1] + 1] = np.isin(np.arange(ahead[-1] + 1), ahead)
        return cls(calendar, now, now + np.flatnonzero(is_open[now:]))

    @classmethod
    def every_day(cls, today: np.datetime64, until: np.datetime64) -> "Upcoming":
        """For demand that has no dates of its own."""
        return cls(Calendar(today, "day", 1), 0, np.arange(max((until - today).astype(int), 0) + 1))

    @property
    def first_day(self) -> np.datetime64:
        return self.calendar.days(int(self.opened[0]) + 1)[-1]

    def is_past(self, days: np.ndarray) -> np.ndarray:
        return self.calendar.numbers(days) < self.now

    def periods_before(self, days: np.ndarray) -> np.ndarray:
        """The open periods before the one that holds each day. A closed day counts as the next open one."""
        return np.searchsorted(self.opened, self.calendar.numbers(days))

    def periods_through(self, days: np.ndarray) -> np.ndarray:
        """The open periods up to each day, including the one that holds it."""
        return np.searchsorted(self.opened, self.calendar.numbers(days), "right")
