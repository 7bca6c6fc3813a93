"""A sales history as periods, each of which is one scenario."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxnv import limits
from jaxnv.demand import periods as repairs
from jaxnv.demand.dates import read_dates, without_time
from jaxnv.demand.periods import Periods
from jaxnv.demand.stray_rows import without_strays
from jaxnv.errors import InputError, blaming, counted, listing, nearest, suggestion
from jaxnv.options import check_keys, options
from jaxnv.spelling import MONEY
from jaxnv.table import Table, folded, is_unlabelled, positions_among

LONG_COLUMNS = {"period": "date", "product": "product", "quantity": "demand"}
PERIOD_HEADERS = ("date", "day", "period", "week", "month", "datetime", "timestamp", "time", "datum", "fecha", "jour")


@options("demand")
class History:
    """Demand as it was in past periods. Whatever is done to it is said in a warning.

    Attributes:
        history: a DataFrame, wide (a column for each product) or long; or a periods × products array.
        columns: which columns hold the "period" and, in a long history, the "product" and the "quantity".
        where: keeps the rows in which each named column has the given value.
        weight: the column that holds each period's weight. Without it, periods are equally likely.
        names: what the history calls each product, where that is not its name.
        group: sum the periods by "day", "week" or "month". A long history's times of day are ignored unless "none".
        dates: "day-first" or "month-first", where the dates themselves do not show it.
        closed: "drop" or "keep" the periods in which nothing sold. They are kept unless it is given.
        late_launch: "trim" the periods before a new product's first sale, or count them as "zero" demand.
        returns: "net" negative quantities against their period's sales, as a long history does, or "ignore" them.
        blanks: "zero" reads a blank quantity as no sales.
    """

    history: Any
    columns: dict[str, str] | None = None
    where: dict[str, Any] | None = None
    weight: str | None = None
    names: dict[str, str] | None = None
    group: Literal["day", "week", "month", "none"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    closed: Literal["keep", "drop"] | None = None
    late_launch: Literal["trim", "zero"] | None = None
    returns: Literal["net", "ignore"] | None = None
    blanks: Literal["zero"] | None = None

    def __post_init__(self) -> None:
        check_keys(self.columns or {}, LONG_COLUMNS, "[demand] columns")


def read_history(history: History, names: Sequence[str], complete: bool = True) -> Periods:
    """Unless it must be `complete`, a product that a long history never mentions has no demand."""
    for name in history.names or {}:
        if name not in names:
            raise InputError(f"{name!r} is not a product; {suggestion(name, names)}", place="[demand] names")
    labels = [(history.names or {}).get(name, name) for name in names]
    table, columns = selected_rows(history, names), history.columns or {}
    if columns.keys() - {"period"} or _looks_long(table, labels, LONG_COLUMNS | columns):
        periods, blank = _read_long(table, labels, LONG_COLUMNS | columns, history, complete), None
    else:
        periods, blank = _read_wide(table, labels, columns.get("period"), history)
    with blaming(table.source):
        # Bare numbers from Python are scenarios in no order, which have neither closed days nor launches.
        told = table.source is not None or periods.labels.dtype.kind != "i"
        periods = repairs.without_closed(periods, drop=history.closed == "drop", say=told and history.closed is None)
        if told or history.late_launch:
            periods = repairs.since_launches(periods, names, history.late_launch)
        if unrecorded := int(np.isnan(periods.demand).sum()):
            if blank is not None and history.blanks is None and history.late_launch != "zero":
                product, period = np.argwhere(np.isnan(periods.demand))[0]
                row = int(np.flatnonzero(blank == periods.labels[period])[0])
                cause = 'the value is missing; fill it in, or set [demand] blanks = "zero" if a blank means no sales'
                table.fail(cause, row, labels[product])
            what = f"{counted(unrecorded, 'time')} a product had no {'row' if blank is None else 'value'} in a period"
            undated = blank is None and periods.days is None and not periods.ambiguous
            what += ", which was counted as 0" + ". The periods were not read as dates" * undated
            periods = replace(periods, demand=np.nan_to_num(periods.demand)).noting(what)
        if history.group in ("day", "week", "month"):
            periods = repairs.grouped(periods, history.group)
    if periods.weights is not None and not periods.weights.any():
        table.fail("every weight is 0; at least one period must count", column=history.weight)
    return replace(periods, source=": ".join(filter(None, (table.source, table.title))))


def selected_rows(history: History, names: Sequence[str]) -> Table:
    table = Table.of(history.history, "history")
    if not isinstance(history.history, Table) and is_unlabelled(table.frame.columns):
        rows, columns = table.frame.shape
        if columns != len(names):
            table.fail(
                f"is {rows} × {columns}; it needs a row for each period and a column for each of {len(names)} products"
            )
        table = replace(table, frame=table.frame.set_axis(list(names), axis="columns"))
    elif isinstance(getattr(history.history, "index", None), pd.DatetimeIndex) and history.history.index.name is None:
        table = Table.of(history.history.rename_axis("date"), "history")
    if len(table) == 0:
        table.fail("the history has no rows; give at least one period")
    for column, value in (history.where or {}).items():
        table = _matching(table, column, value)
    return table


def is_store(header: str) -> bool:
    return bool(re.match("store|shop|branch|site|location|outlet|filiale", folded(header)))


def period_column(table: Table, others: Sequence[int]) -> int | None:
    """Among the columns that are not products: one that is called like a period, or else one that holds dates."""
    by_header = {folded(table.headers[at]): at for at in reversed(others)}
    dated = (
        at
        for at in others
        if table.cells(at).dtype.kind not in "iufb" and _holds_dates(table.rows(slice(0, 5)).texts(at))
    )
    named = [by_header[header] for header in PERIOD_HEADERS if header in by_header]
    return named[0] if "date" in by_header else next(dated, named[0] if named else None)


def _holds_dates(texts: pd.Series) -> bool:
    return (
        not np.isnat(read_dates(list(texts), None).days).any() and not texts.str.fullmatch(r"[\d.]{1,7}|\d+\.\d+").any()
    )


def _looks_long(table: Table, labels: Sequence[str], columns: dict[str, str]) -> bool:
    return table.find(labels[0]) is None and all(table.find(column) is not None for column in columns.values())


def _matching(table: Table, column: str, value: Any) -> Table:
    if isinstance(value, list | dict):
        raise InputError(f"should be one value, not {value!r}", place=f"[demand] where.{column}")
    codes, texts = table.distinct(column)
    if isinstance(value, numbers.Real):
        kept = pd.to_numeric(texts.str.casefold().replace({"true": "1", "false": "0"}), errors="coerce") == value
    else:
        kept = texts == str(value).strip()
    if not kept.any():
        table.fail(f"no row has the value {value!r} that `where` asks for; it has {listing(texts)}", column=column)
    return table.rows(kept.to_numpy(bool)[codes])


def _read_wide(table: Table, labels: Sequence[str], period: str | None, history: History) -> tuple[Periods, np.ndarray]:
    """And the label of each of the table's rows, to say where a blank was."""
    with blaming(table.source):
        limits.check_size(len(labels), len(table), table.title)
    positions, products, whole = [], set(labels), table
    for label in labels:
        position = table.find(label)
        # A header that differs only in case serves, unless it is another product's own.
        if position is None or (table.headers[position] != label and table.headers[position] in products):
            match = nearest(label, [header for header in table.headers if header not in products])
            remedy = (
                f"is {match!r} meant to be it? Then rename it, or set [demand] names"
                if match
                else "add one, or set [demand] columns if it is long"
            )
            table.fail(f"the product {label!r} has no column in the history; {remedy}")
        positions.append(position)
    others = sorted(set(range(len(table.headers))) - set(positions))
    column = table.position(period) if period else period_column(table, others)
    table, notes = without_strays(table, column, positions, ())
    demand = np.array([table.numbers(position, blanks=True, signed=True) for position in positions])
    if len(table) > 5 and demand[:, -1].any() and np.allclose(2 * demand[:, -1], demand.sum(axis=1), atol=0):
        notes.append("the last period is the sum of the others; if it is a total, remove it")
    if (demand < 0).any():
        if history.returns is None:
            product, row = np.argwhere(demand < 0)[0]
            cause = (
                f'{demand[product, row]:g} is negative; correct it, or set [demand] returns = "net" to count it as 0'
            )
            table.fail(cause, int(row), table.headers[positions[product]])
        notes.append(f"{counted((demand < 0).sum(), 'negative value')}, where returns passed sales, counted as 0")
    weights = None if history.weight is None else table.numbers(history.weight)
    stamps = table.frame.index if column is None else table.texts(column)
    periods = _in_order(
        Periods(np.maximum(demand, 0), np.asarray(stamps), weights, notes=tuple(notes)), column is not None, history
    )
    if periods.days is not None and history.group != "none" and (again := pd.Index(periods.days).duplicated()).any():
        done = "summed with the others" if history.group else 'kept as periods of their own; group = "day" sums them'
        across = _branches(table, pd.factorize(without_time(table.texts(column or 0)))[0], positions)
        periods = periods.noting(f"a day is repeated in {counted(again.sum(), 'row')}{across}. Those were {done}")
    return periods, np.asarray(whole.frame.index if column is None else whole.texts(column))


