"""A history by period, whatever table it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnv.demand.dates import DAY, weekday
from jaxnv.demand.hot_deck import filled_in
from jaxnv.demand.scenarios import Scenarios
from jaxnv.errors import AmbiguityError, InputError, Reading, counted

if TYPE_CHECKING:
    from jaxnv.demand.history.details import Details

_MOST_DRAWN = 8192  # Further draws of each period are added only while the scenarios stay within this number.


@dataclass(frozen=True, eq=False)
class Periods:
    """`demand` is products × periods, oldest first. While a history is being read, NaN marks what has no record."""

    demand: np.ndarray
    labels: np.ndarray
    weights: np.ndarray | None = None
    days: np.ndarray | None = None  # if the labels are dates
    unknown: np.ndarray | None = None  # where a product was not on sale or not counted, so that its 0 says nothing
    dropped: np.ndarray | None = None  # the products that are not to be ordered
    out_of_stock: np.ndarray | None = None  # the products whose latest periods are unknown, as they had no stock
    ambiguous: str | None = None  # a date that could be read in two ways; the periods are then in the file's order
    notes: tuple[str, ...] = ()  # of what was done to it
    assumed: Mapping[str, Any] = field(default_factory=dict)  # the `[demand]` keys that say what was only judged
    details: "Details | None" = None  # its other columns, if a forecast asked for them
    stock: np.ndarray | None = None  # as `read_stock` gives it, for one outlet's own periods
    outlets: tuple["Periods", ...] = ()  # if it says when products ran out: each outlet's, before any grouping
    group: str | None = None  # what the days were summed into
    sales: np.ndarray | None = None  # if `demand` was estimated from them
    draws: np.ndarray | None = None  # of that demand, equally likely; `demand` is the first
    rates: tuple[np.ndarray, np.ndarray | None] | None = None  # the walk_away and the matrix, if they were learnt too
    source: str = ""
    has_sold: np.ndarray | None = None  # if it is one store of several that are planned, the products of its own range
    reread: bool = False  # the first release read the same table and keys otherwise, so its checkpoints do not apply

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, kept: Any) -> "Periods":
        parts = {
            name: getattr(self, name)
            for name in ("demand", "labels", "weights", "days", "unknown", "stock", "sales", "draws")
        }
        return replace(self, **{name: part[..., kept] for name, part in parts.items() if part is not None})

    @property
    def known(self) -> np.ndarray:
        return np.ones(self.demand.shape, bool) if self.unknown is None else ~self.unknown

    def not_knowing(self, marked: np.ndarray) -> "Periods":
        """With the sales of these products × periods forgotten."""
        return replace(self, demand=np.where(marked, 0, self.demand), unknown=marked | ~self.known)

    def noting(self, note: str, **assumed: Any) -> "Periods":
        return replace(self, notes=(*self.notes, note), assumed={**self.assumed, **assumed})

    def messages(self) -> list[str]:
        return [f"{self.source}: {note}" for note in self.notes]

    def scenarios(self) -> Scenarios:
        """Each period is one, or one for each draw, with each product's unknown periods filled in from its own."""
        draws = [self.demand] if self.draws is None else list(self.draws[: max(_MOST_DRAWN // len(self), 1)])
        if self.unknown is not None:
            draws = [filled_in(each, self.unknown, self.weights) for each in draws]
        demand = np.ascontiguousarray(draws[0]) if len(draws) == 1 else np.hstack(draws)
        if self.weights is None:
            return Scenarios.equally_likely(demand)
        return Scenarios(demand, np.tile(self.weights / self.weights.sum(), len(draws)) / len(draws))

    def need_order(self, purpose: str) -> None:
        need_date_order(self.ambiguous, purpose)


def need_date_order(ambiguous: str | None, purpose: str) -> None:
    if ambiguous:
        raise AmbiguityError(
            f"{ambiguous!r} could have the day or the month first, and {purpose} needs to know",
            place="[demand] dates",
            readings=[Reading(f"the {part} is first", {"demand.dates": f"{part}-first"}) for part in ("day", "month")],
        )


def grouped(periods: Periods, group: str) -> Periods:
    """Into weeks from Monday, or months. One at either end that the history covers only in part is left out."""
    periods.need_order(f"grouping by {group}")
    if periods.days is None:
        cause = "needs a column in which every period is a date; name it with columns.period"
        raise InputError(cause, place="[demand] group")
    if periods.weights is not None:
        raise InputError("cannot add up periods that have weights; remove one of the two", place="[demand] group")

    starts, at = np.unique(start_of(periods.days, group), return_index=True)
    around = np.concatenate([periods.days[0] - np.arange(1, 32) * DAY, periods.days[-1] + np.arange(1, 32) * DAY])
    daily = len(periods) > len(starts)
    whole = ~np.isin(starts, start_of(around[np.isin(weekday(around), weekday(periods.days))], group)) | (not daily)
    if not whole.any():
        raise InputError(f"the history does not cover one whole {group}", place="[demand] group")
    note = f"{counted(len(periods), 'period')} were summed into {counted(whole.sum(), group)}"
    note += f", leaving out {counted((~whole).sum(), 'incomplete one')}" * (not whole.all())
    demand, unknown = np.add.reduceat(periods.demand, at, axis=1), None
    if periods.unknown is not None:
        known = np.add.reduceat(periods.known.astype(float), at, axis=1) / np.diff(at, append=len(periods))
        # A product that has no whole week of its own makes do with its fullest one, scaled up.
        unknown = (known < (known * whole).max(axis=1, keepdims=True)) | (known == 0)
        demand = np.where(unknown, 0, demand / np.maximum(known, 1e-9))
    summed = replace(periods, demand=demand, unknown=unknown, labels=starts.astype(str), days=starts, group=group)
    return summed[whole].noting(note) if daily else summed


def start_of(days: np.ndarray, group: str) -> np.ndarray:
    if group == "month":
        return days.astype("datetime64[M]").astype("datetime64[D]")
    return days - weekday(days) * (group == "week") * DAY
