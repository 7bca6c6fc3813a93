"""Add up a history's rows by product and period, whatever its shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.history.sales import Sales
from jaxnv.demand.periods import Periods
from jaxnv.errors import AmbiguityError, Reading, counted, listing, nearest
from jaxnv.tables.spelling import MONEY, NOT_RECORDED
from jaxnv.tables.table import Table, positions_among

_BLANKS = {"zero": "a blank means no sales", "unknown": "a blank means that nobody counted"}


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the table's cells fall among the products and periods."""

    sales: Sales
    labels: Sequence[str]  # the products', as the table has them
    frame: Periods  # with no demand yet
    period: np.ndarray  # of each row, or of each column across
    product: np.ndarray  # of each row, or −1 for another's; in a wide table, each product's column

    @classmethod
    def of(cls, sales: Sales, labels: Sequence[str]) -> "Grid":
        product = _columns_of(sales, labels) if sales.layout.is_wide else _rows_of(sales, labels)
        period, frame = _periods_of(sales)
        limits.check_size(len(labels), len(frame), sales.table.title)
        return cls(sales, labels, frame, period, product)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), len(self.frame)

    def add_up(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the values in each product's period, and how many there were. A blank is none.

        They are one for each row of a long table, products × rows of a wide one, or rows × periods across.
        """
        if self.sales.layout.is_wide:
            if len(self.period) == len(self.frame):
                values = values[:, np.argsort(self.period)]
                return np.nan_to_num(values), ~np.isnan(values)
            cells = np.arange(len(values))[:, None] * len(self.frame) + self.period
        elif values.ndim == 2:
            cells = self.product[:, None].astype(np.intp) * len(self.frame) + self.period
        else:
            cells = np.multiply(self.product, len(self.frame), dtype=np.intp)
            cells += self.period
        if not (kept := (cells >= 0) & ~np.isnan(values)).all():
            cells, values = cells[kept], values[kept]
        size = self.shape[0] * self.shape[1]
        sums, counts = np.bincount(cells.ravel(), values.ravel(), size), np.bincount(cells.ravel(), minlength=size)
        return sums.astype(float, copy=False).reshape(self.shape), counts.reshape(self.shape)

    def locate(self, product: int, period: int) -> tuple[int, int]:
        """The row and the column of a cell of sales."""
        if self.sales.layout.is_wide:
            return int((self.period == period).argmax()), int(self.product[product])
        return int((self.product == product).argmax()), self.sales.values[int((self.period == period).argmax())]


@dataclass(frozen=True, eq=False)
class Tally:
    periods: Periods  # with NaN where a product has no row, or no value
    units: np.ndarray  # that the whole shop sold in each period, other products among them
    lines: np.ndarray  # the entries that those came from
    uncounted: np.ndarray  # the periods that have a row, which says only that nothing was recorded


def tally(grid: Grid) -> Tally:
    sales = grid.sales
    result = _tally_lines(grid) if sales.layout.shape in ("long", "lines") else _tally_cells(grid)
    return replace(result, periods=replace(result.periods, notes=(*sales.notes, *result.periods.notes)))


def _tally_lines(grid: Grid) -> Tally:
    sales, history, ours = grid.sales, grid.sales.history, grid.product >= 0
    notes = _others_ignored(grid)
    for column in () if sales.layout.in_money or sales.layout["divided_by"] else sales.layout["quantity"]:
        sales.table.warn_of_signs(column, MONEY, "which were read as units; set [demand] columns if they are not")
    quantity = sales.rows(ours).quantities()
    if not ours.all():
        # Another product's line shows that the shop traded. Its quantity is not read, as it need not be a number.
        quantity, own = np.ones(len(ours)), quantity
        quantity[ours] = own
    blank, unknown = np.isnan(quantity), None
    if blank.any():
        if history.blanks is None:
            refuse_blank(sales.table, int(blank.argmax()), sales.layout["quantity"][0], evidence=False)
        quantity[blank] = 0
        if history.blanks == "unknown":
            unknown = grid.add_up(blank.astype(float))[0] > 0
    returned = int((quantity < 0).sum())
    demand, lines = grid.add_up(np.maximum(quantity, 0) if history.returns == "ignore" and returned else quantity)
    if lines.max() > 1:
        notes.append(f"{int(lines.sum()):,} lines were summed by product and period{_across_outlets(sales)}")
    elif outlets := _across_outlets(sales):
        notes.append(f"the lines were taken together{outlets}")
    if returned:
        done = "ignored" if history.returns == "ignore" else "taken off their period's sales, down to no less than 0"
        notes.append(f"{counted(returned, 'negative quantity', 'negative quantities')} taken for returns, and {done}")
    demand = np.where(lines > 0, np.maximum(demand, 0), np.nan)
    sold = quantity > 0
    units, entries = np.zeros((2, len(grid.frame)))
    np.add.at(units, grid.period, np.maximum(quantity, 0, out=quantity))
    np.add.at(entries, grid.period[sold], 1.0)
    periods = replace(grid.frame, demand=demand, unknown=unknown, notes=tuple(notes))
    return Tally(periods, units, entries, np.zeros(len(units), bool))


def _tally_cells(grid: Grid) -> Tally:
    sales, history, table, wide = grid.sales, grid.sales.history, grid.sales.table, grid.sales.layout.is_wide
    receipts, notes = sales.layout.shape == "receipts", [] if wide else _others_ignored(grid)
    columns = grid.product.tolist() if wide else sales.values
    rows = np.arange(len(table)) if wide else np.flatnonzero(grid.product >= 0)
    values, ours = np.full((len(columns), len(table)), np.nan), sales if wide else sales.rows(rows)
    for at, column in enumerate(columns):
        values[at, rows] = ours.units(column)
    if wide and len(table) > 5 and values[:, -1].any() and np.allclose(2 * values[:, -1], values.sum(axis=1), atol=0):
        notes.append("the last period is the sum of the others; if it is a total, remove it")
    if (negative := values < 0).any():
        if history.returns is None and not receipts:
            at, row = np.argwhere(negative)[0]
            reading = Reading("it is a return, and counts as no sales", {"demand.returns": "net"})
            place = table.place(int(row), table.headers[columns[at]])
            question = f"{values[at, row]:g} is negative; correct it"
            raise AmbiguityError(question, table.source, place, [reading], likely=negative.mean() <= 0.02)
        notes.append(f"{counted(negative.sum(), 'negative value')}, where returns passed sales, counted as 0")
        if receipts and history.returns != "ignore":
            notes[-1] = (
                f"{counted(negative.sum(), 'negative value')} taken for returns, and taken off their day's sales"
            )
        else:
            values = np.maximum(values, 0)
    demand, recorded = grid.add_up(values if wide else values.T)
    demand = np.where(recorded > 0, np.maximum(demand, 0), np.nan)
    if wide and len(table) > len(grid.frame):
        what = "receipts were summed by day" if receipts else "rows were summed by period"
        notes.append(f'{len(table):,} {what}{_across_outlets(sales)}; group = "none" keeps each as a period')
    elif wide and sales.stamps is not None and history.group != "none":
        notes += _repeated_days(grid)
    elif not wide and recorded.max() > 1:
        notes.append(f"{len(rows):,} rows were summed by product{_across_outlets(sales)}")
    uncounted = np.zeros(len(grid.frame), bool) if receipts or history.blanks == "zero" else _uncounted(grid, recorded)
    lines = np.bincount(grid.period, np.nansum(values, axis=0) > 0) if receipts else (demand > 0).sum(axis=0)
    return Tally(replace(grid.frame, demand=demand, notes=tuple(notes)), np.nansum(demand, axis=0), lines, uncounted)


def _uncounted(grid: Grid, recorded: np.ndarray) -> np.ndarray:
    """The periods with no number at all. With one product, only a mark such as NA tells that from a slip."""
    empty = (recorded.sum(axis=0) == 0) & (grid.sales.stamps is not None)
    if len(grid.labels) == 1 and empty.any():
        cells = [grid.sales.table.frame.iloc[grid.locate(0, int(period))] for period in np.flatnonzero(empty)]
        empty[empty] = pd.Series(cells, dtype="str").str.strip().str.fullmatch(NOT_RECORDED, case=False).to_numpy(bool)
    return empty & (not empty.all())


def refuse_blank(table: Table, row: int, column: int, evidence: bool) -> NoReturn:
    """There is `evidence` that blanks are zeros in a table that has many of them, and no zero."""
    text = table.rows([row]).texts(column).iloc[0].strip("-–—")
    question = f"{text!r} is not a number; correct it" if text else "the value is missing; fill it in"
    readings = [Reading(meaning, {"demand.blanks": value}) for value, meaning in _BLANKS.items()]
    raise AmbiguityError(question, table.source, table.place(row, table.headers[column]), readings, likely=evidence)


def _repeated_days(grid: Grid) -> list[str]:
    if grid.frame.days is None or not (again := pd.Index(grid.frame.days).duplicated()).any():
        return []
    done = (
        "summed with the others"
        if grid.sales.history.group
        else 'kept as periods of their own; group = "day" sums them'
    )
    return [f"a day is repeated in {counted(again.sum(), 'row')}{_across_outlets(grid.sales)}. Those were {done}"]


def _across_outlets(sales: Sales) -> str:
    for column in sales.layout["outlet"]:
        if len(sales.table.distinct(column)[1]) > 1:
            header = sales.table.headers[column]
            flag = header if header.isidentifier() else repr(header)
            return f", across every {header!r}; to keep those apart, use [demand] where, or solve --by {flag}"
    return ""


def _others_ignored(grid: Grid) -> list[str]:
    sales = grid.sales
    assert sales.product is not None
    assert sales.products is not None
    others = sales.products.iloc[pd.unique(sales.product[grid.product < 0])]
    return [f"the rows of other products were ignored: {listing(others, most=4)}"] * (len(others) > 0)


def _columns_of(sales: Sales, labels: Sequence[str]) -> np.ndarray:
    table, positions, products = sales.table, [], set(labels)
    for label in labels:
        position = table.find(label)
        # A header that differs only in case serves, unless it is another product's own.
        if position is None or (table.headers[position] != label and table.headers[position] in products):
            remedy = _near(label, [header for header in table.headers if header not in products])
            remedy = remedy or "add one, or set [demand] columns if it is long"
            table.fail(f"the product {label!r} has no column in the history; {remedy}")
        positions.append(position)
    return np.array(positions)


def _rows_of(sales: Sales, labels: Sequence[str]) -> np.ndarray:
    """A product must be somewhere in the whole table, though one store or one season may lack it."""
    found, header = sales.products, sales.layout.header("product")
    assert found is not None
    meant = np.array(positions_among(found, labels), int)
    for absent in np.setdiff1d(np.arange(len(labels)), meant)[:1]:
        remedy = _near(labels[absent], found[meant < 0][:5000]) or f"it has {listing(found)}"
        sales.table.fail(f"the product {labels[absent]!r} has no row in the history; {remedy}", column=header)
    for stripped in found[meant < 0][
        found[meant < 0].isin([label.lstrip("0") for label in labels if label.strip("0")])
    ]:
        name = next(label for label in labels if label.lstrip("0") == stripped)
        cause = f"has both {name!r} and {stripped!r}, which may have lost its zeros; give each product one id"
        sales.table.fail(cause, column=header)
    return meant.astype(np.int32)[sales.product]


def _near(label: str, others: Sequence[str]) -> str | None:
    match = nearest(label, others)
    return match and f"is {match!r} meant to be it? Then rename it, or set [demand] names"


def _periods_of(sales: Sales) -> tuple[np.ndarray, Periods]:
    table, history, layout = sales.table, sales.history, sales.layout
    if sales.stamps is None:
        period, labels, days, ambiguous = np.arange(len(table)), np.asarray(table.frame.index), None, None
    else:
        stamps = sales.stamps.in_order()
        period, labels, days, ambiguous = stamps.codes, stamps.labels, stamps.days, stamps.ambiguous
        dated = not np.isnat(days).any()
        summed = layout.shape == "receipts" or stamps.parted or (layout["outlet"] and history.weight is None)
        if layout.is_wide and (not summed or history.group == "none") and len(labels) < len(table):
            order = np.argsort(period, kind="stable") if dated and not ambiguous else np.arange(len(table))
            period, labels, days = np.argsort(order), labels[period[order]], days[period[order]]
        days, ambiguous = days if dated and not ambiguous else None, ambiguous if dated else None
    weights = None if history.weight is None else _weights(sales, history.weight, period, labels)
    return period, Periods(np.empty((0, len(labels))), labels, weights, days, ambiguous=ambiguous)


def _weights(sales: Sales, column: str, period: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if sales.layout.shape == "across":
        sales.table.fail("periods across the columns cannot have weights; remove [demand] weight")
    given = sales.table.numbers(column)
    weights = given[np.unique(period, return_index=True)[1]]
    if (given != weights[period]).any():
        row = int((given != weights[period]).argmax())
        sales.table.fail(f"the period {labels[period[row]]!r} has two different weights; give it one", row, column)
    return weights
