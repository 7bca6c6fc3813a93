"""The orders that were placed: what is still on its way, and how long each supplier has taken."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand.dates import DAY, NOT_A_DATE
from jaxnv.errors import counted, listing
from jaxnv.models.replenishment.stock import Stock, shelf_slots
from jaxnv.models.replenishment.timetable import Timetable
from jaxnv.problem.count.cells import read_days
from jaxnv.problem.count.locations import stores_of
from jaxnv.tables.products import Products
from jaxnv.tables.table import Table, as_text, positions_among

# For each role, the headers that are taken for it, with the likeliest first.
HEADERS = {
    "name": ("name", "product", "item", "sku"),
    "supplier": ("supplier", "vendor"),
    "units": ("units", "quantity", "qty"),
    "ordered": ("ordered", "ordered_on", "order_date", "date_ordered", "po_date"),
    "arrives": ("arrives", "due", "due_date", "expected", "expected_date"),
    "received": ("received", "received_on", "received_date", "date_received", "receipt_date"),
}
_OTHER_NAMES = {"received": r"receiv|receipt|delivered|arrived", "arrives": r"\bdue\b|expected|\beta\b|delivery.?date"}
DRAFT = "purchase order"  # the title of a table that jaxnv wrote, which planning again on its day replaces
_LONG_OVERDUE = 30 * DAY  # An order that has still not come by then is taken to have been cancelled.


@dataclass(frozen=True, eq=False)
class Placed:
    """`lines` has a column for each of `HEADERS`, with the `table` and the `row` that each came from.

    `is_followed` says whether its table records receipts, so that a line without one has not come.
    """

    tables: tuple[Table, ...]
    lines: pd.DataFrame

    @classmethod
    def of(cls, given: Any, order: str | None) -> "Placed":
        """`order` says whether dates have the day or the month first."""
        if isinstance(given, Placed):
            return given
        is_several = isinstance(given, list) and all(isinstance(each, Table | pd.DataFrame) for each in given)
        every = [Table.of(each, "[replenishment] orders") for each in (given if is_several else [given])]
        tables = tuple(table for table in every if len(table))
        frames = [_lines(table, order).assign(table=number) for number, table in enumerate(tables)]
        columns = [*HEADERS, "is_followed", "is_draft", "table", "row"]
        return cls(tables, pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns))

    def of_store(self, column: str, store: Any, renamed: Mapping[str, Any]) -> "Placed":
        """Another store's lines still show how long a supplier takes, and so do those of a table that names none."""
        is_own = np.ones(len(self.lines), bool)
        for number, table in enumerate(self.tables):
            if table.find(column) is not None:
                codes, texts = table.distinct(column)
                is_own[self.lines["table"] == number] = (stores_of(texts.tolist(), [as_text(store)], renamed) == 0)[
                    codes
                ]
        return replace(self, lines=self.lines.assign(units=self.lines["units"] * is_own))

    def check_stores(self, column: str, today: np.datetime64) -> None:
        """A line that may be on its way must not be counted in every store."""
        lines = self.lines[self.lines["received"].isna() & (self.lines["units"] > 0)]
        for number in lines["table"][~(lines["arrives"] < today)].unique():
            if self.tables[number].find(column) is None:
                self.tables[number].fail(f"has no column {column!r} to say which store each order is for; add it")

    def past_only(self) -> "Placed":
        return replace(self, lines=self.lines.assign(units=0.0))

    def before(self, eve: np.datetime64) -> pd.DataFrame:
        """Its lines, without the purchase orders that jaxnv wrote for the day that is being planned."""
        return self.lines[~(self.lines["is_draft"] & (self.lines["ordered"] > eve))] if len(self.lines) else self.lines


def _lines(table: Table, order: str | None) -> pd.DataFrame:
    found = {
        role: next((at for at in map(table.find, names) if at is not None), None) for role, names in HEADERS.items()
    }
    if found["ordered"] is None:
        table.position("ordered")
    if found["name"] is found["supplier"] is None:
        table.position("name")
    if table.title != DRAFT:
        others = [header for at, header in enumerate(table.headers) if at not in found.values()]
        table.refuse_other_names(others, {role: words for role, words in _OTHER_NAMES.items() if found[role] is None})
    dated = {role: at for role in ("ordered", "arrives", "received") if (at := found[role]) is not None}
    days = dict.fromkeys(("arrives", "received"), np.full(len(table), NOT_A_DATE))
    days |= dict(zip(dated, read_days(table, list(dated.values()), np.ones(len(table), bool), order), strict=True))
    texts = {role: "" if (at := found[role]) is None else table.texts(at).to_numpy() for role in ("name", "supplier")}
    units = np.full(len(table), np.nan) if found["units"] is None else table.numbers(found["units"], blanks=True)
    is_line = np.zeros(len(table), bool) | (texts["name"] != "") | (texts["supplier"] != "")
    for row in np.flatnonzero(is_line & np.isnat(days["ordered"]))[:1]:
        table.fail("the date is missing; fill it in, or remove the row", int(row), table.headers[dated["ordered"]])
    for role in dated:
        for row in np.flatnonzero(days[role] < days["ordered"])[:1]:
            cause = f"{days[role][row]} is before the order of {days['ordered'][row]}; correct it"
            table.fail(cause, int(row), table.headers[dated[role]])
    if table.title == DRAFT and table.find("cases") is not None and table.find("case_size") is not None:
        in_cases = table.numbers("cases", blanks=True) * table.numbers("case_size", blanks=True)
        for row in np.flatnonzero(np.abs(in_cases - units) > 1e-6 * (1 + units))[:1]:
            cause = f"its cases make {in_cases[row]:g} units, and it says {units[row]:g}; make the two agree"
            table.fail(cause, int(row), "units")
    is_followed, is_draft = not np.isnat(days["received"]).all(), table.title == DRAFT
    lines = pd.DataFrame(texts | days | {"units": units, "is_followed": is_followed, "is_draft": is_draft})
    return lines.assign(row=np.arange(len(table)))


