"""Tell which shape a history has."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxnv.demand.history.keys import History
from jaxnv.demand.history.layout import across, long, wide
from jaxnv.demand.history.layout.draft import STANDARD, Draft, Layout
from jaxnv.demand.history.layout.outlet import find_named_outlet
from jaxnv.demand.history.layout.period import find_period
from jaxnv.demand.history.layout.product import product_candidates, take_product
from jaxnv.demand.history.layout.unit import with_units_apart
from jaxnv.tables.table import Table

# Shopify calls an order its "Name", and gives most of an order's fields on its first line only.
_SHOPIFY = {
    "period": ["created at"],
    "product": ["lineitem name"],
    "quantity": ["lineitem quantity"],
    "price": ["lineitem price"],
    "receipt": ["name"],
    "status": ["cancelled at", "canceled at", "financial status"],
}


def describe(table: Table, history: History, labels: Sequence[str] | None, reserved: Collection[str] = ()) -> Layout:
    """`labels` are the products' names, if they are known. `reserved` columns have some other use."""
    reserved = [*reserved, *history.stock_headers.values(), *filter(None, [history.weight])]
    draft, shape = Draft(with_units_apart(table), history, labels, reserved), history.shape
    named_long = bool(draft["product"] or draft["quantity"])
    if shape in ("wide", "receipts") or (shape is None and not named_long and _has_a_column_for_each(draft)):
        draft.values = wide.columns_of_labels(draft)
        find_period(draft, may_ask=labels is None)
        return wide.describe(draft)
    is_long = shape in ("long", "lines") or (shape is None and bool(draft["quantity"]))
    if not is_long and (run := across.find_periods(draft)):
        return across.describe(draft, run)
    _take_known_headers(draft)
    find_period(draft, may_ask=True)
    find_named_outlet(draft)
    if not draft["product"]:
        candidates, sure = product_candidates(draft)
        if not (sure or is_long) and wide.is_wide(draft, candidates):
            draft.values = wide.columns_of_labels(draft)
            return wide.describe(draft)
        take_product(draft, candidates)
    return long.describe(draft)


def _has_a_column_for_each(draft: Draft) -> bool:
    """Or for most of the products, in which case the message should name the one that is missing."""
    if draft.labels is None:
        return False
    found = [draft.table.find(label) is not None for label in draft.labels]
    standard = all(draft[role] or draft.table.find(header) is not None for role, header in STANDARD.items())
    return found[0] if standard else bool(np.mean(found) > 0.5)


def _take_known_headers(draft: Draft) -> None:
    by_words = {column.words: column for column in reversed(draft.free)}
    if draft.history.shape is None and {"lineitem name", "lineitem quantity"} <= {each.words for each in draft.columns}:
        for role, names in _SHOPIFY.items():
            if found := [by_words[name] for name in names if name in by_words]:
                draft.roles.setdefault(role, found)
    standard = {role: draft.table.find(header) for role, header in STANDARD.items() if role not in draft.roles}
    if None not in standard.values() and draft.history.shape != "lines":
        draft.roles |= {role: [draft.columns[at]] for role, at in standard.items() if at is not None}
        draft.given |= standard.keys()
