"""A user's table, from a file or from Python, that can say where each of its cells came from."""

import datetime
import itertools
import numbers
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.errors import AmbiguityError, InputError, Reading, listing, nearest, warn, warnings_held
from jaxnv.tables.spelling import NOT_RECORDED, Spelt, plain_numbers

TOTAL = r"(?:grand |sub[ -]?)?(?:totals?|totaal|totale|sum|summe|gesamt(?:summe|ergebnis)?|razem|итого|合[计計]):?"
# Stands in a workbook's cell, followed by its address. It is plain text, as pandas keeps no subclass of str.
UNCALCULATED = "#UNCALCULATED!"

_RISKY = "'*[=+@-]"
_ROWS_FOR_EVIDENCE = 2000
_MARKS = {"point": ".", "comma": ","}


def folded(header: object) -> str:
    """A header without the letter case and spacing that people vary."""
    text = unicodedata.normalize("NFC", str(header)).casefold()
    return "_".join((text.lstrip("'") if re.match(_RISKY, text) else text).split())


def positions_among(labels: Iterable[str], names: Sequence[str]) -> list[int]:
    """Each label's place among the names: as it is typed, else whatever its case and spacing, else -1."""
    loosely, exactly = ({key(name): at for at, name in enumerate(names)} for key in (folded, str))
    return [exactly.get(label, loosely.get(folded(label), -1)) for label in labels]


def as_text(cell: Any) -> str:
    """A cell as it was typed. Spreadsheets and pandas store ids such as 101 as floats, and days as midnights."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.datetime) else str(cell).strip()


def escaped(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula; a leading apostrophe keeps it text."""
    return f"'{text}" if re.match(_RISKY, text) else text


def unescaped(text: str) -> str:
    return text[1:] if re.match(f"'{_RISKY}", text) else text


def why_uncalculated(text: str) -> str | None:
    """The refusal of a cell's text, if it stands for a formula that has no value."""
    if not text.startswith(UNCALCULATED):
        return None
    cell = text.removeprefix(UNCALCULATED)
    return f"the formula in cell {cell} was never calculated; open and save the workbook in a spreadsheet program"


def _is_written(cells: pd.Index) -> np.ndarray:
    """Which are not stored as numbers."""
    if isinstance(cells.dtype, pd.StringDtype):
        return np.ones(len(cells), bool)
    return np.array(
        [isinstance(cell, bool | np.bool_) or not isinstance(cell, numbers.Real | Decimal) for cell in cells], bool
    )


def _spelt(cells: pd.Index) -> Spelt:
    return Spelt.of(pd.Series(cells.astype(str), dtype="str").str.strip())


