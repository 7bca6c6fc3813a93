"""Rows that a history has twice, as when two exports overlap or a join matched a product twice."""

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout import Layout
from jaxnv.errors import AmbiguityError, Reading, counted
from jaxnv.tables.table import Table

_LEAST_AMOUNTS = 3  # Fewer different quantities than this repeat by chance.
_ROWS_TRIED = 20_000


def copies(layout: Layout, table: Table, period: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The rows with the same period, product, outlet and quantity as an earlier one."""
    return _keys(layout, table, period, product).duplicated().to_numpy()


def doubt_over_copies(layout: Layout, table: Table, period: np.ndarray, product: np.ndarray) -> AmbiguityError | None:
    """There is one if nearly every second row for a product and period has the first one's quantity."""
    for rows in (slice(_ROWS_TRIED), slice(None)):  # A till's first rows are enough to clear it.
        keys = _keys(layout, table.rows(rows), period[rows], product[rows])
        amount = keys.pop("quantity")
        second, copied = keys.duplicated(), keys.assign(quantity=amount).duplicated()
        if copied.sum() < 0.95 * second.sum():
            return None
    # Where most lines are of one unit, a second line has the first one's quantity by chance.
    if amount[copied].nunique() < _LEAST_AMOUNTS or amount[copied].value_counts(normalize=True).iloc[0] > 0.6:
        return None
    readings = [
        Reading("each is counted once", {"demand.duplicates": "drop"}),
        Reading("they are separate sales", {"demand.duplicates": "sum"}),
    ]
    question = f"has the same period, product and quantity as an earlier row, as {counted(copied.sum(), 'row')} have"
    return AmbiguityError(question, table.source, table.place(int(copied.argmax()), None), readings)


def _keys(layout: Layout, table: Table, period: np.ndarray, product: np.ndarray) -> pd.DataFrame:
    others = {role: table.distinct(at)[0] for role in ("outlet", "receipt", "quantity") for at in layout[role]}
    return pd.DataFrame({"period": period, "product": product, **others})
