"""Read a history into periods, step by step. Each step says what it did."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxnv.demand.dates import date_order
from jaxnv.demand.history.closures import closed_days, judge_gaps, with_gaps, without_closed
from jaxnv.demand.history.details import Details, record
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.lifetimes import Shelf, since_launches, until_withdrawals
from jaxnv.demand.history.one_offs import with_dates_left_out, without_one_offs
from jaxnv.demand.history.sales import Sales, open_sales, part_of
from jaxnv.demand.history.stock import read_stock
from jaxnv.demand.history.tabulate import Grid, refuse_blank, tally
from jaxnv.demand.holidays import public_holidays
from jaxnv.demand.occasions import Occasion, occasions_of
from jaxnv.demand.periods import Periods, grouped
from jaxnv.errors import blaming, counted, listing

UNNAMED_PART = "(blank)"
_MANY_BLANKS = 0.05


class ForForecast(NamedTuple):
    """Asks for a history that a forecast can learn from: without its closed days, and with these other columns."""

    columns: Sequence[str] = ()
    given: str | None = None  # the one that is summed over a period's rows, as demand is
    country: str | None = None
    events: Mapping[str, np.ndarray] = MappingProxyType({})


def read_each(
    history: History,
    names: Sequence[str],
    by: str,
    forecast: ForForecast | None,
    shelves_of: Callable[[list[str]], Sequence[Shelf | None]],
) -> tuple[dict[str, Periods], list[str]]:
    """The periods for each value of a column, as `where` would give them, and the messages on all of them.

    `shelves_of` is given those values, and returns the shelf of each.
    """
    sales = open_sales(history, names, forecast.columns if forecast else ())
    shared = [f"{_source(sales)}: {note}" for note in sales.notes]
    shelves = shelves_of([value or UNNAMED_PART for value in sales.table.distinct(by)[1]])
    parts = {
        value: periods_of(part, names, forecast, shelf)
        for (value, part), shelf in zip(_split(sales, by, by), shelves, strict=True)
    }
    if partial := [value for value, periods in parts.items() if not periods.demand.any(axis=1).all()]:
        shared.append(
            f"{_source(sales)}: some products have never sold in {by} {listing(partial)}, so none is expected to"
        )
    return parts, [*shared, *(message for periods in parts.values() for message in periods.messages())]


def _split(sales: Sales, column: str | int, header: str) -> Iterator[tuple[str, Sales]]:
    codes, values = sales.table.distinct(column)
    sales = replace(part_of(sales, column, codes, values), notes=())
    every = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    for value, rows in zip(values, every, strict=True):
        part, name = sales.rows(rows), value or UNNAMED_PART
        yield name, replace(part, table=replace(part.table, title=f"{header} {name}"))


def periods_of(
    sales: Sales, names: Sequence[str], forecast: ForForecast | None = None, shelf: Shelf | None = None
) -> Periods:
    history, outlet = sales.history, sales.layout["outlet"]
    if not history.tells_sell_outs:
        return _periods(sales, names, forecast, shelf, with_stock=False)
    # A product sells out in one outlet on one day, so demand is estimated there, and only then added up.
    outlets = [part for _, part in _split(sales, outlet[0], sales.layout.header("outlet"))] if outlet else [sales]
    if len(outlets) == 1 and history.group in (None, "none"):
        periods = _periods(sales, names, forecast, shelf, with_stock=True)
        return replace(periods, outlets=(periods,))
    apart = (
        _periods(replace(part, history=replace(history, group=None)), names, forecast, shelf, with_stock=True)
        for part in outlets
    )
    return replace(_periods(sales, names, forecast, shelf, with_stock=False), outlets=tuple(apart))


def _periods(
    sales: Sales, names: Sequence[str], forecast: ForForecast | None, shelf: Shelf | None, with_stock: bool
) -> Periods:
    history, table = sales.history, sales.table
    with blaming(table.source):
        grid = Grid.of(sales, history.labels(list(names)))
        tallied = tally(grid)
        gaps, periods, trading = judge_gaps(sales, tallied), tallied.periods, tallied.units > 0
        if with_stock:
            periods = replace(periods, stock=read_stock(grid, periods.demand))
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
            periods = since_launches(periods, names, history.late_launch or (forecast and "own"), trading)
        if len(periods) < len(trading) and len(gaps.zeros):
            first = int(periods.labels[0]) if periods.days is None else periods.days[0]
            gaps = replace(gaps, zeros=gaps.zeros[gaps.zeros > first])
        if sales.stamps is not None or history.discontinued:
            trading = trading[-len(periods) :]
            periods = until_withdrawals(
                periods, names, history.discontinued, trading, bool(forecast), history.tells_sell_outs, shelf
            )
        periods = without_closed(periods, history, told, closed_days(tallied) if forecast else None)
        periods = _without_blanks(periods, grid) if has_cells else _with_zeros(periods, "row", sales.is_part)
        periods = with_gaps(periods, gaps)
        if forecast and grid.frame.days is not None:
            periods = replace(periods, details=_details(grid, grid.frame.days, forecast))
        periods = with_dates_left_out(periods, history, names)
        if told or history.one_offs:
            occasions = _occasions(periods, forecast or ForForecast())
            periods = without_one_offs(periods, names, history.one_offs, bool(forecast), occasions)
        if history.group in ("day", "week", "month"):
            periods = grouped(periods, history.group)
        if history.leave_out and not forecast:  # A forecast must not take the missing periods for closed ones.
            periods = periods[periods.known.any(axis=0)]
    if periods.weights is not None and not periods.weights.any():
        table.fail("every weight is 0; at least one period must count", column=history.weight)
    layout = sales.layout
    summed = layout.is_wide and len(grid.frame) < len(table)
    reread = (
        summed
        or any(layout[role] for role in ("status", "movement", "unit"))
        or len(layout["period"]) > 1
        or len(gaps.zeros)
        or periods.unknown is not None
    )
    return replace(periods, source=_source(sales), reread=bool(reread))


def _occasions(periods: Periods, forecast: ForForecast) -> Callable[[], list[Occasion]]:
    """They are worked out only if there is a spike to explain."""
    days = periods.days
    return cache(
        lambda: [] if days is None else occasions_of(days, public_holidays(forecast.country, days), forecast.events)
    )


def _details(grid: Grid, days: np.ndarray, forecast: ForForecast) -> Details:
    sales, layout = grid.sales, grid.sales.layout
    if forecast.columns and layout.shape == "across":
        sales.table.fail(
            f"has its periods across the columns, so it has none for {forecast.columns[0]!r}; make it long"
        )
    own = {*layout["quantity"], *layout.values}
    for column in forecast.columns:
        if sales.table.find(column) in own:
            sales.table.fail(
                "holds the sales themselves, which are not known in advance; remove it from [forecast]", column=column
            )
    distinct, day = np.unique(days, return_inverse=True)
    product = None if layout.is_wide else grid.product
    columns = {
        column: record(
            sales.table, column, grid.labels, product, day[grid.period], len(distinct), total=column == forecast.given
        )
        for column in forecast.columns
    }
    roles = {role: [sales.table.headers[at] for at in columns] for role, columns in layout.roles.items()}
    return Details(distinct, columns, roles, date_order(grid.frame.labels.tolist(), days))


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
    return _with_zeros(periods, "value", grid.sales.is_part)


def _with_zeros(periods: Periods, lacking: str, is_part: bool = False) -> Periods:
    """That one store of several lacks a product altogether needs no note."""
    if is_part:
        periods = replace(
            periods, demand=np.where(np.isnan(periods.demand).all(axis=1, keepdims=True), 0, periods.demand)
        )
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
