"""Sales that say nothing of the next period's: a bulk order, a typing slip, or a barcode entered as a quantity.

A *spike* is a period far above the busiest of those around it, and above both of its neighbours. A real change of level
is therefore a spike for one period at most. A spike is a *one-off* unless something explains it: the product often
has such spikes, the whole shop was busy, it comes round every year, or a forecast's holiday, event or feature was on.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxnv.demand.dates import DAY, weekday
from jaxnv.demand.history.details import Kind
from jaxnv.demand.history.keys import History
from jaxnv.demand.named_days import dates_named
from jaxnv.demand.occasions import Occasion
from jaxnv.demand.periods import Periods
from jaxnv.errors import InputError, suggestion

_AROUND = 28  # periods with a sale, on each side
_LEAST_SALES = 6  # periods with a sale. With no more, only an impossible spike counts.
_TIMES_THE_BUSIEST = 3.0
# Two high periods in a row are one-offs only if they exceed the busiest by this factor, and an ordinary one follows.
_IN_A_PAIR = 10.0
_BEYOND_COUNTING = 6.0  # standard deviations of a count, which matter for a slow seller
_IMPOSSIBLE = 30.0  # times the busiest. Nothing explains a spike as high as this.
_ON_A_HOLIDAY = 4.0  # times the busiest, up to which a holiday that has been seen only once explains it
# Spikes are part of a product's ordinary demand, and not one-offs, if they reach both of these.
_OFTEN = 0.02  # as a fraction of the periods in which it sold
_LEAST_OFTEN = 4  # as a number of periods
_LEAST_LIFT = 1.6  # Sales must rise by this factor for another year, or a kind of period, to explain a spike.
_BETWEEN_YEARS = 3.0  # Another year's rise may be smaller than this year's by at most this factor.
_NAMED = 5


def with_dates_left_out(periods: Periods, history: History, names: Sequence[str]) -> Periods:
    """`leave_out` makes these periods unknown, for every product or for those that it names."""
    if not history.leave_out:
        return periods
    place, left_out = "[demand] leave_out", np.zeros(periods.demand.shape, bool)
    by_product = history.leave_out if isinstance(history.leave_out, Mapping) else {None: history.leave_out}
    for name, entries in by_product.items():
        if name is not None and name not in names:
            raise InputError(f"{name!r} is not a product; {suggestion(name, names)}", place=place)
        for entry in entries:
            if not (held := _holding(periods, entry, history, place)).any():
                periods = periods.noting(f"leave_out names {str(entry)!r}, which is no period of this history")
            left_out[slice(None) if name is None else names.index(name), held] = True
    if (left_out | ~periods.known).all():
        raise InputError("leaves no period to plan from", place=place)
    return periods.not_knowing(left_out)


def _holding(periods: Periods, entry: object, history: History, place: str) -> np.ndarray:
    """The periods that an entry names. A week or a month is named by any of its days."""
    if periods.days is None:
        return periods.labels.astype(str) == str(entry)
    days, steps = dates_named([entry], history.dates, place), np.diff(np.unique(periods.days))
    length = max(steps.min(), np.minimum(np.median(steps), steps.min() + 3 * DAY)) if len(steps) else DAY
    ends = np.minimum(
        periods.days + length,
        np.append(np.maximum(periods.days[1:], periods.days[:-1] + DAY), periods.days[-1] + length),
    )
    return np.searchsorted(days, periods.days) < np.searchsorted(days, ends)


def without_one_offs(
    periods: Periods,
    names: Sequence[str],
    choice: str | None,
    for_a_forecast: bool,
    occasions: Callable[[], Sequence[Occasion]],
) -> Periods:
    """A forecast leaves them out unless `choice` keeps them. A plain history keeps them unless it drops them."""
    if choice == "keep":
        return periods
    found = sorted(_one_offs(periods, occasions), key=lambda each: -each[2])
    if not found:
        return periods
    sold = [
        f"{names[product]!r} sold {periods.demand[product, at]:,.15g} on {periods.labels[at]}"
        for product, at, _ in found[:_NAMED]
    ]
    which = ", ".join(sold) + f" and {len(found) - _NAMED:,} more" * (len(found) > _NAMED)
    if choice is None and not for_a_forecast:
        return periods.noting(
            f'far above its other sales: {which}. A bulk order or a slip is left out by [demand] one_offs = "drop", '
            'which init writes; without that it is kept, and one_offs = "keep" says that it should be',
            one_offs="drop",
        )
    marked = np.zeros(periods.demand.shape, bool)
    marked[tuple(np.array(found, int)[:, :2].T)] = True
    remedy = 'if such sales will come again, set [demand] one_offs = "keep"'
    return periods.not_knowing(marked).noting(f"left out as one-off sales: {which}; {remedy}")


def _one_offs(periods: Periods, occasions: Callable[[], Sequence[Occasion]]) -> Iterator[tuple[int, int, float]]:
    """Each one's product and period, and how many times the busiest period around it it was."""
    demand = periods.demand * periods.known
    padded = np.pad(demand, ((0, 0), (2, 2)), constant_values=((0, 0), (0, np.inf)))
    before, after = padded[:, 1:-3], np.nan_to_num(padded[:, 3:-1], posinf=0)
    # These rule out nearly every period at once, so the rest can be looked at singly.
    alone = demand > 2 * np.maximum(before, after)
    in_a_pair = demand > _IN_A_PAIR * np.minimum(np.maximum(padded[:, :-4], after), np.maximum(before, padded[:, 4:]))
    least_nearby = np.minimum(
        np.maximum(before, after), np.minimum(padded[:, :-4], np.nan_to_num(padded[:, 4:], posinf=0))
    )
    is_high = (demand > _TIMES_THE_BUSIEST * least_nearby) & (
        (demand > _BEYOND_COUNTING + 1) | (demand % 1).any(axis=1, keepdims=True)
    )
    for product in np.flatnonzero(
        ((alone | in_a_pair) & is_high).any(axis=1) & ((demand > 0).sum(axis=1) > 2)
    ).tolist():
        heights = _heights(demand[product])
        least = np.where(alone[product], _TIMES_THE_BUSIEST, np.where(in_a_pair[product], _IN_A_PAIR, np.inf))
        is_new = np.count_nonzero(demand[product]) <= _LEAST_SALES
        for at in np.flatnonzero(heights > np.maximum(least, is_new * _IMPOSSIBLE)).tolist():
            alike = np.count_nonzero(heights > max(heights[at] / 4, _TIMES_THE_BUSIEST / 2))
            if alike >= max(_LEAST_OFTEN, _OFTEN * np.count_nonzero(demand[product])) and heights[at] < _IMPOSSIBLE:
                continue
            if _recurs(periods.days, demand[product], at, occasions()) or (
                heights[at] < _IMPOSSIBLE and _is_explained(periods, demand, product, at, heights[at], occasions())
            ):
                continue
            yield product, at, float(heights[at])


