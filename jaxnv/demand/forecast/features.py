"""The columns that some stores recorded, on one calendar."""

from collections.abc import Sequence

import numpy as np

from jaxnv.demand.forecast.calendar import Calendar
from jaxnv.demand.forecast.panel import Feature
from jaxnv.demand.history.details import Recorded


def on_calendar(
    stores: Sequence[Sequence[tuple[np.ndarray, Recorded]]], calendar: Calendar, count: int, products: int, total: bool
) -> Feature:
    """For its first `count` periods, from each store's records with their days.

    The days of a week or a month give their mean, or their `total`.
    """
    every = [recorded for parts in stores for _, recorded in parts]
    categories = {text: at for at, text in enumerate(dict.fromkeys(text for each in every for text in each.categories))}
    is_category, rows = every[0].kind == "category", max(len(each.values) for each in every)
    sums, counts = np.zeros((2, len(stores), count, rows))
    for at, parts in enumerate(stores):
        for days, recorded in parts:
            numbers = calendar.numbers(days)
            within = (numbers >= 0) & (numbers < count)
            values, numbers = recorded.values.T[within], numbers[within]
            if is_category:
                codes = np.array([*(categories[text] for text in recorded.categories), np.nan])
                numbers, first = np.unique(numbers, return_index=True)
                values = (
                    codes[np.nan_to_num(values[first], nan=-1).astype(int)]
                    if recorded.kind == "category"
                    else values[first] * np.nan
                )
            np.add.at(sums[at], numbers, np.nan_to_num(values))
            np.add.at(counts[at], numbers, ~np.isnan(values))
    values = np.where(counts > 0, sums / (1 if total else np.maximum(counts, 1)), np.nan).transpose(0, 2, 1)
    shared = np.fmax.reduce(values, axis=(0, 1))[None]
    if not total and ((values == shared) | np.isnan(values)).all():
        return Feature(shared, is_category)
    return Feature(np.broadcast_to(values, (len(stores), products, count)).reshape(-1, count), is_category)
