"""A history's other columns, by product and period: features, a forecast of the user's own, or stock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import FLAGS, columns_of
from jaxnv.tables.spelling import NOT_RECORDED
from jaxnv.tables.table import Table

Kind = Literal["number", "flag", "category"]
EACH_PRODUCT = "{name}"


class Recorded(NamedTuple):
    values: np.ndarray  # products × periods, or one row if they all have the same; NaN where there is none
    kind: Kind
    categories: tuple[str, ...] = ()  # what the values number

    def met(self, periods: np.ndarray) -> list[str] | list[float]:
        """Its distinct values in these periods."""
        values = np.unique(self.values[:, periods])
        values = values[~np.isnan(values)]
        return [self.categories[int(at)] for at in values] if self.kind == "category" else values.tolist()


@dataclass(frozen=True, eq=False)
class Details:
    """On every day that has a row, closed ones too, and before any grouping."""

    days: np.ndarray
    columns: Mapping[str, Recorded]
    roles: Mapping[str, Sequence[str]]  # the headers that a table laid out like the history would have
    dates: Literal["day-first", "month-first"] | None


def columns_for(table: Table, column: str, labels: Sequence[str]) -> dict[int, int]:
    """For a pattern such as "{name} waste", the column of each product that has one. Otherwise just the one."""
    if EACH_PRODUCT not in column:
        return {0: table.position(column)}
    found = {at: table.find(column.replace(EACH_PRODUCT, label)) for at, label in enumerate(labels)}
    if all(position is None for position in found.values()):
        table.position(column.replace(EACH_PRODUCT, labels[0]))
    return {at: position for at, position in found.items() if position is not None}


def kind_of(table: Table, position: int) -> Kind:
    kind = columns_of(table)[position].kind
    return "number" if kind in ("number", "empty") else "flag" if kind == "flag" else "category"


def values_of(table: Table, position: int, kind: Kind) -> np.ndarray:
    """Each row's number. True and false are 1 and 0 for either kind, and a blank is NaN."""
    table.check_calculated(position)
    if table.cells(position).dtype.kind not in "iuf":
        codes, texts = table.distinct(position)
        blank = texts.str.fullmatch(f"(?:{NOT_RECORDED})?", case=False).to_numpy(bool)
        flags = texts.str.casefold().map(FLAGS | {"0": 0.0, "1": 1.0, "x": 1.0}).to_numpy(float)
        if (blank | ~np.isnan(flags)).all():
            return flags[codes]
        for row in np.flatnonzero((~blank & np.isnan(flags))[codes] & (kind == "flag"))[:1]:
            table.fail(f"should be true or false, not {texts.iloc[codes[row]]!r}", int(row), table.headers[position])
    return table.numbers(position, blanks=True, signed=True, unrecorded=True)


def record(
    table: Table,
    column: str,
    labels: Sequence[str],
    product: np.ndarray | None,
    period: np.ndarray,
    periods: int,
    kind: Kind | None = None,
    total: bool = False,
) -> Recorded:
    """The mean of the rows in each period, or their `total`. `product` is each row's, or None in a wide table."""
    positions = columns_for(table, column, labels)
    kind = kind or kind_of(table, next(iter(positions.values())))
    categories: dict[str, int] = {}

    def by_row(position: int) -> np.ndarray:
        if kind != "category":
            return values_of(table, position, kind)
        table.check_calculated(position)
        codes, texts = table.distinct(position)
        # A blank is a kind of its own, as in a column that names only the days with an event.
        return np.array([categories.setdefault(text.casefold(), len(categories)) for text in texts], float)[codes]

    def by_cell(values: np.ndarray, cell: np.ndarray, cells: int) -> np.ndarray:
        grouped = pd.Series(values).groupby(cell)
        combined = grouped.first() if kind == "category" else grouped.sum(min_count=1) if total else grouped.mean()
        return combined.reindex(range(cells)).to_numpy(float)

    if EACH_PRODUCT in column:
        values = np.full((len(labels), periods), np.nan)
        for at, position in positions.items():
            values[at] = by_cell(by_row(position), period, periods)
        return Recorded(values, kind, tuple(categories))
    if total and product is None and len(labels) > 1:
        pattern = f'"{EACH_PRODUCT} {column}"'
        table.fail(
            f"is one column for {len(labels)} products; give each its own, named by a pattern such as {pattern}",
            column=column,
        )
    rows = by_row(positions[0])
    if product is None or (not total and (pd.Series(rows).groupby(period).nunique() <= 1).all()):
        return Recorded(by_cell(rows, period, periods)[None], kind, tuple(categories))
    cell = np.where(product >= 0, product.astype(np.intp) * periods + period, -1)
    return Recorded(by_cell(rows, cell, len(labels) * periods).reshape(len(labels), -1), kind, tuple(categories))
