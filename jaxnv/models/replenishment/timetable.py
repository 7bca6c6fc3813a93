"""When each product can be ordered, when that order comes, and how long it must last."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxnv.demand.dates import DAY, weekday
from jaxnv.models.replenishment.suppliers import Supplier, Suppliers

DATED_PERIODS = 1200  # the open periods whose dates a `Sourcing` holds
_PERIODS_LOOKED_AT = 700  # Orders are placed in these, which leaves the rest for them to arrive in.
_LONGEST_CYCLE = 120  # periods. Intervals with a larger common multiple are cut short once in each cycle.
_NEARLY = 0.85  # With order days, this part of `every` is enough, so that a holiday does not put an order off a week.


@dataclass(frozen=True, eq=False)
class Sourcing:
    """Where each product comes from, and on what terms. Arrays end in the products.

    Attributes:
        suppliers: one with no name stands for the products that have none.
        supplier: each product's place among those.
        waits: the periods until `every` allows its next order.
        lead_times: a row for each value that it may take, whose `chances` sum to 1.
        in_days: whether they count calendar days, and not open periods.
        days: the dates of the open periods from now, if those are known.
        eve: an order day after this date has not been missed, even if the shop was closed on it.
    """

    suppliers: Suppliers
    supplier: np.ndarray
    every: np.ndarray
    waits: np.ndarray
    lead_times: np.ndarray
    chances: np.ndarray
    in_days: np.ndarray
    days: np.ndarray | None = None
    eve: np.datetime64 | None = None

    @cached_property
    def has_thresholds(self) -> np.ndarray:
        """The products whose supplier has an order cost or a minimum."""
        return np.array([each.has_a_threshold for each in self.suppliers])[self.supplier]

    @cached_property
    def members(self) -> np.ndarray:
        """Suppliers × products, with 1 for a supplier's own."""
        return 1.0 * (np.arange(len(self.suppliers))[:, None] == self.supplier)

    def terms(self, key: str) -> np.ndarray:
        """Each supplier's. It is infinite where it is not given."""
        return np.array([np.inf if getattr(each, key) is None else getattr(each, key) for each in self.suppliers])

    def later(self, periods: int, day: np.datetime64 | None, eve: np.datetime64 | None) -> "Sourcing":
        """As it stands after some periods, on a day that follows the open day `eve`."""
        waits = (self.waits - periods) % self.every
        if self.days is None or day is None:
            return replace(self, waits=waits)
        following = self.days[self.days > day]
        weeks = -(-(DATED_PERIODS - len(following)) // self.week)
        # The last week's pattern goes on for as many days as have passed.
        more = self.days[-self.week :] + self._length_of_a_week * np.arange(1, 1 + weeks)[:, None]
        days = np.concatenate([[day], following, more.ravel()])[:DATED_PERIODS]
        return replace(self, waits=waits, days=days, eve=self.eve if eve is None else eve)

    @property
    def _length_of_a_week(self) -> np.timedelta64:
        assert self.days is not None
        return self.days[-1] - self.days[-1 - self.week]

    @cached_property
    def week(self) -> int:
        """The open periods in a usual week, or 1 if the periods are not days."""
        return 1 if self.days is None else int((self.days > self.days[-1] - 7 * DAY).sum())

    @cached_property
    def _kinds(self) -> tuple[list["_Orders"], np.ndarray]:
        """The orders of each kind of product, and each product's kind."""
        keys = np.vstack([self.supplier, self.every, self.waits, self.in_days, self.lead_times, self.chances])
        _, examples, kinds = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        return [_orders_of(self, at) for at in examples], kinds.ravel()

    @cached_property
    def served(self) -> int:
        """The periods from now until the order after each product's first has arrived."""
        return max(int(own.placed[0] + own.leads[:, 0].max() + own.covers[0]) for own in self._kinds[0])

    def rounds(self, longest: int = _LONGEST_CYCLE) -> int:
        """The periods after which every product's usual pattern of orders repeats, or as near as `longest` allows."""
        each = [own.repeats for own in self._kinds[0]]
        return min(math.lcm(*each), max(longest // max(each), 1) * max(each))

    def timetable(self, cycle: int | None = None) -> "Timetable":
        """For a forecast's `cycle` of periods, or else for the shortest that is true to today's orders."""
        (kinds, kind), rounds = self._kinds, self.rounds()
        if cycle is None:
            cycle = -(-self.served // rounds) * rounds
            cycle = rounds if all(own.repeats_until(rounds, cycle + rounds) for own in kinds) else cycle
        is_regular = cycle % rounds == 0 and all(own.repeats_until(rounds, cycle) for own in kinds)
        ordering, leads, covers = (
            np.stack(each, axis=-1)[..., kind] for each in zip(*(own.in_cycle(cycle) for own in kinds), strict=True)
        )
        if not (np.ptp(leads, axis=1).any() or np.ptp(covers, axis=0).any()):
            leads, covers = leads[:, :1], covers[:1]
        firsts, seconds = (np.array([own.placed[at] for own in kinds])[kind] for at in (0, 1))
        return Timetable(self, rounds if is_regular else cycle, ordering, leads, covers, firsts, seconds)

    def order_dates(self, periods: np.ndarray) -> np.ndarray:
        """The date on each product's order in its own one of these periods, which may be a closed day just before."""
        assert self.days is not None
        dates = self.days[periods]
        for number, supplier in enumerate(self.suppliers):
            dates[self.supplier == number] = _latest_order_day(supplier, dates[self.supplier == number])
        return dates


@dataclass(frozen=True, eq=False)
class Timetable:
    """A cycle of periods from now, which the long run repeats. Arrays end in the products.

    Attributes:
        rounds: the periods after which it repeats within the cycle, or else the whole cycle.
        ordering: for each period, whether an order can be placed.
        leads: for each of the lead times and each period, the periods until that order, or else the next, arrives.
            Where that never changes, one row stands for all the periods, and so it does in `covers`.
        covers: the periods from that order's usual arrival until the next one's.
        first_orders: the period of the first order that can be placed, and `second_orders` that of the next.
    """

    sourcing: Sourcing
    rounds: int
    ordering: np.ndarray
    leads: np.ndarray
    covers: np.ndarray
    first_orders: np.ndarray
    second_orders: np.ndarray

    @property
    def cycle(self) -> int:
        return len(self.ordering)

    def only(self, rows: np.ndarray) -> "Timetable":
        def cut_down(record: Any) -> dict[str, Any]:
            arrays = ((field.name, getattr(record, field.name)) for field in fields(record) if field.name != "days")
            return {name: each[..., rows] for name, each in arrays if isinstance(each, np.ndarray)}

        return replace(self, sourcing=replace(self.sourcing, **cut_down(self.sourcing)), **cut_down(self))

    @cached_property
    def usual_leads(self) -> np.ndarray:
        return _usual(self.leads, self.sourcing.chances[:, None])

    @cached_property
    def longest_leads(self) -> np.ndarray:
        return self.leads.max(axis=(0, 1))

    @cached_property
    def varies(self) -> np.ndarray:
        """The products whose lead time is not known when they are ordered."""
        return np.ptp(self.leads, axis=0).any(axis=0)

    @cached_property
    def mean_covers(self) -> np.ndarray:
        return self.covers[0] if len(self.covers) == 1 else self.cycle / np.maximum(self.ordering.sum(axis=0), 1)

    @cached_property
    def between_orders(self) -> float:
        """The mean number of periods from one in which anything can be ordered to the next."""
        return self.cycle / max(int(self.ordering.any(axis=1).sum()), 1) if self.every is None else self.every

    @cached_property
    def every(self) -> int | None:
        """If all products are ordered together, from now, at one interval and with lead times that never change."""
        every = int(self.covers.flat[0])
        is_plain = len(self.covers) == 1 and (self.covers == every).all() and not self.varies.any()
        return every if is_plain and not self.first_orders.any() else None

    def earlier_orders_arrive(self, due: np.ndarray) -> np.ndarray:
        """Whether an order that was placed before now usually arrives in `due` periods, which is rows × products."""
        arrives = np.zeros(np.broadcast_shapes(due.shape, self.longest_leads.shape), bool)
        for ago in range(1, self.longest_leads.max()):
            lead = self.usual_leads[-ago % len(self.usual_leads)]
            arrives |= self.ordering[-ago % self.cycle] & (lead - ago == due) & (due > 0)
        return arrives

    @cached_property
    def expected_due(self) -> np.ndarray:
        """Periods from the next × products: where lead times vary, how the units on order are taken to be spread.

        Nobody knows when they will come, so the rule must not see that either. An order is due in j periods about as
        often as its lead time exceeds j. All of them are taken to come before an order that is placed now.
        """
        periods = np.arange(1, max(self.longest_leads.max(), 2))[:, None]
        chance = ((self.leads[:, :, None] > periods) * self.sourcing.chances[:, None, None]).sum(axis=(0, 1)) + 1e-300
        summed = chance.cumsum(axis=0) / chance.sum(axis=0)
        return np.diff(np.where(periods >= self.usual_leads.min(axis=0) - 1, 1, summed), axis=0, prepend=0)


class _Orders(NamedTuple):
    """Those that one product can place from now on, with an entry for each."""

    placed: np.ndarray
    leads: np.ndarray  # a row for each lead time
    arrivals: np.ndarray  # the usual ones
    repeats: int  # the periods after which the pattern repeats, but for holidays

    @property
    def covers(self) -> np.ndarray:
        return np.diff(self.arrivals)

    def repeats_until(self, rounds: int, end: int) -> bool:
        pattern = np.full((len(self.leads), _PERIODS_LOOKED_AT), -1)
        pattern[:, self.placed] = self.leads
        return bool((pattern[:, rounds:end] == pattern[:, :end][:, :-rounds]).all())

    def in_cycle(self, cycle: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A `Timetable`'s first three arrays. The last order lasts until the next cycle's first, if that is longer."""
        count = max(int((self.placed < cycle).sum()), 1)
        covers, periods = self.covers[:count], np.arange(cycle)
        covers[-1] = max(covers[-1], cycle + self.arrivals[0] - self.arrivals[count - 1])
        following = np.searchsorted(self.placed[:count], periods) % count
        return np.isin(periods, self.placed), self.leads[:, following], covers[following]


def _orders_of(sourcing: Sourcing, product: int) -> _Orders:
    supplier, days = sourcing.suppliers[sourcing.supplier[product]], sourcing.days
    every, wait, repeats = int(sourcing.every[product]), sourcing.waits[product], int(sourcing.every[product])
    lead_times, placed = sourcing.lead_times[:, product, None], np.arange(wait, _PERIODS_LOOKED_AT, every)
    arrivals, (weekdays, dates) = placed + lead_times, supplier.days_without_delivery
    if days is not None and (supplier.order_days or weekdays or len(dates) or sourcing.in_days[product]):
        dated, repeats = _latest_order_day(supplier, days), math.lcm(every, sourcing.week)
        if supplier.order_days:
            least = math.ceil(_NEARLY * every)
            is_order_day = dated > np.array([sourcing.eve, *days[:-1]], days.dtype)
            placed = _at_least_apart(np.flatnonzero(is_order_day[:_PERIODS_LOOKED_AT]), wait - (every - least), least)
            repeats = -(-least // sourcing.week) * sourcing.week
        if sourcing.in_days[product]:
            arrivals = np.searchsorted(days, dated[placed] + lead_times * DAY)
        else:  # The first open period after a closed order day is one period after it.
            arrivals = placed + np.maximum(lead_times - (dated < days)[placed], 0)
        delivering = np.flatnonzero(~np.isin(weekday(days), weekdays) & ~np.isin(days, dates))
        arrivals = delivering[np.minimum(np.searchsorted(delivering, arrivals), len(delivering) - 1)]
    usual = placed + _usual(arrivals - placed, sourcing.chances[:, product, None])
    # Of orders that would come together, only the last is placed, as it knows the most.
    is_useful = usual < np.append(np.minimum.accumulate(usual[:0:-1])[::-1], np.inf)
    return _Orders(placed[is_useful], (arrivals - placed)[:, is_useful], usual[is_useful], repeats)


def _usual(leads: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return np.floor((leads * chances).sum(axis=0) + 0.5 + 1e-9).astype(int)


def _latest_order_day(supplier: Supplier, days: np.ndarray) -> np.ndarray:
    """On or before each of these days."""
    if not supplier.order_days:
        return days
    return days - ((weekday(days)[:, None] - np.array(supplier.order_days)) % 7).min(axis=1) * DAY


def _at_least_apart(periods: np.ndarray, first: int, gap: int) -> np.ndarray:
    kept = [first - gap]
    for period in periods.tolist():
        if period >= kept[-1] + gap:
            kept.append(period)
    return np.array(kept[1:])
