"""The rows of a history that count, each with its period and its product."""

import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.demand.history.duplicates import copies, doubt_over_copies
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.layout import Layout, describe
from jaxnv.demand.history.layout.draft import raise_or_warn
from jaxnv.demand.history.layout.product import product_texts
from jaxnv.demand.history.movements import movements
from jaxnv.demand.history.parted_weeks import with_weeks_settled
from jaxnv.demand.history.stamps import Stamps
from jaxnv.demand.history.strays import cancelled_and_refunded, without_strays
from jaxnv.demand.history.tiers import joined
from jaxnv.demand.history.units import unit_sizes
from jaxnv.demand.periods import need_date_order
from jaxnv.errors import AmbiguityError, InputError, blaming, counted, listing
from jaxnv.tables.table import Table, as_text, is_unlabelled


@dataclass(frozen=True, eq=False)
class Sales:
    history: History
    layout: Layout
    table: Table
    stamps: Stamps | None  # of each row, or of each of the periods across
    values: tuple[int, ...]  # the columns of the products in a wide table, or of the periods across
    product: np.ndarray | None  # each row's place among `products`
    products: pd.Series | None  # every one that the whole table names
    span: tuple[np.datetime64, np.datetime64] | None = None  # the first and last days that the whole table covers
    every_period: bool = True  # no period was picked out by `where`, so one with no row had no sales or was closed
    is_part: bool = False  # of the table's rows, so a product may be absent from it
    notes: tuple[str, ...] = ()
    scale: np.ndarray | None = None  # the single units that a quantity of 1 stands for in each row
    returned: np.ndarray | None = None  # the rows that take a sale back, whatever their sign

    def rows(self, kept: np.ndarray) -> "Sales":
        if kept.dtype == bool and kept.all():
            return self
        stamps = self.stamps if self.stamps is None or self.layout.shape == "across" else self.stamps.rows(kept)
        product, scale, returned = (
            None if each is None else each[kept] for each in (self.product, self.scale, self.returned)
        )
        return replace(
            self, table=self.table.rows(kept), stamps=stamps, product=product, scale=scale, returned=returned
        )

    def scaled(self, by: np.ndarray) -> "Sales":
        return replace(self, scale=by if self.scale is None else self.scale * by)

    def with_returns(self, rows: np.ndarray) -> "Sales":
        return replace(self, returned=rows if self.returned is None else self.returned | rows) if rows.any() else self

    def units(self, column: int) -> np.ndarray:
        """A column of sales, in single units. Blanks are NaN."""
        numbers = self.table.numbers(column, blanks=True, signed=True, unrecorded=True)
        return numbers if self.scale is None else numbers * self.scale

    def noting(self, *notes: str) -> "Sales":
        return replace(self, notes=(*self.notes, *notes))

    def quantities(self) -> np.ndarray:
        """Of each line of a long history. Returns are negative, and blanks NaN."""
        if columns := self.layout["quantity"]:
            units = self.units(columns[0])
        else:
            units = np.ones(len(self.table)) if self.scale is None else self.scale.copy()
        for column in self.layout["divided_by"]:
            prices = self.table.numbers(column, blanks=True, unrecorded=True)
            units = np.where(units == 0, 0, units / np.where(prices > 0, prices, np.nan)).round(6)
        return units if self.returned is None else np.where(self.returned, -np.abs(units), units)


