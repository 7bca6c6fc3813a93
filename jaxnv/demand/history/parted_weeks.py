"""A spreadsheet parts the week of the new year into a week 53 and a week 1. A retailer's calendar has both whole."""

import itertools
from dataclasses import replace

import numpy as np

from jaxnv.demand.history.layout import Layout
from jaxnv.demand.weeks import are_iso, mondays

_NEIGHBOURS = 6
_TWO_PARTS = 1.45  # Two whole weeks sell about 2 of their neighbours' weeks, and two parts of one about 1.


def with_weeks_settled(layout: Layout) -> tuple[Layout, list[str]]:
    """Where the weeks are not ISO's, their sales show which of the two it is. A note says what was done."""
    stamps = layout.stamps
    if stamps is None:
        return layout, []
    found = stamps.weeks()
    weeks, places = list(found.values()), list(found)
    if are_iso(weeks):
        return layout, []
    amounts = [
        np.abs(np.nan_to_num(layout.table.numbers_or_nan(at), posinf=0)) for at in layout.values or layout["quantity"]
    ]
    units = np.sum(amounts, axis=int(layout.shape == "across")) if amounts else None
    sold = np.bincount(stamps.codes, units, len(stamps.labels))[places]
    parted = _are_parted(dict(sorted(zip(weeks, sold, strict=True))))
    if parted:
        days = stamps.days.copy()
        days[places] = mondays(weeks, parted=True)
        stamps = replace(stamps, days=days).one_for_each_day()
    first = int(np.argsort(stamps.days)[0])
    note = (
        f"its weeks are not numbered as ISO's are; {stamps.labels[first]!r} was taken to start on {stamps.days[first]}"
    )
    note += ", and a year's last week and the next one's first for parts of one week" * parted
    return replace(layout, stamps=stamps), [note]


def _are_parted(sold: dict[tuple[int, int], float]) -> bool:
    weeks, units, ratios = list(sold), np.array(list(sold.values())), []
    for at, ((year, number), following) in enumerate(itertools.pairwise(weeks)):
        around = np.r_[units[max(at - _NEIGHBOURS, 0) : at], units[at + 2 : at + 2 + _NEIGHBOURS]]
        if number > 52 and following == (year + 1, 1) and around.any() and np.median(around) > 0:
            ratios.append(units[at : at + 2].sum() / np.median(around))
    return bool(ratios and np.median(ratios) < _TWO_PARTS)
