"""What is on the shelf and on order, once this period's delivery is in."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxnv.errors import InputError, counted, listing, nearest, suggestion, warn
from jaxnv.tables.footers import without_footers
from jaxnv.tables.products import Products
from jaxnv.tables.table import Table, as_text, folded, positions_among

STOCK_COLUMNS = ("name", "quantity", "arrives_in", "life_left")
_PLACE = "[replenishment] stock"
_OTHER_NAMES = {"arrives_in": r"^due|^eta\b|arriv|deliver", "life_left": r"expir|life|best.?before|(use|sell).?by"}
_ON_ORDER = r"on.?order|transit|incoming"


class Stock(NamedTuple):
    on_shelf: np.ndarray  # products × (the longest shelf life, or 1): by life left, oldest first
    on_order: np.ndarray  # products × periods from the next: the longest lead time − 1, or more if an order is late

    @classmethod
    def empty(cls, products: Products) -> "Stock":
        longest_life, longest_lead = int(shelf_slots(products).max()), int(products["lead_time"].max())
        return cls(np.zeros((len(products), longest_life)), np.zeros((len(products), max(longest_lead - 1, 0))))

    @classmethod
    def delivering(cls, each_period: np.ndarray, products: Products) -> "Stock":
        """With so much arriving now, and in each later period that an order placed now is too late for."""
        stock, lead = cls.empty(products), products["lead_time"]
        stock.on_shelf[np.arange(len(products)), shelf_slots(products) - 1] = each_period * (lead > 0)
        stock.on_order[:] = each_period[:, None] * (np.arange(1, 1 + stock.on_order.shape[1]) < lead[:, None])
        return stock


def shelf_slots(products: Products) -> np.ndarray:
    """Each shelf life. What keeps has one slot, as its age does not matter."""
    return np.where(np.isfinite(products["shelf_life"]), products["shelf_life"], 1).astype(int)


def read_stock(given: Any, products: Products, where: Mapping[str, Any]) -> tuple[Stock, list[str]]:
    """From a table, or else from `on_hand`. If it has a column that `where` names, only those rows count.

    It comes with a note on any columns that were not used, as one of them may tell stores apart.
    """
    stock, slots = Stock.empty(products), shelf_slots(products)
    if given is None:
        stock.on_shelf[np.arange(len(products)), slots - 1] = products["on_hand"]
        _warn_if_taken_as_fresh(products, np.flatnonzero(products["on_hand"]), "on_hand")
        return stock, []
    cause = "on_hand is given, and so is [replenishment] stock; keep one of the two"
    products.forbid(products["on_hand"] > 0, "on_hand", cause)
    table = _listed(given, products)
    notes = _checked_headers(table, list(where))
    if not len(table) and table.source:
        notes.append(f"{table.source}: lists no stock, so the shelf is taken as empty, with nothing on order")
    table = _where(table, where)
    if not len(table):
        return stock, notes
    product, quantity = _products_of(table, products), table.numbers("quantity")
    arrives_in, life_left = (_whole_periods(table, column) for column in ("arrives_in", "life_left"))
    arrives_in = np.nan_to_num(arrives_in)
    _check_times(table, products, product, quantity > 0, arrives_in, life_left)
    coming, here = (arrives_in > 0) & (quantity > 0), (arrives_in == 0) & (quantity > 0)
    np.add.at(stock.on_order, (product[coming], arrives_in[coming].astype(int) - 1), quantity[coming])
    slot = np.where(np.isnan(life_left), slots[product], life_left)[here].astype(int) - 1
    np.add.at(stock.on_shelf, (product[here], slot), quantity[here])
    _warn_if_taken_as_fresh(products, np.unique(product[here & np.isnan(life_left)]), table.source or _PLACE)
    return stock, notes


def stock_of_each(
    given: Any, products: Products, by: str, stores: list[str], where: Mapping[str, Any]
) -> dict[str, Table]:
    """Each store's rows, without the column that tells the stores apart."""
    table = _listed(given, products)
    for note in _checked_headers(table, [*where, by]):
        warn(note)
    table = _where(table, where)
    if table.find(by) is None:
        table.fail(f"has no column {by!r} to say which store holds what; add it")
    known = positions_among(table.texts(by), stores)
    for row in np.flatnonzero(np.array(known, int) < 0):
        label = table.texts(by).iloc[row]
        table.fail(f"{label!r} is not in the history; {suggestion(label, stores)}", int(row), by)
    others = np.arange(len(table.headers)) != table.position(by)
    return {store: table.rows(np.equal(known, at)).columns(others) for at, store in enumerate(stores)}


