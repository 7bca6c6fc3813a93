"""The peaks and troughs that an occasion brings every time, over as many days as the data show.

A regression shrinks all its columns alike, so it flattens the few days of a year that matter along with the many that
do not. Those few are found here by forward selection. A *window* is a run of days at a fixed distance from an occasion.
The window in which the regression's errors add up furthest beyond chance is taken, its effect is taken out, and the
search goes on. Each window has its ends adjusted, and may rise or fall. A week or a month counts for the part
of it that a window covers, so one search serves every kind of history.

The search is made for each store as a whole, which finds what its slow sellers share, and then for each series.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnv.demand.dates import DAY
from jaxnv.demand.forecast.panel import Panel
from jaxnv.demand.occasions import DATE, Occasion, date_numbers

_LENGTHS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 21, 30])  # of the windows, in days
# The squared z-score that a window needs: for an event, at a holiday, and far from any. The more windows there are of a
# kind, the further the best of them goes by chance.
_FOR_AN_EVENT, _AT_A_HOLIDAY, _ANYWHERE = 3.0, 14.0, 23.0
_BESIDE_ANOTHER, _NEAR = 11.0, 10  # It needs less within so many days of one that was found.
_LEEWAY = 7  # days, by which each end of a window may then move
_FOR_ANOTHER_SHAPE = 2.5  # the squared z-score that a move must add, and a slope as much again
_LARGEST_SCORE = 4.5  # standard deviations. One period alone must not make a window.
_WITHOUT_THE_LARGEST = 2.5  # the z-score that a window needs in its other years
_BETWEEN_YEARS = 0.25  # the relative spread of an effect that has been seen only once
_HOLIDAYS_IN_A_YEAR = 12
_BY_CHANCE = 0.1  # the windows as strong that chance alone may be expected to give
_LEAST_KEPT = 0.6  # of an effect, after it is shrunk. With less, its years disagree too much.
# A peak is sure if it is so many times the usual, or that part of it, when it was seen once, twice, and more often.
_LEAST_EFFECT = (3.0, 1.8, 1.55)
_LEAST_IF_STEADY = 1.25  # Less will do if its date moves, or if it is short and hardly differs between years.
_STEADY = 3.0  # times the variance that noise alone would give its years
_WEAKEST_YEAR = 0.6  # the part of the mean effect that each year of a sure peak shows
_IF_IN_DOUBT = 0.4  # the part of its effect that any other peak is given
_SLIGHT = 0.02  # an effect, on the log scale
_MOST_WINDOWS = 40
_LEAST_MULTIPLE = 0.02
_LONGEST_PERIOD = 31  # days. A quarter says little of any holiday.
_ROWS_AT_ONCE = 128


class Found(NamedTuple):
    effects: dict[str, np.ndarray]  # for each cause that shows, the log of its multiple, as series × periods
    ordinary: np.ndarray  # the series × periods that no sure peak touches


class _Window(NamedTuple):
    occasion: Occasion
    covered: np.ndarray  # occurrences × periods: the part of each period that is within it
    near: np.ndarray  # for each window, whether it starts near this one
    days: int
    at_a_holiday: bool
    periods_in_a_year: float


class Peaks:
    """The windows of one panel. Their *places* are all the occasions' offsets, end to end."""

    def __init__(self, panel: Panel, occasions: Sequence[Occasion]) -> None:
        self._store, self._count = panel.store, len(panel.days)
        last_length = np.diff(panel.days[-2:])[0] if panel.unit != "month" else 30 * DAY
        self._starts = (np.append(panel.days, panel.days[-1] + last_length) - panel.days[0]).astype(int)
        self._lengths = np.diff(self._starts)
        # The months themselves are in the regression.
        self._occasions = [
            each
            for each in occasions
            if np.median(self._lengths) <= _LONGEST_PERIOD and (each.cause != DATE or panel.unit != "month")
        ]
        self._days = [(each.days - panel.days[0]).astype(int) for each in self._occasions]
        period_of = np.append(np.repeat(np.arange(self._count), self._lengths), self._count)  # the last is no period
        self._periods = [period_of[np.where(days < 0, -1, np.minimum(days, self._starts[-1]))] for days in self._days]
        self._first_places = np.cumsum([0, *(len(each.offsets) for each in self._occasions)])
        if self._occasions:
            windows = (self._windows_of(at) for at in range(len(self._occasions)))
            self._first, self._kind, self._needed, self._dilution = map(np.concatenate, zip(*windows, strict=True))

    def _windows_of(self, at: int) -> tuple[np.ndarray, ...]:
        """Each window's first place and kind of length, the score that it needs, and Σx² / Σx of what it covers."""
        occasion, count = self._occasions[at], len(self._occasions[at].offsets)
        kind, first = np.nonzero(np.arange(count) + _LENGTHS[:, None] <= count)
        last, marked = first + _LENGTHS[kind] - 1, np.flatnonzero(occasion.marked)
        around = np.concatenate([[-1000], marked, [1000 + count]])
        following = np.searchsorted(around, first)
        distance = np.minimum(np.maximum(around[following] - last, 0), first - around[following - 1])
        needed = np.minimum(_AT_A_HOLIDAY + 4 * np.log1p(distance), _ANYWHERE)
        dilution = np.ones(len(first))
        if (self._lengths > 1).any():
            start, end = (
                np.clip(days, 0, self._starts[-1]) for days in (self._days[at][:, first], self._days[at][:, last] + 1)
            )
            start, end = (np.interp(days, self._starts, np.arange(self._count + 1)) for days in (start, end))
            head = np.minimum(np.ceil(start), end) - start
            between, tail = np.divmod(end - start - head, 1)
            dilution = (head**2 + between + tail**2).sum(axis=0) / np.maximum((end - start).sum(axis=0), 1e-9)
        return first + self._first_places[at], kind, np.where(occasion.is_event, _FOR_AN_EVENT, needed), dilution

    def search(self, observed: np.ndarray, mean: np.ndarray, whole: np.ndarray) -> Found:
        found = Found({}, np.ones(mean.shape, bool))
        if not self._occasions:
            return found
        known = ~np.isnan(observed) & (mean > 0)
        units, due = np.where(known, observed, 0), np.where(known, mean, 0)
        # In these units each series is about as noisy as a count, which is how they are weighed in a store's total.
        dispersion = (
            np.maximum(_spread(_deviances(units, due), known) ** 2, whole[:, None])
            + 1e-6 * due.mean(axis=1, keepdims=True)
            + 1e-300
        )
        units, due = units / dispersion, due / dispersion
        series = np.arange(len(units))
        stores = [each for each in np.split(series, np.flatnonzero(np.diff(self._store)) + 1) if len(each) > 1]
        for groups in (stores, list(series[:, None])):
            for start in range(0, len(groups), _ROWS_AT_ONCE):
                self._select(groups[start : start + _ROWS_AT_ONCE], units, due, found)
        return found

    def _select(self, groups: list[np.ndarray], units: np.ndarray, due: np.ndarray, found: Found) -> None:
        """Find the windows of each group of series. It updates `due` and what is `found`."""
        sold, expected = (np.array([part[members].sum(axis=0) for members in groups]) for part in (units, due))
        known, deviances = expected > 0, _deviances(sold, expected)
        spread = np.maximum(_spread(deviances, known), 1)
        # Small counts make a deviance negative on average.
        centre = np.clip(deviances / spread, -2, 2).sum(axis=1, keepdims=True) / np.maximum(
            known.sum(axis=1, keepdims=True), 1
        )
        scores = (deviances / spread - centre) * known
        noise = self._by_window(known) * self._dilution * self._persistence(scores, known)[:, self._kind]
        noise = np.where(noise > 1e-6, noise, np.inf)
        rows, needed = np.arange(len(groups)), np.tile(self._needed, (len(groups), 1))
        for _ in range(_MOST_WINDOWS):
            clipped = np.clip(scores[rows], -_LARGEST_SCORE, _LARGEST_SCORE)
            clipped += np.tanh((scores[rows] - clipped) / 20)  # Of two that are past the limit, the higher comes first.
            excess = self._by_window(clipped) ** 2 / noise[rows] - needed[rows]
            best, any_left = excess.argmax(axis=1), excess.max(axis=1) > 0
            for row, at in zip(rows[any_left], best[any_left], strict=True):
                members, window = (
                    groups[row],
                    self._window(at, sold[row] / spread[row] ** 2, expected[row] / spread[row] ** 2),
                )
                covered, needed[row, at] = window.covered.sum(axis=0), np.inf
                shared = _rise(window, sold[row], expected[row], scores[row])
                if shared is None:
                    scores[row, covered > 0] = 0
                    continue
                needed[row] = np.where(
                    window.near & np.isfinite(needed[row]), np.minimum(needed[row], _BESIDE_ANOTHER), needed[row]
                )
                rises = _shared_out(shared[0], covered, units[members], due[members])
                multiple = np.maximum(1 + rises[:, None] * covered, _LEAST_MULTIPLE)
                due[members] *= multiple
                found.ordinary[members] &= (np.abs(np.log(multiple)) < _SLIGHT) | (not shared[1])
                if window.occasion.cause not in found.effects:
                    found.effects[window.occasion.cause] = np.zeros(due.shape)
                found.effects[window.occasion.cause][members] += np.log(multiple) * (1 if shared[1] else _IF_IN_DOUBT)
                expected[row] = due[members].sum(axis=0)
                now = (_deviances(sold[row], expected[row]) / spread[row] - centre[row]) * known[row]
                scores[row] = np.where(covered > 0, now, scores[row])
            if not len(rows := rows[any_left]):
                break

    def _by_window(self, values: np.ndarray) -> np.ndarray:
        """Rows × windows: the sum of the periods' values, each for the part of it that is covered."""
        daily = np.pad(values / self._lengths, ((0, 0), (0, 1)))
        places = [np.zeros((len(values), 1)), *(daily[:, periods].sum(axis=1) for periods in self._periods)]
        running = np.hstack(places).cumsum(axis=1)
        return running[:, self._first + _LENGTHS[self._kind]] - running[:, self._first]

    def _persistence(self, scores: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Rows × lengths: how much more a run of errors varies than it would if they were independent."""
        sums, counts = (np.pad(part, ((0, 0), (1, 0))).cumsum(axis=1) for part in (np.clip(scores, -2.5, 2.5), known))
        runs = np.clip((_LENGTHS / np.median(self._lengths)).round().astype(int), 1, self._count)
        ratios = {}
        for run in np.unique(runs):
            total, count = (part[:, run:] - part[:, :-run] for part in (sums, counts))
            ratios[run] = np.pi / 2 * (np.abs(total).sum(axis=1) / np.maximum(np.sqrt(count).sum(axis=1), 1)) ** 2
        return np.maximum(np.column_stack([ratios[run] for run in runs]), 1)

    def _window(self, at: int, sold: np.ndarray, expected: np.ndarray) -> _Window:
        """The window that fits best among those near this one. It may also build up, or die away."""
        number = int(np.searchsorted(self._first_places, self._first[at], "right")) - 1
        first, length = self._first[at] - self._first_places[number], _LENGTHS[self._kind[at]]
        low, high = max(first - _LEEWAY, 0), min(first + length + _LEEWAY, len(self._occasions[number].offsets))
        periods = self._periods[number][:, low:high]
        touched, where = np.unique(periods, return_inverse=True)
        # The part of each period that each day of each occurrence is.
        parts = np.zeros((*periods.shape, len(touched)))
        np.put_along_axis(
            parts, where.reshape(*periods.shape, 1), 1 / np.append(self._lengths, np.inf)[periods, None], 2
        )
        excess, due = (np.append(values, 0)[touched] for values in (sold - expected, expected))
        # No occurrence counts for much more than the next largest, or a bulk order would set the shape.
        relative = np.divide(excess, due, out=np.zeros(len(due)), where=due > 0)
        largest = np.sort(np.abs(relative)[where].reshape(periods.shape).max(axis=1))
        largest = largest[largest > 0][-2:].min(initial=np.inf)
        excess = np.clip(relative, -2 * largest, 2 * largest) * due
        shapes, is_level = _shapes(high - low, first - low, first - low + length)
        covered = shapes @ parts.sum(axis=0)
        z = covered @ excess / np.sqrt(np.maximum(covered**2 @ due, 1e-300))
        # The first shape is the window itself. Another must fit clearly better, for the noise at its own level.
        level = max(1 + excess @ (covered[0] > 0) / max(due @ (covered[0] > 0), 1e-300), 1)
        penalties = _FOR_ANOTHER_SHAPE * ((np.arange(len(z)) > 0) + 1.0 * ~is_level)
        gains = np.maximum(z * np.sign(z[0]), 0) ** 2 / level**1.5 - penalties
        best = np.zeros((len(periods), self._count + 1))
        best[:, touched] = shapes[gains.argmax()] @ parts
        places = self._first_places[number] + np.array([first - _NEAR, first + length + _NEAR])
        near = (self._first >= max(places[0], self._first_places[number])) & (
            self._first < min(places[1], self._first_places[number + 1])
        )
        at_a_holiday = self._needed[at] <= _AT_A_HOLIDAY + 3
        return _Window(self._occasions[number], best[:, :-1], near, length, at_a_holiday, 365 / self._lengths.mean())


@functools.cache
def _shapes(days: int, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Shapes × days, for windows whose ends are near these; and whether each is level, and not rising or falling."""
    ends = [(first, end), *((a, b) for a in range(first + _LEEWAY) for b in range(max(end - _LEEWAY, a + 1), days + 1))]
    starts, stops = np.array(ends).T[:, :, None]
    inside, way = (np.arange(days) >= starts) & (np.arange(days) < stops), (np.arange(days) - starts) / (stops - starts)
    long, step = (stops - starts)[:, 0] > 2, 1 / (stops - starts)
    ramps = [(inside * height**power)[long] for height in (way + step, 1 - way) for power in (1, 2)]
    shapes = np.vstack([inside, *ramps])
    return shapes, np.arange(len(shapes)) < len(inside)


def _deviances(units: np.ndarray, due: np.ndarray) -> np.ndarray:
    """Poisson's deviance residuals, which are near to normal even for small counts."""
    return np.sign(units - due) * np.sqrt(2 * np.maximum(special.kl_div(units, due), 0))


def _spread(errors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each row's standard deviation, with its largest errors drawn in."""
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    spread = np.sqrt((errors**2).sum(axis=1, keepdims=True) / count)
    for _ in range(2):
        spread = np.sqrt((np.minimum(np.abs(errors), 3 * spread) ** 2).sum(axis=1, keepdims=True) / count)
    return spread


def _rise(window: _Window, sold: np.ndarray, expected: np.ndarray, scores: np.ndarray) -> tuple[float, bool] | None:
    """The part by which demand is higher on a window's days, and whether that is sure. None if it may be chance."""
    covered = window.covered * (expected > 0)
    covered = covered[covered.any(axis=1)]
    weights = covered**2 @ expected
    rises, z = covered @ (sold - expected) / weights, covered @ scores / np.sqrt((covered**2).sum(axis=1))
    count, sign = len(z), np.sign(z.sum())
    z = np.sort(sign * z)
    if not window.occasion.is_event and not _is_convincing(window, covered, z, sign * scores, expected > 0):
        return None
    between = z.var(ddof=1) if count > 1 else 1 + (_BETWEEN_YEARS * z[0]) ** 2
    if count > 2:  # One odd year, such as one with a bulk order, must not set the size.
        ordered = np.sort(rises)
        reach = 2 * (ordered[-2] - ordered[1]) + 0.5 * np.abs(np.median(rises)) + 2 / np.sqrt(weights)
        rises = np.clip(rises, ordered[1] - reach, ordered[-2] + reach)
    # It is shrunk by its own uncertainty, as in James and Stein's estimator.
    rise, kept = float(np.average(rises, weights=weights)), 1 - max(between, 1) / count / max(z.mean() ** 2, 1e-9)
    multiple = max(1 + rise * covered.max(), _LEAST_MULTIPLE)
    if kept <= _LEAST_KEPT:
        return None
    # The regression's time of year takes up much of a slight effect on fixed dates, and none of one that moves.
    moves = count > 2 and np.ptp(date_numbers(window.occasion.dates)) > 14
    is_steady = count > 2 and between < _STEADY and covered.sum() <= 7 * count
    least = _LEAST_IF_STEADY if moves or is_steady else _LEAST_EFFECT[min(count, 3) - 1]
    agree = z[int(count > 3)] > _WEAKEST_YEAR * z.mean() - 0.5  # Of four years or more, one may have been odd.
    # The regression's level bends toward a long peak that moves, so what is left of it here says little of its size.
    is_hidden = moves and window.at_a_holiday and window.days > 14 and z[0] > _WITHOUT_THE_LARGEST
    return kept * rise, bool(window.occasion.is_event or is_hidden or (agree and max(multiple, 1 / multiple) > least))


def _is_convincing(window: _Window, covered: np.ndarray, z: np.ndarray, scores: np.ndarray, known: np.ndarray) -> bool:
    """`z` has each occurrence's score, in rising order. These and the periods' `scores` are high for the effect."""
    periods = np.count_nonzero(covered) / len(z)
    if len(z) > 1 and z[:-1].sum() < _WITHOUT_THE_LARGEST * np.sqrt(len(z) - 1):
        return False
    # Seen only once, a long window or one that is still going on may as well be a change of level.
    if len(z) == 1 and (not window.at_a_holiday or periods > 7 or covered[0, np.flatnonzero(known)[-1]]):
        return False
    # Where large errors are common, as with promotions that were not recorded, some fall on one date by chance.
    elsewhere = scores[known & ~covered.any(axis=0)]
    chance = np.prod(((elsewhere >= z[:, None]).sum(axis=1) + 1) / (len(elsewhere) + 1))
    return bool(
        chance * (_HOLIDAYS_IN_A_YEAR if window.at_a_holiday else window.periods_in_a_year) < _BY_CHANCE or periods > 4
    )


def _shared_out(rise: float, covered: np.ndarray, units: np.ndarray, due: np.ndarray) -> np.ndarray:
    """Each series' own rise, drawn toward the group's as far as they are alike (DerSimonian and Laird, 1986)."""
    weights = due @ covered**2 / max(1 + rise * covered.max(), 0.1)
    if np.count_nonzero(weights) < 2:
        return np.full(len(units), rise)
    own = np.divide((units - due) @ covered, due @ covered**2, out=np.zeros(len(units)), where=weights > 0)
    own -= np.average(own, weights=weights)
    beyond_chance = max(weights @ own**2 - np.count_nonzero(weights) + 1, 0)
    between = beyond_chance / max(weights.sum() - weights @ weights / weights.sum(), 1e-300)
    return rise + own * between * weights / (1 + between * weights)
