"""A problem file and a product table to fill in, from a planner's own sales file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxnv import limits
from jaxnv.demand.history import LONG_COLUMNS, PERIOD_HEADERS, is_store, period_column
from jaxnv.errors import InputError, blaming, listing, warn, warnings_held
from jaxnv.files.tables import Conventions, read_table, split_sheet
from jaxnv.options import check_keys
from jaxnv.spelling import MONEY
from jaxnv.table import TOTAL, Table, folded

# What each column of a long history is usually called, most telling first.
_HEADERS = {
    "product": (
        r"(product|item|article)(_?name)?|sku|name",
        r"(produ[ck]t|produit|item|arti[ck]).*|description|stock_?code",
    ),
    "quantity": (
        r"demand|quantity|qty|units|pcs|menge|anzahl|cantidad",
        r".*(qty|quantit|units|unit_sales|sold).*|count",
        "sales",
    ),
}
_EXPECTED = (*PERIOD_HEADERS, "store", "product", "item", "sku", "name", "demand", "quantity", "qty", "units", "sales")
_NOT_PRODUCTS = (
    r"(is|has)_.*|promotion_.*|year|month|week|day|weekday|weekend|hour|closed|open|holiday|promo|promotion|"
    r"rain|wind|clouds|sunshine|temp|temperature|weight|id|index|unnamed.*|"
)
_NAME_THEM = "name its columns, as in --set demand.columns.product=Item --set demand.columns.quantity=Qty"


def describe_sales(
    path: Path, folder: Path, conventions: Conventions, columns: Mapping[str, Any]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The keys of `[demand]` for this file, and its products with blanks for their prices and costs."""
    check_keys(columns, LONG_COLUMNS, "[demand] columns")
    given = {role: str(header) for role, header in columns.items()}
    table = read_table(path, [*_EXPECTED, *given.values()], [*_EXPECTED, *given.values()], conventions)
    if not len(table):
        table.fail("the history has no rows; give at least one period")
    workbook, sheet = split_sheet(path)
    relative = Path(os.path.relpath(workbook.resolve(), folder.resolve())).as_posix()
    keys: dict[str, Any] = {"history": relative + (f"#{sheet}" if sheet else "")}
    quantity = table.position(given["quantity"]) if "quantity" in given else _column(table, "quantity", None)
    product = table.position(given["product"]) if "product" in given else _column(table, "product", quantity)
    others = [at for at in range(len(table.headers)) if at not in (product, quantity)]
    period = table.position(given["period"]) if "period" in given else period_column(table, others)
    if product is not None and quantity is not None and period is not None:
        keys["columns"] = dict(
            zip(LONG_COLUMNS, (table.headers[at] for at in (period, product, quantity)), strict=True)
        )
        if keys["columns"] != LONG_COLUMNS | given:
            chosen = ", ".join(f"{header!r} as the {role}" for role, header in keys["columns"].items())
            warn(f"{path}: took {chosen}; if that is wrong, start again and {_NAME_THEM}")
        found = [name for name in table.distinct(product)[1] if name and not re.fullmatch(TOTAL, name, re.IGNORECASE)]
        spelling = {folded(name): name for name in reversed(found)}
        names = list(dict.fromkeys(spelling[folded(name)] for name in found))
    elif product is not None and not _holds_numbers(table, product):
        cause = (
            f"has a column of products, {table.headers[product]!r}, so it needs one of periods and one of quantities"
        )
        table.fail(f"{cause}; {_NAME_THEM}. The columns are {listing(table.headers)}")
    else:
        names = _wide_names(table, period)
    with blaming(str(path)):
        limits.check_size(len(names))
    for store in filter(is_store, table.headers):
        if store not in names and len(table.distinct(store)[1]) > 1:
            warn(f"{path}: has several of {store!r}; solve it with --by {store}, or keep one with [demand] where")
    return keys, pd.DataFrame({"name": names, "price": "", "cost": "", "salvage": "", "fixed_cost": ""})


def _column(table: Table, role: str, taken: int | None) -> int | None:
    for pattern in _HEADERS[role]:
        for at, header in enumerate(table.headers):
            if at != taken and re.fullmatch(pattern, folded(header)):
                money = role == "quantity" and table.rows(slice(0, 50)).texts(at).str.contains(MONEY).any()
                if not money:
                    return at
    return None


def _wide_names(table: Table, period: int | None) -> list[str]:
    names, unused = [], []
    for at, header in enumerate(table.headers):
        if at == period:
            continue
        if re.fullmatch(f"{_NOT_PRODUCTS}|{TOTAL}|store|store_id|shop|branch", folded(header)):
            unused.append(f"{header!r} (by its name)")
        elif _holds_numbers(table, at):
            names.append(header)
        else:
            unused.append(f"{header!r} (not all numbers)")
    if not names or (len(names) == 1 and unused and _column(table, "quantity", None) is not None):
        table.fail(
            f"no products were found; give each a column, or {_NAME_THEM}. The columns are {listing(table.headers)}"
        )
    if unused:
        warn(f"{table.source}: not taken for products: {', '.join(unused[:20])}")
    return names


def _holds_numbers(table: Table, column: int) -> bool:
    try:
        with warnings_held():
            return bool((table.numbers(column, blanks=True, signed=True) >= 0).any())
    except InputError as error:
        return "[files] decimal" in error.cause  # solving will ask about that
