"""Which column tells a chain's shops apart."""

from collections.abc import Sequence

from jaxnv.demand.history.layout.columns import Column
from jaxnv.demand.history.layout.draft import Draft
from jaxnv.demand.history.layout.unit import holds_units

_MAY_BE_OUTLETS = (None, "index", "region", "category", "name", "attribute", "person")
_MOST_UNNAMED = 50
_FEW = 5  # Up to this number of rarely seen names could be stalls that open one day a week, and not customers.


def find_named_outlet(draft: Draft) -> None:
    if "outlet" in draft.roles:
        return
    named = [
        column
        for column in draft.free
        if column.meaning == "outlet" and (column.kind == "text" or (column.is_whole and column.generic))
        if len(column.texts) > 1 or len(draft.table.distinct(column.position)[1]) > 1
    ]
    draft.roles["outlet"] = sorted(named, key=lambda column: -len(column.texts))[:1]


def completing_key(draft: Draft, columns: Sequence[Column]) -> list[Column]:
    """Whatever it is called, one that tells apart the rows of a period and a product."""
    usable = (column for column in columns if column.is_key and column.meaning in _MAY_BE_OUTLETS)
    others = draft["product"] + draft["outlet"]
    if draft.keys.count(*others, period=True) > 0.75 * len(draft.keys):
        return []  # a row or two that repeat are more likely slips
    found = (column for column in usable if not column.counts_rows and draft.keys.completes(column, others))
    return [column for column in found if column.blank_share < 0.1][:1]


def unnamed_outlet(draft: Draft) -> list[Column]:
    keys = completing_key(draft, [column for column in draft.free if not holds_units(column)])
    return [column for column in keys if not are_customers(draft, column)]


def are_customers(draft: Draft, key: Column) -> bool:
    """An outlet sells in most periods. A customer comes now and then."""
    keys = draft.keys
    visits = keys.count(key, period=True) / (keys.count(key) * keys.count(period=True))
    return key.meaning == "person" or (visits < 0.5 and keys.count(key) > _FEW)


def splitting_every_period(draft: Draft) -> list[Column]:
    """Among till lines, one with an unknown name and a few values, of which nearly every period has all."""
    keys, product = draft.keys, draft["product"][0]
    return [
        column
        for column in (draft.free if keys.repeats(*draft["product"]) else [])
        if column.meaning is None and column.is_key and not column.is_binary and not holds_units(column)
        if 1 < keys.count(column) <= _MOST_UNNAMED and not keys.determines(product, column)
        if keys.count(column, period=True) >= 0.8 * keys.count(column) * keys.count(period=True)
    ][:1]