def _read_long(
    table: Table, labels: Sequence[str], columns: dict[str, str], history: History, complete: bool
) -> Periods:
    table, notes = without_strays(
        table, table.position(columns["period"]), [table.position(columns["quantity"])], labels
    )
    table.warn_of_signs(columns["quantity"], MONEY, "which were read as units; set [demand] columns if they are not")
    codes, found = table.distinct(columns["product"], needed="product")
    meant = np.array(positions_among(found, labels), int)
    for absent in np.setdiff1d(np.arange(len(labels)), meant)[: int(complete)]:
        match = nearest(labels[absent], found[meant < 0][:5000])
        remedy = (
            f"is {match!r} meant to be it? Then rename it, or set [demand] names"
            if match
            else f"it has {listing(found)}"
        )
        table.fail(f"the product {labels[absent]!r} has no row in the history; {remedy}", column=columns["product"])
    for stripped in found[meant < 0][found[meant < 0].isin([label.lstrip("0") for label in labels])]:
        name = next(label for label in labels if label.lstrip("0") == stripped)
        table.fail(
            f"has both {name!r} and {stripped!r}, which may have lost its zeros; give each product one id",
            column=columns["product"],
        )
    if (meant < 0).any():
        notes.append(f"the rows of other products were ignored: {listing(found[meant < 0], most=4)}")
    period, stamps = _number_periods(table, columns["period"], history)
    with blaming(table.source):
        limits.check_size(len(labels), len(stamps), table.title)
    weights = None if history.weight is None else _weights(table, history.weight, period, stamps)

    ours = meant[codes] >= 0
    table, cell = table.rows(ours), (meant[codes] * len(stamps) + period)[ours]
    quantity = np.nan_to_num(table.numbers(columns["quantity"], blanks=history.blanks == "zero", signed=True))
    lines = np.bincount(cell, minlength=len(labels) * len(stamps))
    if lines.max() > 1:
        across = _branches(table, cell, [table.position(column) for column in columns.values()])
        notes.append(f"{len(cell):,} lines were summed by product and period{across}")
    demand = np.bincount(cell, np.maximum(quantity, 0) if history.returns == "ignore" else quantity, len(lines))
    if returned := int((quantity < 0).sum()):
        done = "ignored" if history.returns == "ignore" else "taken off their period's sales, down to no less than 0"
        notes.append(f"{counted(returned, 'negative quantity', 'negative quantities')} taken for returns, and {done}")
    demand = np.where(lines > 0, np.maximum(demand, 0), np.nan).reshape(len(labels), -1)
    return _in_order(Periods(demand, stamps, weights, notes=tuple(notes)), True, history)


