"""From a planner's own sales file: the keys that say how to read it, its products, and an account to check."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.dates import date_order
from jaxnv.demand.forecast.calendar import Calendar
from jaxnv.demand.history import History
from jaxnv.demand.history.categories import categories
from jaxnv.demand.history.keys import ROLES, STOCK_ROLES
from jaxnv.demand.history.layout.columns import columns_of
from jaxnv.demand.history.prices import typical_money
from jaxnv.demand.history.read import periods_of
from jaxnv.demand.history.sales import Sales, open_sales
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.demand.periods import Periods
from jaxnv.errors import AmbiguityError, InputError, Reading, blaming, listing, warn, warnings_held
from jaxnv.files.from_count import as_typed, product_facts
from jaxnv.files.overrides import override_document
from jaxnv.files.problem_file import read_sales, read_stock_count
from jaxnv.files.stock_columns import stock_column
from jaxnv.files.tables import Conventions
from jaxnv.models.replenishment.keys import Replenishment
from jaxnv.problem.count import Count, Known, read_count
from jaxnv.tables.products import CATEGORY
from jaxnv.tables.table import Table, folded

Ask = Callable[[AmbiguityError], Reading]

_NOT_A_PRODUCT = r"custom amount|.*\(voided\)|[-.,;:?*_/ ]+"  # what Square lists among the items, and a cashier's slips
_LEAST_FOR_A_FORECAST = {"day": 70, "week": 30, "month": 24}
_NOT_FEATURES = "weekend|closed|open|footfall|traffic|visitors?|guests?|covers|weight"  # the calendar's, or outcomes
_ONLY_FOR_THE_PRODUCT_TABLE = ("price", "revenue", "cost")


@dataclass(frozen=True, eq=False)
class Description:
    sales: Sales
    names: list[str]
    periods: Periods
    found: int  # products, before any were cut
    money: Mapping[str, tuple[str, np.ndarray]]  # each product's "price" and "cost", with the column that gave them
    answers: Mapping[str, Any]  # the keys that settled what was unclear, as for `--set`
    categories: tuple[str, list[str]] | None  # the column that gave them, and each product's
    count: Count | None = None  # the stock count, if there is one already

    @property
    def keys(self) -> dict[str, Any]:
        """Those of `[demand]` that read the file in this way, with nothing left to judge."""
        layout, stamps = self.sales.layout, self.sales.stamps
        columns = {
            role: layout.header(role)
            if len(at) == 1 and layout.header(role)
            else [layout.table.headers[each] for each in at]
            for role, at in layout.roles.items()
            if role not in _ONLY_FOR_THE_PRODUCT_TABLE
        }
        columns |= {role: "" for role in ROLES if self.sales.history.headers(role) == []}
        columns |= self.sales.history.stock_headers
        order = None if stamps is None else date_order(stamps.labels.tolist(), stamps.days)
        keys = {"shape": layout.shape, "columns": columns, "dates": order, **self.periods.assumed}
        return {key: value for key, value in keys.items() if value}

    @property
    def suits_a_forecast(self) -> bool:
        days = self.periods.days
        if days is None or self.periods.weights is not None or len(np.unique(days)) < max(len(days), 2):
            return False
        return len(self.names) <= limits.PRODUCTS and len(days) >= _LEAST_FOR_A_FORECAST[Calendar.of(days).unit]

    @property
    def likely_features(self) -> list[str]:
        """The columns that are named like what is known in advance, or are flags that nothing else explains."""
        layout = self.sales.layout
        if layout.shape == "across":
            return []
        used = {at for role, columns in layout.roles.items() if role != "price" for at in columns} | set(layout.values)
        used |= {at for at in map(self.sales.table.find, self.sales.history.stock_headers.values()) if at is not None}
        by_line = layout.shape in ("lines", "receipts") or bool(layout["receipt"])
        return [
            column.header
            for column in columns_of(self.sales.table)
            if column.position not in used and len(column.texts) > 1 and not column.says(_NOT_FEATURES)
            if column.meaning == "feature"
            or (not by_line and (column.meaning == "price" or (column.is_binary and column.meaning is None)))
        ]

    @property
    def _products_from_sales(self) -> pd.DataFrame:
        blanks = dict.fromkeys(("price", "cost", "salvage", "fixed_cost"), "")
        filled = {column: as_typed(amounts) for column, (_, amounts) in self.money.items()}
        category = self.categories[1] if self.categories else ""
        return pd.DataFrame({"name": self.names, **blanks, **filled, CATEGORY: category})

    @cached_property
    def from_count(self) -> dict[str, tuple[str, pd.Series]]:
        """The product columns that the count fills in where the sales do not, each with its header there."""
        facts, products = {} if self.count is None else product_facts(self.count), self._products_from_sales
        if self.categories:  # Two systems' categories would not be the same groups.
            facts.pop(CATEGORY, None)
        new = {
            column: (header, cells[(products[column] == "") & (cells != "")])
            for column, (header, cells) in facts.items()
        }
        return {column: pair for column, pair in new.items() if len(pair[1])}

    @property
    def products(self) -> pd.DataFrame:
        products = self._products_from_sales
        for column, (_, cells) in self.from_count.items():
            products.loc[cells.index, column] = cells
        return products


def describe_sales(
    path: Path, count_path: Path | None, overrides: Mapping[str, Any], top: int | None, ask: Ask | None
) -> Description:
    """Where a file has two readings, take the one that it gives evidence for, or else `ask`, or else raise."""
    answers: dict[str, Any] = {}
    tried: list[Reading] = []
    tables: dict[str, tuple[Table, list[str]]] = {}
    while True:
        document: dict[str, Any] = {}
        override_document(document, {**overrides, **answers})
        conventions = Conventions(**_table(document, "files"))
        history = History(**_table(document, "demand") | {"history": None})
        try:
            if repr(conventions) not in tables:
                with warnings_held() as said:
                    tables[repr(conventions)] = read_sales(path, history, [], conventions), said
            table, said = tables[repr(conventions)]
            if isinstance(history.in_stock, str):
                raise InputError("is a path relative to the problem file; add it there", place="--set demand.in_stock")
            with warnings_held() as held, blaming(table.source):
                counting = partial(_read_count, count_path, _table(document, "replenishment"), conventions)
                description = _describe(replace(history, history=table), top, answers, counting)
        except AmbiguityError as doubt:
            open_readings = [reading for reading in doubt.readings if reading not in tried]
            if not open_readings or not (doubt.likely or ask):
                raise
            tried.append(open_readings[0] if doubt.likely or ask is None else ask(doubt))
            answers |= tried[-1].keys
            if doubt.likely and "demand.blanks" in answers:  # they hide launches and withdrawals as well
                own_periods = {"demand.late_launch": "own"} | ({} if count_path else {"demand.discontinued": "keep"})
                answers |= {key: value for key, value in own_periods.items() if key not in overrides}
        else:
            on_count = [*count.messages, *count.on_adding_up] if (count := description.count) else []
            for message in (*said, *held, *description.periods.messages(), *on_count):
                warn(message)
            return description


def _table(document: Mapping[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(keys := document.get(name, {}), dict):
        raise InputError(f"is a table of keys; name one of them, as in {name}.KEY", place=f"--set {name}")
    return keys


def _describe(
    history: History, top: int | None, answers: Mapping[str, Any], counting: Callable[[Sales, list[str]], Count | None]
) -> Description:
    sales = open_sales(history, None)
    sold = _units_sold(sales)
    if (odd := sold.index.str.fullmatch(_NOT_A_PRODUCT, case=False)).any() and not odd.all():
        warn(f"{sales.table.source}: not taken for products: {listing(sold.index[odd], 4)}")
        sold = sold[~odd]
    if not (sold > 0).any():
        sales.table.fail("nothing was sold in it; give a history with some sales")
    names = list(sold.index if top is None else sold.sort_values(ascending=False, kind="stable").index[:top])
    categorised = categories(sales, names)
    if len(names) > (limit := limits.PRODUCTS_IN_CATEGORIES if categorised else limits.PRODUCTS):
        cause = f"has {len(names):,} products, which is past the limit of {limit:,}"
        cause += " without a column of categories" * (not categorised)
        sales.table.fail(f"{cause}; keep the best sellers with --top, as in --top 100")
    if doubtful := [name for name in names if sales.layout.is_wide and read_name(name).meaning == "total"]:
        warn(f"{sales.table.source}: taken for products, as they add up no others: {listing(doubtful, 4)}")
    if not history.tells_sell_outs and not (history.columns or {}).keys() & set(STOCK_ROLES):
        sales = replace(
            sales, history=replace(history, columns={**(history.columns or {}), **stock_column(sales, names)})
        )
    labels = {label: name for name, label in (history.names or {}).items()}
    listed = [labels.get(name, name) for name in names]
    count = counting(sales, listed)
    periods = periods_of(sales, listed, shelf=None if count is None else count.shelf)
    if len(periods) > 1:
        periods.need_order("the plan")
    if sales.layout.shape == "wide" and history.group is None and periods.days is not None:
        _ask_if_days_repeat(sales, periods.days)
    money = typical_money(sales, names)
    return Description(sales, listed, periods, len(sold), money, dict(answers), categorised, count)


def _read_count(
    path: Path | None, keys: Mapping[str, Any], conventions: Conventions, sales: Sales, names: list[str]
) -> Count | None:
    if path is None:
        return None
    given = Replenishment(**keys)
    return read_count(
        replace(given, stock=read_stock_count(path, given, names, conventions)), Known.of(names, None, sales)
    )


def _units_sold(sales: Sales) -> pd.Series:
    """By product, in the file's order. Names that differ only in case or spacing are one product."""
    table = sales.table
    by_column = [sales.units(at) for at in sales.values]
    if sales.products is None or sales.product is None:
        return pd.Series([np.nansum(units) for units in by_column], [table.headers[at] for at in sales.values])
    units = np.nansum(by_column, axis=0) if by_column else np.nan_to_num(sales.quantities())
    # A row with a name and no figure at all is a heading or a note.
    used = pd.unique(sales.product[~np.isnan(by_column).all(axis=0)] if by_column else sales.product)
    found = pd.DataFrame(
        {"name": sales.products.iloc[used].to_numpy(), "units": np.bincount(sales.product, units)[used]}
    )
    merged = found.groupby(found["name"].map(folded), sort=False).agg({"name": "first", "units": "sum"})
    return merged.set_index("name")["units"]


def _ask_if_days_repeat(sales: Sales, days: np.ndarray) -> None:
    if (again := pd.Index(days).duplicated()).any():
        readings = [
            Reading("the rows of one day are summed", {"demand.group": "day"}),
            Reading("each row is a period of its own", {"demand.group": "none"}),
        ]
        raise AmbiguityError(f"{days[again][0]} has more than one row", sales.table.source, None, readings)
