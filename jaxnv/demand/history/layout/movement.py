"""Which column of a stock ledger tells its sales from its receipts, transfers and write-offs."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import Column
from jaxnv.demand.history.layout.draft import Draft
from jaxnv.demand.history.vocabulary import movement_of
from jaxnv.errors import Reading, listing

_MOST_KINDS = 12
_MAY_HOLD_KINDS = (None, "movement", "category", "receipt", "status", "stock", "attribute", "name", "quantity", "count")
_CALLED_A_KIND = r"type|kind|art|tipo|typ|tipus|soort|laji|jenis|sens|richt[iu]ng|irany|вид|тип|\w*(?:类型|区分|구분)"
_ARE_SOMETHING_ELSE = r"pay\w*|tender|method|size|colou?r|currency|uom|unit|stock status|in stock"
# Initials of "in" and "out", or of "purchase" and "sale", in several languages.
_INITIALS = "e s|i o|e a|+ -|p s|c v|r i|r s|b s|d c|z a|we wa|gr gi|pz wz"
_LEAST_NEGATIVES = 5


def find_movement(draft: Draft) -> None:
    """Once the products and their quantities are known. Words that are plain settle it; other signs raise a doubt."""
    if "movement" in draft.roles:
        return
    columns = [column for column in draft.free if _may_hold_kinds(draft, column)]
    if not (columns or draft["quantity"]):
        return
    table = draft.keys.table
    amounts = [
        np.nan_to_num(table.numbers_or_nan(each.position), posinf=0) for each in draft.values or draft["quantity"]
    ]
    units = np.sum(amounts, axis=0) if amounts else np.ones(len(table))
    for column in columns:
        codes, texts = draft.table.distinct(column.position)
        commonest = texts.iloc[np.argsort(-np.bincount(codes), kind="stable")]
        kinds = {text: movement_of(text) for text in commonest if text}
        restocks = _restocking(draft, column, np.abs(units))
        if _are_plain(column, kinds, bool(restocks)):
            draft.roles["movement"] = [column]
            return
        if restocks or _may_be_movements(column, kinds) or _balances(draft, column, np.abs(units)):
            _ask(draft, column, kinds, restocks)
            return
    if draft["quantity"]:
        _by_sign(draft, units)


def _are_plain(column: Column, kinds: dict[str, str | None], restocks: bool) -> bool:
    found = set(kinds.values())
    if None in found or len(found & {"sale", "issue"}) != 1 or not ("receipt" in found or found == {"sale", "return"}):
        return False
    # An order's status may be "received", and a café's "in" and "out" may say where its customers eat.
    unsure = column.meaning == "status" or {"in", "out"} & set(map(str.casefold, kinds))
    return restocks or column.meaning == "movement" or not unsure


def _may_be_movements(column: Column, kinds: dict[str, str | None]) -> bool:
    found = set(kinds.values()) - {"return"}
    if column.meaning == "movement" or _initial_for_out(kinds):
        return found != {"sale"}
    if found & {"sale", "issue"} and found & {"receipt", "other"}:
        return True
    # If one kind of row is called just "Sale", the others may well be something else.
    called_sales = any(kind in ("sale", "issue") and " " not in text for text, kind in kinds.items())
    return (called_sales or "receipt" in found) and len(found) > 1 and column.meaning != "status"


def _balances(draft: Draft, column: Column, units: np.ndarray) -> bool:
    """Over time, as much of each product comes in as goes out."""
    if len(column.texts) != 2 or not column.says(_CALLED_A_KIND):
        return False
    keys = draft.keys
    totals = pd.Series(units).groupby([keys.groups(*draft["product"]), keys.groups(column)]).sum().unstack(fill_value=0)
    return bool((totals.min(axis="columns") > 0.8 * totals.max(axis="columns")).mean() > 0.5)


def holds_movements(column: Column) -> bool:
    """By its values alone."""
    texts = column.texts
    return 1 < len(texts) <= _MOST_KINDS and (all(map(movement_of, texts)) or bool(_initial_for_out(list(texts))))


def _initial_for_out(texts: Collection[str]) -> str | None:
    """If they are such a pair."""
    typed = {text.casefold(): text for text in texts}
    return next((typed[pair[1]] for pair in map(str.split, _INITIALS.split("|")) if set(pair) == set(typed)), None)


def _may_hold_kinds(draft: Draft, column: Column) -> bool:
    """A few values, of which a product has more than one."""
    flags_receipts = column.meaning == "feature" and movement_of(column.header) == "receipt"
    named = column.meaning in _MAY_HOLD_KINDS or column.words == "art" or flags_receipts
    if not named or column.position in draft.filtered or column.says(_ARE_SOMETHING_ELSE):
        return False
    by_code = column.meaning in (None, "category") and not draft.values
    coded = column.meaning == "movement" or flags_receipts or (by_code and bool(draft["product"]))
    if not (column.kind == "text" or (coded and (column.is_whole or column.kind == "flag"))):
        return False
    keys, product = draft.keys, draft["product"]
    return len(column.texts) <= _MOST_KINDS and keys.count(column, *product) > keys.count(*product)


def _restocking(draft: Draft, column: Column, units: np.ndarray) -> list[str]:
    """The values whose rows look like deliveries: far fewer than a product's others, and adding up to as much."""
    keys, others = draft.keys, draft["product"] + draft["outlet"]
    codes, texts = keys.table.distinct(column.position)
    rows = pd.DataFrame({"product": keys.groups(*draft["product"]), "cell": keys.groups(*others, period=True)})
    found, moved = [], (units > 0) & (texts != "").to_numpy()[codes]  # A row of totals is of no kind.
    for code in np.flatnonzero(texts != ""):
        own, rest = (codes == code) & moved, (codes != code) & moved
        if not 2 <= own.sum() <= 0.7 * rest.sum() or not 0.4 <= units[own].sum() / units[rest].sum() <= 3:
            continue
        large, small = (pd.Series(units[each]).groupby(rows["product"].to_numpy()[each]).mean() for each in (own, rest))
        times = (large / small).dropna()
        # A promotion's days are few and large as well, but they have no ordinary row beside them.
        beside = rows["cell"][own].isin(rows["cell"][rest]).any()
        # So is the largest of several outlets, but that has a row in every period.
        seldom = own.sum() <= 0.7 * np.bincount(codes[rest]).max()
        if seldom and len(times) and times.median() >= (1.8 if beside else 4) and (beside or column.kind == "text"):
            found.append(texts.iloc[code])
    return found


