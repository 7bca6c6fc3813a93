"""Days as a key of the problem file names them: dates, spans of dates, and weekdays."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxnv.demand.dates import DAY, WEEKDAYS, read_dates, weekday
from jaxnv.errors import InputError


def dates_named(entries: Iterable[object], order: Any, place: str, also: str = "") -> np.ndarray:
    """Every day of these dates and spans, in order. `order` says whether the day or the month is written first."""
    days = [np.empty(0, "datetime64[D]")]
    for entry in map(str, entries):
        ends, ambiguous = read_dates(entry.split("/") if entry.count("/") == 1 else [entry], order)
        if ambiguous:
            raise InputError(
                f'{entry!r} could have the day or the month first; write it like "2024-12-25"', place=place
            )
        if np.isnat(ends).any():
            cause = f'{entry!r} is not {also}a date like "2024-12-25", or a span like "2024-08-01/2024-08-20"'
            raise InputError(cause, place=place)
        if ends[-1] < ends[0]:
            raise InputError(f"{entry!r} ends before it starts; put the earlier date first", place=place)
        days.append(np.arange(ends[0], ends[-1] + DAY))
    return np.unique(np.concatenate(days))


def is_named(entries: Iterable[object], days: np.ndarray, order: Any, place: str) -> np.ndarray:
    """Which of these days are among the dates, the spans and the weekdays."""
    weekdays = {name.casefold()[:length]: at for at, name in enumerate(WEEKDAYS) for length in (3, None)}
    texts = list(map(str, entries))
    dates = dates_named([text for text in texts if text.casefold() not in weekdays], order, place, "a weekday, ")
    return np.isin(days, dates) | np.isin(weekday(days), [weekdays.get(text.casefold(), -1) for text in texts])
