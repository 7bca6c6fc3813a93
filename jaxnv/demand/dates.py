"""Dates as people and their tills write them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxnv.demand.weeks import mondays, week_of, weeks_among

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
NOT_A_DATE = np.datetime64("NaT", "D")
DAY = np.timedelta64(1, "D")

# In English, German, French, Spanish, Italian, Portuguese, Dutch and Indonesian, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari janv",
    "february februar fevrier febrero febbraio fevereiro februari fevr",
    "march marz mars marzo marco maart maret mrz mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho juil",
    "august aout agosto augustus agustus",
    "september septembre septiembre settembre setembro sept",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
# In Swedish, Polish, Turkish and Russian, a year to a line.
_YEARS_OF_MONTHS = (
    "januari februari marts april maj juni juli augusti september oktober november december",
    "styczen luty marzec kwiecien maj czerwiec lipiec sierpien wrzesien pazdziernik listopad grudzien",
    "ocak subat mart nisan mayıs haziran temmuz agustos eylul ekim kasım aralık",
    "январь февраль март апрель маи июнь июль август сентябрь октябрь ноябрь декабрь",
    "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
)
_NUMBERED_MONTHS = [
    *((number, name) for year in _YEARS_OF_MONTHS for number, name in enumerate(year.split(), start=1)),
    *((number, name) for number, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()),
]
MONTHS = {word: number for number, name in _NUMBERED_MONTHS for word in (name, name[:3]) if word != "jui"}
WEEKDAY_WORDS = (
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    "|lundi|mardi|mercredi|jeudi|vendredi|samedi|dimanche|lunes|martes|miercoles|jueves|viernes|sabado|domingo"
)
_IDLE_WORDS = re.compile(rf"\b(?:{WEEKDAY_WORDS}|de|of|den|г)\b|(?<=\d)(?:st|nd|rd|th|er)\b")
_ZONE = r"(?: ?(?:[+-]\d\d(?::?\d\d)?\b|(?-i:Z|UTC|GMT|[A-Z]{1,3}T|[A-Z][a-z]+/\w+)\b|\([^)]*\)))*"
_SECONDS = r"(?::\d\d(?:[.,:]\d+)?)?"
_HALF_DAY = r" ?[ap]\.? ?m\b\.?"
_MINUTES = rf"(?::\d\d{_SECONDS}|h\d\d|h\b|\.\d\d(?:\.\d\d)?(?={_HALF_DAY}))"
_CLOCK = rf"\d{{1,2}}(?:{_MINUTES}(?:{_HALF_DAY}| Uhr)?|{_HALF_DAY}){_ZONE}"
TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_WHOLE_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}"
# In each spelling, the groups are what is left of the date.
_TIMED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(.+?):\d\d:\d\d:\d\d(?:\.\d+)?",
        rf"(.+?)(?:[ T,_]+(?:at |um |a |à |- |@ )?){_CLOCK}( \d{{4}})?",
        rf"{_CLOCK}[ ,]+(.+)",
        r"(.+?)[ T,]+(?:at )?\d{1,2}[:h]\d\d.*",
        rf"({_WHOLE_DATE})[ T_]+\d{{1,2}}(?:[.-]?\d\d){{0,2}}{_ZONE}",
        rf"((?:19|20)\d\d[01]\d[0-3]\d)[T _-]?(?:\d\d){{1,3}}{_ZONE}",
        r"([2-7]\d{4})[.,]\d+",
    )
]
_SERIALS = (20_000, 80_000)  # a spreadsheet's day numbers, from 1954 to 2119
_UNIX_SECONDS = (6.3e8, 1.99e9)  # from 1990 to 2032; later ones would pass for a date and an hour, as 2024013109
_OTHER_STEPS = (7, 14, 15, 28, 30, 91, 365)  # days between periods that are nearly, but not quite, regular
_LONGEST = 80
_MOST_DAYS = 200_000
_DATES_FOR_A_PATTERN = 5


class Dates(NamedTuple):
    days: np.ndarray  # datetime64[D]; NaT for a label that is not a date
    ambiguous: str | None = None  # a label whose day and month could be swapped, if nothing tells which is which


def plain_letters(text: str) -> str:
    """In lower case, without accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).casefold()


