"""A problem file and a product table to fill in, from a planner's own sales file."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from jaxnv import limits
from jaxnv.demand.history import LONG_COLUMNS, PERIOD_HEADERS, period_column
from jaxnv.errors import InputError, blaming, listing, warn, warnings_held
from jaxnv.files.tables import Conventions, read_table, split_sheet
from jaxnv.table import TOTAL, Table, folded

_HEADERS = {
    "product": ("product", "product_name", "item", "item_name", "sku", "article", "name", "product_id", "artikel"),
    "quantity": ("demand", "quantity", "qty", "units", "units_sold", "quantity_sold", "sold", "sales", "menge"),
}
_STORES = ("store", "shop", "branch", "location", "store_id", "outlet", "site", "filiale")
_NOT_PRODUCTS = (
    r"(is|has)_.*|.*(holiday|promotion|temperature).*|year|month|week|day|weekday|weekend|hour|closed|open|promo|"
    r"rain|wind|clouds|sunshine|temp|weight|id|index|unnamed.*|"
)


def describe_sales(path: Path, folder: Path, conventions: Conventions) -> tuple[dict[str, Any], pd.DataFrame]:
    """The keys of `[demand]` for this file, and its products with blanks for their prices and costs."""
    table = read_table(
        path, [*PERIOD_HEADERS, *_STORES, *_HEADERS["product"], *_HEADERS["quantity"]], _HEADERS["product"], conventions
    )
    if not len(table):
        table.fail("the history has no rows; give at least one period")
    workbook, sheet = split_sheet(path)
    keys: dict[str, Any] = {
        "history": Path(os.path.relpath(workbook.resolve(), folder.resolve())).as_posix()
        + (f"#{sheet}" if sheet else "")
    }
    found = {
        role: next((at for header in headers if (at := table.find(header)) is not None), None)
        for role, headers in _HEADERS.items()
    }
    store = next((header for header in table.headers if folded(header) in _STORES), None)
    period = period_column(table, [at for at in range(len(table.headers)) if at not in found.values()])
    if found["product"] is not None and found["quantity"] is not None and period is not None:
        positions = zip(LONG_COLUMNS, (period, found["product"], found["quantity"]), strict=True)
        keys["columns"] = {role: table.headers[at] for role, at in positions}
        names = [
            name
            for name in table.distinct(found["product"])[1]
            if name and not re.fullmatch(TOTAL, name, re.IGNORECASE)
        ]
    else:
        names = _wide_names(table, period)
    with blaming(str(path)):
        limits.check_size(len(names))
    if store and len(table.distinct(store)[1]) > 1:
        warn(f"{path}: has several of {store!r}; solve it with --by {store}, or keep one with [demand] where")
    return keys, pd.DataFrame({"name": names, "price": "", "cost": "", "salvage": "", "fixed_cost": ""})


def _wide_names(table: Table, period: int | None) -> list[str]:
    names: list[str] = []
    others: list[str] = []
    for at, header in enumerate(table.headers):
        known = re.fullmatch(f"{_NOT_PRODUCTS}|{TOTAL}", folded(header)) or folded(header) in _STORES
        (others if at == period or known or not _holds_numbers(table, at) else names).append(header)
    if not names or (len(names) == 1 and folded(names[0]) in _HEADERS["quantity"] and len(others) > 1):
        cause = (
            "no products were found; give each a column of its own, or name three columns date, product and quantity"
        )
        table.fail(f"{cause}. The columns are {listing(table.headers, 20)}")
    if unused := [header for header in others if period is None or header != table.headers[period]]:
        warn(f"{table.source}: not taken for products: {listing(unused, 20)}")
    return names


def _holds_numbers(table: Table, column: int) -> bool:
    try:
        with warnings_held():
            return bool((table.numbers(column, blanks=True, signed=True) >= 0).any())
    except InputError as error:
        return "[files] decimal" in error.cause  # solving will ask about that
