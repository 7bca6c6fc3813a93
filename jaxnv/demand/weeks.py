"""The dates of numbered weeks, whether ISO, a spreadsheet or a retailer's calendar numbers them."""

import datetime
import re
from collections.abc import Sequence

Week = tuple[int, int]  # a year, and the week's number in it

WEEK_WORDS = "k?w|cw|wk|week|woche|s|sem|semaine|semana|settimana|sett|v|vecka|uge|uke|viikko|vko|minggu|hafta|tydzien"
_LAST = 54  # A spreadsheet reaches it in a leap year that starts on a Saturday.
_SPELLINGS = (
    rf"(?P<year>\d{{4}})[-/ _]*(?:{WEEK_WORDS})\.? ?(?P<week>\d{{1,2}})",
    rf"(?:{WEEK_WORDS})\.? ?(?P<week>\d{{1,2}})[-/ _,.]+(?P<year>\d{{4}})",
    r"(?P<year>\d{4})年 ?第?(?P<week>\d{1,2})[周週]",
)
_BARE = re.compile(r"((?:19[5-9]|20\d)\d)[-/ ](\d\d?)", re.ASCII)
_PATTERNS = [re.compile(spelling, re.ASCII) for spelling in _SPELLINGS]


def week_of(text: str) -> Week | None:
    """From a label in lower case, such as 2024-w05 or kw 5/2024."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    week = match and (int(match["year"]), int(match["week"]))
    return week if week and 1900 < week[0] < 2199 and week[1] <= _LAST else None


def weeks_among(texts: Sequence[str]) -> dict[int, Week]:
    """By their places. Labels such as 2024-05 are weeks too, if several of them are past any month."""
    bare = {at: (int(match[1]), int(match[2])) for at, text in enumerate(texts) if (match := _BARE.fullmatch(text))}
    numbers = {number for _, number in bare.values()}
    found = bare if sum(number > 13 for number in numbers) > 1 and max(numbers) <= _LAST else {}
    return dict(sorted((found | {at: week for at, text in enumerate(texts) if (week := week_of(text))}).items()))


def iso_weeks(year: int) -> int:
    return datetime.date(year, 12, 28).isocalendar().week


def are_iso(weeks: Sequence[Week]) -> bool:
    return all(1 <= number <= iso_weeks(year) for year, number in weeks)


def mondays(weeks: Sequence[Week], parted: bool = False) -> list[datetime.date]:
    """Where a year has a week that ISO lacks, the last year is dated first, and each earlier one runs up to the next.

    If the weeks are `parted`, as a spreadsheet's are, a year's last and the next one's first are parts of one week.

    >>> [str(day) for day in mondays([(2022, 52), (2022, 53), (2023, 1)])]
    ['2022-12-19', '2022-12-26', '2023-01-02']
    """
    weeks = [_in_its_own_year(weeks, at) for at in range(len(weeks))]
    if are_iso(weeks) and not parted:
        return [datetime.date.fromisocalendar(year, number, 1) for year, number in weeks]
    from_zero, years = any(number == 0 for _, number in weeks), sorted({year for year, _ in weeks}, reverse=True)
    last, first_mondays = dict(sorted(weeks)), {}
    for year in years:
        new_year = datetime.date(year, 1, 1)
        if from_zero:  # Week 0 is the days before the year's first Monday.
            first_mondays[year] = new_year + datetime.timedelta(-new_year.weekday() % 7)
        elif year + 1 in first_mondays and last[year] >= 52:
            count = last[year] - (parted and last[year] > 52 and not _starts_a_week(year + 1))
            first_mondays[year] = first_mondays[year + 1] - datetime.timedelta(weeks=count)
        elif parted:  # Week 1 is the one that has 1 January, and starts on a Sunday.
            first_mondays[year] = new_year + datetime.timedelta(1 - new_year.isoweekday() % 7)
        else:
            first_mondays[year] = datetime.date.fromisocalendar(year, 1, 1)
    return [first_mondays[year] + datetime.timedelta(weeks=number - 1) for year, number in weeks]


def _starts_a_week(year: int) -> bool:
    return datetime.date(year, 1, 1).isoweekday() == 7


def _in_its_own_year(weeks: Sequence[Week], at: int) -> Week:
    """Beside the calendar's year, the first days of January may have ISO's week 53 of the year before."""
    year, number = weeks[at]
    if number != 53 or iso_weeks(year) == 53 or iso_weeks(year - 1) != 53:
        return year, number
    in_january = ((year, 52) not in weeks and (year, 1) in weeks) or list(weeks[at + 1 : at + 3]) == [
        (year, 1),
        (year, 2),
    ]
    return year - in_january, number