def is_unlabelled(index: pd.Index) -> bool:
    """Whether an axis only counts from zero. pandas also stores evenly spaced ids, like 101 and 102, as a range."""
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    source: str | None = None  # the file, whose line numbers are then the frame's index
    title: str | None = None  # what to call a table that is not a file of its own
    separator: str | None = None  # of a text file
    escapes: bool = False  # an apostrophe before a formula's first sign is not part of the text
    decimal: str | None = None  # the mark of numbers that could be read in two ways
    unit: str = "line"  # what the file's index counts

    @classmethod
    def of(cls, data: Any, title: str) -> "Table":
        """Wrap anything that pandas can make a frame of, counting its rows from one."""
        if isinstance(data, Table):
            return data
        if isinstance(data, str | os.PathLike):
            raise InputError(
                "should be a table, not a path; use pandas.read_csv, or jaxnv.load for a problem file", place=title
            )
        if isinstance(data, list) and len({len(row) for row in data if isinstance(row, list | tuple)}) > 1:
            raise InputError("has rows of different lengths", place=title)
        try:
            frame = pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise InputError(f"is not a table of equally long columns ({error})", place=title) from None
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        for at in np.flatnonzero([pd.api.types.is_object_dtype(kind) for kind in frame.dtypes]):
            if pd.api.types.infer_dtype(cells := frame.iloc[:, at]).startswith("mixed"):
                frame.isetitem(at, cells.map(lambda cell: cell if isinstance(cell, Hashable) else str(cell)))
        return cls(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), title=title)

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def headers(self) -> list[str]:
        return [as_text(header) for header in self.frame.columns]

    @cached_property
    def _positions(self) -> tuple[dict[str, list[int]], ...]:
        """By exact header, and by folded header. A wide history has a column for each of many thousands of products."""
        exact, loose = defaultdict(list), defaultdict(list)
        for at, header in enumerate(self.headers):
            exact[header].append(at)
            loose[folded(header)].append(at)
        return exact, loose

    def rows(self, kept: np.ndarray | slice | list[int]) -> "Table":
        return replace(self, frame=self.frame.iloc[kept])

    def columns(self, kept: np.ndarray) -> "Table":
        return replace(self, frame=self.frame.iloc[:, kept])

    def row_label(self, row: int) -> str:
        return f"{self.unit if self.source else 'row'} {self.frame.index[row]}"

    def place(self, row: int | None, column: str | None) -> str:
        parts = (
            self.title,
            None if row is None else self.row_label(row),
            None if column is None else f"column {column!r}",
        )
        return ", ".join(filter(None, parts))

    def fail(self, cause: str, row: int | None = None, column: str | None = None) -> NoReturn:
        raise InputError(cause, self.source, self.place(row, column))

    def check_calculated(self, column: str | int) -> None:
        """Refuse a column that is used, if it has a formula that no spreadsheet has calculated."""
        cells = self.cells(column)
        if self.unit == "row" and cells.dtype.kind == "O":
            for row in np.flatnonzero(cells.astype(str).str.startswith(UNCALCULATED, na=False))[:1]:
                self.fail(str(why_uncalculated(cells.iloc[row])), int(row), str(cells.name))

    def find(self, column: str) -> int | None:
        """A column's position: by its exact header if there is one, else whatever its case and spacing."""
        exact, loose = self._positions
        found = exact.get(column) or loose.get(folded(column), [])
        if len(found) > 1:
            self.fail("appears more than once; keep one", column=column)
        return found[0] if found else None

    def position(self, column: str | int) -> int:
        position = column if isinstance(column, int) else self.find(column)
        if position is None:
            match = nearest(str(column), self.headers)
            found = f"is {match!r} meant to be it?" if match else f"the columns are {listing(self.headers, 20)}"
            self.fail(f"the column {column!r} is missing; {found}")
        return position

    def cells(self, column: str | int) -> pd.Series:
        """A column, by header or by position."""
        return self.frame.iloc[:, self.position(column)]

    def renamed(self, columns: Mapping[str, str]) -> "Table":
        """With each of these columns under the name that jaxnv knows it by."""
        headers = list(self.headers)
        for known, own in columns.items():
            if self.find(known) not in (None, *map(self.find, columns.values())):
                headers[self.position(known)] += " (unused)"
            headers[self.position(own)] = known
        return replace(self, frame=self.frame.set_axis(headers, axis="columns"))

    def distinct(self, column: str | int) -> tuple[np.ndarray, pd.Series]:
        """Each row's place among the column's trimmed texts, and those texts."""
        cells = self.cells(column)
        codes, values = pd.factorize(cells)
        is_text = isinstance(values.dtype, pd.StringDtype)
        texts = (
            pd.Series(values).str.strip() if is_text else pd.Series([as_text(value) for value in values], dtype="str")
        )
        if self.escapes and texts.str.startswith("'").any():
            texts = texts.map(unescaped)
        same, texts = pd.factorize(pd.concat([texts, pd.Series([""] * int((codes < 0).any()), dtype="str")]))
        codes, texts = same[codes], pd.Series(texts, dtype="str")
        # A column that is asked for by position may only be being looked over.
        if isinstance(column, str) and texts.str.startswith(UNCALCULATED).any():
            self.check_calculated(column)
        return codes, texts

    def texts(self, column: str | int) -> pd.Series:
        """A column as trimmed text, with '' for a blank."""
        codes, texts = self.distinct(column)
        return texts.iloc[codes].set_axis(self.frame.index)

    def numbers(
        self, column: str | int, blanks: bool = False, signed: bool = False, unrecorded: bool = False
    ) -> np.ndarray:
        """A column as float64. Where `blanks` are allowed they are NaN, and so is a mark like NA if `unrecorded`."""
        cells = self.cells(column)
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
            blank = np.isnan(values)
        else:
            values, blank = self._spelt_numbers(cells)
            if unrecorded and (odd := ~blank & np.isnan(values)).any():
                blank[odd] = cells[odd].astype(str).str.strip().str.fullmatch(NOT_RECORDED, case=False)
        for wrong, cause in (
            (~blank & ~np.isfinite(values), "{!r} is not a number; write it like 1234.5"),
            (blank & (not blanks), "the value is missing; fill it in, with 0 if that is what is meant"),
            ((values < 0) & (not signed), "{} is negative; it must be 0 or more"),
            (np.abs(values) > limits.MAGNITUDE, f"{{}} is past the limit of {limits.MAGNITUDE:g}"),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                text = as_text(cells.iloc[row])
                self.fail(why_uncalculated(text) or cause.format(text), row, str(cells.name))
        return values

    def periods(self, column: str) -> np.ndarray:
        """A column that counts periods, and may have blanks. People write dates and words there."""
        cells = self.cells(column)
        if cells.dtype.kind not in "iuf":
            values, blank = self._spelt_numbers(cells)
            for row in np.flatnonzero(~blank & np.isnan(values)):
                text = as_text(cells.iloc[row])
                cause = f"{text!r} is not a number; give a whole number of periods, or leave it blank"
                self.fail(why_uncalculated(text) or cause, int(row), str(cells.name))
        return self.numbers(column, blanks=True)

    def refuse_other_names(self, headers: Sequence[str], patterns: Mapping[str, str]) -> None:
        """A header that matches an absent column's pattern must not be passed over, as its default would be wrong."""
        for header, (column, pattern) in itertools.product(headers, patterns.items()):
            if self.find(column) is None and re.search(pattern, header, re.IGNORECASE):
                self.fail(f"unknown column; did you mean {column!r}? If not, rename or remove it", column=header)

    def numbers_or_nan(self, column: int) -> np.ndarray:
        """For looking a column over, with no refusal or warning. A column in doubt is infinite where it is filled."""
        cells = self.cells(column)
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(dtype=float, na_value=np.nan)
        try:
            with warnings_held():
                return self._spelt_numbers(cells)[0]
        except (InputError, TypeError):  # a decimal mark in doubt, or lists in the cells
            return np.where(cells.notna(), np.inf, np.nan)

    def warn_of_signs(self, column: str | int, signs: str, meaning: str) -> None:
        """Such as a percent sign in a price, which is read, but is probably not what was meant."""
        cells = self.cells(column).iloc[:_ROWS_FOR_EVIDENCE]
        if cells.dtype.kind not in "iuf" and (found := cells.astype(str).str.contains(signs).to_numpy(bool)).any():
            row = int(found.argmax())
            warn(
                f"{self.source or self.title}: column {cells.name!r} has values such as {cells.iloc[row]!r}, {meaning}"
            )

    def _spelt_numbers(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        codes, distinct = pd.factorize(cells)
        values, blank = np.full(len(distinct) + 1, np.nan), np.arange(len(distinct) + 1) == len(distinct)
        if (plain := plain_numbers(distinct.tolist())) is not None:
            return np.append(plain, np.nan)[codes], blank[codes]
        written = np.flatnonzero(_is_written(distinct))
        stored = np.setdiff1d(np.arange(len(distinct)), written)
        values[stored] = distinct[stored].astype(float)
        if len(written):
            spelt = _spelt(distinct[written])
            marks, unclear = spelt.decimal_marks(), spelt.ambiguous()

            def fail(which: np.ndarray, cause: str) -> NoReturn:
                row = int(np.isin(codes, written[which]).argmax())
                readings = [Reading(f"a decimal {name}", {"files.decimal": mark}) for name, mark in _MARKS.items()]
                question = f"{as_text(cells.iloc[row])!r} {cause}; set [files] decimal"
                raise AmbiguityError(question, self.source, self.place(row, str(cells.name)), readings)

            if len(marks) > 1 and unclear.any() and not self.decimal:
                fail(unclear, "could be read in two ways, as its column has both decimal marks")
            mark = (
                min(marks)
                if len(marks) == 1
                else self._decimal_mark(spelt, unclear, fail, str(cells.name))
                if unclear.any()
                else "."
            )
            values[written], blank[written] = spelt.values(mark), spelt.blank()
            if len(marks) > 1:  # each of the rest can be read in only one way
                values[written] = np.where(unclear, values[written], np.fmax(spelt.values("."), spelt.values(",")))
        return values[codes], blank[codes]

    def _decimal_mark(
        self, spelt: Spelt, unclear: np.ndarray, fail: Callable[[np.ndarray, str], NoReturn], header: str
    ) -> str:
        """Of a column whose only marks are like that in 1.500."""
        signs = set(spelt.digits[unclear].str.replace("[^.,]", "", regex=True))
        if self.decimal or len(self._decimal_marks) == 1:
            return min(self._decimal_marks) if len(self._decimal_marks) == 1 else str(self.decimal)
        if len(signs) == 1 and spelt.digits.str.fullmatch(r"-?\d{4,}").any():  # so thousands are not grouped
            return min(signs)
        if signs == {"."} and not self._decimal_marks and (self.separator == "," or self.source is None):
            return "."
        if signs == {","} and not self._decimal_marks and self.separator == ",":
            text = spelt.digits[unclear].iloc[0]
            warn(
                f"{self.source}: column {header!r}: {text} was read as {text.replace(',', '')}; "
                'if that is wrong, set [files] decimal = ","'
            )
            return "."
        text = spelt.digits[unclear].iloc[0]
        larger, smaller = re.sub("[.,]", "", text), float(text.replace(",", "."))
        fail(unclear, f"could mean {larger} or {smaller:g}")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """What the table's other numbers show."""
        marks: set[str] = set()
        for at in range(self.frame.shape[1]):
            cells = pd.Index(self.frame.iloc[:_ROWS_FOR_EVIDENCE, at].dropna().unique())
            if (written := _is_written(cells)).any():
                spelt = _spelt(cells[written])
                numeric = (spelt.readable(".") | spelt.readable(",") | spelt.blank()).all()
                marks |= spelt.decimal_marks() if numeric else set()
        return marks

    def names(self, column: str | int) -> list[str]:
        """A column of product names, each present and different from the rest."""
        self.check_calculated(column)
        header = str(self.cells(column).name)
        first_rows: dict[str, int] = {}
        for row, name in enumerate(self.texts(column)):
            if not name:
                self.fail("the name is missing; give each row one", row, header)
            if name in first_rows:
                earlier = self.row_label(first_rows[name])
                self.fail(f"duplicate name {name!r}, also on {earlier}; names must differ", row, header)
            first_rows[name] = row
        return list(first_rows)
