"""Which of a sales file's unused columns says when a product ran out."""

import re

import numpy as np

from jaxnv.demand.history.details import EACH_PRODUCT, values_of
from jaxnv.demand.history.layout.columns import columns_of
from jaxnv.demand.history.sales import Sales
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.errors import AmbiguityError, InputError, Reading

# The first match gives the roles that a name could have.
_ROLES = {
    r"sold ?out|out of stock|stock ?outs?\b|\boos\b|ausverkauft": ("sold_out",),
    r"\bin ?stock\b|\bavailab": ("in_stock", "stock"),
    r"wast|left|unsold|closing|ending|end of|remaining|discard|binned|spoil|retour|rest\b": ("left_over",),
    r"opening|start|begin|baked|produced|made|prepared|delivered|supplied|geliefert": ("stock",),
    r"\bstock(ed)?\b|inventory|on hand|bestand": ("stock", "left_over"),
    r"\breturn": ("left_over",),
}
_MEANINGS = {
    "stock": "the units on sale in the period",
    "left_over": "the units left at its end, so that 0 means sold out",
    "sold_out": "whether it sold out",
    "in_stock": "whether it was on sale",
}
_NOT_UNITS = r"value|cost|amount|price|rate|percent|pct|reorder|safety|code|id|days|date"
_LEAST_PERIODS = 20
_SELDOM = 0.02  # A stock column that is 0 despite sales in this fraction of the rows is not an opening stock.
_MOSTLY = 0.75  # A column that is 0 in a larger fraction of the rows is unlikely to count leftovers.


def stock_column(sales: Sales, names: list[str]) -> dict[str, str]:
    """As an entry of `[demand] columns`, if there is one. Where it is not sure, it asks."""
    layout = sales.layout
    if layout.shape not in ("long", "wide") or layout["receipt"] or sales.stamps is None:
        return {}
    if len(sales.stamps.labels) < _LEAST_PERIODS:
        return {}
    doubts: list[tuple[str, str]] = []
    for header, (values, sold) in _candidates(sales, names).items():
        words, known = read_name(header.replace(EACH_PRODUCT, " ")).words, ~np.isnan(values) & ~np.isnan(sold)
        roles = next((roles for pattern, roles in _ROLES.items() if re.search(pattern, words)), ())
        if not known.any() or re.search(rf"\b(?:{_NOT_UNITS})\b", words):
            continue
        fitting = {role: sure for role in roles if (sure := _fits(role, words, values[known], sold[known])) is not None}
        if list(fitting.values()) == [True]:
            return {next(iter(fitting)): header}
        doubts += [(role, header) for role in fitting]
    if doubts:
        readings = [
            Reading(f"{header!r} is {_MEANINGS[role]}", {f"demand.columns.{role}": header}) for role, header in doubts
        ]
        readings.append(Reading("it does not, and sales are taken as demand", {"demand.columns.sold_out": ""}))
        question = f"{doubts[0][1]!r} may say when a product ran out, which would let demand be estimated"
        raise AmbiguityError(question, sales.table.source, None, readings)
    return {}


def _candidates(sales: Sales, names: list[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each unused column, or pattern of columns, with its values and the sales beside them."""
    layout, table = sales.layout, sales.table
    used = {at for columns in (*layout.roles.values(), layout.values) for at in columns}
    found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for column in columns_of(table):
        if column.position in used or column.kind not in ("number", "flag") or column.has_currency:
            continue
        owner = max((name for name in names if layout.is_wide and name in column.header), key=len, default=None)
        if layout.is_wide and owner is None and len(names) > 1:
            continue
        try:
            values = values_of(table, column.position, "number")
        except InputError:
            continue
        sold = (
            table.numbers(owner or names[0], blanks=True, signed=True, unrecorded=True)
            if layout.is_wide
            else sales.quantities()
        )
        found.setdefault(column.header.replace(owner, EACH_PRODUCT, 1) if owner else column.header, []).append(
            (values, sold)
        )
    return {
        header: (np.concatenate([v for v, _ in pairs]), np.concatenate([s for _, s in pairs]))
        for header, pairs in found.items()
    }


def _fits(role: str, words: str, values: np.ndarray, sold: np.ndarray) -> bool | None:
    """True if it surely has this role, False if it may, and None if it cannot or would show no sell-out."""
    if (values < 0).any():
        return None
    if role == "sold_out":
        return True if np.isin(values, (0, 1)).all() or re.search("hour|hrs|minute", words) else None
    if role == "in_stock":
        return True if values.max() <= 1 else None
    if role == "stock":
        return True if (values >= sold).all() and values.max() > 1 and (values == sold).mean() > 0 else None
    zeros = (values == 0).mean()
    if re.search(r"\breturn", words):  # a customer's are rare, and a bakery's are not
        return None if zeros > _MOSTLY or not zeros else bool(re.search("baker|suppl|unsold|vendor", words))
    if re.search(r"\bstock(ed)?\b|inventory|on hand|bestand", words) and not re.search("clos|end|left|remain", words):
        # An opening stock is 0 only where nothing could be sold.
        return True if ((values == 0) & (sold > 0)).mean() >= _SELDOM else None
    # A column that is nearly always 0 may count spoilt units of goods that keep, and not what was left.
    return None if not zeros else bool(zeros <= _MOSTLY)
