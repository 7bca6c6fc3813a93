"""Periods in which nothing sold: was the shop closed, or did nobody come?"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxnv.demand.dates import DAY, WEEKDAYS, read_dates, spacing, weekday
from jaxnv.demand.history.keys import History
from jaxnv.demand.history.sales import Sales
from jaxnv.demand.history.tabulate import Tally
from jaxnv.demand.history.vocabulary import read_name
from jaxnv.demand.named_days import is_named
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, counted, listing

_BUSY = 5  # lines or units, on the quietest tenth of days; then a day with none is under 1 in 1,000 by chance
_REGULAR = 0.005  # Days without sales are taken for closures if their probability by chance is below this.
_BY_CHANCE = 1e-4  # and so is a run of empty periods that is this unlikely
_NOT_SOLD_OUT = np.array([0, np.nan, np.nan])[:, None, None]
_MOST_NUMBERED = 1900  # higher numbers are years, or codes such as 202401


@dataclass(frozen=True)
class Gaps:
    """What became of the periods with no row."""

    zeros: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # the dates or numbers of those with no sales
    notes: tuple[str, ...] = ()
    assumed: dict[str, Any] = field(default_factory=dict)


def judge_gaps(sales: Sales, tally: Tally) -> Gaps:
    """A period with no row had no sales, unless the user or the evidence says that the shop was closed."""
    history, periods = sales.history, tally.periods
    if history.gaps == "zero" or history.closed_on:
        periods.need_order("finding the days with no row")
    if history.group == "none" or sales.layout.shape == "across" or len(periods) < 2:
        return Gaps()
    if periods.ambiguous and not _is_busy(tally, 0):
        return Gaps(notes=_unless_regular(periods))
    present = periods.days if periods.days is not None else _numbered(sales, periods)
    if present is None:
        return Gaps()
    calendar, unit = _calendar(np.unique(present), sales.span if periods.days is not None else None)
    empty = ~np.isin(calendar, present)
    if not empty.any():
        return Gaps()
    if not sales.every_period or periods.weights is not None:
        return Gaps()
    told = closed_on(history, calendar) & empty
    if history.gaps is not None or history.closed == "drop":
        closed, why = told | (empty & (history.gaps != "zero")), ""
    else:
        closed, why = _closed_on_evidence(
            calendar[~told], empty[~told], unit, tally, int(((tally.units == 0) & ~tally.uncounted).sum())
        )
        closed = told | np.isin(calendar, calendar[~told][closed])
    zero, notes = empty & ~closed, []
    if closed.any():
        remedy = f' ({why}); if it was open, set [demand] gaps = "zero"' * bool(why)
        notes.append(f"left out as closed: {counted(closed.sum(), unit)} with no row at all{remedy}")
    if zero.any():
        remedy = '; if the shop was closed, set [demand] gaps = "closed", or closed_on' * (history.gaps is None)
        notes.append(f"counted as no sales: {counted(zero.sum(), unit)} with no row at all{remedy}")
    assumed: dict[str, Any] = {"gaps": "zero"} if zero.any() else {"gaps": "closed"}
    # Among several outlets, a slow one's empty days must not pass for closed because the whole chain's did.
    if closed.any() and periods.days is not None and (zero.any() or (sales.layout["outlet"] and not sales.is_part)):
        assumed = {"gaps": "zero"} if zero.any() else {}
        assumed["closed_on"] = _in_words(calendar, closed, zero, unit)
    return Gaps(calendar[zero], tuple(notes), assumed)


def with_gaps(periods: Periods, gaps: Gaps) -> Periods:
    """With a period of zeros for each gap. A product that was not on sale beside a gap was not on sale in it."""
    periods = replace(periods, notes=(*periods.notes, *gaps.notes), assumed={**periods.assumed, **gaps.assumed})
    if not len(gaps.zeros):
        return periods
    at = np.searchsorted(periods.labels.astype(int) if periods.days is None else periods.days, gaps.zeros)
    unknown, labels = periods.unknown, periods.labels if periods.days is None else periods.days.astype(str)
    if unknown is not None:
        beside = unknown[:, np.maximum(at - 1, 0)] | unknown[:, np.minimum(at, len(periods) - 1)]
        unknown = np.insert(unknown, at, beside, axis=1)
    return replace(
        periods,
        demand=np.insert(periods.demand, at, 0, axis=1),
        labels=np.insert(labels.astype(object), at, gaps.zeros.astype(str).tolist()),
        days=None if periods.days is None else np.insert(periods.days, at, gaps.zeros),
        unknown=unknown,
        stock=None if periods.stock is None else np.insert(periods.stock, at, _NOT_SOLD_OUT, axis=2),
    )


def without_closed(periods: Periods, history: History, say: bool, evident: np.ndarray | None) -> Periods:
    """Periods whose rows show that nothing sold. They are kept unless a key says not, or their dates are `evident`."""
    total = np.nansum(periods.demand, axis=0)
    idle = total == 0
    if periods.out_of_stock is not None:  # A shop with nothing left to sell was not closed.
        idle &= periods.known.any(axis=0) | (np.arange(len(periods)) < (total > 0).argmax())
    if not idle.any() or idle.all():
        return periods

    def which(marked: np.ndarray) -> str:
        return (
            f"{counted(marked.sum(), 'period')} with no sales at all ({listing(map(str, periods.labels[marked]), 3)})"
        )

    closed = idle & (history.closed == "drop")
    if history.closed_on:
        if periods.days is None:
            raise InputError("needs a column of dates; name it with columns.period", place="[demand] closed_on")
        closed |= idle & closed_on(history, periods.days)
    remedy = ""
    if evident is not None and periods.days is not None and len(evident) and history.closed is None:
        closed |= idle & np.isin(periods.days, evident)
        remedy = '; if it was open, set [demand] closed = "keep"'
    notes = [f"left out as closed: {which(closed)}{remedy}"] if closed.any() else []
    if say and history.closed is None and (idle & ~closed).any() and np.median(total[~idle]) >= 10:
        notes.append(
            f'kept as zero demand: {which(idle & ~closed)}; if the shop was closed, set [demand] closed = "drop"'
        )
    return replace(periods[~closed] if closed.any() else periods, notes=(*periods.notes, *notes))


def closed_days(tally: Tally) -> np.ndarray:
    """The dates whose rows show no sales, where there is the same evidence as for days with no row."""
    days, idle = tally.periods.days, (tally.units == 0) & ~tally.uncounted
    if days is None or not idle.any() or idle.all():
        return np.empty(0, "datetime64[D]")
    unit = (spacing(np.unique(days)) or ["period"])[0]
    return days[_closed_on_evidence(days, idle, unit, tally, zeros_written=0)[0]]


def closed_on(history: History, days: np.ndarray) -> np.ndarray:
    """Which of these days `closed_on` names."""
    if days.dtype.kind != "M" or not history.closed_on:
        return np.zeros(len(days), bool)
    return is_named(history.closed_on, days, history.dates, "[demand] closed_on")


def _numbered(sales: Sales, periods: Periods) -> np.ndarray | None:
    """The periods' numbers, where a column such as `week` counts them."""
    columns = sales.layout["period"]
    if len(columns) != 1 or read_name(sales.table.headers[columns[0]]).meaning not in ("day", "week", "month", "date"):
        return None
    if not all(label.isascii() and label.isdigit() and len(label) < 5 for label in periods.labels):
        return None
    numbers = periods.labels.astype(int)
    return numbers if numbers.max() < _MOST_NUMBERED and (np.diff(numbers) > 0).all() else None


