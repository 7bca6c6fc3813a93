"""Read a history into periods, step by step. Each step says what it did."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxnv.demand.history.closures import judge_gaps, with_gaps, without_closed
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.lifetimes import since_launches, until_withdrawals
from jaxnv.demand.history.sales import Sales, open_sales, part_of
from jaxnv.demand.history.tabulate import Grid, refuse_blank, tally
from jaxnv.demand.periods import Periods, grouped
from jaxnv.errors import blaming, counted, listing

UNNAMED_PART = "(blank)"
_MANY_BLANKS = 0.05


def read_history(history: History, names: Sequence[str]) -> Periods:
    return periods_of(open_sales(history, names), names)


def read_each(history: History, names: Sequence[str], by: str) -> tuple[dict[str, Periods], list[str]]:
    """The periods for each value of a column, as `where` would give them, and the messages on all of them."""
    sales = open_sales(history, names)
    codes, values = sales.table.distinct(by)
    shared, parts = [f"{_source(sales)}: {note}" for note in sales.notes], {}
    sales = replace(part_of(sales, by, codes, values), notes=())
    for value, rows in zip(
        values, np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]), strict=True
    ):
        part = sales.rows(rows)
        part = replace(part, table=replace(part.table, title=f"{by} {value or UNNAMED_PART}"))
        parts[value or UNNAMED_PART] = periods_of(part, names)
    return parts, [*shared, *(message for periods in parts.values() for message in periods.messages())]


def periods_of(sales: Sales, names: Sequence[str]) -> Periods:
    history, table = sales.history, sales.table
    with blaming(table.source):
        grid = Grid.of(sales, history.labels(list(names)))
        tallied = tally(grid)
        gaps, periods, trading = judge_gaps(sales, tallied), tallied.periods, tallied.units > 0
        if tallied.uncounted.any():
            which = f"{counted(tallied.uncounted.sum(), 'period')} ({listing(periods.labels[tallied.uncounted], 3)})"
            note = f'left out as not recorded: {which}; if nothing sold, set [demand] blanks = "zero"'
            periods, trading = periods[~tallied.uncounted].noting(note), trading[~tallied.uncounted]
        has_cells = sales.layout.shape in ("wide", "across")
        if has_cells and history.blanks == "zero":
            periods = _with_zeros(periods, "value")
        # Bare numbers from Python are scenarios in no order, which have neither closed days nor launches.
        told = table.source is not None or sales.stamps is not None
        if told or history.late_launch:
            periods = since_launches(periods, names, history, trading)
        if len(periods) < len(trading) and len(gaps.zeros):
            first = int(periods.labels[0]) if periods.days is None else periods.days[0]
            gaps = replace(gaps, zeros=gaps.zeros[gaps.zeros > first])
        if sales.stamps is not None or history.discontinued:
            periods = until_withdrawals(periods, names, history, trading[-len(periods) :])
        periods = without_closed(periods, history, say=told)
        periods = _without_blanks(periods, grid) if has_cells else _with_zeros(periods, "row")
        periods = with_gaps(periods, gaps)
        if history.group in ("day", "week", "month"):
            periods = grouped(periods, history.group)
    if periods.weights is not None and not periods.weights.any():
        table.fail("every weight is 0; at least one period must count", column=history.weight)
    layout = sales.layout
    summed = layout.is_wide and len(grid.frame) < len(table)
    reread = summed or layout["status"] or len(layout["period"]) > 1 or len(gaps.zeros) or periods.unknown is not None
    return replace(periods, source=_source(sales), reread=bool(reread))


def _source(sales: Sales) -> str:
    return ": ".join(filter(None, (sales.table.source, sales.table.title)))


def _without_blanks(periods: Periods, grid: Grid) -> Periods:
    """In a table that has a cell for each product and period, a blank within a product's life needs explaining."""
    history, blank = grid.sales.history, np.isnan(periods.demand) & periods.known
    if grid.sales.layout.shape == "across":
        blank &= np.isin(np.arange(len(blank)), grid.product)[:, None]
    if grid.sales.is_part:  # a store may lack a product altogether
        blank &= ~np.isnan(periods.demand).all(axis=1, keepdims=True)
    if blank.any() and history.blanks == "unknown":
        note = f"{counted(blank.sum(), 'blank')} taken for unknown, and filled in from that product's other periods"
        periods = replace(periods, unknown=~periods.known | blank).noting(note)
    elif blank.any() and "zero" not in (history.late_launch, history.discontinued):
        product, period = np.argwhere(blank)[0]
        row, column = grid.locate(product, int((grid.frame.labels == periods.labels[period]).argmax()))
        evidence = blank.sum() >= max(_MANY_BLANKS * blank.size, 3) and not (periods.demand == 0).any()
        refuse_blank(grid.sales.table, row, column, bool(evidence))
    return _with_zeros(periods, "value")


def _with_zeros(periods: Periods, lacking: str) -> Periods:
    absent = np.isnan(periods.demand)
    if periods.unknown is not None:
        absent &= periods.known
        periods = replace(periods, demand=np.where(periods.unknown, 0, periods.demand))
    if not absent.any():
        return periods
    note = f"{counted(absent.sum(), 'time')} a product had no {lacking} in a period, which was counted as 0"
    undated = lacking == "row" and periods.days is None and not periods.ambiguous
    return replace(periods, demand=np.nan_to_num(periods.demand)).noting(
        note + ". The periods were not read as dates" * undated
    )
