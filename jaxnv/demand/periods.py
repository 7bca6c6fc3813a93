"""A history by period, and the repairs that real ones need. Each says what it did."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import InputError, counted, listing

_BY_CHANCE = 1e-4  # a run of periods without sales that is less likely than this has a cause
_LEAST_RUN = 5
_ENOUGH_PERIODS = 28


@dataclass(frozen=True, eq=False)
class Periods:
    """`demand` is products × periods, oldest first, and NaN where nothing was recorded."""

    demand: np.ndarray
    labels: np.ndarray
    weights: np.ndarray | None = None
    days: np.ndarray | None = None  # if the labels are dates
    ambiguous: str | None = None  # a date that could be read in two ways; the periods are then in the file's order
    notes: tuple[str, ...] = ()  # of what was done to it
    source: str = ""

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, kept: Any) -> "Periods":
        weights, days = (None if part is None else part[kept] for part in (self.weights, self.days))
        return replace(self, demand=self.demand[:, kept], labels=self.labels[kept], weights=weights, days=days)

    def noting(self, note: str) -> "Periods":
        return replace(self, notes=(*self.notes, note))

    def messages(self) -> list[str]:
        return [f"{self.source}: {note}" for note in self.notes]

    def scenarios(self) -> Scenarios:
        demand = np.ascontiguousarray(self.demand)
        return (
            Scenarios.equally_likely(demand)
            if self.weights is None
            else Scenarios(demand, self.weights / self.weights.sum())
        )

    def need_order(self, purpose: str) -> None:
        if self.ambiguous:
            cause = f"{self.ambiguous!r} could have the day or the month first, and {purpose} needs to know; "
            cause += 'set it to "day-first" or "month-first"'
            raise InputError(cause, place="[demand] dates")


def without_closed(periods: Periods, drop: bool, say: bool) -> Periods:
    """Periods in which nothing sold. Among slow sellers a few of those are to be expected."""
    closed, total = ~(np.nan_to_num(periods.demand) > 0).any(axis=0), np.nansum(periods.demand, axis=0)
    if periods.days is not None and len(periods) > 7:
        gaps = np.diff(periods.days).astype(int)
        if np.median(gaps) == 1 and (missing := int(np.maximum(gaps - 1, 0).sum())):
            periods = periods.noting(f"left out as closed: {counted(missing, 'day')} with no row at all")
    if not closed.any() or closed.all():
        return periods
    which = f"{counted(closed.sum(), 'period')} with no sales at all ({listing(map(str, periods.labels[closed]), 3)})"
    if drop:
        return periods[~closed].noting(f"left out as closed: {which}")
    if say and np.median(total[~closed]) >= 10:
        return periods.noting(f'kept as zero demand: {which}; if the shop was closed, set [demand] closed = "drop"')
    return periods


def since_launches(periods: Periods, names: Sequence[str], choice: str | None) -> Periods:
    """By default, periods in which a new product has no record go, and those in which it has zeros stay."""
    selling = periods.demand > 0
    open_periods, start = selling.sum(axis=0) > 0, 0
    late: dict[bool, list[str]] = {True: [], False: []}
    for name, sold, demand in zip(names, selling, periods.demand, strict=True):
        first = int(sold.argmax())
        run, later = open_periods[:first].sum(), open_periods[first:].sum()
        unrecorded = first > 0 and np.isnan(demand[:first][open_periods[:first]]).all()
        if (
            run >= (2 if unrecorded else _LEAST_RUN)
            and (run >= _LEAST_RUN or later >= _LEAST_RUN)
            and (1 - sold.sum() / (later + 0.5)) ** run < _BY_CHANCE
        ):
            trim = choice == "trim" or (choice is None and unrecorded)
            late[trim].append(f"{name!r} from {periods.labels[first]}")
            start = max(start, first * trim)
    if late[False] and choice is None:
        periods = periods.noting(
            f"sold only later: {', '.join(late[False][:5])}. The earlier zeros were kept; "
            'if that was a launch, set [demand] late_launch = "trim"'
        )
    if not start:
        return periods
    launched, left = f"launched late: {', '.join(late[True][:5])}", len(periods) - start
    if choice is None and left < min(_ENOUGH_PERIODS, len(periods) / 5):
        cause = f"{launched}, which leaves only {counted(left, 'period')} for all the products; "
        cause += 'set it to "trim" to use just those, or to "zero" to count the earlier ones as no demand'
        raise InputError(cause, place="[demand] late_launch")
    remedy = '; to count them as no demand instead, set [demand] late_launch = "zero"' * (choice is None)
    return periods[start:].noting(f"{launched}. Left out: the {counted(start, 'period')} before{remedy}")


def grouped(periods: Periods, group: str) -> Periods:
    """Into weeks from Monday, or months. One at either end that the history covers only in part is left out."""
    periods.need_order(f"grouping by {group}")
    if periods.days is None:
        cause = "needs a column in which every period is a date; name it with columns.period"
        raise InputError(cause, place="[demand] group")
    if periods.weights is not None:
        raise InputError("cannot add up periods that have weights; remove one of the two", place="[demand] group")

    def start_of(days: np.ndarray) -> np.ndarray:
        if group == "month":
            return days.astype("datetime64[M]").astype("datetime64[D]")
        return days - _weekday(days) * (group == "week")

    starts, at = np.unique(start_of(periods.days), return_index=True)
    around = np.concatenate([periods.days[0] - np.arange(1, 32), periods.days[-1] + np.arange(1, 32)])
    daily = len(periods) > len(starts)
    whole = ~np.isin(starts, start_of(around[np.isin(_weekday(around), _weekday(periods.days))])) | (not daily)
    if not whole.any():
        raise InputError(f"the history does not cover one whole {group}", place="[demand] group")
    note = f"{counted(len(periods), 'period')} were summed into {counted(whole.sum(), group)}"
    note += f", leaving out {counted((~whole).sum(), 'incomplete one')}" * (not whole.all())
    summed = replace(
        periods, demand=np.add.reduceat(periods.demand, at, axis=1), labels=starts.astype(str), days=starts
    )
    return summed[whole].noting(note) if daily else summed


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days.astype(int) + 3) % 7