def _number_periods(table: Table, column: str, history: History) -> tuple[np.ndarray, np.ndarray]:
    """Each row's period, and their labels. One day is one period, however it is spelt."""
    codes, stamps = table.distinct(column, needed="period", by_day=history.group != "none")
    if history.group != "none":
        same, labels = pd.factorize(without_time(stamps))
        codes, stamps, dates = same[codes], pd.Series(labels), read_dates(list(labels), history.dates)
        if not np.isnat(dates.days).any() and not dates.ambiguous:
            _, first, same = np.unique(dates.days, return_index=True, return_inverse=True)
            codes, stamps = same[codes], stamps.iloc[first]
    if (
        table.find("year") not in (None, table.position(column))
        and np.isnat(read_dates(list(stamps[:1]), None).days).all()
    ):
        year, years = table.distinct("year", needed="year")  # week 1 of two years is two periods
        codes, pairs = pd.factorize(year * len(stamps) + codes)
        return codes, np.array(
            [f"{years.iloc[pair // len(stamps)]} {stamps.iloc[pair % len(stamps)]}" for pair in pairs], object
        )
    return codes, stamps.to_numpy(object)


def _in_order(periods: Periods, labelled: bool, history: History) -> Periods:
    """Oldest first, if the labels are dates or numbers that count the periods."""
    if not labelled:
        return periods
    dates = read_dates(list(periods.labels), history.dates)
    if np.isnat(dates.days).any():
        counts = pd.to_numeric(pd.Series(periods.labels), errors="coerce")
        return periods[np.argsort(counts.to_numpy())] if counts.notna().all() and counts.is_unique else periods
    if dates.ambiguous:
        return replace(periods, ambiguous=dates.ambiguous)
    return replace(periods, days=dates.days)[np.argsort(dates.days, kind="stable")]


def _weights(table: Table, column: str, period: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    given = table.numbers(column)
    weights = given[np.unique(period, return_index=True)[1]]
    if (given != weights[period]).any():
        row = int((given != weights[period]).argmax())
        table.fail(f"the period {stamps[period[row]]!r} has two different weights; give it one", row, column)
    return weights


def _branches(table: Table, cell: np.ndarray, used: Sequence[int]) -> str:
    """If a column of few values tells the summed lines apart, they are probably different stores'."""
    sample = table.rows(np.flatnonzero(np.isin(cell, cell[:50])))
    for at, header in enumerate(table.headers):
        if at not in used and is_store(header) and len(sample.distinct(at)[1]) > 1:
            return f", across every {header!r}; to keep those apart, use [demand] where, or solve --by {header}"
    return ""
