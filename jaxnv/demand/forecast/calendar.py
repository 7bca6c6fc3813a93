"""The regular calendar that a history lies on, and the days on which the shop will be open."""

from dataclasses import dataclass

import numpy as np

from jaxnv.demand.dates import DAY, spacing, weekday
from jaxnv.demand.forecast.panel import Unit
from jaxnv.demand.history.closures import closed_on
from jaxnv.demand.history.keys import History
from jaxnv.demand.holidays import Holidays
from jaxnv.demand.occasions import AROUND_A_HOLIDAY, date_numbers, day_numbers

_WEEKS_FOR_A_CLOSING_DAY = 8


@dataclass(frozen=True)
class Calendar:
    """Periods are numbered from the history's first."""

    first: np.datetime64
    unit: Unit
    step: float  # in days, or in months if that is the unit
    month_ends: bool = False

    @classmethod
    def of(cls, days: np.ndarray) -> "Calendar":
        """For distinct dates, in order. Those that are only nearly regular go to the nearest step."""
        unit, count = spacing(days) or ("week", 0)
        if unit == "month":
            return cls(days[0], "month", count, bool((days + DAY == (days + DAY).astype("datetime64[M]")).all()))
        if count:
            return cls(days[0], "day" if unit == "day" else "week", count * (7 if unit == "week" else 1))
        steps = np.diff(days).astype(int)
        step = steps.sum() / np.maximum(np.round(steps / np.median(steps)), 1).sum()
        return cls(days[0], "month", round(step / 30.44)) if step > 27 else cls(days[0], "week", step)

    def numbers(self, days: np.ndarray) -> np.ndarray:
        """Of the periods that hold these days."""
        if self.unit == "month":
            months = (days.astype("datetime64[M]") - self.first.astype("datetime64[M]")).astype(int)
            return (months // self.step).astype(int)
        return np.floor((days - self.first).astype(int) / self.step + 0.4 * (self.step % 1 > 0)).astype(int)

    def days(self, count: int) -> np.ndarray:
        steps = np.round(np.arange(count) * self.step).astype(int)
        if self.unit != "month":
            return self.first + steps * DAY
        months = self.first.astype("datetime64[M]") + steps * np.timedelta64(1, "M")
        ends = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - DAY
        into_month = self.first - self.first.astype("datetime64[M]").astype("datetime64[D]")
        return ends if self.month_ends else np.minimum(months.astype("datetime64[D]") + into_month, ends)


def closing_weekdays(days: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Which days fall on a weekday that was closed in each of the latest weeks. `is_open` covers the history only."""
    opening = np.flatnonzero(is_open)
    # A closure of a week or more says nothing of weekdays, so the weeks before it count in its place.
    trading = np.arange(opening[0], opening[-1] + 1)
    following = np.searchsorted(opening, trading)
    trading = trading[is_open[trading] | (opening[following] - opening[following - 1] <= 7)]
    latest = trading[-7 * _WEEKS_FOR_A_CLOSING_DAY :]
    seen, opened = (np.bincount(weekday(days[latest]), part, 7) for part in (None, is_open[latest]))
    return ((seen >= 2) & (opened == 0))[weekday(days)]


def usually_closed(history: History, unit: Unit, days: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Which of a calendar's days `closed_on` names, or fall on a weekday on which the shop no longer opens."""
    closed = closed_on(history, days)
    return closed | closing_weekdays(days, is_open) if unit == "day" else closed


def closed_every_year(days: np.ndarray, is_open: np.ndarray, holidays: Holidays) -> np.ndarray:
    """Which days are an occasion on which the shop has always been closed: twice, or once if it is a holiday."""
    first, last = np.flatnonzero(is_open)[[0, -1]]
    past = np.arange(first, last + 1)
    past = past[~closing_weekdays(days, is_open)[past]]

    def always_closed(numbers: np.ndarray, times: int) -> np.ndarray:
        """Days are alike if they have the same number, unless that is −1."""
        seen, opened = (np.bincount(numbers[past] + 1, part, numbers.max() + 2) for part in (None, is_open[past]))
        return (numbers >= 0) & ((opened == 0) & (seen >= times))[numbers + 1]

    closed = always_closed(date_numbers(days), 2) | always_closed(day_numbers(days, Holidays()), 2)
    for dates in holidays.public.values():
        # A shop may close on only the first of a holiday's days, or on its eve too.
        closed |= always_closed(_place_in_run(np.isin(days, dates)), 1)
        for shift in AROUND_A_HOLIDAY[1:]:
            closed |= always_closed((np.isin(days, dates + shift * DAY) & ~np.isin(days, dates)) - 1, 2)
    is_holiday, in_lieu = np.isin(days, holidays.dates), np.isin(days, holidays.in_lieu)
    return (
        closed
        | always_closed(is_holiday - 1, 2)
        | always_closed(in_lieu - 1, 1)
        | (in_lieu & always_closed((is_holiday | in_lieu) - 1, 2))
    )


def _place_in_run(marked: np.ndarray) -> np.ndarray:
    """From 0 for each of a run of marked days, and −1 for the rest."""
    counted = marked.cumsum()
    return counted - np.maximum.accumulate(counted * ~marked) - 1