def _listed(given: Any, products: Products) -> Table:
    if isinstance(given, Mapping) and "name" not in given:
        raise InputError("should be a table with the columns 'name' and 'quantity'", place=_PLACE)
    table = Table.of(given, _PLACE)
    return without_footers(table, ["quantity"], products.names) if table.find("quantity") is not None else table


def _checked_headers(table: Table, used: list[str]) -> list[str]:
    """A misspelt `arrives_in` must not put a delivery on the shelf."""
    if not table.headers:
        return []
    for column in STOCK_COLUMNS[:2]:
        if table.find(column) is None:
            table.fail(f"the column {column!r} is missing; give that header to one of {listing(table.headers)}")
    absent = [column for column in STOCK_COLUMNS if table.find(column) is None]
    unknown = [
        header for header in table.headers if header and folded(header) not in map(folded, (*STOCK_COLUMNS, *used))
    ]
    for header in unknown:
        if match := nearest(folded(header), absent, likeness=0.7):
            table.fail(f"unknown column; did you mean {match!r}? If not, rename or remove it", column=header)
    for header in unknown:
        if re.search(_ON_ORDER, header, re.IGNORECASE):
            table.fail("give what is on order rows of its own, with an 'arrives_in', and remove this", column=header)
    table.refuse_other_names(unknown, _OTHER_NAMES)
    note = f"{table.source or _PLACE}: all rows are added up, whatever these unused columns hold: {listing(unknown)}"
    return [note] * bool(unknown)


def _where(table: Table, where: Mapping[str, Any]) -> Table:
    for column, value in where.items():
        if table.find(column) is not None:
            kept = np.array(positions_among(table.texts(column), [as_text(value)]), int) == 0
            if len(table) and not kept.any():
                warn(f"{table.source or _PLACE}: no row has {column} {as_text(value)!r}, so there is no stock")
            table = table.rows(kept)
    return table


def _products_of(table: Table, products: Products) -> np.ndarray:
    names = table.texts("name").tolist()
    positions = np.array(positions_among(names, products.names), int)
    for row in np.flatnonzero(positions < 0):
        cause = f"{names[row]!r} is not a product; {suggestion(names[row], products.names)}"
        table.fail(cause if names[row] else "the name is missing; give each row one", int(row), "name")
    return positions


def _whole_periods(table: Table, column: str) -> np.ndarray:
    if table.find(column) is None:
        return np.full(len(table), np.nan)
    periods = table.periods(column)
    for row in np.flatnonzero(periods % 1 > 0):
        table.fail(f"{periods[row]:g} is not a whole number of periods; round it", int(row), column)
    return periods


def _check_times(
    table: Table,
    products: Products,
    product: np.ndarray,
    held: np.ndarray,
    arrives_in: np.ndarray,
    life_left: np.ndarray,
) -> None:
    lead, life, dated = products["lead_time"][product], products["shelf_life"][product], ~np.isnan(life_left)
    for row in np.flatnonzero(held & (arrives_in > np.maximum(lead - 1, 0))):
        latest = "is on the shelf by now" if lead[row] <= 1 else f"arrives within {counted(lead[row] - 1, 'period')}"
        cause = (
            f"{arrives_in[row]:g} is later than the lead_time of {lead[row]:g} allows: an earlier order of "
            f"{products.names[product[row]]!r} {latest}. Count this period's delivery as 0"
        )
        table.fail(cause, int(row), "arrives_in")
    for wrong, cause in (
        (dated & np.isinf(life), "{name!r} has no shelf_life, and so keeps; give it one, or leave this blank"),
        (life_left > life, "{left:g} is longer than the shelf_life of {name!r}, which is {life:g}"),
        (life_left == 0, "0 means that this {name!r} has expired; remove the row, or put 1 if it sells this period"),
        (
            (arrives_in > 0) & (life_left < life),
            "a delivery of {name!r} has its whole shelf_life of {life:g} when it arrives; leave this blank",
        ),
    ):
        for row in np.flatnonzero(held & wrong):
            figures = {"name": products.names[product[row]], "left": life_left[row], "life": life[row]}
            table.fail(cause.format(**figures), int(row), "life_left")


def _warn_if_taken_as_fresh(products: Products, undated: np.ndarray, source: str) -> None:
    if names := [products.names[at] for at in undated if 1 < products["shelf_life"][at] < np.inf]:
        warn(f"{source}: the stock of {listing(names)} is taken as fresh; give its life_left in {_PLACE} if it is not")