def _heights(sales: np.ndarray) -> np.ndarray:
    """Each period's sales over the third highest of those around it, so that one spike does not hide another."""
    selling, heights = np.flatnonzero(sales > 0), np.zeros(len(sales))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(sales[selling], _AROUND), 2 * _AROUND + 1)
    rank = 3 if len(selling) > 21 else 2 if len(selling) > 14 else 1  # A short history has few of each weekday.
    busiest = np.partition(np.delete(windows, _AROUND, axis=1), -rank, axis=1)[:, -rank]
    if not (sales % 1).any():
        busiest = np.maximum(busiest, (busiest + _BEYOND_COUNTING * np.sqrt(busiest)) / _TIMES_THE_BUSIEST)
    heights[selling] = sales[selling] / busiest
    return heights


def _in_other_years(
    days: np.ndarray, at: int, occasions: Sequence[Occasion]
) -> Iterator[tuple[Occasion, int, list[range]]]:
    """Each occasion that this period is near, its offset's place, and the periods that are as near in other years."""
    reach = np.median(np.diff(days)).astype(int) // 2 * DAY  # A date falls in different parts of a week.
    for occasion in occasions:
        every = occasion.days
        for row, place in np.argwhere((every >= days[at]) & (every <= days[at] + 2 * reach))[:: max(reach // DAY, 1)]:
            others = np.delete(every[:, place], row)
            starts, ends = (np.searchsorted(days, others + shift, "right") for shift in (-2 * reach - DAY, 0 * DAY))
            yield occasion, int(place), [each for each in map(range, starts, ends) if each and at not in each]


def _recurs(days: np.ndarray | None, sales: np.ndarray, at: int, occasions: Sequence[Occasion]) -> bool:
    """Whether sales rose in about this way at the same point of half of the other years."""
    if days is None:
        return False
    # Months start on any weekday, so they are all alike.
    weekdays = weekday(days) * (np.median(np.diff(days)) <= 7 * DAY)
    lift = functools.cache(functools.partial(_lift, weekdays, sales))
    least = max(lift(at) / _BETWEEN_YEARS, _LEAST_LIFT)
    for _, _, others in _in_other_years(days, at, occasions):
        alike = sum(any(lift(other) > least for other in each) for each in others)
        if others and 2 * alike >= len(others):
            return True
    return False


def _lift(weekdays: np.ndarray, sales: np.ndarray, at: int) -> float:
    """A period's sales over those of the nearest on the same weekday, less what counting alone might add."""
    alike = np.flatnonzero((weekdays == weekdays[at]) & (sales > 0) & (np.arange(len(sales)) != at))
    usual = np.median(sales[alike[np.argsort(np.abs(alike - at), kind="stable")[:8]]]) if len(alike) else np.inf
    return float((sales[at] - (sales[at] % 1 == 0) * np.sqrt(min(usual, sales[at]))) / usual)


def _is_explained(
    periods: Periods, demand: np.ndarray, product: int, at: int, height: float, occasions: Sequence[Occasion]
) -> bool:
    around = np.delete(demand, at, axis=1)[:, max(at - _AROUND, 0) : at + _AROUND]
    regulars = (np.arange(len(demand)) != product) & ((around > 0).mean(axis=1) > 0.5)
    if regulars.any() and (demand[regulars, at] > 1.5 * np.quantile(around[regulars], 0.9, axis=1)).mean() >= 0.5:
        return True
    if periods.days is None:
        return False
    for occasion, place, others in _in_other_years(periods.days, at, occasions):
        if occasion.is_event or (occasion.marked[place : place + 3].any() and not others and height < _ON_A_HOLIDAY):
            return True
    if (details := periods.details) is None:
        return False
    days = np.minimum(np.searchsorted(details.days, periods.days), len(details.days) - 1)
    sales = np.where(periods.known[product], demand[product], np.nan)
    return any(
        _raises_sales(each.values[product if len(each.values) > 1 else 0, days], each.kind, sales, at)
        for each in details.columns.values()
    )


def _raises_sales(values: np.ndarray, kind: Kind, sales: np.ndarray, at: int) -> bool:
    """Whether a feature had an unusual value in this period, as in a promotion, that goes with high sales in others."""
    others = ~np.isnan(values + sales) & (np.arange(len(sales)) != at)
    if np.isnan(values[at]) or not others.any():
        return False
    usual = np.median(values[others])
    if kind == "category":
        alike = others & (values == values[at])
    else:
        alike = others & ((values - usual) * (values[at] - usual) >= (values[at] - usual) ** 2 / 2)
    if not alike.any():
        return True
    return bool((others & ~alike).any() and sales[alike].mean() > _LEAST_LIFT * sales[others & ~alike].mean())
