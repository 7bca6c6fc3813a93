"""The product table, checked and held as float64 columns."""

import itertools
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.errors import InputError, listing, nearest, suggestion, warn
from jaxnv.options import check_keys
from jaxnv.tables.footers import without_footers
from jaxnv.tables.table import Table, as_text, folded, is_unlabelled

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
    "mode": np.nan,
    "high": np.nan,
    "pack": np.nan,
    "min_order": 0.0,
    "max_order": np.inf,
    "min_fill_rate": 0.0,
    "space": np.nan,
    "rate": np.nan,
    "holding_cost": 0.0,
    "substitution_cost": 0.0,
    "required": 0.0,
    "on_hand": 0.0,
    "lead_time": 0.0,
    "shelf_life": np.inf,
    "every": np.nan,
}
# A table may have its own columns of these names, so their faults are refused only where a model reads them.
LATER_COLUMNS = ("on_hand", "lead_time", "shelf_life", "every")
REPLENISHMENT_COLUMNS = LATER_COLUMNS[1:]  # Only [replenishment] reads these.
_OTHER_NAMES = {"lead_time": r"^lead|lead.?time", "shelf_life": r"shelf.?life|^life|expir", "holding_cost": r"^holding"}
_FRACTIONS = ("walk_away", "min_fill_rate")
_SIGNED = {"salvage"}  # leftovers may cost money to throw away
_FLAGS = dict.fromkeys(("true", "yes", "y", "x", "1", "1.0", "wahr", "vrai", "ja"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "0", "0.0", "falsch", "faux", "nein"), False)
COLUMNS = ("name", *_WHEN_ABSENT)
CATEGORY = "category"  # the column of text that groups the page, and that `init` names in `within`
SUPPLIER = "supplier"  # the column of text that names each product's
LIMIT_COLUMNS = ("min_order", "max_order", "min_fill_rate", "pack", "required")
BY_POSITION = "entries are in the table's order, so use a position, or a column that is true for that product"
_ROW_LABELS = r"|Unnamed: 0(?:\.\d+)?|\.\.\.1"  # the headers that pandas and R give to the labels of their rows


class _OnlyProducts(Table):
    """A product table that has been through `only_products`, which must not judge its rows again after `--set`."""


