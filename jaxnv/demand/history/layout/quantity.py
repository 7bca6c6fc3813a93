"""Which column counts the units sold, and which hold money."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import MONEY, Column
from jaxnv.demand.history.layout.draft import Draft, as_role
from jaxnv.demand.history.vocabulary import movement_of, read_name
from jaxnv.errors import AmbiguityError, Reading

_MOST_MEASURES = 12
_EACH_LINE = Reading("each line is one unit", {"demand.shape": "lines"})


def named_quantities(columns: Sequence[Column]) -> list[Column]:
    """The best of those that are called like one. More than one is a tie between columns that differ."""
    best = max(map(_rank, columns), default=0)
    tied = [column for column in columns if best and _rank(column) == best]
    return tied[:1] + [other for other in tied[1:] if not np.array_equal(other.values, tied[0].values, equal_nan=True)]


def _rank(column: Column) -> float:
    """Above 0 if it is called like one, and higher the more plainly."""
    if column.meaning not in ("quantity", "count") or column.kind not in ("number", "empty") or column.has_currency:
        return 0
    if column.meaning == "count":
        return 1.5 if column.says("sales|y") else 1 - 0.2 * (not column.generic)
    if column.words == "demand":
        return 6
    of_the_sale = column.says("sold|sales|net|demand|verkauft") - column.says("ordered|purchased|per|pack|case|box")
    return (
        3
        + of_the_sale / 2
        - 0.2 * (not column.generic)
        - 1.2 * column.says("liters|litres|gallons|kg|kilos?|ml|lbs?|oz")
    )


def choose_quantity(draft: Draft, columns: Sequence[Column], till: bool, others: Sequence[Reading]) -> list[Column]:
    """None at all if each line is one unit. `others` are readings of the table in which there is no such column."""
    keys, product = draft.keys, draft["product"][0]
    lines = [_EACH_LINE] * till
    numeric = [column for column in columns if column.kind == "number" and not column.counts_rows]
    unknown = [column for column in numeric if column.meaning in (None, "total") and not column.has_currency]
    unknown = [column for column in unknown if not column.says("id|code|key")]
    # On a till, an id or a size goes with the product, as a quantity does not.
    unknown = [column for column in unknown if not (till and len(keys) >= 20 and keys.determines(product, column))]
    if named := named_quantities(columns):
        if len(named) > 1:
            draft.ask("more than one column could be the quantity", as_role("quantity", named))
        if named[0].meaning == "count" and _may_be_money(draft, named[0], till):
            readings = as_role("quantity", [*(column for column in unknown if column.is_whole), named[0]]) + lines
            draft.ask(f"{named[0]!r} looks like money, and a plan needs the units sold", readings)
        return named
    counts = [column for column in unknown if column.meaning is None and not column.has_cents]
    counts = [column for column in counts if not column.is_binary] or counts
    if len(counts) == 1 and not till:
        return counts
    amounts = [column for column in numeric if column.meaning in ("price", "revenue") or column.has_currency] + unknown
    takings = [column for column in numeric if column.is_money or (column.meaning == "total" and column in unknown)]
    summed = [column for column in takings if _are_sums(draft, column)]
    if till and not counts and not summed and not any(_has_multiples(column, product) for column in amounts):
        return []
    if takings and not counts:
        _ask_of_takings(draft, takings, numeric, lines * (not summed) + list(others))
    readings = [*as_role("quantity", counts or unknown), *as_role("quantity", takings[:1]), *lines, *others]
    readings = readings or [_EACH_LINE]
    draft.ask(f"it is not clear which column holds the units sold of each {product!r}", readings)


def _are_sums(draft: Draft, money: Column) -> bool:
    """Whether each product has just one row in every period; or amounts that seldom recur, as its price would."""
    keys, product = draft.keys, draft["product"]
    products, periods = keys.count(*product), keys.count(period=True)
    one_each = not keys.repeats(*product) and len(keys) >= 0.95 * products * periods
    return len(keys) >= 5 * products and (one_each or keys.count(money, *product) > max(len(keys) / 2, 4 * products))


def _ask_of_takings(
    draft: Draft, takings: Sequence[Column], numeric: Sequence[Column], others: list[Reading]
) -> NoReturn:
    """With no column of units, a unit price gives them. Failing that, the plan can be made in money."""
    prices = [column for column in numeric if column.meaning == "price"]
    takings = [column for column in takings if column not in prices] or takings
    divided = [
        Reading(
            f"the units are {money!r} divided by {price!r}",
            {"demand.columns.quantity": money.header, "demand.columns.divided_by": price.header},
        )
        for money in takings[:2]
        for price in prices[:1]
        if money is not price
    ]
    question = f"has no column of the units sold of each {draft['product'][0]!r}, and {takings[0]!r} is money"
    draft.ask(question, [*divided, *as_role("quantity", takings), *others])


def _may_be_money(draft: Draft, column: Column, till: bool) -> bool:
    """For a name such as `sales`, which shops use for both."""
    keys, product = draft.keys, draft["product"][0]
    if column.kind == "empty" or column.words == "y":
        return False
    if column.has_cents or (column.says("amount|value") and (not column.is_whole or np.median(column.numbers) > 100)):
        return True
    for price in draft.columns:
        if price.meaning == "price" and price.kind == "number":
            priced = (price.values > 0) & (column.values > 0)
            units = column.values[priced] / price.values[priced]
            # A count is a multiple of a price of 2.50 one time in five, and of a price of 0.50 always.
            cents = np.maximum(np.round(100 * price.values[priced]), 1).clip(max=1e15).astype(np.int64)
            if np.prod(np.gcd(cents, 100) / cents) < 0.01 and np.allclose(units, np.round(units)):
                return True
    return till and len(keys) > 2 * keys.count(product) and keys.determines(product, column) and keys.count(column) > 1


def _has_multiples(money: Column, product: Column) -> bool:
    """Whether lines of one product often bring twice what others do, as they would for several units."""
    amounts = pd.Series(np.where(money.values > 0, money.values, np.nan))
    return bool((amounts >= 1.9 * amounts.groupby(product.codes).transform("min")).mean() > 0.1)


def refuse_mixed_measures(draft: Draft) -> None:
    """A report may give each product a row of units, a row of money and a row of stock."""
    for column in draft.free:
        if column.kind == "text" and len(column.texts) <= _MOST_MEASURES and column.position not in draft.filtered:
            # A ledger's deliveries and returns are settled later, with its other movements.
            measures = [text for text in column.texts if movement_of(text) in (None, "sale")]
            meanings = {name.meaning for name in map(read_name, measures) if name.generic}
            if len(meanings & {"quantity", "count", "stock", "derived", *MONEY}) > 1:
                readings = [Reading(f"{text!r}", {f"demand.where.{column.header}": text}) for text in column.texts]
                question = f"{column!r} shows that the rows hold different measures; choose the units sold"
                raise AmbiguityError(question, draft.table.source, draft.table.title, readings)


def find_money(draft: Draft) -> None:
    """The unit price, or else the revenue that gives it; and the unit cost."""
    if draft["divided_by"]:
        draft.roles.setdefault("price", draft["divided_by"])
    elif draft.in_money:
        return
    numeric = [each for each in draft.free if each.kind == "number" and not each.says("original|list|regular|base")]
    prices = [column for column in numeric if column.meaning == "price"]
    prices.sort(key=lambda column: not re.search("unit|each|sell", column.words))
    takings = [
        column
        for column in numeric
        if column.meaning == "revenue"
        or (column.meaning in ("count", "total") and (column.has_currency or not column.is_whole))
    ]
    costs = [column for column in numeric if column.meaning == "cost" and column.generic]
    if not draft.given & {"price", "revenue"} and not draft["price"]:
        if prices and not _is_for_the_line(draft, prices[0], by_name=False):
            draft.roles["price"] = prices[:1]
        elif not draft.values:
            draft.roles["revenue"] = [each for each in prices + takings if _is_for_the_line(draft, each, True)][:1]
    if costs and not _is_for_the_line(draft, costs[0], by_name=False):
        draft.roles.setdefault("cost", costs[:1])


def _is_for_the_line(draft: Draft, money: Column, by_name: bool) -> bool:
    """Whether it is steadier for each product once divided by the quantity. A column called `price` often is."""
    by_name = by_name or "total" in money.words
    if not draft["quantity"]:
        return by_name
    units, products = draft["quantity"][0].values, draft["product"][0].codes
    if not (sold := (units > 0) & (money.values > 0)).any():
        return by_name
    logs = pd.DataFrame(np.log([money.values[sold], money.values[sold] / units[sold]]).T)
    whole, each = (logs - logs.groupby(products[sold]).transform("median")).abs().mean()
    return by_name if np.isclose(whole, each) else bool(each < whole * (1 if by_name else 0.5))
