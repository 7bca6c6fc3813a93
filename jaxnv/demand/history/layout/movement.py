"""Which column of a stock ledger tells its sales from its receipts, transfers and write-offs."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import Column
from jaxnv.demand.history.layout.draft import Draft
from jaxnv.demand.history.vocabulary import movement_of
from jaxnv.errors import Reading, listing

_MOST_KINDS = 12
_MAY_HOLD_KINDS = (None, "movement", "category", "receipt", "status", "stock", "attribute", "name", "quantity", "count")
_ARE_SOMETHING_ELSE = r"pay\w*|tender|method|size|colou?r|currency|uom|unit|stock status|in stock"
# Initials of "in" and "out", or of "purchase" and "sale", in several languages.
_INITIALS = (
    "e s",
    "i o",
    "a e",
    "+ -",
    "p s",
    "c v",
    "i r",
    "r s",
    "b s",
    "c d",
    "h s",
    "a z",
    "wa we",
    "gi gr",
    "pz wz",
)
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
        texts = texts.iloc[np.argsort(-np.bincount(codes), kind="stable")]
        kinds = {text: movement_of(text) for text in texts if text}
        found, restocks = set(kinds.values()), _restocking(draft, column, np.abs(units))
        plain = "receipt" in found and None not in found and len(found & {"sale", "issue"}) == 1
        # A café's "in" and "out" may say where its customers eat.
        if plain and (restocks or column.meaning == "movement" or not {"in", "out"} & set(map(str.casefold, kinds))):
            draft.roles["movement"] = [column]
            return
        by_words = bool(found & {"receipt", "other"}) and (bool(found & {"sale", "issue"}) or column.says("type"))
        by_name = column.meaning == "movement" and not found <= {"sale", "return"}
        if by_words or _are_initials(kinds) or by_name or restocks:
            _ask(draft, column, kinds, restocks)
            return
    if draft["quantity"]:
        _by_sign(draft, units)


def holds_movements(column: Column) -> bool:
    """By its values alone."""
    texts = column.texts
    return 1 < len(texts) <= _MOST_KINDS and (all(map(movement_of, texts)) or _are_initials(texts))


def _are_initials(texts: Iterable[str]) -> bool:
    return " ".join(sorted(text.casefold() for text in texts)) in _INITIALS


def _may_hold_kinds(draft: Draft, column: Column) -> bool:
    """A few values, of which a product has more than one."""
    if column.meaning not in _MAY_HOLD_KINDS or column.position in draft.filtered or column.says(_ARE_SOMETHING_ELSE):
        return False
    coded = column.meaning == "movement" or (column.meaning in (None, "category") and not draft.values)
    if not (column.kind == "text" or (coded and (column.is_whole or column.kind == "flag"))):
        return False
    keys, product = draft.keys, draft["product"]
    return len(column.texts) <= _MOST_KINDS and keys.count(column, *product) > keys.count(*product)


def _restocking(draft: Draft, column: Column, units: np.ndarray) -> list[str]:
    """The values whose rows look like deliveries: far fewer than a product's others, and adding up to as much."""
    keys, others = draft.keys, draft["product"] + draft["outlet"]
    codes, texts = keys.table.distinct(column.position)
    rows = pd.DataFrame({"product": keys.groups(*draft["product"]), "cell": keys.groups(*others, period=True)})
    found = []
    for code in np.flatnonzero(texts != ""):
        own, rest = (codes == code) & (units > 0), (codes != code) & (units > 0)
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
