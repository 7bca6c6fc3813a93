"""A table with a column for each product, and a row for each period or each receipt."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxnv.demand.history.keys import Shape
from jaxnv.demand.history.layout.columns import MONEY, Column
from jaxnv.demand.history.layout.draft import Draft, Layout, as_role
from jaxnv.demand.history.layout.movement import find_movement
from jaxnv.demand.history.layout.outlet import are_customers, completing_key, find_named_outlet
from jaxnv.demand.history.layout.quantity import named_quantities
from jaxnv.errors import Reading, listing

_ABOUT_SALES = (*MONEY, "stock", "derived", "feature")
_VALUE = (" value", " amount", " wert")  # as in "rye value" beside "rye"
_ROWS_FOR_TOTALS = 60
_MOST_FOR_TOTALS = 600  # columns; the search for totals grows with their square


def columns_of_labels(draft: Draft) -> list[Column]:
    found = (draft.table.find(label) for label in draft.labels or ())
    return [draft.columns[at] for at in found if at is not None]


def is_wide(draft: Draft, candidates: Sequence[Column]) -> bool:
    """For a table in which no column is called like a product or holds one, though `candidates` behave like one."""
    if draft.labels is not None:
        return True  # and the message will name a product that has no column
    free, keys, outlet = draft.free, draft.keys, draft["outlet"]
    products, counted = product_columns(free), named_quantities(free)
    one_series = bool(counted) and products == counted
    if draft.stamps is not None and keys.repeats():
        if candidates:
            return False
        if not (one_series or (counted and keys.repeats(*outlet) and not draft.is_till)):
            return True
        # One quantity in several rows of a period: the rows are of different products, or else of different shops.
        ids = [each for each in free if each.is_key and each.meaning in (None, "region", "attribute")]
        ids = [column for column in ids if not column.is_binary and not keys.numbers_the_rows(column)]
        candidates = [column for column in ids if keys.completes(column, outlet)] or ids + outlet
    elif not products or (one_series and candidates and keys.count(candidates[0]) == 1):
        return not candidates
    elif not one_series:
        return True
    if candidates:
        whole = Reading(f"the products are the columns {_some(products)}", {"demand.shape": "wide"})
        draft.ask("it is not clear which column names the products", [*as_role("product", candidates), whole])
    return True


def as_wide(draft: Draft, supposed: Column) -> list[Reading]:
    """The reading in which the `supposed` column of products is something else, if the table has one."""
    products, keys = product_columns(draft.free), draft.keys
    outlet = {"demand.columns.outlet": supposed.header} if keys.repeats() and not keys.repeats(supposed) else {}
    shape = "receipts" if keys.repeats() and not outlet else "wide"
    meaning = f"the products are the columns {_some(products)}"
    return [Reading(meaning, {"demand.shape": shape, **outlet})] * (len(products) > 1)


def _some(columns: Sequence[Column]) -> str:
    return listing((column.header for column in columns), 3)


def describe(draft: Draft) -> Layout:
    """Once the column of periods, if there is one, is chosen."""
    find_named_outlet(draft)
    shape = draft.history.shape
    if draft.stamps is not None and len(draft.stamps.labels) < len(draft.table):
        find_movement(draft)
        found = _with_repeated_periods(draft)
        shape = shape or found
    if draft.labels is None:
        draft.values = product_columns(draft.free)
        if not draft.values and (takings := [column for column in draft.free if column.is_money]):
            if draft.history.shape is None:
                reading = Reading(
                    "each is a product's takings, and the plan is in money", {"demand.shape": shape or "wide"}
                )
                draft.ask(f"has no column of units, but only of money ({_some(takings)})", [reading])
            draft.values = takings
        if not draft.values:
            draft.ask(
                "no products were found", as_role("product", [each for each in draft.free if each.kind == "text"])
            )
    if shape == "receipts" and draft.stamps is None:
        draft.ask("receipts need a column of dates, and none was found")
    return draft.finished(shape or "wide", draft.stamps)


def _with_repeated_periods(draft: Draft) -> Shape:
    """The rows of one period may be outlets or receipts. Or the labels only recur, as weekdays and months do."""
    assert draft.stamps is not None
    history, period = draft.history, draft["period"]
    if not draft["outlet"] and "outlet" not in draft.given and history.shape is None:
        unused = [column for column in draft.free if column.kind == "text" or draft.labels is not None]
        draft.roles["outlet"] = completing_key(draft, unused)
        if any(are_customers(draft, column) for column in draft["outlet"]) and history.weight is None:
            draft.roles["outlet"] = []
            return "receipts"
    if not draft.keys.repeats(*draft["outlet"], *draft["movement"]):
        return "wide"
    dated = np.mean(~np.isnat(draft.stamps.days)[draft.stamps.codes]) > 0.5
    if dated and (len(period) != 2 or period[0].kind == "date"):
        return "receipts" if draft.is_till and history.group != "none" and history.weight is None else "wide"
    if "outlet" not in draft.given:
        draft.roles["outlet"] = []
    if len(period) > 1 and "period" not in draft.given:
        draft.stamps, draft.roles["period"] = None, []
    return "wide"


def product_columns(columns: Sequence[Column]) -> list[Column]:
    """The numeric ones that are not totals, money, weather or the like."""
    numeric = [column for column in columns if column.kind == "number" and not column.counts_rows]
    named = [column for column in numeric if not column.generic or len(column.words) == 1]
    stems = {_stem(column.words) for column in named if column.meaning not in _ABOUT_SALES}
    products = [column for column in named if not column.has_currency and not _is_about_sales(column, stems)]
    derived = _totals(numeric) | _takings(products)
    products = [column for column in products if column not in derived]
    # Beside one column of sales, numbers that are no counts and do not add up to it are more likely its features.
    counted = named_quantities(numeric)
    if counted and not counted[0].has_cents and not any(each.is_whole and not each.is_binary for each in products):
        parts = sum(np.nan_to_num(column.values) for column in products)
        if not np.allclose(parts, np.nan_to_num(counted[0].values), rtol=0.01):
            return counted
    return products or counted or [column for column in named if column.has_currency]


def _totals(columns: Sequence[Column]) -> set[Column]:
    """Those that are the sum of others in nearly every row: their neighbours, or any if they are called totals."""
    if len(columns) < 3 or len(columns) > _MOST_FOR_TOTALS:
        return set()
    values = np.nan_to_num(np.array([column.values[:_ROWS_FOR_TOTALS] for column in columns]))
    running, totals = np.vstack([0 * values[0], values.cumsum(axis=0)]), set()
    for at, (column, own) in enumerate(zip(columns, values, strict=True)):
        sums = [running[at] - running[: max(at - 1, 0)], running[at + 3 :] - running[at + 1], running[-1:] - own]
        if column.meaning == "total":
            others = np.delete(values, at, axis=0)
            parts = np.linalg.lstsq(others.T, own)[0] > 0.5
            sums += [others[parts].sum(axis=0, keepdims=True)] * int(parts.sum() > 1)
        # A slow seller matches by chance on its many days of zero, and a copy of one column is no total.
        sold, least = own != 0, 2 if column.meaning == "total" else 5
        equal = np.isclose(np.vstack(sums), own)
        matches = (equal.mean(axis=1) >= 0.9) & (equal[:, sold].sum(axis=1) >= max(0.9 * sold.sum(), least))
        if matches.any() and np.ptp(own) and (values == own).all(axis=1).sum() == 1:
            totals.add(column)
    return totals


def _takings(columns: Sequence[Column]) -> set[Column]:
    """Those in cents that are a column of counts times one price."""
    if len(columns) > _MOST_FOR_TOTALS:
        return set()
    first_rows = {column: np.nan_to_num(column.values[:_ROWS_FOR_TOTALS]) for column in columns}
    counts = [units for column, units in first_rows.items() if column.is_whole and len(np.unique(units)) >= 4]
    return {
        column
        for column, money in first_rows.items()
        if column.has_cents and money.any()
        if any(np.allclose(money, units * (money @ units) / (units @ units), rtol=0, atol=0.011) for units in counts)
    }


def _stem(words: str) -> str:
    return re.sub(r"sales|units|qty|sold|demand|\W", "", words)


def _is_about_sales(column: Column, stems: set[str]) -> bool:
    """As "rye waste" and "heavy rain" are, though "beef stock" and "rain jacket" may be products."""
    if column.meaning not in _ABOUT_SALES and not column.words.endswith(_VALUE):
        return False
    words = column.words.split()
    spans = itertools.combinations(range(len(words) + 1), 2)
    of_a_product = any("".join(words[start:end]) in stems for start, end in spans if end - start < len(words))
    if column.meaning not in _ABOUT_SALES:
        return of_a_product
    return column.meaning in MONEY or of_a_product or column.is_binary or not column.is_whole
