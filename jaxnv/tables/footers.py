"""The rows of a list of products that are not products: totals, averages and closing notes.

A row is left out only on evidence, as a product that went missing would be worse than a refusal.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from jaxnv import limits
from jaxnv.errors import warn
from jaxnv.tables.table import TOTAL, Table, folded

_AVERAGE = r"(?:averages?|avg\.?|mean|durchschnitt|mittelwert|moyenne|promedio|gemiddelde):?"
_SUMMARY = f"(?:{TOTAL}|{_AVERAGE})"
_WITH_MORE_WORDS = rf"(?:(.*) )?{_SUMMARY}(?: (.*))?"  # "Bakery total", but also "Total Cereal"
_NEVER_A_PRODUCT = rf"(?:grand total|sub[ -]?total)s?\b.*|{_SUMMARY}(?<=:)"
_THINGS = "(?:products?|items?|articles?|skus?|rows?|lines?|records?|entries)"
_FIGURES = "(?:prices|costs|amounts|figures|values)"
_EVERYTHING = rf"\W*(?:of |for )?(?:all|overall|rows?|columns?|(?:all |\d+ )?{_THINGS})\W*"
_MARGIN = rf"all|(?:row |column )?{_SUMMARY}"  # pandas calls it All
_DAY = (
    r"(?:\d|(?:mon|tues|wednes|thurs|fri|satur|sun)day\b|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\.? \d)"
)
_DATE = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}"
_MADE = "(?:printed|generated|exported|downloaded|extracted|updated|compiled|prepared|checked|approved)"
# Each is a turn of phrase that no product's name has, though its first word may be: "Printed mug", "Note book".
_NOTE = "|".join(
    (
        rf"(?:(?:report|list|last) )?{_MADE}(?::| by\b(?! hand)| (?:on|at):? {_DAY}| {_DATE}).*",
        rf"(?:report|list|last) {_MADE}\b.*|(?:created|run) (?:on|at):? {_DAY}.*|exported from .*",
        r"(?:sources?|notes?|n\.?b\.?|remarks?|comments?|date|filters?|currency|stand|quelle) ?:.*",
        rf"(?:.* )?(?:as (?:of|at)|valid (?:from|until|to|through)):? {_DAY}.*",
        rf"(?:all )?{_FIGURES} (?:are|as|in|at|per|valid|subject|may|(?:in|ex)(?:cl\w*)?)\b.*",
        rf"(?:\d[\d,.]* products?|\d[\d,.]* {_THINGS} (?:listed|found|selected|exported|in total|in all))\W*",
        rf"(?:number of |total )?{_THINGS}: ?\d+|{TOTAL} \d+ {_THINGS}",
        r"page \d+ ?(?:of|/) ?\d+|end of (?:report|list|file|data)\W*|(?:©|copyright \d).*|confidential\W*",
    )
)
_CLOSE = 1e-3  # The relative tolerance for a total, which may have been summed before its terms were rounded.
_HALF_A_CENT = 0.00501  # The absolute tolerance for an average, which may have been rounded to cents.
_MOST_ROWS = 2 * limits.PRODUCTS_IN_CATEGORIES  # a longer table is refused for its size in any case
_MOST_NAMED = 8


def without_footers(
    table: Table, deciding: Sequence[str], products: Collection[str] = (), has_default: bool = False
) -> Table:
    """A table with a `name` column, without the rows that are not products.

    The `deciding` columns tell a product called Total from a total. Every product needs the first of them, unless
    that `has_default`. The `products`, if they are known already, always stay.
    """
    if not 1 < len(table) <= _MOST_ROWS:
        return table
    strays = _Rows(table, table.position("name"), deciding, products, has_default).strays()
    _say_left_out(table, strays, table.position("name"))
    return table.rows(~strays) if strays.any() else table


def without_margins(table: Table, products: Collection[str]) -> Table:
    """A product × product table without its rows and columns of totals, and without its closing notes."""
    if not 1 < len(table) <= _MOST_ROWS:
        return table
    strays = _Rows(table, 0, (), products, has_default=False).strays() | are_margins(table.texts(0), products)
    kept, columns = table.rows(~strays), are_margins(table.headers, products)
    columns[0] = False
    for at in (at for at, header in enumerate(table.headers) if at and not header):
        parts = [kept.numbers_or_nan(part) for part in np.flatnonzero(~columns)[1:].tolist() if table.headers[part]]
        values = kept.numbers_or_nan(at)
        columns[at] = (kept.texts(at) == "").all() or np.allclose(values, np.nansum(parts, axis=0), _CLOSE)
    _say_left_out(table, strays, 0, [table.headers[at] for at in np.flatnonzero(columns)])
    return kept.columns(~columns)


def are_margins(labels: Iterable[object], products: Collection[str]) -> np.ndarray:
    """Which labels of a product × product table are those of totals."""
    known = set(map(folded, products))
    return np.array([_is(_MARGIN, str(label)) and folded(label) not in known for label in labels], bool)


def _is(pattern: str, text: str) -> bool:
    return bool(re.fullmatch(pattern, text, re.IGNORECASE))


def _say_left_out(table: Table, strays: np.ndarray, label: int, columns: Sequence[str] = ()) -> None:
    if not strays.any() and not columns:
        return
    names, rows = table.texts(label), np.flatnonzero(strays).tolist()
    if len(rows) == 1 and not columns and _is(TOTAL, names.iloc[rows[0]]):
        warn(f"{table.source or table.title}: {table.row_label(rows[0])} was left out as a row of totals")
        return
    parts = [
        table.row_label(row) + f" ({names.iloc[row][:40]!r})" * bool(names.iloc[row]) for row in rows[:_MOST_NAMED]
    ]
    parts += [table.row_label(row) for row in rows[_MOST_NAMED:]]
    parts += [f"column {header!r}" if header else "a column with no header" for header in columns]
    warn(f"{table.source or table.title}: left out as totals or notes: {', '.join(parts)}")


class _Rows:
    def __init__(
        self, table: Table, label: int, deciding: Sequence[str], products: Collection[str], has_default: bool
    ) -> None:
        self._table, self._label, self._has_default = table, label, has_default
        self._names, self._products = table.texts(label).tolist(), set(map(folded, products))
        self._needed = table.find(deciding[0]) if deciding else None
        self._deciding = np.isin(range(len(table.headers)), [at for at in map(table.find, deciding) if at is not None])

    @cached_property
    def _values(self) -> np.ndarray:
        """Rows × columns, with NaN for whatever is not a number. Most tables have no row that needs them."""
        values = np.column_stack([self._table.numbers_or_nan(at) for at in range(len(self._table.headers))])
        values[:, self._label] = np.nan
        return values

    def _texts(self, row: int) -> list[str]:
        cells = self._table.frame.iloc[row].dropna()
        return [text for cell in cells if (text := str(cell).strip())]

    def _has_numbers(self, row: int) -> bool:
        return bool((~np.isnan(self._values[row])).any())

    def strays(self) -> np.ndarray:
        names = self._names
        unknown = np.array([folded(name) not in self._products for name in names])
        suspects = unknown & [not name or _is(_WITH_MORE_WORDS, name) for name in names]
        strays, end = np.zeros(len(names), bool), len(names)
        while end and unknown[end - 1]:
            strays[end - 1] = self._is_note(end - 1, int((~suspects[: end - 1]).sum()))
            if not strays[end - 1] and not suspects[end - 1]:
                break
            end -= 1
        notes = strays.copy()
        for row in np.flatnonzero(suspects & ~notes).tolist():
            # A row above that looked like a total, but is a product, counts towards this one.
            listed = ~strays & ~(suspects & (np.arange(len(names)) >= row))
            strays[row] = self._is_total(row, listed, is_last=bool(notes[row + 1 :].all()))
        return strays & ~strays.all()

    def _is_note(self, row: int, products_above: int) -> bool:
        text = re.sub(r"^[\s*#(\[=_–—-]+", "", " ".join(self._texts(row)))
        if text and not _is(rf"{_NOTE}|{products_above} {_THINGS}\W*", text):
            return False
        return not self._has_numbers(row)

    def _is_total(self, row: int, listed: np.ndarray, is_last: bool) -> bool:
        """`listed` marks the rows that are known to be products."""
        name = self._names[row]
        label = name or next((text for text in self._texts(row) if _is(_WITH_MORE_WORDS, text)), "")
        if _is(_NEVER_A_PRODUCT, label):
            return True
        words = re.fullmatch(_WITH_MORE_WORDS, label, re.IGNORECASE)
        rest = " ".join(filter(None, words.groups())) if words else ""
        is_plain = bool(label) and (
            not rest or _is(_EVERYTHING, rest) or folded(rest) in map(folded, self._table.headers)
        )
        is_average = bool(re.search(rf"\b{_AVERAGE}(?!\w)", label, re.IGNORECASE))

        above = _run(listed, row, -1)
        groups = [above, np.flatnonzero(listed[:row])]
        if is_plain or not name:
            groups += [np.flatnonzero(listed), _run(listed, row, 1)]
        # One product's total is only its own numbers again, which another product may have by chance.
        is_category = bool(rest) and len(above) > 0 and all(self._mentions(each, rest) for each in above.tolist())
        fewest = 1 if is_category or (is_plain and (is_last or self._names.count(name) > 1)) else 2
        groups = [group for group in groups if len(group) >= fewest]
        if is_average and not (is_plain or is_category):  # "Mean Bean" may well cost what all the others do
            return False
        adds_up = any(self._sums_up(row, group, is_average, bool(label)) for group in groups)

        if adds_up and name and not (is_plain or is_category):
            cause = (
                f"{name!r} could be a product, but its numbers sum up the rows above; "
                "remove the row if it is a total, or else move it to the top"
            )
            self._table.fail(cause, row, self._table.headers[self._label])
        if adds_up or not (is_plain or is_category):
            return adds_up
        return self._is_total_without_adding_up(row, groups, is_last)

    def _is_total_without_adding_up(self, row: int, groups: Sequence[np.ndarray], is_last: bool) -> bool:
        name, table = self._names[row], self._table
        own = np.nan if self._needed is None else self._values[row, self._needed]
        if not np.isnan(own):
            sums = [np.nansum(self._values[group, self._needed]) for group in groups if len(group) > 1]
            if is_last and name and np.isfinite(own) and np.isclose(own, sums, _CLOSE).any():
                cause = f"{name!r} could be a product or a total, as only some of its numbers are sums"
                table.fail(
                    f"{cause}; remove the row, or give the product a fuller name", row, table.headers[self._label]
                )
            return False
        if not self._has_default:
            return is_last or bool(np.isnan(self._values[row, self._deciding]).all())
        if is_last and name and self._has_numbers(row):
            cause = f"{name!r} could be a product or a total; give it a price of its own, or remove the row"
            table.fail(cause, row, table.headers[self._label])
        return is_last or not name

    def _mentions(self, row: int, category: str) -> bool:
        return folded(category) in {folded(text) for text in self._texts(row) if text != self._names[row]}

    def _sums_up(self, row: int, group: np.ndarray, is_average: bool, is_labelled: bool) -> bool:
        own, parts = self._values[row], self._values[group]
        if np.isinf(own[self._deciding]).any():
            return False
        given, sums = np.isfinite(own), np.nansum(parts, axis=0)
        means = sums / np.maximum(np.isfinite(parts).sum(axis=0), 1)
        is_sum, is_mean = np.isclose(own, sums, _CLOSE), np.isclose(own, means, _CLOSE, _HALF_A_CENT)
        deciding = given & self._deciding if is_labelled and (given & self._deciding).any() else given
        if is_average:
            return bool(given.any() and is_mean[deciding].all())
        if is_labelled and (given & (self._deciding | (own != 0))).any() and is_sum[deciding].all():
            return True
        # A total may show the average price, but a product may have that too, so something must be a sum.
        agrees = is_sum | (is_mean & is_labelled)
        return bool((is_sum & ~is_mean).any() and agrees[deciding].all())


def _run(listed: np.ndarray, row: int, step: int) -> np.ndarray:
    """The unbroken run of products that is next to `row`, above or below it."""
    rows = np.arange(row + step, -1 if step < 0 else len(listed), step)
    rows = rows[np.logical_or.accumulate(listed[rows])]  # a subtotal may have its average beside it
    return rows[np.logical_and.accumulate(listed[rows])]
