"""A stock ledger lists what came in beside what went out. Only its sales are demand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout import Layout
from jaxnv.demand.history.vocabulary import movement_of
from jaxnv.errors import AmbiguityError, InputError, Reading, counted, listing
from jaxnv.tables.table import Table, as_text, positions_among


class Movements(NamedTuple):
    kept: np.ndarray  # the rows of sales, and of customers' returns
    returned: np.ndarray
    sign: float  # −1 if the ledger writes what goes out as negative
    notes: list[str]


def movements(layout: Layout, table: Table, sold_as: Sequence[str | int] | None) -> Movements:
    (column,), header = layout["movement"], layout.header("movement")
    amounts = [np.nan_to_num(table.numbers_or_nan(at), posinf=0) for at in layout.values or layout["quantity"]]
    units = np.sum(amounts, axis=0) if amounts else np.ones(len(table))
    if (column,) == layout["quantity"]:
        sold, returned, which = units <= 0, np.zeros(len(table), bool), f"a positive {header!r}"
    else:
        codes, texts = table.distinct(column)
        kinds = np.array([movement_of(text) for text in texts], object)
        is_sale = _by_their_words(table, header, texts, kinds) if sold_as is None else _listed(texts, sold_as, header)
        is_return = (kinds == "return") & ~is_sale & (not layout.values)
        sold, returned = is_sale[codes], is_return[codes]
        which = f"{listing(texts[~is_sale & ~is_return], 4)} in {header!r}"
    kept, sign = sold | returned, -1.0 if (units[sold] < 0).sum() > (units[sold] > 0).sum() else 1.0
    note = f"{counted((~kept).sum(), 'row')} with {which} left out, as stock that moved but was not sold"
    notes = [f'{note}; to count them, set [demand] columns.movement = ""'] * (not kept.all())
    return Movements(kept, returned, sign, notes + ["the negative quantities were taken for the sales"] * (sign < 0))


def _by_their_words(table: Table, header: str, texts: pd.Series, kinds: np.ndarray) -> np.ndarray:
    is_sale, unknown = (kinds == "sale") | (kinds == "issue"), pd.isna(kinds) & (texts != "").to_numpy()
    if unknown.any():
        known = list(texts[is_sale])
        choices = [[*known, text] for text in texts[unknown][:4]] + [known] * bool(known)
        question = f"it is not clear whether {listing(texts[unknown], 4)} in {header!r} means a sale"
        readings = [Reading(f"the sales are {listing(each)}", {"demand.sold_as": each}) for each in choices]
        raise AmbiguityError(question, table.source, table.title, readings)
    return is_sale


def _listed(texts: pd.Series, sold_as: Sequence[str | int], header: str) -> np.ndarray:
    found = np.array(positions_among(texts, [as_text(value) for value in sold_as])) >= 0
    if not found.any():
        raise InputError(f"no row has such a value in {header!r}; it has {listing(texts)}", place="[demand] sold_as")
    return found
