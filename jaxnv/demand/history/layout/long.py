"""A table with a row for each product and period, or for each line of a receipt."""

from jaxnv.demand.history.layout.columns import TIME_PARTS, Column
from jaxnv.demand.history.layout.draft import Draft, Layout, as_role
from jaxnv.demand.history.layout.movement import find_movement
from jaxnv.demand.history.layout.outlet import completing_key, splitting_every_period, unnamed_outlet
from jaxnv.demand.history.layout.quantity import choose_quantity, find_money, refuse_mixed_measures
from jaxnv.demand.history.layout.unit import find_unit
from jaxnv.demand.history.layout.wide import as_wide
from jaxnv.demand.history.vocabulary import undoes_a_sale
from jaxnv.errors import Reading

_MOST_STATES = 12


def describe(draft: Draft) -> Layout:
    """Once the columns of periods and products are chosen."""
    product, period, guessing = draft["product"], draft["period"], draft.history.shape is None
    if draft.stamps is None:
        counters = [column for column in draft.free if column.is_key and column.meaning in (None, "index", "weekday")]
        draft.ask(f"has a column of products, {product[0]!r}, but none of dates was found", as_role("period", counters))
    repeats = draft.keys.repeats(*product, *draft["outlet"])
    if repeats and "period" not in draft.given and period[0].kind != "date":
        _ask_if_too_coarse(draft)
    if draft.history.shape == "lines":
        draft.roles["quantity"] = []
    elif "quantity" not in draft.roles and any((column.numbers < 0).any() for column in draft["movement"]):
        draft.roles["quantity"] = draft["movement"]  # Its sign tells the sales.
    elif "quantity" not in draft.roles:
        if repeats:
            refuse_mixed_measures(draft)
        draft.roles["quantity"] = _quantity(draft, repeats)
    find_unit(draft)
    find_movement(draft)
    if guessing and "status" not in draft.roles:
        draft.roles["status"] = [
            each for each in draft.free if _is_status(each, draft.is_till) and each.position not in draft.filtered
        ]
    if not draft["outlet"] and "outlet" not in draft.given:
        draft.roles["outlet"] = unnamed_outlet(draft) or splitting_every_period(draft)
    if draft.labels is None:  # only a product table that is still to be written has a use for prices
        find_money(draft)
    draft.fill_from_first_lines("outlet")
    draft.fill_from_first_lines("status")
    return draft.finished("long" if draft["quantity"] else "lines", draft.stamps)


def _ask_if_too_coarse(draft: Draft) -> None:
    """A product has several rows in a period that is no date. They may be sales of one period, or periods."""
    period, coarser = draft["period"], TIME_PARTS[: TIME_PARTS.index("weekday")]
    finer = [column for column in draft.free if column.kind == "weekday" or column.meaning in (*coarser, "weekday")]
    finer = [column for column in finer if draft.keys.count(column, period=True) > draft.keys.count(period=True)]
    joined = [[*(each.header for each in period), column.header] for column in finer]
    readings = [Reading(f"a period is one {' and '.join(each)}", {"demand.columns.period": each}) for each in joined]
    if finer or period[-1].kind in ("weekday", "time") or period[-1].meaning == "year":
        summed = Reading(
            f"the rows of one {period[-1]!r} are summed", {"demand.columns.period": [c.header for c in period]}
        )
        draft.ask(f"{period[-1]!r} does not say on which date each sale was made", [*readings, summed])


def _quantity(draft: Draft, repeats: bool) -> list[Column]:
    numeric = [column for column in draft.free if column.kind == "number"]
    key = [] if draft.is_till or len(numeric) < 2 else completing_key(draft, draft.free)
    if not key and not draft.is_till and len(numeric) == 1:
        key = completing_key(draft, [column for column in draft.free if column.kind == "text"])
    only_ids = all(
        column.meaning in ("person", "receipt", "product", "index", "outlet", *TIME_PARTS) for column in numeric
    )
    till = draft.is_till or (repeats and not key) or only_ids
    otherwise = [] if "product" in draft.given else as_wide(draft, draft["product"][0])
    return choose_quantity(draft, [column for column in draft.free if column not in key], till, otherwise)


def _is_status(column: Column, till: bool) -> bool:
    """Whether it says that a line was cancelled or refunded; or, on a till, whether it may come to."""
    if column.meaning == "cancelled":
        return till and (column.is_binary or column.kind in ("date", "empty"))
    if column.kind != "text" or not (column.meaning in ("status", "movement", None) or column.says("type")):
        return False
    undoings = set(map(undoes_a_sale, column.texts)) - {None} if len(column.texts) <= _MOST_STATES else set()
    # In Spanish, an invoice that is "cancelada" may have been paid, so a column of no known name must show returns.
    return "return" in undoings if column.meaning is None else bool(undoings) or (till and column.meaning == "status")
