"""The days that come round again: dates of the year, holidays that move, and the user's own events."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dateutil.easter import easter

from jaxnv.demand.dates import DAY
from jaxnv.demand.holidays import Holidays

HOLIDAYS, DATE = "holidays", "its date"
AROUND_A_HOLIDAY = (0, -1, 1, -2)  # in days, the more telling first

# Easter takes Carnival, Good Friday, Easter Monday, Ascension, Whitsun and Corpus Christi with it.
_WITH_EASTER = (-48, -2, 1, 39, 50, 60)
_BUSY_EVERYWHERE = ("02-14", "12-24", "12-31")
# The days before and after that a holiday may affect. The longer reach covers Ramadan, the month before Eid.
_REACH = (35, 21)  # for public holidays
_SHORT_REACH = (10, 5)  # for observances and shopping days
_EASTERS_REACH = (55, 65)
_ONE_FESTIVAL = 20 * DAY  # Days of one name that are no further apart belong together.


class Occasion(NamedTuple):
    """Something that recurs, with the days around it that it may affect."""

    cause: str  # what its effect is called
    dates: np.ndarray
    offsets: np.ndarray  # the successive days to look at, counted from each date
    marked: np.ndarray  # for each offset, whether that day is itself a holiday or an event
    is_event: bool = False

    @property
    def days(self) -> np.ndarray:
        """Dates × offsets."""
        return self.dates[:, None] + self.offsets * DAY


def occasions_of(days: np.ndarray, holidays: Holidays, events: Mapping[str, np.ndarray]) -> list[Occasion]:
    """Those that touch these days. A holiday that keeps its distance from an earlier one is marked on that one."""
    years = np.arange(days[0].item().year - 1, days[-1].item().year + 2)

    def yearly(month_and_day: str) -> np.ndarray:
        return np.array([f"{year}-{month_and_day}" for year in years], "datetime64[D]")

    easters = np.array([easter(year) for year in years], "datetime64[D]")
    # Counted from 1 March, a date has the same number in a leap year.
    found = [Occasion(DATE, yearly("03-01"), np.arange(365), np.zeros(365, bool))]
    found.append(_around(HOLIDAYS, easters, _EASTERS_REACH))
    found[1].marked[np.isin(found[1].offsets, _WITH_EASTER)] = True
    shopping_days = [
        *map(yearly, _BUSY_EVERYWHERE),
        np.busday_offset(yearly("05-01"), 1, "forward", "Sun"),  # Mother's Day, in most countries
        np.busday_offset(yearly("11-01"), 3, "forward", "Thu") + DAY,  # Black Friday
    ]
    for named, reach in (
        (holidays.public.values(), _REACH),
        ([*holidays.observances.values(), *shopping_days], _SHORT_REACH),
    ):
        for dates in named:
            firsts = dates[np.diff(dates, prepend=dates[0] - 2 * _ONE_FESTIVAL) > _ONE_FESTIVAL]
            firsts = firsts[(firsts >= found[0].dates[0]) & (firsts <= easters[-1])]
            if len(firsts) > 1 and not any(_mark_on(each, firsts) for each in found):
                found.append(_around(HOLIDAYS, firsts, reach))
    for name, dates in events.items():
        # An event may last longer in one year than in another, so each of its days counts as one occurrence.
        firsts, lasts = (dates[~np.isin(dates + step * DAY, dates)] for step in (-1, 1))
        before, after = np.arange(-_SHORT_REACH[0], 0), np.arange(1, _SHORT_REACH[1] + 1)
        found.append(Occasion(name, dates, np.zeros(1, int), np.ones(1, bool), is_event=True))
        found += [Occasion(name, firsts, before, before == -1), Occasion(name, lasts, after, after == 1)]
    return found


def _around(cause: str, dates: np.ndarray, reach: tuple[int, int]) -> Occasion:
    offsets = np.arange(-reach[0], reach[1] + 1)
    return Occasion(cause, dates, offsets, offsets == 0)


def _mark_on(occasion: Occasion, dates: np.ndarray) -> bool:
    """Whether these dates all have one of the occasion's offsets, near enough to need no reach of their own."""
    latest = np.searchsorted(occasion.dates, dates - occasion.offsets[0] * DAY, "right") - 1
    places = np.unique((dates - occasion.dates[latest]).astype(int)[latest >= 0]) - occasion.offsets[0]
    if len(places) != 1 or places[0] >= len(occasion.offsets):
        return False
    if occasion.cause != DATE and not _SHORT_REACH[0] <= places[0] < len(occasion.offsets) - _SHORT_REACH[1]:
        return False
    occasion.marked[places[0]] = True
    return True


def date_numbers(days: np.ndarray) -> np.ndarray:
    """The same number for a date in every year. All are below 400."""
    months = days.astype("datetime64[M]")
    return 32 * (months.astype(int) % 12) + (days - months).astype(int)


def day_numbers(days: np.ndarray, holidays: Holidays) -> np.ndarray:
    """A number for each day, which it shares with one in each other year: its place near a holiday, or its date."""
    easters = np.array([easter(year) for year in range(days[0].item().year, days[-1].item().year + 1)], "datetime64[D]")
    numbers, named = date_numbers(days), [*(easters + shift * DAY for shift in _WITH_EASTER), *holidays.public.values()]
    for rank, shift in reversed(list(enumerate(AROUND_A_HOLIDAY))):
        for at, dates in enumerate(named):
            numbers[np.isin(days, dates + shift * DAY)] = 400 + len(AROUND_A_HOLIDAY) * at + rank
    return numbers