def weekday(days: np.ndarray) -> np.ndarray:
    """From 0 for Monday."""
    return (days.astype("datetime64[D]").astype(int) + 3) % 7


def spacing(days: np.ndarray) -> tuple[str, int] | None:
    """The unit that distinct, ordered dates count in, and how many make a period. None if only nearly regular."""
    steps, months = np.diff(days).astype(int), days.astype("datetime64[M]")
    if not len(steps):
        return "day", 1
    into_month, month_ends = days - months.astype("datetime64[D]"), (days + DAY).astype("datetime64[M]") != months
    if steps.min() >= 28 and ((into_month == into_month[0]).all() or month_ends.all()):
        count = int(np.gcd.reduce(np.diff(months).astype(int)))
        return "month", count if count in (3, 6, 12) or (np.diff(months).astype(int) == count).all() else 1
    if not (steps % 7).any():
        return "week", int(np.gcd.reduce(steps)) // 7
    usual = np.median(steps)
    if np.abs(usual / np.array(_OTHER_STEPS) - 1).min() <= 0.1 and np.mean(np.abs(steps / usual - 1) <= 0.25) >= 0.8:
        return None
    return "day", 1


def without_time(label: str) -> str:
    if len(label) <= _LONGEST:
        for spelling in _TIMED:
            if match := spelling.fullmatch(label):
                return "".join(filter(None, match.groups()))
    return label


def unix_seconds(numbers: np.ndarray) -> np.ndarray:
    """Unix times in seconds or in any thousandth of them, as seconds. Other numbers are NaN."""
    seconds = np.full(len(numbers), np.nan)
    for unit in (1, 1e3, 1e6, 1e9):
        within = (numbers >= _UNIX_SECONDS[0] * unit) & (numbers < _UNIX_SECONDS[1] * unit)
        seconds[within] = numbers[within] / unit
    return seconds


def read_dates(labels: Sequence[str], order: str | None) -> Dates:
    """`order` is "day-first" or "month-first", and is consulted only if the labels do not show it."""
    if len(labels) > _MOST_DAYS:
        return Dates(np.full(len(labels), NOT_A_DATE))
    if (months := _months_with_short_years(labels)) is not None:
        return Dates(months)
    day_first, month_first = np.array([_readings(label) for label in labels], "datetime64[D]").reshape(-1, 2).T
    # One week's date may depend on how many the others show its year to have.
    weeks = weeks_among([plain_letters(label[:_LONGEST]) for label in labels])
    day_first[list(weeks)] = month_first[list(weeks)] = mondays(list(weeks.values()))
    misses = np.isnat(day_first).sum(), np.isnat(month_first).sum()
    differing = np.flatnonzero((day_first != month_first) & ~np.isnat(day_first))
    if misses[0] != misses[1] or not len(differing):
        return Dates(day_first if misses[0] <= misses[1] else month_first)
    if order is not None or "." in without_time(labels[differing[0]]):  # nobody writes the month first with points
        return Dates(month_first if order == "month-first" else day_first)
    if _is_regular(day_first) != _is_regular(month_first):
        return Dates(day_first if _is_regular(day_first) else month_first)
    return Dates(day_first, labels[differing[0]])


def date_order(labels: Sequence[str], days: np.ndarray) -> Literal["day-first", "month-first"] | None:
    """Which way these labels were read to give these days, if they could have been written in either."""
    for label, day in zip(labels, days, strict=True):
        day_first, month_first = _readings(label)
        if day_first != month_first and not np.isnat(day):
            return "day-first" if day_first == day.item() else "month-first"
    return None