@dataclass(frozen=True, eq=False)
class Products:
    """Each column of the product table as a read-only array: `products["price"]`."""

    names: tuple[str, ...]
    _given: Mapping[str, np.ndarray]  # NaN where a product leaves the value to the defaults
    _defaults: Mapping[str, Any]
    _table: Table
    _columns: Mapping[str, np.ndarray]
    # For a user's model, whose own columns are kept too: why each of the rest could not be read as numbers.
    _unreadable: Mapping[str, str] | None = None
    _may_lack_prices: bool = False  # A simulation may count only costs of its own.

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def has(self, column: str) -> bool:
        """Whether any product gives a value in this column."""
        return not np.isnan(self[column]).all()

    @property
    def has_unknown_columns(self) -> bool:
        return bool(_unknown_headers(self._table))

    def check_readable(self) -> None:
        """Refuse the faults in columns that were passed over while no model needed them."""
        for column in REPLENISHMENT_COLUMNS:
            _given(self._table, column)
        _check_misspelt(self._table, _unknown_headers(self._table), LATER_COLUMNS[:-1])
        wanted = {column: pattern for column, pattern in _OTHER_NAMES.items() if column not in self._defaults}
        self._table.refuse_other_names(_unknown_headers(self._table), wanted)

    def has_default(self, column: str) -> bool:
        return column in self._defaults

    def mentions(self, column: str) -> bool:
        """Whether the table, the defaults or a change has this column, whatever it holds."""
        return column in self._defaults or self._table.find(column) is not None or self.is_given(column)

    def is_given(self, column: str) -> bool:
        return column in self._defaults or not np.isnan(self._given[column]).all()

    def groups(self, column: str, place: str) -> np.ndarray:
        """A number from 0 for each value of a column, whatever its case and spacing. Blanks are one value."""
        if column in self._columns and self.mentions(column):
            return pd.factorize(self[column], use_na_sentinel=False)[0]
        if self._table.find(column) is None:
            # `init` names this column unasked, and a planner may then put a table of their own in place of its one.
            if column == CATEGORY and not nearest(column, self._table.headers, likeness=0.7):
                warn(f"{place}: the products have no column {column!r}, so they all form one group")
                return np.zeros(len(self), int)
            raise InputError(
                f"the products have no column {column!r}; {suggestion(column, self._table.headers)}", place=place
            )
        codes, texts = self._table.distinct(column)
        return pd.factorize(texts.map(folded))[0][codes]

    def labels(self, column: str | None) -> list[str] | None:
        """A column as it was typed, if the table has it."""
        return None if not column or self._table.find(column) is None else self._table.texts(column).tolist()

    def texts(self, column: str) -> list[str] | None:
        """As `labels`, with any default in place of a blank."""
        default, labels = as_text(self._defaults.get(column, "")), self.labels(column)
        return [label or default for label in labels or [""] * len(self)] if labels or default else None

    def is_own(self, column: str) -> np.ndarray:
        """Whether each product gives this number itself, and does not take it from the defaults."""
        return ~np.isnan(self._given[column])

    def own_columns(self, taken: Collection[str] = ()) -> dict[str, list[str]]:
        """Those that jaxnv does not know, as they were typed. A header that is `taken` or repeated is marked."""
        columns: dict[str, list[str]] = {}
        for at, header in enumerate(self._table.headers):
            if not re.fullmatch(_ROW_LABELS, header) and folded(header) not in (*COLUMNS, SUPPLIER):
                while header in columns or folded(header) in taken:
                    header += " (own)"
                columns[header] = self._table.texts(at).tolist()
        return columns

    def complete_columns(self) -> dict[str, np.ndarray]:
        """Those in which every product has a number."""
        every = np.array(list(self._columns.values()), float)
        return dict(itertools.compress(zip(self._columns, every, strict=True), ~np.isnan(every).any(axis=1)))

    def why_not_given(self, column: str) -> str:
        """What to say when a model reads a column that is not complete."""
        if column == "name":
            why = f"which is not numeric; {BY_POSITION}"
        elif self._unreadable and column in self._unreadable:
            why = f"which is not numeric ({self._unreadable[column]}); a model sees only numbers, and true or false"
        elif column in self._columns and self.has(column):
            blank = listing(np.array(self.names)[np.isnan(self[column])].tolist())
            why = f"which is blank for {blank}; fill it in, or set it in [defaults]"
        elif column == "matrix":
            why = 'which needs [substitution] rule = "matrix"'
        else:
            match = nearest(column, self.complete_columns(), likeness=0.75)
            why = f"which the product table does not have; {f'did you mean {match!r}?' if match else 'add it'}"
        return f"reads the column {column!r}, {why}"

    def check_read(self, read: Collection[str], model: str, also: Collection[str] = ()) -> None:
        """Say which of the table's numbers a user's model ignores. One of them may be a misspelling that it wanted."""
        own = [column for column in (*self._columns, *(self._unreadable or ())) if column not in COLUMNS]
        unread = [column for column in own if folded(column) not in set(map(folded, read))]
        defaulted = [column for column in COLUMNS if column in read and np.isnan(self._given[column]).all()]
        for column in unread:
            if (match := nearest(folded(column), defaulted, likeness=0.8)) and match not in self._defaults:
                self._table.fail(f"unknown column; did you mean {match!r}? If not, rename or remove it", column=column)
        unread += [
            column
            for column in ("salvage", "fixed_cost", "shortage_cost", "on_hand", *also)
            if column not in read and self.is_given(column) and self[column].any()
        ]
        if unread:
            source = self._table.source or self._table.title
            warn(f"{source}: columns that the model {model} does not read: {listing(unread)}")

    def need(self, column: str, reason: str) -> np.ndarray:
        """A column that every product must give."""
        missing = np.isnan(self[column])
        if not missing.any():
            return self[column]
        if missing.all() and self._table.find(column) is None:
            self._table.fail(f"the column {column!r} is missing, and {reason}; add it, or set it in [defaults]")
        remedy = "fill it in" + ", or remove the row if it is not a product" * (column == "price")
        self.forbid(missing, column, f"the value is missing, and {reason}; {remedy}")
        return self[column]

    def shares(self, reason: str) -> np.ndarray:
        share = self.need("share", reason)
        if not share.any():
            self.forbid(share == 0, "share", "the share is 0, like all the rest; at least one must be above 0")
        return share

    def forbid(self, wrong: np.ndarray, column: str, cause: str, kind: type[InputError] = InputError) -> None:
        """Refuse the first product marked `wrong`. `cause` may quote its values, as in '{price:g}'."""
        if not wrong.any():
            return
        row = int(wrong.argmax())
        values = {name: cells[row] for name, cells in self._columns.items()}
        cause = f"for {self.names[row]!r}, {cause.format(**values)}"
        if self._table.find(column) is None:  # the value came from [defaults] or [demand], or is the usual zero
            raise kind(cause, place=column)
        raise kind(cause, self._table.source, self._table.place(row, column))

    @property
    def source(self) -> str | None:
        return self._table.source

    def changed(self, values: Mapping[str, Any]) -> "Products":
        """With new values for keys such as `defaults.price`, `products.price` and `products.navy.price`."""
        given, defaults, columns = dict(self._given), dict(self._defaults), dict(self._columns)
        for key, value in values.items():
            if key.startswith("defaults."):
                column = key.removeprefix("defaults.")
                check_keys([column], given, "[defaults]")
                defaults[column] = value
            else:
                rows, column = read_product_key(key, self.names, given, key)
                given[column] = np.where(rows, _checked(column, value, key), given[column])
            columns[column] = _filled(column, given[column], defaults)
        return replace(self, _given=given, _defaults=defaults, _columns=columns).checked()

    def stacked(self, values: Mapping[str, list[Any]]) -> "Products | None":
        """As `changed`, with a list of values for each key, and a row for each in the columns that they change.

        It is None if any row is at fault. `changed` can then say which, and why.
        """
        given, columns = dict(self._given), dict(self._columns)
        defaults = {column: _filled(column, np.array(np.nan), self._defaults) for column in given}
        for key, listed in values.items():
            try:
                rows, column = read_product_key(key.replace("defaults.", "products.", 1), self.names, defaults, key)
                for _, value in set(zip(map(type, listed), listed, strict=True)):
                    _checked(column, value, key)
            except InputError:
                return None
            if key.startswith("defaults."):
                defaults[column] = np.array(listed, float)[:, None]
            else:
                given[column] = np.where(rows, np.array(listed, float)[:, None], given[column])
            columns[column] = np.where(np.isnan(given[column]), defaults[column], given[column])
        stack = replace(self, _columns=columns)
        return None if any(wrong.any() for wrong, _, _ in stack._faults()) else stack

    def with_columns(self, **columns: np.ndarray) -> "Products":
        """Unchecked, for a model that stands in for another."""
        return replace(self, _columns={**self._columns, **columns})

    def only(self, rows: np.ndarray) -> "Products":
        """These products' names and numbers, for a solver. It cannot be changed, or name a place in the table."""
        names = tuple(self.names[row] for row in rows.tolist())
        return replace(self, names=names, _columns={name: each[rows] for name, each in self._columns.items()})

    def rows(self, rows: np.ndarray) -> "Products":
        """As `only`, with their rows of the table too."""
        given = {name: each[rows] for name, each in self._given.items()}
        return replace(self.only(rows), _given=given, _table=self._table.rows(rows))

    def with_numbers_of(self, column: str, place: str) -> "Products":
        """With one of the table's own columns read as numbers. `place` is the key that names it."""
        if column in self._columns:
            return self
        if self._table.find(column) is None and column not in self._defaults:
            cause = f"the products have no column {column!r}; {suggestion(column, self._table.headers)}"
            raise InputError(cause, place=place)
        given = _given(self._table, column)
        filled = _filled(column, given, self._defaults)
        return replace(self, _given={**self._given, column: given}, _columns={**self._columns, column: filled})

    def numbers_for(self, key: str, given: Any) -> np.ndarray:
        """The value of a key that takes a number, an array, a Series by name, or the name of a column."""
        if isinstance(given, str):
            if given not in (columns := self.complete_columns()):
                raise InputError(f"{key} {self.why_not_given(given)}")
            return columns[given]
        try:
            values = np.asarray(_by_name(given, list(self.names)), float)
        except (TypeError, ValueError):
            raise InputError(f"{key} should be a number, an array or a column's name, not {given!r}") from None
        if np.isnan(values).any():
            raise InputError(f"{key} is or holds NaN; give a number")
        return values

    def without(self, columns: Collection[str]) -> "Products":
        given, filled = (
            {name: values for name, values in each.items() if name not in columns}
            for each in (self._given, self._columns)
        )
        return replace(self, _given=given, _columns=filled)

    def for_built_in_model(self) -> "Products":
        return replace(self, _unreadable=None, _may_lack_prices=False).checked()

    def without_limits(self) -> "Products":
        """For a model that says for itself what its orders may be."""
        return self.with_columns(**{name: _filled(name, np.full(len(self), np.nan), {}) for name in LIMIT_COLUMNS})

    def warn_if_idle(self, key: str) -> None:
        """Say so if `key` is a default that no product takes."""
        column = key.removeprefix("defaults.")
        if column != key and not np.isnan(self._given[column]).any():
            warn(f"{key} changes nothing, as every product gives its own; set products.{column} instead")

    def checked(self) -> "Products":
        for column in () if self._may_lack_prices else ("price", "cost"):
            self.need(column, "every product needs one")
        for fault in self._faults():
            self.forbid(*fault)
        return self

    def _faults(self) -> Iterator[tuple[np.ndarray, str, str]]:
        """What `forbid` takes, for each rule that the numbers must keep."""
        yield (
            (self["salvage"] >= self["cost"]) & (self._unreadable is None),  # A user's model may have other costs.
            "salvage",
            "salvage {salvage:g} is not below cost {cost:g}, so ordering more could never lose money; lower it",
        )
        for column in _FRACTIONS:
            yield self[column] > 1, column, f"{{{column}:g}} is above 1; give a fraction, 0 to 1"


