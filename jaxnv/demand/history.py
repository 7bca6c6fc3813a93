"""A sales history as scenarios: one for each period, used as it is."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, blaming, listing, nearest, warn
from jaxnv.options import check_keys, options
from jaxnv.table import Table, is_unlabelled

LONG_COLUMNS = {"period": "date", "product": "product", "quantity": "demand"}


@options("demand")
class History:
    """Demand as it was in past periods.

    Attributes:
        history: a DataFrame, wide (a column for each product) or long; or a periods × products array.
        columns: which columns of a long history hold the "period", "product" and "quantity".
        where: keeps the rows in which each named column has the given value.
        weight: the column that holds each period's weight. Without it, periods are equally likely.
    """

    history: Any
    columns: dict[str, str] | None = None
    where: dict[str, Any] | None = None
    weight: str | None = None

    def __post_init__(self) -> None:
        check_keys(self.columns or {}, LONG_COLUMNS, "[demand] columns")


def read_history(history: History, names: Sequence[str]) -> Scenarios:
    table = _as_table(history.history, names)
    if len(table) == 0:
        table.fail("the history has no rows; give at least one period")
    for column, value in (history.where or {}).items():
        table = _matching(table, column, value)
    if history.columns is not None or _looks_long(table, names):
        demand, weights = _read_long(table, names, LONG_COLUMNS | (history.columns or {}), history.weight)
    else:
        demand, weights = _read_wide(table, names, history.weight)
    _check_for_totals(table, demand)
    if weights is None:
        return Scenarios.equally_likely(demand)
    if not weights.any():
        table.fail("every weight is 0; at least one period must count", column=history.weight)
    return Scenarios(demand, weights / weights.sum())


def _check_for_totals(table: Table, demand: np.ndarray) -> None:
    """A spreadsheet's last row may be the sum of the rest, which would pass for one enormous period."""
    last = table.frame.iloc[-1]
    if demand.shape[1] < 3 or not demand[:, -1].any() or not np.allclose(2 * demand[:, -1], demand.sum(axis=1), atol=0):
        return
    if any(re.search(r"total|sum", str(cell), re.IGNORECASE) for cell in last):
        table.fail("this is a row of totals, not a period; remove it", len(table) - 1)
    if demand.shape[1] > 5:
        warn(f"{table.source or table.title}: the last period is the sum of the others; if it is a total, remove it")


def _as_table(data: Any, names: Sequence[str]) -> Table:
    table = Table.of(data, "history")
    if isinstance(data, Table) or not is_unlabelled(table.frame.columns):
        return table
    if table.frame.shape[1] != len(names):
        rows, columns = table.frame.shape
        table.fail(
            f"is {rows} × {columns}; it needs a row for each period and a column for each of {len(names)} products"
        )
    return Table(table.frame.set_axis(list(names), axis="columns"), title=table.title)


def _looks_long(table: Table, names: Sequence[str]) -> bool:
    return table.find(names[0]) is None and all(table.find(column) is not None for column in LONG_COLUMNS.values())


def _matching(table: Table, column: str, value: Any) -> Table:
    if isinstance(value, list | dict):
        raise InputError(f"should be one value, not {value!r}", place=f"[demand] where.{column}")
    texts = table.texts(column)
    if isinstance(value, numbers.Real):
        kept = pd.to_numeric(texts.str.casefold().replace({"true": "1", "false": "0"}), errors="coerce") == value
    else:
        kept = texts == str(value).strip()
    if not kept.any():
        table.fail(
            f"no row has the value {value!r} that `where` asks for; it has {listing(texts.unique())}", column=column
        )
    return table.rows(kept.to_numpy())


def _read_wide(table: Table, names: Sequence[str], weight: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    with blaming(table.source):
        limits.check_size(len(names), len(table), table.title)
    headers, products = table.headers, set(names)
    demand = np.empty((len(names), len(table)))
    for row, name in zip(demand, names, strict=True):
        position = table.find(name)
        # A header that differs only in case serves, unless it is another product's own.
        if position is None or (headers[position] != name and headers[position] in products):
            match = nearest(name, [header for header in headers if header not in products])
            remedy = f"is {match!r} meant to be it?" if match else "add one, or set [demand] columns if it is long"
            table.fail(f"the product {name!r} has no column in the history; {remedy}")
        row[:] = table.numbers(position)
    return demand, None if weight is None else table.numbers(weight)


def _read_long(
    table: Table, names: Sequence[str], columns: dict[str, str], weight: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    labels = table.texts(columns["product"])
    if (labels == "").any():
        table.fail("the product is missing; fill it in", int((labels == "").argmax()), columns["product"])
    product = pd.Index(names).get_indexer(labels)
    for absent in np.setdiff1d(np.arange(len(names)), product):
        others = labels[product < 0].unique()
        match = nearest(names[absent], others)
        remedy = f"is {match!r} meant to be it?" if match else f"it has {listing(labels.unique())}"
        table.fail(f"the product {names[absent]!r} has no row in the history; {remedy}", column=columns["product"])
    table, product = table.rows(product >= 0), product[product >= 0]

    stamps = table.texts(columns["period"])
    if (stamps == "").any():
        table.fail("the period is missing; fill it in", int((stamps == "").argmax()), columns["period"])
    period, periods = pd.factorize(stamps)
    with blaming(table.source):
        limits.check_size(len(names), len(periods), table.title)
    repeated = pd.Index(period * len(names) + product).duplicated()
    if repeated.any():
        row = int(repeated.argmax())
        table.fail(
            f"a second row for {names[product[row]]!r} in the period {periods[period[row]]!r}; add the rows up, "
            "or keep one store's with [demand] where, as in where = { store = 2 }",
            row,
        )
    demand = np.full((len(names), len(periods)), np.nan)
    demand[product, period] = table.numbers(columns["quantity"])
    if np.isnan(demand).any():
        absent, when = np.argwhere(np.isnan(demand))[0]
        table.fail(
            f"demand for {names[absent]!r} is missing in the period {periods[when]!r}; add a row, with 0 if none sold"
        )
    if weight is None:
        return demand, None

    given = table.numbers(weight)
    weights = given[np.unique(period, return_index=True)[1]]
    if (given != weights[period]).any():
        row = int((given != weights[period]).argmax())
        table.fail(f"the period {periods[period[row]]!r} has two different weights; give it one", row, weight)
    return demand, weights
