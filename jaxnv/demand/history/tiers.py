"""Headers of several rows, such as years over weeks or days over measures, as one name for each column."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxnv.demand.dates import MONTHS, WEEKDAY_WORDS, plain_letters, read_dates
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.demand.weeks import WEEK_WORDS

Part = Literal["year", "quarter", "month", "week", "number", "date", "day", "weekday", "word"]  # A day lacks its year.

_MEASURES = ("quantity", "count", "revenue", "price", "cost", "stock", "derived", "total")
_TIERS = ("year", "quarter", "month", "week", "day", "weekday")
_PARTS: dict[Part, str] = {
    "year": r"(?:fy|year|jahr|annee|ano)? ?((?:19|20)\d\d) ?[年년]?",
    "quarter": r"(?:q|qtr|quarter|quartal) ?([1-4])",
    "month": r"(\d\d?) ?[月월]|(?:m|month|monat|mois|mes) ?(\d\d?)",
    "week": rf"(?:{WEEK_WORDS})[ ._-]*(\d\d?)|第? ?(\d\d?) ?[周週주]|(\d\d?)\.? ?(?:kw|woche)",
    "number": r"(\d\d?)(?:\.|st|nd|rd|th|日|일)?",
}


class Cell(NamedTuple):
    text: str
    part: Part
    number: int = 0


def cell_of(text: str) -> Cell:
    plain = unicodedata.normalize("NFC", plain_letters(text[:80]))
    for part, pattern in _PARTS.items():
        if match := re.fullmatch(pattern, plain):
            return Cell(text, part, int(next(filter(None, match.groups()))))
    if plain.rstrip(".") in MONTHS:
        return Cell(text, "month", MONTHS[plain.rstrip(".")])
    if re.fullmatch(WEEKDAY_WORDS, plain.rstrip(".")):
        return Cell(text, "weekday")
    if _is_a_day(plain):
        return Cell(text, "day")
    is_number = re.fullmatch(r"(?!\d{8}$)\d+(?:[.,]\d+)?", plain)
    is_date = not is_number and (_is_month(plain) or not np.isnat(read_dates([text], None).days[0]))
    return Cell(text, "date" if is_date else "word")


def _is_a_day(plain: str) -> bool:
    """As 31.1., 1/31, 31-Jan and Jan 31 are. Jan-24 is left for a month."""
    match = re.fullmatch(r"\d\d?\.?[- ]([^\W\d]+)\.?|([^\W\d]+)\.? \d\d?", plain)
    return bool(re.fullmatch(r"\d\d?/\d\d?|\d\d?\.\d\d?\.", plain) or (match and (match[1] or match[2]) in MONTHS))


def _is_month(plain: str) -> bool:
    """As a spreadsheet shows one: Jan-24."""
    match = re.fullmatch(r"([a-z]{3,9})[-'/]\d\d", plain)
    return bool(match and match[1] in MONTHS)


def joined(tiers: Sequence[Sequence[str]], figures: Sequence[int]) -> list[str]:
    """`tiers` are the header's rows from the top, and `figures` the columns that hold numbers."""
    rows = [_spread(row, tiers[at + 1 :], figures) for at, row in enumerate(tiers)]
    cells = [[cell_of(text) if text else None for text in row] for row in rows]
    lowest = [text for at in figures if (text := tiers[-1][at])]
    if len(set(lowest)) == len(lowest) > 1:
        cells[:-1] = [_only_telling(row, cells[-1], figures) for row in cells[:-1]]
    for at, row in enumerate(cells):
        cells[at] = _with_numbers_named(row, cells[:at])
    columns = [[cell for cell in column if cell] for column in zip(*cells, strict=True)]
    dated = [cell.text for column in columns for cell in column if cell.part == "date"]
    days, ambiguous = read_dates(dated, None)
    dates = {} if ambiguous else {text: day.item() for text, day in zip(dated, days, strict=True)}
    monthly_weeks = all(cell.number <= 6 for column in columns for cell in column if cell.part == "week")
    periods = [_period(column, dates, monthly_weeks) if at in figures else "" for at, column in enumerate(columns)]
    if _are_fiscal(periods):
        periods = [period and _undated(column) for column, period in zip(columns, periods, strict=True)]
    words = [
        [cell.text for cell in column if cell.part == "word" or not period]
        for column, period in zip(columns, periods, strict=True)
    ]
    if len(named := [period for period in periods if period]) == len(set(named)) > 1:
        # The periods tell their columns apart, so a word matters only if it marks a total or a plan.
        words = [
            [word for word in own if not period or read_name(word).meaning in _MEASURES]
            for own, period in zip(words, periods, strict=True)
        ]
    words = _without_the_quantity(words, periods)
    return [
        " ".join(dict.fromkeys(filter(None, [period, *_own(own)]))) for period, own in zip(periods, words, strict=True)
    ]


def names_a_tier(text: str) -> bool:
    return read_name(text).meaning in (*_TIERS, "date") and read_name(text).generic


def _are_fiscal(periods: Sequence[str]) -> bool:
    """Whether January follows December under one year, which then does not say in which calendar year either is."""
    dated = [period for period in periods if re.fullmatch(r"\d{4}-W?\d\d", period)]
    turns = (pair for pair in itertools.pairwise(dated) if pair[0][:4] == pair[1][:4] and pair[1].endswith("01"))
    return len(set(dated)) == len(dated) and any(earlier[-2:] in ("12", "52", "53") for earlier, _ in turns)