def read_product_key(key: str, names: Sequence[str], columns: Collection[str], place: str) -> tuple[np.ndarray, str]:
    """The products and the column that a key means: `products.price` is all of them, `products.navy.price` one."""
    name, _, column = key.removeprefix("products.").rpartition(".")
    check_keys([column], columns, place)
    name = name if name in names else name.strip('"')
    if name and name not in names:
        raise InputError(f"{name!r} is not a product; {suggestion(name, names)}", place=place)
    return np.array([name in ("", each) for each in names]), column


def read_products(
    data: Any,
    defaults: Mapping[str, Any],
    keep_own: bool = False,
    named: Collection[str] = (),
    may_lack_prices: bool = False,
    passes_on: bool = False,
) -> Products:
    """With `keep_own`, columns and defaults that jaxnv does not know are kept, for a user's model to read.

    `named` are the columns that the problem's keys name, such as a resource's, which may be called anything. If the
    problem `passes_on` the other columns to its purchase orders, there is no warning that they are unused.
    """
    if isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values()):
        data = [data]  # a single product
    elif isinstance(data, Mapping) and np.ndim(data.get("name", "")) == 1:
        data = {column: _by_name(values, list(data["name"])) for column, values in data.items()}
    if not isinstance(defaults, Mapping):
        raise InputError(f"should be a dict of product columns, not {defaults!r}", place="defaults")
    table = only_products(Table.of(data, "products"), defaults)
    if len(table) == 0:
        table.fail("there are no products; list at least one")
    try:
        limits.check_size(len(table))
    except InputError as error:
        table.fail(error.cause)
    own: dict[str, np.ndarray] = {}
    unknown, unreadable = _unknown_headers(table), None
    if keep_own:
        own, unreadable = _own_columns(table, unknown, defaults)
    else:
        _check_unknown(
            table, [header for header in unknown if folded(header) not in (CATEGORY, *map(folded, named))], passes_on
        )
        check_keys(defaults, (*COLUMNS[1:], SUPPLIER, *named), "[defaults]")
    names = tuple(table.names("name"))
    given = {column: _given(table, column) for column in _WHEN_ABSENT if column not in REPLENISHMENT_COLUMNS}
    given |= {column: _given_if_readable(table, column) for column in REPLENISHMENT_COLUMNS} | own
    columns = {column: _filled(column, values, defaults) for column, values in given.items()}
    for column in REPLENISHMENT_COLUMNS * keep_own:  # To a user's model these are its own, and are never made up.
        if column not in defaults:
            columns[column] = given[column]
    return Products(names, given, dict(defaults), table, columns, unreadable, may_lack_prices).checked()


