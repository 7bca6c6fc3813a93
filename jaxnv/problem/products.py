"""The product table, checked and held as float64 columns."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.errors import InputError, listing, nearest, warn
from jaxnv.options import check_keys
from jaxnv.table import Table, folded, is_unlabelled

# What each numeric column holds for a product that lacks it. NaN stands for "not given".
_WHEN_ABSENT = {
    "price": np.nan,
    "cost": np.nan,
    "salvage": 0.0,
    "fixed_cost": 0.0,
    "shortage_cost": 0.0,
    "walk_away": np.nan,
    "share": np.nan,
    "mean": np.nan,
    "std": np.nan,
    "low": np.nan,
    "high": np.nan,
    "pack": np.nan,
    "min_order": 0.0,
    "max_order": np.inf,
    "min_fill_rate": 0.0,
    "space": np.nan,
}
_FRACTIONS = ("walk_away", "min_fill_rate")
_SIGNED = {"salvage"}  # leftovers may cost money to throw away
_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}
COLUMNS = ("name", *_WHEN_ABSENT, "required")


@dataclass(frozen=True, eq=False)
class Products:
    """Each column of the product table as a read-only array: `products["price"]`."""

    names: tuple[str, ...]
    _columns: Mapping[str, np.ndarray]
    _table: Table

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def has(self, column: str) -> bool:
        """Whether any product gives a value in this column."""
        return not np.isnan(self[column]).all()

    def need(self, column: str, reason: str) -> np.ndarray:
        """A column that every product must give."""
        if not self.has(column):
            self._table.fail(f"the column {column!r} is missing, and {reason}; add it, or set it in [defaults]")
        self.forbid(np.isnan(self[column]), column, f"the value is missing, and {reason}; fill it in")
        return self[column]

    def forbid(self, wrong: np.ndarray, column: str, cause: str) -> None:
        """Refuse the first product marked `wrong`. `cause` may quote its values, as in '{price:g}'."""
        if wrong.any():
            self._fail(int(wrong.argmax()), column, cause)

    def _fail(self, row: int, column: str, cause: str) -> NoReturn:
        values = {name: cells[row] for name, cells in self._columns.items()}
        cause = f"for {self.names[row]!r}, {cause.format(**values)}"
        if self._table.find(column) is None:  # the value came from [defaults] or [demand], or is the usual zero
            raise InputError(cause, place=column)
        self._table.fail(cause, row, column)


def read_products(data: Any, defaults: Mapping[str, Any]) -> Products:
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = [data]  # a single product
    elif isinstance(data, Mapping) and np.ndim(data.get("name", "")) == 1:
        data = {column: _by_name(values, list(data["name"])) for column, values in data.items()}
    if not isinstance(defaults, Mapping):
        raise InputError(f"should be a dict of product columns, not {defaults!r}", place="defaults")
    table = Table.of(data, "products")
    if len(table) == 0:
        table.fail("there are no products; list at least one")
    try:
        limits.check_size(len(table))
    except InputError as error:
        table.fail(error.cause)
    _check_headers(table)
    check_keys(defaults, COLUMNS[1:], "[defaults]")
    names = tuple(table.names("name"))
    columns = {column: _numbers(table, column, defaults) for column in _WHEN_ABSENT}
    columns["required"] = _required(table, defaults)
    for values in columns.values():
        values.setflags(write=False)
    products = Products(names, columns, table)
    for column in ("price", "cost"):
        products.need(column, "every product needs one")
    products.forbid(
        products["salvage"] >= products["cost"],
        "salvage",
        "salvage {salvage:g} is not below cost {cost:g}, so ordering more could never lose money; lower it",
    )
    for column in _FRACTIONS:
        products.forbid(products[column] > 1, column, f"{{{column}:g}} is above 1; give a fraction, 0 to 1")
    return products


def _by_name(values: Any, names: list[Any]) -> Any:
    """A Series that is labelled with the products' names is read by them, not by position."""
    if isinstance(values, pd.Series) and not is_unlabelled(values.index) and values.index.is_unique:
        return values.reindex(names).to_numpy() if set(values.index) <= set(names) else values
    return values


def _check_headers(table: Table) -> None:
    """A planner's own columns are welcome, but a misspelt one must not pass as one of them."""
    for column in COLUMNS:
        if [folded(header) for header in table.headers].count(column) > 1:
            table.fail("appears more than once; keep one", column=column)
    absent = [column for column in COLUMNS if table.find(column) is None]
    unknown = [header for header in table.headers if header and folded(header) not in COLUMNS]
    for header in unknown:
        if match := nearest(folded(header), absent, likeness=0.8):
            table.fail(f"unknown column; did you mean {match!r}? If not, rename or remove it", column=header)
    if unknown:
        warn(f"{table.source or table.title}: columns that jaxnv does not use: {listing(unknown)}")


def _numbers(table: Table, column: str, defaults: Mapping[str, Any]) -> np.ndarray:
    fallback = defaults.get(column, _WHEN_ABSENT[column])
    if column in defaults:
        lowest = -limits.MAGNITUDE if column in _SIGNED else 0
        highest = 1 if column in _FRACTIONS else limits.MAGNITUDE
        if isinstance(fallback, bool) or not isinstance(fallback, numbers.Real):
            raise InputError(f"should be a number, not {fallback!r}", place=f"[defaults] {column}")
        if not lowest <= float(fallback) <= highest:
            cause = f"should be from {lowest:g} to {highest:g}, not {fallback!r}"
            raise InputError(cause, place=f"[defaults] {column}")
    if table.find(column) is None:
        return np.full(len(table), float(fallback))
    values = table.numbers(column, blanks=True, signed=column in _SIGNED)
    return np.where(np.isnan(values), float(fallback), values)


def _required(table: Table, defaults: Mapping[str, Any]) -> np.ndarray:
    fallback = _FLAGS.get(str(defaults.get("required", False)).casefold())
    if fallback is None:
        raise InputError(f"should be true or false, not {defaults['required']!r}", place="[defaults] required")
    required = np.full(len(table), fallback)
    if table.find("required") is not None:
        for row, text in enumerate(table.texts("required")):
            if text and text.casefold() not in _FLAGS:
                table.fail(f"should be true or false, not {text!r}", row, "required")
            required[row] = _FLAGS.get(text.casefold(), fallback)
    return required
