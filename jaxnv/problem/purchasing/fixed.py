"""The lines of today's order that the planner has fixed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnv.errors import suggestion
from jaxnv.models.replenishment.timetable import Timetable
from jaxnv.models.replenishment.wording import dates_of, in_words
from jaxnv.tables.table import Table, positions_among


def fixed_table(given: Any) -> Table:
    """It has the columns `name` and `order`, or `units` as a purchase order has."""
    if isinstance(given, pd.Series) or (isinstance(given, Mapping) and not any(map(np.ndim, given.values()))):
        given = pd.DataFrame(list(given.items()), columns=["name", "order"])
    table = Table.of(given, "[replenishment] fixed")
    return (
        table.renamed({"order": "units"}) if table.find("order") is None and table.find("units") is not None else table
    )


def read_fixed(table: Table, names: Sequence[str], timetable: Timetable) -> np.ndarray | None:
    """Each product's units, with NaN for one that is left to the plan, as a blank is."""
    fixed, listed, units = (
        np.full(len(names), np.nan),
        table.texts("name").tolist(),
        table.numbers("order", blanks=True),
    )
    if table.columns(np.arange(len(table.headers)) != table.position("order")).frame.duplicated().any():
        table.names("name")  # Rows of one product must differ in something, such as their store, and are then added up.
    for row, at in enumerate(positions_among(listed, names)):
        if at < 0:
            table.fail(f"{listed[row]!r} is not a product; {suggestion(listed[row], names)}", row, "name")
        if units[row] > 0 and not timetable.ordering[0, at]:
            when = in_words(dates_of(timetable.sourcing, timetable.first_orders)[at])
            table.fail(f"{names[at]!r} cannot be ordered today, but next {when}; remove it", row, "order")
        fixed[at] = units[row] if np.isnan(fixed[at]) else np.nansum([fixed[at], units[row]])
    return None if np.isnan(fixed).all() else fixed