def only_products(table: Table, defaults: Mapping[str, Any]) -> Table:
    """Without totals and notes, and without the row labels of pandas or R, unless those are the names."""
    if isinstance(table, _OnlyProducts) or not len(table):
        return table
    table = _without_row_numbers(table)
    if table.find("name") is not None:
        table = without_footers(table, ["price", "cost"], has_default="price" in defaults)
    return _OnlyProducts(**{field.name: getattr(table, field.name) for field in fields(table)})


def _without_row_numbers(table: Table) -> Table:
    """Text among the row labels stays: it may be a total's label, a note, or the products' names."""
    count = sum(1 for _ in itertools.takewhile(re.compile(_ROW_LABELS).fullmatch, table.headers))
    if not count:
        return table
    frame, numbered = table.frame.copy(), [table.texts(at).str.fullmatch(r"\d*") for at in range(count)]
    if table.find("name") is None and not numbered[-1].all():
        frame.columns = [*table.headers[: count - 1], "name", *table.headers[count:]]
        numbered.pop()
    for at, is_number in enumerate(numbered):
        frame.isetitem(at, table.texts(at).mask(is_number))
    return replace(table, frame=frame)


def _by_name(values: Any, names: list[Any]) -> Any:
    """A Series that is labelled with the products' names is read by them, not by position."""
    if isinstance(values, pd.Series) and not is_unlabelled(values.index) and values.index.is_unique:
        return values.reindex(names).to_numpy() if set(values.index) <= set(names) else values
    return values


