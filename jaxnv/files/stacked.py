"""The header of a sales report, which may take several rows, with others of weekdays or totals above them."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, Literal

from jaxnv.demand.history.tiers import Cell, cell_of, joined, names_a_tier
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.files.headers import LINES_FOR_A_TITLE, Header, one_row
from jaxnv.tables.spelling import CURRENCY, NOT_RECORDED
from jaxnv.tables.table import as_text

Tier = Literal["periods", "years", "counts", "words"]  # Counts are the bare numbers of days, weeks or months.

_MOST_TIERS = 4
_ROWS_TRIED = 12  # for telling which columns hold numbers
_CELLS_TRIED = 24  # for telling what a row holds
_BLANK = re.compile(f"(?:{NOT_RECORDED}|[-–—])?", re.IGNORECASE)
_NUMBER = re.compile(rf"(?!\d\d?\.\d\d?\.|\d{{4}}\.\d\d?\.)[-+(]?{CURRENCY}? ?\d[\d.,'\s]*(?:{CURRENCY}|%)?\)?")


def stacked_header(rows: Sequence[Sequence[Any]], likeliest: int) -> Header:
    """`likeliest` is the row that looks most like a header by itself. Others are joined to it only where needed."""
    report = _Report(rows, likeliest)
    if not report.figures:
        return one_row(rows, likeliest)
    first = last = report.row_of_periods(likeliest)
    while last - first + 1 < _MOST_TIERS and report.goes_on_below(first, last):
        last += 1
    while last - first + 1 < _MOST_TIERS and report.goes_on_above(first, last):
        first -= 1
    if first < last and report.only_names_the_keys(last + 1, first):
        last += 1
    names, above = report.names(first, last), report.keys_named_above(first)
    if first == last and above is None:
        return one_row(rows, first)
    return Header(first, last, [own or other for own, other in zip(names, above or names, strict=True)])


class _Report:
    """The top of a table, as text. Its `figures` are the columns of numbers, and its `keys` those of names or dates."""

    def __init__(self, rows: Sequence[Sequence[Any]], likeliest: int) -> None:
        top = rows[: likeliest + LINES_FOR_A_TITLE]
        width = max(map(len, top))
        self.rows = [[*map(as_text, row), *[""] * (width - len(row))] for row in top]
        body = [row for row in self.rows[likeliest + 1 :] if any(row)]
        body = body[min(_MOST_TIERS, len(body) // 2) :][:_ROWS_TRIED]
        filled = [[row[at] for row in body if not _BLANK.fullmatch(row[at])] for at in range(width)]
        self.keys = [at for at, own in enumerate(filled) if 2 * sum(map(_is_number, own)) < len(own)]
        others = sorted(set(range(width)) - set(self.keys))
        used = [at for at in others if filled[at] or any(row[at] for row in self.rows[likeliest:])]
        self.figures = used if sum(bool(filled[at]) for at in used) > 1 else []
        self.is_dated = any(cell_of(filled[at][0]).part == "date" for at in self.keys[:2])

    def labels(self, row: int) -> list[Cell]:
        """A row's first cells over the figures."""
        texts = (self.rows[row][at] for at in self.figures) if 0 <= row < len(self.rows) else ()
        return [cell_of(text) for text in itertools.islice(filter(None, texts), _CELLS_TRIED)]

    def holds(self, row: int) -> Tier | None:
        """None for a row of sales, or an empty one."""
        cells = [cell for cell in self.labels(row) if not _BLANK.fullmatch(cell.text)]
        numbers = [cell for cell in cells if _is_number(cell.text) and cell.part != "date"]
        if numbers and {cell.part for cell in numbers} == {"number"} and self._is_called_a_tier(row):
            return "counts"
        if numbers or not cells:
            return _tier_of(numbers)
        if 2 * sum(cell.part in ("date", "day", "week", "month", "quarter") for cell in cells) >= len(cells):
            return "periods"
        return "years" if any(cell.part == "year" for cell in cells) else "words"

    def row_of_periods(self, likeliest: int) -> int:
        """Periods over the figures mark the header, whatever the rows above it have."""
        if self.holds(likeliest) == "periods":
            return likeliest
        # A row just above them that names the keys is the header's top row.
        start = likeliest + 1 + all(self.rows[likeliest][at] for at in self.keys)
        below = range(start, min(likeliest + _MOST_TIERS + 1, len(self.rows) - 1))
        return next((row for row in below if self.holds(row) == "periods" and len(self.labels(row)) > 2), likeliest)

    def names(self, first: int, last: int) -> list[str]:
        tiers = self.rows[first : last + 1]
        only_words = all(self.holds(row) in ("words", None) for row in range(first, last + 1))
        if first == last or (only_words and not self._unnamed(tiers[0])):  # The other rows are units or remarks.
            return [next(filter(None, column), "") for column in zip(*tiers, strict=True)]
        return joined(tiers, self.figures)

    def _unnamed(self, names: Sequence[str]) -> int:
        """How many of the figures have no name of their own. The first column, which may be of ids, needs none."""
        own = [names[at] for at in self.figures if at]
        return len(own) - len(set(own) - {""})

    def _is_called_a_tier(self, row: int) -> bool:
        """As "month" is, beside the months' numbers."""
        return any(names_a_tier(self.rows[row][at]) for at in self.keys or [0])

    def _is_keyless(self, row: int) -> bool:
        return not any(self.rows[row][at] for at in self.keys or [0])

    def goes_on_below(self, first: int, last: int) -> bool:
        upper, lower = self.holds(last), self.holds(last + 1)
        if lower is None or last + 2 >= len(self.rows):
            return False
        needed, keyless = bool(self._unnamed(self.names(first, last))), self._is_keyless(last + 1)
        if lower in ("periods", "words"):
            return len(self.labels(last + 1)) > 1 and (needed or keyless or lower == "periods")
        # Sales can look like years or counts, so these need more evidence.
        if (upper, lower) == ("periods", "years") and keyless:
            return True
        if self._is_keyless(last) and any(read_name(self.rows[last + 1][at]).generic for at in self.keys):
            return True  # It is the row that says "Item", and no product is called that.
        divides = self._unnamed(self.names(first, last + 1)) < self._unnamed(self.names(first, last))
        return divides and (upper != "words" or keyless or len(self.labels(last + 1)) >= 7)

    def goes_on_above(self, first: int, last: int) -> bool:
        """A title may have a year or a date in it too, but that makes no column's name clearer."""
        upper = self.holds(first - 1)
        if upper is None or not any(self.rows[first - 1][1:]):
            return False
        names, fuller = self.names(first, last), self.names(first - 1, last)
        if self._unnamed(fuller) != self._unnamed(names):
            return self._unnamed(fuller) < self._unnamed(names) and (
                upper != "words" or len(self.labels(first - 1)) > 1
            )
        parts = [cell_of(names[at]).part for at in self.figures[-_CELLS_TRIED:]]
        if upper == "words" or self.is_dated or 2 * parts.count("date") >= len(parts):
            return False
        return len(self.labels(first - 1)) > 1 or 2 * parts.count("word") < len(parts) or first < last

    def only_names_the_keys(self, row: int, first: int) -> bool:
        """As pandas writes a pivot: the products' header has a row of its own, below "year" and "week"."""
        named = [at for at, cell in enumerate(self.rows[row]) if cell] if row + 1 < len(self.rows) else []
        above = [upper[at] for upper in self.rows[first:row] for at in named if upper[at]]
        return bool(named) and set(named) <= {0, *self.keys} and all(map(names_a_tier, above))

    def keys_named_above(self, first: int) -> list[str] | None:
        """A row of periods may leave the keys' names to a row of weekdays above it."""
        if self.holds(first) == "periods" and self.keys and self._is_keyless(first):
            for row in range(first - 1, max(first - _MOST_TIERS, -1), -1):
                named = all(self.rows[row][at] for at in self.keys)
                if named and self.holds(row) == "words" and len(self.labels(row)) > 1:
                    return self.rows[row]
        return None


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text[:80]))


def _tier_of(numbers: Sequence[Cell]) -> Tier | None:
    """Years go up or down by one. Days, weeks and months count up and start again, and a closed day may be missing."""
    parts, pairs = {cell.part for cell in numbers}, list(itertools.pairwise(cell.number for cell in numbers))
    steps = [later - earlier for earlier, later in pairs]
    serials = [int(cell.text) for cell in numbers if re.fullmatch("4[0-9]{4}", cell.text)]  # a spreadsheet's days
    if len(serials) == len(numbers) > 3 and {b - a for a, b in itertools.pairwise(serials)} in ({1}, {7}):
        return "counts"
    if parts == {"year"} and (set(steps) <= {0, 1} or set(steps) <= {0, -1}):
        return "years"
    counting = all(0 < later - earlier <= 3 or later <= min(3, earlier - 1) for earlier, later in pairs)
    return "counts" if parts == {"number"} and counting and 2 * steps.count(1) > len(steps) else None
