"""The regular calendar that a history lies on, its public holidays, and the days on which the shop will be open."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxnv.demand.dates import DAY, spacing, weekday
from jaxnv.demand.forecast.panel import Unit
from jaxnv.demand.forecast.patterns import occasions
from jaxnv.demand.history.closures import closed_on
from jaxnv.demand.history.keys import History
from jaxnv.errors import InputError, nearest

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


def public_holidays(country: str | None, days: np.ndarray) -> Mapping[np.datetime64, str]:
    if country is None:
        return {}
    import holidays

    code, _, region = country.strip().upper().partition("-")
    known, place = holidays.list_supported_countries(), "[forecast] country"
    if code not in known:
        match = nearest(code, known)
        remedy = f"did you mean {match!r}?" if match and len(code) <= 3 else 'give its ISO code, such as "DE" or "US"'
        raise InputError(f"{country!r} is not a known country; {remedy}", place=place)
    regions = {name.upper(): name for name in known[code]}
    if region and region not in regions:
        raise InputError(f"{region!r} is not a region of {code}; it has {', '.join(regions) or 'none'}", place=place)
    years = range(days[0].item().year, days[-1].item().year + 2)
    found = holidays.country_holidays(code, subdiv=regions.get(region), years=years)
    often = Counter(found.values())  # Sweden counts every Sunday
    return {np.datetime64(day): name for day, name in sorted(found.items()) if often[name] <= 20 * len(years)}


def closing_weekdays(days: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Which days fall on a weekday that was closed in each of the latest weeks. `is_open` covers the history only."""
    first, last = np.flatnonzero(is_open)[[0, -1]]
    latest = np.arange(max(first, last + 1 - 7 * _WEEKS_FOR_A_CLOSING_DAY), last + 1)
    seen, opened = (np.bincount(weekday(days[latest]), part, 7) for part in (None, is_open[latest]))
    return ((seen >= 2) & (opened == 0))[weekday(days)]


def usually_closed(history: History, unit: Unit, days: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Which of a calendar's days `closed_on` names, or fall on a weekday on which the shop no longer opens."""
    closed = closed_on(history, days)
    return closed | closing_weekdays(days, is_open) if unit == "day" else closed


def closed_every_year(days: np.ndarray, is_open: np.ndarray, holidays: Mapping[np.datetime64, str]) -> np.ndarray:
    """Which days are an occasion on which the shop has always been closed: twice, or once if it is a holiday."""
    first, last = np.flatnonzero(is_open)[[0, -1]]
    numbers, is_holiday = occasions(days, holidays), np.isin(days, np.array(list(holidays), "datetime64[D]"))
    past = np.arange(first, last + 1)
    past = past[~closing_weekdays(days, is_open)[past]]
    seen, opened = (np.bincount(numbers[past], part, numbers.max() + 1)[numbers] for part in (None, is_open[past]))
    on_every_holiday = is_holiday[past].sum() >= 2 and not is_open[past][is_holiday[past]].any()
    return ((opened == 0) & (seen >= 2 - is_holiday)) | (is_holiday & on_every_holiday)