def _unknown_headers(table: Table) -> list[str]:
    for column in COLUMNS:
        if column not in REPLENISHMENT_COLUMNS and [folded(header) for header in table.headers].count(column) > 1:
            table.fail("appears more than once; keep one", column=column)
    return [
        header for header in table.headers if not re.fullmatch(_ROW_LABELS, header) and folded(header) not in COLUMNS
    ]


def _own_columns(
    table: Table, headers: list[str], defaults: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Those that hold numbers or flags, and why each of the rest does not. That matters only if the model reads it."""
    columns = {str(column): np.full(len(table), np.nan) for column in defaults if column not in _WHEN_ABSENT}
    unreadable = {}
    for header in headers:
        at = table.headers.index(header)
        texts = table.texts(at).str.casefold()
        try:
            if headers.count(header) > 1:
                table.fail("appears more than once; keep one", column=header)
            flags = texts.isin(["", "true", "false", "yes", "no"]).all()
            columns[header] = (
                texts.map(_FLAGS).to_numpy(float) if flags else table.numbers(at, blanks=True, signed=True)
            )
        except InputError as error:
            unreadable[header] = ": ".join(
                filter(None, (error.place, error.cause.removesuffix("; write it like 1234.5")))
            )
            columns.pop(header, None)  # A default must not stand in for what could not be read.
    return columns, unreadable


def _check_unknown(table: Table, unknown: list[str], passes_on: bool) -> None:
    """A planner's own columns are welcome, but a misspelt one must not pass as one of them."""
    _check_misspelt(table, unknown, [column for column in COLUMNS if column not in LATER_COLUMNS])
    if passes_on:  # One that holds only numbers may still have been meant for jaxnv.
        unknown = [header for header in unknown if folded(header) != SUPPLIER and _holds_amounts(table, header)]
    if unknown:
        warn(f"{table.source or table.title}: columns that jaxnv does not use: {listing(unknown)}")


def _holds_amounts(table: Table, header: str) -> bool:
    is_code = re.search(r"code|sku|ean|upc|gtin|ref|art|num|nr|no\b|id\b", header, re.IGNORECASE)
    return not is_code and not np.isnan(table.numbers_or_nan(table.headers.index(header))).all()


def _check_misspelt(table: Table, unknown: list[str], columns: Sequence[str]) -> None:
    absent = [column for column in columns if table.find(column) is None]
    for header in unknown:
        if match := nearest(folded(header), absent, likeness=0.8):
            match = "holding_cost" if folded(header).startswith("storage") else match
            table.fail(f"unknown column; did you mean {match!r}? If not, rename or remove it", column=header)


def _given_if_readable(table: Table, column: str) -> np.ndarray:
    try:
        return _given(table, column)
    except InputError:
        return np.full(len(table), np.nan)


def _filled(column: str, given: np.ndarray, defaults: Mapping[str, Any]) -> np.ndarray:
    fallback = (
        _checked(column, defaults[column], f"[defaults] {column}")
        if column in defaults
        else _WHEN_ABSENT.get(column, np.nan)
    )
    values = np.where(np.isnan(given), fallback, given).astype(bool if column == "required" else float)
    values.setflags(write=False)
    return values


def _checked(column: str, value: Any, place: str) -> float:
    """One value for a column, from outside the table."""
    if column == "required":
        if str(value).casefold() not in _FLAGS:
            raise InputError(f"should be true or false, not {value!r}", place=place)
        return _FLAGS[str(value).casefold()]
    own = column not in _WHEN_ABSENT
    lowest = -limits.MAGNITUDE if own or column in _SIGNED else 0
    highest = 1 if column in _FRACTIONS else limits.MAGNITUDE
    if (isinstance(value, bool) and not own) or not isinstance(value, numbers.Real):
        raise InputError(f"should be a number, not {value!r}", place=place)
    if not lowest <= float(value) <= highest:
        raise InputError(f"should be from {lowest:g} to {highest:g}, not {value!r}", place=place)
    return float(value)


def _given(table: Table, column: str) -> np.ndarray:
    if table.find(column) is None:
        return np.full(len(table), np.nan)
    if column in REPLENISHMENT_COLUMNS:
        return table.periods(column)
    if column in ("price", "cost", "salvage", "holding_cost"):
        table.warn_of_signs(column, "%", "which were read as amounts of money, not as parts of the price")
    if column != "required":
        return table.numbers(column, blanks=True, signed=column in _SIGNED)
    texts = table.texts(column)
    for row, text in enumerate(texts):
        if text and text.casefold() not in _FLAGS:
            table.fail(f"should be true or false, not {text!r}", row, column)
    return np.array([_FLAGS.get(text.casefold(), np.nan) for text in texts], float)
