"""When each product ran out, from whichever columns of a history say so."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxnv.demand.history.details import EACH_PRODUCT, kind_of, values_of
from jaxnv.demand.history.keys import STOCK_ROLES
from jaxnv.demand.history.layout import Layout
from jaxnv.demand.history.sales import as_table
from jaxnv.demand.history.stock_matching import pattern_columns, period_columns, row_keys
from jaxnv.demand.history.tabulate import Grid
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import InputError
from jaxnv.tables.table import Table

# How the several rows of one product's period, such as its hours, come to one value.
_COMBINED = {"stock": "max", "left_over": "min", "sold_out": "max", "in_stock": "mean"}
_DURATIONS = {"hours", "hour", "hrs", "minutes", "mins", "stunden"}


def read_stock(grid: Grid, sales: np.ndarray) -> np.ndarray:
    """Three arrays of products × periods: 1 where it sold out; the part of the period until then; and its stock.

    Each is NaN where it is not known.
    """
    history, blank = grid.sales.history, np.full(grid.shape, np.nan)
    headers = history.stock_headers
    found = {role: _cells(grid, role, header) for role, header in headers.items()}
    if history.in_stock is not None:
        found["in_stock"] = _from_second_table(grid)
    stock, left, flagged, part = (found.get(role, blank) for role in STOCK_ROLES)
    sold, slack = np.nan_to_num(sales), 1e-9 * np.nan_to_num(np.fmax(stock, sales))
    by_stock, by_left = (np.where(np.isnan(spare), np.nan, spare <= slack) for spare in (stock - sold, left))

    def refuse(wrong: np.ndarray, role: str, cause: Callable[[tuple[int, int]], str]) -> None:
        for product, period in np.argwhere(wrong)[:1]:
            rows = (grid.period == period) & (grid.sales.layout.is_wide or grid.product == product)
            header = headers[role].replace(EACH_PRODUCT, grid.labels[product])
            grid.sales.table.fail(cause((product, period)), int(rows.argmax()), header)

    remedy = "correct one of them, or name only one in [demand] columns"
    refuse(
        sold > stock + slack,
        "stock",
        lambda at: f"the sales of {sold[at]:g} are above the stock of {stock[at]:g}; correct one of them",
    )
    refuse(
        np.abs(stock - sold - left) > slack,
        "left_over",
        lambda at: f"{left[at]:g} left contradicts a stock of {stock[at]:g} and sales of {sold[at]:g}; {remedy}",
    )
    spare = np.fmax(stock - sold, left)
    refuse(
        np.abs(flagged - np.fmax(by_stock, by_left)) == 1,
        "sold_out",
        lambda at: f"{'true' if flagged[at] else 'false'} contradicts the {spare[at]:g} left; {remedy}",
    )
    refuse(
        (flagged == 0) & (part < 1),
        "sold_out",
        lambda at: f"false contradicts an in_stock of {part[at]:g}; {remedy}",
    )
    if "in_stock" in headers:
        refuse(
            (stock == 0) & (part > 0),
            "in_stock",
            lambda at: f"{part[at]:g} of the period contradicts a stock of 0; {remedy}",
        )
    sold_out = np.fmax(np.fmax(by_stock, by_left), np.fmax(flagged, np.where(np.isnan(part), np.nan, part < 1)))
    sold_out[np.isnan(sales) & np.isnan(sold_out)] = 0  # a product with no row simply did not sell
    return np.array([sold_out, np.where(part < 1, part, np.nan), np.fmax(stock, sold + left)])


def _cells(grid: Grid, role: str, header: str) -> np.ndarray:
    table, wide = grid.sales.table, grid.sales.layout.is_wide
    if grid.sales.layout.shape == "across":
        table.fail(f"has its periods across, so it has no column for the {role}; give [demand] in_stock a second table")
    if wide and EACH_PRODUCT not in header and len(grid.labels) > 1:
        table.fail(
            f'is one column for {len(grid.labels)} products; give a pattern such as "{EACH_PRODUCT} {header}"',
            column=header,
        )
    cells = np.full(grid.shape, np.nan)
    for product, position in pattern_columns(grid, header).items():
        if wide:
            rows = np.ones(len(table), bool)
        else:
            rows = grid.product == product if EACH_PRODUCT in header else grid.product >= 0
        values, owner = _checked(table.rows(rows), position, role), product if wide else grid.product[rows]
        combined = pd.Series(values).groupby(owner * np.intp(grid.shape[1]) + grid.period[rows]).agg(_COMBINED[role])
        cells.flat[combined.index] = combined.to_numpy()
    return cells


def _checked(table: Table, position: int, role: str) -> np.ndarray:
    if role in ("stock", "left_over"):
        return table.numbers(position, blanks=True, unrecorded=True)
    header = table.headers[position]
    try:
        values = values_of(table, position, "flag")
    except InputError:  # It is slow to tell a column's kind, so that waits until it is in doubt.
        values = values_of(table, position, "number" if kind_of(table, position) == "number" else "flag")
    if role == "sold_out" and _DURATIONS & set(read_name(header).words.split()):
        values = np.where(values > 0, 1, values)
    wrong = (values < 0) | (values > 1) | ((values % 1 > 0) & (role == "sold_out"))
    for row in np.flatnonzero(wrong)[:1]:
        allowed = "true or false" if role == "sold_out" else "a part of the period, from 0 to 1"
        table.fail(f"should be {allowed}, not {values[row]:g}", int(row), header)
    return values


class _InStock(NamedTuple):
    """A second table, matched with the history's rows, and with the parts of each period that were in stock."""

    numbers_of: Callable[[Grid], np.ndarray]
    parts: pd.DataFrame


# Every store of a history needs the same, which is slow to work out.
_matched: WeakKeyDictionary[Layout, _InStock] = WeakKeyDictionary()


def _from_second_table(grid: Grid) -> np.ndarray:
    """One with the same rows and the same periods across as the history."""
    sales = grid.sales
    if sales.layout.shape != "across":
        sales.table.fail("has a row for each period, so give it an in_stock column, named in [demand] columns")
    numbers_of, parts = _matched.get(sales.layout) or _matched_with(grid)
    total, count = grid.add_up(parts.reindex(numbers_of(grid)).to_numpy())
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _matched_with(grid: Grid) -> _InStock:
    table = as_table(grid.sales.history.in_stock, None, "in_stock")
    (numbers_of, theirs), columns = row_keys(grid, table), period_columns(grid, table)

    def read(rows: np.ndarray) -> _InStock:
        cells = [_checked(table.rows(rows), at, "in_stock") if rows.any() else np.zeros(0) for at in columns]
        return _InStock(numbers_of, pd.DataFrame(np.column_stack(cells)).groupby(theirs[rows]).mean())

    try:
        _matched[grid.sales.layout] = read(theirs >= 0)
    except InputError:  # Only the rows of the products that are planned must be readable.
        return read(np.isin(theirs, numbers_of(grid)[grid.product >= 0]))
    return _matched[grid.sales.layout]