def _is_regular(days: np.ndarray) -> bool:
    """Whether they are nearly every day or week of a span, or the first of nearly every month."""
    days = np.unique(days[~np.isnat(days)])
    if len(days) < _DATES_FOR_A_PATTERN:
        return False
    months = days.astype("datetime64[M]")
    counts = (months if (months == days).all() else days).astype(int)
    step = 7 if (np.diff(counts) % 7 == 0).all() else 1
    return bool(len(days) >= 0.7 * ((counts[-1] - counts[0]) / step + 1))


def _months_with_short_years(labels: Sequence[str]) -> np.ndarray | None:
    """A spreadsheet shows January 2024 as Jan-24. It is not the 24th if that number changes less than the month."""
    matches = [re.fullmatch(r"([a-z]{3,9})[-' /](\d\d)", plain_letters(label[:_LONGEST])) for label in labels]
    found = {at: (MONTHS[match[1]], int(match[2])) for at, match in enumerate(matches) if match and match[1] in MONTHS}
    if 2 * len(found) <= len(labels) or len({year for _, year in found.values()}) >= len(
        {month for month, _ in found.values()}
    ):
        return None
    days = np.full(len(labels), NOT_A_DATE)
    for at, (month, year) in found.items():
        days[at] = datetime.date(_full_year(year), month, 1)
    return days


def _full_year(year: int) -> int:
    return year + (2000 if year < 70 else 1900)


def _readings(label: str) -> tuple[datetime.date | None, datetime.date | None]:
    """With the day first, and with the month first."""
    if len(label) > _LONGEST or len(label) < 5:
        return None, None
    text = _IDLE_WORDS.sub("", plain_letters(without_time(label))).strip()
    if re.fullmatch(r"\d{9,19}(\.\d+)?", text, re.ASCII):
        seconds = unix_seconds(np.array([float(text)]))[0]
        day = None if np.isnan(seconds) else datetime.date(1970, 1, 1) + datetime.timedelta(seconds // 86_400)
        return day, day
    return _parse(text, day_first=True), _parse(text, day_first=False)


def _parse(text: str, day_first: bool) -> datetime.date | None:
    try:
        date = _date(text, day_first)
    except (ValueError, IndexError, OverflowError):
        return None
    return date if 1900 <= date.year < 2200 else None


def _date(text: str, day_first: bool) -> datetime.date:
    if week := week_of(text):
        return mondays([week])[0]
    if quarter := re.fullmatch(r"(?P<year>\d{4})[-/ ]?q(?P<number>\d)", text) or re.fullmatch(
        r"q(?P<number>\d)[-/ ](?P<year>\d{4})", text
    ):
        return datetime.date(int(quarter["year"]), 3 * int(quarter["number"]) - 2, 1)
    if re.fullmatch(r"\d{5}", text) and _SERIALS[0] <= int(text) <= _SERIALS[1]:
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(text))
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text) or re.fullmatch(r"(\d{4})m(\d\d?)", text)
    parts = list(compact.groups()) if compact else re.findall(r"[a-zıа-я]+|\d+", text)
    named = [part for part in parts if part in MONTHS]
    numbers = [part for part in parts if part not in MONTHS]
    if len(parts) == 2 and any(len(part) == 4 for part in numbers):
        year, month, day = max(numbers, key=len), (named or [min(numbers, key=len)])[0], "1"
    elif named:
        (day, year), month = numbers[::-1] if len(numbers[0]) == 4 else numbers, named[0]
    elif len(parts[0]) == 4:
        year, month, day = parts
    else:
        day, month, year = parts if day_first else (parts[1], parts[0], *parts[2:])
    if len(year) not in (2, 4):
        raise ValueError(year)
    return datetime.date(
        int(year) if len(year) == 4 else _full_year(int(year)), MONTHS.get(month) or int(month), int(day)
    )