def open_sales(history: History, names: Sequence[str] | None, reserved: Collection[str] = ()) -> Sales:
    """Describe the table, and keep the rows that count. `names` are the products', if they are known yet."""
    labels = None if names is None else history.labels(list(names))
    layout = describe(as_table(history.history, names, "history"), history, labels, reserved)
    layout, on_weeks = with_weeks_settled(layout)
    table = layout.table
    product, products = product_texts(table, layout["product"]) if layout["product"] else (None, None)
    sales = Sales(history, layout, table, layout.stamps, layout.values, product, products, _span(layout, history))
    sales = sales.noting(*on_weeks, *layout.notes)
    if layout.guessed and not layout.is_wide:
        chosen = ", ".join(f"{layout.header(role)!r} as the {role}" for role in layout.guessed)
        chosen += ", and each line as one unit" * (layout.shape == "lines")
        chosen = chosen.replace("as the period", "as the first period") if layout.shape == "across" else chosen
        sales = sales.noting(f"took {chosen}; if that is wrong, set [demand] columns")
    for column, value in (history.where or {}).items():
        rows, codes, texts = rows_with(sales.table, column, value)
        sales = part_of(sales, column, codes, texts).rows(rows)
    if layout.in_money:
        sales = sales.noting(
            "the sales are money, so the means and the orders are money too; give each product a price of 1, and as "
            "its cost the part of that which it costs you, such as 0.4"
        )
    if layout["movement"]:
        moved = movements(layout, sales.table, history.sold_as)
        sales = sales.scaled(np.full(len(sales.table), moved.sign)).with_returns(moved.returned)
        sales = sales.rows(moved.kept).noting(*moved.notes)
        _need_rows(sales)
    nameless = np.zeros(len(sales.table), bool) if products is None else (products == "").to_numpy()[sales.product]
    by_row = None if layout.shape == "across" else sales.stamps
    kept, notes = without_strays(layout, sales.table, by_row, nameless, labels or (), history.strays == "drop")
    sales = sales.rows(kept).noting(*notes)
    cancelled, refunded = cancelled_and_refunded(sales.table, layout["status"])
    sales = sales.with_returns(refunded)
    if cancelled.any():
        note = f"{counted(cancelled.sum(), 'cancelled line')} left out, by {layout.header('status')!r}"
        sales = sales.rows(~cancelled).noting(f'{note}; to count them, set [demand] columns.status = ""')
    _need_rows(sales)
    sales = _in_single_units(_without_copies(sales, labels), labels)
    for position in (*layout["product"], *(layout["period"] if by_row else ())):
        sales.table.check_calculated(position)
    if sales.stamps is not None and sales.stamps.universal:
        sales = sales.noting("Unix times were divided into days at midnight UTC; for the shop's, set [demand] timezone")
    with blaming(table.source):
        return _within_dates(sales)


def _need_rows(sales: Sales) -> None:
    if not len(sales.table):
        sales.table.fail("no row is left that is a sale; give at least one period")


def _without_copies(sales: Sales, labels: Sequence[str] | None) -> Sales:
    history, layout = sales.history, sales.layout
    if layout.shape != "long" or sales.stamps is None or sales.product is None or history.duplicates == "sum":
        return sales
    rows = layout, sales.table, sales.stamps.codes, sales.product
    if history.duplicates == "drop":
        copied = copies(*rows)
        return sales.rows(~copied).noting(*[f"{counted(copied.sum(), 'duplicate row')} left out"] * bool(copied.any()))
    if not sales.stamps.timed and (doubt := doubt_over_copies(*rows)):
        raise_or_warn(doubt, history, labels)
    return sales


def _in_single_units(sales: Sales, labels: Sequence[str] | None) -> Sales:
    table, layout = sales.table, sales.layout
    if not layout["unit"] or sales.product is None or sales.products is None:
        return sales
    keys = [table.headers[at] for at in layout["product"]]
    try:
        sizes, notes = unit_sizes(table, layout["unit"][0], sales.product, sales.products, sales.history.units, keys)
    except AmbiguityError as doubt:
        if sales.history.headers("unit"):
            raise
        raise_or_warn(doubt, sales.history, labels)
        return sales
    return sales.scaled(sizes).noting(*notes)


def as_table(data: Any, names: Sequence[str] | None, title: str) -> Table:
    if isinstance(data, pd.DataFrame | pd.Series):
        data = _with_plain_axes(pd.DataFrame(data))
    table = Table.of(data, title)
    if names is not None and not isinstance(data, Table) and is_unlabelled(table.frame.columns):
        rows, columns = table.frame.shape
        if columns != len(names):
            table.fail(
                f"is {rows} × {columns}; it needs a row for each period and a column for each of {len(names)} products"
            )
        table = replace(table, frame=table.frame.set_axis(list(names), axis="columns"))
    if len(table) == 0:
        table.fail(f"the {title} has no rows; give at least one period")
    return table