def _undated(column: Sequence[Cell]) -> str:
    """A label that is not read as a date, so that the periods keep the file's order."""
    own = [
        f"period {cell.text}" if cell.text.isdigit() else cell.text for cell in column if cell.part in ("month", "week")
    ]
    return " ".join([*own, *(f"year {cell.number}" for cell in column if cell.part == "year")])


def _own(words: list[str]) -> list[str]:
    """Above the products' header there may be the names of the other rows: "year", "week"."""
    rest = [word for word in words if read_name(word).meaning not in _TIERS]
    return (rest or words[-1:]) if len(words) > 1 else words


def _without_the_quantity(words: list[list[str]], periods: Sequence[str]) -> list[list[str]]:
    """A product's own name is enough for its column of units, where it also has one of takings."""
    counted = [
        len(own) == 2 and not period and (name := read_name(own[1])).meaning == "quantity" and name.generic
        for own, period in zip(words, periods, strict=True)
    ]
    names = [own[0] for own in itertools.compress(words, counted)]
    if len(names) < 2 or len(set(names)) < len(names) or any(read_name(name).generic for name in names):
        return words
    return [own[:1] if short else own for own, short in zip(words, counted, strict=True)]


def _only_telling(row: list[Cell | None], lowest: Sequence[Cell | None], figures: Sequence[int]) -> list[Cell | None]:
    """Over names that all differ, a weekday, a group's name or a title's year adds nothing. "Plan" or "Total" does."""
    years = {cell.number for cell in row if cell and cell.part == "year"}

    def is_idle(cell: Cell, below: Cell) -> bool:
        if cell.part == "year":
            return len(years) == 1 and below.part == "word" and not re.search(r"\D{2}\d", below.text)
        return cell.part == "weekday" or (cell.part == "word" and read_name(cell.text).meaning not in _MEASURES)

    return [
        None if cell and below and at in figures and is_idle(cell, below) else cell
        for at, (cell, below) in enumerate(zip(row, lowest, strict=True))
    ]


def _spread(row: Sequence[str], below: Sequence[Sequence[str]], figures: Sequence[int]) -> list[str]:
    """A merged cell has its text in the first of its columns. It spans those that have a cell below."""
    spread, spanning = list(row), ""
    for at, text in enumerate(row):
        if at in figures and any(lower[at] for lower in below):
            spread[at] = spanning = text or spanning
        else:
            spanning = ""
    return spread


def _with_numbers_named(row: list[Cell | None], above: Sequence[Sequence[Cell | None]]) -> list[Cell | None]:
    """Under a year, bare numbers are weeks or months, if the row's own name or their range says which."""
    parts = {cell.part for upper in above for cell in upper if cell}
    if "year" not in parts or parts & {"month", "date", "week"}:
        return row
    numbered = {
        at: match
        for at, cell in enumerate(row)
        if cell and cell.part == "word" and (match := re.fullmatch(r"(\D+)(\d\d?)", cell.text))
    }
    if len({match[1] for match in numbered.values()}) == 1 and 13 < max(int(m[2]) for m in numbered.values()) <= 54:
        # One word before numbers that run so high is some language's for a week.
        row = [
            Cell(numbered[at][0], "number", int(numbered[at][2])) if at in numbered else cell
            for at, cell in enumerate(row)
        ]
    numbers = [cell.number for cell in row if cell and cell.part == "number"]
    if not numbers:
        return row
    called = {read_name(cell.text).meaning for cell in row if cell and cell.part == "word"}
    whole_years = max(numbers) == 12 and (12, 1) in itertools.pairwise(numbers)
    part: Part = "month" if "month" in called or whole_years else "number"
    part = "week" if "week" in called or ("day" not in called and 13 < max(numbers) <= 54) else part
    return [cell._replace(part=part) if cell and cell.part == "number" else cell for cell in row]


def _period(column: Sequence[Cell], dates: dict[str, datetime.date | None], monthly_weeks: bool) -> str:
    """The label of the period that a column's cells name together, if they name one.

    With `monthly_weeks`, the weeks are counted anew in each month.
    """
    parts = {cell.part: cell for cell in reversed(column) if cell.part != "word"}
    year, month, day = (parts[part].number if part in parts else 0 for part in ("year", "month", "number"))
    if "date" in parts:
        own = [cell for cell in column if cell.part == "date"]
        # A month may stand over its days, and a week's first day over its last.
        text = max((cell.text for cell in own), key=lambda text: len(re.findall(r"\d+|[^\W\d]+", text)))
        if not (date := dates.get(text)):
            return text
        if not (day and len(re.findall(r"\d+|[^\W\d]{2,}", text)) == 2):
            return date.isoformat()
        year, month = date.year, date.month
    if "day" in parts:
        text = parts["day"].text
        return f"{text.rstrip('.')}{'.' if '.' in text else '/' if '/' in text else ' '}{year}" if year else text
    if year and "week" in parts and "weekday" not in parts and not (month and monthly_weeks):
        return f"{year}-W{parts['week'].number:02}"
    if year and month and "week" not in parts:
        return f"{year}-{month:02}" + f"-{day:02}" * bool(day)
    if year and "quarter" in parts and len(parts) == 2:
        return f"{year}-Q{parts['quarter'].number}"
    if year and day and len(parts) == 2:
        return f"{year} period {day}"
    named = [cell.text for cell in column if cell.part not in ("word", "weekday")]
    return " ".join(named + [cell.text for cell in column if cell.part == "weekday"] * ("week" in parts or not named))
