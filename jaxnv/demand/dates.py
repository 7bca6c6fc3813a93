"""Dates as people write them."""

import calendar
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_TIME = r"(?:[ T,]+(?:at )?\d{1,2}[:h]\d{2}|:\d\d:\d\d:\d\d).*$"
_MONTHS = {
    name.casefold(): number
    for names in (calendar.month_abbr, calendar.month_name)
    for number, name in enumerate(names)
    if name
} | {"sept": 9}
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_NOT_A_DATE = np.datetime64("NaT", "D")
_SERIALS = (20_000, 80_000)  # a spreadsheet's day numbers, from 1954 to 2119
_MOST_DAYS = 200_000


class Dates(NamedTuple):
    days: np.ndarray  # datetime64[D]; NaT for a label that is not a date
    ambiguous: str | None = None  # a label whose day and month could be swapped, if nothing tells which is which


def without_time(labels: pd.Series) -> pd.Series:
    return labels.str.replace(_TIME, "", regex=True).str.replace(r"^((?:19|20)\d{6})T?\d{6}$", r"\1", regex=True)


def read_dates(labels: list[str], order: str | None) -> Dates:
    """`order` is "day-first" or "month-first", and is consulted only if the labels do not show it."""
    if len(labels) > _MOST_DAYS:
        return Dates(np.full(len(labels), _NOT_A_DATE))
    day_first, month_first = (
        np.array([_parse(label, first) for label in labels], "datetime64[D]") for first in (True, False)
    )
    misses = np.isnat(day_first).sum(), np.isnat(month_first).sum()
    differing = np.flatnonzero((day_first != month_first) & ~np.isnat(day_first))
    if misses[0] != misses[1] or not len(differing):
        return Dates(day_first if misses[0] <= misses[1] else month_first)
    if order is not None or "." in labels[differing[0]]:  # nobody who writes the month first writes points
        return Dates(month_first if order == "month-first" else day_first)
    return Dates(day_first, labels[differing[0]])


def _parse(label: str, day_first: bool) -> np.datetime64:
    text = _WEEKDAY.sub("", re.sub(_TIME, "", label).casefold())
    try:
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d{1,2})", text):
            return np.datetime64(pd.Timestamp.fromisocalendar(int(week[1]), int(week[2]), 1), "D")
        if re.fullmatch(r"\d{5}(\.\d+)?", text) and _SERIALS[0] <= float(text) <= _SERIALS[1]:
            return np.datetime64("1899-12-30") + int(float(text))
        parts = (
            list(compact.groups())
            if (compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text))
            else re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
        )
        named = [part for part in parts if part in _MONTHS]
        numbers = [part for part in parts if part not in _MONTHS]
        if len(parts) == 2 and any(len(part) == 4 for part in numbers):  # a month
            year = max(numbers, key=len)
            month, day = (named or [min(numbers, key=len)])[0], "1"
        elif named:
            (day, year), month = numbers[::-1] if len(numbers[0]) == 4 else numbers, named[0]
        elif len(parts[0]) == 4:
            year, month, day = parts
        else:
            day, month, year = parts if day_first else (parts[1], parts[0], *parts[2:])
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        date = np.datetime64(f"{century + int(year):04}-{_MONTHS.get(month) or int(month):02}-{int(day):02}")
        return date if len(year) in (2, 4) and 1900 <= century + int(year) < 2200 else _NOT_A_DATE
    except (ValueError, IndexError):
        return _NOT_A_DATE