def _with_plain_axes(frame: pd.DataFrame) -> pd.DataFrame:
    """As a pivot leaves them: a measure's name above the headers, and dates or products in a nameless index."""
    while frame.columns.nlevels > 1 and frame.columns.get_level_values(0).nunique() == 1:
        frame = frame.droplevel(0, axis="columns")
    if frame.columns.nlevels > 1:
        levels = [frame.columns.get_level_values(at) for at in range(frame.columns.nlevels)]
        tiers = [[as_text(level.name or ""), *map(as_text, level)] for level in levels]
        frame = frame.set_axis(joined(tiers, range(1, len(tiers[0])))[1:], axis="columns")
    index = frame.index
    if index.nlevels > 1 or pd.api.types.is_numeric_dtype(index) or index.name is not None:
        return (
            frame.rename_axis([name or f"level_{at}" for at, name in enumerate(index.names)])
            if index.nlevels > 1
            else frame
        )
    if is_unlabelled(frame.columns):
        return frame
    return frame.rename_axis("date" if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else "index")


def _span(layout: Layout, history: History) -> tuple[np.datetime64, np.datetime64] | None:
    if (stamps := layout.stamps) is None or np.isnat(stamps.days).all():
        return None
    days = stamps.days[~np.isnat(stamps.days)]
    first = days.min() if history.since is None or stamps.ambiguous else max(days.min(), stamps.bound(history, "since"))
    last = days.max() if history.until is None or stamps.ambiguous else min(days.max(), stamps.bound(history, "until"))
    return first, last


def rows_with(table: Table, column: str, value: Any) -> tuple[np.ndarray, np.ndarray, pd.Series]:
    """The rows that `where` asks for, and the column's distinct values as `Table.distinct` gives them."""
    if isinstance(value, list | dict):
        raise InputError(f"should be one value, not {value!r}", place=f"[demand] where.{column}")
    codes, texts = table.distinct(column)
    if isinstance(value, numbers.Real):
        wanted = pd.to_numeric(texts.str.casefold().replace({"true": "1", "false": "0"}), errors="coerce") == value
    else:
        wanted = texts == str(value).strip()
    if not wanted.any():
        table.fail(f"no row has the value {value!r} that `where` asks for; it has {listing(texts)}", column=column)
    return wanted.to_numpy(bool)[codes], codes, texts


def part_of(sales: Sales, column: str | int, codes: np.ndarray, texts: pd.Series) -> Sales:
    """Ready to be split by a column. A store's days with no row had no sales, but a promotion's were only left out."""
    position = sales.table.position(column)
    splits_periods = position in (*sales.layout["outlet"], *sales.layout["product"])
    if not splits_periods and sales.stamps is not None and sales.layout.shape != "across":
        flag = texts.str.casefold().isin(["0", "1", "true", "false", "yes", "no", ""]).all()
        pairs = pd.unique(sales.stamps.codes.astype(np.int64) * len(texts) + codes)
        splits_periods = len(texts) == 1 or (not flag and len(pairs) > len(pd.unique(sales.stamps.codes)))
    return replace(sales, every_period=sales.every_period and splits_periods, is_part=True)


def _within_dates(sales: Sales) -> Sales:
    history = sales.history
    if history.since is None and history.until is None:
        return sales
    place = f"[demand] {'until' if history.since is None else 'since'}"
    if sales.stamps is None:
        raise InputError("needs a column of dates; name it with columns.period", place=place)
    need_date_order(sales.stamps.ambiguous, place.removeprefix("[demand] "))
    stamps = sales.stamps.in_order()
    kept = stamps.between(history)[stamps.codes]
    if not kept.any():
        raise InputError(
            f"leaves no period; the history runs from {stamps.labels[0]} to {stamps.labels[-1]}", place=place
        )
    if sales.layout.shape == "across":
        return replace(sales, stamps=stamps.rows(kept), values=tuple(np.array(sales.values)[kept].tolist()))
    return replace(sales, stamps=stamps, is_part=True).rows(kept)