def days_taken(lines: pd.DataFrame, whose: np.ndarray) -> dict[int, np.ndarray]:
    """The calendar days that each delivery took, by the number in `whose`. The lines of one delivery count once."""
    taken = lines.assign(whose=whose).dropna(subset="received").drop_duplicates(["whose", "ordered", "received"])
    taken = taken[taken["whose"] >= 0]
    days = (taken["received"] - taken["ordered"]).dt.days.clip(upper=limits.LEAD_TIME) if len(taken) else taken["whose"]
    return {int(str(number)): own.to_numpy() for number, own in days.groupby(taken["whose"])}


def with_orders_on_the_way(
    stock: Stock, placed: Placed, products: Products, timetable: Timetable, count_has_orders: bool
) -> tuple[Stock, list[str]]:
    """With the messages on what was taken to be coming."""
    days, eve = timetable.sourcing.days, timetable.sourcing.eve
    assert days is not None
    assert eve is not None
    lines, notes = placed.before(eve), list[str]()
    lines = lines[lines["received"].isna() & (lines["units"] != 0) & ((lines["name"] != "") | lines["units"].notna())]
    lines = lines[lines["ordered"].notna()]
    if lines.empty:
        return stock, []
    product, ordered = np.array(positions_among(lines["name"], products.names), int), _days(lines["ordered"])
    usual = np.maximum(days[timetable.usual_leads[0]] - days[0], 0 * DAY)[product]
    due = np.where(lines["arrives"].isna(), ordered + usual, _days(lines["arrives"]))
    is_overdue = (due <= eve) & lines["is_followed"].to_numpy(bool) & (due > eve - _LONG_OVERDUE)
    is_coming = (due > eve) | is_overdue
    for line in lines[is_coming & (product >= 0) & lines["units"].isna()].to_dict("records")[:1]:
        placed.tables[line["table"]].fail("it is still on its way, and has no units; fill them in", line["row"])

    for line in lines[is_coming & (lines["name"] == "")].to_dict("records")[:1]:
        placed.tables[line["table"]].fail("it is still on its way, and has no product's 'name'; add it", line["row"])

    def note(which: np.ndarray, message: str) -> None:
        if which.any():
            notes.append(f"[replenishment] orders: {message.format(listing(lines['name'][which].unique(), 5))}")

    note(is_coming & (product < 0), "left out, as they are not being planned: orders of {}")
    is_counted = (product >= 0) & (stock.on_order.sum(axis=1)[product] > 0)
    note(is_coming & is_counted, "the stock count says what is on order of {}, so these are not added to it")
    is_coming &= (product >= 0) & ~is_counted
    note(
        is_coming & count_has_orders & (due > days[0]),
        "the stock count has none on order of {}, and they are still taken to be coming; remove any that was cancelled",
    )
    note(is_coming & is_overdue, "overdue, and taken to come next period: {}; remove any that never will")
    arrives_in = np.where(is_overdue, 1, np.searchsorted(days, due))
    is_coming &= arrives_in <= limits.PERIODS_AHEAD
    if is_coming.any():
        now = int((is_coming & (arrives_in == 0)).sum())
        today = f"; the {counted(now, 'line')} due today {'is' if now == 1 else 'are'} added to the count" * bool(now)
        note(is_coming, f"{counted(is_coming.sum(), 'line')} still on the way ({{}}){today}")
    product, arrives_in, units = product[is_coming], arrives_in[is_coming], lines["units"].to_numpy(float)[is_coming]
    on_shelf = stock.on_shelf.copy()
    on_order = np.pad(stock.on_order, ((0, 0), (0, max(arrives_in.max(initial=0) - stock.on_order.shape[1], 0))))
    here = arrives_in == 0
    np.add.at(on_shelf, (product[here], shelf_slots(products)[product[here]] - 1), units[here])
    np.add.at(on_order, (product[~here], arrives_in[~here] - 1), units[~here])
    return Stock(on_shelf, on_order), notes


def _days(column: pd.Series) -> np.ndarray:
    return column.to_numpy().astype("datetime64[D]")