def _ask(draft: Draft, column: Column, kinds: dict[str, str | None], restocks: list[str]) -> None:
    named = [text for text, kind in kinds.items() if kind == "sale"]
    named = named or [text for text, kind in kinds.items() if kind == "issue" or text == _initial_for_out(kinds)]
    possible = [text for text, kind in kinds.items() if kind in (None, "sale", "issue")] or list(kinds)
    likely = [text for text in possible if text not in restocks]
    choices = dict.fromkeys(map(tuple, filter(None, [named, likely[:1], likely, *([text] for text in possible)])))
    readings = [
        Reading(
            f"the sales are {listing(each)}",
            {"demand.columns.movement": column.header or [""], "demand.sold_as": list(each)},
        )
        for each in choices
        if len(each) < len(kinds)
    ]
    question = f"{column!r} ({listing(kinds, 4)}) may tell sales from deliveries and other movements of stock"
    draft.doubt(question, [*readings[:6], Reading("every row is a sale", {"demand.columns.movement": ""})])


def _by_sign(draft: Draft, units: np.ndarray) -> None:
    """Customers do not return half of what they buy."""
    (quantity,), negative, positive = draft["quantity"], units < 0, units > 0
    if negative.sum() >= _LEAST_NEGATIVES and -units[negative].sum() >= units[positive].sum() / 2:
        readings = [
            Reading("they are the sales, and the rest are deliveries", {"demand.columns.movement": quantity.header}),
            Reading("they are returns", {"demand.columns.movement": ""}),
        ]
        question = f"{negative.mean():.0%} of the values in {quantity!r} are negative"
        draft.doubt(question, readings if negative.sum() > positive.sum() else readings[::-1])