def _calendar(present: np.ndarray, span: tuple[np.datetime64, np.datetime64] | None) -> tuple[np.ndarray, str]:
    """Every period that could have had a row."""
    if span is None:
        return np.arange(present[0], present[-1] + 1, np.gcd.reduce(np.diff(present))), "period"
    regular = spacing(present) if len(present) > 1 else None
    if regular is None:
        return present, "period"
    unit, count = regular
    if unit == "month":
        months = present.astype("datetime64[M]")
        every = np.arange(months[0], months[-1] + np.timedelta64(1, "M"), np.timedelta64(count, "M"))
        return np.union1d(present, np.setdiff1d(every, months).astype("datetime64[D]")), unit
    step = count * (7 if unit == "week" else 1) * DAY
    # One store's rows may start later or end sooner than the table's, by chance or because it was not yet open.
    empty_share = 1 - len(present) / ((present[-1] - present[0]) // step + 1.5)
    before, after = (max(int(reach // step), 0) for reach in (present[0] - span[0], span[1] - present[-1]))
    before, after = (run * bool(empty_share**run > _REGULAR) for run in (before, after))
    return np.arange(present[0] - before * step, present[-1] + (after + 1) * step, step), unit


def _closed_on_evidence(
    calendar: np.ndarray, empty: np.ndarray, unit: str, tally: Tally, zeros_written: int
) -> tuple[np.ndarray, str]:
    closed, reasons = np.zeros(len(calendar), bool), []
    if unit == "day" and (closing := _closing_weekdays(calendar, empty)):
        closed = empty & np.isin(weekday(calendar), closing)
        reasons.append("every " + " and ".join(WEEKDAYS[day] for day in closing))
    rest = empty[~closed]
    runs = np.cumsum(rest & ~np.concatenate([[False], rest[:-1]])) * rest
    if not rest.any():
        return closed, reasons[0] if reasons else ""
    if _is_busy(tally, int(runs.max())):
        return empty, ", and ".join([*reasons, "the shop is too busy to have sold nothing"])
    if zeros_written >= max(2, rest.sum() / 4):
        return empty, ", and ".join([*reasons, "other periods without sales have rows of zeros"])
    lengths = np.bincount(runs)[1:]
    chance = (len(lengths) + 0.5) / ((~rest).sum() + 1)  # that an open period is followed by an empty one
    long = ((chance < 0.25) & (lengths >= 5) & (len(rest) * chance ** lengths.astype(float) < _BY_CHANCE)) | (
        lengths > 365
    )
    if long.any():
        closed[np.flatnonzero(~closed)[np.isin(runs, np.flatnonzero(long) + 1)]] = True
        reasons.append("too many in a row to be chance")
    return closed, ", and ".join(reasons)


def _closing_weekdays(calendar: np.ndarray, empty: np.ndarray) -> list[int]:
    """Those that have rows far more seldom than the other days' rate allows, by the binomial tail."""
    days, traded = (np.bincount(weekday(calendar), part, 7) for part in (None, ~empty))
    seldom = (days > 0) & (traded <= 0.1 * days * (traded / np.maximum(days, 1)).max())
    rate = (traded[~seldom].sum() + 0.5) / (days[~seldom].sum() + 1)
    return np.flatnonzero(seldom & (special.bdtr(traded, days, rate) < _REGULAR) & (days > 1)).tolist()


def _is_busy(tally: Tally, runs: int) -> bool:
    """Whether even its quiet days are far from empty. Units count only if gaps are rare, as one sale may be of many."""
    units, lines = tally.units[tally.units > 0], tally.lines[tally.units > 0]
    if not len(units):
        return False
    quiet = np.quantile(units, 0.1)
    steady = np.quantile(units / pd.Series(units).rolling(15, center=True, min_periods=1).median(), 0.1) >= 1 / 3
    large = quiet >= _BUSY or bool((units % 1 > 0).mean() > 0.5 and np.median(lines) > 1)
    return bool(np.quantile(lines, 0.1) >= _BUSY or (large and steady and runs <= max(len(units) / 4, 1)))


def _unless_regular(periods: Periods) -> tuple[str, ...]:
    """For dates that could be read in two ways: a note, unless one of the ways leaves no gap."""
    for order in ("day-first", "month-first"):
        days = np.unique(read_dates(list(periods.labels), order).days)
        if len(_calendar(days, (days[0], days[-1]))[0]) == len(days):
            return ()
    return (
        f"the days with no row were left out, as {periods.ambiguous!r} could have the day or the month first; "
        "set [demand] dates",
    )


def _in_words(calendar: np.ndarray, closed: np.ndarray, zero: np.ndarray, unit: str) -> list[str]:
    """The closed days, as `closed_on` takes them."""
    weekdays = [
        day
        for day in _closing_weekdays(calendar, closed | zero)
        if unit == "day" and not zero[weekday(calendar) == day].any()
    ]
    singly = closed & ~np.isin(weekday(calendar), weekdays)
    edges = np.flatnonzero(np.diff(closed, prepend=False, append=False)).reshape(-1, 2)
    spans = [calendar[start:end][singly[start:end]] for start, end in edges if singly[start:end].any()]
    dates = [str(span[0]) if len(span) == 1 else f"{span[0]}/{span[-1]}" for span in spans]
    return [*(WEEKDAYS[day] for day in weekdays), *dates]
