"""A user's table, from a file or from Python, that can say where each of its cells came from."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.errors import InputError, listing, nearest, suggestion


def folded(header: object) -> str:
    """A header without the letter case and spacing that people vary."""
    return "_".join(str(header).casefold().split())


def is_unlabelled(index: pd.Index) -> bool:
    """Whether an axis only counts from zero. pandas also stores evenly spaced ids, like 101 and 102, as a range."""
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    source: str | None = None  # the file, whose line numbers are then the frame's index
    title: str | None = None  # what to call a table that is not a file of its own
    points_may_group: bool = False  # the file may come from a country that writes 1500 as 1.500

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
        return cls(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), title=title)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def headers(self) -> list[str]:
        return [str(header).strip() for header in self.frame.columns]

    def rows(self, kept: np.ndarray) -> "Table":
        return replace(self, frame=self.frame[kept])

    def row_label(self, row: int) -> str:
        return f"{'line' if self.source else 'row'} {self.frame.index[row]}"

    def place(self, row: int | None, column: str | None) -> str:
        parts = (
            self.title,
            None if row is None else self.row_label(row),
            None if column is None else f"column {column!r}",
        )
        return ", ".join(filter(None, parts))

    def fail(self, cause: str, row: int | None = None, column: str | None = None) -> NoReturn:
        raise InputError(cause, self.source, self.place(row, column))

    def find(self, column: str) -> int | None:
        """A column's position: by its exact header if there is one, else whatever its case and spacing."""
        headers = self.headers
        found = [at for at, header in enumerate(headers) if header == column]
        found = found or [at for at, header in enumerate(headers) if folded(header) == folded(column)]
        if len(found) > 1:
            self.fail("appears more than once; keep one", column=column)
        return found[0] if found else None

    def cells(self, column: str | int) -> pd.Series:
        """A column, by header or by position."""
        position = column if isinstance(column, int) else self.find(column)
        if position is None:
            match = nearest(str(column), self.headers)
            found = f"is {match!r} meant to be it?" if match else f"the columns are {listing(self.headers, 20)}"
            self.fail(f"the column {column!r} is missing; {found}")
        return self.frame.iloc[:, position]

    def texts(self, column: str | int) -> pd.Series:
        """A column as trimmed text, with '' for a blank."""
        cells = self.cells(column)
        texts = cells.astype(str).str.strip().where(cells.notna(), "")
        # pandas turns whole-numbered ids into floats at the first blank or merge.
        return texts.str.removesuffix(".0") if cells.dtype.kind == "f" else texts

    def numbers(self, column: str | int, blanks: bool = False, signed: bool = False) -> np.ndarray:
        """A column as float64. Where `blanks` are allowed they are NaN."""
        cells = self.cells(column)
        header = str(cells.name)
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
            blank = np.isnan(values)
        else:
            texts = self.texts(column)
            blank = (texts == "").to_numpy()
            values = np.full(len(cells), np.nan)
            if self.points_may_group:
                self._refuse_ambiguous_points(texts, header)
            readable = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
            # Python's own conversion, unlike to_numeric's, gives back every digit that was saved.
            values[readable] = texts[readable].to_numpy(dtype=object).astype(float)
        for wrong, cause in (
            (~blank & ~np.isfinite(values), "{!r} is not a number; write it like 1234.5"),
            (blank & (not blanks), "the value is missing; fill it in, with 0 if that is what is meant"),
            ((values < 0) & (not signed), "{} is negative; it must be 0 or more"),
            (np.abs(values) > limits.MAGNITUDE, f"{{}} is past the limit of {limits.MAGNITUDE:g}"),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                self.fail(cause.format(str(cells.iloc[row]).strip()), row, header)
        return values

    def _refuse_ambiguous_points(self, texts: pd.Series, header: str) -> None:
        grouped = texts.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}").to_numpy(bool)
        if grouped.any() and grouped.sum() == texts.str.contains(".", regex=False).sum():
            text = texts.iloc[grouped.argmax()]
            cause = (
                f"in a file with semicolons {text!r} could mean {text.replace('.', '')}; write that, or else {text}0"
            )
            self.fail(cause, int(grouped.argmax()), header)

    def names(self, column: str | int) -> list[str]:
        """A column of product names, each present and different from the rest."""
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


def product_square(data: Any, names: Sequence[str], title: str, signed: bool = False) -> tuple[np.ndarray, Table]:
    """A product × product table as an array in the order of `names`, and the table with its rows in that order.

    Blanks are NaN. A table that has no labels is taken to be in the products' order already.
    """
    if not isinstance(data, Table):
        data = Table.of(_labelled(data, names, title), title)
    known, by_folded = set(names), {folded(name): name for name in names}
    across, down = (
        [label if label in known else by_folded.get(folded(label), label) for label in labels]
        for labels in (data.headers[1:], data.names(0))
    )
    for labels, where in ((across, "across the top"), (down, "down the first column")):
        given = set(labels)
        for label in labels:
            if label not in known:
                data.fail(f"{label!r} {where} is not a product; {suggestion(label, names)}")
        for name in names:
            if name not in given:
                data.fail(f"the product {name!r} is missing {where}; add it")
        if len(labels) > len(names):
            twice = next(label for label in labels if labels.count(label) > 1)
            data.fail(f"duplicate name {twice!r} {where}; keep one")
    data = replace(data, frame=data.frame.iloc[pd.Index(down).get_indexer(names)])
    positions = pd.Index(across).get_indexer(names) + 1
    return np.column_stack([data.numbers(int(at), blanks=True, signed=signed) for at in positions]), data


def _labelled(data: Any, names: Sequence[str], title: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame) and not is_unlabelled(data.columns):
        if data.shape[1] == data.shape[0] + 1:
            return data
        return pd.concat([data.index.to_frame(name="wanted"), data], axis="columns")
    square = np.asarray(data, dtype=None if hasattr(data, "dtype") else object)
    if square.shape != (len(names), len(names)):
        size = f"{len(names)} × {len(names)}"
        raise InputError(f"must be a number or a {size} table, a row and a column for each product", place=title)
    return _labelled(pd.DataFrame(square, index=names, columns=names), names, title)
