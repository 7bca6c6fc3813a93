"""The header of a sales report, which may take several rows, with others of weekdays or totals above them."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxnv.demand.history.tiers import NUMBER, Cell, cell_of, joined
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.files.headers import LINES_FOR_A_TITLE, Header, one_row
from jaxnv.tables.spelling import NOT_RECORDED
from jaxnv.tables.table import as_text

_MOST_TIERS = 4
_ROWS_TRIED = 12  # for telling which columns hold numbers
_CELLS_TRIED = 24  # for telling what a row holds
_PERIODS = ("date", "week", "month", "quarter")
_BLANK = re.compile(f"(?:{NOT_RECORDED}|[-–—])?", re.IGNORECASE)


def stacked_header(rows: Sequence[Sequence[Any]], likeliest: int) -> Header:
    """`likeliest` is the row that looks most like a header by itself. Another is joined to it only if that is needed."""
    report = _Report(rows, likeliest)
    if len(report.figures) < 2:
        return one_row(rows, likeliest)
    first = last = report.row_of_periods(likeliest)
    while last - first + 1 < _MOST_TIERS and report.goes_on_below(first, last):
        last += 1
    while last - first + 1 < _MOST_TIERS and report.goes_on_above(first, last):
        first -= 1
    if first < last and report.names_the_keys(last + 1, first):
        last += 1
    if first == last == likeliest and not report.keys_named_above(first):
        return one_row(rows, likeliest)
    cells = report.names(first, last)
    above = report.keys_named_above(first) or [""] * len(cells)
    return Header(first, last, [own or other for own, other in zip(cells, above, strict=True)])


class _Report:
    """The top of a table, as text."""

    def __init__(self, rows: Sequence[Sequence[Any]], likeliest: int) -> None:
        top = rows[: likeliest + LINES_FOR_A_TITLE]
        width = max(map(len, top))
        self.rows = [[*map(as_text, row), *[""] * (width - len(row))] for row in top]
        body = [row for row in self.rows[likeliest + 1 :] if any(row)]
        body = body[min(_MOST_TIERS, len(body) // 2) :][:_ROWS_TRIED]
        filled = [[row[at] for row in body if not _BLANK.fullmatch(row[at])] for at in range(width)]
        self.keys = [at for at, cells in enumerate(filled) if 2 * sum(map(_is_number, cells)) < len(cells)]
        self.figures = (
            [at for at in range(width) if at not in self.keys and any(row[at] for row in self.rows)] if body else []
        )

    def labels(self, row: int) -> list[Cell]:
        """A row's first cells over the columns of numbers."""
        texts = (self.rows[row][at] for at in self.figures) if 0 <= row < len(self.rows) else ()
        return [cell_of(text) for text in itertools.islice(filter(None, texts), _CELLS_TRIED)]

    def holds(self, row: int) -> str | None:
        """Its "periods", "years", "counts" of periods or "words"; or None for a row of figures or an empty one."""
        cells = self.labels(row)
        numbers = [cell for cell in cells if _is_number(cell.text) and cell.part != "date"]
        if not cells or all(_BLANK.fullmatch(cell.text) for cell in cells):
            return None
        if not numbers:
            timely = sum(cell.part in _PERIODS for cell in cells)
            return (
                "periods"
                if 2 * timely >= len(cells)
                else "years"
                if any(cell.part == "year" for cell in cells)
                else "words"
            )
        values = [cell.number for cell in numbers]
        steps = [later - earlier for earlier, later in itertools.pairwise(values)]
        if all(cell.part == "year" for cell in numbers) and (set(steps) <= {0, 1} or set(steps) <= {0, -1}):
            return "years"
        counting = all(
            step == 1 or (step < 0 and value <= 2) or (step == 2 and len(steps) > 6)
            for step, value in zip(steps, values[1:], strict=True)
        )
        return (
            "counts"
            if all(cell.part == "number" for cell in numbers) and 2 * steps.count(1) > len(steps) and counting
            else None
        )

    def row_of_periods(self, likeliest: int) -> int:
        """Periods across the columns of numbers mark the header, whatever the rows above it have."""
        if self.holds(likeliest) == "periods":
            return likeliest
        below = range(likeliest + 1, min(likeliest + _MOST_TIERS + 1, len(self.rows) - 1))
        blank_keys = self.keys and not all(self.rows[likeliest][at] for at in self.keys)
        found = (row for row in below if self.holds(row) == "periods" and len(set(self.labels(row))) > 2)
        return next((row for row in found if blank_keys or row > likeliest + 1), likeliest)

    def names(self, first: int, last: int) -> list[str]:
        top, kinds = self.rows[first], {self.holds(row) for row in range(first, last + 1)}
        if first == last:
            return top
        if kinds <= {"words", None} and self._tells_apart(top):  # The other rows are units or remarks.
            return [next(filter(None, column), "") for column in zip(*self.rows[first : last + 1], strict=True)]
        return joined(self.rows[first : last + 1], self.figures)

    def _tells_apart(self, names: Sequence[str]) -> bool:
        own = [names[at] for at in self.figures[self.figures[0] == 0 :]]
        return all(own) and len(set(own)) == len(own)

    def goes_on_below(self, first: int, last: int) -> bool:
        kind = self.holds(last + 1)
        if kind is None or last + 2 >= len(self.rows):
            return False
        complete = self._tells_apart(self.names(first, last))
        if kind in ("years", "counts"):  # These could be sales.
            over = self.holds(last)
            return not complete and (over in ("years", "periods") or (over == "words" and self._is_keyless(last + 1)))
        return len(self.labels(last + 1)) > 1 and (not complete or kind == "periods" or self._is_keyless(last + 1))

    def _is_keyless(self, row: int) -> bool:
        return not any(self.rows[row][at] for at in self.keys or [0])

    def goes_on_above(self, first: int, last: int) -> bool:
        kind, names = self.holds(first - 1), self.names(first, last)
        if kind is None or not any(self.rows[first - 1][1:]):
            return False
        if not self._tells_apart(names):
            return len(self.labels(first - 1)) > 1 or kind != "words"
        undated = [
            cell for cell in map(cell_of, (names[at] for at in self.figures[-_CELLS_TRIED:])) if cell.part != "date"
        ]
        lacks_a_year = 2 * len(undated) > len(self.figures[-_CELLS_TRIED:]) and any(
            re.search(r"\d", cell.text) or cell.part != "word" for cell in undated
        )
        return kind in ("years", "periods") and lacks_a_year

    def names_the_keys(self, row: int, first: int) -> bool:
        """As pandas writes a pivot: the products' header has a row of its own."""
        cells = self.rows[row] if row + 1 < len(self.rows) else []
        named = [at for at, cell in enumerate(cells) if cell]
        meanings = {read_name(upper[at]).meaning for upper in self.rows[first:row] for at in named if upper[at]}
        return (
            bool(named)
            and named == list(range(len(named)))
            and len(named) <= max(len(self.keys), 1)
            and meanings <= {"year", "month", "week", "day", "date", "quarter"}
        )

    def keys_named_above(self, first: int) -> list[str] | None:
        """A header may leave the products' column to a row above it, which also has weekdays or a title."""
        if self.holds(first) in ("periods", "counts") and self.keys and self._is_keyless(first):
            for row in range(first - 1, max(first - _MOST_TIERS, -1), -1):
                if (
                    all(self.rows[row][at] for at in self.keys)
                    and self.holds(row) == "words"
                    and len(self.labels(row)) > 1
                ):
                    return self.rows[row]
        return None


def _is_number(text: str) -> bool:
    return (bool(re.fullmatch(NUMBER, text)) and text.count(".") != 2) or bool(
        re.fullmatch(r"\d{1,3}(?:\.\d{3})+(?:,\d+)?", text)
    )
